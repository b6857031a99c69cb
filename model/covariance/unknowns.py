"""The numbers of a covariance that are left to find, and the coordinates in which the search moves.

A point is the logarithms of (support / gap, signal, σ², τ²). The *gap* is the typical distance between
neighbours, and the *signal* is the semivariance K(0) − K(gap). The data pin the signal down whatever the support
is, whereas variance and support lie on a long, curved ridge.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Mask, Matrix, Vector
from .descent import Descent
from .kernels import Family, Kernel
from .likelihood import Candidates

_NOISE_SHARES = np.log([0.02, 0.3, 1.5, 8.0])  # of the signal, in the first survey
_SUPPORTS = 12  # in the first survey, at most
_WIDTH = np.array([0.25, 0.25, 0.6, 0.6])
_NOISE_RANGE = math.log(1e5)  # to either side of the signal
_LEAST_NOISE = 2e-8  # of the variance, where it is fitted: A stays well within the solver's reach


def penalty(points: Matrix) -> Vector:
    """A weak prior, 1 / support. Along the ridge the likelihood is nearly flat, and the shorter is the cheaper."""
    return 2 * points[:, 0]


@dataclass(frozen=True)
class Unknowns:
    """A number that is None is to be found. Variances are in units of the response's own.

    `scatter` and `repeats` are the sum of squares within sensors and its degrees of freedom, if they are to
    count in the likelihood. `share` is the mean of 1 / L_i.
    """

    gap: float
    longest: float
    share: float
    scatter: float
    repeats: float
    support: float | None
    variance: float | None
    noise: float | None
    nugget: float | None

    @property
    def scale_free(self) -> bool:
        """Whether nothing given fixes the scale. The best scale then has a closed form."""
        return self.variance is None and not self.noise and not self.nugget

    @cached_property
    def free(self) -> Mask:
        """The coordinates that the search moves."""
        signal = self.variance is None and not self.scale_free
        return np.array([self.support is None, signal, self.noise is None, self.nugget is None])

    @property
    def support_range(self) -> tuple[float, float]:
        high = math.log(self.longest / self.gap)
        return min(0.0, high - 1), high

    def survey(self, family: Family) -> tuple[Matrix, Candidates]:
        """A coarse grid to start from. It ignores the given variances, and takes all noise as nugget."""
        low, high = self.support_range
        supports = np.linspace(low, high, min(_SUPPORTS, math.ceil((high - low) / 0.35)) + 1)[1:]
        if self.support is not None:
            supports = np.zeros(1)
        points = np.array([[support, 0, share, share] for support in supports for share in _NOISE_SHARES])
        support, variance = self._kernels(family, points)
        return points, Candidates(family, support, variance, np.zeros(len(points)), np.exp(points[:, 3]))

    def start(self, surveyed: Vector, scale: float) -> Vector:
        """A point of the survey with its best scale, and its noise dealt out to σ² and τ²."""
        point = surveyed + np.array([0, 1, 1, 1]) * round(16 * math.log(scale)) / 16
        total, known = math.exp(point[3]), (self.nugget or 0) + (self.noise or 0) * self.share
        left = max(total - known, total / 4) / max(1, int(self.free[2:].sum()))
        point[2:] = np.round(16 * np.log([left / self.share, left])) / 16
        return point

    def descent(self, start: Vector, tolerance: float, narrowing: float) -> Descent:
        shortest, longest = self.support_range
        low = np.array([shortest, -30, start[1] - _NOISE_RANGE, start[1] - _NOISE_RANGE])
        high = np.array([longest, 15, start[1] + _NOISE_RANGE, start[1] + _NOISE_RANGE])
        free = self.free
        return Descent(start[free], _WIDTH[free] / narrowing, low[free], high[free], tolerance)

    def points(self, start: Vector, moved: Matrix) -> Matrix:
        """Whole points, from their free coordinates."""
        points = np.tile(start, (len(moved), 1))
        points[:, self.free] = moved
        return points

    def candidates(self, family: Family, points: Matrix) -> Candidates:
        support, variance = self._kernels(family, points)
        if self.variance is not None:
            variance = np.full(len(points), self.variance)
        noise, nugget = (
            np.exp(column) + _LEAST_NOISE * variance if given is None else np.full(len(points), given)
            for given, column in ((self.noise, points[:, 2]), (self.nugget, points[:, 3]))
        )
        return Candidates(family, support, variance, noise, nugget)

    def _kernels(self, family: Family, points: Matrix) -> tuple[Vector, Vector]:
        support = (
            self.gap * np.exp(points[:, 0]) if self.support is None else np.full(len(points), self.support)
        )
        fall = 1 - Kernel(family, 1.0, 1.0).at(self.gap / support)
        return support, np.exp(points[:, 1]) / np.maximum(fall, 1e-12)
