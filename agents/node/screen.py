"""Finds what a broken sensor sends: wild values, which are kept out of the map, or one value for ever."""

import math
import re
from dataclasses import dataclass

_NEVER_REAL = 1e20
_WILD = 100.0  # times the largest value so far
_MARKED = 5.0  # the same, for a value that devices send in place of a reading
_SMALLEST_SCALE = 10.0  # rain after a dry spell, or a thaw from 0.1 degrees, is not wild
_MARKS = re.compile(r"999+(\.9*|\.25)?|3276[78]|65535|6553\.5|3276\.[78]|2147483647|4294967295")
_FIRST = 3  # readings, of which the largest is judged by the others
_REPEATS = 8
_WITHOUT_WINDOW = 6 * 3600.0  # for which a fault is then told of


@dataclass
class _Run:
    """Of equal values."""

    value: float
    after: float  # the time of the last other value
    last: float
    count: int = 1


class Screen:
    """It errs toward letting a value in: one that is merely far off is for the network's test for suspects.

    Where a `valid_range` is given, that alone decides. On a `skewed` scale any size is to be expected.
    """

    def __init__(self, window: float | None, ranged: bool, skewed: bool) -> None:
        self._span = window or _WITHOUT_WINDOW
        self._ranged = ranged
        self._skewed = skewed
        self._scale: float | None = None
        self._first: list[float] = []
        self._runs: dict[str, _Run] = {}
        self._wild: dict[str, float] = {}  # sensor -> the time of its last
        self._large: set[str] = set()  # whose last value was wild by its size alone
        self.revised = False  # a verdict has proved wrong, so all readings must pass again

    def trust(self, largest: float) -> None:
        """Values of this size are real."""
        self._scale, self._first = max(self._scale or 0.0, largest, _SMALLEST_SCALE), [0.0] * _FIRST

    def admits(self, sensor: str, time: float, value: float) -> bool:
        if self._is_wild(abs(value)) and not self._is_borne_out(sensor, abs(value)):
            self._wild[sensor] = max(time, self._wild.get(sensor, time))
            return False
        self._large.discard(sensor)
        self._learn(abs(value))
        run = self._runs.get(sensor)
        if run is None or run.value != value:
            self._runs[sensor] = _Run(value, -math.inf if run is None else run.last, time)
        else:
            run.count, run.last = run.count + 1, time
        return True

    def latest(self, sensor: str) -> tuple[float, float] | None:
        """The time and the value of the last reading that was let in."""
        run = self._runs.get(sensor)
        return run and (run.last, run.value)

    def wild(self, now: float) -> list[str]:
        return sorted(sensor for sensor, time in self._wild.items() if time >= now - self._span)

    def unchanging(self, now: float) -> list[str]:
        start, runs = now - self._span, self._runs.items()
        return sorted(
            sensor for sensor, run in runs if run.count >= _REPEATS and run.after < start <= run.last
        )

    def forget(self) -> None:
        """Before all readings pass again."""
        self._runs, self._wild, self.revised = {}, {}, False

    def _is_borne_out(self, sensor: str, size: float) -> bool:
        """Where most sensors send such values, it is the field that has changed."""
        if size >= _NEVER_REAL or _is_mark(size):
            return False
        self._large.add(sensor)
        borne_out = len(self._large) > max(1, len(self._large | self._runs.keys()) / 2)
        if borne_out:
            self.trust(size)
            self._large, self.revised = set(), True
        return borne_out

    def _is_wild(self, size: float) -> bool:
        if self._ranged or size <= _MARKED * (self._scale or _SMALLEST_SCALE):
            return False
        if _is_mark(size):
            return True
        return size >= _NEVER_REAL if self._scale is None or self._skewed else size > _WILD * self._scale

    def _learn(self, size: float) -> None:
        if not size:  # as many devices send while they start
            return
        self._scale = max(self._scale or 0.0, size, _SMALLEST_SCALE)
        if len(self._first) < _FIRST:
            self._first = sorted([*self._first, max(size, _SMALLEST_SCALE)])
            if len(self._first) > 1:
                self._scale = self._first[-2]
                wild = self._is_wild(self._first[-1])
                self._scale, self.revised = self._first[-2 if wild else -1], self.revised or wild


def _is_mark(size: float) -> bool:
    return bool(_MARKS.fullmatch(f"{size:.10g}"))
