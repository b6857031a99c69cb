"""The link layer in real time: it joins `Links` to a carrier and to the event loop's clock."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from ..model import limits
from ..model.errors import InputError, PeerError
from ..protocols.log import Log
from .carrier import Carrier
from .link import CHUNK_BYTES, Arrival, Links, Mismatch, Timing, Turn
from .twins import MARK, Lineage, Twins, first_session

_FAREWELL = 0.5
_LONGEST_CHALLENGE = 5.0  # seconds that a peer's new life waits for its old one to answer
_QUIET = 60.0  # before the same complaint is logged again
_COMPLAINTS = 256  # different ones in that time


class Complaints:
    """Logs each fault with its cause, and counts repeats, so that a bad peer cannot fill the disk."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._seen: Counter[tuple[str, str, str]] = Counter()
        self._since = time.monotonic()

    def __call__(self, event: str, peer: str, cause: str) -> None:
        if time.monotonic() - self._since > _QUIET:
            for (past, who, why), count in self._seen.items():
                if count > 1:
                    self._log.warning(past, peer=who, cause=why, repeats=count - 1)
            self._seen.clear()
            self._since = time.monotonic()
        key = (event, peer, cause)
        if key not in self._seen and len(self._seen) >= _COMPLAINTS:
            key = ("further faults", "several", "too many to list")
        self._seen[key] += 1
        if self._seen[key] == 1:
            self._log.warning(key[0], peer=key[1], cause=key[2])


