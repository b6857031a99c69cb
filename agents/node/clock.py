"""The network's time: a node's own clock, unless the clocks around it outvote that.

An *origin* is what a clock reads less what the steady clock does. It changes only when the clock is set.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from .peer_messages import Beacon

UNKNOWN = 0.0  # the time of a reading that was dated wrongly, by nobody knows how much
_KEPT = 100_000


class Timestamp(NamedTuple):
    time: float
    made: float | None  # by the steady clock; None if the machine has been booted since


class UnconfirmedTimes:
    """The times that a clock gave to readings while no peer had confirmed it, so that they can be mended."""

    def __init__(self, tolerance: float, started: float) -> None:
        self._tolerance = tolerance
        self._started = started
        self._recent: deque[Timestamp] = deque(maxlen=_KEPT)  # since the last jump
        self._earlier: deque[Timestamp] = deque(maxlen=_KEPT)
        self._corrections: list[tuple[float, float]] = []

    def add(self, timestamp: Timestamp) -> None:
        self._recent.append(timestamp)

    def inherit(self, timestamps: Iterable[Timestamp], origin: float) -> None:
        """Those of the node's earlier lives."""
        for timestamp in timestamps:
            same = (
                timestamp.made is not None
                and abs(timestamp.time - timestamp.made - origin) <= self._tolerance
            )
            (self._recent if same else self._earlier).append(timestamp)

    def follow(self, origin: float) -> None:
        """The clock has been wrong since its last jump, and this origin is the right one."""
        self._recent = self._mend(self._recent, lambda timestamp: origin + (timestamp.made or 0.0))

    def break_off(self) -> None:
        """The clock has jumped, and nothing tells whether it was wrong before or is now."""
        self._earlier += self._recent
        self._recent.clear()

    def bound(self, origin: float, correction: float, set_since: float) -> None:
        """Mend those from before the last jump that cannot be right: too late, or from before `set_since`.

        One that is merely too early stays, since a machine that has slept looks just the same.
        """

        def right(timestamp: Timestamp) -> float:
            latest = origin + (self._started if timestamp.made is None else timestamp.made)
            if set_since <= timestamp.time <= latest + self._tolerance:
                return timestamp.time
            if timestamp.made is not None:
                return latest
            shifted = timestamp.time + correction  # if the clock is as wrong as it was before the boot
            return shifted if correction < 0 and shifted <= latest + self._tolerance else UNKNOWN

        self._earlier = self._mend(self._earlier, right)

    def clear(self) -> None:
        self._recent.clear()
        self._earlier.clear()

    def corrections(self) -> list[tuple[float, float]]:
        corrections, self._corrections = self._corrections, []
        return corrections

    def _mend(self, timestamps: deque[Timestamp], right: Callable[[Timestamp], float]) -> deque[Timestamp]:
        mended = deque((timestamp._replace(time=right(timestamp)) for timestamp in timestamps), _KEPT)
        self._corrections += [
            (old.time, new.time) for old, new in zip(timestamps, mended, strict=True) if old != new
        ]
        return mended


_SET = 1e9  # a clock before September 2001 has not been set
_MOST_VOTES = 3  # more would only make news at each link that comes up
_ORIGINS = 16  # of other clocks, that are remembered
_PROBATION = 60.0  # after which a clock that went back is believed with no witness


class Vote(NamedTuple):
    offset: float  # from the own clock, at most
    slack: float  # by which the offset may be too high
    votes: int
    steady: bool


def tolerance_for(window: float | None, pace: float | None = None) -> float:
    """By how much two clocks may differ and still agree. Nodes that each keep a `pace` wait only briefly for others."""
    return max(2.0, min((window or math.inf) / 10, 30.0 if pace is None else min(pace / 2, 5.0)))


