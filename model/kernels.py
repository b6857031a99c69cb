"""The covariance of the readings: a list of terms, and the noise of one reading.

A term is a variance × a kernel in space × a kernel in time, among the rows that it joins. The config's `kernel`,
`kernel.second`, `noise.nugget` and `time.terms` are all spellings of this list.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from .arrays import Array, Matrix, Vector, in_batches
from .geometry.distances import separation
from .settings import Anisotropy

DAY = 86_400.0
_NEGLIGIBLE = 1e-17  # a correlation that is lost in rounding beside 1
_FAINT = 0.05  # the correlation at a kernel's practical range


@dataclass(frozen=True)
class Family:
    """The shape of a kernel in space: `profile(r)` for r = distance / length, with profile(0) = 1.

    A `compact` one is zero from r = 1 on, and its length is called the support. With `product`, the kernel is the
    product of the profile over the axes, and its neighbourhood is a box.
    """

    name: str
    profile: Callable[[Array], Array]
    max_dimension: int = 3
    product: bool = False
    compact: bool = True
    closed: bool = False  # the profile is 0 at the cutoff, which saves setting it so

    @property
    def length_key(self) -> str:
        return "support" if self.compact else "length"

    @cached_property
    def cutoff(self) -> float:
        """The r from which the correlation is zero, or so small that no sum can tell."""
        return 1.0 if self.compact else self.falls_to(_NEGLIGIBLE)

    @cached_property
    def range(self) -> float:
        """The r beyond which a sensor tells next to nothing."""
        return 1.0 if self.compact else self.falls_to(_FAINT)

    def falls_to(self, correlation: float) -> float:
        """The first r, in hundredths, at which the correlation is at most that."""
        r = np.arange(1, 101 if self.compact else 10_000) / 100
        return float(r[np.argmax((self.profile(r.copy()) <= correlation) | (r == r[-1]))])

    def correlation(self, r: Array) -> Array:
        """For any r from 0 on. It overwrites r."""
        r.clip(0, self.cutoff, out=r)  # which is quicker than np.minimum
        return self.profile(r) if self.closed else (r < self.cutoff) * self.profile(r)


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
    value = 0.5 * r
    value *= r
    value -= 1.5
    value *= r
    value += 1
    return value


def _askey(r: Array) -> Array:
    """(1 − r)²"""
    value = 1 - r
    value *= value
    return value


def _exponential(r: Array) -> Array:
    """exp(−r)"""
    return np.exp(-r)


def _matern32(r: Array) -> Array:
    """(1 + √3 r) exp(−√3 r)"""
    return (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r)


def _matern52(r: Array) -> Array:
    """(1 + √5 r + 5 r² / 3) exp(−√5 r)"""
    return (1 + r * (math.sqrt(5) + 5 / 3 * r)) * np.exp(-math.sqrt(5) * r)


def _gaussian(r: Array) -> Array:
    """exp(−r² / 2)"""
    return np.exp(-r * r / 2)


FAMILIES = {
    family.name: family
    for family in (
        Family("spherical", _spherical, closed=True),
        Family("wendland", _wendland, closed=True),
        Family("askey", _askey, closed=True),
        Family("melkumyan", _melkumyan, product=True),
        Family("exponential", _exponential, compact=False),
        Family("matern32", _matern32, compact=False),
        Family("matern52", _matern52, compact=False),
        Family("gaussian", _gaussian, compact=False),
    )
}
EVERYWHERE = Family("shared", np.ones_like, closed=True)  # the same at all places, and so with no length


class Recursion(NamedTuple):
    """A step adds a value's slope to it, if it has one. Then `spring` times the value comes off the slope, both are
    multiplied by `decay`, and they gain the noise that keeps their covariance `stationary`.
    """

    decay: float
    stationary: Matrix
    spring: float = 0.0


@dataclass(frozen=True)
class TimeKernel:
    """A kernel in time. With u = lag / scale:

    exponential   exp(−u)
    matern32      (1 + √3 u) exp(−√3 u)
    daily         exp(−u) cos(2π lag / day)
    constant      1
    white         1 within one step, and else 0
    """

    kind: str
    scale: float = math.inf

    def at(self, lag: Array) -> Array:
        u = lag / self.scale
        if self.kind == "white":
            return (lag == 0).astype(np.float64)
        if self.kind == "matern32":
            return _matern32(u)
        return np.exp(-u) * np.cos(2 * np.pi * lag / DAY) if self.kind == "daily" else np.exp(-u)

    def recursion(self, step: float) -> Recursion:
        """Of a value that has this kernel and a variance of 1, from one step to the next."""
        u = step / self.scale
        if self.kind == "matern32":
            u *= math.sqrt(3)
            return Recursion(math.exp(-u), np.array([[1, u], [u, 2 * u * u]]))
        if self.kind == "daily":
            spring = 4 * math.sin(math.pi * step / DAY) ** 2
            return Recursion(math.exp(-u), np.array([[1, -spring / 2], [-spring / 2, spring]]), spring)
        return Recursion(math.exp(-u), np.ones((1, 1)))


LASTING, WHITE = TimeKernel("constant"), TimeKernel("white")


@dataclass(frozen=True)
class Term:
    """One that `joins` all rows is part of the field. One that joins a sensor's is that sensor's own error.

    A "gain" is such an error times the field less `about`. `loadings` has a line for each class of readings, of which
    the products multiply the variance; with none, all classes are alike. A number that is yet to be fitted is NaN.
    """

    variance: float
    family: Family = EVERYWHERE
    length: float = math.inf
    time: TimeKernel = LASTING
    joins: Literal["all", "sensor", "gain"] = "all"
    loadings: tuple[tuple[float, ...], ...] = ()
    about: float = 0.0

    @property
    def own(self) -> bool:
        return self.joins != "all"

    @cached_property
    def between_classes(self) -> Matrix:
        loadings = np.array(self.loadings or [[1.0]])
        return loadings @ loadings.T

    def without_loadings(self) -> "Term":
        """As class 0 has it."""
        return Term(
            float(self.variance * self.between_classes[0, 0]), self.family, self.length, self.time, self.joins
        )

    @property
    def lasting(self) -> bool:
        return self.time == LASTING

    @property
    def local(self) -> bool:
        """Whether it falls off with distance."""
        return self.family != EVERYWHERE

    @property
    def support(self) -> float:
        return self.length * self.family.cutoff

    @property
    def range(self) -> float:
        return self.length * self.family.range

    def numbers(self) -> dict[str, float]:
        """Those that it has."""
        numbers = {"variance": self.variance, "length": self.length, "scale": self.time.scale}
        return {name: value for name, value in numbers.items() if value != math.inf}

    def with_numbers(self, **numbers: float) -> "Term":
        time = TimeKernel(self.time.kind, numbers["scale"]) if "scale" in numbers else self.time
        variance, length = numbers.get("variance", self.variance), numbers.get("length", self.length)
        return Term(variance, self.family, length, time, self.joins, self.loadings, self.about)

    def at(self, distance: Array) -> Array:
        """At lag 0 and a distance; for a product kernel, along one axis."""
        value = self.family.correlation(np.asarray(distance * (1 / self.length)))
        value *= self.variance
        return value

    def paired(self, a: Array, b: Array) -> Array:
        """At lag 0, between matching positions. The last axis holds the coordinates; the others broadcast."""
        if not self.family.product:
            return self.at(separation(a, b))
        value = self.at(np.abs(a[..., 0] - b[..., 0]))
        for axis in range(1, a.shape[-1]):
            value *= self.at(np.abs(a[..., axis] - b[..., axis])) / self.variance
        return value

    def among(self, sensors: Array) -> Array:
        """At lag 0, of the sensors along the last axis but one."""
        matrix = self.paired(sensors[..., :, None, :], sensors[..., None, :, :])
        return matrix * np.eye(sensors.shape[-2]) if self.own else matrix

    def kernel_keys(self) -> dict[str, Any]:
        """As `[kernel]` spells it."""
        return {"family": self.family.name, "variance": self.variance, self.family.length_key: self.length}

    def time_keys(self) -> dict[str, Any]:
        """As `[[time.terms]]` spells it."""
        keys = {
            "variance": self.variance,
            "space": "own" if self.own else self.family.name,
            self.family.length_key: self.length,
            "time": self.time.kind,
            "scale": self.time.scale,
        }
        return {key: value for key, value in keys.items() if value != math.inf}

    def joined_keys(self) -> dict[str, Any]:
        """As `[[calibration.terms]]` spells it."""
        keys = self.time_keys() | {"space": self.family.name, "joins": self.joins}
        optional = {"loadings": [list(line) for line in self.loadings], "about": self.about}
        return keys | {key: value for key, value in optional.items() if value}


class Kernel:
    """K(s, t) at lag 0: the sum of some terms of the field."""

    def __init__(self, *terms: Term) -> None:
        self.terms = terms
        self.sill = sum(term.variance for term in terms)  # K(s, s)
        self.support = max(term.support for term in terms)  # beyond which K is zero
        self.range = max(term.range for term in terms)
        # Whether K depends on more than the distance, and reaches into the corners of a box.
        self.product = any(term.family.product for term in terms)

    def at(self, distance: Array) -> Array:
        """K at a distance; for a product kernel, along one axis."""
        first, *others = self.terms
        value = first.at(distance)
        for term in others:
            value += term.at(distance)
        return value

    def paired(self, a: Array, b: Array) -> Array:
        """K between matching positions. The last axis holds the coordinates; the others broadcast."""
        if not self.product:
            return self.at(separation(a, b))
        first, *others = self.terms
        return sum((term.paired(a, b) for term in others), first.paired(a, b))

    def between(self, a: Matrix, b: Matrix) -> Matrix:
        """The matrix K(a_i, b_j)."""
        if not self.product:
            matrix = np.empty((len(a), len(b)))
            for rows in in_batches(len(a), len(b)):
                cdist(a[rows], b, "sqeuclidean", out=matrix[rows])
                self._at_roots(matrix[rows])
            return matrix
        matrix = np.zeros((len(a), len(b)))
        rows, columns = np.nonzero(cdist(a, b, "chebyshev") < self.support)
        matrix[rows, columns] = self.paired(a[rows], b[columns])
        return matrix

    def among(self, a: Matrix) -> Matrix:
        """`between(a, a)` for half the work."""
        if self.product:
            return self.between(a, a)
        pairs = np.asarray(pdist(a, "sqeuclidean"), dtype=np.float64)
        for batch in in_batches(len(pairs), 1):
            self._at_roots(pairs[batch])
        matrix = squareform(pairs, checks=False)
        np.fill_diagonal(matrix, self.sill)
        return matrix

    def _at_roots(self, squares: Array) -> None:
        """Puts K in the place of squared distances. Where most values are zero, only the others are evaluated."""
        flat = squares.ravel()
        within = flat < self.support**2
        if 3 * np.count_nonzero(within) > len(flat):
            flat[:] = self.at(np.sqrt(flat, out=flat))
            return
        near = np.flatnonzero(within)
        values = self.at(np.sqrt(flat[near]))
        flat.fill(0)
        flat[near] = values


@dataclass(frozen=True)
class Covariance:
    """The terms, the noise σ² of one reading, and how distances are stretched."""

    terms: tuple[Term, ...]
    noise: float
    anisotropy: Anisotropy | None = None
    noises: tuple[float, ...] = ()  # σ² of the classes after the first

    @cached_property
    def kernel(self) -> Kernel:
        """The field's terms, the longest first."""
        return Kernel(*sorted((term for term in self.terms if not term.own), key=lambda term: -term.range))

    @cached_property
    def nugget(self) -> float:
        """τ²: the variance of a sensor's own errors, which do not average away."""
        return sum((term.variance for term in self.terms if term.own), 0.0)

    def joined_keys(self) -> dict[str, Any]:
        """As `[calibration]` spells it."""
        return {"terms": [term.joined_keys() for term in self.terms], "noise": [self.noise, *self.noises]}

    def of_average(self, count: Vector) -> Vector:
        """D_i = τ² + σ²/L_i"""
        return self.nugget + self.noise / count

    def among(self, sensors: Array) -> Array:
        """Of what the sensors along the last axis but one would read at one time, without noise."""
        return sum((term.among(sensors) for term in self.terms), np.zeros((*sensors.shape[:-1], 1)))


def nugget_term(variance: float) -> Term:
    """A lasting offset of each sensor."""
    return Term(variance, joins="sensor")
