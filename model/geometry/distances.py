"""Distances among positions, how crowded they are, and a seeded order of them."""

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, Indices, Matrix, Vector

_SAMPLE = 500


def separation(a: Array, b: Array, box: bool = False) -> Array:
    """The distance between matching positions, the same bits either way round. `box`: the largest axis."""
    total = np.square(a[..., 0] - b[..., 0])
    for axis in range(1, a.shape[-1]):
        square = np.square(a[..., axis] - b[..., axis])
        total = np.maximum(total, square, out=total) if box else np.add(total, square, out=total)
    return np.sqrt(total, out=total)


def _sample(tree: cKDTree) -> Matrix:
    return tree.data[:: max(1, tree.n // _SAMPLE)]


def neighbour_counts(tree: cKDTree, reach: float, box: bool = False) -> Vector:
    """How many sensors lie within `reach` of each of a sample of them, itself included."""
    counts = tree.query_ball_point(_sample(tree), reach, p=np.inf if box else 2, return_length=True)
    return np.asarray(counts, dtype=np.float64)


def mean_neighbours(tree: cKDTree, reach: float, box: bool = False) -> float:
    """About how many others lie within `reach` of a sensor."""
    return float(np.mean(neighbour_counts(tree, reach, box))) - 1


def spacing(tree: cKDTree, rank: int) -> float:
    """The typical distance from a sensor to its neighbour of that rank."""
    return float(np.median(tree.query(_sample(tree), k=[min(rank + 1, tree.n)])[0]))


def diameter(tree: cKDTree) -> float:
    """Twice the distance from the sensors' centre to the farthest."""
    return 2 * float(separation(tree.data, tree.data.mean(axis=0)).max())


def shuffled_ranks(count: int, seed: int) -> Indices:
    """A seeded random order. It is SplitMix64, since numpy may change its own streams between versions."""
    with np.errstate(over="ignore"):
        bits = (np.arange(1, count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)) + np.uint64(seed)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    ranks = np.empty(count, dtype=np.int64)
    ranks[np.argsort(bits ^ (bits >> np.uint64(31)))] = np.arange(count)
    return ranks
