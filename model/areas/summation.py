"""CᵀKC over very many places, in a time that grows about as their number.

The places are halved again and again. Between two groups that lie apart the kernel is smooth, so each group's
weights move onto a few Chebyshev points of its box, which keeps their low moments. Near groups are summed in full.
"""

from functools import cached_property

import numpy as np

from ..arrays import Matrix, Vector
from ..covariance.kernels import Kernel
from .pieces import halves

_IN_FULL = 2_000  # places, up to which nothing is approximated
_LEAF = 200
_ORDER = 5  # Chebyshev points along an axis
_APART = 0.7  # the least gap, as a share of the longer side of the two boxes


def quadratic_form(kernel: Kernel, positions: Matrix, weights: Matrix) -> Matrix:
    if len(weights) <= _IN_FULL:
        return weights.T @ kernel.among(positions) @ weights
    return _within(kernel, _Group(positions, weights))


class _Group:
    def __init__(self, positions: Matrix, weights: Matrix) -> None:
        self.positions, self.weights = positions, weights
        self.low, self.high = positions.min(axis=0), positions.max(axis=0)
        self.side = float((self.high - self.low).max())
        parts = halves(positions) if len(weights) > _LEAF else []
        self.parts = [_Group(positions[rows], weights[rows]) for rows in parts]

    @cached_property
    def from_afar(self) -> tuple[Matrix, Matrix]:
        """Fewer places, with weights that give nearly the same sums with any smooth function."""
        places, spread = np.zeros((1, 0)), np.ones((len(self.weights), 1))
        for low, high, values in zip(self.low, self.high, self.positions.T, strict=True):
            points, basis = _lagrange(low, high, values, _order(high - low, self.side))
            places = np.column_stack([places.repeat(len(points), axis=0), np.tile(points, len(places))])
            spread = (spread[:, :, None] * basis[:, None]).reshape(len(values), -1)
        return (
            (places, spread.T @ self.weights) if len(places) < len(spread) else (self.positions, self.weights)
        )


def _order(length: float, side: float) -> int:
    return 1 if length <= 1e-9 * side else 3 if length < side / 10 else _ORDER


def _lagrange(low: float, high: float, values: Vector, order: int) -> tuple[Vector, Matrix]:
    """Chebyshev points from low to high, and each one's share of each value."""
    middle, half = (low + high) / 2, (high - low) / 2
    if order == 1:
        return np.array([middle]), np.ones((len(values), 1))
    points = np.cos(np.pi * (np.arange(order) + 0.5) / order)
    basis = np.vander((values - middle) / half, order) @ np.linalg.inv(np.vander(points))
    return middle + half * points, basis


def _within(kernel: Kernel, group: _Group) -> Matrix:
    if not group.parts:
        return group.weights.T @ kernel.among(group.positions) @ group.weights
    one, other = group.parts
    across = _across(kernel, one, other)
    return _within(kernel, one) + _within(kernel, other) + across + across.T


def _across(kernel: Kernel, a: _Group, b: _Group) -> Matrix:
    gaps = np.maximum(np.maximum(a.low - b.high, b.low - a.high), 0)
    gap = float(gaps.max() if kernel.product else np.sqrt(gaps @ gaps))
    if gap >= kernel.support:
        return np.zeros((a.weights.shape[1],) * 2)
    side = max(a.side, b.side)
    if gap >= _APART * side and side <= kernel.range / 4:
        (here, left), (there, right) = a.from_afar, b.from_afar
        return left.T @ kernel.between(here, there) @ right
    if b.parts and (b.side > a.side or not a.parts):
        return _across(kernel, a, b.parts[0]) + _across(kernel, a, b.parts[1])
    if a.parts:
        return _across(kernel, a.parts[0], b) + _across(kernel, a.parts[1], b)
    return a.weights.T @ kernel.between(a.positions, b.positions) @ b.weights
