"""The node as its outlets see it, and its recent estimates at some of the network's sensors."""

import asyncio
import secrets
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...model import limits
from ...model.arrays import Indices, Matrix, Vector
from ...model.errors import FieldmeshError
from ...model.geometry.roster import Roster
from ...model.geometry.sites import Sites
from ...model.model import Model
from ...model.notices import page as say
from ...model.notices.notice import Notice
from ...model.transform import Transform
from ...protocols.log import Log
from ...protocols.messages import Failure
from ...views.frames import thinned
from ...views.scene import TimeSeries
from ..events import Report
from ..node.results import Health, NetworkSummary, NodeEstimate
from ..node.setup import NodeSetup

_Covariates = Mapping[str, ArrayLike] | None
PATIENCE = 15.0  # seconds, for an estimate that is under way


class Answering(Protocol):
    def health(self) -> Health: ...

    async def estimate(
        self, points: ArrayLike, covariates: _Covariates, *, fresh: bool | None, timeout: float, ahead: float
    ) -> NodeEstimate: ...

    def updates(self, points: ArrayLike, covariates: _Covariates) -> AsyncGenerator[NodeEstimate]: ...


class Reporting(Protocol):
    report: Report | None  # the latest
    outcome: Report | Failure | None  # of the present estimate

    def roster_of(self, report: Report) -> Roster: ...


@dataclass(frozen=True, eq=False)
class NodeView:
    node: Answering
    setup: NodeSetup
    host: Reporting
    clock: Callable[[], float]
    restored: int  # readings that the node found at its start

    @property
    def roster(self) -> Roster:
        """That of the latest report: the sensors of a sharing network change."""
        report = self.host.report
        return self.setup.blueprint.roster if report is None else self.host.roster_of(report)

    @property
    def model(self) -> Model:
        return self.setup.blueprint.model

    @property
    def log(self) -> Log:
        return Log(agent=self.setup.agent)

    @property
    def every(self) -> float:
        return self.setup.settings.live.every

    @property
    def stale_after(self) -> float:
        """The age in seconds at which two estimates have been missed."""
        return 3 * self.every + 5

    async def field_at(self, points: Sites, fresh: bool | None = False, ahead: float = 0.0) -> NodeEstimate:
        return await self.node.estimate(
            points.coordinates, points.covariates, fresh=fresh, timeout=PATIENCE, ahead=ahead
        )

    async def follow(self, points: Callable[[], Sites], take: Callable[[NodeEstimate], None]) -> None:
        """Have each estimate taken, at the points of that moment, until cancelled."""
        while True:
            nowhere = points()[np.zeros(0, np.int64)]
            try:
                async with aclosing(self.node.updates(nowhere.coordinates, nowhere.covariates)) as updates:
                    async for _ in updates:
                        take(await self.field_at(points()))
            except FieldmeshError as error:  # the node's health tells of it, and the next one may succeed
                self.log.info("estimate not shown", cause=str(error))
            await asyncio.sleep(min(self.every, 5))


class Snapshot(NamedTuple):
    time: float
    ids: tuple[str, ...]
    values: Matrix  # reading, mean, lower and upper: a row of each, with a column for each id
    after_failure: bool = False  # there was no map for some time before it


def step_of(found: NodeEstimate) -> float | None:
    """With [time], the start of the step that an estimate is of."""
    summary = found.summary
    return datetime.fromisoformat(summary.span[0]).timestamp() if summary.time and summary.span else None


def named_by(summary: NetworkSummary, code: str) -> list[str]:
    """The sensors that the notices of one code are about."""
    found = [notice.model_dump()["sensors"] for notice in summary.notices if notice.code == code]
    return [sensor for sensors in found for sensor in sensors]


