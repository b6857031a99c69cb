"""The parameters of a mixed network's regression, and what they say of the mean and of each sensor."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from ..arrays import Array, Columns, Indices, Matrix, Vector
from ..geometry.sites import Sites
from ..means.linear import LinearPrior
from ..observations import UNTIMED
from .regression import Regression
from .rows import Ends, own_variance

_RIDGE = 1e-12  # of a flat column's own size: two may be alike


@dataclass(frozen=True, eq=False)
class Corrections(Columns):
    """reading = gain × truth + offset, for each of some sensors."""

    gain: Vector
    offset: Vector
    gain_std: Vector
    offset_std: Vector


@dataclass(frozen=True, eq=False)
class LinearFit:
    """γ and its covariance. `of_gains` is the variance of the logarithm of each class's gain, from the fit."""

    regression: Regression
    gammas: Matrix  # a column for each of the `responses`
    of_gamma: Matrix
    of_gains: Vector

    @classmethod
    def of(cls, regression: Regression, gram: Matrix, of_gains: Vector) -> Self:
        """From (G[Y, J])ᵀ G[Y, J], with the `responses` for Y."""
        width = regression.width
        first = len(gram) - width
        terms = len(regression.mean.names)
        normal = gram[first:, first:].copy()
        sizes = normal.diagonal()[: regression.flat]
        prior = np.append(np.where(sizes > 0, _RIDGE * sizes, 1), np.ones(width - regression.flat))
        normal.ravel()[:: width + 1] += prior
        normal[:terms, :terms] += regression.mean.undetermined
        of_gamma = cho_solve(cho_factor(normal), np.eye(width)) if width else normal
        return cls(regression, of_gamma @ gram[first:, :first], of_gamma, of_gains)

    @property
    def gamma(self) -> Vector:
        return self.gammas[:, 0]

    @cached_property
    def owed_to_flat(self) -> Matrix:
        """M, for which the flat parameters' errors add MMᵀ to the covariance of γ."""
        flat = self.regression.flat
        sizes = np.sqrt(self.of_gamma.diagonal()[:flat])
        values, vectors = np.linalg.eigh(self.of_gamma[:flat, :flat] / np.outer(sizes, sizes))
        return self.of_gamma[:, :flat] / sizes @ (vectors / np.sqrt(values.clip(_RIDGE)))

    def prior_mean(self, sites: Sites) -> Vector:
        regression = self.regression
        return regression.units.centres[0] + regression.mean_columns(sites) @ self.gamma[regression.of_mean]

    def levels(self, rows: Indices, foretold: Vector) -> Vector:
        """The field at these rows of calibrated classes, in their own steps, if their residuals are `foretold`."""
        regression, known = self.regression, self.regression.around.rows[rows]
        field = Ends.of_field(regression.around.positions[rows], known.step)
        of_flat, of_knots, of_effects = np.split(self.gamma, [regression.flat, regression.dense])
        trend = (
            regression.basis_unit * regression.mean.basis(known.sites) @ of_flat[: len(regression.mean.names)]
        )
        broad = regression.knots.features(field) @ of_knots + regression.effects_at(field) @ of_effects
        return regression.units.centres[0] + trend + broad + foretold / regression.gains[known.of_class]

    def mean_parameters(self) -> tuple[dict[str, float], dict[str, float | None]]:
        """In the user's units, and their standard errors."""
        regression = self.regression
        size, unit = len(regression.mean.names), regression.basis_unit
        prior = LinearPrior(regression.mean, unit * self.gamma[:size], float(regression.units.centres[0]))
        return prior.values(), prior.errors(unit**2 * self.of_gamma[:size, :size])

    def corrections(self, sensors: Indices, of_class: Indices) -> Corrections:
        """At the covariates' means. Sensor −1 stands for its class."""
        regression, size = self.regression, len(sensors)
        centres, gain = regression.units.centres, regression.gains[of_class]
        at_zero, at_one = (  # where the field has these values, in no step
            regression.effects_at(Ends(np.zeros((size, 0)), np.full(size, UNTIMED), of_class, sensors, level))
            for level in (np.zeros(size), np.ones(size))
        )
        of_classes = regression.class_offsets(of_class)
        of_gain = sparse.hstack([0 * of_classes, at_one - at_zero], "csr")
        of_offset = sparse.hstack([of_classes, at_zero], "csr")
        in_a = [term for term in regression.terms if term.own and term.lasting and not term.local]
        unseen = (sensors >= 0) * own_variance(in_a, of_class)
        offset = of_offset @ self.gammas
        own_part = (of_class[:, None] == regression.classes.calibrated) * offset[:, 1:]
        by_gain = offset[:, 0] - own_part.sum(axis=1) - gain * centres[0]
        return Corrections(
            gain=gain + of_gain @ self.gamma,
            offset=centres[of_class] - gain * centres[0] + offset[:, 0],
            gain_std=np.sqrt(self._variance(of_gain) + self.of_gains[of_class] * np.square(gain)),
            offset_std=np.sqrt(
                self._variance(of_offset) + self.of_gains[of_class] * np.square(by_gain) + unseen
            ),
        )

    def slopes(self, number: int) -> tuple[Vector, Vector]:
        """Of one class, for a unit of each covariate; and their standard errors."""
        units, columns = self.regression.units, self.regression.slope_columns(number)
        factor = units.spreads[number] / units.covariate_spreads[: len(columns)]
        return factor * self.gamma[columns], factor * np.sqrt(self.of_gamma[columns, columns])

    def _variance(self, weights: sparse.csr_array) -> Array:
        return np.maximum(np.asarray(weights.multiply(weights @ self.of_gamma).sum(axis=1)), 0)
