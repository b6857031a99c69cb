"""One agent on a real network, inside someone else's event loop. docs/live/embedding.md is the manual."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ...model import limits
from ...model.arrays import Matrix
from ...model.errors import InputError, RunError
from ...model.geometry.sites import numbers
from ...model.posterior.placement import Action, Advice
from ...model.schema import whole
from ..events import Refusal, Report
from ..web.outlets import outlets
from ..web.view import NodeView
from . import service
from .answers import Covariates, NodeAnswers, error_of
from .host import NodeHost
from .intake import Times
from .lifecycle import Lifecycle, Stopped
from .own_sensors import FIXED_ROSTER, OwnSensors
from .past import Served
from .results import Health, NetworkSummary, NodeEstimate
from .setup import NodeSetup, load_setup


class Node:
    """Use as `async with Node(config) as node`.

    Args:
        config: A folder written by `fieldmesh deploy`, the node.toml in it, or what `node_setup` gives.
        clock: Gives the time, in POSIX seconds, at which windows end and that readings get by default.
        trace: A file to record the agent's inputs and outputs to.
        plugins: Your own kernels and means by name, beside those that the config lists.
    """

    def __init__(
        self,
        config: str | PathLike[str] | NodeSetup,
        *,
        clock: Callable[[], float] = time.time,
        trace: str | PathLike[str] | None = None,
        plugins: Mapping[str, object] | None = None,
    ) -> None:
        self._setup = config if isinstance(config, NodeSetup) else load_setup(Path(config), plugins)
        self._roster = self._setup.blueprint.roster
        self._clock = clock
        self._trace = None if trace is None else Path(trace)
        self._stack: AsyncExitStack | None = None
        self._lifecycle: Lifecycle
        self._answers: NodeAnswers

    @property
    def agent(self) -> str:
        return self._setup.agent

    @property
    def sensors(self) -> tuple[str, ...]:
        """The ids of the sensors whose readings this node takes."""
        return tuple(self._lifecycle.intake.sensors if self._stack else self._setup.sensors())

    async def __aenter__(self) -> Self:
        if self._stack is not None:
            raise RunError(f'The node of agent "{self.agent}" is running already.')
        async with AsyncExitStack() as stack:
            serve = partial(service.serve, self._respond)
            self._lifecycle = Lifecycle(self._setup, stack, self._clock, self._trace, serve)
            self._answers = NodeAnswers(self._setup, self._lifecycle)
            await self._lifecycle.start(self.updates)
            view = NodeView(
                node=self,
                setup=self._setup,
                host=self._lifecycle.host,
                past=self._lifecycle.past,
                clock=self._now,
                restored=self._lifecycle.intake.accepted,
                whereabouts=self._lifecycle.whereabouts,
            )
            await stack.enter_async_context(outlets(view))
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        stack, self._stack = self._stack, None
        if stack is not None:
            failure = self._lifecycle.host.stopped
            await stack.aclose()
            if failure is not None and kind is None:
                raise failure

    def observe(
        self,
        sensor: str,
        value: ArrayLike | None,
        time: Times = None,
        position: ArrayLike | None = None,
        *,
        covariates: Covariates = None,
        secondary: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Take one reading or several, all or none. On return they are in the store. Any thread may call this.

        Args:
            sensor: The id of one of this node's sensors.
            value: A reading, or an array of them. None if there are only `secondary` values.
            time: POSIX seconds, an array of them, or a datetime. By default, now.
            position: Where the sensor was: its coordinates, or a row of them for each reading. By default, at its
                place in the roster.
            covariates: Those of the calibration or of the mean, by name: a number, or one for each reading. NaN
                stands for one that is not known.
            secondary: The quantities of `data.secondary`, by name: a value for each reading, or NaN.

        Raises:
            InputError: The sensor is not this node's, or a value, a time or a position is refused.
            RunError: The store has failed.
        """
        self._running()
        self._lifecycle.intake.observe(str(sensor), value, time, position, covariates, secondary)

    def add_sensor(self, id: str, position: ArrayLike, covariates: Mapping[str, float] | None = None) -> None:
        """Give this node a new sensor. On return the change is in the store, and the other nodes follow.

        Args:
            id: One that no sensor of the network has.
            position: Its coordinates.
            covariates: The value there of each covariate that the mean uses.
        """
        self._own_sensors().add(str(id), position, covariates)

    def move_sensor(
        self, id: str, position: ArrayLike, covariates: Mapping[str, float] | None = None
    ) -> None:
        """Move one of this node's sensors. Its readings from the old place no longer count.

        Args:
            id: The sensor.
            position: Its new coordinates.
            covariates: Their values there. Those that are not given keep theirs.
        """
        self._own_sensors().move(str(id), position, covariates)

    def remove_sensor(self, id: str) -> None:
        """Remove one of this node's sensors, and delete its readings.

        Args:
            id: The sensor.
        """
        self._own_sensors().remove(str(id))

    async def estimate(
        self,
        points: ArrayLike | None = None,
        covariates: Covariates = None,
        *,
        fresh: bool | None = None,
        timeout: float | None = 120.0,
        ahead: float = 0.0,
        at: float | datetime | None = None,
    ) -> NodeEstimate:
        """The field at some points, now or as it was.

        Args:
            points: A row of coordinates for each. By default, where this node's sensors are.
            covariates: For each covariate that the mean uses, its value at each point.
            fresh: Whether the network first estimates again. By default it does if this node has readings that
                do not count yet.
            timeout: Seconds to wait, or None for no limit.
            ahead: With `[time]`, the seconds of a forecast.
            at: A past time, in POSIX seconds or as a datetime, for the map that this node served then.

        Raises:
            InputError: An argument is at fault, or the node has no map of that time.
            RunError: There is no estimate in time, or it has failed.
        """
        self._running()
        if at is not None:
            if fresh:
                raise InputError("a past map is as it was, so `at` does not go with `fresh`.")
            async with self._within(timeout):
                return (await self.past_map(_seconds(at, "at"), points, covariates, ahead))[0]
        async with self._within(timeout):
            return await self._answers.present(points, covariates, fresh, ahead)

    async def place(
        self,
        add: int,
        candidates: ArrayLike | None = None,
        covariates: Covariates = None,
        *,
        timeout: float | None = 120.0,
    ) -> Matrix:
        """The positions for more sensors that leave the node's map the least variance, best first.

        Args:
            add: How many.
            candidates, covariates, timeout: As for `advise`.
        """
        return (await self.advise("add", add, candidates, covariates, timeout=timeout)).sites.coordinates

    async def advise(
        self,
        action: Action,
        count: int,
        candidates: ArrayLike | None = None,
        covariates: Covariates = None,
        *,
        timeout: float | None = 120.0,
    ) -> Advice:
        """Where to add sensors, or which to spare, by the present estimate, with the variance after each step.

        Args:
            action: "add" or "remove".
            count: How many.
            candidates: A row of coordinates for each place that may be chosen. By default, points of the map.
            covariates: For each covariate that the mean uses, its value at each candidate.
            timeout: Seconds to wait, or None for no limit.
        """
        self._running()
        count = whole("the number of sensors", count, 1)
        if action not in ("add", "remove"):
            raise InputError(f'action must be "add" or "remove", not {action!r:.40}.')
        async with self._within(timeout):
            return await self._answers.advice(action, count, candidates, covariates)

    async def history(
        self, start: float | datetime | None = None, end: float | datetime | None = None
    ) -> list[float]:
        """The times of the past maps that this node has kept, rising. Each may be given to `estimate` as `at`.

        Args:
            start: The earliest, in POSIX seconds or as a datetime. By default, there is no limit.
            end: The latest.
        """
        self._running()
        first = -math.inf if start is None else _seconds(start, "start")
        return await self._lifecycle.past.times(first, math.inf if end is None else _seconds(end, "end"))

    async def past_map(
        self, at: float, points: ArrayLike | None, covariates: Covariates, ahead: float = 0.0
    ) -> tuple[NodeEstimate, Served]:
        """For the node's own outlets: a past field, with the sensors and the report of that time."""
        return await self._answers.past(at, points, covariates, ahead)

    async def renew(self, as_of: float | None = None, *, timeout: float | None = 120.0) -> NetworkSummary:
        """Have the whole network estimate again.

        Args:
            as_of: Where its window ends, in POSIX seconds. By default, now. Only this node serves the map of a
                past window: the others have the network return to the present when they are asked.
            timeout: Seconds to wait, or None for no limit.
        """
        self._running()
        window = self._setup.blueprint.window
        if as_of is not None:
            as_of = float(numbers(as_of, "as_of"))
            if window is not None and abs(as_of - self._now()) > window:
                raise InputError("as_of must be within one window of the node's clock.")
            if self._lifecycle.host.shares:
                if window is not None and abs(as_of - self._now()) > self._setup.settings.live.every:
                    raise InputError(
                        "sharing nodes end their windows by the clock, so as_of must be within live.every of it. "
                        "To stream old data, give the nodes a clock that follows them."
                    )
                as_of = None
        async with self._within(timeout):
            return await self._answers.renew(as_of)

    async def updates(
        self, points: ArrayLike | None = None, covariates: Covariates = None
    ) -> AsyncGenerator[NodeEstimate]:
        """The present estimate and each later one, until the node stops. A slow reader gets only the latest.

        Args:
            points: A row of coordinates for each. By default, this node's sensors.
            covariates: For each covariate that the mean uses, its value at each point.
        """
        host = self._running()
        sites = self._answers.sites(points, covariates)
        seen: Report | None = None
        try:
            while True:
                await host.until(
                    lambda last=seen: (
                        host.settled and isinstance(host.outcome, Report) and host.outcome is not last
                    )
                )
                sites = self._answers.sites(None, None) if points is None else sites  # they may have changed
                answer, seen = await host.ask(sites)
                if seen is not None and self._lifecycle.timekeeper.is_past(seen.estimate.as_of):
                    continue
                if not isinstance(answer, Refusal) and seen is not None:
                    yield self._answers.field(sites, answer.at_points, seen)
                elif isinstance(answer, Refusal) and host.outcome is seen:
                    raise error_of(answer)
        except Stopped:
            return

    def health(self) -> Health:
        """How the node is, and what is amiss anywhere in the network. Any thread may call this."""
        self._running()
        return self._lifecycle.diagnosis.health()

    async def serve_forever(self) -> None:
        """Wait until cancelled. Raises if the node meets what it cannot mend, such as a refused password."""
        await self._running().until(lambda: False)

    def _running(self) -> NodeHost:
        if self._stack is None:
            raise Stopped(self.agent)
        if self._lifecycle.host.stopped is not None:
            raise self._lifecycle.host.stopped.with_traceback(None)
        return self._lifecycle.host

    def _own_sensors(self) -> OwnSensors:
        self._running()
        if self._lifecycle.sensors is None:
            raise InputError(FIXED_ROSTER)
        return self._lifecycle.sensors

    async def _respond(self, request: service.Request) -> service.Reply:
        if request.history is not None:
            return service.Reply(times=np.array(await self.history(*request.history), np.float64))
        if request.action is not None:
            advice = await self.advise(
                request.action, request.count, request.points, request.covariates, timeout=request.timeout
            )
            return service.reply_with_advice(advice)
        if request.points is None:
            sites = self._roster.sites
            return service.Reply(health=self.health(), axes=sites.axes, covariates=tuple(sites.covariates))
        limits.require(len(request.points), service.POINTS, "points in one request", "Ask in parts.")
        found = await self.estimate(
            request.points,
            request.covariates,
            fresh=request.fresh,
            timeout=request.timeout,
            ahead=request.ahead,
            at=request.at,
        )
        return service.reply_with(found)

    def _now(self) -> float:
        return self._lifecycle.clock.now()

    @asynccontextmanager
    async def _within(self, seconds: float | None) -> AsyncGenerator[None]:
        try:
            async with asyncio.timeout(seconds):
                yield
        except TimeoutError:
            missing = ", ".join(self.health().missing_peers[:10])
            waiting = f" Peers not reached: {missing}." if missing else ""
            raise RunError(f"The network gave no estimate in {seconds:g} s.{waiting}") from None


def _seconds(time: float | datetime, name: str) -> float:
    seconds = numbers(time.timestamp() if isinstance(time, datetime) else time, name)
    if seconds.size != 1:
        raise InputError(f"{name} must be one time.")
    return float(seconds.item())
