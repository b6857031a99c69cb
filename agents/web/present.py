"""What a node shows of its estimates, made only on request: the map, the field at points, and the page's status.

The work is spaced and shared, so that however many requests come, the node keeps its schedule.
"""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import datetime
from typing import Any, Generic, TypeVar

import numpy as np

from ...model import limits
from ...model.arrays import Indices
from ...model.errors import FieldmeshError
from ...model.field import Field
from ...model.geometry.roster import Roster
from ...model.geometry.sites import Sites
from ...model.model import Model
from ...model.posterior.placement import Action, Advice
from ...views.backdrop import Backdrop
from ...views.page import page_content
from ...views.pictures import draw_png
from ...views.scene import Cause, Marks, Provenance, Scene, SensorState
from ...views.words import many
from ..events import Report
from ..node.results import Health, NetworkSummary, NodeEstimate, over_time
from .recent import RecentEstimates, Snapshot, readings_in, step_of
from .view import PATIENCE, NodeView, map_grid

Made = TypeVar("Made")
_REST = 3  # times as long as the work before it
_REST_OF_LOOP = 30  # the same for work on the event loop, which also holds up the links
_LONGEST_REST_OF_LOOP = 1.0  # seconds
_FORECASTS = 12  # steps
_MOST_GATEWAYS = 100
_CAUSES: dict[str, Cause] = {
    "spikes": "spike",
    "stuck_sensors": "stuck",
    "stuck_readings": "stuck",
    "marks_sent": "wild",
    "out_of_range": "wild",
}
_OWN_TROUBLES = {"degraded": "this node, with a fault", "failed": "this node, with no map"}


class Busy(FieldmeshError):
    """More requests wait than may."""


class _Rest:
    """Keeps jobs apart by so many `times` the length of the last one, and by `longest` seconds at most."""

    def __init__(self, times: float, longest: float) -> None:
        self._times, self._longest = times, longest
        self._over = 0.0

    @asynccontextmanager
    async def job(self) -> AsyncGenerator[None]:
        await asyncio.sleep(self._over - time.monotonic())
        began = time.monotonic()
        try:
            yield
        finally:
            now = time.monotonic()
            self._over = now + min(self._times * (now - began), self._longest)


class Pace:
    """One job at a time, and a rest after each. A node starts its next estimate only while it is not being asked."""

    def __init__(self, longest_rest: float) -> None:
        self._rest = _Rest(_REST, longest_rest)
        self._lock = asyncio.Lock()
        self._waiting = 0

    @asynccontextmanager
    async def turn(self) -> AsyncGenerator[None]:
        if self._waiting >= limits.WEB_WAITING:
            raise Busy("Too many requests are waiting for the node. Try again in a second.")
        self._waiting += 1
        try:
            async with self._lock, self._rest.job():
                yield
        finally:
            self._waiting -= 1


class PerEstimate(Generic[Made]):
    """Something that is made at most once for each estimate, however many ask for it."""

    def __init__(self, recent: RecentEstimates, pace: Pace, make: Callable[[], Awaitable[Made]]) -> None:
        self._recent, self._pace, self._make = recent, pace, make
        self._kept: tuple[int, Made] | None = None

    async def get(self) -> Made:
        wanted = self._recent.count
        if self._kept is None or self._kept[0] < wanted:
            async with self._pace.turn():
                if self._kept is None or self._kept[0] < wanted:
                    self._kept = self._recent.count, await self._make()
        return self._kept[1]


class Shared:
    """An answer that is made on the event loop, once for all who wait. It is never older than their requests."""

    def __init__(self, make: Callable[[], bytes]) -> None:
        self._make = make
        self._lock = asyncio.Lock()
        self._count, self._content = 0, b""
        self._rest = _Rest(_REST_OF_LOOP, _LONGEST_REST_OF_LOOP)

    async def get(self) -> bytes:
        seen = self._count
        async with self._lock:
            if self._count == seen:
                async with self._rest.job():
                    self._count, self._content = seen + 1, self._make()
            return self._content


