"""What only a sensor's own gateway can see: that it has fallen silent, repeats itself, or sends what is refused."""

import math
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise

from .peer_messages import Refused

_BEATS, _FEWEST_BEATS = 17, 4  # from which a sensor's usual interval is taken
_AT_ONCE = 1.0  # seconds, within which readings are one beat
_INTERVALS = 3  # of its usual ones, after which a sensor is overdue
_REST = 1800.0  # seconds, from which on a pause may be a habit
_HABITS = (86_400.0, 7 * 86_400.0)  # the periods with which a sensor may rest
_SLACK = 0.25  # the share of a pause by which its ends may move
_REPEATS = 8
_LONGER = 3  # times its usual run of one value, after which a sensor that rounds is unchanging
_WITHOUT_WINDOW = 6 * 3600.0  # for which a fault is then told of


class _Pulse:
    def __init__(self) -> None:
        self._beats = deque[float](maxlen=_BEATS)
        self._pauses = deque[tuple[float, float]](maxlen=_BEATS)  # from one beat to the next

    def beat(self, time: float) -> None:
        if self._beats and time < self._beats[-1] + _AT_ONCE:
            return
        if self._beats and time - self._beats[-1] >= _REST and time > self.due(-math.inf, 0) > -math.inf:
            self._pauses.append((self._beats[-1], time))
        self._beats.append(time)

    def rests(self, now: float) -> bool:
        """Whether it paused like this a day or a week ago, and came back, as a sensor on solar power does."""
        for start, end in self._pauses:
            slack = (end - start) * _SLACK
            for period in _HABITS:
                if abs(self._beats[-1] - period - start) <= slack and now - period <= end + slack:
                    return True
        return False

    def due(self, since: float, least: float) -> float:
        """When the next beat is overdue, or −∞ if that is not known yet. The longest pause may have been an outage."""
        if len(self._beats) < _FEWEST_BEATS:
            return -math.inf
        usual = sorted(later - earlier for earlier, later in pairwise(self._beats))[-2]
        return max(self._beats[-1], since) + max(_INTERVALS * usual, least)


@dataclass
class _Sensor:
    # A logger may send an hour's readings at once, or each a little late. So both times must be overdue.
    taken: _Pulse = field(default_factory=_Pulse)
    arrived: _Pulse = field(default_factory=_Pulse)
    away_until: float = -math.inf  # its last readings came from the store, and the node was not listening
    latest: tuple[float, float] | None = None  # the time and the value of its last reading
    repeats: int = 0  # of that value
    runs: deque[int] = field(default_factory=lambda: deque(maxlen=_BEATS))  # the repeats of the values before
    changed: float = -math.inf  # the time of the last other value
    refused: Refused | None = None
    refused_at: float = -math.inf


class SensorWatch:
    """It tells of a fault for a `span` of time. `every` is the time between estimates."""

    def __init__(self, span: float | None, every: float, started: float) -> None:
        self._span, self._every, self._started = span or _WITHOUT_WINDOW, every, started
        self._sensors: dict[str, _Sensor] = {}

    def take(self, sensor: str, time: float, value: float, arrival: float | None) -> None:
        """A reading with no `arrival` is from the store."""
        own = self._heard(sensor, time, arrival)
        if own.latest is not None and own.latest[1] != value:
            own.runs.append(own.repeats)
            own.repeats, own.changed = 0, own.latest[0]
        own.latest, own.repeats = (time, value), own.repeats + 1
        if own.refused is not None and own.refused.lasts and time >= own.refused_at:
            own.refused = own.refused.model_copy(update={"lasts": False})

    def refuse(self, sensor: str, time: float, value: float, arrival: float | None, mark: bool) -> None:
        """A value outside `valid_range`, or a `mark` that stands for no reading."""
        own = self._heard(sensor, time, arrival)
        rounded = float(f"{value:.10g}" if mark else f"{value:.3g}")
        goes_on = own.refused if own.refused and own.refused.lasts and own.refused.mark == mark else None
        if goes_on is None or abs(rounded) > abs(goes_on.reading):
            own.refused = Refused(sensor=sensor, reading=rounded, mark=mark)
        own.refused_at = max(time, own.refused_at)

    def forget(self) -> None:
        """Before all stored readings are taken again. Values outside the range are not among those."""
        self._sensors = {
            sensor: _Sensor(refused=own.refused, refused_at=own.refused_at)
            for sensor, own in self._sensors.items()
            if own.refused is not None and not own.refused.mark
        }

    def latest(self, sensor: str) -> tuple[float, float] | None:
        """The time and the value of its last reading."""
        own = self._sensors.get(sensor)
        return own and own.latest

    def overdue(self, now: float) -> list[str]:
        def is_overdue(own: _Sensor) -> bool:
            due = max(pulse.due(own.away_until, 2 * self._every) for pulse in (own.taken, own.arrived))
            return -math.inf < due < now and not own.taken.rests(now)

        return sorted(sensor for sensor, own in self._sensors.items() if is_overdue(own))

    def resting(self, now: float) -> list[str]:
        return sorted(sensor for sensor, own in self._sensors.items() if own.taken.rests(now))

    def unchanging(self, now: float) -> list[str]:
        def is_unchanging(own: _Sensor) -> bool:
            if own.latest is None or not own.changed < now - self._span <= own.latest[0]:
                return False
            usual = max(sorted(own.runs)[:-1], default=0)  # in the longest it may have been stuck
            return own.repeats >= max(_REPEATS, _LONGER * usual)

        return sorted(sensor for sensor, own in self._sensors.items() if is_unchanging(own))

    def refused(self, now: float) -> list[Refused]:
        return [
            own.refused
            for _, own in sorted(self._sensors.items())
            if own.refused is not None and own.refused_at >= now - self._span
        ]

    def _heard(self, sensor: str, time: float, arrival: float | None) -> _Sensor:
        own = self._sensors.get(sensor) or self._sensors.setdefault(sensor, _Sensor())
        own.taken.beat(time)
        own.away_until = self._started if arrival is None else -math.inf
        if arrival is not None:
            own.arrived.beat(arrival)
        return own
