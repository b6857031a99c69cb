"""What a row's nearest sensors, its witnesses, predict for it. The tests of the readings all rest on this.

They come before any fit, so they use a rough kernel: the best of a few shapes, about a level that is free in each
circle of witnesses. A table here has a line for each row, with the row's own value first and then its witnesses'.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import log_ndtr, ndtri

from .arrays import Array, Indices, Mask, Matrix, ShortIndices, Vector, in_batches
from .geometry.distances import diameter, separation, spacing
from .kernels import FAMILIES, Term
from .posterior.factor import pairs_in, triangle

WITNESSES = 16
FEWEST_WITNESSES = 3  # below which nobody can be outvoted
_NOISES = (0.01, 0.1, 0.5, 3.0, 30.0)  # times what the field changes from one sensor to the next
_FREE = 10.0  # the variance of a circle's level, in sills


class RoughKernel(NamedTuple):
    """`term` has the variance 1, and `variance` multiplies it and the noise."""

    term: Term
    noise: float
    variance: float = 1.0


def rough_kernels(tree: cKDTree) -> list[RoughKernel]:
    """Rough and smooth, levelling off within a circle and rising far beyond it, each with more and less noise."""
    reach = spacing(tree, WITNESSES) or diameter(tree) or 1.0
    gap = np.array([spacing(tree, 2) or reach / 3])
    lengths = 2 * reach, min(4 * diameter(tree), 1e3 * reach) or 1.0
    terms = [Term(1.0, FAMILIES[name], length) for name in ("spherical", "wendland") for length in lengths]
    return [RoughKernel(term, share * max(1 - term.at(gap)[0], 1e-7)) for term in terms for share in _NOISES]


def median_present(values: Array, present: Mask) -> Array:
    """Along the last axis; 0 where nothing is present."""
    if not values.shape[-1]:
        return np.zeros(values.shape[:-1])
    ordered, count = np.sort(np.where(present, values, np.inf)), present.sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -1) for at in (np.maximum(count - 1, 0) // 2, count // 2))
    return np.where(count > 0, low / 2 + high / 2, 0)[..., 0]


class Circles:
    """`members` has a line for each of an agent's sensors: itself, then its witnesses from near to far."""

    def __init__(self, positions: Matrix, members: ShortIndices) -> None:
        self._positions, self.members = positions, members

    def residuals(
        self, kernels: Sequence[RoughKernel], sensor: Indices, usable: Mask, values: Array
    ) -> tuple[Array, Matrix]:
        """Each row less what its `usable` witnesses predict, under each kernel, and the variance of that.

        `values` may have more axes in front, for several scales. So has the residual, before those of the kernels.
        Rows of one sensor that lack the same witnesses share their weights.
        """
        size = usable.shape[1]
        keys = sensor << WITNESSES | usable[:, 1:] @ (1 << np.arange(size - 1))
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        weights = np.empty((len(kernels), len(first), size - 1))
        variance = np.empty((len(kernels), len(first)))
        for batch in in_batches(len(first), len(kernels) * size**2):
            blocks = self._blocks(kernels, sensor[first[batch]], usable[first[batch]])
            weights[:, batch] = np.linalg.solve(blocks[..., 1:, 1:], blocks[..., 1:, :1])[..., 0]
            variance[:, batch] = blocks[..., 0, 0] - np.einsum(
                "krw,krw->kr", weights[:, batch], blocks[..., 0, 1:]
            )
        residual = np.empty((*values.shape[:-2], len(kernels), len(sensor)))
        for rows in in_batches(len(sensor), size):
            centred = self._centred(usable[rows], values[..., rows, :])
            predicted = np.einsum("krw,...rw->...kr", weights[:, pattern[rows]], centred[..., 1:])
            residual[..., rows] = centred[..., None, :, 0] - predicted
        return residual, variance[:, pattern] * np.array([kernel.variance for kernel in kernels])[:, None]

    def roughness(self, kernel: RoughKernel, sensor: Indices, usable: Mask, values: Matrix) -> Vector:
        """The sum of squares among each row's `usable` witnesses, in std. The kernel expects their number less one."""
        squares, centred = np.empty(len(sensor)), self._centred(usable, values)[:, 1:] / kernel.variance**0.5
        for rows in in_batches(len(sensor), usable.shape[1] ** 2):
            (blocks,) = self._blocks([kernel], sensor[rows], usable[rows])
            solved = np.linalg.solve(blocks[:, 1:, 1:], centred[rows, :, None])[..., 0]
            squares[rows] = (solved * centred[rows]).sum(axis=1)
        return squares

    def cavities(
        self,
        kernel: RoughKernel,
        level: "Level",
        sensor: Indices,
        usable: Mask,
        values: Matrix,
        errors: Matrix,
    ) -> tuple[Vector, Vector]:
        """The mean and the variance of each row, given witnesses with these errors, and this prior on their level."""
        mean, variance, size = np.empty(len(sensor)), np.empty(len(sensor)), usable.shape[1]
        for rows in in_batches(len(sensor), size**2):
            own, place = np.unique(sensor[rows], return_inverse=True)
            blocks = kernel.term.at(self._distances(own)).T[:, triangle(size).places]
            blocks -= blocks.mean(axis=1, keepdims=True)
            blocks -= blocks.mean(axis=2, keepdims=True)
            blocks = (kernel.variance * (blocks + kernel.noise * np.eye(size)) + level.variance)[place]
            across = blocks[:, 1:, 0] * usable[rows, 1:]
            among = blocks[:, 1:, 1:] * (usable[rows, 1:, None] & usable[rows, None, 1:])
            np.einsum("...ii->...i", among)[...] += np.where(
                usable[rows, 1:], errors[rows, 1:], level.variance
            )
            weights = np.linalg.solve(among, across[..., None])[..., 0]
            mean[rows] = level.mean + (weights * (values[rows, 1:] - level.mean)).sum(axis=1)
            variance[rows] = blocks[:, 0, 0] - (weights * across).sum(axis=1)
        return mean, variance

    def one_sidedness(self, sensor: Indices) -> Vector:
        """From 0 for a sensor in the midst of its witnesses, to 1 for one at the end of a line."""
        offsets = self._positions[self.members[sensor]] - self._positions[self.members[sensor, :1]]
        lengths = np.linalg.norm(offsets, axis=2).sum(axis=1)
        return np.linalg.norm(offsets.sum(axis=1), axis=1) / np.maximum(lengths, 1e-300)

    def distances(self, sensor: Indices) -> Matrix:
        """From each of these to the members of its circle."""
        where = self._positions.take(self.members[sensor], axis=0)
        return separation(where, where[:, :1])

    def _distances(self, sensor: Indices) -> Matrix:
        """Among the members: the entries of a `triangle` × sensors."""
        return separation(*pairs_in(self._positions, self.members[sensor]))

    def _blocks(self, kernels: Sequence[RoughKernel], sensor: Indices, usable: Mask) -> Array:
        """Kernels × rows × members × members. A witness that is not usable is tied to no other."""
        first, second, places, _ = triangle(usable.shape[1])
        distances, kept = self._distances(sensor), usable.T.copy()
        kept[0] = True
        kept = kept[first] & kept[second]
        shapes = {term: (term.at(distances) + _FREE) * kept for term in {kernel.term for kernel in kernels}}
        entries = np.array([shapes[kernel.term] for kernel in kernels])
        entries[:, 0] = [[1 + _FREE + kernel.noise] for kernel in kernels]
        return entries.take(places, axis=1).transpose(0, 3, 1, 2)

    @staticmethod
    def _centred(usable: Mask, values: Array) -> Array:
        """About the mean of the usable witnesses. The others count as 0."""
        counted = np.where(usable[:, 1:], values[..., 1:], 0)
        middle = counted.sum(axis=-1, keepdims=True) / np.maximum(usable[:, 1:].sum(axis=1, keepdims=True), 1)
        return np.concatenate([values[..., :1] - middle, (counted - middle) * usable[:, 1:]], axis=-1)


class Level(NamedTuple):
    """Of the readings as they would be, were none cut off at a limit."""

    mean: float
    variance: float


def uncensored_level(share: float, limit: float, excess: float) -> Level:
    """The normal distribution of which this share lies below the limit, and the rest on average so far above it."""
    cut = float(ndtri(share))
    std = excess / (math.exp(-(cut**2) / 2) / math.sqrt(2 * math.pi) / (1 - share) - cut)
    return Level(limit - cut * std, std**2)


def stand_in(mean: Vector, variance: Vector, limit: Vector) -> tuple[Vector, Vector]:
    """The reading, and the variance of its error, that move this belief as "at most the limit" does.

    That is a site of expectation propagation. One that tells next to nothing is held to a finite error.
    """
    std = np.sqrt(variance)
    cut = ((limit - mean) / std).clip(-30, 2.5)
    hazard = np.exp(-(cut**2) / 2 - log_ndtr(cut)) / math.sqrt(2 * math.pi)
    shrink = hazard * (hazard + cut)
    return np.minimum(mean - std * hazard / shrink, limit), variance * (1 / shrink - 1)
