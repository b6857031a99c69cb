"""An average in the user's units, where the model describes a logarithm or a root, or the field has bounds.

At a node the field is g(m + s ξ), with ξ standard normal. In orthonormal Hermite polynomials that is Σ c_k H_k(ξ).
So its mean is c₀, and two nodes whose errors have the correlation ρ have the covariance Σ_{k≥1} c_k c'_k ρᵏ.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from ..arrays import Indices, Matrix, Vector
from ..field import BAND
from ..transform import Transform

_TERMS = 16
_POINTS = 64  # of the Gauss-Hermite rule


def is_straight(transform: Transform) -> bool:
    return transform.settings.scale == "linear" and transform.settings.bounds is None


def coefficients(transform: Transform, mean: Vector, std: Vector) -> Matrix:
    """A row of c₀, c₁, ... for each node."""
    points, projection = _rule()
    values = transform.back(mean[:, None] + std[:, None] * points)
    centre = transform.back(mean)  # kept apart, so that values near 1e9 lose no digits
    found = (values - centre[:, None]) @ projection
    found[:, 0] += centre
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


def band(transform: Transform, mean: Vector, std: Vector) -> tuple[Vector, Vector]:
    """The 95% band of averages: that of a value which is normal on the scale, and has this mean and std."""
    settings = transform.settings
    level, spread, shifted = mean, std, np.maximum(mean + settings.offset, 1e-300)
    if settings.scale == "log":
        spread = np.sqrt(np.log1p(np.square(std / shifted)))
        level = np.log(shifted) - np.square(spread) / 2
    elif settings.scale == "sqrt":
        square = np.sqrt(np.maximum(np.square(shifted) - np.square(std) / 2, 0))
        level, spread = np.sqrt(square), np.sqrt(np.maximum(shifted - square, 0))
    lower, upper = transform.back(level - BAND * spread), transform.back(level + BAND * spread)
    return np.minimum(lower, mean), np.maximum(upper, mean)


@cache
def _rule() -> tuple[Vector, Matrix]:
    points, weights = hermegauss(_POINTS)
    norms = np.sqrt([float(math.factorial(term)) for term in range(_TERMS)])
    return points, weights[:, None] / weights.sum() * hermevander(points, _TERMS - 1) / norms
