"""The reliable link layer: ordered, exactly-once delivery of messages over carriers that promise nothing.

It does no I/O and is handed the time. Each end of a link has a rising *session* number, and a stream belongs
to one pair of sessions. So a peer that restarts, or gives the link up, can never splice two streams together.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from ..model import limits
from ..model.errors import PeerError
from .wire import Frame, decode_frame, encode_frame

CHUNK_BYTES = limits.FRAME_BYTES // 4
WINDOW_CHUNKS = 4096
WINDOW_BYTES = 8 * limits.FRAME_BYTES
MORE, LAST = b"\x00", b"\x01"  # a chunk's first byte


@dataclass(frozen=True)
class Timing:
    """In seconds. Probing starts after half of `timeout` in silence.

    `quiet` is how long a link may rest before its silence counts. It is for links on which bytes are dear.
    """

    retry: float
    longest_retry: float
    timeout: float
    quiet: float = 0.0


class Arrival(NamedTuple):
    peer: int
    payload: bytes


class Turn(NamedTuple):
    """The link went down, or came up with a new stream. Either way, messages in flight are gone."""

    peer: int
    up: bool
    cause: str = ""  # of going down


class Mismatch(PeerError):
    """The peer must not compute with this node. A fingerprint's ninth byte is the revision of the algorithms."""

    def __init__(self, own: bytes, theirs: bytes) -> None:
        self.own, self.theirs = (int.from_bytes(each[8:9]) or 1 for each in (own, theirs))
        if self.own == self.theirs:
            super().__init__("the peer has a different model or roster")
        else:
            super().__init__(
                f"the peer runs revision {self.theirs} of the algorithms, and this node revision {self.own}"
            )


class State(Enum):
    NEW = "new"  # presumed up, so that agents may start in any order
    UP = "up"
    DOWN = "down"


# (state, what happened) -> (next state, what the agent is told: up, down or nothing)
TRANSITIONS: dict[tuple[State, str], tuple[State, bool | None]] = {
    (State.NEW, "answered"): (State.UP, None),
    (State.NEW, "restarted"): (State.DOWN, False),
    (State.NEW, "silent"): (State.DOWN, False),
    (State.UP, "answered"): (State.UP, None),
    (State.UP, "restarted"): (State.DOWN, False),
    (State.UP, "silent"): (State.DOWN, False),
    (State.DOWN, "answered"): (State.UP, True),
    (State.DOWN, "restarted"): (State.DOWN, None),
    (State.DOWN, "silent"): (State.DOWN, None),
}


class _Link:
    """One end of one link."""

    def __init__(self, session: int, now: float) -> None:
        self.state = State.NEW
        self.session = session
        self.heard = now
        self.probed = now
        self.wants_answer = True
        self.restart_stream(0)

    def restart_stream(self, peer_session: int) -> None:
        self.peer_session = peer_session
        self.queue: deque[bytes] = deque()  # not yet acknowledged
        self.queued_bytes = 0
        self.acknowledged = 0
        self.in_flight = 0  # how many at the head of the queue were sent
        self.flight_bytes = 0
        self.progressed = 0.0
        self.sent = 0.0
        self.retries = 0
        self.received = 0
        self.early: dict[int, bytes] = {}
        self.early_bytes = 0
        self.partial = bytearray()

    def acknowledge(self, count: int, now: float) -> None:
        while self.acknowledged < count:
            size = len(self.queue.popleft())
            self.queued_bytes -= size
            if self.in_flight:
                self.in_flight -= 1
                self.flight_bytes -= size
            self.acknowledged += 1
            self.progressed = self.sent = now
            self.retries = 0

    def accept(self, first: int, chunks: Iterable[bytes]) -> list[bytes]:
        """The whole messages that these chunks complete."""
        whole: list[bytes] = []
        for number, chunk in enumerate(chunks, first):
            fits = number < self.received + WINDOW_CHUNKS and self.early_bytes < 2 * WINDOW_BYTES
            if number == self.received or (number > self.received and fits and number not in self.early):
                self.early[number] = chunk
                self.early_bytes += len(chunk)
            while (ready := self.early.pop(self.received, None)) is not None:
                self.received += 1
                self.early_bytes -= len(ready)
                self.partial += ready[1:]
                if ready[:1] == LAST:
                    whole.append(bytes(self.partial))
                    self.partial.clear()
        return whole

    def next_batch(self, now: float) -> list[bytes]:
        """The next unsent chunks that the window admits and one frame holds."""
        batch: list[bytes] = []
        size = 0
        while self.in_flight < min(len(self.queue), WINDOW_CHUNKS) and self.flight_bytes < WINDOW_BYTES:
            if size > 2 * CHUNK_BYTES:
                break
            if not self.in_flight:
                self.sent = now
            batch.append(self.queue[self.in_flight])
            size += len(batch[-1])
            self.flight_bytes += len(batch[-1])
            self.in_flight += 1
        return batch


