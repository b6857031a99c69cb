"""The way in for a node's readings: each is checked, then stored, then given to the agent."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from functools import cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...model import limits
from ...model.arrays import Vector
from ...model.errors import InputError
from ...model.geometry.sites import Sites, numbers
from ...model.marks import stands_for_none
from ...model.schema import suggest
from ...protocols.log import Log
from ..events import Observe
from ..live_steps import time_told
from .clock import NetworkClock, Timestamp
from .payloads import Measured
from .peer_messages import NAMED
from .places import Places, Tracks
from .rows import Named, RowForm
from .sensor_watch import SensorWatch
from .setup import NodeSetup
from .store import Receipt, Row, Store
from .whereabouts import moved_to


class Timestamps:
    """Dates readings, and stores the times of an unconfirmed clock, so that they are mended also after a restart.

    A node that is `alone` keeps none, since nobody will ever confirm its clock.
    """

    def __init__(self, store: Store, clock: NetworkClock, alone: bool) -> None:
        self._store, self._clock, self._alone = store, clock, alone
        kept = store.timestamps()
        clock.inherit(
            Timestamp(time, made if boot and boot == boot_id() else None) for time, made, boot in kept
        )
        self._noted = bool(kept)
        self._corrections: list[tuple[float, float]] = []

    @property
    def trusted(self) -> bool:
        """Whether the clock is as sure as it will get."""
        return self._alone or self._clock.confirmed

    def now(self) -> float:
        time, made = self._clock.timestamp()
        if not self.trusted:
            self._store.add_timestamp(time, made or 0.0, boot_id())
            self._noted = True
        return time

    def unmended(self) -> bool:
        """Whether the store still holds times that have proved wrong."""
        self._corrections += self._clock.corrections()
        return bool(self._corrections)

    def mend(self) -> list[tuple[float, float]]:
        """Give the stored readings their right times. Gives each time that was wrong, with the right one."""
        trusted = self.trusted
        if self.unmended() or (trusted and self._noted):
            self._store.correct_times(self._corrections, final=trusted)
            self._noted &= not trusted
        corrections, self._corrections = self._corrections, []
        return corrections


@cache
def boot_id() -> str:
    """Names the span in which the steady clock runs on. Empty where the system does not tell."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


Times: TypeAlias = ArrayLike | datetime | None
_DAY = 86_400.0
_LATEST = 1e11  # the year 5138: such a time is not in seconds


class DeviceReading(NamedTuple):
    topic: str
    sensor: str
    measured: Measured


