"""Hosts for the simulator: each is one asyncio task that drives one agent."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, cast

from ...protocols.messages import Message, Partial, Share
from ...protocols.network.mailbox import Send
from ...transport import wire
from ...transport.link import Arrival, Links, Turn
from ...transport.memory import MemoryNetwork
from ..blueprint import Blueprint
from ..events import Deadline, Delivery, Event, Handler, LinkChange, Timer
from ..kinds import AnyAgent
from .dispatch import Dispatcher, Results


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
        for item in cast(list[Event], items):
            self._give(item)

    def _give(self, event: Event) -> None:
        if event is TIMER:
            self._timer_set = False
        for output in self._agent.handle(event):
            if not self.alive:
                return
            self.dispatch(self.index, output)

    def on_send(self, agent: int, output: Send) -> None:
        self._network.send(agent, output.peers, Delivery(agent, output.message), _size(output.message))


_SIZES: dict[tuple[object, ...], int] = {}


def _size(message: Message) -> int:
    """Its bytes on the wire. Most messages of a step are alike but for their floats, so one is measured for all."""
    if type(message) is not Share and type(message) is not Partial:
        return len(wire.encode(message))
    key = message.epoch, message.step, message.round, message.values.shape
    if key not in _SIZES:
        if len(_SIZES) > 10_000:
            _SIZES.clear()
        _SIZES[key] = len(wire.encode(message))
    return _SIZES[key]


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
                self._give(item)
            elif item == Tick(self._session):
                self._tick(item)
            while self._turns:
                self._take(self._turns.pop(0))
            if not self.alive:
                break
        for peer, frame in self.links.flush(network.now):
            network.send_unreliably(self.index, peer, Packet(self.index, frame), len(frame))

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
            self._give(Delivery(event.peer, wire.decode(event.payload)))
        else:
            self._give(LinkChange(peer=event.peer, up=event.up))

    def on_send(self, agent: int, output: Send) -> None:
        payload = wire.encode(output.message)
        for peer in output.peers:
            if self.alive:
                self._turns += self.links.send(peer, payload, self._network.now)
                self.allowance -= 1
                self.alive = self.allowance > 0
