"""The way in for a node's readings: each is checked, then stored, then given to the agent."""

import math
import threading
from collections.abc import Callable
from datetime import datetime
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ....model.arrays import Vector
from ....model.errors import InputError
from ....model.geometry.sites import numbers
from ....model.schema import suggest
from ....protocols.log import Log
from ...events import Observe
from ..config.setup import NodeSetup
from .store import Row, Store

Times: TypeAlias = ArrayLike | datetime | None
_AHEAD = 86_400.0  # past this, a reading would sit in memory for good, waiting for its window


class Intake:
    def __init__(
        self, setup: NodeSetup, store: Store, clock: Callable[[], float], give: Callable[[Observe], None]
    ) -> None:
        self._setup = setup
        self._sensors = setup.sensors()
        self._window = setup.blueprint.window
        self._store = store
        self._clock = clock
        self._give = give
        self._lock = threading.Lock()
        self.accepted = 0  # since the start, with those found then
        self.newest = -math.inf  # the latest time of any, where there is a window

    def restore(self, log: Log) -> None:
        """Hand over the readings that the node was deployed with, and those in the store."""
        if self._setup.readings is not None:
            self._setup.blueprint.model.to_scale(self._setup.readings.values)
            self._hand_over(self._setup.readings)
            times = self._setup.readings.times
            if (
                self._window
                and times is not None
                and (old := int((times < self._clock() - self._window).sum()))
            ):
                log.warning("deployed readings left out", count=old, cause="they are older than live.window")
        self.forget_old()
        skipped = 0
        for page in self._store.pages():
            rows = [row for row in page if row[0] in self._sensors and self._valid(row[2])]
            skipped += len(page) - len(rows)
            if rows:
                self._hand_over(self._batch(rows))
        if skipped:
            cause = "their sensor is no longer this agent's, or their value no longer valid"
            log.warning("stored readings left out", count=skipped, cause=cause)

    def observe(self, sensor: str, value: ArrayLike, time: Times = None, *, once: bool = False) -> None:
        """All of the readings or none. With `once`, a reading that is stored already is not taken again."""
        if sensor not in self._sensors:
            own = list(self._sensors)[:20]
            raise InputError(f'agent "{self._setup.agent}" owns no sensor "{sensor}". {suggest(sensor, own)}')
        values = numbers(value, f'the readings of sensor "{sensor}"').ravel()
        self._check(sensor, values)
        times = self._times(time, len(values))
        rows = [(sensor, *pair) for pair in zip(times.tolist(), values.tolist(), strict=True)]
        with self._lock:
            if rows := [row for row in rows if not (once and self._store.holds(row))]:
                self._store.add(rows)
                self._hand_over(self._batch(rows))

    def forget_old(self) -> None:
        if self._window is not None:
            # The network's present window may have ended up to `every` ago.
            self._store.forget_before(self._clock() - 2 * self._window - self._setup.settings.live.every)

    def _hand_over(self, batch: Observe) -> None:
        self._give(batch)
        self.accepted += len(batch.values)
        if batch.times is not None:
            self.newest = float(batch.times.max(initial=self.newest))

    def _batch(self, rows: list[Row]) -> Observe:
        sensors, times, values = zip(*rows, strict=True)
        return Observe(
            sensors=np.array([self._sensors[sensor] for sensor in sensors]),
            values=np.array(values),
            times=None if self._window is None else np.array(times),
        )

    def _valid(self, value: float) -> bool:
        low, high = self._setup.settings.valid_range or (-math.inf, math.inf)
        transform = self._setup.blueprint.model.settings.transform
        return low <= value <= high and (transform.scale == "linear" or value + transform.offset > 0)

    def _check(self, sensor: str, values: Vector) -> None:
        low, high = self._setup.settings.valid_range or (-math.inf, math.inf)
        if len(outside := values[(values < low) | (values > high)]):
            raise InputError(
                f'sensor "{sensor}": {outside[0]:g} is outside valid_range = [{low:g}, {high:g}].'
            )
        self._setup.blueprint.model.to_scale(values)

    def _times(self, time: Times, count: int) -> Vector:
        now = self._clock()
        if time is None:
            # A window leaves out its own end, and one that ends now must hold this reading.
            return np.full(count, math.nextafter(now, -math.inf))
        times = numbers(time.timestamp() if isinstance(time, datetime) else time, "times").ravel()
        if len(times) not in (1, count):
            raise InputError(f"{count} reading(s) need one time, or one each, not {len(times)}.")
        if self._window is not None and len(times):
            advice = "Times are POSIX seconds. To stream old data, give the node a clock that follows them."
            if times.min() < now - 2 * self._window:
                raise InputError(f"a reading is more than two windows old, so it can never count. {advice}")
            if times.max() > now + _AHEAD:
                raise InputError(f"a reading is more than a day ahead of the node's clock. {advice}")
        return np.broadcast_to(times, count)
