"""One process of a run, what it and the runner say over their pipes, and how one is forked.

No agent's message goes over those pipes. The process ends when that of its orders closes, so it cannot outlive the run.
"""

import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import IO, NoReturn, Self, TypeVar

from ...agents.blueprint import Blueprint, BlueprintRecord
from ...agents.events import Ask, Observe
from ...agents.hosts.group import Group, ProcessLinks, Shown
from ...agents.hosts.iterates import Reported
from ...agents.kinds import handover_of
from ...agents.node.settings import AccessSettings
from ...model.errors import FieldmeshError, InputError, RunError
from ...model.schema import Integers, Record
from ...protocols.handover import Handover
from ...protocols.witnesses import across_borders
from ...transport.wire import decode_record, encode_record


class Assignment(Record):
    """A process's part of a run. `home` has the process of each agent, and `readings` only this one's."""

    number: int
    home: Integers
    readings: tuple[tuple[int, Observe], ...]
    trace: str | None
    iterates: bool  # whether they are wanted


class Start(Record):
    """What a spawned process is told first, and a forked one has inherited."""

    assignment: Assignment
    blueprint: BlueprintRecord
    plugins: dict[str, str]
    base: str
    access: AccessSettings
    token: bytes
    timeout: float
    verbose: bool


class Order(Record):
    """The process confirms `number` once it has acted on the order."""

    number: int = 0
    ports: tuple[int, ...] = ()  # of all processes: now the links can come up
    lost: tuple[int, ...] = ()  # processes that died
    asks: tuple[tuple[int, Ask], ...] = ()
    hand_over: tuple[int, ...] = ()  # the agents whose part of the posterior is wanted
    stalled: bool = False  # nothing has moved for long
    last: bool = False


class Status(Record):
    port: int | None = None
    confirmed: int = 0
    shown: Sequence[tuple[int, Shown]] = ()
    progress: tuple[str, int] | None = None
    traffic: tuple[int, int] = (0, 0)  # messages and bytes that its agents have sent
    rounds: int = 0
    iterates: Sequence[Reported] = ()
    handovers: Sequence[Handover] = ()
    error: str | None = None
    bad_input: bool = False

    @classmethod
    def of(cls, error: BaseException) -> Self:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        kind = (
            ""
            if isinstance(error, FieldmeshError)
            else f"a process met an unexpected {type(error).__name__}: "
        )
        return cls(error=f"{kind}{error}", bad_input=isinstance(error, InputError))


R = TypeVar("R", Start, Order, Status)


def name_of(process: int) -> str:
    return f"process-{process + 1}"


def write(pipe: IO[bytes], record: Start | Order | Status) -> None:
    """Any thread may call this. If the other end is gone, the end of what it sends will say so."""
    data = encode_record(record)
    with suppress(OSError, ValueError):
        pipe.write(len(data).to_bytes(8, "big") + data)
        pipe.flush()


def read(pipe: IO[bytes], kind: type[R]) -> Iterator[R]:
    """Until the other end closes the pipe or dies."""
    while len(head := pipe.read(8)) == 8:
        size = int.from_bytes(head, "big")
        if len(data := pipe.read(size)) < size:
            return
        yield decode_record(kind, data)


_LAST_WAIT = 4.0  # for a trace to be closed
_HEARTBEAT = 0.25


