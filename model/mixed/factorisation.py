"""What some rows of a mixed network tell of the field. With j = ∂f/∂γ:

    mean     = j·γ + kᵀA⁻¹(y − Jγ)
    variance = K(s, s) − kᵀA⁻¹k + uᵀ cov(γ) u + Σ_c var(log gain_c) (what class c adds to the mean)²,   u = j − JᵀA⁻¹k

K, k and A are without the part that the knots carry.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from ..arrays import Indices, Matrix, Vector, distinct
from ..geometry.sites import Sites
from ..kernels import Kernel, Term
from ..posterior.areas import quadratic_form
from ..posterior.factor import not_positive_definite
from .linear_fit import LinearFit
from .regression import Jacobian, RowParts
from .rows import Ends, covariance_between

BATCH = 256  # places, whose covariances with a tile's rows stay in the processor's cache


class FieldAt(NamedTuple):
    """The field at some places, each in one step."""

    sites: Sites
    steps: Indices

    def of(self, part: Indices | slice) -> "FieldAt":
        return FieldAt(self.sites[part], self.steps[part])


class _Projection(NamedTuple):
    """Of some linear functionals. Each has a line, but a column of `half`."""

    change: Vector  # of the mean, from μ
    features: Matrix  # Φ
    half: Matrix  # L⁻¹k
    u: Matrix  # in which the gains act as more parameters


class Factorisation:
    """A = LLᵀ on some rows, with L⁻¹ times their residuals and the columns of J that they need."""

    def __init__(
        self, solved: LinearFit, rows: Indices, parts: RowParts, jacobian: Jacobian, residuals: Matrix
    ) -> None:
        self._regression = regression = solved.regression
        self._ends = regression.around.ends(rows, parts.level)
        self._knots = slice(regression.flat, regression.dense)
        self._features = jacobian.dense[:, self._knots]
        try:
            self._factor = cholesky(
                regression.among(rows, parts, self._features), lower=True, check_finite=False
            )
        except LinAlgError:
            raise not_positive_definite() from None
        effects = jacobian.effects.indices[jacobian.effects.data != 0].astype(np.int64)
        needed = distinct(
            np.concatenate([np.arange(regression.dense), regression.dense + effects, regression.of_mean])
        )
        columns = jacobian.effects[:, needed[regression.dense :] - regression.dense].toarray()
        self._whitened = self._halfway(np.hstack([residuals, jacobian.dense, columns]))
        self._of_mean, self._gammas = needed.searchsorted(regression.of_mean), solved.gammas[needed]
        self._of_gamma = np.diag(np.append(0.0 * needed, solved.of_gains[regression.classes.calibrated]))
        self._of_gamma[: len(needed), : len(needed)] = solved.of_gamma[np.ix_(needed, needed)]
        self._owed_to_flat = solved.owed_to_flat[needed]

    def _halfway(self, right: Matrix) -> Matrix:
        if not right.size:
            return right
        return solve_triangular(self._factor, right, lower=True, check_finite=False)

    def _projected(self, k: Matrix, features: Matrix, of_mean: Matrix) -> _Projection:
        half = self._halfway((k - features @ self._features.T).T)
        added, u = np.split(half.T @ self._whitened, [self._gammas.shape[1]], axis=1)
        added = added + features @ self._gammas[self._knots]
        u[:, self._knots] -= features
        u[:, self._of_mean] -= of_mean
        by_class = (added + of_mean @ self._gammas[self._of_mean])[:, 1:]
        return _Projection(added[:, 0], features, half, np.hstack([u, by_class]))

    def _at(self, targets: FieldAt) -> tuple[Ends, _Projection]:
        regression = self._regression
        ends = Ends.of_field(regression.around.space.positions(targets.sites), targets.steps)
        k = covariance_between(regression.field_terms, regression.seconds, ends[:, None], self._ends)
        return ends, self._projected(
            k, regression.knots.features(ends), regression.mean_columns(targets.sites)
        )

    def _covariance(self, prior: Matrix, a: _Projection, b: _Projection) -> Matrix:
        return prior - a.features @ b.features.T - a.half.T @ b.half + a.u @ self._of_gamma @ b.u.T

    def marginals(self, targets: FieldAt) -> Matrix:
        """A line each for the change in the mean, the variance with the flat parameters known, and the whole one."""
        _, (change, features, half, u) = self._at(targets)
        variance = self._regression.plain.kernel.sill - _squares(features) - _squares(half.T)
        variance = np.maximum(variance + np.einsum("ij,ij->i", u @ self._of_gamma, u), 0)
        size = len(self._gammas)
        of_flat = (
            _squares(u[:, :size] @ self._owed_to_flat)
            + np.square(u[:, size:]) @ self._of_gamma.diagonal()[size:]
        )
        return np.array([change, np.maximum(variance - of_flat, 0), variance])

    def of_readers(self, ends: Ends) -> Matrix:
        """A line each for what the terms add to these sensors' readings, and for its variance without their noise."""
        regression, knots = self._regression, self._knots
        k = covariance_between(regression.terms, regression.seconds, ends[:, None], self._ends)
        none = np.zeros((len(k), len(self._of_mean)))
        change, features, half, u = self._projected(k, regression.knots.features(ends), none)
        variance = covariance_between(regression.terms, regression.seconds, ends, ends)
        variance += np.einsum("ij,ij->i", u[:, knots] @ self._of_gamma[knots, knots], u[:, knots])
        return np.array([change, np.maximum(variance - _squares(features) - _squares(half.T), 0)])

    def between(self, a: FieldAt, b: FieldAt) -> Matrix:
        regression = self._regression
        (ends, one) = self._at(a)
        (their_ends, other) = self._at(b)
        prior = covariance_between(regression.field_terms, regression.seconds, ends[:, None], their_ends)
        return self._covariance(prior, one, other)

    def variances(self, targets: FieldAt) -> Vector:
        return np.maximum(self.marginals(targets)[2], 1e-12 * self._regression.plain.kernel.sill)

    def of_sums(self, places: Sites, in_space: Matrix, steps: Indices, in_time: Matrix) -> Matrix:
        """The covariance of `Functionals`. Each term is a product, so space and time are summed apart."""
        regression, knots = self._regression, self._regression.knots
        positions, seconds = regression.around.space.positions(places), regression.seconds

        def across(terms: Sequence[Term], ends: Ends) -> Matrix:
            found = np.zeros((len(in_space), len(ends.step)))
            for term in terms:
                kernel, summed = Kernel(term.without_loadings()), np.zeros(found.shape)
                for first in range(0, len(positions), BATCH):
                    at = slice(first, first + BATCH)
                    summed += in_space[:, at] @ kernel.between(positions[at], ends.position)
                summed *= in_time @ term.time.at(np.abs(steps[:, None] - ends.step) * seconds)
                found += summed * (term.between_classes[0, ends.of_class] if term.loadings else 1.0)
            return found

        prior = np.zeros((len(in_space), len(in_space)))
        for term in regression.field_terms:
            among = term.variance * np.outer(in_space.sum(axis=1), in_space.sum(axis=1))
            if term.local:
                among = quadratic_form(Kernel(term.without_loadings()), positions, in_space.T)
            prior += among * (in_time @ term.time.at(np.abs(steps[:, None] - steps) * seconds) @ in_time.T)
        of_mean = in_space @ regression.mean_columns(places) * in_time.sum(axis=1, keepdims=True)
        features = knots.whitened(across(knots.terms, knots.ends))
        sums = self._projected(across(regression.field_terms, self._ends), features, of_mean)
        return self._covariance(prior, sums, sums)


def _squares(lines: Matrix) -> Vector:
    return np.einsum("ij,ij->i", lines, lines)
