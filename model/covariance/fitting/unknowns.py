"""The numbers of a covariance that are left to find, and the coordinates in which the search moves."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Mask, Vector
from ...settings import Anisotropy
from ..kernels import Covariance, Family, Kernel
from .descent import on_lattice

NUDGE = 2.0**-10
_LEAST_NOISE = 2e-8  # of the sill, where it is fitted: A stays well within the solver's reach
_NARROWEST = 1.5  # for `plus` and `cross`: a ratio of about 1 to 20
_STEEPEST = 9.0  # for `vertical`, to either side of its first guess
_WHITE = 1e-9  # of the gap: a support that joins only sensors at one position


class Coordinates(NamedTuple):
    """All but `plus` and `cross` are logarithms. Variances are in units of the response's own, and
    supports in those of `Unknowns.unit`.

    Those two are the entries of a symmetric matrix with trace zero, whose exponential stretches the plane. So
    they are smooth at isotropy, and keep areas. The supports here are the geometric means over directions.
    """

    support: float = 0.0
    variance: float = 0.0
    noise: float = 0.0
    nugget: float = 0.0
    vertical: float = 0.0
    plus: float = 0.0
    cross: float = 0.0
    second_support: float = 0.0
    second_variance: float = 0.0


class Guess(NamedTuple):
    """A form of covariance, and a point in it. The coordinates of parts that it lacks are ignored."""

    family: Family
    point: Coordinates
    second: Family | None = None
    layered: bool = False  # the support along z is its own
    turned: bool = False  # anisotropic in the plane
    white: bool = False  # with no correlation between places

    def moved(self, **coordinates: float) -> "Guess":
        return self._replace(
            point=Coordinates(*on_lattice(np.array(self.point._replace(**coordinates))).tolist())
        )

    def anisotropy(self) -> Anisotropy | None:
        if not (self.layered or self.turned):
            return None
        plus, cross = (self.point.plus, self.point.cross) if self.turned else (0.0, 0.0)
        return Anisotropy.model_construct(
            ratio=self.elongation**-2,
            angle=math.degrees(math.atan2(cross, plus)) / 2 % 180,
            vertical=math.exp(self.point.vertical) / self.elongation if self.layered else None,
        )

    @property
    def elongation(self) -> float:
        """The support along the main direction, over the mean support."""
        return math.exp(math.hypot(self.point.plus, self.point.cross)) if self.turned else 1.0


class Lengths(NamedTuple):
    """Of a layout."""

    gap: float  # the typical distance between neighbours
    void: float  # and from a place in the region to its nearest sensor
    longest: float  # the bound on the support


@dataclass(frozen=True)
class Unknowns:
    """What the user gave, in units of the response's variance, and what the layout allows. None is to be found.

    `scatter` and `repeats` are the sum of squares within sensors and its degrees of freedom, if they are to
    count in the likelihood.
    """

    families: tuple[Family, ...]
    support: float | None
    variance: float | None
    noise: float | None
    nugget: float | None
    second: Kernel | None  # as given
    fit_second: bool
    fit_plane: bool
    vertical: float | None  # where it is to be fitted: the first guess
    sensors: int
    share: float  # the mean of 1 / L_i
    scatter: float
    repeats: float
    unit: float  # of length. It scales with the layout, so the search takes one course in metres and in miles
    lengths: Lengths

    @property
    def support_range(self) -> tuple[float, float]:
        high = math.log(self.lengths.longest / self.unit)
        return min(math.log(self.lengths.gap / self.unit), high - 1), high

    def free(self, guess: Guess) -> Mask:
        """The coordinates that the search moves."""
        second = guess.second is not None
        given = self.variance, self.noise, self.nugget
        support = self.support is None and not guess.white
        parts = guess.layered, guess.turned, guess.turned, second, second
        return np.array([support, *(each is None for each in given), *parts])

    def box(self) -> tuple[Vector, Vector]:
        shortest, longest = self.support_range
        vertical, least = math.log(self.vertical or 1), math.log(_LEAST_NOISE) - 5
        shortest += min(vertical, 0)  # the gap was measured with z stretched
        low = Coordinates(
            shortest, -20, least, least, vertical - _STEEPEST, -_NARROWEST, -_NARROWEST, shortest - 3, -20
        )
        high = Coordinates(longest, 15, 25, 10, vertical + _STEEPEST, _NARROWEST, _NARROWEST, longest, 15)
        return np.array(low), np.array(high)

    def kernel(self, guess: Guess) -> Kernel:
        point, length = guess.point, self.unit * guess.elongation
        support = (
            _WHITE * self.lengths.gap if guess.white else self.support or length * math.exp(point.support)
        )
        shorter = min(length * math.exp(point.second_support), support)
        second = guess.second and Kernel(guess.second, math.exp(point.second_variance), shorter)
        return Kernel(guess.family, self.variance or math.exp(point.variance), support, second)

    def covariance(self, guess: Guess) -> Covariance:
        point, kernel = guess.point, self.kernel(guess).plus(None if guess.white else self.second)
        noise, nugget = (
            math.exp(logarithm) + _LEAST_NOISE * kernel.sill if given is None else given
            for given, logarithm in ((self.noise, point.noise), (self.nugget, point.nugget))
        )
        return Covariance(kernel, noise, nugget, guess.anisotropy())

    def trial(self, guess: Guess) -> list[Covariance]:
        """The guess's covariance, then the same with each free coordinate nudged."""
        point = np.array(guess.point)
        points = [point, *(point + NUDGE * np.eye(len(point))[self.free(guess)])]
        return [self.covariance(guess._replace(point=Coordinates(*each.tolist()))) for each in points]

    def with_noise(self, guess: Guess, total: float) -> Guess:
        """The noise of an average, dealt out to σ² and τ²."""
        known = (self.nugget or 0) + (self.noise or 0) * self.share
        left = max(total - known, total / 4, 1e-12) / max(1, (self.noise is None) + (self.nugget is None))
        return guess.moved(noise=math.log(left / self.share), nugget=math.log(left))

    def noise_of(self, guess: Guess) -> float:
        """Of a typical average."""
        covariance = self.covariance(guess)
        return covariance.nugget + covariance.noise * self.share