class Child:
    def __init__(self, blueprint: Blueprint, task: Assignment, links: ProcessLinks, out: IO[bytes]) -> None:
        self._recorder = recorder = None
        if task.trace is not None:
            from ...agents.traces.recorder import Recorder

            self._recorder = recorder = Recorder(Path(task.trace), blueprint)
        self._group = group = Group(
            blueprint, task.home.tolist(), task.number, links, recorder and recorder.wrap, task.iterates
        )
        self._out = out
        self._confirmed = 0
        group.start(task.readings)
        links.open(
            lambda process, bundle: group.later(group.receive, process, bundle),
            lambda error: write(out, Status.of(error)),
        )

    def run(self, orders: IO[bytes]) -> NoReturn:
        threading.Thread(target=self._listen, args=[orders], daemon=True).start()
        threading.Thread(target=self._beat, daemon=True).start()
        group = self._group
        while True:
            group.work()
            if self._recorder is not None and self._recorder.failure is not None:
                raise RunError(self._recorder.failure)
            if group.shown or self._confirmed:
                self._tell(self._confirmed, group.shown)
                self._confirmed, group.shown = 0, []

    def _listen(self, orders: IO[bytes]) -> NoReturn:
        try:
            for order in read(orders, Order):
                self._group.later(self._obey, order)
            if self._recorder is not None:
                self._group.later(self._recorder.close)
                self._group.later(os._exit, 0)
                time.sleep(_LAST_WAIT)
        finally:
            os._exit(0)

    def _obey(self, order: Order) -> None:
        for process in order.lost:
            self._group.lose(process)
        for agent, ask in order.asks:
            self._group.later(self._group.give, [agent], ask)
        if order.hand_over:
            write(self._out, Status(handovers=handover_of(self._group.bare[one] for one in order.hand_over)))
        if order.stalled:
            self._group.give_deadline()
        if order.last and self._recorder is not None:
            self._recorder.close()
        if order.last:
            write(self._out, Status(iterates=[row for log in self._group.logs for row in log.rows]))
        self._confirmed = order.number

    def _beat(self) -> None:
        """Show that work goes on, however long one step of it takes."""
        while True:
            group = self._group
            seen, sent = group.results.progress, group.messages
            time.sleep(_HEARTBEAT)
            moved = group.results.progress is not seen or group.messages > sent
            if moved or group.working or group.waits_for_an_alarm:
                self._tell()

    def _tell(self, confirmed: int = 0, shown: Sequence[tuple[int, Shown]] = ()) -> None:
        group = self._group
        progress, traffic = group.results.progress, (group.messages, group.bytes)
        phase = progress and (progress.phase, progress.round)
        write(
            self._out,
            Status(
                confirmed=confirmed, shown=shown, progress=phase, traffic=traffic, rounds=group.results.rounds
            ),
        )


class PipeLinks:
    """A thread drains each pipe, so that no writer ever waits for a reader that is itself writing."""

    cheap = True

    def __init__(self, pipes: dict[int, Connection]) -> None:
        self._pipes = pipes

    def open(self, receive: Callable[[int, bytes], None], fail: Callable[[Exception], None]) -> None:
        def drain(process: int) -> None:
            with suppress(EOFError, OSError):
                while True:
                    receive(process, self._pipes[process].recv_bytes())

        for process in self._pipes:
            threading.Thread(target=drain, args=[process], daemon=True).start()

    def send(self, process: int, bundle: bytes) -> None:
        with suppress(OSError):  # it has died, and the runner sees that too
            self._pipes[process].send_bytes(bundle)

    def give_up(self, process: int) -> None: ...


class Forked:
    """As much of `subprocess.Popen` as a run needs. In the new process `pid` is 0, and it reads `stdout`."""

    def __init__(self) -> None:
        orders, statuses = os.pipe(), os.pipe()
        self.pid = os.fork()
        ours, theirs = (statuses, orders) if self.pid else (orders, statuses)
        os.close(ours[1])
        os.close(theirs[0])
        self.stdout, self.stdin = os.fdopen(ours[0], "rb"), os.fdopen(theirs[1], "wb")

    def kill(self) -> None:
        os.kill(self.pid, signal.SIGKILL)

    def poll(self) -> object:
        return os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)

    def wait(self) -> None:
        os.waitpid(self.pid, 0)


def fork(blueprint: Blueprint, assignments: Sequence[Assignment]) -> Iterator[Forked]:
    """For a run in memory. The processes inherit the imports and the blueprint, and so start at once."""
    layout = blueprint.layout_of(blueprint.mesh(0, frozenset()))
    _ = layout.tree, layout.rank  # built before the fork, they are built once and shared
    if blueprint.model.calibrated:
        across_borders(layout)
    ends: list[dict[int, Connection]] = [{} for _ in assignments]
    for a, b in itertools.combinations(range(len(ends)), 2):
        ends[a][b], ends[b][a] = Pipe()
    earlier: list[Forked] = []
    for task in assignments:
        own = ends.pop(0)
        if (process := Forked()).pid:
            earlier.append(process)
            yield process
            for end in own.values():
                end.close()
            continue
        try:
            signal.set_wakeup_fd(-1)
            # The runner gets Ctrl-C too, and stops them in order.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            # With no other's ends open, a process's death shows as the end of its pipes.
            for end in (*(each.stdin for each in earlier), *(end for each in ends for end in each.values())):
                end.close()
            Child(blueprint, task, PipeLinks(own), process.stdin).run(process.stdout)
        except Exception as error:
            write(process.stdin, Status.of(error))
        finally:
            os._exit(1)
