"""One agent's mailbox for one epoch: what it sends, and what has come for the steps ahead.

Protocols are coroutines, but no event loop runs them. They park in `Mailbox.collect`, and the agent resumes them
when their messages are in. So their course depends on what arrives, never on when.
"""

import types
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ...model import limits
from ...model.arrays import Array
from ...model.errors import PeerError
from ...model.schema import Floats, Integers, Record
from ..log import Log
from ..messages import Count, Halt, Letter, Message, Relay, Routed, Step, ZReply

M = TypeVar("M", bound=Step | ZReply)
ALGORITHM = "algorithm"  # the phase in which one runs
Route: TypeAlias = tuple[int, ...]
Witness: TypeAlias = Callable[[Array], Array]
_ROUND, _SHAPE = attrgetter("round"), attrgetter("values.shape")


class Send(NamedTuple):
    """One message for each of some linked peers."""

    peers: tuple[int, ...]
    message: Message


class Progress(NamedTuple):
    """Steps from `step` on belong to `phase`. `residual` is how far the phase is from done, as seen here."""

    phase: str
    step: int
    round: int
    residual: float | None


class SetAlarm(Record):
    """Asks the host for an `Alarm` after some seconds. It takes the place of the agent's earlier one."""

    epoch: Count
    number: Count
    seconds: float


class Iterate(Record):
    """What an algorithm has reported: γ by name, in the user's units, and z at the agent's own sensors."""

    round: Count
    gamma: dict[str, float]
    sensors: Integers
    z: Floats


class Fanout:
    """How one message reaches several agents, crossing each link once."""

    def __init__(self, routes: Iterable[Route], trail: Route = ()) -> None:
        self._trail = trail
        branches: dict[int, list[Route]] = {}
        for route in filter(None, routes):
            branches.setdefault(route[0], []).append(route[1:])
        self.peers = tuple(branches)
        plain = [] if trail else [peer for peer, rest in branches.items() if rest == [()]]
        for peer in plain:
            del branches[peer]
        self._plain = tuple(plain)
        self._relayed: dict[tuple[Route, ...], Route] = {}
        for peer, rest in branches.items():
            self._relayed[tuple(rest)] = (*self._relayed.get(tuple(rest), ()), peer)

    def send(self, message: Routed, out: list[Any]) -> None:
        if self._plain:
            out.append(Send(self._plain, message))
        for routes, peers in self._relayed.items():
            out.append(Send(peers, Relay(trail=self._trail, routes=routes, message=message)))


@types.coroutine
def park() -> Generator[None, None, None]:
    """Waits until the agent resumes this coroutine."""
    yield


class Post:
    """What has come for an algorithm, whose messages belong to no step. Unlike a protocol, it may depend on when."""

    def __init__(self) -> None:
        self.open = True  # until the algorithm has ended
        self.letters: deque[tuple[int, Letter]] = deque()
        self.halt: Halt | None = None
        self.timed = False  # whether the algorithm waits for an alarm
        self.rung = 0  # the number of the last one
        self.stalled = False  # the host has seen nothing move for long

    def put(self, origin: int, letter: Letter) -> None:
        if len(self.letters) >= limits.WAITING_MESSAGES:
            raise PeerError("too many messages wait for the algorithm")
        if self.open:
            self.letters.append((origin, letter))

    def take_halt(self, halt: Halt) -> bool:
        """True if it is news, which the neighbours must be told."""
        if self.halt is not None and (self.halt.converged or not halt.converged):
            return False
        self.halt = halt
        return True


class Mailbox:
    """Messages wait in a box for each step. The replies to a query have a box with a negative number."""

    def __init__(self, me: int, epoch: int, out: list[Any], log: Log) -> None:
        self.me = me
        self.epoch = epoch
        self.out = out
        self.log = log
        self.step = 0
        self.round = 0
        self.post = Post()
        self._boxes: dict[int, dict[int, Any]] = {}
        self._awaited: dict[int, int] = {}  # box -> how many messages
        self._relayed_round: dict[int, int] = {}
        self._held = 0
        self.witness: Witness | None = None

    def pin(self, values: Array) -> Array:
        """What goes into an exchange or a sum. A recorder notes it, and a replay puts the recorded bits in its place.

        Otherwise, in an iteration with recorded peers, another machine's rounding would grow without bound.
        """
        return values if self.witness is None else self.witness(values)

    def next_step(self) -> int:
        self.step += 1
        return self.step

    def note(self, phase: str, residual: float | None = None) -> None:
        self.out.append(Progress(phase, self.step + 1, self.round, residual))

    def put(self, box: int, origin: int, message: Step | ZReply) -> bool:
        """Keep a message. True if that may be the last one that a protocol waits for."""
        messages, awaited = self._boxes.get(box), self._awaited.get(box)
        if awaited is None:
            if messages is None and box < self.step:
                raise PeerError("the message belongs to no step or query that is still open")
            if self._held >= limits.WAITING_MESSAGES:
                raise PeerError("too many messages wait for later steps")
        if messages is None:
            messages = self._boxes[box] = {}
        self._held += origin not in messages
        messages[origin] = message
        return awaited is not None and len(messages) >= awaited

    def add_hops(self, message: Step, hops: int) -> None:
        """A relayed message waited for one more message at each relay."""
        if message.round + hops > self._relayed_round.get(message.step, 0):
            self._relayed_round[message.step] = message.round + hops

    async def collect(
        self, box: int, origins: Sequence[int], kind: type[M], shapes: list[Any] | None
    ) -> list[M]:
        """A message from each origin, in that order, with the arrays' shapes that are due from it, if given.

        One that does not fit is refused, and waited for again.
        """
        messages = self._boxes.setdefault(box, {})
        self._awaited[box] = len(origins)
        while (
            len(messages) < len(origins) or (found := self._fitting(messages, origins, kind, shapes)) is None
        ):
            await park()
        self._held -= len(self._boxes.pop(box))
        del self._awaited[box]
        if box >= 0 and found:
            self.round = max(self.round, self._relayed_round.pop(box, 0), *map(_ROUND, found))
        return found

    def _fitting(
        self, messages: dict[int, Any], origins: Sequence[int], kind: type[M], shapes: list[Any] | None
    ) -> list[M] | None:
        found: list[Any] = list(map(messages.get, origins))
        if set(map(type, found)) <= {kind} and (shapes is None or list(map(_SHAPE, found)) == shapes):
            return found
        for place, (origin, message) in enumerate(zip(origins, found, strict=True)):
            if message is not None and (
                type(message) is not kind or (shapes and _SHAPE(message) != shapes[place])
            ):
                del messages[origin]
                self._held -= 1
                cause = f"wrong type or shape where a {kind.__name__} was due"
                self.log.warning("message refused", origin=origin, cause=cause)
        return None
