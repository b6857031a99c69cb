"""The agents of one process. Messages among them stay inside; those for another process travel in parcels."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import msgpack

from ....agents.events import (
    Answer,
    Delivery,
    Epoch,
    Event,
    Handler,
    LinkChange,
    Output,
    Refusal,
    Report,
    Timer,
)
from ....model.geometry.roster import Roster
from ....protocols.messages import Failure
from ....protocols.network.mailbox import Progress, Send
from ....transport import wire
from ....transport.link import Arrival, Turn
from .talk import Shown, Status

_PARCEL_BYTES = 1 << 22
_TIMER = Timer()


class Given(NamedTuple):
    agents: Sequence[int]
    event: Event


Item: TypeAlias = Given | Arrival | Turn | int  # a number is an order to confirm
_Letter: TypeAlias = tuple[int, list[int], bytes]  # the sender, the receivers and the message


class Shift(NamedTuple):
    """The outcome of one call of `work`."""

    taken: list[Arrival | Turn]
    parcels: list[tuple[int, bytes]]
    status: Status


class Crew:
    """`later` takes what is to be worked on after all that waits now."""

    def __init__(
        self, roster: Roster, home: list[int], agents: Mapping[int, Handler], later: Callable[[Item], None]
    ) -> None:
        self._neighbours = roster.neighbours
        self._home = home
        self._agents = agents
        self._later = later
        self._timed: set[int] = set()
        self._letters: defaultdict[int, list[_Letter]] = defaultdict(list)
        self._shown: list[Shown] = []
        self._progress: tuple[str, int] | None = None
        self._messages = self._bytes = 0

    def work(self, items: list[Item]) -> Shift:
        confirmed = 0
        for item in items:
            if isinstance(item, Given):
                self._give(*item)
            elif isinstance(item, Arrival):
                for sender, receivers, message in msgpack.unpackb(item.payload):
                    self._give(receivers, Delivery(sender, wire.decode(message)))
            elif isinstance(item, Turn):
                self._lose(item.peer)
            else:
                confirmed = item
        self.set_timers()
        parcels = [(peer, parcel) for peer, letters in self._letters.items() for parcel in _parcels(letters)]
        traffic = self._messages, self._bytes
        status = Status(confirmed=confirmed, shown=self._shown, progress=self._progress, traffic=traffic)
        self._letters.clear()
        self._shown, self._progress = [], None
        return Shift([item for item in items if isinstance(item, Arrival | Turn)], parcels, status)

    def set_timers(self) -> None:
        if due := [
            index for index, agent in self._agents.items() if agent.unsettled and index not in self._timed
        ]:
            self._timed.update(due)
            self._later(Given(due, _TIMER))

    def _lose(self, process: int) -> None:
        for agent in self._agents:
            for peer in self._neighbours[agent]:
                if self._home[peer] == process:
                    self._give([agent], LinkChange(peer=peer, up=False))

    def _give(self, agents: Sequence[int], event: Event) -> None:
        if event is _TIMER:
            self._timed.difference_update(agents)
        for agent in agents:
            for output in self._agents[agent].handle(event):
                if type(output) is Send:
                    self._send(agent, output)
                else:
                    self._show(agent, output)

    def _send(self, sender: int, send: Send) -> None:
        message = wire.encode(send.message)
        self._messages += len(send.peers)
        self._bytes += len(send.peers) * len(message)
        receivers: defaultdict[int, list[int]] = defaultdict(list)
        for peer in send.peers:
            receivers[self._home[peer]].append(peer)
        if near := receivers.pop(self._home[sender], None):
            self._later(Given(near, Delivery(sender, send.message)))
        for process, peers in receivers.items():
            self._letters[process].append((sender, peers, message))

    def _show(self, agent: int, output: Output) -> None:
        match output:
            case Progress():
                self._progress = output.phase, output.round
            case Epoch():
                self._shown.append(Shown(agent=agent))
            case Report():
                self._shown.append(Shown(agent=agent, report=output))
            case Failure():
                self._shown.append(Shown(agent=agent, failure=output))
            case Answer():
                self._shown.append(Shown(agent=agent, answer=output))
            case Refusal():
                self._shown.append(Shown(agent=agent, refusal=output))
            case _:
                pass


def _parcels(letters: list[_Letter]) -> list[bytes]:
    parts: list[list[_Letter]] = [[]]
    size = 0
    for letter in letters:
        if size > _PARCEL_BYTES:
            parts.append([])
            size = 0
        parts[-1].append(letter)
        size += len(letter[2])
    return [cast(bytes, msgpack.packb(part)) for part in parts]
