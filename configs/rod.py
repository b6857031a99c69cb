"""A rod that is heated at one end and radiates along its length: T'' = c (T⁴ − ROOM⁴), in kelvin and metres."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from fieldmesh.model import ImplicitMean

Numbers = NDArray[np.float64]
ROOM = 293.0


def neighbours(at: Mapping[str, Numbers]) -> list[list[int]]:
    """The sensors to the left and to the right. The two ends need none."""
    order = np.argsort(at["x"]).tolist()
    found: list[list[int]] = [[] for _ in order]
    for left, own, right in zip(order, order[1:], order[2:], strict=False):
        found[own] = [left, right]
    return found


def residual(at: Mapping[str, Numbers], mu: Numbers, gamma: Mapping[str, float]) -> float:
    """Zero where the equation holds. The sensor itself comes first in `at` and `mu`."""
    x = at["x"]
    if len(x) == 1:
        return mu[0] - (gamma["hot"] if x[0] < 0.5 else gamma["cold"])
    slopes = (mu[1] - mu[0]) / (x[1] - x[0]), (mu[2] - mu[0]) / (x[2] - x[0])
    bend = 2 * (slopes[1] - slopes[0]) / (x[2] - x[1])
    return bend - gamma["c"] * (mu[0] ** 4 - ROOM**4)


rod = ImplicitMean(neighbours, residual)
