"""The solver of a mixed network: kriging from the rows near a place and a step, of all classes.

A few rows are all read at once, and that is exact. Of more, each tile in space and time reads its own.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Indices, Matrix, Vector, distinct, runs
from ..field import AtCells, AtPoints, AtSensors
from ..geometry.distances import nearest
from ..geometry.sites import Sites
from ..geometry.space import Space
from ..layout import Layout
from ..posterior.posterior import Fetch, Functionals, Marginals, Normal, Posterior, Query, Region, batches
from ..posterior.tiles import Tile, Tiling
from .factorisation import BATCH, Factorisation, FieldAt
from .linear_fit import Corrections, LinearFit
from .regression import Jacobian, RowParts
from .rows import Ends, Surroundings

_NEAREST = 200  # rows that a tile reads
_OF_MAPPED, _OF_OTHERS = 100, 50  # and more at each pace, of class 0 and of each other class
_TOGETHER = 1_500  # rows, on which the covariance of a region rests


class _PacedTiling(Tiling):
    """A tile also reads the nearest rows of each class, at each of these paces. It is cut at the first."""

    def __init__(self, around: Surroundings, timed: bool) -> None:
        super().__init__(around.levels(timed), _NEAREST)
        paces = around.paces if timed else [0.0]
        classes = runs(around.rows.of_class)
        self._lists = [
            (
                pace / (paces[0] or 1),
                members,
                cKDTree(around.paced(pace)[members], balanced_tree=False),
                _OF_OTHERS if number else _OF_MAPPED,
            )
            for pace in paces[len(classes) == 1 :]
            for number, members in classes
        ]

    def _reads(self, centres: Matrix, half: Vector) -> list[Indices]:
        found = super()._reads(centres, half)
        more = [np.zeros((len(centres), 0), dtype=np.int64)]
        if len(centres):
            for stretch, members, tree, count in self._lists:
                places = centres * np.append(np.ones(len(half) - 1), stretch or 1)
                more.append(members[nearest(tree, places, count)])
        return [distinct(np.append(own, others)) for own, others in zip(found, np.hstack(more), strict=True)]


class RowKriging(Posterior):
    """`layout` has the sensors, and `Fetch` gives packed `RowParts` of rows."""

    def __init__(self, layout: Layout, solved: LinearFit) -> None:
        regression = solved.regression
        super().__init__(layout, regression.plain)
        self.solved, self.around = solved, regression.around
        self.method = "exact" if regression.exact else "neighbours"
        self.row = (len(RowParts._fields) - 1 + len(regression.units.covariate_centres),)
        self.recorded, self._pace = None, 0.0
        if (time := regression.settings.time) is not None:
            first, last = self.around.rows.steps[[0, -1]].tolist()
            self.recorded, self._pace = range(first, last + 1), self.around.paces[0]
            self.steps = range(first, last + 1 + time.clock.steps_in(time.ahead))

    def corrections(self, sensors: Indices) -> Corrections:
        """Of some sensors of the roster."""
        return self.solved.corrections(sensors, self.classes_of(sensors))

    def classes_of(self, sensors: Indices) -> Indices:
        regression, ids = self.solved.regression, self.layout.roster.sensors
        every = self.layout.shared(
            "classes", lambda: regression.classes.of_each(regression.settings.calibration, ids)
        )
        return every[sensors]

    def ground(self) -> tuple[Space, cKDTree]:
        return self.around.space, self.around.places

    @cached_property
    def _tiling(self) -> Tiling:
        return self.layout.shared(
            (self.around, "tiling"), lambda: _PacedTiling(self.around, self.steps is not None)
        )

    @property
    def _every_step(self) -> Indices:
        return np.array(self.steps or [0])

    # Each by itself

    async def _marginals(self, query: Query, fetch: Fetch) -> Marginals:
        points, every = query.points, self._every_step
        self._check(query)
        asked = FieldAt(points, every[0] + self.columns(query))
        if each_step := query.each_step and self.recorded is not None:
            asked = FieldAt(points[np.tile(np.arange(len(points)), len(every))], every.repeat(len(points)))
        cells = _Cells(self, query.sensors)
        sites = asked.sites.followed_by(cells.sites) if len(points) else cells.sites
        targets = FieldAt(sites, np.append(asked.steps, np.tile(every, len(query.sensors))))
        cover = self._cover(targets)
        known = await _Known.fetched(self, fetch, [cells.rows, *(tile.sensors for tile in cover)])
        at_points, of_readers = known.at(targets, cover, cells.readers)
        at_points, at_cells = np.split(at_points, [len(asked.steps)])

        at = AtPoints(*np.moveaxis(at_cells.reshape(len(query.sensors), len(every), AtPoints.width()), -1, 0))
        recorded = slice(len(self.recorded or [0]))
        prior_mean, mean, variance = (
            each[:, recorded].mean(axis=1) for each in (at.prior_mean, at.mean, at.std**2)
        )
        found = Marginals(at_points, AtSensors(prior_mean, mean, np.sqrt(variance), 0 * mean).pack())
        if self.recorded is not None and len(query.sensors):
            found.at_cells = cells.packed(known.of(cells.rows), at, of_readers)
        if each_step and len(points):
            found.at_steps = at_points.reshape(len(every), len(points), -1)
            found.at_points = found.at_steps[recorded][-1].copy()
        return found

    def _cover(self, targets: FieldAt) -> list[Tile]:
        if not len(targets.steps):
            return []
        if self.method == "exact":
            size = len(self.around.rows)
            return [Tile(np.arange(len(targets.steps)), np.arange(size), size)]
        positions = self.around.space.positions(targets.sites)
        return self._tiling.cover(self.around.paced(self._pace, positions, targets.steps))

    # Together

    async def _joint(self, functionals: Functionals, fetch: Fetch) -> Normal:
        places, in_space, in_time = functionals
        in_time = np.ones((len(in_space), 1)) if in_time is None else in_time
        place, column = np.nonzero(np.abs(in_space).T @ np.abs(in_time))
        targets = FieldAt(places[place], self._every_step[column])
        cover = self._cover(targets)
        known = await _Known.fetched(self, fetch, [tile.sensors for tile in cover])
        means = np.zeros((len(places), in_time.shape[1]))
        means[place, column] = AtPoints.unpack(known.at(targets, cover)[0]).mean
        used = np.flatnonzero(in_time.any(axis=0))
        covariance = known.together(cover).of_sums(places, in_space, self._every_step[used], in_time[:, used])
        return Normal(np.einsum("kt,kt->k", in_space @ means, in_time), covariance)

    async def _visit(
        self, regions: Sequence[Sites], fetch: Fetch, look: Callable[[int, int, Region], None]
    ) -> None:
        known = None
        for number, places in enumerate(regions):
            for column, step in enumerate(self._every_step.tolist()):
                targets = FieldAt(places, np.full(len(places), step))
                cover = self._cover(targets)
                if known is None or self.method != "exact":
                    known = await _Known.fetched(self, fetch, [tile.sensors for tile in cover])
                at = AtPoints.unpack(known.at(targets, cover)[0])
                look(number, column, _Region(known.together(cover), targets, at.mean))


class _Known:
    """The parts of the rows that one question needs."""

    def __init__(self, posterior: RowKriging, rows: Indices, parts: RowParts) -> None:
        self._posterior, self._rows, self._parts = posterior, rows, parts
        regression = posterior.solved.regression
        self._jacobian = regression.columns(rows, parts)
        self._residuals = regression.responses(rows, parts) - self._jacobian.times(posterior.solved.gammas)
        self._last: tuple[Indices, Factorisation] | None = None

    @classmethod
    async def fetched(cls, posterior: RowKriging, fetch: Fetch, wanted: list[Indices]) -> "_Known":
        rows = distinct(np.concatenate([np.zeros(0, dtype=np.int64), *wanted]))
        return cls(posterior, rows, RowParts.unpack(await fetch(rows)))

    def of(self, rows: Indices) -> RowParts:
        return self._parts.of(self._rows.searchsorted(rows))

    def factorised(self, rows: Indices) -> Factorisation:
        if self._last is None or not np.array_equal(self._last[0], rows):
            at = self._rows.searchsorted(rows)
            at = at[self._parts.used[at] > 0]
            jacobian = Jacobian(self._jacobian.dense[at], self._jacobian.effects[at])
            found = Factorisation(
                self._posterior.solved, self._rows[at], self._parts.of(at), jacobian, self._residuals[at]
            )
            self._last = rows, found
        return self._last[1]

    def together(self, cover: list[Tile]) -> Factorisation:
        """Of too many rows a random part is read, and the covariance errs on the safe side."""
        rows = distinct(np.concatenate([np.zeros(0, dtype=np.int64), *(tile.sensors for tile in cover)]))
        if self._posterior.method != "exact":
            rows = np.sort(rows[np.argsort(-self._posterior.around.rank[rows])[:_TOGETHER]])
        return self.factorised(rows)

    def at(self, targets: FieldAt, cover: list[Tile], readers: Ends | None = None) -> tuple[Matrix, Matrix]:
        """Packed `AtPoints`; and `of_readers` for the last targets, if such `readers` stand there."""
        posterior, size = self._posterior, len(targets.steps)
        change, plugin, variance = found = np.zeros((3, size))
        of_readers = np.zeros((2, 0 if readers is None else len(readers.step)))
        if not size:
            return np.zeros((0, AtPoints.width())), of_readers
        for tile in cover:
            rows = self.factorised(tile.sensors)
            for first in range(0, len(tile.members), BATCH):
                batch = slice(first, first + BATCH)
                members = tile.members[batch]
                share = np.ones(len(members)) if tile.share is None else tile.share[batch]
                found[:, members] += share * rows.marginals(targets.of(members))
                reader = members - size + of_readers.shape[1]
                if readers is not None and len(reader := reader[reader >= 0]):
                    of_readers[:, reader] += share[-len(reader) :] * rows.of_readers(readers[reader])
        prior_mean = posterior.solved.prior_mean(targets.sites)
        of_reading = posterior.covariance.noise + posterior.covariance.nugget
        stds = (np.sqrt(each) for each in (variance, plugin, variance + of_reading))
        return AtPoints(prior_mean, prior_mean + change, *stds).pack(), of_readers


class _Region(NamedTuple):
    """A `Region`, and its only `Part`."""

    rows: Factorisation
    targets: FieldAt
    mean: Vector

    @property
    def nodes(self) -> Indices:
        return np.arange(len(self.mean))

    @property
    def sample(self) -> int:
        return 64

    def sums(self, weights: Matrix) -> Normal:
        sites, steps = self.targets
        covariance = self.rows.of_sums(sites, weights, steps[:1], np.ones((len(weights), 1)))
        return Normal(weights @ self.mean, covariance)

    def parts(self) -> list["_Region"]:
        return [self]

    def moments(self) -> tuple[Vector, Vector]:
        variances = [self.rows.variances(self.targets.of(batch)) for batch in batches(len(self.mean))]
        return self.mean, np.sqrt(np.concatenate(variances))

    def covariances(self, picks: Indices) -> Iterator[tuple[slice, Matrix]]:
        for batch in batches(len(self.mean)):
            yield batch, self.rows.between(self.targets.of(picks), self.targets.of(batch))


class _Cells:
    """Some sensors in every step. One that moves is at a place where it was in that step, if it has read any."""

    def __init__(self, posterior: RowKriging, sensors: Indices) -> None:
        self._posterior, self._sensors = posterior, sensors
        rows, steps = posterior.around.rows, posterior.steps or range(1)
        self.sites = posterior.layout.roster.sites[sensors.repeat(len(steps))]
        mapped = np.isin(rows.sensor, sensors) & (
            rows.of_class < posterior.solved.regression.classes.of_sensors
        )
        self.rows = np.flatnonzero(mapped & (posterior.steps is not None))
        order = np.argsort(sensors)
        line = order[np.searchsorted(sensors, rows.sensor[self.rows], sorter=order)]
        self._cell = line * len(steps) + rows.step[self.rows] - steps.start
        place = np.arange(len(self.sites))
        place[self._cell] = len(place) + np.arange(len(self.rows))
        self.sites = self.sites.followed_by(rows.sites[self.rows])[place]
        self.readers = None
        if posterior.steps is not None:
            each = sensors.repeat(len(steps))
            positions = posterior.around.space.positions(self.sites)
            step = np.tile(steps, len(sensors))
            level = posterior.solved.prior_mean(self.sites)
            self.readers = Ends(positions, step, posterior.classes_of(each), each, level)

    def packed(self, parts: RowParts, field: AtPoints, of_readers: Matrix) -> Matrix:
        """`AtCells`: sensors × steps."""
        solved, of_class = self._posterior.solved, self._posterior.classes_of(self._sensors)

        def total(terms: Vector) -> Matrix:
            sums = np.bincount(self._cell, parts.readings * terms, field.mean.size)
            return sums.astype(np.float64).reshape(field.mean.shape)

        count = total(np.ones(len(self._cell)))
        average, used = (total(each) / np.maximum(count, 1) for each in (parts.as_read, parts.used))
        found = solved.corrections(self._sensors, of_class)
        residual, variance = of_readers.reshape(2, *field.mean.shape)
        # The residual holds the class's gain times the field's own, and what only the class or the sensor reads.
        regression, gain = solved.regression, found.gain[:, None]
        beside = residual - regression.gains[of_class, None] * (field.mean - field.prior_mean)
        filled = gain * field.mean + found.offset[:, None] + beside
        unknown = regression.of_effects(of_class)[:, None] + gain**2 * (field.std**2 - field.std_plugin**2)
        unheard = ~count.any(axis=1, keepdims=True)
        filled_std = np.sqrt(variance + regression.noises[of_class, None] + unheard * unknown)
        strayed = ((count > 0) & (used < 0.5)).astype(np.float64)
        cells = AtCells(count, average, strayed, field.mean, field.std, filled, filled_std)
        return np.stack([*vars(cells).values()], axis=-1)
