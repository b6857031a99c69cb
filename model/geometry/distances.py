"""Distances among positions, who is nearest, how crowded they are, and a seeded order of them."""

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, Indices, Matrix, Vector

_SAMPLE = 500
_AT_ONCE = 1 << 16  # neighbours that one search returns: so many stay in the processor's cache
_SCATTERED = 5_000  # places
_SPARE = 5  # neighbours beyond those wanted, to see past the ties at the last
_INDEX_BITS = 29  # what is left of a distance has the digits of a float32
_NOBODY = np.iinfo(np.int64).max


def separation(a: Array, b: Array, box: bool = False) -> Array:
    """The distance between matching positions, the same bits either way round. `box`: the largest axis."""
    total = np.square(a[..., 0] - b[..., 0])
    for axis in range(1, a.shape[-1]):
        square = np.square(a[..., axis] - b[..., axis])
        total = np.maximum(total, square, out=total) if box else np.add(total, square, out=total)
    return np.sqrt(total, out=total)


def nearest(tree: cKDTree, places: Matrix, count: int, before: Indices | None = None) -> Indices:
    """For each place the nearest points of the tree, the nearest first; fewer only if the tree has fewer.

    With `before`, only the points of a lower number count, and gaps hold −1. On a grid many distances tie. The
    number decides, so that neither rounding nor the tree's build does, and all agents find the same.
    """
    count = min(count, tree.n)
    found, pending = np.empty((len(places), count), dtype=np.int64), np.arange(len(places))
    if len(places) > _SCATTERED:  # then each search should find in the cache what the last one read
        pending = cKDTree(places, 512, compact_nodes=False, balanced_tree=False).indices.astype(np.int64)
    allowed = tree.n if before is None else int(before.min(initial=tree.n))
    asked = _SPARE + round(count * (tree.n / max(allowed, 1)) ** 1.2)  # seldom too few
    while len(pending) and count:
        asked, unsure = min(asked, tree.n), [pending[:0]]
        for rows in np.array_split(pending, min(-(-len(pending) * asked // _AT_ONCE), len(pending))):
            distance, index = (
                np.reshape(each, (-1, asked)) for each in tree.query(places.take(rows, axis=0), k=asked)
            )
            # Positive floats sort as their bits do, so one sort of whole numbers goes by both distance and number.
            rounded = distance.view(np.int64) + (1 << _INDEX_BITS - 1) >> _INDEX_BITS
            keys = rounded << _INDEX_BITS | index
            if before is not None:
                keys[index >= before[rows, None]] = _NOBODY
            keys.sort()
            keys = keys[:, :count]
            found[rows] = np.where(keys == _NOBODY, -1, keys & (1 << _INDEX_BITS) - 1)
            # Points at the very place may be thousands, and any of them will do.
            unsure.append(rows[keys[:, -1] >> _INDEX_BITS >= np.maximum(rounded[:, -1], 1)])
        pending, asked = np.concatenate(unsure) if asked < tree.n else pending[:0], 2 * asked
    return found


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
