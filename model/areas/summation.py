"""cᵀKc over very many places, in a time that grows about as their number.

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


def quadratic_form(kernel: Kernel, positions: Matrix, weights: Vector) -> float:
    if len(weights) <= _IN_FULL:
        return float(weights @ kernel.among(positions) @ weights)
    return _within(kernel, _Group(positions, weights))


class _Group:
    def __init__(self, positions: Matrix, weights: Vector) -> None:
        self.positions, self.weights = positions, weights
        self.low, self.high = positions.min(axis=0), positions.max(axis=0)
        self.side = float((self.high - self.low).max())
        parts = halves(positions) if len(weights) > _LEAF else []
        self.parts = [_Group(positions[rows], weights[rows]) for rows in parts]

    @cached_property
    def from_afar(self) -> tuple[Matrix, Vector]:
        """Fewer places, with weights that give nearly the same sums with any smooth function."""
        places, spread = np.zeros((1, 0)), self.weights[:, None]
        for low, high, values in zip(self.low, self.high, self.positions.T, strict=True):
            points, basis = _lagrange(low, high, values, _order(high - low, self.side))
            places = np.column_stack([places.repeat(len(points), axis=0), np.tile(points, len(places))])
            spread = (spread[:, :, None] * basis[:, None]).reshape(len(values), -1)
        return (places, spread.sum(axis=0)) if len(places) < len(spread) else (self.positions, self.weights)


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


def _within(kernel: Kernel, group: _Group) -> float:
    if not group.parts:
        return float(group.weights @ kernel.among(group.positions) @ group.weights)
    return sum(_within(kernel, part) for part in group.parts) + 2 * _across(kernel, *group.parts)


def _across(kernel: Kernel, a: _Group, b: _Group) -> float:
    gaps = np.maximum(np.maximum(a.low - b.high, b.low - a.high), 0)
    gap = float(gaps.max() if kernel.product else np.sqrt(gaps @ gaps))
    if gap >= kernel.support:
        return 0.0
    side = max(a.side, b.side)
    if gap >= _APART * side and side <= kernel.support / 4:
        (here, left), (there, right) = a.from_afar, b.from_afar
        return float(left @ kernel.between(here, there) @ right)
    if b.parts and (b.side > a.side or not a.parts):
        a, b = b, a
    if a.parts:
        return sum(_across(kernel, part, b) for part in a.parts)
    return float(a.weights @ kernel.between(a.positions, b.positions) @ b.weights)
