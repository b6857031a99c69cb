"""Covariance functions that are zero beyond a distance, the support."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from ..arrays import Array, Matrix, Vector
from ..geometry.distances import separation
from ..settings import Anisotropy


@dataclass(frozen=True)
class Family:
    """The shape of a kernel: `profile(r)` for r = distance / support in [0, 1), with profile(0) = 1.

    With `product`, the kernel is the product of the profile over the axes, and its neighbourhood is a box.
    """

    name: str
    profile: Callable[[Array], Array]
    max_dimension: int = 3
    product: bool = False
    closed: bool = False  # profile(1) is exactly 0, which saves cutting it off

    def correlation(self, r: Array) -> Array:
        """For any r from 0 on. It overwrites r."""
        np.minimum(r, 1, out=r)
        return self.profile(r) if self.closed else (r < 1) * self.profile(r)


def _melkumyan(r: Array) -> Array:
    """(2 + cos 2πr)/3 · (1 − r) + sin(2πr)/(2π). Its radial form is not positive definite beyond 1-D."""
    angle = 2 * np.pi * r
    return (2 + np.cos(angle)) / 3 * (1 - r) + np.sin(angle) / (2 * np.pi)


def _wendland(r: Array) -> Array:
    """(1 − r)⁴ (4r + 1)"""
    value, rise = 1 - r, 4 * r
    value *= value
    value *= value
    rise += 1
    value *= rise
    return value


def _spherical(r: Array) -> Array:
    """1 − 1.5 r + 0.5 r³"""
    return 1 - r * (1.5 - 0.5 * r * r)


def _askey(r: Array) -> Array:
    """(1 − r)²"""
    value = 1 - r
    value *= value
    return value


FAMILIES = {
    family.name: family
    for family in (
        Family("spherical", _spherical, closed=True),
        Family("wendland", _wendland, closed=True),
        Family("askey", _askey, closed=True),
        Family("melkumyan", _melkumyan, product=True),
    )
}


@dataclass(frozen=True)
class Kernel:
    """K(s, t) = variance · profile(|s − t| / support), plus a `second` such term whose support is no longer."""

    family: Family
    variance: float
    support: float
    second: "Kernel | None" = None

    @property
    def sill(self) -> float:
        """K(s, s)"""
        return self.variance + self.second.variance if self.second else self.variance

    @property
    def product(self) -> bool:
        """Whether K depends on more than the distance, and reaches into the corners of a box."""
        return self.family.product or (self.second is not None and self.second.product)

    def plus(self, other: "Kernel | None") -> "Kernel":
        """The sum of two single terms, the longer first."""
        if other is None:
            return self
        return replace(self, second=other) if self.support >= other.support else replace(other, second=self)

    def at(self, distance: Array) -> Array:
        """K at a distance; for a product kernel, along one axis."""
        return self._term(distance) + self.second.at(distance) if self.second else self._term(distance)

    def paired(self, a: Array, b: Array) -> Array:
        """K between matching positions. The last axis holds the coordinates; the others broadcast."""
        if not self.product:
            return self.at(separation(a, b))
        if self.family.product:
            value = self._term(np.abs(a[..., 0] - b[..., 0]))
            for axis in range(1, a.shape[-1]):
                value *= self._term(np.abs(a[..., axis] - b[..., axis])) / self.variance
        else:
            value = self._term(separation(a, b))
        return value + self.second.paired(a, b) if self.second else value

    def between(self, a: Matrix, b: Matrix) -> Matrix:
        """The matrix K(a_i, b_j). Where most entries are zero, only the others are evaluated."""
        product = self.product
        matrix = cdist(a, b, "chebyshev") if product else cdist(a, b, "sqeuclidean")
        flat = matrix.ravel()
        within = flat < (self.support if product else self.support**2)
        if not product and within.all():
            return self.at(np.sqrt(matrix, out=matrix))
        near = np.flatnonzero(within)
        values = self.paired(a[near // len(b)], b[near % len(b)]) if product else self.at(np.sqrt(flat[near]))
        flat.fill(0)
        flat[near] = values
        return matrix

    def among(self, a: Matrix) -> Matrix:
        """`between(a, a)` for half the work, where most entries are not zero."""
        if self.product:
            return self.between(a, a)
        matrix = squareform(self.at(pdist(a)), checks=False)
        np.fill_diagonal(matrix, self.sill)
        return matrix

    def as_keys(self) -> dict[str, Any]:
        """As in a config."""
        own: dict[str, Any] = {"family": self.family.name, "variance": self.variance, "support": self.support}
        return own | {"second": self.second.as_keys()} if self.second else own

    def _term(self, distance: Array) -> Array:
        return self.variance * self.family.correlation(np.asarray(distance / self.support))


@dataclass(frozen=True)
class Covariance:
    """The kernel, the noise σ² of one reading, the nugget τ² of one sensor, and how distances are stretched."""

    kernel: Kernel
    noise: float
    nugget: float
    anisotropy: Anisotropy | None = None

    def of_average(self, count: Vector) -> Vector:
        """D_i = τ² + σ²/L_i"""
        return self.nugget + self.noise / count

    def kernel_keys(self) -> dict[str, Any]:
        """The `[kernel]` section that gives it."""
        if self.anisotropy is None:
            return self.kernel.as_keys()
        return self.kernel.as_keys() | {"anisotropy": self.anisotropy.model_dump(exclude_none=True)}
