"""The empirical variogram, beside what a covariance expects of it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .arrays import Matrix, Vector
from .geometry.distances import diameter, mean_neighbours, spacing
from .kernels import Covariance

_BINS = 15
_PAIRS = 2_000_000  # beyond which only the pairs of every so-manyth sensor count


class Bin(NamedTuple):
    """Means over the pairs of sensors in one range of distance."""

    distance: float
    pairs: int
    semivariance: float  # (r_i − r_j)² / 2
    expected: float  # K(0) − K(s_i, s_j) + (D_i + D_j) / 2


def variogram(positions: Matrix, residual: Vector, count: Vector, covariance: Covariance) -> list[Bin]:
    """Out to two supports or half the region's width, whichever is less. Empty bins are left out."""
    tree, kernel = cKDTree(positions), covariance.kernel
    reach = max(min(2 * kernel.range, diameter(tree) / 2), 1.5 * spacing(tree, 4)) or 1.0
    stride = max(1, math.ceil(mean_neighbours(tree, reach) * tree.n / _PAIRS))
    found = cKDTree(positions[::stride]).sparse_distance_matrix(tree, reach, output_type="ndarray")
    found = found[(found["i"] * stride < found["j"]) | (found["j"] % stride > 0)]  # each pair once
    i, j, distance = found["i"] * stride, found["j"], found["v"]
    noise = covariance.of_average(count)
    expected = kernel.sill - kernel.paired(positions[i], positions[j]) + (noise[i] + noise[j]) / 2
    label = np.minimum(distance / reach * _BINS, _BINS - 1).astype(np.int64)
    sums = (
        np.bincount(label, terms)
        for terms in (None, distance, (residual[i] - residual[j]) ** 2 / 2, expected)
    )
    return [
        Bin(float(far / pairs), int(pairs), float(seen / pairs), float(due / pairs))
        for pairs, far, seen, due in zip(*sums, strict=True)
        if pairs
    ]
