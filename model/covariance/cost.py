"""What the exact solve costs on a layout, and so which method suits it. All of it follows from the roster."""

import math
from typing import Literal, TypeAlias

import numpy as np
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Matrix
from ..errors import LimitError
from ..geometry.distances import diameter, mean_neighbours, neighbour_counts, spacing
from .kernels import Kernel

Method: TypeAlias = Literal["exact", "neighbours"]

_SMALL = 160  # sensors in all, among which any support is cheap
_CHEAP = 60  # sensors within one support: beyond that, the neighbour form sends and computes less
_DIAMETERS = 4  # a support this long already makes the variogram a straight line or a parabola
_PAIRS = 1_000_000  # within one support: up to 1,000 sensors, any support is affordable
_NEIGHBOURS = 300  # that are allowed all the same
_TILE_WORK = 1.5e9  # sensors × neighbours², which the MAP step's factorisations grow with


def exact_is_cheap(tree: cKDTree, kernel: Kernel) -> bool:
    """For a fitted support. The root mean square of the counts lets a dense town weigh as its cost does."""
    allowed = min(_CHEAP, math.sqrt(_TILE_WORK / tree.n))
    if tree.n <= _SMALL:
        return True
    if spacing(tree, round(2 * allowed)) < kernel.support / 2:
        return False  # counting them all would itself be dear
    return bool(np.mean(np.square(neighbour_counts(tree, kernel.support, kernel.product))) <= allowed**2)


def require_exact(positions: Matrix, support: float, box: bool) -> None:
    """Refuse a support at which the exact solve is past the limits."""
    if len(positions) <= limits.NEIGHBOUR_PAIRS**0.5:
        return
    stride = max(1, len(positions) // 20_000)
    tree = cKDTree(positions[::stride], balanced_tree=False)
    advice = 'Shorten kernel.support, or set solver.method = "neighbours".'
    pairs = stride * mean_neighbours(tree, support, box) * len(positions)
    limits.require(pairs, limits.NEIGHBOUR_PAIRS, "pairs of sensors within one support", advice)
    around = stride * mean_neighbours(tree, 3 * support, box=True)
    limits.require(around, limits.NEIGHBOURS, "sensors within three supports of a sensor", advice)


def exact_is_possible(positions: Matrix, support: float, box: bool) -> bool:
    try:
        require_exact(positions, support, box)
    except LimitError:
        return False
    return True


def widest_support(tree: cKDTree) -> float:
    """The longest that is worth trying."""
    return _DIAMETERS * (diameter(tree) or 1.0)


def affordable_support(tree: cKDTree, box: bool) -> float:
    """The longest that a fit may choose where the user insists on the exact solve."""
    allowed = min(max(_PAIRS / tree.n, _NEIGHBOURS), math.sqrt(_TILE_WORK / tree.n))
    if allowed >= tree.n - 1:
        return widest_support(tree)
    low, high = 0.0, spacing(tree, 3 * round(allowed)) or diameter(tree) or 1.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (low, middle) if mean_neighbours(tree, middle, box) > allowed else (middle, high)
    return high
