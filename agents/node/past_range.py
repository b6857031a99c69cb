"""Adjacent sensors that read past `valid_range`, as in a fire. No estimate has those readings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ...model.arrays import Matrix
from ...model.field import AtPoints
from ...model.geometry.roster import Roster
from ...model.geometry.sites import Sites
from ...model.geometry.space import ground_positions
from ...model.notices.notice import Notice
from ...model.transform import Transform
from .peer_messages import Refused

_NEAREST = 4  # sensors, among which another such one makes it an event


def side_by_side(refused: Sequence[Refused], roster: Roster) -> list[Refused]:
    """Those whose values are past the range at present, as are those of a sensor nearby."""
    past = {each.sensor: each for each in refused if each.lasts and not each.mark}
    if len(past) < 2:
        return []
    positions, is_past = ground_positions(roster.sites), np.isin(roster.sensors, [*past])
    near = cKDTree(positions).query(positions[is_past], k=min(_NEAREST + 1, len(positions)))[1]
    together = np.flatnonzero(is_past)[is_past[near].sum(axis=1) > 1]
    return [past[roster.sensors[place]] for place in together.tolist()]


def with_unknown(
    values: Matrix, points: Sites, notices: Sequence[Notice], roster: Roster, transform: Transform
) -> Matrix:
    """Packed `AtPoints`, with a band that reaches past the refused reading wherever such a sensor is the nearest.

    That fades to nothing where another sensor is twice as near.
    """
    told = next((each.model_dump() for each in notices if each.code == "event_past_range"), None)
    if told is None or not (is_past := np.isin(roster.sensors, told["sensors"])).any():
        return values
    at = AtPoints.unpack(values)
    sensors = ground_positions(roster.sites)
    where = ground_positions(points)
    to_past, to_others = (cKDTree(sensors[among]).query(where)[0] for among in (is_past, ~is_past))
    share = np.clip(2 - to_past / np.maximum(to_others, 1e-100), 0, 1)
    extra = share * transform.difference(transform.forward(np.array([told["reading"]], np.float64)), at.mean)
    stds = {name: np.hypot(getattr(at, name), extra) for name in ("std", "std_plugin", "std_reading")}
    return replace(at, **stds).pack()
