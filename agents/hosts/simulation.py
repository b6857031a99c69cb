"""The simulator: each agent is an asyncio task on the in-memory transport. It runs inside any event loop."""

import asyncio
import heapq
import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple, Protocol, Self, TypeAlias, cast

from ...model.errors import InputError, RunError
from ...model.schema import suggest
from ...protocols.handover import Handover
from ...protocols.messages import Letter
from ...protocols.network.mailbox import Progress, Send
from ...transport import wire
from ...transport.link import Arrival, Links, Turn
from ...transport.memory import Crash, Faults, MemoryNetwork, Traffic
from ..blueprint import Blueprint
from ..events import (
    Alarm,
    Answer,
    Ask,
    Deadline,
    Delivery,
    Event,
    Handler,
    LinkChange,
    Observe,
    Outcome,
    Poll,
    Refusal,
    Renew,
    Timer,
)
from ..kinds import AnyAgent, handover_of, new_agent
from .dispatch import Dispatcher, Results
from .iterates import IterateLog


class Packet(NamedTuple):
    peer: int
    frame: bytes


class Tick(NamedTuple):
    """Time for the link layer of the host with this session to look at its timers."""

    session: int


Item: TypeAlias = Event | Packet | Tick
TIMER = Timer()


class Observer(Protocol):
    """Told what goes on in a simulation, as a `Recorder` is."""

    def wrap(self, agent: AnyAgent, clock: Callable[[], float]) -> Handler:
        """Called at each start of an agent. `clock` gives the virtual time in seconds."""
        return agent

    def retransmitted(self, agent: int, peer: int) -> None: ...

    def crashed(self, agent: int) -> None: ...


class SimulationResults(Results):
    busy = 0  # hosts with items in hand
    active_until = 0  # the tick of the last message or alarm of an algorithm


class SimulatedHost(Dispatcher):
    """On a network without faults, messages go straight to the peer's inbox."""

    def __init__(
        self, index: int, agent: Handler, network: MemoryNetwork[Item], results: SimulationResults
    ) -> None:
        super().__init__(results)
        self.index = index
        self.alive = True
        self._inbox: asyncio.Future[list[Item]] = asyncio.get_running_loop().create_future()
        self._agent = agent
        self._network = network
        self._shared = results
        self._timer_set = False

    def deliver(self, items: list[Item]) -> None:
        """Hand over one tick's items. The host is done with them when `busy` is back at zero."""
        self._shared.busy += 1
        self._inbox.set_result(items)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            items = await self._inbox
            self._inbox = loop.create_future()
            self._work(items)
            if self._agent.unsettled and not self._timer_set:
                self._timer_set = True
                self._network.remind(self.index, TIMER, self._pause())
            self._shared.busy -= 1

    def _pause(self) -> int:
        return 1

    def _work(self, items: list[Item]) -> None:
        self._give(cast(list[Event], items))

    def _give(self, events: list[Event]) -> None:
        handle = self._agent.handle
        for event in events:
            if event is TIMER:
                self._timer_set = False
            for output in handle(event):
                if not self.alive:
                    return
                self.dispatch(self.index, output)

    def on_send(self, agent: int, output: Send) -> None:
        self._network.send(agent, output.peers, Delivery(agent, output.message), wire.size(output.message))

    def on_outcome(self, agent: int, output: Outcome) -> None:
        super().on_outcome(agent, output)
        self._network.traffic.seconds = round(self._network.seconds(), 9)

    def on_alarm(self, agent: int, alarm: Alarm, seconds: float) -> None:
        ticks = max(math.ceil(seconds / self._network.tick - 1e-9), 1)
        self._network.remind(agent, alarm, ticks)
        self._shared.active_until = max(self._shared.active_until, self._network.now + ticks)


