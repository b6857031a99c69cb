"""Adds to an estimate what the gateways have seen of their own sensors, and told in their bulletins.

Adjacent sensors that read past `valid_range`, as in a fire, also widen the band: no estimate has those readings.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ...model.arrays import Matrix
from ...model.field import AtPoints
from ...model.geometry.roster import Roster
from ...model.geometry.sites import Sites
from ...model.geometry.space import ground_positions
from ...model.notices import node as say
from ...model.notices.notice import Notice
from ...model.outliers import FieldEvent
from ...model.transform import Transform
from .peer_messages import Bulletin, Refused
from .results import NetworkSummary

_MANY = 0.25  # of the sensors: if so many fall silent, the network is not healthy
_NEAREST = 4  # sensors, among which a second one past the range makes an event


def with_sensors(summary: NetworkSummary, bulletins: Sequence[Bulletin], roster: Roster) -> NetworkSummary:
    """No sensor's trouble is told twice."""
    refused = sorted(
        (each for bulletin in bulletins for each in bulletin.refused), key=lambda each: each.sensor
    )
    event = _side_by_side(refused, roster)
    spiked = {*summary.named_by("spikes"), *summary.named_by("stuck_readings")}
    sending = spiked | {each.sensor for each in refused if each.lasts}  # and yet they may have no reading
    overdue = {sensor for bulletin in bulletins for sensor in bulletin.overdue}
    # A sharing node keeps the sensors of a lost agent in its map, with no readings. That is no fault of theirs.
    lost = [roster.agents.index(agent) for agent in summary.lost_agents]
    cut_off = {roster.sensors[place] for agent in lost for place in roster.owned[agent].tolist()}
    resting = {sensor for bulletin in bulletins for sensor in bulletin.resting}
    absent = set(summary.silent) - sending - cut_off - resting
    awaited = ({sensor for bulletin in bulletins for sensor in bulletin.awaited} & absent) - overdue
    silent = (absent - awaited) | overdue
    stuck = {sensor for bulletin in bulletins for sensor in bulletin.unchanging} - silent
    if 2 * len(stuck) >= summary.sensors_used:  # then it is the field that stands still
        stuck = set[str]()
    stuck -= {
        *summary.suspects,
        *summary.named_by("stuck_readings"),
        *(sensor for each in summary.events for sensor in each.sensors),
    }

    faulty = [each for each in refused if each not in event]
    notices = _of_refused(event, faulty)
    for sensors, words in (
        (stuck, say.stuck_sensors),
        (silent, say.silent_sensors),
        (awaited, say.awaited_sensors),
    ):
        if sensors:
            notices.append(words(sorted(sensors)))
    if len(overdue) >= max(_MANY * len(roster.sensors), 2):
        notices.append(say.many_silent(len(overdue), len(roster.sensors)))
    events = [FieldEvent(sensors=tuple(_names(event)))] if event else []
    lists = {
        "suspects": sorted({*summary.suspects, *_names(faulty), *spiked, *stuck}),
        "left_out": sorted({*summary.left_out, *(each.sensor for each in faulty if each.lasts)}),
        "silent": sorted(silent),
        "events": [*events, *summary.events],
    }
    return summary.model_copy(update=lists).saying(*notices)


def _of_refused(event: Sequence[Refused], faulty: Sequence[Refused]) -> list[Notice]:
    notices = list[Notice]()
    if event:
        notices.append(say.event_past_range(_names(event), _furthest(event)))
    if outside := [each for each in faulty if not each.mark]:
        notices.append(say.out_of_range(_names(outside), _furthest(outside)))
    if marked := [each for each in faulty if each.mark]:
        notices.append(say.marks_sent(_names(marked), sorted({each.reading for each in marked})))
    return notices


def _names(refused: Sequence[Refused]) -> list[str]:
    return [each.sensor for each in refused]


def _furthest(refused: Sequence[Refused]) -> float:
    return max((each.reading for each in refused), key=abs)


def _side_by_side(refused: Sequence[Refused], roster: Roster) -> list[Refused]:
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
