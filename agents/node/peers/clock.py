"""The network's time: a node's own clock, unless the clocks around it outvote that."""

import math
import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from .messages import Beacon

_SET = 1e9  # a clock before September 2001 has not been set
_MOST_VOTES = 3  # more would only make news at each link that comes up
_STAMPS = 100_000  # that can still be mended
_PROBATION = 60.0  # after which a clock that went back is believed with no witness


class Vote(NamedTuple):
    offset: float  # from the own clock, at most
    slack: float  # by which the offset may be too high
    votes: int
    steady: bool


class _Stamp(NamedTuple):
    time: float
    made: float  # by the steady clock


def tolerance_for(window: float | None, pace: float | None = None) -> float:
    """By how much two clocks may differ and still agree. Nodes that each keep a `pace` wait only briefly for others."""
    return max(2.0, min((window or math.inf) / 10, 30.0 if pace is None else min(pace / 2, 5.0)))


class NetworkClock:
    """`read` is the node's own clock, and `steady` one that never jumps. Any thread may call `now` and `stamp`.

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
        self._recent: deque[_Stamp] = deque(maxlen=_STAMPS)  # not confirmed, since the last jump
        self._earlier: deque[_Stamp] = deque(maxlen=_STAMPS)
        self._moves: list[tuple[float, float]] = []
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

    def stamp(self) -> float:
        """The time for a reading that arrives now. If it proves wrong, `moves` gives the right one."""
        with self._lock:
            # A window leaves out its own end, and one that ends now must hold this reading.
            time = math.nextafter(self.now() - self._slack, -math.inf)
            if not self.confirmed:
                self._recent.append(_Stamp(time, self._steady()))
            return time

    def moves(self) -> list[tuple[float, float]]:
        """The stamps that proved wrong since the last call, each with its right time."""
        with self._lock:
            if self._earlier and self._steady() - self.jumped_at > _PROBATION:
                self._mend_impossible()
            moves, self._moves = self._moves, []
            return moves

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
                steady=not self.jump,
            )

    def hear(self, peer: int, beacon: Beacon) -> None:
        with self._lock:
            clock, before = self._sample(), self._theirs.get(peer)
            if before is not None and before.jumps != beacon.jumps:
                self._peers.pop(peer, None)
            self._theirs[peer] = beacon
            if beacon.echo is not None and beacon.echo[1] == self.jumps:
                low, high = sorted((beacon.clock - clock, beacon.clock - beacon.echo[0]))
                agrees = low <= self.tolerance and high >= -self.tolerance
                self._peers[peer] = (0.0, 0.0) if agrees else (high, high - low)
            self._decide()

    def lose(self, peer: int) -> None:
        with self._lock:
            self._peers.pop(peer, None)
            self._theirs.pop(peer, None)

    def own_vote(self) -> Vote:
        with self._lock:
            clocks = [Vote(0.0, 0.0, 1, not self.jump)]
            clocks += [Vote(*found, 1, self._theirs[peer].steady) for peer, found in self._peers.items()]
            return max((self._backed(clock, clocks) for clock in clocks), key=self._rank)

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
        self.correction, self._slack = (0.0, 0.0) if own else (best.offset, best.slack)
        self.confirmed = best.votes > 1
        if abs(self.correction - before) > self.tolerance:
            self.turns += 1
            self._recent = self._mend(self._recent, lambda _: True)
        if self.confirmed:
            self._mend_impossible()
            self._recent.clear()
            self.jump = 0.0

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
        self.last_jump = jump
        self._peers.clear()
        if self.correction and abs(jump - self.correction) <= self.tolerance + self._slack:
            self.correction = self._slack = self.jump = 0.0  # it was set right
            return
        returned = abs(jump + self.jump) <= self.tolerance
        was_set = jump > _SET / 10 and self._last[0] - jump < _SET
        if returned or was_set:
            self._recent = self._mend(self._recent, lambda _: True)
        else:
            self._earlier += self._recent
            self._recent.clear()
        self.jump = 0.0 if returned or was_set else jump
        self.turns += jump < 0 or returned or was_set

    def _mend_impossible(self) -> None:
        now = self._last[0] + self.correction
        self._mend(self._earlier, lambda time: time > now + self.tolerance or time < _SET < now - _SET / 10)
        self._earlier.clear()

    def _mend(self, stamps: deque[_Stamp], wrong: Callable[[float], bool]) -> deque[_Stamp]:
        origin = self._last[0] + self.correction - self._slack - self._last[1]
        mended = [_Stamp(origin + made, made) if wrong(time) else _Stamp(time, made) for time, made in stamps]
        self._moves += [(old.time, new.time) for old, new in zip(stamps, mended, strict=True) if old != new]
        return deque(mended, _STAMPS)
