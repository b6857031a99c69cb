"""An agent's own readings."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..model import limits
from ..model.arrays import Indices, Mask, Matrix, Vector
from ..model.cautions import Histogram
from ..model.clock import Clock
from ..model.errors import InputError
from ..model.observations import UNTIMED, HeldReadings, Observations
from ..model.spikes import FEWEST_READINGS, Jump, find_jumps
from ..protocols.faults import FEWEST
from .blueprint import Blueprint
from .events import UNKNOWN, Holdings, Observe
from .live_steps import has_live_steps, steps_held, time_told

_MILLISECONDS = Clock(0.001)
_LATEST = 1e12  # seconds from 1970, either way: a stray time beyond that shares the last step
_UNFOLDED = 32  # of each sensor's latest readings with no time, by which the next is judged


class ReadingSource(Protocol):
    """What an estimate is made from."""

    def observations(self, as_of: float | None) -> HeldReadings: ...


class GivenReadings:
    """Rows that have been chosen already, whatever the window."""

    def __init__(self, held: HeldReadings) -> None:
        self._held = held

    def observations(self, as_of: float | None) -> HeldReadings:
        return self._held


class Readings:
    """Those with times or errors are kept singly, and with a window two windows' worth. The rest are soon folded.

    A reading that states no error gets the median of those that its sensor stated last.
    """

    def __init__(
        self, blueprint: Blueprint, agent: int, holdings: Holdings | None = None, own: Indices | None = None
    ) -> None:
        self._own = blueprint.roster.owned[agent] if own is None else own
        self._blueprint = blueprint
        self._transform = blueprint.model.transform
        self._window = blueprint.window
        self._covariates = blueprint.model.settings.reading_covariates(blueprint.roster.sites.covariates)
        self._clear()
        if holdings is not None:
            self._restore(holdings)

    def _clear(self) -> None:
        self._folded: Observations | None = None  # a row for each quantity and sensor
        self._folded_histogram = self._histogram(np.zeros(0))
        self._batches: list[Observe] = []
        self._unfolded: list[Observe] = []
        self._unfolded_size = 0
        self._usual_error = np.zeros(len(self._own))  # in the readings' unit
        self._folded_error = np.zeros(len(self._own))  # of one reading's components
        self._forgotten_until: float | None = None

    def add(self, batch: Observe) -> None:
        rows = np.searchsorted(self._own, batch.sensors)
        if rows.max(initial=-1) >= len(self._own) or (self._own[rows] != batch.sensors).any():
            raise InputError("an agent takes readings only of the sensors that it owns.")
        if any(
            each is not None and each.shape != rows.shape
            for each in (batch.values, batch.times, batch.errors, batch.censored, batch.quantities)
        ):
            raise InputError(
                "each reading needs one sensor, one value, and at most one time, error and limit."
            )
        self._check_particulars(batch)
        if batch.errors is not None and not (batch.errors >= 0).all():
            raise InputError("a reading's error is a standard deviation, and cannot be negative.")
        if self._window is not None and batch.times is None:
            raise InputError("a sliding window needs the time of each reading.")
        if batch.replace:
            self._clear()
            batch = batch.model_copy(update={"replace": False})
        # Errors are of the mapped quantity, and in its unit.
        mapped = np.full(len(rows), True) if batch.quantities is None else batch.quantities == 0
        if batch.errors is not None:
            self._usual_error = self._usual_error.copy()
            self._usual_error[np.unique(rows[mapped])] = _medians(rows[mapped], batch.errors[mapped])
        elif batch.times is None and not _has_particulars(batch):
            self._add_untimed(batch)
            return
        elif self._usual_error.any():
            batch = batch.model_copy(update={"errors": np.where(mapped, self._usual_error[rows], 0.0)})
        self._batches.append(batch)

    def _check_particulars(self, batch: Observe) -> None:
        size, axes = len(batch.values), self._blueprint.roster.sites.axes
        if batch.positions is not None and batch.positions.shape != (size, len(axes)):
            raise InputError(f"each reading's position needs the coordinates {', '.join(axes)}.")
        for name, column in batch.covariates.items():
            if name not in self._covariates or column.shape != (size,):
                raise InputError(
                    f'the model has no covariate "{name}", or it lacks a number for each reading.'
                )
        others = self._blueprint.model.settings.calibration.quantities
        if batch.quantities is not None and batch.quantities.max(initial=0) > len(others):
            raise InputError("a reading is of a quantity that the model does not name.")

    def observations(self, as_of: float | None) -> HeldReadings:
        """Of the readings with as_of − window ≤ time < as_of; of all, if either is not set.

        With `[time]`, the window reaches back to the first of the steps that are held.
        """
        tables = list[Observations]()
        histogram = self._folded_histogram
        jumps = list[Jump]()
        if (folded := self._folded) is not None:
            error = np.square(self._folded_error)[folded.sensor] / np.maximum(folded.count, 1)
            untimed = replace(folded, step=np.full(len(folded), UNTIMED), error=error)
            tables.append(untimed.where(folded.count > 0))
        for single, found in self._singles(as_of):
            tables.append(self._rows(single))
            histogram = histogram + self._histogram(_mapped(single).values)
            jumps = jumps + found
        # A sensor that has readings of both kinds is named by the later.
        named = {each.code: each for each in jumps}
        table = Observations.joined(tables or [self._rows(self._joined([]))])
        return replace(self._held(table, histogram), jumps=tuple(named.values()))

    def holdings(self) -> Holdings:
        folded = self._no_rows() if self._folded is None else self._folded
        first, second = folded.of_quantity(0), folded.of_quantity(1)
        return Holdings(
            count=first.count,
            average=first.average,
            scatter=first.scatter,
            window=self._joined(self._batches) if self._batches else None,
            unfolded=self._joined(self._unfolded) if self._unfolded else None,
            forgotten_until=self._forgotten_until,
            error=self._usual_error if self._usual_error.any() else None,
            folded_error=self._folded_error if self._folded_error.any() else None,
            east=np.array([second.average, second.scatter]) if self._transform.circular else None,
            censored=first.censored.astype(np.int64) if first.censored.any() else None,
            histogram=self._folded_histogram if self._folded_histogram.any() else None,
        )

    def _restore(self, holdings: Holdings) -> None:
        parts = [(holdings.average, holdings.scatter), *([] if holdings.east is None else [holdings.east])]
        average, scatter = np.concatenate(parts, axis=1)
        count = np.tile(holdings.count, len(parts))
        if count.any():
            self._folded = replace(self._no_rows(), count=count, average=average, scatter=scatter)
            if holdings.censored is not None:
                self._folded = replace(self._folded, censored=holdings.censored > 0)
        self._batches = [holdings.window] if holdings.window else []
        if holdings.unfolded is not None:
            self._add_untimed(holdings.unfolded)
        self._forgotten_until = holdings.forgotten_until
        if holdings.error is not None:
            self._usual_error = holdings.error
        if holdings.folded_error is not None:
            self._folded_error = holdings.folded_error
        if holdings.histogram is not None:
            self._folded_histogram = holdings.histogram

    # Spikes

    def _singles(self, as_of: float | None) -> Iterator[tuple[Observe, list[Jump]]]:
        """The readings that count and are not folded, without their spikes."""
        if self._batches:
            yield self._in_window(self._joined(self._batches), as_of)
        if self._unfolded:
            untimed = self._joined(self._unfolded)
            if self._usual_error.any():
                errors = self._usual_error[self._own.searchsorted(untimed.sensors)]
                untimed = untimed.model_copy(update={"errors": errors})
            counts, jumps = self._tested(untimed)
            yield some_of(untimed, counts), jumps

    def _tested(self, single: Observe, since: float = -math.inf) -> tuple[Mask, list[Jump]]:
        """Which of the readings count, and what the test found. What changes along a track may be the field."""
        tested = np.full(len(single.values), True) if single.quantities is None else single.quantities == 0
        if single.positions is not None:
            tested &= ~np.isin(single.sensors, single.sensors[self._away(single, single.positions)])
        counts = ~tested
        counts[tested], jumps = self._without_spikes(some_of(single, tested), since)
        return counts, jumps

    def _away(self, single: Observe, positions: Matrix) -> Mask:
        """The readings that were not taken at their sensor's place in the roster."""
        return (positions != self._places(single.sensors)).any(axis=1)

    def _places(self, sensors: Indices) -> Matrix:
        """A sensor that was added to a running network has no place here, and so gets that of none."""
        coordinates = self._blueprint.roster.sites.coordinates
        known = (sensors < len(coordinates))[:, None]
        return np.where(known, coordinates.take(sensors, axis=0, mode="clip"), limits.MAGNITUDE)

    def _without_spikes(self, single: Observe, since: float) -> tuple[Mask, list[Jump]]:
        settings, values, steps = self._blueprint.model.settings, single.values, None
        # No direction is far from another, and one loud moment is a true part of a sound's energy.
        if settings.transform.scale in ("angle", "decibel"):
            return np.full(len(values), True), []
        if single.censored is not None:
            values = np.where(single.censored, 0.0, values)
        has_witnesses = len(self._blueprint.roster.sensors) >= FEWEST
        if has_witnesses and settings.time and settings.time.step and single.times is not None:
            steps = settings.time.clock.number(single.times.clip(-_LATEST, _LATEST))
        errors = single.errors
        if noise := self._blueprint.model.reading_noise:
            errors = np.broadcast_to(np.hypot(noise**0.5, 0.0 if errors is None else errors), len(values))
        spike, jumps = find_jumps(
            single.sensors, values, single.times, errors, steps, since, sticks=settings.time is None
        )
        return ~(spike & settings.suspects.leave_out), jumps

    # The table

    def _rows(self, single: Observe) -> Observations:
        """One for each quantity and reading. Columns that hold one value take no memory."""
        sensor, size = np.searchsorted(self._own, single.sensors), len(single.values)
        ones, zeros = np.broadcast_to(1.0, size), np.broadcast_to(0.0, size)
        step, error = np.broadcast_to(UNTIMED, size), zeros
        if single.times is not None:
            step = _MILLISECONDS.number(single.times.clip(-_LATEST, _LATEST))
        if single.errors is not None:
            error = self._transform.variances(single.values, single.errors)
        censored = np.broadcast_to(False, size)
        # A direction has no parts that are lower.
        if single.censored is not None and not self._transform.circular:
            censored = single.censored > 0
        particulars: dict[str, Any] = {}
        if single.positions is not None and (away := self._away(single, single.positions)).any():
            particulars["position"] = np.where(away[:, None], single.positions, np.nan)
        if single.covariates:
            columns = np.column_stack(
                [single.covariates.get(name, np.nan * ones) for name in self._covariates]
            )
            particulars["covariates"] = np.where(columns == UNKNOWN, np.nan, columns)
        components = self._transform.components(single.values)
        if single.quantities is not None:
            components = [np.where(single.quantities == 0, components[0], single.values)]
        return Observations.joined(
            [
                Observations(
                    sensor=sensor,
                    step=step,
                    count=ones,
                    average=values,
                    scatter=zeros,
                    error=error,
                    quantity=np.broadcast_to(part if single.quantities is None else single.quantities, size),
                    censored=censored,
                    place=single.sensors,
                    **particulars,
                )
                for part, values in enumerate(components)
            ]
        )

    def _no_rows(self) -> Observations:
        return Observations.blank(self._own, self._transform.quantities)

    def _by_sensor(self, table: Observations) -> Observations:
        return table.pooled_into(self._no_rows(), table.quantity * len(self._own) + table.sensor, None)

    def _held(self, table: Observations, histogram: Indices) -> HeldReadings:
        return HeldReadings(table, 1, self._own, self._blueprint.model.quantities, histogram)

    def _histogram(self, readings: Vector) -> Indices:
        return Histogram.of(self._transform.settings, readings).counts

    def _add_untimed(self, batch: Observe) -> None:
        """Memory stays flat: from time to time, all but each sensor's latest are folded."""
        if self._unfolded_size > 4 * _UNFOLDED * len(self._own):
            held = self._joined(self._unfolded)
            order = np.argsort(held.sensors, kind="stable")
            later = np.empty_like(order)  # readings of the same sensor, with the reading itself
            in_order = held.sensors[order]
            later[order] = in_order.searchsorted(in_order, "right") - np.arange(len(order))
            kept = later <= _UNFOLDED
            self._fold(some_of(held, self._tested(held)[0] & ~kept))
            self._unfolded, self._unfolded_size = [some_of(held, kept)], int(kept.sum())
        self._unfolded.append(batch)
        self._unfolded_size += len(batch.values)

    def _fold(self, batch: Observe) -> None:
        rows = self._own.searchsorted(batch.sensors)
        size, histogram = len(self._own), self._histogram(batch.values)
        folded = self._by_sensor(self._rows(batch))
        new = folded.count[:size]
        if self._folded is not None:
            folded = self._by_sensor(Observations.joined([self._folded, folded]))
        self._folded, self._folded_histogram = folded, self._folded_histogram + histogram
        if self._usual_error.any():
            added = np.bincount(rows, self._transform.variances(batch.values, self._usual_error[rows]), size)
            squares = (folded.count[:size] - new) * self._folded_error**2 + added
            self._folded_error = np.sqrt(squares / np.maximum(folded.count[:size], 1))

    # The window

    def _in_window(self, held: Observe, as_of: float | None) -> tuple[Observe, list[Jump]]:
        """As in a batch run on the window. Only a sensor with too few readings there is judged by earlier ones too."""
        if self._window is None or as_of is None or held.times is None:
            counts, jumps = self._tested(held)
            return some_of(held, counts), jumps
        start = as_of - self._window
        self._forget(held, held.times, start, start - self._window)
        recent = (held.times >= start - self._window) & (held.times < as_of)
        held, times = some_of(held, recent), held.times[recent]
        inside = times >= start
        if has_live_steps(self._blueprint):
            clock, steps = steps_held(self._blueprint, as_of)
            inside = clock.number(times) >= steps[0]
        rows = self._own.searchsorted(held.sensors)
        judged = inside | (np.bincount(rows, inside)[rows] < FEWEST_READINGS)
        since = as_of - (time_told(self._blueprint) or 0.0)
        counts, jumps = self._tested(some_of(held, judged), since)
        # A jump that fills the window shows only beside the one before.
        if not has_live_steps(self._blueprint):
            lasting = [each for each in self._tested(held)[1] if not each.spikes]
            jumps = [each for each in jumps if each.spikes] + lasting
        return some_of(some_of(held, judged), counts & inside[judged]), jumps

    def _forget(self, held: Observe, times: Vector, start: float, oldest: float) -> None:
        if self._forgotten_until is not None and start <= self._forgotten_until:
            raise InputError(
                "the window reaches back to readings that are no longer held. Ask for a later one."
            )
        kept = times >= oldest
        if not kept.all():
            self._forgotten_until = max(float(times[~kept].max()), self._forgotten_until or -np.inf)
        self._batches = [some_of(held, kept)]

    def _joined(self, batches: list[Observe]) -> Observe:
        batches = batches or [Observe(sensors=self._own[:0], values=np.zeros(0))]
        if len(batches) == 1:
            return batches[0]
        times = [batch.times for batch in batches if batch.times is not None]
        positions = None
        if any(batch.positions is not None for batch in batches):
            positions = np.vstack(
                [
                    self._places(batch.sensors) if batch.positions is None else batch.positions
                    for batch in batches
                ]
            )
        covariates = {
            name: np.concatenate(
                [batch.covariates.get(name, np.full(len(batch.values), UNKNOWN)) for batch in batches]
            )
            for name in self._covariates
            if any(name in batch.covariates for batch in batches)
        }
        return Observe(
            sensors=np.concatenate([batch.sensors for batch in batches]),
            values=np.concatenate([batch.values for batch in batches]),
            times=np.concatenate(times) if len(times) == len(batches) else None,
            errors=_with_zeros(batches, "errors"),
            censored=_with_zeros(batches, "censored"),
            positions=positions,
            covariates=covariates,
            quantities=_with_zeros(batches, "quantities"),
        )


def _has_particulars(batch: Observe) -> bool:
    return batch.positions is not None or batch.quantities is not None or bool(batch.covariates)


def _mapped(batch: Observe) -> Observe:
    """Without the readings of other quantities."""
    return batch if batch.quantities is None else some_of(batch, batch.quantities == 0)


def _with_zeros(batches: list[Observe], name: str) -> Any:
    """A column of all batches, with zeros for those that lack it. None if all do."""
    columns = [getattr(batch, name) for batch in batches]
    if all(column is None for column in columns):
        return None
    filled = [
        0 * batch.sensors if column is None else column
        for batch, column in zip(batches, columns, strict=True)
    ]
    return np.concatenate(filled)


def some_of(batch: Observe, keep: Mask) -> Observe:
    if keep.all():
        return batch
    columns = {name: column[keep] for name, column in batch if isinstance(column, np.ndarray)}
    covariates = {name: column[keep] for name, column in batch.covariates.items()}
    return batch.model_copy(update={**columns, "covariates": covariates})


def _medians(rows: Indices, values: Vector) -> Vector:
    """For each distinct row. Of two in the middle, the larger."""
    count = np.unique(rows, return_counts=True)[1]
    return values[np.lexsort((values, rows))][np.cumsum(count) - count + count // 2]
