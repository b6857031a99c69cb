"""Starts the processes of a run, and speaks for them as one fleet."""

import asyncio
import logging
import os
import secrets
import subprocess
import sys
import threading
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import numpy as np

from ....agents.events import Answer, Ask, Outcome, Refusal
from ....agents.node.config.access import network_broker
from ....agents.node.config.settings import AccessSettings
from ....model.arrays import Indices
from ....model.errors import InputError, PeerError, RunError
from ....model.geometry.roster import Roster, group
from ....model.geometry.space import ground_positions
from ....protocols.messages import Failure
from ....protocols.network.mailbox import Progress
from ....transport.memory import Traffic
from ...deploy.plan import mqtt_settings
from ...job import Job
from . import talk
from .broker import own_broker, stop_processes
from .talk import Order, Start, Status, name_of

_USUAL_PROCESSES = range(2, 9)
PROCESSES = 256


@asynccontextmanager
async def open_processes(
    job: Job, trace: Path | None = None, on_progress: Callable[[Progress], None] | None = None
) -> AsyncGenerator["Processes"]:
    settings = job.config.settings
    if given := job.blueprint.model.plugins.keys() - settings.plugins.keys():
        raise InputError(
            f'The plug-in "{min(given)}" was passed as an object, which other processes cannot load. '
            'Name its file under [plugins], or use network.transport = "memory".'
        )
    usual = min(max(os.cpu_count() or 0, _USUAL_PROCESSES[0]), _USUAL_PROCESSES[-1])
    count = min(settings.network.processes or usual, len(job.blueprint.roster.agents))
    if count > PROCESSES:
        raise InputError(f"{job.config.source}: network.processes is past the limit of {PROCESSES}.")
    async with AsyncExitStack() as stack:
        fleet = Processes(job, _homes(job.blueprint.roster, count), on_progress)
        access = await _access(job, stack)
        traces: list[Path] = []
        if trace is not None:
            from ...traces.record import trace_processes

            traces = stack.enter_context(trace_processes(job, trace, count))
        stack.push_async_callback(fleet.stop)
        await fleet.start(access, traces)
        yield fleet


async def _access(job: Job, stack: AsyncExitStack) -> AccessSettings:
    if job.config.settings.network.transport == "tcp":
        return AccessSettings()
    from ....transport.carriers.broker import probe

    mqtt = mqtt_settings(job.config)
    broker = job.config.settings.network.broker or await stack.enter_async_context(own_broker())
    mqtt = mqtt.model_copy(update={"broker": broker, "prefix": f"{mqtt.prefix}/run-{secrets.token_hex(4)}"})
    await probe(network_broker(mqtt, job.config.base), mqtt.prefix.replace("/", "."))
    return AccessSettings(transport="mqtt", mqtt=mqtt)


def _homes(roster: Roster, count: int) -> Indices:
    """Neighbours share a process where they can, so that few messages leave it."""
    ground = ground_positions(roster.sites)
    return group(np.array([ground[sensors].mean(axis=0) for sensors in roster.owned]), count)


