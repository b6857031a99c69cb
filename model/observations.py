"""The one table of what was observed. Every fit and every solver reads it, with and without `[time]`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .arrays import Array, Indices, Mask, Matrix, Vector, sorting
from .spikes import Jump

UNTIMED = -(1 << 52)  # the step of readings that have no time
_NOWHERE = 1e300  # a coordinate that no place has
# In milliseconds. Each divides the next, so that rows of one width pool exactly into those of a wider one. The
# widest is half an hour, so that readings just before and just after the hour can share a bin.
WIDTHS = np.array([1, 5, 10, 50, 100, 500, 1000, 5000, 15_000, 30_000, 150_000, 300_000, 600_000, 1_800_000])
# The steps that the longest record must touch, for each width. Past five minutes, a day's cycle would begin to blur.
_FEWEST_STEPS = np.where(WIDTHS <= 300_000, 10, 100)


def _no_columns() -> Matrix:
    return np.zeros((0, 0))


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
    quantity: Indices  # as in `Observe`. For directions, 0 is the north part, and 1 the east part.
    place: Indices  # the number of the sensor in the roster
    censored: Mask  # all its readings are at or below a limit of detection, and `average` is that limit
    # These have no columns unless some reading brought them. NaN is as the roster has it, or else unknown.
    position: Matrix = field(default_factory=_no_columns)
    covariates: Matrix = field(default_factory=_no_columns)  # averages, as in `reading_covariates`

    @classmethod
    def by_sensor(cls, count: Vector, average: Vector, scatter: Vector, error: Vector) -> Self:
        """One row for each sensor, with no steps."""
        sensor = np.arange(len(count))
        zeros = np.zeros_like(sensor)
        return cls(
            sensor, zeros, count, average, scatter, error, quantity=zeros, place=sensor, censored=zeros > 0
        )

    @classmethod
    def blank(cls, places: Indices, quantities: int) -> Self:
        """A row with no readings for each quantity, and each sensor at one of these places."""
        quantity, sensor = np.divmod(np.arange(quantities * len(places)), len(places) or 1)
        none = np.zeros(len(sensor))
        return cls(
            sensor=sensor,
            step=np.zeros_like(sensor),
            count=none,
            average=none,
            scatter=none,
            error=none,
            quantity=quantity,
            place=places[sensor],
            censored=none > 0,
        )

    @staticmethod
    def joined(tables: Sequence["Observations"]) -> "Observations":
        """The rows of one or more tables, as they come."""
        if len(tables) == 1:
            return tables[0]
        columns = {name: [getattr(table, name) for table in tables] for name in vars(tables[0])}
        for name in ("position", "covariates"):
            width = max(part.shape[1] for part in columns[name])
            columns[name] = [
                part if part.shape[1] else np.full((len(table) if width else 0, width), np.nan)
                for part, table in zip(columns[name], tables, strict=True)
            ]
        return Observations(*map(np.concatenate, columns.values()))

    def __len__(self) -> int:
        return len(self.sensor)

    def where(self, keep: Mask | Indices) -> "Observations":
        return Observations(
            *(column[keep] if column.shape != (0, 0) else column for column in vars(self).values())
        )

    def of_quantity(self, quantity: int) -> "Observations":
        return self.where(self.quantity == quantity)

    def substituted(self, rows: Mask | None = None) -> "Observations":
        """With half the limit for the censored ones among these rows, or among all. A limit below zero stays."""
        taken = self.censored if rows is None else self.censored & rows
        if not taken.any():
            return self
        share = np.where(taken & (self.average > 0), 0.5, 1.0)
        return replace(
            self,
            average=share * self.average,
            scatter=np.square(share) * self.scatter,
            censored=self.censored & ~taken,
        )

    def in_wider_steps(self, width: int, wider: int) -> "Observations":
        """The rows as they are, with steps of `width` milliseconds numbered by those that they lie in."""
        return replace(self, step=np.where(self.step == UNTIMED, UNTIMED, self.step * width // wider))

    def reading_variance(self, noise: float) -> Vector:
        """Of one reading of each row, at this σ². One with no variance at all must not divide by zero."""
        return np.maximum(noise + self.count * self.error, 1e-100)

    def pooled(self, noise: float | None = None, apart: Indices | None = None) -> "Observations":
        """One row for those that have the same quantity, sensor, position, step and label in `apart`.

        Rows that lack a covariate stay apart from those that have it, so that pooling in stages changes nothing.
        Given σ², readings count by the inverse of their variance; otherwise alike. The rows may come in any order.
        """
        if not len(self):
            return self
        keys = [
            *np.isnan(self.covariates).T,
            *np.nan_to_num(self.position, nan=_NOWHERE).T,
            self.place,
            self.step,
            self.sensor,
            self.quantity,
        ]
        keys = [key for key in (keys if apart is None else [apart, *keys]) if key.min() < key.max()]
        order, fresh = sorting(keys or [self.step]), np.full(len(self), False)
        fresh[0] = True
        for key in keys:
            ordered = key[order]
            fresh[1:] |= ordered[1:] != ordered[:-1]
        group = np.empty(len(self), dtype=np.int64)
        group[order] = np.cumsum(fresh) - 1
        rows = self.where(np.arange(len(self))[order][fresh])
        return self.pooled_into(replace(rows, covariates=self._means(self.covariates, group)), group, noise)

    def _means(self, columns: Matrix, group: Indices) -> Matrix:
        """Over the readings of each group."""
        if not len(columns):
            return columns
        count = np.bincount(group, self.count)
        totals = np.array([np.bincount(group, self.count * column) for column in columns.T])
        return (totals.reshape(-1, len(count)) / np.maximum(count, 1)).T

    def pooled_into(self, rows: "Observations", group: Indices, noise: float | None) -> "Observations":
        """`rows`, with the numbers of this table's rows, of which `group` says where each belongs.

        With w = 1 / (σ² + e²), the average is Σwx / Σw, and the scatter is Σw(x − x̄)² over the mean of w. So
        pooling in stages gives what pooling at once does. Beside a reading that was measured, one below a limit of
        detection counts as half the limit.
        """
        table, censored = self, np.full(len(rows), False)
        if self.censored.any():
            censored[group[self.censored]] = True
            censored[group[~self.censored & (self.count > 0)]] = False
            table = self.substituted(~censored[group])
        return replace(table._moments_into(rows, group, noise), censored=censored)

    def _moments_into(self, rows: "Observations", group: Indices, noise: float | None) -> "Observations":
        def total(terms: Vector) -> Vector:
            return np.bincount(group, terms, len(rows)).astype(np.float64, copy=False)

        has_errors = self.error.any()
        weight, scatter = self.count, self.scatter
        whole = count = total(weight)
        if noise is not None and has_errors:
            variance = self.reading_variance(noise)
            weight, scatter = weight / variance, scatter / variance
            whole = total(weight)
        whole = np.where(count > 0, whole, 1)
        average = total(weight * self.average) / whole
        # This wins back the digits of a long sum.
        average += total(weight * (self.average - average[group])) / whole
        squares = total(scatter + weight * np.square(self.average - average[group]))
        error = np.zeros(len(rows))
        if has_errors:
            error = total(weight * self.count * self.error) / whole / np.maximum(count, 1)
        return replace(rows, count=count, average=average, scatter=squares * (count / whole), error=error)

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


def width_for(first: Indices, last: Indices, spare: int = 0) -> int:
    """The widest steps that still show how the longest of some records went in time, with so many to `spare`.

    Times and widths are in milliseconds.
    """
    touched = (last[:, None] // WIDTHS - first[:, None] // WIDTHS).max(axis=0) + 1
    return int(WIDTHS[touched >= _FEWEST_STEPS + spare].max(initial=1))


@dataclass(frozen=True, eq=False)
class HeldReadings:
    """What an agent has of its sensors' readings, as `Transform.components`: single ones, or rows that sum some up.

    No estimate looks closer than steps of `width_needed`. So it is the same whether it starts from the readings or
    from such rows, and a sharing agent need send no more.
    """

    table: Observations  # in any order, and with no empty row
    width: int  # of its steps, in milliseconds
    places: Indices  # of each of the agent's sensors
    quantities: int
    histogram: Indices  # of the readings in their own unit: see `Histogram`
    jumps: tuple[Jump, ...] = ()  # what the test of single readings found

    def by_sensor(self, noise: float | None) -> Observations:
        """A row for each quantity and sensor, also for one with no readings. For `noise`, see `Observations.pooled`."""
        rows = Observations.blank(self.places, self.quantities)
        return self.table.pooled_into(rows, self.table.quantity * len(self.places) + self.table.sensor, noise)

    def width_needed(self, spare: int = 0) -> int:
        """For one map of a span: see `width_for`."""
        timed = self.table.step != UNTIMED
        if not timed.any():
            return self.width
        sensor, start = self.table.sensor[timed], self.table.step[timed] * self.width
        first, last = np.full(len(self.places), start.max()), np.full(len(self.places), start.min())
        np.minimum.at(first, sensor, start)
        np.maximum.at(last, sensor, start)
        return max(width_for(first, last, spare), self.width)

    def coarsened(self, width: int, noise: float | None) -> Self:
        """For one map of a span. Until σ² is known, readings share a row only if their errors are of one size."""
        table, sizes = self.table.in_wider_steps(self.width, width), None
        if noise is None and table.error.any():
            sizes = np.round(np.log(table.reading_variance(0.0))).astype(np.int64)
        return replace(self, table=table.pooled(noise, apart=sizes), width=width)
