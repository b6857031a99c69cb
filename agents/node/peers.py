"""Stands between a node's links and its agent: it compares clocks, floods bulletins and holds off flapping peers."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

from ...model.errors import PeerError
from ...transport.link import Arrival, Turn
from ..events import LinkChange
from .clock import NetworkClock
from .peer_messages import MARK, Beacon, Bulletin, PastMessage, pack, unpack

_DOWNS = 3


@dataclass
class _History:
    # When it went down, and after how long.
    downs: list[tuple[float, float]] = field(default_factory=list[tuple[float, float]])
    up_since: float | None = None


class Damping:
    """A peer is held from its third fall in a short while, until it outlasts those lives by half."""

    def __init__(self, timeout: float) -> None:
        self._span = max(120.0, 10 * timeout)
        self._peers: dict[int, _History] = {}
        self.held: set[int] = set()

    def turn(self, peer: int, up: bool, now: float) -> None:
        history = self._peers.setdefault(peer, _History())
        if not up:
            lived = 0.0 if history.up_since is None else now - history.up_since
            history.downs = [
                *(down for down in history.downs[-9:] if now - down[0] < self._span),
                (now, lived),
            ]
            if len(history.downs) >= _DOWNS:
                self.held.add(peer)
        history.up_since = now if up else None

    def release(self, now: float) -> list[int]:
        """The peers that are no longer held: they have proved themselves, or are simply gone."""
        released = [peer for peer in sorted(self.held) if self._is_over(self._peers[peer], now)]
        self.held.difference_update(released)
        return released

    def _is_over(self, history: _History, now: float) -> bool:
        if history.up_since is None:
            return now - history.downs[-1][0] > self._span
        # The life before the first fall was a healthy one.
        longest = max((lived for _, lived in history.downs[1:]), default=0.0)
        return now - history.up_since > 1.5 * longest + 1


_COMPARE_EVERY = 3600.0  # clocks drift apart slowly
_RETRIES = 4  # of a comparison whose round trip was slow, as when a frame was lost
_PATIENCE = 3.0  # for the peers' clocks, once the own one is in doubt


class LinkEnd(Protocol):
    """What the watch needs of an `Endpoint`."""

    def send(self, peers: Iterable[int], payload: bytes) -> None: ...

    def give_up(self, peer: int, cause: str) -> None: ...

    def taken(self, event: Arrival | Turn) -> None: ...


class PeerWatch:
    """`give` takes what is for the agent. With no `lock_step`, a flapping peer harms nobody, and is only named.

    `first_version`, of this node's bulletin, should be above those of its earlier lives, so that it counts at once.
    """

    def __init__(
        self,
        me: int,
        agents: int,
        clock: NetworkClock,
        steady: Callable[[], float],
        give: Callable[[Arrival | Turn | LinkChange], None],
        *,
        release: str,
        timeout: float,
        lock_step: bool,
        first_version: int = 1,
    ) -> None:
        self._agents = agents
        self._clock = clock
        self._steady = steady
        self._give = give
        self._release = release
        self._lock_step = lock_step
        self._first_version = first_version
        self._links: LinkEnd
        self._linked: set[int] = set()  # by the link layer's word
        self._shown: set[int] = set()  # that the agent takes to be linked
        self._ungreeted: set[int] = set()
        # Turns that wait for the agent. Until it has seen them, the link takes no message.
        self._turns: Counter[int] = Counter()
        self._compared = steady(), clock.jumps
        self._unsure_since = steady()
        self._retries: Counter[int] = Counter()
        self._vote = clock.own_vote()
        self.damping = Damping(timeout)
        self.held_by: set[int] = set()
        self.releases: dict[int, str] = {}  # of the linked peers that have spoken
        self.own = Bulletin(agent=me)
        self.bulletins: dict[int, Bulletin] = {}  # of the others
        self.past: Callable[[int, PastMessage], None] = lambda peer, message: None
        self.turned: Callable[[int], None] = lambda peer: None  # its link has a new stream, or none

    @property
    def deciding(self) -> bool:
        """Whether a peer's clock is about to be known."""
        unknown = any(not self._clock.measured(peer) for peer in self.releases)
        return unknown and self._steady() - self._unsure_since < _PATIENCE

    def start(self, links: LinkEnd, peers: Iterable[int]) -> None:
        """Links are presumed up at the start."""
        self._links, self._linked = links, set(peers)
        self._shown = set(self._linked)
        for peer in sorted(self._linked):
            self._greet(peer)

    def take(self, event: Arrival | Turn) -> None:
        """From the links. Raises PeerError on a bad message."""
        if isinstance(event, Turn):
            self._turn(event)
        elif event.payload.startswith(MARK):
            self._links.taken(event)
            message = unpack(event.payload)
            if isinstance(message, Beacon):
                self._hear_beacon(event.peer, message)
            elif isinstance(message, Bulletin):
                self._hear_bulletin(event.peer, message)
            elif message is not None:
                self.past(event.peer, message)
        else:
            (self._give if event.peer in self._shown else self._links.taken)(event)

    def taken(self, event: Arrival | Turn) -> None:
        """The agent has seen what it was given. Call this before passing on what it said to that."""
        self._links.taken(event)
        if isinstance(event, Turn):
            self._turns[event.peer] -= 1
            if not self._turns[event.peer] and event.peer in self._ungreeted:
                self._greet(event.peer)

    def tick(self) -> None:
        now = self._steady()
        self._clock.now()  # which is how it notices a jump
        if self._compared[1] != self._clock.jumps or now - self._compared[0] > _COMPARE_EVERY:
            self._compared, self._unsure_since = (now, self._clock.jumps), now
            self._retries.clear()
            for peer in self.releases:
                self._send_beacon(peer, self._clock.beacon(answer=True))
        for peer in self.damping.release(now):
            if peer in self.releases:
                self._send_beacon(peer, self._clock.beacon())
                self._show(peer)
            elif peer in self._linked and self._lock_step:
                # Only a new stream makes it repeat the news that was dropped.
                self._linked.discard(peer)
                self._links.give_up(peer, "it was held off, and may join again")

    def announce(self, **parts: tuple[object, ...]) -> None:
        """Set some fields of this node's bulletin. Links keep order, so it arrives ahead of what is sent later."""
        if any(getattr(self.own, name) != part for name, part in parts.items()):
            version = max(self.own.version + 1, self._first_version)
            self.own = self.own.model_copy(update={**parts, "version": version})
            self._links.send(self.releases, pack(self.own))

    def greeted(self) -> list[int]:
        """The peers whose links carry messages now."""
        return [peer for peer in self.releases if not self._turns[peer]]

    def send(self, peers: Iterable[int], message: PastMessage) -> None:
        self._links.send(peers, pack(message))

    def _usable(self, peer: int) -> bool:
        held = self._lock_step and (peer in self.damping.held or peer in self.held_by)
        return peer in self._linked and not held

    def _turn(self, turn: Turn) -> None:
        peer = turn.peer
        if turn.up or peer in self._linked:
            self.damping.turn(peer, turn.up, self._steady())
        for peers in (self._linked, self._ungreeted):
            (peers.add if turn.up else peers.discard)(peer)
        self.held_by.discard(peer)
        self.releases.pop(peer, None)
        self._clock.lose(peer)
        self._turns[peer] += 1
        self.turned(peer)
        if self._usable(peer) == (peer in self._shown):
            self.taken(turn)
        else:
            self._shown ^= {peer}
            self._give(turn)

    def _show(self, peer: int) -> None:
        if self._usable(peer) != (peer in self._shown):
            self._shown ^= {peer}
            self._give(LinkChange(peer=peer, up=peer in self._shown))

    def _greet(self, peer: int) -> None:
        self._ungreeted.discard(peer)
        self._send_beacon(peer, self._clock.beacon(answer=True).model_copy(update={"release": self._release}))
        if peer in self.releases:
            self._catch_up(peer)

    def _catch_up(self, peer: int) -> None:
        for bulletin in (self.own, *self.bulletins.values()):
            if bulletin.version:
                self._links.send([peer], pack(bulletin))

    def _send_beacon(self, peer: int, beacon: Beacon) -> None:
        self._links.send([peer], pack(beacon.model_copy(update={"holds": peer in self.damping.held})))

    def _hear_beacon(self, peer: int, beacon: Beacon) -> None:
        if beacon.release is not None:
            self.releases[peer] = beacon.release
            self._catch_up(peer)
        begins = beacon.answer and beacon.echo is None
        retry = self._clock.hear(peer, beacon) and self._retries[peer] < _RETRIES
        self._retries[peer] = 0 if begins else self._retries[peer] + retry
        if not self._clock.measured(peer):
            self._unsure_since = self._steady()
        if beacon.answer or retry:  # each end needs a round trip of its own
            self._send_beacon(peer, self._clock.beacon(beacon, answer=begins or retry))
        (self.held_by.add if beacon.holds else self.held_by.discard)(peer)
        self._show(peer)
        vote, told = self._clock.own_vote(), self._vote
        if vote.votes != told.votes or abs(vote.offset - told.offset) > self._clock.tolerance:
            self._vote = vote
            for other in self.releases:
                self._send_beacon(other, self._clock.beacon())

    def _hear_bulletin(self, peer: int, bulletin: Bulletin) -> None:
        if bulletin.agent >= self._agents:
            raise PeerError("the bulletin names an agent that is not in the roster")
        if bulletin.agent == self.own.agent:
            if bulletin.version >= self.own.version and bulletin != self.own:  # it is from before a restart
                self.own = self.own.model_copy(update={"version": bulletin.version + 1})
                self._links.send(self.releases, pack(self.own))
        elif _rank(bulletin) > _rank(self.bulletins.get(bulletin.agent, Bulletin(agent=0))):
            self.bulletins[bulletin.agent] = bulletin
            self._links.send([other for other in self.releases if other != peer], pack(bulletin))


def _rank(bulletin: Bulletin) -> tuple[int, bytes]:
    return bulletin.version, pack(bulletin)
