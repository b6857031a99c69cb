"""A node's recent estimates, at some of its network's sensors."""

import secrets
from collections import deque
from typing import NamedTuple

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Matrix, Vector
from ...model.geometry.sites import Sites
from ..node.results import Health, NodeEstimate, listed
from ..views.frames import thinned
from ..views.scene import Courses
from .subject import Subject


class Moment(NamedTuple):
    time: float
    lost_agents: frozenset[str]
    ids: tuple[str, ...]
    values: Matrix  # reading, mean, lower and upper: a row of each, with a column for each id


class History:
    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._start = secrets.token_hex(4)  # so that a page does not take a restarted node's map for its own
        self._ids: tuple[str, ...] = ()
        self.moments: deque[Moment] = deque(maxlen=limits.HISTORY_ESTIMATES)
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
        """The count and the average of each sensor in the roster, as far as this node knows them."""
        report, size = self._subject.host.report, len(self._subject.roster.sensors)
        count, average = np.zeros(size, np.int64), np.full(size, np.nan)
        if report is not None:
            count[report.sensors] = report.count
            average[report.sensors] = self._subject.model.transform.unbounded(report.average)
        return count, average

    def courses(self) -> Courses | None:
        """Of the sensors in the latest estimate. One that is newer than some estimates has no course yet."""
        row_of = {sensor: row for row, sensor in enumerate(self._subject.roster.sensors)}
        if not self.moments or not (ids := [sensor for sensor in self.moments[-1].ids if sensor in row_of]):
            return None
        values = np.full((4, len(ids), len(self.moments)), np.nan)
        for step, moment in enumerate(self.moments):
            column_of = {sensor: column for column, sensor in enumerate(moment.ids)}
            columns = np.array([column_of.get(sensor, -1) for sensor in ids])
            values[:, columns >= 0, step] = moment.values[:, columns[columns >= 0]]
        reading, mean, lower, upper = values
        times, rows = np.array([moment.time for moment in self.moments]), [row_of[sensor] for sensor in ids]
        return Courses(
            np.array(rows), times, reading, mean, lower, upper, "the field there, in recent estimates"
        )

    def _places(self) -> Sites:
        """This node's own sensors come first, and others as there is room."""
        roster = self._subject.roster
        own = np.array(
            [roster.agents[owner] == self._subject.setup.agent for owner in roster.owner.tolist()], bool
        )
        rows = np.flatnonzero(own)[thinned(int(own.sum()), limits.HISTORY_SENSORS)]
        if room := limits.HISTORY_SENSORS - len(rows):
            rows = np.union1d(rows, np.flatnonzero(~own)[thinned(int((~own).sum()), room)])
        self._ids = tuple(roster.sensors[row] for row in rows.tolist())
        return roster.sites[rows]

    def _take(self, found: NodeEstimate) -> None:
        read = dict(zip(self._subject.roster.sensors, self.readings()[1].tolist(), strict=True))
        values = np.array(
            [[read.get(sensor, np.nan) for sensor in self._ids], found.mean, found.lower, found.upper]
        )
        now = self._subject.clock()
        while self.moments and self.moments[-1].time >= now:  # the clock was set back
            self.moments.pop()
        self.moments.append(Moment(now, frozenset(found.summary.lost_agents), self._ids, values))
        self.latest, self.count = found, self.count + 1
