"""A node's recent estimates, at some of its network's sensors."""

import secrets
from collections import deque
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Matrix, Vector
from ...model.geometry.sites import Sites
from ...views.frames import thinned
from ...views.scene import Courses
from ..node.results import Health, NodeEstimate, listed
from .subject import Subject


class Moment(NamedTuple):
    time: float
    ids: tuple[str, ...]
    values: Matrix  # reading, mean, lower and upper: a row of each, with a column for each id


def step_of(found: NodeEstimate) -> float | None:
    """With [time], the start of the step that an estimate is of."""
    summary = found.summary
    return datetime.fromisoformat(summary.span[0]).timestamp() if summary.time and summary.span else None


class History:
    """A moment for each estimate, or with [time] the last one of each step."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._start = secrets.token_hex(4)  # so that a page does not take a restarted node's map for its own
        self._ids: tuple[str, ...] = ()
        self.moments: deque[Moment] = deque(maxlen=limits.HISTORY_ESTIMATES)
        self.absences: deque[frozenset[str]] = deque(maxlen=limits.HISTORY_ESTIMATES)  # of agents
        self.latest: NodeEstimate | None = None
        self.count = 0

    @property
    def version(self) -> str | None:
        """Differs from one estimate to the next."""
        return f"{self._start}-{self.count}" if self.count else None

    def why_stale(self, health: Health) -> str | None:
        """Why the latest estimate must not be taken for the present field, if it must not."""
        missing = f" Not reached: {listed(health.missing_peers)}." if health.missing_peers else ""
        if health.failure is not None:
            shown = "The map is stale" if self.count else "There is no map yet"
            return f"{shown}, since the latest estimate failed: {health.failure}{missing}"
        if health.age is None or not self.count:
            return f"There is no map yet: the network is making its first estimate.{missing}"
        if health.age > self._subject.stale_after:
            every = self._subject.every
            return f"The map is stale: an estimate is due every {every:g} s, and none has come.{missing}"
        return None

    async def run(self) -> None:
        await self._subject.follow(self._places, self._take)

    def readings(self) -> tuple[Indices, Vector]:
        """The count and the average of each sensor in the roster, as far as this node knows them.

        With [time], the average is that of the present step.
        """
        report, size = self._subject.host.report, len(self._subject.roster.sensors)
        count, average = np.zeros(size, np.int64), np.full(size, np.nan)
        if report is not None:
            count[report.sensors] = report.count
            rows, levels = report.sensors, report.average
            if report.present_sensors is not None and report.present_average is not None:
                rows, levels = report.present_sensors, report.present_average
            average[rows] = self._subject.model.transform.unbounded(levels)
        return count, average

    async def forecast(self, ahead: float) -> Moment:
        ids, places = self._followed()
        found = await self._subject.field_at(places, ahead=ahead)
        return Moment(
            step_of(found) or 0.0,
            ids,
            np.array([np.full(len(ids), np.nan), found.mean, found.lower, found.upper]),
        )

    def courses(self, future: Sequence[Moment]) -> Courses | None:
        """Of the sensors in the latest estimate. One that is newer than some estimates has no course yet."""
        row_of = {sensor: row for row, sensor in enumerate(self._subject.roster.sensors)}
        if not self.moments or not (ids := [sensor for sensor in self.moments[-1].ids if sensor in row_of]):
            return None
        future = [moment for moment in future if moment.time > self.moments[-1].time]
        moments = [*self.moments, *future]
        values = np.full((4, len(ids), len(moments)), np.nan)
        for step, moment in enumerate(moments):
            column_of = {sensor: column for column, sensor in enumerate(moment.ids)}
            columns = np.array([column_of.get(sensor, -1) for sensor in ids])
            values[:, columns >= 0, step] = moment.values[:, columns[columns >= 0]]
        reading, mean, lower, upper = values
        times, rows = np.array([moment.time for moment in moments]), [row_of[sensor] for sensor in ids]
        meaning, ahead = "the field there, in recent estimates", future[0].time if future else None
        return Courses(np.array(rows), times, reading, mean, lower, upper, meaning, ahead)

    def _places(self) -> Sites:
        self._ids, places = self._followed()
        return places

    def _followed(self) -> tuple[tuple[str, ...], Sites]:
        """This node's own sensors come first, and others as there is room."""
        roster = self._subject.roster
        own = np.array(
            [roster.agents[owner] == self._subject.setup.agent for owner in roster.owner.tolist()], bool
        )
        rows = np.flatnonzero(own)[thinned(int(own.sum()), limits.HISTORY_SENSORS)]
        if room := limits.HISTORY_SENSORS - len(rows):
            rows = np.union1d(rows, np.flatnonzero(~own)[thinned(int((~own).sum()), room)])
        return tuple(roster.sensors[row] for row in rows.tolist()), roster.sites[rows]

    def _take(self, found: NodeEstimate) -> None:
        read = dict(zip(self._subject.roster.sensors, self.readings()[1].tolist(), strict=True))
        values = np.array(
            [[read.get(sensor, np.nan) for sensor in self._ids], found.mean, found.lower, found.upper]
        )
        now = step_of(found) or self._subject.clock()
        while self.moments and self.moments[-1].time >= now:  # the same step, or the clock was set back
            self.moments.pop()
        self.moments.append(Moment(now, self._ids, values))
        self.absences.append(frozenset(found.summary.lost_agents))
        self.latest, self.count = found, self.count + 1