class Processes:
    """If a process dies, the others go on without its agents, as a deployed network would."""

    def __init__(self, job: Job, home: Indices, on_progress: Callable[[Progress], None] | None) -> None:
        self._job = job
        self._home = home
        self._on_progress = on_progress
        self._children: list[subprocess.Popen[bytes]] = []
        self._news: asyncio.Queue[tuple[int, Status | None]] = asyncio.Queue()
        self._ports: dict[int, int] = {}
        self._confirmed: dict[int, int] = {}  # by each living process
        self._orders = 0
        self._lost: list[int] = []
        self._lost_told = 0
        self._outcomes: dict[int, Outcome] = {}
        self._answers: dict[int, Answer | Refusal] = {}
        self._traffic: dict[int, tuple[int, int]] = {}

    @property
    def pids(self) -> list[int]:
        return [child.pid for child in self._children]

    async def start(self, access: AccessSettings, traces: list[Path]) -> None:
        job, token, count = self._job, secrets.token_bytes(8), int(self._home.max()) + 1
        for number in range(count):
            self._spawn(number)
        blueprint = job.blueprint.record()
        for number in range(count):
            start = Start(
                number=number,
                home=self._home,
                blueprint=blueprint,
                readings=tuple(pair for pair in job.readings.items() if self._home[pair[0]] == number),
                plugins=job.config.settings.plugins,
                base=str(job.config.base.absolute()),
                access=access,
                token=token,
                timeout=3 * job.config.settings.live.timeout,  # a death is seen at once, so there is no hurry
                trace=str(traces[number].absolute()) if traces else None,
                verbose=logging.getLogger("fieldmesh").isEnabledFor(logging.INFO),
            )
            await self._send(number, Order(start=start))
        await self._until(lambda: len(self._ports) == count)
        for number in range(count):
            await self._send(number, Order(ports=tuple(self._ports[each] for each in range(count))))

    async def stop(self) -> None:
        await stop_processes(self._children)

    async def settle(self) -> dict[int, Outcome]:
        while True:
            await self._order()
            await self._until(lambda: self._lost_told < len(self._lost) or self._settled())
            if self._lost_told == len(self._lost):
                return dict(sorted(self._outcomes.items()))

    async def ask(self, asks: Sequence[tuple[int, Ask]]) -> list[Answer | Refusal] | None:
        lost, answers = self._lost_told, self._answers
        answers.clear()
        await self._order(asks)
        await self._until(lambda: len(self._lost) > lost or all(ask.request in answers for _, ask in asks))
        return None if len(self._lost) > lost else [answers.pop(ask.request) for _, ask in asks]

    async def traffic(self) -> Traffic:
        await self._order()
        return Traffic(*map(sum, zip(*self._traffic.values(), strict=True)))

    def _spawn(self, number: int) -> None:
        threads = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "MKL", "OMP")}
        child = subprocess.Popen(
            [sys.executable, "-P", "-m", str(__package__)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | threads,
            start_new_session=True,  # so that Ctrl-C reaches only the run, which then stops them in order
        )
        self._children.append(child)
        self._confirmed[number] = 0
        loop = asyncio.get_running_loop()

        def listen() -> None:
            assert child.stdout is not None
            with child.stdout, suppress(RuntimeError):  # the loop has been closed
                try:
                    for status in talk.read(child.stdout, Status):
                        loop.call_soon_threadsafe(self._news.put_nowait, (number, status))
                except PeerError as error:
                    loop.call_soon_threadsafe(self._news.put_nowait, (number, Status(error=str(error))))
                loop.call_soon_threadsafe(self._news.put_nowait, (number, None))

        threading.Thread(target=listen, name=name_of(number), daemon=True).start()

    async def _send(self, number: int, order: Order) -> None:
        if (pipe := self._children[number].stdin) is not None:
            with suppress(OSError):  # it has died, and its listener will say so
                await asyncio.to_thread(talk.write, pipe, order)

    async def _order(self, asks: Sequence[tuple[int, Ask]] = ()) -> None:
        """Tell every process who has died, and what it is asked. Returns when all have acted on that."""
        self._orders += 1
        self._lost_told, lost = len(self._lost), tuple(self._lost)
        for number in list(self._confirmed):
            own = tuple((agent, ask) for agent, ask in asks if self._home[agent] == number)
            await self._send(number, Order(number=self._orders, lost=lost, asks=own))
        await self._until(lambda: all(number == self._orders for number in self._confirmed.values()))

    async def _until(self, done: Callable[[], bool]) -> None:
        while not (self._news.empty() and done()):
            try:
                async with asyncio.timeout(self._job.config.settings.live.watchdog + 2):
                    number, status = await self._news.get()
            except TimeoutError:
                raise RunError("the network made no progress, so the run was given up.") from None
            if status is None:
                self._bury(number)
            else:
                self._take(number, status)

    def _take(self, number: int, status: Status) -> None:
        if status.error is not None:
            raise (InputError if status.bad_input else RunError)(status.error)
        if status.port is not None:
            self._ports[number] = status.port
        self._confirmed[number] = max(self._confirmed[number], status.confirmed)
        if status.traffic is not None:
            self._traffic[number] = status.traffic
        if status.progress is not None and self._on_progress is not None:
            self._on_progress(Progress(status.progress[0], 0, status.progress[1], None))
        for shown in status.shown:
            if reply := shown.answer or shown.refusal:
                self._answers[reply.request] = reply
            elif outcome := shown.report or shown.failure:
                self._outcomes[shown.agent] = outcome
            else:
                self._outcomes.pop(shown.agent, None)

    def _bury(self, number: int) -> None:
        if len(self._ports) < len(self._children):
            raise RunError(f"{name_of(number)} died as it started. Is the host short of memory?")
        self._lost.append(number)
        del self._confirmed[number]
        for agent in np.flatnonzero(self._home == number).tolist():
            self._outcomes.pop(agent, None)

    def _settled(self) -> bool:
        if len(self._outcomes) < np.isin(self._home, list(self._confirmed)).sum():
            return False
        epochs = np.full(len(self._home), -1)
        for agent, outcome in self._outcomes.items():
            epochs[agent] = outcome.epoch if isinstance(outcome, Failure) else outcome.estimate.epoch
        ends = epochs[self._job.blueprint.roster.links]
        return bool(((ends[:, 0] == ends[:, 1]) | (ends.min(axis=1) < 0)).all())
