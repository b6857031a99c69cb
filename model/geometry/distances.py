"""Distances among positions, who is nearest, how crowded they are, and a seeded order of them."""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, Indices, Matrix, Vector, in_batches, runs

_SAMPLE = 500
_MANY, _TOGETHER = 1_000, 24  # places: from so many on, up to so many share a search
_SPARE = 5  # neighbours beyond those wanted, to see past the ties at the last
_INDEX = (1 << 29) - 1  # the bits of a point's number; what is left of a distance has the digits of a float32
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

    Sorting is far quicker than searching. So places that lie close together first share one search about their
    middle, and only those that it leaves in doubt search for themselves.
    """
    count = min(count, tree.n)
    found, pending = np.empty((len(places), count), dtype=np.int64), np.arange(len(places))
    if not found.size:
        return found

    def search(groups: Indices, asked: int) -> Indices:
        """Gives the places that may have a nearer point than those found."""
        unsure: list[Indices] = []
        for batch in in_batches(len(groups), groups.shape[1] * asked):
            rows = groups[batch]
            here = places.take(rows, axis=0)
            middle, off = _middles(here)
            reach, index = (np.reshape(each, (-1, 1, asked)) for each in tree.query(middle, k=asked))
            around = tree.data.take(index, axis=0).mT.copy().mT  # each axis in one run
            keys = _rounded(separation(here[:, :, None], around))
            keys |= index
            if before is not None:
                np.putmask(keys, index >= before[rows, None], _NOBODY)
            keys.sort()
            keys = keys[..., :count]
            found[rows] = np.where(keys == _NOBODY, -1, keys & _INDEX)
            doubted, at_the_place = keys[..., -1] >= _rounded(reach[..., -1] - off), keys[..., -1] <= _INDEX
            if len(heaped := rows[doubted & at_the_place]):
                found[heaped] = _lowest_at(tree, places[heaped], count)
            unsure.append(rows[doubted & ~at_the_place])
        return np.concatenate(unsure)

    dilution = 1 if before is None else tree.n / max(int(before.min()), 1)
    asked = _SPARE + round(count * dilution**1.2)  # seldom too few
    if len(places) > _MANY and asked < tree.n:
        groups = _compact(places)
        shared = _needed(tree, places.take(groups[:: len(groups) // 16], axis=0), count * dilution**0.5)
        worthwhile = 2 * shared < asked * groups.shape[1]
        pending = search(groups, min(shared, tree.n)) if worthwhile else groups.ravel()
    while len(pending):
        unsure = search(pending[:, None], min(asked, tree.n))
        pending, asked = unsure if asked < tree.n else unsure[:0], 2 * asked
    return found


def nearest_earlier(
    tree_of: Callable[[int], cKDTree], size: int, places: Matrix, count: int, before: Indices
) -> Indices:
    """As `nearest` with `before`, among `size` points, but with `count` entries for every place.

    Each is looked for in the tree of the first so many points, of which at least half count.
    """
    found = np.full((len(places), count), -1)
    halvings = np.log2(size / np.clip(before, min(2 * count, size) or 1, size))
    for octave, rows in runs(halvings.astype(np.int64)):
        tree = tree_of(max(size >> octave, int(before[rows].max())))
        near = nearest(tree, places.take(rows, axis=0), count, before[rows])
        found[rows, : near.shape[1]] = near
    return found


def _rounded(distance: Array) -> Indices:
    """Positive floats sort as their bits do. With a number in their last bits, one sort goes by both."""
    bits = distance.view(np.int64)
    bits += _INDEX // 2
    bits &= ~_INDEX
    return bits


def _lowest_at(tree: cKDTree, places: Matrix, count: int) -> Indices:
    """Of the points at each very place. They may be thousands, so each place is looked up once."""
    spots, spot = np.unique(places, axis=0, return_inverse=True)
    lowest = [tree.query_ball_point(each, 0, return_sorted=True)[:count] for each in spots]
    return np.array(lowest)[spot.ravel()]


def _middles(groups: Array) -> tuple[Matrix, Matrix]:
    """Of each group of places, and how far each place is from it."""
    middle = groups.mean(axis=1, keepdims=True)
    return middle[:, 0], separation(groups, middle)


def _compact(places: Matrix) -> Indices:
    """Groups of one size, by halving along the longest axis. A few places stand in them twice."""
    halvings = math.ceil(math.log2(len(places) / _TOGETHER))
    size = -(-len(places) // 2**halvings)
    groups, axes = np.arange(size << halvings)[None] % len(places), np.ascontiguousarray(places.T)
    for _ in range(halvings):
        some = groups[:, :: -(-groups.shape[1] // _TOGETHER)]
        longest = np.ptp(axes.take(some, axis=1), axis=2).argmax(axis=0)
        order = axes.take(groups + longest[:, None] * len(places)).argpartition(groups.shape[1] // 2)
        groups = np.take_along_axis(groups, order, 1).reshape(2 * len(groups), -1)
    return groups


def _needed(tree: cKDTree, groups: Array, count: float) -> int:
    """So many points about the middle of a group hold the nearest `count` of most of its places."""
    middle, off = _middles(groups)
    reach = np.quantile(np.asarray(tree.query(groups, k=[round(count)])[0])[..., 0] + off, 0.9, axis=1)
    return round(1.2 * np.median(tree.query_ball_point(middle, reach, return_length=True))) + _SPARE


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
