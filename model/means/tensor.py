"""The penalised tensor spline: cubic B-splines on even knots, with a Gaussian prior on their coefficients.

The coefficients form a Matérn field on the lattice of knots, with precision (I + length² Λ)^order / scale²;
Λ is the lattice's Laplacian. The intercept and the covariates have a flat prior.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, lapack

from .. import limits
from ..arrays import Indices, Matrix, Vector, distinct
from ..errors import InputError
from ..geometry.sites import Sites
from ..geometry.space import EARTH_RADIUS, central_longitude, unwrapped
from ..posterior.factor import not_positive_definite
from ..settings import MeanSettings
from .linear import Covariates, LinearMean, Prior, centre_and_scale

# The four B-splines that are not zero in a cell, as polynomials in the place within it.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Strength(NamedTuple):
    """The prior: each coefficient has about this variance, and they vary smoothly over this length."""

    variance: float
    length: float
    order: int


def check_tensor_spline(settings: MeanSettings, sensors: Sites) -> None:
    knots = settings.knots_per_axis or ()
    if len(knots) != len(sensors.axes):
        raise InputError(
            f"mean.knots_per_axis needs a number for each coordinate: {', '.join(sensors.axes)}."
        )
    size = math.prod(count + 2 for count in knots)
    limits.require(size, limits.SPLINE_COEFFICIENTS, "spline coefficients", "Lower mean.knots_per_axis.")
    Covariates(settings.covariates or (), sensors)


class TensorSpline:
    """The first `size` parameters are coefficients, the last axis varying fastest. Those of `flat` follow.

    The knots span the sensors' bounding box. Beyond it the spline stays level.
    """

    def __init__(self, settings: MeanSettings, sensors: Sites) -> None:
        self.flat = LinearMean(MeanSettings(covariates=settings.covariates), sensors)
        self._longitude = central_longitude(sensors) if sensors.geographic else 0.0
        centre, half = centre_and_scale(unwrapped(sensors, self._longitude))
        self._cells = np.array(settings.knots_per_axis) - 1
        self._low, self._step = centre - half, 2 * half / self._cells
        self.shape: tuple[int, ...] = tuple((self._cells + 3).tolist())
        self.size = math.prod(self.shape)
        self.width = self.size + len(self.flat.names)
        self.spacing: Vector = self._step.copy()  # of the knots, as a distance
        if sensors.geographic:
            self.spacing[2:] /= 1000
            narrowing = max(math.cos(math.radians(centre[1])), 0.05)
            self.spacing[:2] *= math.radians(EARTH_RADIUS) * np.array([narrowing, 1])
        axes = list(zip(self.shape, self.spacing, strict=True))
        self._laplacian = sparse.csr_array((1, 1))
        for n, h in axes:
            self._laplacian = sparse.csr_array(sparse.kronsum(_path_laplacian(n) / h**2, self._laplacian))
        spectra = ((2 - 2 * np.cos(np.pi * np.arange(n) / n)) / h**2 for n, h in axes)
        self._spectrum: Vector = np.ravel(reduce(np.add.outer, spectra))

    def basis(self, sites: Sites) -> sparse.csr_array:
        place = ((unwrapped(sites, self._longitude) - self._low) / self._step).clip(0, self._cells)
        cell = np.minimum(place.astype(np.int64), self._cells - 1)
        entries, columns = np.ones((len(sites), 1)), np.zeros((len(sites), 1), dtype=np.int64)
        for axis, count in enumerate(self.shape):
            splines = np.vander(place[:, axis] - cell[:, axis], 4, increasing=True) @ _CUBIC
            shape = len(sites), 4 * entries.shape[1]
            entries = (entries[:, :, None] * splines[:, None]).reshape(shape)
            columns = (columns[:, :, None] * count + cell[:, axis, None, None] + np.arange(4)).reshape(shape)
        entries = np.hstack([entries, self.flat.basis(sites)])
        columns = np.hstack([columns, np.tile(np.arange(self.size, self.width), (len(sites), 1))])
        starts = np.arange(len(sites) + 1) * entries.shape[1]
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(sites), self.width))

    def penalty(self, strength: Strength) -> tuple[sparse.coo_array, float]:
        """The prior's precision on the coefficients, and the log of its determinant."""
        smoother = sparse.csr_array(sparse.eye_array(self.size) + strength.length**2 * self._laplacian)
        values = (1 + strength.length**2 * self._spectrum) ** strength.order
        gain = float(np.mean(1 / values)) / strength.variance
        precision = gain * reduce(lambda a, b: a @ b, [smoother] * strength.order)
        return sparse.coo_array(precision), float(np.log(gain * values).sum())


def _path_laplacian(count: int) -> sparse.csr_array:
    difference = sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
    return sparse.csr_array(difference.T @ difference)


