"""A node from start to stop: its parts, the tasks that drive them, and the order in which they start and stop."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...model.errors import RunError
from ...model.observations import HeldReadings
from ...protocols.log import Log
from ...protocols.messages import Failure
from ...transport.endpoint import next_life
from ...transport.trace.writer import Rotation
from ...transport.twins import Lineage, first_session, life_of
from .. import migrations
from ..events import Report
from .clock import NetworkClock, tolerance_for
from .diagnosis import Diagnosis
from .host import NodeHost
from .intake import Intake, boot_id
from .own_sensors import OwnSensors, SensorFollower
from .past import PastMaps
from .results import NodeEstimate
from .setup import NodeSetup, open_carrier, own_expiry
from .sharing_host import SharingHost
from .store import Store
from .timekeeper import Timekeeper
from .whereabouts import Whereabouts

if TYPE_CHECKING:
    from ..traces.recorder import Recorder
    from .feeds import Feeds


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
        self.clock = NetworkClock(clock, time.monotonic, tolerance_for(setup.blueprint.window, setup.pace))
        self._started = False
        self._log = Log(agent=setup.agent)
        self._tasks: list[asyncio.Task[None]] = []
        # The port comes first: if it is taken, the store and the trace may be a running node's.
        peers = [roster.agents[peer] for peer in roster.neighbours[setup.index]]
        self._carrier = stack.enter_context(
            open_carrier(settings, setup.base, setup.agent, peers, live.timeout, setup.quiet)
        )
        self._store = store = Store(setup.base / settings.store if settings.store else None)
        stack.callback(store.close)
        migrations.store_notes(store, setup.blueprint)
        recorder = trace and stack.enter_context(self._recorder(trace))
        kind = SharingHost if setup.blueprint.consensus == "share" else NodeHost
        self.host = host = kind(setup, self.clock, self._log, self.review, serve, recorder, self._lineage())
        self.intake = Intake(setup, store, self.clock, host.worker.put)
        self.sensors: OwnSensors | None = None  # where they can change
        if isinstance(host, SharingHost):
            host.prepare(setup)
            self.sensors = OwnSensors(setup, store, self.clock.now)
            SensorFollower(setup, self.sensors, host, self.intake, self._log, self._follow_sensors)
        self.timekeeper = Timekeeper(setup, host, self.intake, self.clock, self._log)
        self.past = PastMaps(setup, host, self.clock, store.path)
        self.whereabouts = Whereabouts(self.intake.tracks)
        host.reported = self._keep
        self.feeds: Feeds | None = None
        if live.sources or live.results:
            from . import feeds

            self.feeds = feeds.Feeds(setup, self.intake, store, self.clock.now, self._log, host.complain)
        expires = own_expiry(settings, setup.base)
        self.diagnosis = Diagnosis(
            setup=setup,
            host=host,
            clock=self.clock,
            timekeeper=self.timekeeper,
            intake=self.intake,
            store=store,
            feeds=self.feeds,
            past=self.past,
            expiries=lambda: {"this node": expires, "the broker": self._carrier.expires},
            log=self._log,
        )
        stack.push_async_callback(self._stop)

    async def start(self, updates: Callable[[], AsyncIterator[NodeEstimate]]) -> None:
        host = self.host
        self._spawn(host.worker.run())
        self._spawn(self.past.worker.run())
        await asyncio.to_thread(self.intake.restore, self._log)
        if host.stopped is not None:
            raise host.stopped
        if self._setup.blueprint.window is not None or host.shares:
            host.renew(self.clock.now())
        host.start()
        self._started = True
        self._spawn(host.endpoint.run(self._carrier))
        self._spawn(self._keep_time())
        if self.feeds is not None:
            self._spawn(self._run_feeds(self.feeds, updates))
        self._log.info(
            "node started", transport=self._setup.settings.transport, readings=self.intake.accepted
        )

    def review(self) -> None:
        """Act on what has changed in the clocks, the epoch and the node's own state."""
        host = self.host
        if host.stopped is None and self._started:
            host.watch.tick()
            self.timekeeper.review()
            self.diagnosis.announce()
            if host.settled:
                self.diagnosis.log()

    def _keep(self, report: Report, held: HeldReadings, hint: dict[str, float]) -> None:
        if not self.timekeeper.is_past(report.estimate.as_of):
            self.whereabouts.see(held, self.host.blueprint_of(report))
            self.past.keep(report, held, hint, self.diagnosis.summary(report))

    def _lineage(self) -> Lineage:
        """Peers pass over a life before the last until they time out, and meanwhile cannot tell of a slow clock."""
        store = self._store
        life = next_life(life_of(store.recall("session") or 0))
        lineage, home = Lineage(life, life, time.monotonic()), _home(store.path)
        before = store.recall("lineage")
        self._may_be_twin = before is not None and before["home"] != home
        if home is not None and before is not None and before["home"] == home:
            lineage = Lineage(before["first"], life, before["began"])
        with suppress(RunError):  # the node's health tells of it
            store.remember("session", first_session(life))
            store.remember("lineage", {"home": home, "first": lineage.first, "began": lineage.began})
        return lineage

    async def _run_feeds(self, feeds: "Feeds", updates: Callable[[], AsyncIterator[NodeEstimate]]) -> None:
        """A twin would take the first node's readings from the broker, so a copy first gives its peers a say."""
        endpoint = self.host.endpoint
        if self._may_be_twin and self._setup.blueprint.roster.neighbours[self._setup.index]:
            until = time.monotonic() + endpoint.patience
            while not endpoint.live() and time.monotonic() < until:
                await asyncio.sleep(0.05)
        await feeds.run(updates)

    def _follow_sensors(self) -> None:
        if self.feeds is not None and self.host.stopped is None:
            self.feeds.follow_sensors()

    def _recorder(self, trace: Path) -> "Recorder":
        from ..traces.recorder import Recorder

        live = self._setup.settings.live
        return Recorder(trace, self._setup.blueprint, rotation=Rotation(live.trace_size, live.trace_keep))

    async def _keep_time(self) -> None:
        host, live = self.host, self._setup.settings.live
        tidied: tuple[int, ...] = ()
        while True:
            await asyncio.sleep(min(live.every / 10, live.watchdog / 10, 1))
            self.review()
            self.past.tick()
            host.wake()
            self.timekeeper.tick()
            if self.feeds is not None:
                self.feeds.tick()
                if isinstance(host.outcome, Failure):
                    self.feeds.withdraw(host.outcome.reason)
            # On a thread, since a locked store makes its caller wait.
            if self.sensors is not None:
                with suppress(RunError):  # the node's health tells of it
                    await asyncio.to_thread(self.sensors.refresh)
            state = host.epoch, self.clock.jumps, self.clock.confirmed
            if self._store.fault:
                await asyncio.to_thread(self._store.probe)
            elif host.settled and state != tidied:
                tidied = state
                with suppress(RunError):  # with a full disk a node can still relay and answer
                    await asyncio.to_thread(self.intake.forget_old)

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
        if self.feeds is not None:
            self.feeds.close()
        try:
            if self._started and self.host.stopped is None:
                await self.past.flush()
        finally:
            self._halt(Stopped(self._setup.agent))
            await asyncio.gather(*self._tasks, return_exceptions=True)
            self.past.close()
        self._log.info("node stopped")


def _home(store: Path | None) -> str | None:
    """Names this very file, on this machine since its boot. A copy has another name."""
    if store is None or not boot_id():
        return None
    found = store.stat()
    return f"{boot_id()} {found.st_dev} {found.st_ino}"
