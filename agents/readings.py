"""An agent's own readings. Protocols see only their moments."""

import numpy as np

from ..model.arrays import Indices, Vector
from ..model.errors import InputError
from ..protocols.census import Moments
from .blueprint import Blueprint
from .events import Holdings, Observe


class Readings:
    """With no window, readings are folded into running moments at once. With one, two windows' worth are kept."""

    def __init__(self, blueprint: Blueprint, agent: int, holdings: Holdings | None = None) -> None:
        self._own = blueprint.roster.owned[agent]
        self._model = blueprint.model
        self._window = blueprint.window
        none = np.zeros(len(self._own))
        self._moments = (
            Moments(holdings.count, holdings.average, holdings.scatter)
            if holdings
            else Moments(none, none, none)
        )
        self._batches = [holdings.window] if holdings and holdings.window else []
        self._forgotten_until = holdings.forgotten_until if holdings else None

    def add(self, batch: Observe) -> None:
        rows = np.searchsorted(self._own, batch.sensors)
        if rows.max(initial=-1) >= len(self._own) or (self._own[rows] != batch.sensors).any():
            raise InputError("an agent takes readings only of the sensors that it owns.")
        if batch.values.shape != rows.shape or (batch.times is not None and batch.times.shape != rows.shape):
            raise InputError("each reading needs one sensor, one value and at most one time.")
        values = self._model.to_scale(batch.values)
        if batch.replace:
            none = np.zeros(len(self._own))
            self._moments, self._batches, self._forgotten_until = Moments(none, none, none), [], None
        if self._window is None:
            self._moments = _pooled(self._moments, self._summarise(rows, values))
        elif batch.times is None:
            raise InputError("a sliding window needs the time of each reading.")
        else:
            self._batches.append(batch)

    def moments(self, as_of: float | None) -> Moments:
        """Of the readings with as_of − window ≤ time < as_of; of all, if either is not set."""
        if self._window is None or not self._batches:
            return self._moments
        sensors, values, times = self._joined()
        if as_of is not None:
            start = as_of - self._window
            if self._forgotten_until is not None and start <= self._forgotten_until:
                raise InputError(
                    "the window reaches back to readings that are no longer held. Ask for a later one."
                )
            kept = times >= start - self._window
            if not kept.all():
                self._forgotten_until = max(float(times[~kept].max()), self._forgotten_until or -np.inf)
            self._batches = [Observe(sensors=sensors[kept], values=values[kept], times=times[kept])]
            inside = (times >= start) & (times < as_of)
            sensors, values = sensors[inside], values[inside]
        return self._summarise(np.searchsorted(self._own, sensors), self._model.to_scale(values))

    def holdings(self) -> Holdings:
        window = None
        if self._batches:
            sensors, values, times = self._joined()
            window = Observe(sensors=sensors, values=values, times=times)
        return Holdings(**vars(self._moments), window=window, forgotten_until=self._forgotten_until)

    def _joined(self) -> tuple[Indices, Vector, Vector]:
        return (
            np.concatenate([batch.sensors for batch in self._batches]),
            np.concatenate([batch.values for batch in self._batches]),
            np.concatenate([batch.times for batch in self._batches if batch.times is not None]),
        )

    def _summarise(self, rows: Indices, values: Vector) -> Moments:
        def total(terms: Vector | None) -> Vector:
            return np.bincount(rows, terms, len(self._own)).astype(np.float64)

        count = total(None)
        average = total(values) / np.maximum(count, 1)
        average += total(values - average[rows]) / np.maximum(count, 1)  # wins back the digits of a long sum
        return Moments(count, average, total(np.square(values - average[rows])))


def _pooled(a: Moments, b: Moments) -> Moments:
    count = a.count + b.count
    share, gap = b.count / np.maximum(count, 1), b.average - a.average
    return Moments(count, a.average + share * gap, a.scatter + b.scatter + a.count * share * gap**2)
