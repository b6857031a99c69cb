"""Covariance functions that are zero beyond a distance, the support."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays import Array, Matrix, Vector
from ..geometry.distances import separation


@dataclass(frozen=True)
class Family:
    """The shape of a kernel: `profile(r)` for r = distance / support in [0, 1), with profile(0) = 1.

    With `product`, the kernel is the product of the profile over the axes, and its neighbourhood is a box.
    """

    name: str
    profile: Callable[[Array], Array]
    max_dimension: int = 3
    product: bool = False


def _melkumyan(r: Array) -> Array:
    """(2 + cos 2πr)/3 · (1 − r) + sin(2πr)/(2π). Its radial form is not positive definite beyond 1-D."""
    angle = 2 * np.pi * r
    return (2 + np.cos(angle)) / 3 * (1 - r) + np.sin(angle) / (2 * np.pi)


def _wendland(r: Array) -> Array:
    """(1 − r)⁴ (4r + 1)"""
    return np.square(np.square(1 - r)) * (4 * r + 1)


def _spherical(r: Array) -> Array:
    """1 − 1.5 r + 0.5 r³"""
    return 1 - r * (1.5 - 0.5 * r * r)


def _askey(r: Array) -> Array:
    """(1 − r)²"""
    return np.square(1 - r)


FAMILIES = {
    family.name: family
    for family in (
        Family("spherical", _spherical),
        Family("wendland", _wendland),
        Family("askey", _askey),
        Family("melkumyan", _melkumyan, product=True),
    )
}


@dataclass(frozen=True)
class Kernel:
    """K(s, t) = variance · profile(|s − t| / support)."""

    family: Family
    variance: float
    support: float

    def at(self, distance: Array) -> Array:
        """K at a distance; for a product kernel, along one axis."""
        r = np.minimum(distance / self.support, 1)
        return self.variance * (r < 1) * self.family.profile(r)

    def paired(self, a: Array, b: Array) -> Array:
        """K between matching positions. The last axis holds the coordinates; the others broadcast."""
        if not self.family.product:
            return self.at(separation(a, b))
        value = self.at(np.abs(a[..., 0] - b[..., 0]))
        for axis in range(1, a.shape[-1]):
            value *= self.at(np.abs(a[..., axis] - b[..., axis])) / self.variance
        return value

    def between(self, a: Matrix, b: Matrix) -> Matrix:
        """The matrix K(a_i, b_j). Most entries are zero, so only the others are evaluated."""
        product = self.family.product
        matrix = cdist(a, b, "chebyshev") if product else cdist(a, b, "sqeuclidean")
        flat = matrix.ravel()
        near = np.flatnonzero(flat < (self.support if product else self.support**2))
        values = self.paired(a[near // len(b)], b[near % len(b)]) if product else self.at(np.sqrt(flat[near]))
        flat.fill(0)
        flat[near] = values
        return matrix


@dataclass(frozen=True)
class Covariance:
    """The kernel, the noise σ² of one reading and the nugget τ² of one sensor."""

    kernel: Kernel
    noise: float
    nugget: float

    def of_average(self, count: Vector) -> Vector:
        """D_i = τ² + σ²/L_i"""
        return self.nugget + self.noise / count