class LinkedHost(SimulatedHost):
    """On a network with faults, messages go through the wire format and the link layer, as on a real one."""

    def __init__(
        self,
        index: int,
        agent: Handler,
        network: MemoryNetwork[Item],
        results: SimulationResults,
        blueprint: Blueprint,
        observer: Observer | None,
    ) -> None:
        super().__init__(index, agent, network, results)
        self._observer = observer
        self._session = (network.now + 1) << 20
        peers = blueprint.roster.neighbours[index]
        self.links = Links(index, peers, blueprint.fingerprint, network.timing, self._session, network.now)
        self.allowance: float = float("inf")  # how many messages it sends before it crashes
        self._turns: list[Turn] = []
        network.remind(index, Tick(self._session), 1)
        if blueprint.consensus == "share":
            network.remind(index, Deadline(), int(network.timing.timeout))

    def _pause(self) -> int:
        return int(self._network.timing.retry) // 2

    def _work(self, items: list[Item]) -> None:
        network = self._network
        for item in items:
            if type(item) is Packet:
                for event in self.links.receive(item.peer, item.frame, network.now):
                    self._take(event)
            elif not isinstance(item, Packet | Tick):
                self._give([item])
            elif item == Tick(self._session):
                self._tick(item)
            while self._turns:
                self._take(self._turns.pop(0))
            if not self.alive:
                break
        for peer, frame in self.links.flush(network.now):
            network.send_unreliably(self.index, peer, Packet(self.index, frame))
        network.count(self.index, *self.links.take_count())

    def _tick(self, tick: Item) -> None:
        turns, repeated = self.links.tick(self._network.now)
        self._turns += turns
        self._network.traffic.retransmissions += len(repeated)
        if self._observer is not None:
            for peer in repeated:
                self._observer.retransmitted(self.index, peer)
        self._network.remind(self.index, tick, int(self._network.timing.retry))

    def _take(self, event: Arrival | Turn) -> None:
        if not self.alive:
            return
        if isinstance(event, Arrival):
            self._give([Delivery(event.peer, wire.decode(event.payload))])
        else:
            self._give([LinkChange(peer=event.peer, up=event.up)])

    def on_send(self, agent: int, output: Send) -> None:
        network, message, payload = self._network, output.message, wire.encode(output.message)
        if type(message) is Letter:
            self._shared.active_until = max(self._shared.active_until, network.now)
        for peer in output.peers:
            if not self.alive:
                return
            if type(message) is Letter and not message.reliable:  # past the link layer, which would repeat it
                network.count(agent, 1, len(payload))
                network.send_unreliably(agent, peer, Delivery(agent, message))
            else:
                self._turns += self.links.send(peer, payload, network.now)
            self.allowance -= 1
            self.alive = self.allowance > 0


_PATIENCE = 200  # link timeouts with no progress at any agent, before a run is given up