class Intake:
    def __init__(
        self, setup: NodeSetup, store: Store, clock: NetworkClock, give: Callable[[Observe], None]
    ) -> None:
        self._setup = setup
        self._window = setup.blueprint.window
        self._store = store
        self._clock = clock
        self._give = give
        self._lock = threading.RLock()
        self._places = Places(store)
        self._form = RowForm(setup.blueprint)
        self.tracks = Tracks(setup)
        self._secondary: dict[tuple[str, str], tuple[float, float]] = {}  # see `latest`
        alone = len(setup.blueprint.roster.agents) == 1
        self.timestamps = Timestamps(store, clock, alone)
        self._witness = (store.newest() or clock.now()) if alone else None
        self.sensors = setup.sensors()  # each with the number that the agent knows it by
        self.sites = setup.blueprint.roster.sites[setup.blueprint.roster.owned[setup.index]]
        self._restored = False
        self._started = clock.now()
        self.watch = SensorWatch(time_told(setup.blueprint), setup.settings.live.every, self._started)
        # Those that reported until the node went away, so that their silence is no fault.
        self._awaited: list[str] = []
        self.accepted = 0  # since the start, with those found then
        self.marks = 0  # values that stood for no reading
        self.given = 0  # to the agent, with those given again
        self.newest = -math.inf  # the latest time of any, where there is a window

    def restore(self, log: Log) -> None:
        """Hand over the readings that the node was deployed with, and those in the store."""
        setup, now = self._setup, self._clock.now()
        own = dict(zip(self.sensors, self.sites.coordinates.tolist(), strict=True))
        for sensor in self._places.settle(
            own, self.timestamps.now, setup.settings.moved, self.tracks.homeless
        ):
            log.warning("sensor moved", sensor=sensor, cause="its readings from the old place do not count")
        if (deployed := setup.readings) is not None:
            self.accepted += self._hand_over(deployed)
            times = deployed.times
            if self._window and times is not None and (old := int((times < now - self._window).sum())):
                log.warning("deployed readings left out", count=old, cause="they are older than live.window")
        skipped, revised = 0, False
        for page in self._store.pages():
            rows = self._usable(page)
            skipped += len(page) - len(rows)
            revised |= self._admit(rows, arrival=None)
        if revised:
            self.reload()
        self._restored = True
        if self._window is not None and (away := self._store.newest()) and away < now - self._window / 2:
            latest = {sensor: self.watch.latest(sensor) for sensor in self.sensors}
            self._awaited = [
                sensor for sensor, last in latest.items() if last and last[0] > away - self._window
            ]
        if skipped:
            cause = "their sensor is no longer this agent's, or they no longer suit the config"
            log.warning("stored readings left out", count=skipped, cause=cause)

    def observe(
        self,
        sensor: str,
        value: ArrayLike | None,
        time: Times = None,
        position: ArrayLike | None = None,
        covariates: Named | None = None,
        secondary: Named | None = None,
    ) -> None:
        """All of the readings or none."""
        with self._lock:
            self._require_own(sensor)
            self._form.require_known(covariates or {}, secondary or {})
            values = self._form.values(sensor, value, secondary or {})
            times = self._times(time, len(next(iter(values.values()))))
            if None in values:
                self._require_valid(sensor, values[None], times)
            rows = self._form.rows(sensor, times, values, position, covariates or {})
            for row in rows:
                self._require_placed(row)
            self._keep(rows)

    def latest(self, sensor: str, quantity: str | None) -> tuple[float, float] | None:
        """The time and the value of a sensor's last reading."""
        return self.watch.latest(sensor) if quantity is None else self._secondary.get((sensor, quantity))

    def whereabouts(self) -> Sites:
        """Of the node's sensors: one that moves is where it last was."""
        with self._lock:
            return moved_to(self.sites, list(self.sensors), self.tracks.latest())

    def receive(
        self, readings: Sequence[DeviceReading], receipts: Sequence[Receipt]
    ) -> list[tuple[DeviceReading, InputError]]:
        """Store the sound ones in one commit, and give back the others with their faults."""
        with self._lock:
            undated = any(reading.measured.time is None for reading in readings)
            now = self.timestamps.now() if undated else self._clock.now()
            span = self._span(now, device=True)
            sound: list[tuple[Row, bool]] = []
            refused: list[tuple[DeviceReading, InputError]] = []
            for reading in readings:
                try:
                    sound.append((self._row_of(reading, now, span), reading.measured.dated))
                except InputError as error:
                    refused.append((reading, error))
            held, rows = self._store.held(row for row, dated in sound if dated), list[Row]()
            for row, dated in sound:
                if not dated or row not in held:
                    rows.append(row)
                if dated:
                    held.add(row)
            self._keep(rows, receipts)
            return refused

    def own(self, sensors: dict[str, int], sites: Sites, since: Mapping[str, float]) -> None:
        """The node has other sensors, or some have moved. Those in `since` moved or went at these times."""
        with self._lock:
            positions = dict(zip(sensors, sites.coordinates.tolist(), strict=True))
            for sensor, time in since.items():
                self._places.reset(sensor, positions.get(sensor), time)
            self.sensors, self.sites = sensors, sites
            self.tracks.begin(sensors, sites)
            if self._restored:
                self._places.settle(positions, self.timestamps.now, (), self.tracks.homeless)
                self.reload()

    def faulty(self) -> dict[str, tuple[object, ...]]:
        """Sensors, by the names of their faults in a bulletin."""
        with self._lock:
            now, watch, own = self._clock.now(), self.watch, self.sensors
            just_back = abs(now - self._started) < (self._window or 0.0)
            found = {
                "refused": [each for each in watch.refused(now) if each.sensor in own],
                "overdue": watch.overdue(now),
                "resting": watch.resting(now),
                # With [time] the estimate finds those, and leaves them out.
                "unchanging": [] if self._setup.blueprint.model.settings.time else watch.unchanging(now),
                "awaited": self._awaited if just_back else [],
            }
            return {fault: tuple(sensors[:NAMED]) for fault, sensors in found.items()}

    def correct_times(self) -> bool:
        """Mend the times that a wrong clock gave. True if that changes what counts."""
        with self._lock:
            corrections, clock = dict(self.timestamps.mend()), self._clock
            latest = clock.now() + clock.tolerance if clock.confirmed else math.inf
            return self._places.mend(corrections, latest) or bool(corrections and self._window)

    def reload(self) -> None:
        """Give the agent all readings anew, in place of those that it holds."""
        with self._lock:
            stored = self._usable(list(chain.from_iterable(self._store.pages())))
            self.watch.forget()
            self.newest = -math.inf
            self.tracks.begin(self.sensors, self.sites)
            readings = self._readings_among(stored, arrival=None)
            self.tracks.take(readings)
            # The deployed readings go first, since later ones take their errors from them.
            deployed = [] if self._setup.readings is None else [self._setup.readings]
            first, *later = [*deployed, *self._batches(readings)] or [self._form.batch([], {}, False)]
            for each in (first.model_copy(update={"replace": True}), *later):
                self._hand_over(each)

    def forget_old(self) -> None:
        """Also with no window it takes the store's lock, and so finds out if that fails."""
        with self._lock:  # or a clock that jumps back meanwhile would date a new reading as an old one
            before = -math.inf
            if self._window is not None:
                # The network's present window may have ended up to `every` ago.
                horizon = 2 * self._window + self._setup.settings.live.every
                before = self._clock.surely(self._window, horizon, self._witness) - horizon
            # Asked last, since the clock may be corrected at any moment.
            self._store.forget_before(-math.inf if self.timestamps.unmended() else before)

    def _keep(self, rows: list[Row], receipts: Sequence[Receipt] = ()) -> None:
        if rows:
            self._store.add(rows, receipts)
            if self._admit(rows, self._clock.now()):
                self.reload()

    def _row_of(self, reading: DeviceReading, now: float, span: tuple[float, float]) -> Row:
        """The checks of `observe` at the cost of a few comparisons. Those on arrays only word a fault."""
        sensor, measured, time = reading.sensor, reading.measured, reading.measured.time
        self._require_own(sensor)
        row = Row(
            sensor=sensor,
            time=now if time is None else time,
            value=measured.value,
            quantity=measured.quantity,
            position=measured.position,
            covariates=measured.covariates,
        )
        if not (abs(row.value) <= limits.MAGNITUDE and self._valid(row)):
            values = numbers(row.value, f'the readings of sensor "{sensor}"').ravel()
            self._require_valid(sensor, values, np.array([row.time]))
        self._require_placed(row)
        if time is None:
            return row
        _require_within(span, time, time)
        if time < self._places.since(sensor):
            if not self.timestamps.trusted:  # nor, then, is the time of the move sure
                self._store.set_aside([row])
            raise InputError(f'sensor "{sensor}": the reading may be from before the sensor moved.')
        return row

    def _usable(self, rows: list[Row]) -> list[Row]:
        return [
            row
            for row in rows
            if row.sensor in self.sensors
            and row.quantity in self._form.quantities
            and self._valid(row)
            and self.tracks.fault(row) is None
        ]

    def _admit(self, rows: list[Row], arrival: float | None) -> bool:
        """True if a sensor has proved to move, or not to, and so the agent must be given its readings anew."""
        readings = self._readings_among(rows, arrival)
        revised = self.tracks.take(readings)
        for batch in self._batches(readings):
            self._hand_over(batch)
        self.accepted += len(readings)
        self.marks += len(rows) - len(readings)
        return revised

    def _readings_among(self, rows: list[Row], arrival: float | None) -> list[Row]:
        """Without the marks for no reading. Where there is a `valid_range`, that alone decides."""
        readings, ranged = list[Row](), self._setup.settings.valid_range is not None
        for row in rows:
            sensor, time, value, quantity = row[:4]
            latest = self.latest(sensor, quantity)
            is_mark = stands_for_none(value, latest and latest[1])
            if quantity is not None:  # neither the range nor the watch is for those
                if not is_mark:
                    self._secondary[sensor, quantity] = time, value
                    readings.append(row)
            elif is_mark and not ranged:
                self.watch.refuse(sensor, time, value, arrival, mark=True)
            else:
                self.watch.take(sensor, time, value, arrival)
                readings.append(row)
        return readings

    def _hand_over(self, batch: Observe) -> int:
        self._give(batch)
        self.given += len(batch.values)
        if batch.times is not None:
            self.newest = float(batch.times.max(initial=self.newest))
        return len(batch.values)

    def _batches(self, readings: list[Row]) -> list[Observe]:
        parts = zip(self.tracks.divided(readings), (False, True), strict=True)
        return [self._form.batch(rows, self.sensors, on_tracks) for rows, on_tracks in parts if rows]

    def _valid(self, row: Row) -> bool:
        low, high = self._setup.settings.valid_range or (-math.inf, math.inf)
        return row.quantity is not None or low <= row.value <= high

    def _require_placed(self, row: Row) -> None:
        if fault := self.tracks.fault(row):
            raise InputError(f'sensor "{row.sensor}": {fault}.')

    def _require_own(self, sensor: str) -> None:
        if sensor not in self.sensors:
            advice = suggest(sensor, list(self.sensors)[:20])
            raise InputError(f'agent "{self._setup.agent}" owns no sensor "{sensor}". {advice}')

    def _require_valid(self, sensor: str, values: Vector, times: Vector) -> None:
        """A value that is refused may be of a fire, so the watch is told."""
        low, high = self._setup.settings.valid_range or (-math.inf, math.inf)
        if (outside := (values < low) | (values > high)).any():
            value, now = float(values[outside][-1]), self._clock.now()
            time = min(float(times[outside][-1]), now)
            self.watch.refuse(sensor, time, value, now, mark=stands_for_none(value, None))
            raise InputError(f'sensor "{sensor}": {value:g} is outside valid_range = [{low:g}, {high:g}].')

    def _times(self, time: Times, count: int) -> Vector:
        if time is None:
            return np.full(count, self.timestamps.now())
        times = numbers(time.timestamp() if isinstance(time, datetime) else time, "times").ravel()
        if len(times) not in (1, count):
            raise InputError(f"{count} reading(s) need one time, or one each, not {len(times)}.")
        if len(times):
            _require_within(self._span(self._clock.now(), device=False), times.min(), times.max())
        return np.broadcast_to(times, count)

    def _span(self, now: float, device: bool) -> tuple[float, float]:
        """Of the times that are taken. A later one would sit in memory for good, waiting for its window."""
        if self._window is None:
            return -limits.MAGNITUDE, limits.MAGNITUDE
        leeway = self._leeway(now, device)
        return max(now - 2 * self._window - leeway, -limits.MAGNITUDE), min(now + _DAY + leeway, _LATEST)

    def _leeway(self, now: float, device: bool) -> float:
        """By how much the clock may be wrong. A device cannot try again, so only a confirmed one refuses its time."""
        clock = self._clock
        if clock.confirmed:
            return 0.0
        if device or (now < 365 * _DAY):
            return math.inf
        return abs(clock.jump) + (_DAY if self._witness is None else 0.0)


def _require_within(span: tuple[float, float], earliest: float, latest: float) -> None:
    advice = "Times are POSIX seconds. To stream old data, give the node a clock that follows them."
    if earliest < span[0]:
        raise InputError(f"a reading is more than two windows old, so it can never count. {advice}")
    if latest > span[1]:
        raise InputError(f"a reading is more than a day ahead of the node's clock. {advice}")
