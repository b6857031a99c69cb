"""Each sensor's readings as one row of numbers, for a network whose nodes share summaries."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...model.arrays import Matrix
from ...model.model import Model
from ...model.observations import Observations
from .errors import weighted_moments
from .observations import HeldReadings


@dataclass(frozen=True)
class SummaryFormat:
    """A row holds the count, the error of a reading, each component's average, and each one's scatter."""

    components: int
    noise: float | None

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(2 if model.transform.circular else 1, model.settings.noise.variance)

    @property
    def width(self) -> int:
        return 2 + 2 * self.components

    def pack(self, held: HeldReadings) -> Matrix:
        """Unless σ² is given, the weights of a sensor's readings are not known yet, so they count alike."""
        if self.noise is not None and held.has_errors:
            whole = [weighted_moments(held, each, self.noise) for each in range(self.components)]
            squares = whole[0].count ** 2 * whole[0].error
        else:
            whole = [held.moments(each) for each in range(self.components)]
            single = 0 if held.error is None else held.total(np.square(held.error))
            squares = single + held.folded[0].count * held.folded_error**2
        count = whole[0].count
        parts = [*(each.average for each in whole), *(each.scatter for each in whole)]
        return np.column_stack([count, np.sqrt(squares / np.maximum(count, 1)), *parts])

    def unpack(self, rows: Matrix) -> HeldReadings:
        count, error, *parts = rows.T
        size, none = self.components, np.zeros(len(rows))
        folded = [
            Observations.by_sensor(count, *each, none)
            for each in zip(parts[:size], parts[size:], strict=True)
        ]
        return HeldReadings(folded, error, np.zeros(0, np.int64), [none[:0]] * size, None, None)
