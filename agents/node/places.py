"""Where a node's sensors are: at their places in the roster, or on tracks."""

import json
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.arrays import Mask, Matrix, runs
from ...model.geometry import fixes
from ...model.geometry.sites import Sites
from ..events import Observe
from .rows import known_covariates
from .setup import NodeSetup
from .store import Row, Store

_KEY = "places"
_LOCAL_FRAME = 1000.0  # coordinates this small may count from a corner of the site


class Places:
    """The place of each sensor in the roster, so that what it read at an earlier one does not count."""

    def __init__(self, store: Store) -> None:
        self._store = store
        # For each sensor: its position, and the time of its last move if it has moved.
        self._known: dict[str, tuple[list[float], float | None]] = store.recall(_KEY) or {}

    def since(self, sensor: str) -> float:
        moved = self._known[sensor][1] if sensor in self._known else None
        return -math.inf if moved is None else moved

    def reset(self, sensor: str, position: list[float] | None, since: float) -> None:
        """The sensor has stood there since that time, or with no position is gone. What it read before is deleted."""
        self._store.forget_sensor(sensor, math.inf if position is None else since)
        known = {name: place for name, place in self._known.items() if name != sensor}
        self._known = known if position is None else known | {sensor: (position, since)}
        self._store.remember(_KEY, self._known)

    def mend(self, corrections: Mapping[float, float], latest: float) -> bool:
        """Follow the mended times of a wrong clock. No move is after `latest`. True if any was mended."""
        mended = False
        for sensor, (position, old) in self._known.items():
            if old is not None and (new := min(corrections.get(old, old), latest)) != old:
                self._store.divide(sensor, old, new)
                self._known[sensor], mended = (position, new), True
                self._store.remember(_KEY, self._known)
        return mended

    def settle(
        self,
        positions: Mapping[str, list[float]],
        now: Callable[[], float],
        moved: Collection[str],
        homeless: Collection[str],
    ) -> list[str]:
        """Gives the sensors that have moved. `moved` tells of those whose old place the store never noted.

        The readings of the `homeless` have their own positions, and stay.
        """
        found: list[str] = []
        known = dict(self._known)
        for sensor, position in positions.items():
            old = known[sensor][0] if sensor in known else None
            if old == position:
                continue
            if has_moved := (old is not None or sensor in moved) and sensor not in homeless:
                self._store.displace(sensor, json.dumps(old), json.dumps(position))
                found.append(sensor)
            known[sensor] = position, now() if has_moved else None
        if known != self._known:
            self._store.remember(_KEY, known)
            self._known = known
        return found


class _Offsets(NamedTuple):
    """Which fixes are further from their sensor's place than a GPS wanders, than that of a small plot, or a bad one."""

    off: Mask
    roamed: Mask
    far: Mask


@dataclass
class _Fixes:
    """Of one sensor."""

    last: Row | None = None
    count: int = 0
    off: int = 0  # past the allowance
    roamed: int = 0
    far_in_a_row: int = 0
    departed: bool = False  # beyond doubt, however long it stood before
    far_readings: int = 0

    @property
    def moving(self) -> bool:
        return (
            self.departed
            or fixes.is_often_away(self.count, self.off)
            or fixes.is_roaming(self.count, self.roamed)
        )


