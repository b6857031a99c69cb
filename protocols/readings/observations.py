"""An agent's readings as the protocols get them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...model.arrays import Indices, Vector
from ...model.observations import Observations


@dataclass(frozen=True, eq=False)
class HeldReadings:
    """The single readings that an agent holds, and the moments of those that it has folded.

    `values` and `folded` have an entry for each component: one, or two for directions. All is on the model's scale.
    """

    folded: list[Observations]
    folded_error: Vector  # for each own sensor, the std of one folded reading
    row: Indices  # of each single reading's sensor, among the agent's own
    values: list[Vector]
    time: Vector | None
    error: Vector | None

    @property
    def sensors(self) -> int:
        return len(self.folded_error)

    @property
    def has_errors(self) -> bool:
        return bool(self.folded_error.any() or (self.error is not None and self.error.any()))

    def total(self, terms: Vector | None = None) -> Vector:
        """Over each sensor's single readings."""
        return np.bincount(self.row, terms, self.sensors).astype(np.float64)

    def timed(self) -> Self:
        """Without the single readings, if they have no times."""
        if self.time is not None:
            return self
        return replace(self, row=self.row[:0], values=[each[:0] for each in self.values], error=None)

    def moments(self, component: int) -> Observations:
        """With all readings weighted alike."""
        return pooled(self.folded[component], summarise(self.row, self.values[component], self.sensors))


def summarise(rows: Indices, values: Vector, sensors: int) -> Observations:
    def total(terms: Vector | None) -> Vector:
        return np.bincount(rows, terms, sensors).astype(np.float64)

    count = total(None)
    average = total(values) / np.maximum(count, 1)
    average += total(values - average[rows]) / np.maximum(count, 1)  # wins back the digits of a long sum
    return Observations.by_sensor(count, average, total(np.square(values - average[rows])), np.zeros(sensors))


def pooled(a: Observations, b: Observations) -> Observations:
    count = a.count + b.count
    share, gap = b.count / np.maximum(count, 1), b.average - a.average
    return Observations.by_sensor(
        count, a.average + share * gap, a.scatter + b.scatter + a.count * share * gap**2, a.error
    )
