"""The one table of what was observed. Every fit and every solver reads it, with and without `[time]`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .arrays import Array, Indices, Mask, Vector
from .clock import Clock


@dataclass(frozen=True, eq=False)
class Observations:
    """A row sums up readings of one quantity, by one sensor at one place, in one step.

    Rows stand in the order of `quantity`, then of `sensor`, then of `step`.
    """

    sensor: Indices  # its rank among the sensors of whoever holds the table
    step: Indices  # all 0 for one map of a span
    count: Vector
    average: Vector
    scatter: Vector  # the sum of squares about the average
    error: Vector  # the variance that the average has beyond τ² + σ² / count
    quantity: Indices  # 0, but for directions: 0 is the north part, and 1 the east part
    place: Indices  # the number of the site in the roster

    @classmethod
    def by_sensor(cls, count: Vector, average: Vector, scatter: Vector, error: Vector) -> Self:
        """One row for each sensor, with no steps."""
        sensor = np.arange(len(count))
        zeros = np.zeros_like(sensor)
        return cls(sensor, zeros, count, average, scatter, error, quantity=zeros, place=sensor)

    @classmethod
    def joined(cls, tables: Sequence["Observations"]) -> Self:
        """The rows of one or more tables, as they come."""
        return cls(*map(np.concatenate, zip(*(vars(table).values() for table in tables), strict=True)))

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
        scatter, sensor = total(np.square(values - average[cell])), rows[fresh]
        return cls(sensor, steps[fresh], count, average, scatter, error, 0 * sensor, sensor)

    def __len__(self) -> int:
        return len(self.sensor)

    def where(self, keep: Mask) -> "Observations":
        return Observations(*(column[keep] for column in vars(self).values()))

    def of_quantity(self, quantity: int) -> "Observations":
        return self.where(self.quantity == quantity)

    def spread(self, values: Array, rows: Indices, steps: Indices) -> Array:
        """The cells' `values` as a table of these rows and steps, both rising, with zeros in the gaps."""
        table = np.zeros((len(rows), len(steps), *values.shape[1:]))
        starts, ends = np.searchsorted(self.sensor, rows), np.searchsorted(self.sensor, rows, side="right")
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
        keys = self.sensor * width + (self.step - first)
        cells = np.searchsorted(keys, rows * width + np.clip(steps - first, 0, width - 1), side="right") - 1
        return np.where((cells >= 0) & (self.sensor[cells] == rows), cells, -1)

    def medians(self) -> tuple[Indices, Vector]:
        """The rows that have cells, and the median of each one's averages."""
        rows, starts, cells = np.unique(self.sensor, return_index=True, return_counts=True)
        ordered = self.average[np.lexsort((self.average, self.sensor))]
        return rows, (ordered[starts + (cells - 1) // 2] + ordered[starts + cells // 2]) / 2