class LiveMap:
    def __init__(self, view: NodeView, recent: RecentEstimates, backdrop: Backdrop) -> None:
        self._view = view
        self._recent = recent
        self._backdrop = backdrop
        self._asking = Pace(min(view.every / 4, 2))
        # It is apart, so that a slow past map holds up no present one.
        self._recalling = Pace(min(view.every / 4, 2))
        self._renewed = -np.inf
        self._scene = PerEstimate(recent, self._asking, self._make_scene)
        self.content = PerEstimate(recent, Pace(0), self._make_content)
        self.picture = PerEstimate(recent, Pace(5), self._make_picture)

    async def field_at(self, points: Sites, ahead: float) -> NodeEstimate:
        """As for a query, readings that do not count yet are taken in first; but only once in each interval."""
        async with self._asking.turn():
            may_renew = time.monotonic() - self._renewed >= self._view.every
            before = self._view.node.health().epoch
            try:
                return await self._view.field_at(points, None if may_renew else False, ahead)
            finally:
                if may_renew and self._view.node.health().epoch != before:
                    self._renewed = time.monotonic()

    async def advice(self, action: Action, count: int) -> Advice:
        async with self._asking.turn():
            return await self._view.node.advise(action, count, timeout=PATIENCE)

    async def field_then(self, time: float, points: Sites, ahead: float) -> NodeEstimate:
        async with self._recalling.turn():
            return (await self._view.field_then(time, points, ahead))[0]

    async def content_then(self, time: float) -> bytes:
        """The map of that time, over the charts of the present."""

        async def ask(points: Sites) -> NodeEstimate:
            return (await self._view.field_then(time, points))[0]

        async with self._recalling.turn():
            grid = map_grid(self._view.roster.sites, self._view.setup, self._view.whereabouts)
            found, (then, report, _, sites) = await self._view.field_then(time, grid)
            scene = await self._scene_of(found, then.roster, sites, then.model, report, ask)
            scene = replace(scene, past=time)
            return (await asyncio.to_thread(page_content, scene, self._backdrop)).encode()

    async def _make_content(self) -> bytes:
        scene = await self._scene.get()
        return (await asyncio.to_thread(page_content, scene, self._backdrop)).encode()

    async def _make_picture(self) -> bytes:
        return await asyncio.to_thread(draw_png, await self._scene.get())

    async def _make_scene(self) -> Scene:
        view = self._view
        found = await view.field_at(map_grid(view.roster.sites, view.setup, view.whereabouts))
        assert view.host.report is not None
        sites = view.whereabouts.of(view.roster)
        scene = await self._scene_of(found, view.roster, sites, view.model, view.host.report, view.field_at)
        heard = {
            sensor: time for sensor, time in self._recent.heard.items() if sensor in found.summary.silent
        }
        scene = replace(scene, marks=replace(scene.marks, heard=heard))
        timing, step = view.model.settings.time, step_of(found)
        if timing is None or timing.step is None or step is None:
            return scene
        steps = timing.clock.steps_in(timing.ahead)
        fields: dict[float, Field] = {step: found}
        future: dict[float, Snapshot] = {}  # by their own steps, since the present one may end meanwhile
        for count in range(steps, 0, -max(math.ceil(steps / _FORECASTS), 1))[::-1]:
            ahead = min(count * timing.step, timing.ahead)
            later = await view.field_at(found.points, ahead=ahead)
            snapshot = await self._recent.forecast(ahead)
            fields[step_of(later) or step], future[snapshot.time] = later, snapshot
        series = self._recent.series(scene.roster or view.roster, [*future.values()])
        return replace(scene, field=over_time(fields), series=series)

    async def _scene_of(
        self,
        found: NodeEstimate,
        roster: Roster,
        sites: Sites,
        model: Model,
        report: Report,
        ask: Callable[[Sites], Awaitable[NodeEstimate]],
    ) -> Scene:
        """`sites` are where the roster's sensors are. `ask` gives the same estimate at other points."""
        settings, summary = self._view.setup.settings, found.summary
        state = _states(summary, roster)
        count, reading = readings_in(report, roster)
        expected = np.full(len(state), np.nan)
        erring = np.flatnonzero(
            np.isin(state, (SensorState.SUSPECT, SensorState.LEFT_OUT)) & np.isfinite(reading)
        )
        if len(erring):
            expected[erring] = (await ask(sites[erring])).mean
        causes: dict[str, Cause] = {
            sensor: cause for code, cause in _CAUSES.items() for sensor in summary.named_by(code)
        }
        scene = Scene(
            name=settings.quantity,
            unit=settings.unit or "",
            field=found,
            marks=Marks(roster.sensors, sites, state, count, reading, expected, causes=causes),
            model=model.settings.model_copy(update={"transform": report.estimate.transform}),
            made=Provenance.of(summary, report.estimate),
            roster=roster,
            live=True,
            series=self._recent.series(roster),
        )
        if summary.span is None:
            return replace(scene, span=None if summary.as_of is None else (None, summary.as_of))
        start, end = (datetime.fromisoformat(text).timestamp() for text in summary.span)
        if summary.time is None:
            return replace(scene, span=(start, end))
        return replace(scene, span=(start, end), field=over_time({start: found}), present=start)