class Links:
    """All links of one agent.

    Feed it with `send`, `receive` and, every `timing.retry`, `tick`; then hand what `flush` gives to the
    carrier. `session` must be positive, and higher than at the agent's last start.
    """

    def __init__(
        self, me: int, peers: Iterable[int], fingerprint: bytes, timing: Timing, session: int, now: float
    ) -> None:
        self._me = me
        self._fingerprint = fingerprint
        self._timing = timing
        self._links = {peer: _Link(session, now) for peer in peers}
        self._due = dict.fromkeys(self._links)  # an ordered set of the peers that are owed a frame
        self._messages = self._bytes = 0

    def take_count(self) -> tuple[int, int]:
        """How many messages have gone into frames since the last call, repeats included, and their bytes."""
        count, self._messages, self._bytes = (self._messages, self._bytes), 0, 0
        return count

    def live(self) -> list[int]:
        return [peer for peer, link in self._links.items() if link.state is State.UP]

    def is_down(self, peer: int) -> bool:
        return self._links[peer].state is State.DOWN

    def urgent(self, peer: int) -> bool:
        """Whether the peer is owed more than an acknowledgement."""
        link = self._links[peer]
        return link.state is not State.UP or link.wants_answer or link.in_flight < len(link.queue)

    def send(self, peer: int, payload: bytes, now: float) -> list[Turn]:
        """Queue a message. A peer that lets the buffer fill is given up."""
        link = self._links[peer]
        if link.state is State.DOWN:
            return []
        if link.queued_bytes + len(payload) > limits.LINK_BUFFER_BYTES:
            return self.give_up(peer, now, "the peer stalls: the buffer for it is full")
        if not link.queue:
            link.progressed = now
        for start in range(0, len(payload), CHUNK_BYTES):
            end = start + CHUNK_BYTES
            link.queue.append((LAST if end >= len(payload) else MORE) + payload[start:end])
            link.queued_bytes += len(link.queue[-1])
        self._due[peer] = None
        return []

    def receive(self, peer: int, data: bytes, now: float) -> list[Arrival | Turn]:
        """Take in a frame that the carrier vouches came from `peer`. Raises PeerError on a bad one."""
        return self.take(peer, self.checked(peer, data), now)

    def checked(self, peer: int, data: bytes) -> Frame:
        """The first half of `receive`, which changes nothing."""
        frame = decode_frame(data)
        if frame.fingerprint != self._fingerprint:
            raise Mismatch(self._fingerprint, frame.fingerprint)
        if frame.sender != peer:
            raise PeerError(f"forged sender: the frame claims to come from agent number {frame.sender}")
        if peer not in self._links:
            raise PeerError("the roster has no link to this peer")
        return frame

    def take(self, peer: int, frame: Frame, now: float) -> list[Arrival | Turn]:
        link = self._links[peer]
        if frame.session < link.peer_session:
            return []
        # Checked before anything changes, so that a refused frame leaves the link as it was.
        sent = link.acknowledged + len(link.queue) if frame.session == link.peer_session else 0
        if frame.peer_session == link.session and frame.acknowledged > sent:
            raise PeerError("the frame acknowledges more than was sent")
        events: list[Arrival | Turn] = []
        if frame.session > link.peer_session:
            if link.peer_session:
                link.restart_stream(frame.session)
                events += self._turn(peer, "restarted", "the peer stopped, restarted or gave the link up")
            link.peer_session = frame.session
            link.wants_answer = True
        if frame.wants_answer or frame.chunks or link.wants_answer:
            self._due[peer] = None
        if frame.peer_session != link.session:
            return events
        link.acknowledge(frame.acknowledged, now)
        link.heard = now
        if link.state is not State.UP:
            events += self._turn(peer, "answered")
        if link.in_flight < len(link.queue):
            self._due[peer] = None
        events += [Arrival(peer, payload) for payload in link.accept(frame.first, frame.chunks)]
        if len(link.partial) > limits.MESSAGE_BYTES:
            events += self.give_up(
                peer, now, f"a message is past the limit of {limits.MESSAGE_BYTES:,} bytes"
            )
        return events

    def tick(self, now: float) -> tuple[list[Turn], list[int]]:
        """Act on the time. Gives the links that were given up, and the peers that get a retransmission."""
        timing = self._timing
        turns: list[Turn] = []
        repeated: list[int] = []
        for peer, link in self._links.items():
            silence = now - link.heard - (0 if link.state is State.NEW else timing.quiet)
            if silence > timing.timeout:
                turns += self.give_up(peer, now, "the peer is silent")
            elif link.queue and now - link.progressed > timing.timeout:
                turns += self.give_up(peer, now, "the peer stalls: it acknowledges nothing")
            elif link.in_flight:
                if now - link.sent >= min(timing.retry * 2 ** min(link.retries, 16), timing.longest_retry):
                    link.in_flight = link.flight_bytes = 0
                    link.retries += 1
                    self._due[peer] = None
                    repeated.append(peer)
            elif link.state is State.DOWN:
                if now - link.probed >= max(timing.timeout / 10, timing.quiet / 5):
                    self._probe(peer, now)
            elif link.state is State.NEW or silence > timing.timeout / 2:
                self._probe(peer, now)
        return turns, repeated

    def flush(self, now: float) -> list[tuple[int, bytes]]:
        """The frames to hand to the carrier, each with its peer."""
        frames: list[tuple[int, bytes]] = []
        for peer in self._due:
            link = self._links[peer]
            while True:
                first = link.acknowledged + link.in_flight
                chunks = link.next_batch(now) if link.state is State.UP else []
                for chunk in chunks:
                    self._messages += chunk.startswith(LAST)
                    self._bytes += len(chunk) - len(LAST)
                sessions = (link.session, link.peer_session)
                frame = Frame(
                    self._fingerprint, self._me, *sessions, link.received, link.wants_answer, first, chunks
                )
                frames.append((peer, encode_frame(frame)))
                link.wants_answer = False
                if not chunks or link.in_flight == len(link.queue):
                    break
        self._due.clear()
        return frames

    def reconnected(self, peer: int, now: float) -> None:
        """The carrier has a new way to this peer, so what it dropped need not wait for a timer."""
        link = self._links[peer]
        link.in_flight = link.flight_bytes = link.retries = 0
        self._probe(peer, now)

    def disconnected(self, peer: int, now: float) -> None:
        """The carrier has lost its way to this peer, so the link rests no longer."""
        link = self._links[peer]
        if self._timing.quiet and link.state is State.UP:
            link.heard = min(link.heard, now - self._timing.quiet)

    def give_up(self, peer: int, now: float, cause: str) -> list[Turn]:
        """Drop the stream. The next frame tells the peer so, and offers it a new one."""
        link = self._links[peer]
        # Forgetting the peer's session lets it back in even if its clock has been set back.
        link.restart_stream(0)
        link.session += 1
        link.heard = now
        self._probe(peer, now)
        return self._turn(peer, "silent", cause)

    def _probe(self, peer: int, now: float) -> None:
        link = self._links[peer]
        link.wants_answer = True
        link.probed = now
        self._due[peer] = None

    def _turn(self, peer: int, what: str, cause: str = "") -> list[Turn]:
        link = self._links[peer]
        link.state, up = TRANSITIONS[link.state, what]
        return [] if up is None else [Turn(peer, up, cause)]
