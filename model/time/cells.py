"""Time cut into steps, and readings gathered in cells: one sensor in one step."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Array, Indices, Vector


@dataclass(frozen=True)
class Clock:
    """Steps of `step` seconds, numbered from the start of POSIX time."""

    step: float

    def number(self, times: ArrayLike) -> Indices:
        """In whole milliseconds, since 0.3 / 0.1 is less than 3."""
        return np.floor(np.asarray(times) * 1000 + 0.01).astype(np.int64) // round(self.step * 1000)

    def start(self, numbers: ArrayLike) -> Vector:
        return np.asarray(numbers, dtype=np.float64) * round(self.step * 1000) / 1000

    def steps_in(self, seconds: float) -> int:
        return math.ceil(seconds / self.step - 1e-9)


def as_dates(times: Vector) -> NDArray[np.datetime64]:
    """POSIX seconds as dates, to the second unless some need milliseconds."""
    if (times % 1).any():
        return np.round(times * 1000).astype(np.int64).astype("datetime64[ms]")
    return times.astype(np.int64).astype("datetime64[s]")


def iso(time: float) -> str:
    return f"{as_dates(np.array([time]))[0]}Z"


@dataclass(frozen=True, eq=False)
class CellValues:
    """Cells side by side, in arrays of one shape. A count of 0 is a gap.

    `error` is what the readings' own errors add to the variance of the average.
    """

    count: Array
    average: Array
    error: Array

    def noise(self, variance: float) -> Array:
        """The variance of each average about what its sensor would read without noise."""
        return variance / np.maximum(self.count, 1) + self.error