def _states(summary: NetworkSummary, roster: Roster) -> Indices:
    named = {
        **dict.fromkeys(summary.suspects, SensorState.SUSPECT),
        **dict.fromkeys(summary.left_out, SensorState.LEFT_OUT),
        **dict.fromkeys(summary.silent, SensorState.SILENT),
        **dict.fromkeys(summary.named_by("awaited_sensors"), SensorState.AWAITED),
    }
    state = np.array([named.get(sensor, SensorState.USED) for sensor in roster.sensors])
    state[np.isin(roster.agents, summary.lost_agents)[roster.owner]] = SensorState.CUT_OFF
    return state


def status(view: NodeView, recent: RecentEstimates) -> dict[str, Any]:
    health = view.node.health()
    stale, now = recent.why_stale(health), view.clock()
    return {
        "estimate": recent.version,
        "age": health.age,
        "every": view.every,
        "stale": stale and stale.model_dump(),
        "problems": [*health.problems, *health.warnings],
        "kept": (recent.first_kept or now, now) if view.setup.settings.live.history else None,
        "gateways": _gateways(view, health, recent),
    }


def _gateways(view: NodeView, health: Health, recent: RecentEstimates) -> list[dict[str, Any]]:
    roster = view.roster
    lost = set(health.summary.lost_agents if health.summary else ())
    troubles = {
        **dict.fromkeys(health.missing_peers, "no direct link"),
        **dict.fromkeys(
            lost if health.summary else set(roster.agents) - {health.agent, *health.live_peers}, "not reached"
        ),
        **dict.fromkeys(health.held_peers, "held off: it keeps restarting"),
    }
    if health.state in _OWN_TROUBLES:
        troubles[health.agent] = _OWN_TROUBLES[health.state]
    sizes = dict(
        zip(roster.agents, np.bincount(roster.owner, minlength=len(roster.agents)).tolist(), strict=True)
    )
    kept = set(sorted(roster.agents, key=lambda agent: agent not in troubles)[:_MOST_GATEWAYS])
    return [
        {
            "id": agent,
            "state": troubles.get(agent)
            or f"{'this node' if agent == health.agent else 'up'}, {many(size, 'sensor')}",
            "well": agent not in troubles,
            "history": [agent not in lost for lost in recent.absences],
        }
        for agent, size in sizes.items()
        if agent in kept
    ]