@dataclass(frozen=True, eq=False)
class TensorPrior(Prior):
    """μ(s) = level + basis(s) · γ. It is too wide for rows of A⁻¹J, so the MAP step works those out locally."""

    spline: TensorSpline
    gamma: Vector
    level: float

    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        basis = self.spline.basis(points)
        return self.level + basis @ self.gamma, basis.toarray()

    def local_basis(self, sensors: Sites, points: Sites) -> tuple[Indices, Matrix]:
        basis = self.spline.basis(sensors)
        columns = distinct(np.append(basis.indices, self.spline.basis(points).indices).astype(np.int64))
        return columns, basis[:, columns].toarray()


_ORDERS = (1, 2, 3)
_STRIDES = (8, 4, 2, 1)  # of the search, in quarters of a doubling
_VARIANCES = range(-80, 81)  # in those quarters, from the kernel's variance


class Penalised(NamedTuple):
    strength: Strength
    penalty: sparse.csr_array  # P, on all parameters
    covariance: Matrix  # (H + P)⁻¹


def penalise(spline: TensorSpline, normal: sparse.coo_array, right: Vector, variance: float) -> Penalised:
    """`normal` is the lower triangle of H ≈ JᵀA⁻¹J, `right` is b ≈ JᵀA⁻¹x̄, and `variance` the kernel's."""
    size = spline.size
    matrix = normal.toarray()
    matrix[size:, size:] += spline.flat.undetermined * np.trace(matrix[size:, size:])
    strength = _search(spline, _Evidence(spline, normal, matrix[size:], right), variance)
    penalty, _ = spline.penalty(strength)
    matrix[penalty.row, penalty.col] += penalty.data
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=1)
    if failed:
        raise not_positive_definite()
    inverse, _ = lapack.dpotri(factor, overwrite_c=1)
    inverse += np.triu(inverse, 1).T
    return Penalised(
        strength, sparse.csr_array((penalty.data, (penalty.row, penalty.col)), matrix.shape), inverse
    )


class _Evidence:
    """−2 log evidence = log|H + P| − log|P| − bᵀ(H + P)⁻¹b + a constant.

    The coefficients' block is banded. The few parameters with a flat prior border it.
    """

    def __init__(self, spline: TensorSpline, normal: sparse.coo_array, border: Matrix, right: Vector) -> None:
        self._spline = spline
        size = spline.size
        # With the longest axis varying slowest, the band is narrowest.
        order = np.arange(size).reshape(spline.shape).transpose(np.argsort(spline.shape)[::-1]).ravel()
        self._place = np.argsort(order)
        self._normal = sparse.coo_array(sparse.csr_array(normal)[:size, :size])
        self._sides = np.column_stack([border[:, order].T, right[order]])
        self._corner = np.tril(border[:, size:]) + np.tril(border[:, size:], -1).T
        self._right = right[size:]

    def __call__(self, strength: Strength) -> float:
        penalty, prior_determinant = self._spline.penalty(strength)
        block = sparse.coo_array(self._normal + sparse.tril(penalty))
        rows, columns = self._place[block.row], self._place[block.col]
        offset = np.abs(rows - columns)
        band = np.zeros((offset.max() + 1, self._spline.size), order="F")
        band[offset, np.minimum(rows, columns)] = block.data
        try:
            factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
            gram = self._sides.T @ cho_solve_banded((factor, True), self._sides, check_finite=False)
            corner = np.linalg.cholesky(self._corner - gram[:-1, :-1])
        except np.linalg.LinAlgError:
            return math.inf
        rest = np.linalg.solve(corner, self._right - gram[:-1, -1])
        determinant = 2 * (np.log(factor[0]).sum() + np.log(np.diag(corner)).sum())
        return float(determinant - prior_determinant - gram[-1, -1] - rest @ rest)


def _search(spline: TensorSpline, evidence: _Evidence, variance: float) -> Strength:
    """A pattern search on a lattice of values, so that agents whose last bits differ still choose alike."""
    spacing = float(np.exp(np.log(spline.spacing).mean()))
    lengths = range(-8, 4 * math.ceil(math.log2(max(spline.shape))) + 1)

    def strength(point: tuple[int, int, int]) -> Strength:
        return Strength(variance * 2 ** (point[0] / 4), spacing * 2 ** (point[1] / 4), point[2])

    @cache
    def cost(point: tuple[int, int, int]) -> float:
        return (
            round(evidence(strength(point)), 2)
            if point[0] in _VARIANCES and point[1] in lengths
            else math.inf
        )

    def descend(best: tuple[int, int, int]) -> tuple[int, int, int]:
        for stride in _STRIDES:
            moves = list(itertools.product((0, -stride, stride), repeat=2))
            while (found := min(((best[0] + a, best[1] + b, best[2]) for a, b in moves), key=cost)) != best:
                best = found
        return best

    return strength(min((descend((0, 0, order)) for order in _ORDERS), key=cost))
