"""The linear part of a mixed network's model: the columns of J, and what their parameters say of each sensor.

The mean, each class's offset and its slopes have flat priors. A term that is the same at all places needs only a
number for each sensor or step, and reaches further than any set of neighbours. So such *effects* are columns
too, scaled to have a standard normal prior, and the rest of the terms stay in A.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..arrays import Indices, Matrix, Vector, distinct
from ..geometry.sites import Sites
from ..kernels import WHITE, Covariance, Term, nugget_term
from ..means.linear import LinearMean
from ..posterior.factor import Factors, triangle
from ..settings import ModelSettings
from .knots import Knots
from .rows import Classes, Ends, Surroundings, covariance_between, own_variance

MOST_EFFECTS = 2_400  # columns. With more sensors, their offsets and gains stay in A.
_FLOOR = 1e-10  # the least D, as a share of a row's variance
_BLOCKS = 64  # that stay in the processor's cache


class RowParts(NamedTuple):
    """What the owners of some rows tell of them. All is on the scale of the model."""

    readings: Vector
    used: Vector  # 0 for a fault that is left out
    as_read: Vector  # the average; where that is censored, `average` stands in for it
    average: Vector
    error: Vector
    level: Vector  # see `Ends`
    covariates: Matrix  # less their means, in their stds

    @classmethod
    def unpack(cls, table: Matrix) -> Self:
        single = len(cls._fields) - 1
        return cls._make([*table[:, :single].T, table[:, single:]])

    def pack(self) -> Matrix:
        return np.column_stack(self)

    def of(self, rows: Indices) -> "RowParts":
        return RowParts(*(column[rows] for column in self))


class Units(NamedTuple):
    """The mean and the std of each class's averages, and of each covariate. They keep the arithmetic safe."""

    centres: Vector
    spreads: Vector
    covariate_centres: Vector
    covariate_spreads: Vector


class _Effect(NamedTuple):
    """One component of a term's loadings, with a column for each of `keys`: sensors, or steps."""

    term: Term
    weights: Vector  # for each class
    keys: Indices
    first: int

    def entries(self, ends: Ends) -> tuple[Indices, Vector]:
        """The column and the value for each row."""
        key = ends.sensor if self.term.own else ends.step
        place = self.keys.searchsorted(key).clip(max=len(self.keys) - 1)
        value = self.weights[ends.of_class] * (self.keys[place] == key)
        if self.term.joins == "gain":
            value = value * (ends.level - self.term.about)
        return self.first + place, value


class Jacobian(NamedTuple):
    """J at some rows: the flat columns and those of the knots, and after them those of the effects."""

    dense: Matrix
    effects: sparse.csr_array

    def times(self, gammas: Matrix) -> Matrix:
        size = self.dense.shape[1]
        return self.dense @ gammas[:size] + self.effects @ gammas[size:]