class RecentEstimates:
    """A snapshot for each estimate, or with [time] the last one of each step."""

    def __init__(self, view: NodeView) -> None:
        self._view = view
        self._start = secrets.token_hex(4)  # so that a page does not take a restarted node's map for its own
        self._ids: tuple[str, ...] = ()
        self._failed = False  # since the last snapshot
        self.snapshots: deque[Snapshot] = deque(maxlen=limits.HISTORY_ESTIMATES)
        self.absences: deque[frozenset[str]] = deque(maxlen=limits.HISTORY_ESTIMATES)  # of agents
        self.heard: dict[str, float] = {}  # for each sensor, about when it last gave a reading
        self.latest: NodeEstimate | None = None
        self.count = 0

    @property
    def version(self) -> str | None:
        """Differs from one estimate to the next."""
        return f"{self._start}-{self.count}" if self.count else None

    def why_stale(self, health: Health) -> Notice | None:
        """Why the latest estimate must not be taken for the present field, if it must not."""
        if health.failure is not None:
            return say.estimate_failed(health.failure, self.count > 0, health.missing_peers)
        if health.age is None or not self.count:
            return say.first_estimate(health.missing_peers)
        if health.age > self._view.stale_after:
            return say.estimate_overdue(self._view.every, health.missing_peers)
        return None

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._view.follow(self._places, self._take))
            while True:
                await asyncio.sleep(self._view.every / 2)
                self._failed |= isinstance(self._view.host.outcome, Failure)

    def readings(self) -> tuple[Indices, Vector]:
        """The count and the average of each sensor in the roster, as far as this node knows them.

        With [time], the average is that of the present step.
        """
        report, size = self._view.host.report, len(self._view.roster.sensors)
        count, average = np.zeros(size, np.int64), np.full(size, np.nan)
        if report is not None:
            count[report.sensors] = report.count
            rows, levels = report.sensors, report.average
            if report.present_sensors is not None and report.present_average is not None:
                rows, levels = report.present_sensors, report.present_average
            average[rows] = Transform(report.estimate.transform).unbounded(levels)
        return count, average

    def field_at_sensors(self) -> Vector:
        """The latest mean at each sensor in the roster, or NaN if it is not followed."""
        last = self.snapshots[-1] if self.snapshots else None
        means = dict(zip(last.ids, last.values[1].tolist(), strict=True)) if last else {}
        return np.array([means.get(sensor, np.nan) for sensor in self._view.roster.sensors])

    async def forecast(self, ahead: float) -> Snapshot:
        ids, places = self._followed()
        found = await self._view.field_at(places, ahead=ahead)
        return Snapshot(
            step_of(found) or 0.0,
            ids,
            np.array([np.full(len(ids), np.nan), found.mean, found.lower, found.upper]),
        )

    def series(self, future: Sequence[Snapshot]) -> TimeSeries | None:
        """Of the sensors in the latest estimate. One that is newer than some estimates has no series yet."""
        row_of = {sensor: row for row, sensor in enumerate(self._view.roster.sensors)}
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
        times, rows = np.array([snapshot.time for snapshot in snapshots]), [row_of[sensor] for sensor in ids]
        meaning, ahead = "the field there, in recent estimates", future[0].time if future else None
        return TimeSeries(np.array(rows), times, reading, mean, lower, upper, meaning, ahead)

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
        return tuple(roster.sensors[row] for row in rows.tolist()), roster.sites[rows]

    def _take(self, found: NodeEstimate) -> None:
        read = dict(zip(self._view.roster.sensors, self.readings()[1].tolist(), strict=True))
        values = np.array(
            [[read.get(sensor, np.nan) for sensor in self._ids], found.mean, found.lower, found.upper]
        )
        now = step_of(found) or self._view.clock()
        while self.snapshots and self.snapshots[-1].time >= now:  # the same step, or the clock was set back
            self.snapshots.pop()
        self.snapshots.append(Snapshot(now, self._ids, values, self._failed and not found.summary.time))
        self._failed = False
        self.absences.append(frozenset(found.summary.lost_agents))
        self._note_heard(found, now, read)
        self.latest, self.count = found, self.count + 1

    def _note_heard(self, found: NodeEstimate, now: float, read: Mapping[str, float]) -> None:
        """A sensor falls silent as its last reading leaves the window, so that reading was at the window's start."""
        summary, roster = found.summary, self._view.roster
        if summary.time:
            heard = {sensor: now for sensor, value in read.items() if not np.isnan(value)}
        else:
            reached = np.flatnonzero(~np.isin(roster.agents, summary.lost_agents)[roster.owner])
            sensors = {roster.sensors[row] for row in reached.tolist()} - {
                *summary.silent,
                *named_by(summary, "awaited_sensors"),
            }
            window = self._view.setup.blueprint.window
            heard = dict.fromkeys(sensors, now - window) if window else {}
        self.heard = {sensor: time for sensor, time in (self.heard | heard).items() if sensor in read}