class NetworkClock:
    """`read` is the node's own clock, and `steady` one that never jumps. Any thread may call `now` and `timestamp`.

    A peer's clock is measured over a round trip, so a slow link cannot make a clock look wrong. Each node holds a
    vote among itself and its peers, and follows the best of its own vote and theirs. That way a node with one peer
    knows which of the two is wrong.
    """

    def __init__(self, read: Callable[[], float], steady: Callable[[], float], tolerance: float) -> None:
        self._read = read
        self._steady = steady
        self.tolerance = tolerance
        self._lock = threading.RLock()
        self._last = read(), steady()
        self._peers: dict[int, tuple[float, float]] = {}  # offset and slack, since the last jump
        self._theirs: dict[int, Beacon] = {}
        self._unconfirmed = UnconfirmedTimes(tolerance, steady())
        self._origins: deque[float] = deque(maxlen=_ORIGINS)  # a jump to one of these is no new time
        self._on_probation = False
        self._outvoted = False  # by a majority, which may have gone since
        self._slack = 0.0
        self.correction = 0.0
        self.confirmed = False  # two clocks or more keep the time that `now` gives
        self.jumps = 0
        self.jump = 0.0  # the last one, while nobody has confirmed it
        self.last_jump = 0.0
        self.jumped_at = steady()  # or started
        self.turns = 0  # how often `now` was set back or corrected

    def now(self) -> float:
        with self._lock:
            return self._sample() + self.correction

    @property
    def reliable(self) -> bool:
        """Whether nothing speaks against the own clock, but perhaps one other."""
        return not (self.jump or self._outvoted) and self._last[0] >= _SET

    def timestamp(self) -> Timestamp:
        """For a reading that arrives now. If it proves wrong, `corrections` gives the right time."""
        with self._lock:
            # A window leaves out its own end, and one that ends now must hold this reading.
            time = math.nextafter(self.now() - self._slack, -math.inf)
            if not self.confirmed:
                self._unconfirmed.add(Timestamp(time, self._last[1]))
            return Timestamp(time, self._last[1])

    def inherit(self, timestamps: Iterable[Timestamp]) -> None:
        """Those that were still unconfirmed when the node last stopped."""
        with self._lock:
            self._unconfirmed.inherit(timestamps, self._origin)

    def corrections(self) -> list[tuple[float, float]]:
        """The timestamps that proved wrong since the last call, each with its right time."""
        with self._lock:
            if self._on_probation and self._steady() - self.jumped_at > _PROBATION:
                self._mend_impossible()
            return self._unconfirmed.corrections()

    def surely(self, window: float, horizon: float, witness: float | None) -> float:
        """A time that has surely passed, by which to delete readings that are kept for `horizon`.

        `witness` is one that had passed at the start, for a node that has no peers to ask.
        """
        with self._lock:
            now, elapsed = self.now(), self._steady() - self.jumped_at
            if elapsed > horizon:  # whatever the clock says, all that was stored before is too old
                return now
            if self.confirmed:  # but clocks that share a time server go wrong together
                return now - self.last_jump if self.last_jump > window else now
            if witness is None:
                return -math.inf
            return now - max(self.last_jump, 0.0) if self.jumps else min(now, witness + elapsed)

    def measured(self, peer: int) -> bool:
        return peer in self._peers

    def disputed_by(self) -> list[int]:
        """The peers that keep another time, where no majority settles it."""
        with self._lock:
            apart = [peer for peer, (offset, _) in self._peers.items() if abs(offset) > self.tolerance]
            return [] if self.confirmed else apart

    def beacon(self, echo: Beacon | None = None, answer: bool = False) -> Beacon:
        with self._lock:
            clock, vote = self._sample(), self.own_vote()
            return Beacon(
                clock=float(clock),
                jumps=self.jumps,
                echo=echo and (echo.clock, echo.jumps),
                answer=answer,
                offset=vote.offset,
                votes=vote.votes,
                steady=self.reliable,
            )

    def hear(self, peer: int, beacon: Beacon) -> bool:
        """True if it ends a round trip that was too slow to tell the peer's time well."""
        with self._lock:
            clock = self._sample()
            before = self._theirs.get(peer)
            vague = False
            if before is not None and before.jumps != beacon.jumps:
                self._peers.pop(peer, None)
            self._theirs[peer] = beacon
            if beacon.echo is not None and beacon.echo[1] == self.jumps:
                low, high = self._narrowed(
                    peer, *sorted((beacon.clock - clock, beacon.clock - beacon.echo[0]))
                )
                vague = high - low > self.tolerance / 4
                agrees = low <= self.tolerance and high >= -self.tolerance
                self._peers[peer] = (0.0, 0.0) if agrees else (high, high - low)
                if not agrees:
                    self._remember(clock + low - self._last[1])
            self._decide()
            return vague

    def lose(self, peer: int) -> None:
        with self._lock:
            self._peers.pop(peer, None)
            self._theirs.pop(peer, None)

    def own_vote(self) -> Vote:
        with self._lock:
            clocks = [Vote(0.0, 0.0, 1, self.reliable)]
            clocks += [Vote(*found, 1, self._theirs[peer].steady) for peer, found in self._peers.items()]
            return max((self._backed(clock, clocks) for clock in clocks), key=self._rank)

    def _narrowed(self, peer: int, low: float, high: float) -> tuple[float, float]:
        """A slow round trip must not undo what a quick one has shown."""
        offset, slack = self._peers.get(peer, (0.0, 0.0))
        both = max(low, offset - slack), min(high, offset)
        return both if offset and both[0] <= both[1] else (low, high)

    def _backed(self, clock: Vote, clocks: list[Vote]) -> Vote:
        near = [other for other in clocks if abs(other.offset - clock.offset) <= self.tolerance]
        steady = len(near) > 1 or clock.steady
        return clock._replace(votes=min(len(near), _MOST_VOTES), steady=steady)

    def _rank(self, vote: Vote) -> tuple[bool, int, bool, float]:
        """Of two equals the earlier wins, since following it lets no reading expire."""
        return self._last[0] + vote.offset >= _SET, vote.votes, vote.steady, -vote.offset

    def _decide(self) -> None:
        if not self._peers:
            return
        votes = [self.own_vote()]
        for peer, (offset, slack) in self._peers.items():
            theirs = self._theirs[peer]
            # A peer's vote may rest on what this clock read before it jumped, so only a majority counts.
            if theirs.votes > 1:
                votes.append(Vote(offset + theirs.offset, slack, theirs.votes, True))
        best = max(votes, key=self._rank)
        before, own = self.correction, abs(best.offset) <= self.tolerance
        # The earliest of the clocks that agree need not be the one that was measured best.
        lows = [at - slack for at, slack in self._peers.values() if abs(at - best.offset) <= self.tolerance]
        slack = max(0.0, best.offset - max([best.offset - best.slack, *lows]))
        self.correction, self._slack = (0.0, 0.0) if own else (best.offset, slack)
        self.confirmed = best.votes > 1
        if abs(self.correction - before) > self.tolerance:
            self.turns += 1
            self._unconfirmed.follow(self._origin)
        if self.confirmed:
            self._mend_impossible()
            self._unconfirmed.clear()
            self._remember(self._origin)
            self.jump, self._outvoted = 0.0, not own

    @property
    def _origin(self) -> float:
        return self._last[0] + self.correction - self._slack - self._last[1]

    def _remember(self, origin: float) -> None:
        if not self._was_seen(origin):
            self._origins.append(origin)

    def _was_seen(self, origin: float) -> bool:
        return any(abs(origin - seen) <= self.tolerance for seen in self._origins)

    def _sample(self) -> float:
        (before, then), self._last = self._last, (self._read(), self._steady())
        clock, steady = self._last
        jump = clock - before - (steady - then)
        # A clock that stands still, as one that follows a log does, has not jumped.
        if jump > self.tolerance or clock < before - self.tolerance:
            self._note_jump(jump)
        return clock

    def _note_jump(self, jump: float) -> None:
        self.jumps, self.jumped_at, self.confirmed = self.jumps + 1, self._last[1], False
        self.last_jump, self._outvoted = jump, False
        self._peers.clear()
        if self.correction and abs(jump - self.correction) <= self.tolerance + self._slack:
            self.correction = self._slack = self.jump = 0.0  # it was set right
            return
        returned = abs(jump + self.jump) <= self.tolerance or self._was_seen(self._origin)
        mended = returned or (jump > _SET / 10 and self._last[0] - jump < _SET)
        if mended:
            self._unconfirmed.follow(self._origin)
        else:
            self._unconfirmed.break_off()
        self.jump, self._on_probation = 0.0 if mended else jump, True
        self.turns += jump < 0 or mended

    def _mend_impossible(self) -> None:
        now, self._on_probation = self._last[0] + self.correction, False
        self._unconfirmed.bound(self._origin, self.correction, _SET if now > 1.1 * _SET else -math.inf)
