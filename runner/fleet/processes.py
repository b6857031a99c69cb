"""A run in several processes, as one fleet: forked and joined by pipes, or spawned and joined by TCP or MQTT."""

import asyncio
import logging
import os
import secrets
import subprocess
import sys
import threading
from collections.abc import AsyncGenerator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ...agents.events import Answer, Ask, Outcome, Refusal
from ...agents.hosts.dispatch import Dispatcher
from ...agents.hosts.iterates import Reported
from ...agents.node.settings import AccessSettings
from ...agents.node.setup import network_broker
from ...model import limits
from ...model.arrays import Indices
from ...model.errors import InputError, PeerError, RunError
from ...model.geometry.roster import group
from ...model.geometry.space import ground_positions
from ...protocols.handover import Handover
from ...protocols.network.mailbox import Progress
from ...transport.memory import Faults, Traffic
from ..job import Job
from .broker import own_broker, stop_processes
from .child import Assignment, Forked, Order, Start, Status, fork, name_of, read, write

Watcher: TypeAlias = Callable[[Progress], None] | None
_USUAL_PROCESSES = range(2, 9)


@asynccontextmanager
async def open_processes(
    job: Job, trace: Path | None = None, on_progress: Watcher = None, forks: int = 0
) -> AsyncGenerator["Processes"]:
    """Spawns them on the job's carrier. With `forks`, it forks that many instead, which share work in turn."""
    home = np.arange(len(job.blueprint.roster.agents)) % forks if forks else _homes(job)
    async with AsyncExitStack() as stack:
        fleet = Processes(job, home, None if forks else await _access(job, stack), on_progress)
        traces: list[Path] = []
        if trace is not None:
            from ..traces.record import trace_processes

            traces = stack.enter_context(trace_processes(job, trace, int(home.max()) + 1))
        stack.push_async_callback(fleet.stop)
        await fleet.start(traces)
        yield fleet
        await fleet.order(last=True)


async def _access(job: Job, stack: AsyncExitStack) -> AccessSettings:
    if job.config.settings.network.transport == "tcp":
        return AccessSettings()
    from ...transport.broker import probe
    from ..deploy.plan import mqtt_settings

    mqtt = mqtt_settings(job.config)
    broker = job.config.settings.network.broker or await stack.enter_async_context(own_broker())
    mqtt = mqtt.model_copy(update={"broker": broker, "prefix": f"{mqtt.prefix}/run-{secrets.token_hex(4)}"})
    await probe(network_broker(mqtt, job.config.base), mqtt.prefix.replace("/", "."))
    return AccessSettings(transport="mqtt", mqtt=mqtt)


def _homes(job: Job) -> Indices:
    """Neighbours share a process where they can, so that few messages leave it."""
    settings, roster = job.config.settings, job.blueprint.roster
    if given := job.blueprint.model.plugins.keys() - settings.plugins.keys():
        raise InputError(
            f'The plug-in "{min(given)}" was passed as an object, which other processes cannot load. '
            'Name its file under [plugins], or use network.transport = "memory".'
        )
    usual = min(max(os.cpu_count() or 0, _USUAL_PROCESSES[0]), _USUAL_PROCESSES[-1])
    count = min(settings.network.processes or usual, len(roster.agents))
    if count > limits.PROCESSES:
        raise InputError(f"{job.config.source}: network.processes is past the limit of {limits.PROCESSES}.")
    ground = ground_positions(roster.sites)
    return group(np.array([ground[sensors].mean(axis=0) for sensors in roster.owned]), count)


def _spawn() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.spawned"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "MKL", "OMP")},
        start_new_session=True,  # so that Ctrl-C reaches only the run, which then stops them in order
    )


