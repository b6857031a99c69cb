"""A node's recent estimates at some of the network's sensors: for the page's charts, and for the metrics.

Each is also stored with the node's past maps, so that the charts outlast a restart.
"""

import asyncio
import math
import secrets
import struct
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Matrix, Vector
from ...model.errors import FieldmeshError
from ...model.geometry.roster import Roster
from ...model.geometry.sites import Sites
from ...model.notices import page as say
from ...model.notices.notice import Notice
from ...model.transform import Transform
from ...protocols.messages import Failure
from ...views.frames import thinned
from ...views.scene import TimeSeries
from ..events import Report
from ..node.results import Health, NodeEstimate
from .view import NodeView

_FORMAT = 1
# Format, time, after_failure, the centre of the values, the number of sensors.
_HEAD = struct.Struct("<Bd?dI")
# The values are less the centre. The lost gateways' marks follow.
_ROW = np.dtype([("sensor", "<u4"), ("values", "<f4", 4)])
_MOST_RESTORED = 8_000  # about all that a node keeps


class Snapshot(NamedTuple):
    time: float
    ids: tuple[str, ...]
    values: Matrix  # reading, mean, lower and upper: a row of each, with a column for each id
    after_failure: bool = False  # there was no map for some time before it
    lost: frozenset[str] = frozenset()  # the agents that had no part in it

    def packed(self) -> bytes:
        """A name is stored as its checksum."""
        centre = float(np.median(self.values[1])) if self.ids else 0.0
        rows = np.zeros(len(self.ids), _ROW)
        rows["sensor"], rows["values"] = _checksums(self.ids), self.values.T - centre
        head = _HEAD.pack(_FORMAT, self.time, self.after_failure, centre, len(rows))
        return head + rows.tobytes() + np.array(_checksums(self.lost), "<u4").tobytes()

    @classmethod
    def unpacked(cls, packed: bytes, names: Mapping[int, str]) -> Self:
        """Of those sensors and agents whose checksums are in `names`. Raises ValueError on any other format."""
        if len(packed) < _HEAD.size or packed[0] != _FORMAT:
            raise ValueError("it is damaged, or of a later release")
        _, time, after_failure, centre, count = _HEAD.unpack_from(packed)
        rows = np.frombuffer(packed, _ROW, count, _HEAD.size)
        lost = np.frombuffer(packed[_HEAD.size + rows.nbytes :], "<u4").tolist()
        rows = rows[[checksum in names for checksum in rows["sensor"].tolist()]]
        return cls(
            time=time,
            ids=tuple(names[checksum] for checksum in rows["sensor"].tolist()),
            values=rows["values"].T.astype(np.float64) + centre,
            after_failure=after_failure,
            lost=frozenset(names[checksum] for checksum in lost if checksum in names),
        )


def _checksums(names: Iterable[str]) -> list[int]:
    return [zlib.crc32(name.encode(errors="replace")) for name in names]


def readings_in(report: Report | None, roster: Roster) -> tuple[Indices, Vector]:
    """The count and the average of each sensor in the roster, as far as this node knows them.

    With [time], the average is that of the present step.
    """
    count = np.zeros(len(roster.sensors), np.int64)
    average = np.full(len(roster.sensors), np.nan)
    if report is not None:
        count[report.sensors] = report.count
        rows, levels = report.sensors, report.average
        if report.present_sensors is not None and report.present_average is not None:
            rows, levels = report.present_sensors, report.present_average
        average[rows] = Transform(report.estimate.transform).unbounded(levels)
    return count, average


def step_of(found: NodeEstimate) -> float | None:
    """With [time], the start of the step that an estimate is of."""
    summary = found.summary
    return datetime.fromisoformat(summary.span[0]).timestamp() if summary.time and summary.span else None