class Simulation:
    """Use as `async with`. `readings` has an Observe for each agent that has any.

    With `faults`, even empty ones, the messages go through the link layer, and can be crashed and cut off.
    `iterates` gets a log for each agent.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        readings: dict[int, Observe],
        faults: Faults | None = None,
        observer: Observer | None = None,
        on_progress: Callable[[Progress], None] | None = None,
        iterates: dict[int, IterateLog] | None = None,
    ) -> None:
        self.blueprint = blueprint
        self.network: MemoryNetwork[Item] = MemoryNetwork(
            blueprint.roster.neighbours, faults or Faults(), blueprint.model.settings.seed
        )
        self._readings = {agent: [batch] for agent, batch in readings.items()}
        self._faults = faults
        self._observer = observer
        self._on_progress = on_progress
        self._iterates = iterates
        self._results = SimulationResults()
        self._hosts: dict[int, SimulatedHost] = {}
        self._agents: dict[int, AnyAgent] = {}
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._stopped: list[asyncio.Task[None]] = []
        self._schedule: list[tuple[int, int, Callable[[], None]]] = []
        self._scheduled = 0
        self._counted: dict[int, Crash] = {}  # crashes that wait for a number of messages
        self._crashes = 0
        self._window_end: list[Renew] = []  # for a sharing agent that starts later

    async def __aenter__(self) -> Self:
        self._plan_faults()
        for agent in range(len(self.blueprint.roster.agents)):
            self.start(agent)
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), *self._stopped, return_exceptions=True)

    def start(self, agent: int) -> None:
        """Start an agent that is not running, with nothing but its readings."""
        if agent in self._hosts:
            return
        made = self._agents[agent] = new_agent(self.blueprint, agent)
        handler = self._observer.wrap(made, self.network.seconds) if self._observer else made
        if self._iterates is not None:
            handler = self._iterates[agent] = IterateLog(handler, agent, self.network.seconds)
        if self._faults is None:
            host = SimulatedHost(agent, handler, self.network, self._results)
        else:
            host = LinkedHost(agent, handler, self.network, self._results, self.blueprint, self._observer)
            if agent in self._counted:
                host.allowance = self._counted[agent].after_messages or 0
                host.alive = host.allowance > 0
        self._hosts[agent] = host
        name = f"agent {self.blueprint.roster.agents[agent]}"
        self._tasks[agent] = asyncio.create_task(host.run(), name=name)
        host.deliver([*self._readings.get(agent, []), *self._window_end])

    def crash(self, agent: int, restart_after: float | None = None) -> None:
        if self._hosts.pop(agent, None) is None:
            return
        self._stopped.append(self._tasks.pop(agent))
        self._stopped[-1].cancel()
        self._results.outcomes.pop(agent, None)
        self._crashes += 1
        if self._observer is not None:
            self._observer.crashed(agent)
        if restart_after is not None:
            self._at(self.network.seconds() + restart_after, partial(self.start, agent))

    def cut(self, agents: Collection[int]) -> None:
        self.network.cuts.append(frozenset(agents))

    def heal(self, agents: Collection[int]) -> None:
        self.network.cuts.remove(frozenset(agents))

    def observe(self, agent: int, batch: Observe) -> None:
        self._readings.setdefault(agent, []).append(batch)
        self.network.remind(agent, batch, 1)

    async def renew(self, agent: int, as_of: float | None = None) -> None:
        """Sharing agents have no caller: each ends the window by itself."""
        if self.blueprint.consensus != "share":
            self.network.remind(agent, Renew(as_of=as_of), 1)
        else:
            self._window_end = [Renew(as_of=as_of)]
            for each in self._hosts:
                self.network.remind(each, Poll(as_of=as_of), 1)
                if self._faults is not None:
                    self.network.remind(each, Deadline(), int(self.network.timing.timeout))
        await self._step()

    async def settle(self) -> dict[int, Outcome]:
        """Run until the planned faults are over and every running agent has the outcome for its true piece."""
        await self._run_until(lambda: not self._schedule and self._settled())
        return dict(sorted(self._results.outcomes.items()))

    async def ask(self, asks: Sequence[tuple[int, Ask]]) -> list[Answer | Refusal] | None:
        """Each agent's answer to its question. None if any agent crashed meanwhile."""
        crashes, answers = self._crashes, self._results.answers
        answers.clear()
        for agent, ask in asks:
            self.network.remind(agent, ask, 1)
        await self._run_until(
            lambda: (
                self._crashes > crashes
                or (len(answers) >= len(asks) and all(ask.request in answers for _, ask in asks))
            )
        )
        return None if self._crashes > crashes else [answers.pop(ask.request) for _, ask in asks]

    async def traffic(self) -> Traffic:
        return self.network.traffic

    async def hand_over(self, agents: Sequence[int]) -> list[Handover]:
        return handover_of(self._agents[agent] for agent in agents)

    def _plan_faults(self) -> None:
        faults = self._faults or Faults()
        for crash in faults.crash:
            agent = self._index(crash.agent)
            if crash.at is not None:
                self._at(crash.at, partial(self.crash, agent, crash.restart_after))
            elif self._counted.setdefault(agent, crash) is not crash:
                raise InputError(f'faults.crash: agent "{crash.agent}" has after_messages twice.')
        for partition in faults.partition:
            agents = [self._index(agent) for agent in partition.agents]
            self._at(partition.start, partial(self.cut, agents))
            if partition.end is not None:
                self._at(partition.end, partial(self.heal, agents))

    def _index(self, agent: str) -> int:
        agents = self.blueprint.roster.agents
        if agent not in agents:
            raise InputError(f'faults: there is no agent "{agent}". {suggest(agent, list(agents[:20]))}')
        return agents.index(agent)

    def _at(self, seconds: float, action: Callable[[], None]) -> None:
        self._scheduled += 1
        heapq.heappush(self._schedule, (math.ceil(seconds / self.network.tick), self._scheduled, action))

    def _settled(self) -> bool:
        if len(self._results.outcomes) < len(self._hosts):
            return False
        for agent, host in self._hosts.items():
            peers = self.blueprint.roster.neighbours[agent]
            reached = [peer for peer in peers if peer in self._hosts and self.network.reaches(agent, peer)]
            if isinstance(host, LinkedHost) and host.links.live() != reached:
                return False
            if {self._results.epoch(peer) for peer in reached} - {self._results.epoch(agent)}:
                return False
        return True

    async def _run_until(self, done: Callable[[], bool]) -> None:
        await self._drain()
        seen, since, warned = self._results.progress, self.network.now, False
        while not done():
            if self._results.progress is not seen or self._schedule:
                seen, since, warned = self._results.progress, self.network.now, False
                if self._on_progress is not None and seen is not None:
                    self._on_progress(seen)
            # Without faults a stall shows as an empty network. With them, probes keep it busy for ever.
            quiet = self.network.now - max(since, self._results.active_until)
            patience = (_PATIENCE + len(self._hosts)) * self.network.timing.timeout
            if (self._faults is None or quiet <= patience) and await self._step():
                continue
            if warned:
                raise RunError("the network made no progress, so the run was given up.")
            since, warned = self.network.now, True
            for agent in self._hosts:  # so that an algorithm that is stuck says where
                self.network.remind(agent, Deadline(), 1)

    async def _step(self) -> bool:
        """Hand out what is due at the next tick, and wait for the agents. False if nothing will ever be due."""
        due = self.network.advance()
        if due is None:
            if not self._schedule:
                return False
            self.network.now, due = max(self.network.now, self._schedule[0][0]), {}
        while self._schedule and self._schedule[0][0] <= self.network.now:
            heapq.heappop(self._schedule)[2]()
            await self._drain()
        for agent, items in due.items():
            if host := self._hosts.get(agent):
                host.deliver(items)
        await self._drain()
        return True

    async def _drain(self) -> None:
        await asyncio.sleep(0)
        while self._results.busy:
            for task in self._tasks.values():
                if task.done():
                    task.result()
            await asyncio.sleep(0)
        for agent in [
            agent for agent in self._counted if agent in self._hosts and not self._hosts[agent].alive
        ]:
            self.crash(agent, self._counted.pop(agent).restart_after)
