"""The agents of one process of a run. Messages among them stay inside, and the others leave in bundles."""

import heapq
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Protocol, TypeAlias, cast

import msgpack

from ...protocols.network.mailbox import Send
from ...transport import wire
from ..blueprint import Blueprint
from ..events import (
    Alarm,
    Answer,
    Deadline,
    Delivery,
    Epoch,
    Event,
    Handler,
    LinkChange,
    Outcome,
    Output,
    Refusal,
    Timer,
)
from ..kinds import AnyAgent, new_agent
from .dispatch import Dispatcher
from .iterates import IterateLog

Shown: TypeAlias = Epoch | Outcome | Answer | Refusal
Wrap: TypeAlias = Callable[[AnyAgent], Handler]
_BUNDLE_BYTES = 1 << 22
_TIMER = Timer()


class ProcessLinks(Protocol):
    """Reliable links to the other processes. `cheap` says that a bundle costs no more than its messages."""

    cheap: bool

    def open(self, receive: Callable[[int, bytes], None], fail: Callable[[Exception], None]) -> None: ...

    def send(self, process: int, bundle: bytes) -> None: ...

    def give_up(self, process: int) -> None: ...


class _Unbuffered(list[Output]):
    """An outbox that holds nothing back, so that peers work while the sender goes on with its next step."""

    def __init__(self, dispatch: Callable[[Output], None]) -> None:
        self._dispatch = dispatch

    def append(self, output: Output) -> None:
        self._dispatch(output)
        super().append(output)  # for a recorder


class Group(Dispatcher):
    """`home` has the process of each agent. Any thread may call `later`, and one thread calls `work`."""

    def __init__(
        self,
        blueprint: Blueprint,
        home: list[int],
        me: int,
        links: ProcessLinks,
        wrap: Wrap | None,
        iterates: bool,
    ) -> None:
        super().__init__()
        self.shown: list[tuple[int, Shown]] = []  # for the runner to take
        self.messages = self.bytes = 0
        self.logs: list[IterateLog] = []
        self.working = False
        self._shares = blueprint.consensus == "share"
        self._neighbours = blueprint.roster.neighbours
        self._home, self._me, self._links = home, me, links
        self._tasks: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._lost: set[int] = set()
        self._bundles: defaultdict[int, list[tuple[int, list[int], bytes]]] = defaultdict(list)
        self._bundled = 0
        self._alarms: dict[int, Alarm] = {}
        self._due: list[tuple[float, int, int]] = []  # a heap: when, for which agent, and its alarm's number
        self.bare: dict[int, AnyAgent] = {}  # the agents, without what stands around them
        self._agents: dict[int, Handler] = {}
        for index in (index for index, process in enumerate(home) if process == me):
            agent = new_agent(blueprint, index, outbox=_Unbuffered(partial(self.dispatch, index)))
            self.bare[index] = agent
            self._agents[index] = agent if wrap is None else wrap(agent)
            if iterates:
                self.logs.append(log := IterateLog(self._agents[index], index, time.monotonic))
                self._agents[index] = log
        self._timed = set(self._agents)  # those with a Timer on its way

    def start(self, readings: Sequence[tuple[int, Event]]) -> None:
        for agent, batch in readings:
            self.give([agent], batch)
        self.later(self.give, list(self._agents), _TIMER)

    def later(self, task: Callable[..., None], *arguments: object) -> None:
        self._tasks.put(partial(task, *arguments))

    def work(self) -> None:
        """Wait for a task, and do it. Where bundles are dear, all that wait now are done first."""
        task, self.working = self._next_task(), True
        waiting = 0 if self._links.cheap else self._tasks.qsize()
        task()
        for _ in range(waiting):
            self._tasks.get()()
        self._flush()
        self.working = False

    @property
    def waits_for_an_alarm(self) -> bool:
        return bool(self._alarms)

    def _next_task(self) -> Callable[[], None]:
        """An alarm rings behind what has come before it, so a busy process does not take its peers for silent."""
        while True:
            while self._due and self._due[0][0] <= time.monotonic():
                _, agent, number = heapq.heappop(self._due)
                if agent in self._alarms and self._alarms[agent].number == number:
                    self.later(self.give, [agent], self._alarms.pop(agent))
            with suppress(Empty):
                return self._tasks.get(
                    timeout=max(self._due[0][0] - time.monotonic(), 0) if self._due else None
                )

    def on_alarm(self, agent: int, alarm: Alarm, seconds: float) -> None:
        self._alarms[agent] = alarm
        heapq.heappush(self._due, (time.monotonic() + seconds, agent, alarm.number))

    def give_deadline(self) -> None:
        self.give(list(self._agents), Deadline())

    def give(self, agents: Sequence[int], event: Event) -> None:
        if event is _TIMER:
            self._timed.difference_update(agents)
        for agent in agents:
            self._agents[agent].handle(event)
            if self._agents[agent].unsettled and agent not in self._timed:
                self._timed.add(agent)
                self.later(self.give, [agent], _TIMER)

    def receive(self, process: int, bundle: bytes) -> None:
        if process not in self._lost:
            for sender, receivers, message in msgpack.unpackb(bundle):
                self.give(receivers, Delivery(sender, wire.decode(message)))

    def lose(self, process: int) -> None:
        if process not in self._lost:
            self._lost.add(process)
            self._links.give_up(process)
            for agent in self._agents:
                for peer in self._neighbours[agent]:
                    if self._home[peer] == process:
                        self.give([agent], LinkChange(peer=peer, up=False))
            if self._shares:
                self.give_deadline()

    def on_send(self, agent: int, output: Send) -> None:
        message = wire.encode(output.message)
        self.messages += len(output.peers)
        self.bytes += len(output.peers) * len(message)
        receivers: defaultdict[int, list[int]] = defaultdict(list)
        for peer in output.peers:
            receivers[self._home[peer]].append(peer)
        if near := receivers.pop(self._me, None):
            self.later(self.give, near, Delivery(agent, output.message))
        for process, peers in receivers.items():
            self._bundles[process].append((agent, peers, message))
            self._bundled += len(message)
        if self._links.cheap or self._bundled > _BUNDLE_BYTES:
            self._flush()

    def _show(self, agent: int, output: Shown) -> None:
        self.shown.append((agent, output))

    on_epoch = on_outcome = on_answer = _show

    def _flush(self) -> None:
        for process, messages in self._bundles.items():
            self._links.send(process, cast(bytes, msgpack.packb(messages)))
        self._bundles.clear()
        self._bundled = 0