class Regression:
    """y − centre = Jγ + an error with the covariance A. An `exact` solve needs no knots."""

    def __init__(
        self, around: Surroundings, settings: ModelSettings, units: Units, covariance: Covariance, exact: bool
    ) -> None:
        self.around = around
        self.settings = settings
        self.units = units
        self.covariance = covariance
        self.exact = exact
        self.classes = classes = Classes.of(settings.calibration)
        self.mean = mean = LinearMean(settings.mean, around.rows.sites)
        self.seconds = (settings.time and settings.time.step) or 1.0  # of a step
        leader = next(term for term in covariance.terms if not term.own)
        self.gains: Vector = np.array(leader.loadings or [[1.0]] * len(classes.names))[:, 0]
        self.gains[classes.of_sensors :] = 0
        self.noises = np.array([covariance.noise, *covariance.noises])
        self.basis_unit = float(units.spreads[0]) * len(around.rows) ** 0.5
        self._first_of: dict[int, int] = {}  # the first flat column that is a class's own
        self.flat = len(mean.names)
        for number in distinct(around.rows.of_class).tolist():
            self._first_of[number] = self.flat
            nowhere, none = around.rows.sites[:0], np.zeros((0, self._covariates))
            self.flat += self._own_columns(number, nowhere, none).shape[1]
        self.effects = list(self._effects(covariance.terms))
        if sum(len(effect.keys) for effect in self.effects) > MOST_EFFECTS:
            self.effects = list(self._effects(tuple(term for term in covariance.terms if not term.own)))
        self.terms = [
            term for term in covariance.terms if all(term is not effect.term for effect in self.effects)
        ]
        self.has_gains = any(term.joins == "gain" for term in covariance.terms)
        self.field_terms = [term for term in self.terms if not term.own]
        self.knots = Knots(around, settings.time is not None, [] if exact else self.field_terms, self.seconds)
        self.dense = self.flat + len(self.knots)
        self.width = self.dense + sum(len(effect.keys) for effect in self.effects)

    @property
    def _covariates(self) -> int:
        return len(self.units.covariate_centres)

    def _effects(self, terms: tuple[Term, ...]) -> Iterator[_Effect]:
        rows, first = self.around.rows, 0
        for term in terms:
            if not term.local and (term.lasting if term.own else term.time == WHITE):
                loadings = np.array(term.loadings or [[1.0]] * len(self.classes.names))
                for weights in term.variance**0.5 * loadings.T:
                    keys = distinct((rows.sensor if term.own else rows.step)[weights[rows.of_class] != 0])
                    if len(keys):
                        yield _Effect(term, weights, keys, first)
                        first += len(keys)

    # J

    def _own_columns(self, number: int, sites: Sites, covariates: Matrix) -> Matrix:
        """A calibrated class has an offset and slopes, and another quantity has a mean of its own."""
        classes, ones = self.classes, np.ones((len(sites), 1))
        if number in classes.quantities:
            return self.mean.basis(sites) * len(self.around.rows) ** 0.5 if self.mean.names else ones
        if number in classes.calibrated:
            return np.hstack([ones, covariates])
        return covariates[:, :0] if classes.anchored else covariates

    def flat_columns(self, rows: Indices, covariates: Matrix) -> Matrix:
        known = self.around.rows[rows]
        found = np.zeros((len(rows), self.flat))
        of_mean = self.basis_unit * self.gains[known.of_class, None] * self.mean.basis(known.sites)
        found[:, : len(self.mean.names)] = of_mean
        for number, first in self._first_of.items():
            own = known.of_class == number
            columns = self._own_columns(number, known.sites[own], covariates[own])
            found[own, first : first + columns.shape[1]] = self.units.spreads[number] * columns
        return found

    def columns(self, rows: Indices, parts: RowParts) -> Jacobian:
        ends = self.around.ends(rows, parts.level)
        dense = np.hstack([self.flat_columns(rows, parts.covariates), self.knots.features(ends)])
        return Jacobian(dense, self.effects_at(ends))

    def effects_at(self, ends: Ends) -> sparse.csr_array:
        size, entries = len(ends.step), [effect.entries(ends) for effect in self.effects]
        columns = np.column_stack([np.zeros((size, 0), dtype=np.int64), *(at for at, _ in entries)])
        values = np.column_stack([np.zeros((size, 0)), *(value for _, value in entries)])
        starts = np.arange(size + 1) * len(entries)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), (size, self.width - self.dense))

    def mean_columns(self, sites: Sites) -> Matrix:
        """∂μ/∂γ in the columns `of_mean`. One map is the mean over the steps, and so takes a share of each."""
        shares = np.tile(self._shares[self._shares != 0], (len(sites), 1))
        return np.hstack([self.basis_unit * self.mean.basis(sites), shares])

    @cached_property
    def of_mean(self) -> Indices:
        return np.append(np.arange(len(self.mean.names)), self.dense + np.flatnonzero(self._shares))

    @cached_property
    def _shares(self) -> Vector:
        shares = np.zeros(self.width - self.dense)
        for effect in self.effects:
            if not effect.term.own:
                shares[effect.first : effect.first + len(effect.keys)] = effect.weights[0] / len(effect.keys)
        return shares

    def response(self, rows: Indices, parts: RowParts) -> Vector:
        return parts.average - self.units.centres[self.around.rows.of_class[rows]]

    def responses(self, rows: Indices, parts: RowParts) -> Matrix:
        """y, and then its part in each calibrated class. An error in a gain scales what that adds to a result."""
        classes = np.append(-1, self.classes.calibrated)
        within = (self.around.rows.of_class[rows, None] == classes) | (classes < 0)
        return self.response(rows, parts)[:, None] * within

    # A

    def noise(self, rows: Indices, parts: RowParts) -> Vector:
        """D"""
        of_class = self.around.rows.of_class[rows]
        floor = _FLOOR * np.square(self.units.spreads[of_class])
        return np.maximum(self.noises[of_class] / parts.readings + parts.error, floor)

    def among(self, rows: Indices, parts: RowParts, features: Matrix) -> Matrix:
        """Its lower triangle, which is all that a factorisation reads. `features` are the rows' Φ."""
        ends, found = self.around.ends(rows, parts.level), np.zeros((len(rows), len(rows)))
        for first in range(0, len(rows), _BLOCKS):
            part = slice(first, first + _BLOCKS)
            found[part, : part.stop] = covariance_between(
                self.terms, self.seconds, ends[part][:, None], ends[: part.stop]
            )
        found.ravel()[:: len(rows) + 1] += self.noise(rows, parts)
        return found - features @ features.T if features.size else found

    def factor_rows(self, rows: Indices, parts: RowParts, features: Matrix, members: Indices) -> Matrix:
        """G for lines of predecessors that end with their own row. They point into `rows`, or hold −1."""
        ends, noise = self.around.ends(rows, parts.level), self.noise(rows, parts)
        size, found = members.shape[1], np.empty(members.shape)
        one, other = triangle(size).with_diagonal
        for first in range(0, len(members), _BLOCKS):
            lines = members[first : first + _BLOCKS]
            present, these = lines >= 0, ends[lines]
            pairs = covariance_between(self.terms, self.seconds, these.columns(one), these.columns(other))
            blocks = np.zeros((len(lines), size, size))
            blocks[:, other, one] = pairs * (present[:, one] & present[:, other])
            shared = features[lines] * present[..., None]
            blocks -= shared @ shared.mT
            np.einsum("...ii->...i", blocks)[...] += np.where(present, noise[lines], 1)
            found[first : first + _BLOCKS] = Factors(blocks).rows()
        return found

    @cached_property
    def plain(self) -> Covariance:
        """The field's own terms, with the noise and the nugget of a reading of class 0."""
        terms = [term.without_loadings() for term in self.field_terms]
        nugget = float(own_variance(self.covariance.terms, np.zeros(1, dtype=np.int64))[0])
        return Covariance((*terms, nugget_term(nugget)), self.covariance.noise, self.covariance.anisotropy)

    def of_effects(self, of_class: Indices) -> Vector:
        """The variance of the offset of a sensor, where that is not in A."""
        return own_variance([term for term in self.covariance.terms if term not in self.terms], of_class)

    def class_offsets(self, of_class: Indices) -> sparse.csr_array:
        """Times the dense part of γ, the offset of each of these classes."""
        found = sparse.lil_array((len(of_class), self.dense))
        for number in set(self.classes.calibrated) & set(self._first_of):
            found[np.flatnonzero(of_class == number), self._first_of[number]] = self.units.spreads[number]
        return sparse.csr_array(found)

    def slope_columns(self, number: int) -> Indices:
        if number not in self._first_of or number in self.classes.quantities:
            return np.zeros(0, dtype=np.int64)
        if number in self.classes.calibrated:
            return self._first_of[number] + 1 + np.arange(self._covariates)
        return self._first_of[number] + np.arange(0 if self.classes.anchored else self._covariates)