class RecentEstimates:
    """A snapshot for each estimate, or with [time] the last one of each step."""

    def __init__(self, view: NodeView) -> None:
        self._view = view
        self._start = secrets.token_hex(4)  # so that a page does not take a restarted node's map for its own
        self._ids: tuple[str, ...] = ()
        self._overcome: Failure | None = None  # the last one before the latest snapshot
        self.snapshots: deque[Snapshot] = deque(maxlen=limits.HISTORY_ESTIMATES)
        self.absences: deque[frozenset[str]] = deque(maxlen=limits.HISTORY_ESTIMATES)  # of agents
        self.heard: dict[str, float] = {}  # for each sensor, about when it last gave a reading
        self._taken = asyncio.Event()
        self.first_kept: float | None = None  # the time of the oldest past map
        self.latest: NodeEstimate | None = None
        self.count = 0

    @property
    def version(self) -> str | None:
        """Differs from one estimate to the next."""
        return f"{self._start}-{self.count}" if self.count else None

    @property
    def failure(self) -> str | None:
        """Why the last try gave no map. It holds while the next is under way, which is likely to fail too."""
        failure = self._view.host.failure
        return None if failure is None or failure is self._overcome else failure.reason

    def why_stale(self, health: Health) -> Notice | None:
        """Why the latest estimate must not be taken for the present field, if it must not."""
        if failure := health.failure or self.failure:
            return say.estimate_failed(failure, self.count > 0, health.missing_peers)
        if health.age is None or not self.count:
            return say.first_estimate(health.missing_peers)
        if health.age > self._view.stale_after:
            return say.estimate_overdue(self._view.every, health.missing_peers)
        return None

    async def run(self) -> None:
        if not self.snapshots:
            await self._restore()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._view.follow(self._places, self._take))
            tasks.create_task(self._store())

    async def _restore(self) -> None:
        view, timing = self._view, self._view.model.settings.time
        per_snapshot = math.ceil(timing.step / view.every) if timing and timing.step else 1
        known = (*view.roster.sensors, *view.roster.agents)
        try:
            stored = await view.past.annotations(min(per_snapshot * limits.HISTORY_ESTIMATES, _MOST_RESTORED))
            names = dict(zip(_checksums(known), known, strict=True))
            for _, packed in stored:
                self._add(Snapshot.unpacked(packed, names))
            await self._find_first()
        except (FieldmeshError, ValueError) as error:
            view.log.warning("charts not restored", cause=str(error))

    async def _store(self) -> None:
        while await self._taken.wait():
            self._taken.clear()
            with suppress(FieldmeshError):  # the node's health tells of a history that fails
                await self._view.past.annotate(self.snapshots[-1].packed())
                await self._find_first()

    async def _find_first(self) -> None:
        self.first_kept = next(iter(await self._view.past.times(-math.inf, math.inf)), None)

    async def forecast(self, ahead: float) -> Snapshot:
        ids, places = self._followed()
        found = await self._view.field_at(places, ahead=ahead)
        return Snapshot(
            step_of(found) or 0.0,
            ids,
            np.array([np.full(len(ids), np.nan), found.mean, found.lower, found.upper]),
        )

    def series(self, roster: Roster, future: Sequence[Snapshot] = ()) -> TimeSeries | None:
        """Of the sensors in the latest estimate. One that is newer than some estimates has no series yet."""
        row_of = {sensor: row for row, sensor in enumerate(roster.sensors)}
        if not self.snapshots or not (
            ids := [sensor for sensor in self.snapshots[-1].ids if sensor in row_of]
        ):
            return None
        future = [snapshot for snapshot in future if snapshot.time > self.snapshots[-1].time]
        snapshots = [*self._with_gaps(), *future]
        values = np.full((4, len(ids), len(snapshots)), np.nan)
        for step, snapshot in enumerate(snapshots):
            column_of = {sensor: column for column, sensor in enumerate(snapshot.ids)}
            columns = np.array([column_of.get(sensor, -1) for sensor in ids])
            values[:, columns >= 0, step] = snapshot.values[:, columns[columns >= 0]]
        reading, mean, lower, upper = values
        times = np.array([snapshot.time for snapshot in snapshots])
        rows = [row_of[sensor] for sensor in ids]
        meaning, ahead = "the field there, in recent estimates", future[0].time if future else None
        return TimeSeries(
            sensors=np.array(rows),
            time=times,
            reading=reading,
            mean=mean,
            lower=lower,
            upper=upper,
            meaning=meaning,
            ahead=ahead,
        )

    def _with_gaps(self) -> Iterator[Snapshot]:
        """An empty snapshot stands wherever the map was stale, so that no line is drawn through that time."""
        timing = self._view.model.settings.time
        longest = max(self._view.stale_after, 1.5 * (timing.step or 0) if timing else 0)
        yield self.snapshots[0]
        for earlier, later in pairwise(self.snapshots):
            if later.after_failure or later.time - earlier.time > longest:
                yield Snapshot((earlier.time + later.time) / 2, (), np.zeros((4, 0)))
            yield later

    def _places(self) -> Sites:
        self._ids, places = self._followed()
        return places

    def _followed(self) -> tuple[tuple[str, ...], Sites]:
        """This node's own sensors come first, and others as there is room."""
        roster = self._view.roster
        own = np.array(
            [roster.agents[owner] == self._view.setup.agent for owner in roster.owner.tolist()], bool
        )
        rows = np.flatnonzero(own)[thinned(int(own.sum()), limits.HISTORY_SENSORS)]
        if room := limits.HISTORY_SENSORS - len(rows):
            rows = np.union1d(rows, np.flatnonzero(~own)[thinned(int((~own).sum()), room)])
        return tuple(roster.sensors[row] for row in rows.tolist()), self._view.whereabouts.of(roster)[rows]

    def _take(self, found: NodeEstimate) -> None:
        view, summary = self._view, found.summary
        _, averages = readings_in(view.host.report, view.roster)
        read = dict(zip(view.roster.sensors, averages.tolist(), strict=True))
        values = np.array(
            [[read.get(sensor, np.nan) for sensor in self._ids], found.mean, found.lower, found.upper]
        )
        now = step_of(found) or view.clock()
        # Before the first, there was no map because the node was down.
        after_failure = not summary.time and (not self.count or self.failure is not None)
        self._add(Snapshot(now, self._ids, values, after_failure, frozenset(summary.lost_agents)))
        self._note_heard(found, now, read)
        self._overcome = view.host.failure
        self.latest, self.count = found, self.count + 1
        self._taken.set()

    def _add(self, snapshot: Snapshot) -> None:
        # The same step, or the clock was set back.
        while self.snapshots and self.snapshots[-1].time >= snapshot.time:
            self.snapshots.pop()
        self.snapshots.append(snapshot)
        self.absences.append(snapshot.lost)

    def _note_heard(self, found: NodeEstimate, now: float, read: Mapping[str, float]) -> None:
        """A sensor falls silent as its last reading leaves the window, so that reading was at the window's start."""
        summary, roster = found.summary, self._view.roster
        if summary.time:
            heard = {sensor: now for sensor, value in read.items() if not np.isnan(value)}
        else:
            reached = np.flatnonzero(~np.isin(roster.agents, summary.lost_agents)[roster.owner])
            sensors = {roster.sensors[row] for row in reached.tolist()} - {
                *summary.silent,
                *summary.named_by("awaited_sensors"),
            }
            window = self._view.setup.blueprint.window
            heard = dict.fromkeys(sensors, (summary.as_of or now) - window) if window else {}
        self.heard = {sensor: time for sensor, time in (self.heard | heard).items() if sensor in read}
