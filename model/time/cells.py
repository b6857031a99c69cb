"""Time cut into steps, and readings gathered in cells: one sensor in one step."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import Array, Indices, Mask, Vector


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


@dataclass(frozen=True, eq=False)
class CellHistory:
    """The cells of some sensors that hold readings, in the order of `row` and then of `step`."""

    row: Indices  # the sensor's place among these sensors
    step: Indices
    count: Vector
    average: Vector
    error: Vector
    scatter: Vector  # the sum of squares about the average

    @classmethod
    def of(cls, clock: Clock, rows: Indices, values: Vector, times: Vector, errors: Vector | None) -> Self:
        """`errors` holds each reading's own standard deviation."""
        steps = clock.number(times)
        order = np.lexsort((steps, rows))
        rows, steps, values = rows[order], steps[order], values[order]
        fresh = np.ones(len(rows), dtype=np.bool_)
        fresh[1:] = (rows[1:] != rows[:-1]) | (steps[1:] != steps[:-1])
        cell = np.cumsum(fresh) - 1

        def total(terms: Vector | None) -> Vector:
            return np.bincount(cell, terms).astype(np.float64)

        count, first = total(None), values[fresh]
        average = first + total(values - first[cell]) / count
        error = np.zeros(len(count)) if errors is None else total(np.square(errors[order])) / count**2
        return cls(rows[fresh], steps[fresh], count, average, error, total(np.square(values - average[cell])))

    def __len__(self) -> int:
        return len(self.row)

    def where(self, keep: Mask) -> "CellHistory":
        return CellHistory(*(column[keep] for column in vars(self).values()))

    def spread(self, values: Array, rows: Indices, steps: Indices) -> Array:
        """The cells' `values` as a table of these rows and steps, both rising, with zeros in the gaps."""
        table = np.zeros((len(rows), len(steps), *values.shape[1:]))
        starts, ends = np.searchsorted(self.row, rows), np.searchsorted(self.row, rows, side="right")
        for place, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
            if start < end:
                cells = start + np.minimum(np.searchsorted(self.step[start:end], steps), end - start - 1)
                found = self.step[cells] == steps
                table[place, found] = values[cells[found]]
        return table

    def latest(self, rows: Indices, steps: Indices) -> Indices:
        """For each row and step, which broadcast, the last cell up to that step. −1 where there is none."""
        if not len(self):
            return np.full(np.broadcast_shapes(rows.shape, steps.shape), -1)
        first, width = self.step.min() - 1, np.ptp(self.step) + 2
        keys = self.row * width + (self.step - first)
        cells = np.searchsorted(keys, rows * width + np.clip(steps - first, 0, width - 1), side="right") - 1
        return np.where((cells >= 0) & (self.row[cells] == rows), cells, -1)

    def medians(self) -> tuple[Indices, Vector]:
        """The rows that have cells, and the median of each one's averages."""
        rows, starts, cells = np.unique(self.row, return_index=True, return_counts=True)
        ordered = self.average[np.lexsort((self.average, self.row))]
        return rows, (ordered[starts + (cells - 1) // 2] + ordered[starts + cells // 2]) / 2
