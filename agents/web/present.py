"""The present map and the field at points, made only on request."""

import asyncio
import math
import time
from dataclasses import replace

import numpy as np

from ...model.field import Field
from ...model.geometry.grid import extent, grid_over
from ...model.geometry.sites import Sites
from ...model.time.cells import Clock
from ...views.page.content import page_content
from ...views.page.settings import Backdrop
from ...views.pictures.picture import draw_png
from ...views.scene import Marks, Provenance, Scene, SensorState
from ..node.results import NodeEstimate
from .history import History, Moment, step_of
from .pace import Pace, PerEstimate
from .subject import Subject

_GRID_POINTS = {1: 400, 2: 5_000, 3: 8_000}
_FORECASTS = 12  # steps


class Present:
    def __init__(self, subject: Subject, history: History, backdrop: Backdrop) -> None:
        self._subject = subject
        self._history = history
        self._backdrop = backdrop
        self._asking = Pace(min(subject.every / 4, 2))
        self._renewed = -np.inf
        self._scene = PerEstimate(history, self._asking, self._make_scene)
        self.content = PerEstimate(history, Pace(0), self._make_content)
        self.picture = PerEstimate(history, Pace(5), self._make_picture)

    async def field_at(self, points: Sites, ahead: float) -> NodeEstimate:
        """As for a query, readings that do not count yet are taken in first; but only once in each interval."""
        async with self._asking.turn():
            may_renew = time.monotonic() - self._renewed >= self._subject.every
            before = self._subject.node.health().epoch
            try:
                return await self._subject.field_at(points, None if may_renew else False, ahead)
            finally:
                if may_renew and self._subject.node.health().epoch != before:
                    self._renewed = time.monotonic()

    async def _make_content(self) -> bytes:
        scene = await self._scene.get()
        return (await asyncio.to_thread(page_content, scene, self._backdrop)).encode()

    async def _make_picture(self) -> bytes:
        return await asyncio.to_thread(draw_png, await self._scene.get())

    async def _make_scene(self) -> Scene:
        subject = self._subject
        found = await subject.field_at(self._grid())
        scene = self._scene_of(found)
        timing, step = subject.model.settings.time, step_of(found)
        if timing is None or timing.step is None or step is None:
            return scene
        steps = Clock(timing.step).steps_in(timing.ahead)
        fields: dict[float, Field] = {step: found}
        future: dict[float, Moment] = {}  # by their own steps, since the present one may end meanwhile
        for count in range(steps, 0, -max(math.ceil(steps / _FORECASTS), 1))[::-1]:
            ahead = min(count * timing.step, timing.ahead)
            later, moment = (
                await subject.field_at(found.points, ahead=ahead),
                await self._history.forecast(ahead),
            )
            fields[step_of(later) or step], future[moment.time] = later, moment
        courses = self._history.courses([*future.values()])
        return replace(
            scene, field=_in_turn(fields), span=(step, step + timing.step), courses=courses, present=step
        )

    def _scene_of(self, found: NodeEstimate) -> Scene:
        subject = self._subject
        settings, as_of, window = subject.setup.settings, found.summary.as_of, subject.setup.blueprint.window
        assert subject.host.report is not None
        return Scene(
            name=settings.quantity,
            unit=settings.unit or "",
            field=found,
            marks=self._marks(found),
            model=subject.model.settings,
            made=Provenance.of(found.summary, subject.host.report.estimate),
            span=None if as_of is None else (window and as_of - window, as_of),
            roster=subject.roster,
            courses=self._history.courses([]),
        )

    def _grid(self) -> Sites:
        """Over the floor plan if there is one, else over the sensors and a little beyond."""
        sensors = self._subject.roster.sites
        count = _GRID_POINTS[len(sensors.axes)]
        bounds = extent(sensors)
        bounds[:2] += np.outer(np.ptp(bounds[:2], axis=1), [-0.04, 0.04])
        if corners := self._backdrop.corners:
            bounds[:2] = np.column_stack([np.min(corners, axis=0), np.max(corners, axis=0)])
        if sensors.geographic:
            bounds[:2] = bounds[:2].clip([[-360], [-90]], [[360], [90]])
        return grid_over(sensors, count, bounds)[0]

    def _marks(self, found: NodeEstimate) -> Marks:
        roster, summary = self._subject.roster, found.summary
        named = {
            **dict.fromkeys(summary.suspects, SensorState.SUSPECT),
            **dict.fromkeys(summary.left_out, SensorState.LEFT_OUT),
            **dict.fromkeys(summary.silent, SensorState.SILENT),
        }
        state = np.array([named.get(sensor, SensorState.USED) for sensor in roster.sensors])
        state[np.isin(roster.agents, summary.lost_agents)[roster.owner]] = SensorState.CUT_OFF
        return Marks(roster.sensors, roster.sites, state, *self._history.readings())


def _in_turn(steps: dict[float, Field]) -> Field:
    """Fields at the same points, as one over time."""
    points = next(iter(steps.values())).points
    tables = [field.columns() for field in steps.values()]
    columns = {
        name: np.concatenate([table[name] for table in tables])
        for name in tables[0]
        if name not in points.axes
    }
    rows = np.tile(np.arange(len(points)), len(steps))
    return Field(points[rows], **columns, time=np.repeat([*steps], len(points)))
