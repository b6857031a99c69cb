"""The algebra of the field's average over an area, which stands here as many nodes with their shares.

**Curved scales.** At a node the field is g(m + s ξ), with ξ standard normal. In orthonormal Hermite polynomials that
is Σ c_k H_k(ξ). So its mean is c₀, and two nodes whose errors have the correlation ρ have the covariance
Σ_{k≥1} c_k c'_k ρᵏ.

**CᵀKC** over very many places takes a time that grows about as their number. The places are halved again and again.
Between two groups that lie apart the kernel is smooth, so each group's weights move onto a few Chebyshev points of
its box, which keeps their low moments. Near groups are summed in full.
"""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from ..arrays import Indices, Matrix, Vector, in_batches
from ..geometry.sites import Sites
from ..kernels import Kernel
from ..settings import TransformSettings
from ..transform import DECIBEL, Transform
from .tiles import halves

# On a square lattice, a sum of K exceeds its integral by K(0) − K(0.23 spacings) for each node.
_LATTICE = 0.23


class Nodes(NamedTuple):
    """The shares add up to 1. `spacing` is in the unit of the support."""

    sites: Sites
    shares: Vector
    spacing: float

    def roughness(self, kernel: Kernel) -> float:
        """Times Σ w², about the variance that a sum over the nodes has beyond that of the true average.

        Only a kernel's kink at zero counts, so the combination cancels its term in r².
        """
        here, near, far = kernel.at(_LATTICE * self.spacing * np.arange(3.0))
        return float(np.clip(2 * (here - near) - (here - far) / 2, 0, here))


_ENERGY = Transform(TransformSettings(scale="log"))
_TERMS = 16
_POINTS = 64  # of the Gauss-Hermite rule


def coefficients(transform: Transform, mean: Vector, std: Vector) -> Matrix:
    """A row of c₀, c₁, ... for each node. For sound levels they are of the energy."""
    if transform.of_energy:
        transform, mean, std = _ENERGY, DECIBEL * mean, DECIBEL * std
    points, projection = _rule()
    values = transform.back(mean[:, None] + std[:, None] * points)
    centre = transform.back(mean)  # kept apart, so that values near 1e9 lose no digits
    found = (values - centre[:, None]) @ projection
    found[:, 0] = transform.moments(mean, std).mean
    return found


def sample_by_size(terms: Matrix, count: int) -> tuple[Indices, Vector]:
    """Nodes that stand for all in the terms beyond the linear one, and for how many each stands.

    Those terms are small, local and nearly all positive, so a sample by their size gives their sum.
    """
    size = np.linalg.norm(terms[:, 2:], axis=1)
    count *= bool(size.sum() > 1e-6 * np.abs(terms[:, 1]).sum())
    picks = np.searchsorted(np.cumsum(size), (np.arange(count) + 0.5) / max(count, 1) * size.sum())
    return picks, size.sum() / max(count, 1) / size[picks]


def beyond_linear(rows: Matrix, columns: Matrix, correlation: Matrix) -> Vector:
    """For each row of coefficients, Σ_{k≥2} c_k c'_k ρᵏ summed over the other nodes, the `columns`."""
    total, power = np.zeros(len(rows)), correlation.copy()
    for term in range(2, _TERMS):
        power *= correlation
        total += rows[:, term] * (power @ columns[:, term])
    return total


def in_readings_unit(
    transform: Transform, mean: Vector, std: Vector
) -> tuple[Vector, Vector, Vector, Vector]:
    """The mean, the std and the 95% band of averages, taken as normal on the scale."""
    if transform.of_energy:
        level, spread = (each / DECIBEL for each in level_of(_ENERGY.settings, mean, std))
        mean, std = transform.moments(level, spread)
    else:
        level, spread = level_of(transform.settings, mean, std)
    lower, upper = transform.band(level, spread)
    return mean, std, np.minimum(lower, mean), np.maximum(upper, mean)


def chance_of_average(transform: Transform, mean: Vector, std: Vector, threshold: float) -> Vector:
    """That averages with the mean and the std of `in_readings_unit` exceed the threshold."""
    return transform.chance_above(*level_of(transform.settings, mean, std), threshold)


def level_of(settings: TransformSettings, mean: Vector, std: Vector) -> tuple[Vector, Vector]:
    """The level and the std at which a value has this mean and std."""
    shifted = np.maximum(mean + settings.offset, 1e-300)
    if settings.scale == "log":
        spread = np.sqrt(np.log1p(np.square(std / shifted)))
        return np.log(shifted) - np.square(spread) / 2, spread
    if settings.scale == "sqrt":
        square = np.sqrt(np.maximum(np.square(shifted) - np.square(std) / 2, 0))
        return np.sqrt(square), np.sqrt(np.maximum(shifted - square, 0))
    return mean, std


@cache
def _rule() -> tuple[Vector, Matrix]:
    points, weights = hermegauss(_POINTS)
    norms = np.sqrt([float(math.factorial(term)) for term in range(_TERMS)])
    return points, weights[:, None] / weights.sum() * hermevander(points, _TERMS - 1) / norms


IN_FULL = 4_000  # places, up to which nothing is approximated
_LEAF = 300
_ORDER = 5  # Chebyshev points along an axis
_APART = 0.7  # the least gap, as a share of the longer side of the two boxes


def quadratic_form(kernel: Kernel, positions: Matrix, weights: Matrix) -> Matrix:
    if len(weights) > IN_FULL:
        return _within(kernel, _Group(positions, weights))
    half, counted = np.zeros((weights.shape[1],) * 2), weights.copy()
    for rows in in_batches(len(weights), max(len(weights) // weights.shape[1], _LEAF)):
        counted[rows] /= 2  # their pairs with each other stand on both sides of the diagonal
        onward = kernel.between(positions[rows], positions[rows.start :]) @ counted[rows.start :]
        half += weights[rows].T @ onward
    return half + half.T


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
