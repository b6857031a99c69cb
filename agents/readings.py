"""An agent's own readings."""

from typing import Protocol

import numpy as np

from ..model.arrays import Indices, Mask, Vector
from ..model.clock import Clock
from ..model.errors import InputError
from ..model.observations import Observations
from ..protocols.readings.observations import HeldReadings, pooled, summarise
from .blueprint import Blueprint
from .events import Holdings, Observe


class ReadingSource(Protocol):
    """What an estimate is made from."""

    def observations(self, as_of: float | None) -> HeldReadings: ...

    def history(self, as_of: float | None) -> Observations: ...


class Readings:
    """Those with times or errors are kept singly, and with a window two windows' worth. The rest are folded at once.

    A reading that states no error gets the median of those that its sensor stated last.
    """

    def __init__(
        self, blueprint: Blueprint, agent: int, holdings: Holdings | None = None, own: Indices | None = None
    ) -> None:
        self._own = blueprint.roster.owned[agent] if own is None else own
        self._transform = blueprint.model.transform
        self._window, self._time = blueprint.window, blueprint.model.settings.time
        self._clear()
        if holdings is not None:
            self._restore(holdings)

    def _clear(self) -> None:
        none = np.zeros(len(self._own))
        self._folded = [
            Observations.by_sensor(none, none, none, none) for _ in self._transform.components(none[:0])
        ]
        self._batches: list[Observe] = []
        self._usual_error = none  # in the readings' unit
        self._folded_error = none  # on the scale
        self._forgotten_until: float | None = None

    def add(self, batch: Observe) -> None:
        rows = np.searchsorted(self._own, batch.sensors)
        if rows.max(initial=-1) >= len(self._own) or (self._own[rows] != batch.sensors).any():
            raise InputError("an agent takes readings only of the sensors that it owns.")
        if any(
            each is not None and each.shape != rows.shape
            for each in (batch.values, batch.times, batch.errors)
        ):
            raise InputError("each reading needs one sensor, one value, and at most one time and one error.")
        if batch.errors is not None and not (batch.errors >= 0).all():
            raise InputError("a reading's error is a standard deviation, and cannot be negative.")
        components = self._transform.components(batch.values)
        if self._window is not None and batch.times is None:
            raise InputError("a sliding window needs the time of each reading.")
        if batch.replace:
            self._clear()
            batch = batch.model_copy(update={"replace": False})
        if batch.errors is not None:
            self._usual_error = self._usual_error.copy()
            self._usual_error[np.unique(rows)] = _medians(rows, batch.errors)
        elif batch.times is None:
            self._fold(rows, batch.values, components)
            return
        elif self._usual_error.any():
            batch = batch.model_copy(update={"errors": self._usual_error[rows]})
        self._batches.append(batch)

    def observations(self, as_of: float | None) -> HeldReadings:
        """Of the readings with as_of − window ≤ time < as_of; of all, if either is not set."""
        held = self._joined()
        if self._window is not None and as_of is not None and self._batches and held.times is not None:
            start = as_of - self._window
            self._forget(held, held.times, start, start - self._window)
            held = _some(held, (held.times >= start) & (held.times < as_of))
        errors = None if held.errors is None else self._transform.errors(held.values, held.errors)
        rows, values = np.searchsorted(self._own, held.sensors), self._transform.components(held.values)
        return HeldReadings(self._folded, self._folded_error, rows, values, held.times, errors)

    def timed(self, as_of: float | None) -> tuple[Indices, Vector, Vector, Vector | None]:
        """Of each reading that has a time: its place among the own sensors, value, time and error, on the scale."""
        held = self.observations(as_of).timed()
        return held.row, held.values[0], np.zeros(0) if held.time is None else held.time, held.error

    def history(self, as_of: float | None) -> Observations:
        """The readings as cells, for `[time]`."""
        if self._time is None or self._time.step is None:
            raise InputError('time.step = "auto" needs readings from a file. Give a length, such as "10min".')
        return Observations.of(Clock(self._time.step), *self.timed(as_of))

    def holdings(self) -> Holdings:
        first, *others = self._folded
        return Holdings(
            count=first.count,
            average=first.average,
            scatter=first.scatter,
            window=self._joined() if self._batches else None,
            forgotten_until=self._forgotten_until,
            error=self._usual_error if self._usual_error.any() else None,
            folded_error=self._folded_error if self._folded_error.any() else None,
            east=np.array([others[0].average, others[0].scatter]) if others else None,
        )

    def _restore(self, holdings: Holdings) -> None:
        none = self._usual_error
        parts = [(holdings.average, holdings.scatter), *([] if holdings.east is None else [holdings.east])]
        self._folded = [
            Observations.by_sensor(holdings.count, average, scatter, none) for average, scatter in parts
        ]
        self._batches = [holdings.window] if holdings.window else []
        self._usual_error = none if holdings.error is None else holdings.error
        self._folded_error = none if holdings.folded_error is None else holdings.folded_error
        self._forgotten_until = holdings.forgotten_until

    def _fold(self, rows: Indices, readings: Vector, components: list[Vector]) -> None:
        size, before = len(self._own), self._folded[0].count
        self._folded = [
            pooled(old, summarise(rows, new, size)) for old, new in zip(self._folded, components, strict=True)
        ]
        if self._usual_error.any():
            added = np.bincount(rows, self._transform.errors(readings, self._usual_error[rows]) ** 2, size)
            squares = before * self._folded_error**2 + added
            self._folded_error = np.sqrt(squares / np.maximum(self._folded[0].count, 1))

    def _forget(self, held: Observe, times: Vector, start: float, oldest: float) -> None:
        if self._forgotten_until is not None and start <= self._forgotten_until:
            raise InputError(
                "the window reaches back to readings that are no longer held. Ask for a later one."
            )
        kept = times >= oldest
        if not kept.all():
            self._forgotten_until = max(float(times[~kept].max()), self._forgotten_until or -np.inf)
        self._batches = [_some(held, kept)]

    def _joined(self) -> Observe:
        batches = self._batches or [Observe(sensors=self._own[:0], values=np.zeros(0))]
        if len(batches) == 1:
            return batches[0]
        times = [batch.times for batch in batches if batch.times is not None]
        errors = [np.zeros(len(batch.values)) if batch.errors is None else batch.errors for batch in batches]
        return Observe(
            sensors=np.concatenate([batch.sensors for batch in batches]),
            values=np.concatenate([batch.values for batch in batches]),
            times=np.concatenate(times) if len(times) == len(batches) else None,
            errors=np.concatenate(errors) if any(batch.errors is not None for batch in batches) else None,
        )


def _some(batch: Observe, keep: Mask) -> Observe:
    return batch.model_copy(
        update={name: column[keep] for name, column in batch if isinstance(column, np.ndarray)}
    )


def _medians(rows: Indices, values: Vector) -> Vector:
    """For each distinct row. Of two in the middle, the larger."""
    count = np.unique(rows, return_counts=True)[1]
    return values[np.lexsort((values, rows))][np.cumsum(count) - count + count // 2]
