"""The times that a clock gave to readings while no peer had confirmed it, so that they can be mended.

An *origin* is what a clock reads less what the steady clock does. It changes only when the clock is set.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

UNKNOWN = 0.0  # the time of a reading that was stamped wrongly, by nobody knows how much
_KEPT = 100_000


class Stamp(NamedTuple):
    time: float
    made: float | None  # by the steady clock; None if the machine has been booted since


class Stamps:
    def __init__(self, tolerance: float, started: float) -> None:
        self._tolerance = tolerance
        self._started = started
        self._recent: deque[Stamp] = deque(maxlen=_KEPT)  # since the last jump
        self._earlier: deque[Stamp] = deque(maxlen=_KEPT)
        self._moves: list[tuple[float, float]] = []

    def add(self, stamp: Stamp) -> None:
        self._recent.append(stamp)

    def inherit(self, stamps: Iterable[Stamp], origin: float) -> None:
        """Those of the node's earlier lives."""
        for stamp in stamps:
            same = stamp.made is not None and abs(stamp.time - stamp.made - origin) <= self._tolerance
            (self._recent if same else self._earlier).append(stamp)

    def follow(self, origin: float) -> None:
        """The clock has been wrong since its last jump, and this origin is the right one."""
        self._recent = self._mend(self._recent, lambda stamp: origin + (stamp.made or 0.0))

    def break_off(self) -> None:
        """The clock has jumped, and nothing tells whether it was wrong before or is now."""
        self._earlier += self._recent
        self._recent.clear()

    def bound(self, origin: float, correction: float, set_since: float) -> None:
        """Mend those from before the last jump that cannot be right: too late, or from before `set_since`.

        One that is merely too early stays, since a machine that has slept looks just the same.
        """

        def right(stamp: Stamp) -> float:
            latest = origin + (self._started if stamp.made is None else stamp.made)
            if set_since <= stamp.time <= latest + self._tolerance:
                return stamp.time
            if stamp.made is not None:
                return latest
            shifted = stamp.time + correction  # if the clock is as wrong as it was before the boot
            return shifted if correction < 0 and shifted <= latest + self._tolerance else UNKNOWN

        self._earlier = self._mend(self._earlier, right)

    def clear(self) -> None:
        self._recent.clear()
        self._earlier.clear()

    def moves(self) -> list[tuple[float, float]]:
        moves, self._moves = self._moves, []
        return moves

    def _mend(self, stamps: deque[Stamp], right: Callable[[Stamp], float]) -> deque[Stamp]:
        mended = deque((stamp._replace(time=right(stamp)) for stamp in stamps), _KEPT)
        self._moves += [(old.time, new.time) for old, new in zip(stamps, mended, strict=True) if old != new]
        return mended