class Tracks:
    """Tells the sensors that move from those whose GPS wanders, by the positions that their readings bring.

    The verdict holds for all of a sensor's readings, as in a file. Those of a fixed one count at its place in the
    roster, unless they were taken far from it.
    """

    def __init__(self, setup: NodeSetup) -> None:
        roster, given = setup.blueprint.roster, setup.settings.wander
        self._network = sites = roster.sites
        ground, heights = sites.coordinates[:, :2], sites.coordinates[:, 2:]
        self._allowed = fixes.allowance(ground, sites.geographic) if given is None else given
        self._allowed_height = np.minimum(fixes.WANDER_SHARE * np.ptp(heights, axis=0), self._allowed)
        self._forgiving = given is None  # of a few bad fixes
        self._roaming = fixes.roaming(ground, sites.geographic) if self._forgiving else math.inf
        self._origin_is_no_fix = _origin_is_no_fix(sites)
        self._deployed = _ends_of_tracks(setup.readings, sites, roster.sensors)
        self.begin(setup.sensors(), sites[roster.owned[setup.index]])

    def begin(self, sensors: Mapping[str, int], sites: Sites) -> None:
        """With these sensors, by their numbers, at these places, and with no readings but the deployed ones."""
        self._homes = dict(zip(sensors, sites.coordinates.tolist(), strict=True))
        ends = {
            sensor: self._deployed[number] for sensor, number in sensors.items() if number in self._deployed
        }
        self.homeless = set(ends)  # the roster has only some place on their tracks
        self._fixes = {sensor: _Fixes(last=end, departed=True) for sensor, end in ends.items()}

    @property
    def left_out(self) -> int:
        """The readings that fixed sensors took far from their places."""
        return sum(own.far_readings for own in list(self._fixes.values()) if not own.moving)

    def latest(self) -> dict[str, Row]:
        """The last reading of each moving sensor."""
        return {sensor: own.last for sensor, own in list(self._fixes.items()) if own.moving and own.last}

    def fault(self, row: Row) -> str | None:
        """Why the reading has no place on the map, if it has none."""
        position, axes = row.position, self._network.axes
        if position is None:
            return "it moves, so each reading needs its position" if row.sensor in self.homeless else None
        if len(position) != len(axes):
            return f"a position needs the coordinates {', '.join(axes)}"
        if self._origin_is_no_fix and position[:2] == (0, 0):
            return "the position 0, 0 is that of a GPS with no fix"
        if self._network.geographic and abs(position[1]) > 90:
            return f"a latitude of {position[1]:g} degrees is past the pole. The order is lon, lat"
        if self._network.geographic and abs(position[0]) > 360:
            return f"{position[0]:g} is no longitude"
        lacking = self._network.covariates.keys() - known_covariates(row).keys()
        if lacking and self._offsets([row]).off[0]:
            return f'the mean needs the covariate "{min(lacking)}" at the position of the reading'
        return None

    def take(self, rows: Sequence[Row]) -> bool:
        """True if they change the verdict on earlier readings."""
        if not (rows := [row for row in rows if row.position is not None]):
            return False
        before = {row.sensor: self._fixes[row.sensor].moving for row in rows if row.sensor in self._fixes}
        for row, off, roamed, far in zip(rows, *(mask.tolist() for mask in self._offsets(rows)), strict=True):
            own = self._fixes.get(row.sensor) or self._fixes.setdefault(row.sensor, _Fixes())
            own.far_readings += far
            if own.last is not None and (own.last.time, own.last.position) == (row.time, row.position):
                continue  # one fix, for several quantities
            own.count += 1
            own.off += off
            own.roamed += roamed
            own.far_in_a_row = own.far_in_a_row + 1 if far else 0
            own.departed |= own.far_in_a_row >= fixes.TRIP or (off and not self._forgiving)
            if own.last is None or row.time >= own.last.time:
                own.last = row
        return any(self._fixes[sensor].moving != moving for sensor, moving in before.items())

    def divided(self, rows: Sequence[Row]) -> tuple[list[Row], list[Row]]:
        """Of readings that it has taken: those that count at their sensors' places, and those on tracks."""
        at_home = list[Row]()
        on_tracks = list[Row]()
        wandering = list[int]()
        for row in rows:
            if row.position is not None and self._fixes[row.sensor].moving:
                on_tracks.append(row)
                continue
            if row.position is not None:
                wandering.append(len(at_home))
            at_home.append(row)
        if wandering and self.left_out:
            far = set(np.array(wandering)[self._offsets([at_home[at] for at in wandering]).far].tolist())
            at_home = [row for at, row in enumerate(at_home) if at not in far]
        return at_home, on_tracks

    def _offsets(self, rows: Sequence[Row]) -> _Offsets:
        here: Matrix = np.array([row.position for row in rows])
        home: Matrix = np.array([self._homes[row.sensor] for row in rows])
        distance = fixes.distances(here[:, :2], home[:, :2], self._network.geographic)
        climbed = (np.abs(here - home)[:, 2:] > self._allowed_height).any(axis=1)
        return _Offsets(
            off=(distance > self._allowed) | climbed,
            roamed=distance > self._roaming,
            far=distance > fixes.FAR * self._allowed,
        )


def _ends_of_tracks(readings: Observe | None, sites: Sites, sensors: Sequence[str]) -> dict[int, Row]:
    """The last reading of each sensor that has one away from its place, by the sensor's number."""
    if readings is None or readings.positions is None:
        return {}
    times = np.full(len(readings.values), -math.inf) if readings.times is None else readings.times
    ends: dict[int, Row] = {}
    for number, rows in runs(readings.sensors):
        if (readings.positions[rows] != sites.coordinates[number]).any():
            last = rows[np.argsort(times[rows], kind="stable")[-1]]
            ends[number] = Row(
                sensor=sensors[number],
                time=float(times[last]),
                value=float(readings.values[last]),
                position=tuple(readings.positions[last].tolist()),
                covariates=tuple((name, float(each[last])) for name, each in readings.covariates.items()),
            )
    return ends


def _origin_is_no_fix(sites: Sites) -> bool:
    """A local frame may well begin at 0, 0."""
    ground = sites.coordinates[:, :2]
    if ground.shape[1] < 2:
        return False
    nearest = np.linalg.norm(ground, axis=1).min()
    span = np.linalg.norm(np.ptp(ground, axis=0))
    return sites.geographic or fixes.look_like_degrees(ground) or bool(nearest > max(3 * span, _LOCAL_FRAME))
