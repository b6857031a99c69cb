"""A node from start to stop: its parts, the tasks that drive them, and the order in which they start and stop."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...model.errors import RunError
from ...protocols.log import Log
from ...transport.trace.rotation import Rotation
from ..events import Outcome
from .config.access import open_carrier
from .config.setup import NodeSetup
from .host import NodeHost
from .readings.intake import Intake
from .readings.store import Store
from .results import NodeEstimate
from .schedule import Schedule

if TYPE_CHECKING:
    from ..traces.recorder import Recorder
    from .readings.feeds import Feeds


class Stopped(RunError):
    def __init__(self, agent: str) -> None:
        super().__init__(f'The node of agent "{agent}" is not running. Use it inside `async with`.')


class Lifecycle:
    """Closing `stack` ends it. `serve` answers the requests of clients."""

    def __init__(
        self,
        setup: NodeSetup,
        stack: AsyncExitStack,
        clock: Callable[[], float],
        trace: Path | None,
        serve: Callable[[bytes], Awaitable[bytes]],
    ) -> None:
        settings, roster, live = setup.settings, setup.blueprint.roster, setup.settings.live
        self._setup = setup
        self._clock = clock
        self._log = Log(agent=setup.agent)
        self._tasks: list[asyncio.Task[None]] = []
        # The port comes first: if it is taken, the store and the trace may be a running node's.
        peers = [roster.agents[peer] for peer in roster.neighbours[setup.index]]
        self._carrier = stack.enter_context(
            open_carrier(settings, setup.base, setup.agent, peers, live.timeout)
        )
        store = stack.enter_context(closing(Store(setup.base / settings.store if settings.store else None)))
        self.host = NodeHost(setup, self._log, serve, trace and stack.enter_context(self._recorder(trace)))
        self.intake = Intake(setup, store, clock, self.host.worker.put)
        self.feeds: Feeds | None = None
        if live.sources or live.results:
            from .readings import feeds

            self.feeds = feeds.Feeds(setup, self.intake, clock, self._log, self.host.complain)
        stack.push_async_callback(self._stop)

    async def start(self, updates: Callable[[], AsyncIterator[NodeEstimate]]) -> None:
        host = self.host
        self._spawn(host.worker.run())
        await asyncio.to_thread(self.intake.restore, self._log)
        if host.stopped is not None:
            raise host.stopped
        if self._setup.blueprint.window is not None:
            host.renew(self._clock())
        host.start()
        self._spawn(host.endpoint.run(self._carrier))
        self._spawn(self._keep_time())
        if self.feeds is not None:
            self._spawn(self.feeds.run(updates))
        self._log.info(
            "node started", transport=self._setup.settings.transport, readings=self.intake.accepted
        )

    def _recorder(self, trace: Path) -> "Recorder":
        from ..traces.recorder import Recorder

        live = self._setup.settings.live
        return Recorder(trace, self._setup.blueprint, rotation=Rotation(live.trace_size, live.trace_keep))

    async def _keep_time(self) -> None:
        host, live = self.host, self._setup.settings.live
        schedule = Schedule(
            self._setup.index, len(self._setup.blueprint.roster.agents), live, time.monotonic()
        )
        tidied: Outcome | None = None
        while True:
            await asyncio.sleep(min(live.every / 10, live.watchdog / 10, 1))
            if host.outcome is not tidied:
                tidied = host.outcome
                self._tidy()
            if host.outcome is not None and host.settled and not host.asking:
                due = schedule.periodic(host.outcome, host.epoch_began, time.monotonic())
            elif due := schedule.stalled(host.worker.idle_for):
                self._log.warning("estimate started again", cause="it made no progress for too long")
            if due:
                schedule.called(time.monotonic())
                host.renew(self._clock())

    def _tidy(self) -> None:
        try:
            self.intake.forget_old()
        except RunError as error:  # with a full disk a node can still relay and answer
            self.host.complain("old readings kept", self._setup.agent, str(error))

    def _spawn(self, job: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(asyncio.create_task(job, name=f"fieldmesh {self._setup.agent}"))
        self._tasks[-1].add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        error = None if task.cancelled() else task.exception()
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if error is not None and self.host.stopped is None:
            self._log.error("node failed", cause=str(error))
            self._halt(error)  # half a node would keep its links up, and stall the others

    def _halt(self, cause: BaseException) -> None:
        if self.host.stopped is None:
            self.host.stop(cause)
            for task in self._tasks:
                task.cancel()

    async def _stop(self) -> None:
        self._halt(Stopped(self._setup.agent))
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._log.info("node stopped")
