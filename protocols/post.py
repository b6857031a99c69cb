"""One agent's post for one epoch: what it sends, and what has come for the steps ahead.

Protocols are coroutines, but no event loop runs them. They park in `Post.collect`, and the agent resumes them
when their messages are in. So their course depends on what arrives, never on when.
"""

import types
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ..model import limits
from ..model.errors import PeerError
from .log import Log
from .messages import Message, Relay, Routed, Step, ZReply

M = TypeVar("M", bound=Step | ZReply)
Route: TypeAlias = tuple[int, ...]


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


class Fanout:
    """How one message reaches several agents, crossing each link once."""

    def __init__(self, routes: Iterable[Route], trail: Route = ()) -> None:
        self._trail = trail
        branches: dict[int, list[Route]] = {}
        for route in routes:
            branches.setdefault(route[0], []).append(route[1:])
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
def _park() -> Generator[None, None, None]:
    yield


class Post:
    """Messages wait in a box for each step. The replies to a query have a box with a negative number."""

    def __init__(self, me: int, epoch: int, out: list[Any], log: Log) -> None:
        self.me = me
        self.epoch = epoch
        self.out = out
        self.log = log
        self.step = 0
        self.round = 0
        self._boxes: dict[int, dict[int, Any]] = {}
        self._awaited: dict[int, int] = {}  # box -> how many messages
        self._relayed_round: dict[int, int] = {}
        self._held = 0

    def next_step(self) -> int:
        self.step += 1
        return self.step

    def note(self, phase: str, residual: float | None = None) -> None:
        self.out.append(Progress(phase, self.step + 1, self.round, residual))

    def put(self, box: int, origin: int, message: Step | ZReply) -> bool:
        """Keep a message. True if that may be the last one that a protocol waits for."""
        messages = self._boxes.get(box)
        if messages is None:
            if box < self.step and box not in self._awaited:
                raise PeerError("the message belongs to no step or query that is still open")
            messages = self._boxes[box] = {}
        if self._held >= limits.WAITING_MESSAGES and box not in self._awaited:
            raise PeerError("too many messages wait for later steps")
        self._held += origin not in messages
        messages[origin] = message
        return len(messages) >= self._awaited.get(box, limits.AGENTS)

    def add_hops(self, message: Step, hops: int) -> None:
        """A relayed message waited for one more message at each relay."""
        self._relayed_round[message.step] = max(
            self._relayed_round.get(message.step, 0), message.round + hops
        )

    async def collect(
        self, box: int, origins: Sequence[int], kind: type[M], fits: Callable[[int, M], bool]
    ) -> list[M]:
        """A message from each origin, in that order. One that does not fit is refused, and waited for again."""
        messages = self._boxes.setdefault(box, {})
        self._awaited[box] = len(origins)
        while len(messages) < len(origins) or not self._complete(messages, origins, kind, fits):
            await _park()
        self._held -= len(self._boxes.pop(box))
        del self._awaited[box]
        found = [messages[origin] for origin in origins]
        if box >= 0 and found:
            latest = max([message.round for message in found])
            self.round = max(self.round, latest, self._relayed_round.pop(box, 0))
        return found

    def _complete(
        self, messages: dict[int, Any], origins: Sequence[int], kind: type[M], fits: Callable[[int, M], bool]
    ) -> bool:
        wrong = [
            origin
            for origin in origins
            if type(message := messages.get(origin)) is not kind or not fits(origin, message)
        ]
        for origin in wrong:
            if messages.pop(origin, None) is not None:
                self._held -= 1
                cause = f"wrong type or shape where a {kind.__name__} was due"
                self.log.warning("message refused", origin=origin, cause=cause)
        return not wrong