def next_life(last: int = 0) -> int:
    """The time in milliseconds, or past `last` if the clock was set back."""
    return max(time.time_ns() // 1_000_000, last + 1)


class Endpoint:
    """One end of all links to `peers`, which maps each peer's number to its label.

    `take` gets each arrival and turn. Whoever works them off later calls `taken` for each, in order.
    `repeated` is told the peer of each retransmission.
    """

    def __init__(
        self,
        me: int,
        peers: Mapping[int, str],
        fingerprint: bytes,
        timeout: float,
        *,
        take: Callable[[Arrival | Turn], None],
        request: Callable[[bytes], Awaitable[bytes]] | None = None,
        complain: Callable[[str, str, str], None],
        repeated: Callable[[int], None] | None = None,
        quiet: float = 0.0,
        lineage: Lineage | None = None,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._labels = peers
        self._numbers = {name: number for number, name in peers.items()}
        # A modem that has rested can take a second to wake, and a frame sent twice is paid for twice.
        retry = min(timeout / 8, 2.5) if quiet else min(timeout / 20, 1.0)
        self._timing = Timing(retry, retry if quiet else 4 * retry, timeout, quiet)
        if lineage is None:
            lineage = Lineage(life := next_life(), life, time.monotonic())
        self._links = Links(
            me, peers, fingerprint, self._timing, first_session(lineage.life), self._loop.time()
        )
        self.patience = min(timeout / 4, _LONGEST_CHALLENGE)
        self._twins = Twins(lineage, self.patience)
        self._dismissed: asyncio.Future[InputError] = self._loop.create_future()
        self._take = take
        self._request = request
        self._complain = complain
        self._repeated = repeated
        self._carrier: Carrier | None = None
        self._flush_timer: asyncio.TimerHandle | None = None
        self._waiting_bytes: Counter[int] = Counter()
        self._waiting_turns: Counter[int] = Counter()
        self.mismatches: dict[int, Mismatch] = {}  # of the peers whose last frame was refused for one

    def live(self) -> list[int]:
        return self._links.live()

    @property
    def twins(self) -> Mapping[int, float]:
        """The peers that have had a twin, each with the steady clock's time at which that last spoke."""
        return self._twins.found

    async def run(self, carrier: Carrier) -> None:
        """Until cancelled, until the carrier meets what no retry can mend, or until this node proves a twin."""
        self._carrier = carrier
        carrying = asyncio.create_task(carrier.run(self))
        try:
            ends: list[asyncio.Future[Any]] = [carrying, self._dismissed]
            while not (await asyncio.wait(ends, timeout=self._timing.retry, return_when="FIRST_COMPLETED"))[
                0
            ]:
                self._tick()
            if self._dismissed.done():
                raise self._dismissed.result()
            carrying.result()
        finally:
            try:
                if not carrying.done():
                    await self._leave(carrier)
            finally:
                self._carrier = None
                self._flush()
                carrying.cancel()
                await asyncio.gather(carrying, return_exceptions=True)

    def send(self, peers: Iterable[int], payload: bytes) -> None:
        for peer in peers:
            # What was said in ignorance of a turn belongs to the stream that is gone.
            if not self._waiting_turns[peer]:
                self._hand_on(self._links.send(peer, payload, self._loop.time()))
        self._flush_in(0)

    def give_up(self, peer: int, cause: str) -> None:
        self._hand_on(self._links.give_up(peer, self._loop.time(), cause))

    def taken(self, event: Arrival | Turn) -> None:
        if isinstance(event, Arrival):
            self._waiting_bytes[event.peer] -= _weight(event)
        else:
            self._waiting_turns[event.peer] -= 1

    # What the carrier calls

    def connected(self, peer: str) -> None:
        self._links.reconnected(self._numbers[peer], self._loop.time())
        self._flush_in(0)

    def disconnected(self, peer: str) -> None:
        self._links.disconnected(self._numbers[peer], self._loop.time())

    def frame(self, peer: str, data: bytes) -> None:
        number = self._numbers[peer]
        if self._waiting_bytes[number] > limits.MESSAGE_BYTES:
            raise PeerError("the peer sends faster than this node can work")
        if data.startswith(MARK):
            self._twins.hear(number, data, time.monotonic())
            self._follow_twins()
            return
        try:
            frame = self._links.checked(number, data)
        except Mismatch as mismatch:
            self.mismatches[number] = mismatch
            raise
        self.mismatches.pop(number, None)
        linked = not self._links.is_down(number)
        if not self._twins.admits(number, frame.session, linked=linked, now=time.monotonic()):
            self._follow_twins()
            return
        self._hand_on(self._links.take(number, frame, self._loop.time()))
        if self._links.urgent(number) or len(data) > CHUNK_BYTES // 8:
            self._flush_in(0)
        else:  # a mere acknowledgement can wait for a message to ride with, which halves the frames
            self._flush_in(self._timing.retry / 4)

    async def request(self, data: bytes) -> bytes:
        return await self._request(data) if self._request else b""

    def complain(self, event: str, peer: str, cause: str) -> None:
        self._complain(event, peer, cause)

    def _follow_twins(self) -> None:
        twins = self._twins
        for peer, data in twins.outbox:
            if self._carrier is not None:
                self._carrier.send(self._labels[peer], data)
        twins.outbox.clear()
        while twins.changed:
            self.give_up(twins.changed.pop(), "the peer has restarted")
            self._flush_in(0)
        # One peer's word does not stop a node that others are linked to.
        named_by, twins.named_by = twins.named_by, None
        if named_by is not None and set(self.live()) <= {named_by} and not self._dismissed.done():
            self._dismissed.set_result(
                InputError(
                    f'Two nodes have one id: "{self._labels[named_by]}" is linked to another that has run for '
                    "longer, so this twin stops. If it is to take the other's place, stop that one first."
                )
            )

    def _tick(self) -> None:
        self._twins.tick(time.monotonic())
        self._follow_twins()
        turns, repeated = self._links.tick(self._loop.time())
        self._hand_on(turns)
        if self._repeated is not None:
            for peer in repeated:
                self._repeated(peer)
        self._flush()

    def _hand_on(self, events: Iterable[Arrival | Turn]) -> None:
        for event in events:
            if isinstance(event, Arrival):
                self._waiting_bytes[event.peer] += _weight(event)
            else:
                self._waiting_turns[event.peer] += 1
                if not event.up:
                    self._complain("peer lost", self._labels[event.peer], event.cause)
            self._take(event)

    def _flush_in(self, pause: float) -> None:
        due = self._loop.time() + pause
        if self._carrier is not None and (self._flush_timer is None or due < self._flush_timer.when()):
            if self._flush_timer is not None:
                self._flush_timer.cancel()
            self._flush_timer = self._loop.call_at(due, self._flush)

    def _flush(self) -> None:
        if self._flush_timer is not None:
            self._flush_timer.cancel()
            self._flush_timer = None
        if self._carrier is not None:
            for peer, frame in self._links.flush(self._loop.time()):
                self._carrier.send(self._labels[peer], frame)

    async def _leave(self, carrier: Carrier) -> None:
        """Give every link up and fall silent, so that the peers need not wait for their time limit."""
        for peer in self._labels:
            self._links.give_up(peer, self._loop.time(), "this node stops")
        self._flush()
        self._carrier = None
        with suppress(TimeoutError):
            async with asyncio.timeout(_FAREWELL):
                await carrier.drain()


def _weight(arrival: Arrival) -> int:
    return len(arrival.payload) + 200  # even an empty message takes memory