class Processes(Dispatcher):
    """Forked if there is no `access`. If a spawned one dies, the others go on, as a deployed network would."""

    def __init__(self, job: Job, home: Indices, access: AccessSettings | None, on_progress: Watcher) -> None:
        super().__init__()
        self._job, self._home, self._access, self._on_progress = job, home, access, on_progress
        self._children: list[subprocess.Popen[bytes] | Forked] = []
        self._writer = ThreadPoolExecutor(1)
        self._listeners: list[threading.Thread] = []
        self._news: asyncio.Queue[tuple[int, Status | None]] = asyncio.Queue()
        self._ports: dict[int, int] = {}
        self._confirmed = dict.fromkeys(range(int(home.max()) + 1), 0)  # by each living process
        self._orders = 0
        self._lost: list[int] = []
        self._lost_told = 0
        self.iterates: list[Reported] = []  # whole after the last order
        self._handovers: list[Handover] = []
        self._traffic: dict[int, tuple[int, int]] = {}

    @property
    def pids(self) -> list[int]:
        return [child.pid for child in self._children]

    async def start(self, traces: list[Path]) -> None:
        job, loop = self._job, asyncio.get_running_loop()
        assignments = [
            Assignment(
                number=number,
                home=self._home,
                readings=tuple(pair for pair in job.readings.items() if self._home[pair[0]] == number),
                trace=str(traces[number].absolute()) if traces else None,
                iterates=job.config.settings.output.convergence,
            )
            for number in self._confirmed
        ]
        self._children += (
            (_spawn() for _ in assignments) if self._access else fork(job.blueprint, assignments)
        )
        for number in self._confirmed:
            self._listeners.append(threading.Thread(target=self._listen, args=[number, loop], daemon=True))
            self._listeners[-1].start()
        if self._access is not None:
            await self._introduce(assignments, self._access)

    async def stop(self) -> None:
        await stop_processes(self._children)
        self._writer.shutdown()  # with no thread left over, the next run may fork too
        for listener in self._listeners:
            listener.join(1)

    async def settle(self) -> dict[int, Outcome]:
        while True:
            await self.order()
            await self._until(lambda: self._lost_told < len(self._lost) or self._settled())
            if self._lost_told == len(self._lost):
                return dict(sorted(self.results.outcomes.items()))

    async def ask(self, asks: Sequence[tuple[int, Ask]]) -> list[Answer | Refusal] | None:
        lost, answers = self._lost_told, self.results.answers
        answers.clear()
        await self.order(asks)
        await self._until(lambda: len(self._lost) > lost or all(ask.request in answers for _, ask in asks))
        return None if len(self._lost) > lost else [answers.pop(ask.request) for _, ask in asks]

    async def traffic(self) -> Traffic:
        await self.order()
        messages, size = map(sum, zip(*self._traffic.values(), strict=True))
        # The simulator's clock follows from the rounds, unless an algorithm's timeouts or a death had a say.
        known = self._job.config.settings.solver.direct and not self._lost
        seconds = round((self.results.rounds + 1) * Faults().delay[1], 9) if known else None
        return Traffic(messages, size, seconds=seconds)

    async def hand_over(self, agents: Sequence[int]) -> list[Handover]:
        self._handovers = []
        await self.order(hand_over=agents)
        return self._handovers

    async def order(
        self, asks: Sequence[tuple[int, Ask]] = (), last: bool = False, hand_over: Sequence[int] = ()
    ) -> None:
        """Tell every process who has died, and what it is asked. Returns when all have acted on that."""
        self._orders += 1
        self._lost_told, lost = len(self._lost), tuple(self._lost)
        for number in self._confirmed:
            own = tuple((agent, ask) for agent, ask in asks if self._home[agent] == number)
            wanted = tuple(agent for agent in hand_over if self._home[agent] == number)
            self._send(number, Order(number=self._orders, lost=lost, asks=own, hand_over=wanted, last=last))
        await self._until(lambda: all(number == self._orders for number in self._confirmed.values()))

    async def _introduce(self, assignments: list[Assignment], access: AccessSettings) -> None:
        config, blueprint, token = self._job.config, self._job.blueprint.record(), secrets.token_bytes(8)
        for assignment in assignments:
            start = Start(
                assignment=assignment,
                blueprint=blueprint,
                plugins=config.settings.plugins,
                base=str(config.base.absolute()),
                access=access,
                token=token,
                timeout=3 * config.settings.live.timeout,  # a death is seen at once, so there is no hurry
                verbose=logging.getLogger("fieldmesh").isEnabledFor(logging.INFO),
            )
            self._send(assignment.number, start)
        await self._until(lambda: len(self._ports) == len(assignments))
        for number in self._confirmed:
            self._send(number, Order(ports=tuple(port for _, port in sorted(self._ports.items()))))

    def _send(self, number: int, record: Start | Order) -> None:
        if (pipe := self._children[number].stdin) is not None:
            self._writer.submit(write, pipe, record)

    def _listen(self, number: int, loop: asyncio.AbstractEventLoop) -> None:
        pipe = self._children[number].stdout
        assert pipe is not None
        with pipe, suppress(RuntimeError):  # the loop has been closed
            try:
                for status in read(pipe, Status):
                    loop.call_soon_threadsafe(self._news.put_nowait, (number, status))
            except PeerError as error:
                loop.call_soon_threadsafe(self._news.put_nowait, (number, Status.of(error)))
            loop.call_soon_threadsafe(self._news.put_nowait, (number, None))

    async def _until(self, done: Callable[[], bool]) -> None:
        patience = self._access and self._job.config.settings.live.watchdog + 2  # pipes lose nothing
        warned = False
        while not (self._news.empty() and done()):
            try:
                async with asyncio.timeout(patience):
                    number, status = await self._news.get()
            except TimeoutError:
                if warned:
                    raise RunError("the network made no progress, so the run was given up.") from None
                warned = True
                for number in self._confirmed:  # so that an algorithm that is stuck says where
                    self._send(number, Order(stalled=True))
                continue
            if status is None:
                self._note_death(number)
            else:
                self._take(number, status)

    def _take(self, number: int, status: Status) -> None:
        if status.error is not None:
            raise (InputError if status.bad_input else RunError)(status.error)
        if status.port is not None:
            self._ports[number] = status.port
        self._confirmed[number] = max(self._confirmed[number], status.confirmed)
        self._traffic[number] = max(self._traffic.get(number, (0, 0)), status.traffic)
        self.results.rounds = max(self.results.rounds, status.rounds)
        self.iterates += status.iterates
        self._handovers += status.handovers
        if status.progress is not None and self._on_progress is not None:
            self._on_progress(Progress(status.progress[0], 0, status.progress[1], None))
        for agent, output in status.shown:
            self.dispatch(agent, output)

    def _note_death(self, number: int) -> None:
        if self._access is None:
            raise RunError("a worker process died, perhaps for want of memory. Try network.processes = 1.")
        if len(self._ports) < len(self._children):
            raise RunError(f"{name_of(number)} died as it started. Is the host short of memory?")
        self._lost.append(number)
        del self._confirmed[number]
        for agent in np.flatnonzero(self._home == number).tolist():
            self.results.outcomes.pop(agent, None)

    def _settled(self) -> bool:
        if len(self.results.outcomes) < np.isin(self._home, list(self._confirmed)).sum():
            return False
        epochs = np.full(len(self._home), -1)
        for agent in self.results.outcomes:
            epochs[agent] = self.results.epoch(agent)
        ends = epochs[self._job.blueprint.roster.links]
        return bool(((ends[:, 0] == ends[:, 1]) | (ends.min(axis=1) < 0)).all())
