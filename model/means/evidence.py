"""Chooses the prior of a tensor spline by the evidence: the likelihood with the coefficients integrated out."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, lapack

from ..arrays import Matrix, Vector
from ..covariance.factor import not_positive_definite
from .tensor import Strength, TensorSpline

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
