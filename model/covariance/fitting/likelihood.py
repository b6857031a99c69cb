"""Vecchia's form of the restricted likelihood, as a sum of terms that each need only one sensor's predecessors.

With G the factor of A⁻¹, J the mean's basis and y the response:

    −2 log L = −2 Σ log G_ii + log det (GJ)ᵀ(GJ) + min_γ |G(y − Jγ)|²

Where a row g of G comes from the block B of A, a change ∂B gives u = ∂B g and t = gᵀu. Then −2 log G_ii
changes by t, and g by t g/2 − B⁻¹u. Two changes add 2 uᵀB⁻¹u' − t t' to the expected curvature. So one
factorisation gives the value, the slope and the curvature in all coordinates.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Indices, Matrix, Vector
from ..factor import Factors, triangle
from .candidates import Candidates

_BATCH_ENTRIES = 1 << 17  # keeps a batch of blocks in the processor's cache
_FAR = 1e120  # a gap in a row stands out of everything's reach, so it gets no weight


class Blocks:
    """An agent's rows of the likelihood. `rows` points into the other arrays, or holds −1.

    `columns` is [J, y], and `error` the variance that a sensor's average has beyond the noise.
    """

    def __init__(
        self, rows: Indices, positions: Matrix, count: Vector, error: Vector, columns: Matrix
    ) -> None:
        rows = np.hstack([rows[:, -2::-1], rows[:, -1:]])  # so that any last part holds the nearest
        self._where = np.ascontiguousarray((positions[rows] - positions[rows[:, -1:]]).mT)
        self._where[:, 0] += (rows < 0) * _FAR * np.arange(1, rows.shape[1] + 1)
        self._noises = np.stack([np.ones(rows.shape), 1 / count[rows], error[rows]], axis=1)
        self._columns = columns[rows][:, None]
        self._upper = triangle(columns.shape[1]).with_diagonal

    def terms(self, candidates: Candidates, rows: Indices, predecessors: int) -> Vector:
        """The sums over these rows, each with so many of its predecessors, as `Deviances` reads them."""
        total = np.zeros(1 + (1 + len(self._upper[0])) * candidates.count + _extra(candidates))
        total[0] = len(rows)
        size = min(predecessors + 1, self._where.shape[2])
        batch = max(1, _BATCH_ENTRIES // (max(candidates.mix.shape) * size**2))
        for first in range(0, len(rows), batch):
            total[1:] += self._sums(candidates, rows[first : first + batch], size)
        return total

    def _sums(self, candidates: Candidates, rows: Indices, size: int) -> Vector:
        """The axes run over rows, then trials, then nudges."""
        correlations = candidates.correlations(self._where[rows, :, -size:])
        noises, columns = self._noises[rows, :, -size:], self._columns[rows, :, -size:]
        count, shapes = correlations.shape[:2]
        blocks = (candidates.mix @ correlations.reshape(count, shapes, -1)).reshape(count, -1, size, size)
        np.einsum("...ii->...i", blocks)[...] += candidates.noise @ noises
        factors = Factors(blocks)
        g = factors.rows()[:, :, None]
        whitened = g @ columns
        one, other = self._upper
        first, second = whitened.take(one, axis=-1), whitened.take(other, axis=-1)
        values = _packed(-2 * np.log(g[..., -1:]), first * second)
        if not candidates.nudged.size:
            return values.ravel()

        products = (g[:, :, 0] @ correlations.reshape(count, -1, size).mT).reshape(count, -1, shapes, size)
        u = candidates.mix_change @ products + candidates.noise_change @ noises[:, None] * g
        solved, t = factors.solve(u), u @ g.mT
        change = t / 2 * whitened - solved @ columns
        slopes = _packed(t, change.take(one, axis=-1) * second + change.take(other, axis=-1) * first)
        curvature = (2 * u @ solved.mT - t * t.mT).sum(axis=0)
        fourth = np.square(np.square(whitened[..., 0, -1])).sum(axis=0)
        return np.concatenate(
            [values.ravel(), slopes[candidates.nudged].ravel(), curvature[candidates.pairs], fourth]
        )


class Deviances(NamedTuple):
    """For each trial, −2 log L = `determinants` + `squares`, with its slope and curvature by each nudge."""

    determinants: Vector
    squares: Vector
    freedom: int
    slope: Matrix
    curvature: Array
    tails: Vector  # the variance of the rows' squares, over that for a normal field

    @classmethod
    def of(cls, total: Vector, candidates: Candidates, unseen: Matrix) -> "Deviances":
        """From the network's sum of `terms`. `unseen` projects on the directions of γ along which J is zero."""
        size, nudged = len(unseen), candidates.nudged
        width = 1 + math.comb(size + 2, 2)
        values, changes, bends = np.split(total[1:], np.cumsum([len(candidates), nudged.sum()]) * width)
        (logs, gram), slopes = _unpacked(values.reshape(-1, width), size), np.zeros((*nudged.shape, width))
        slopes[nudged] = changes.reshape(-1, width)
        # The ridge is for a column that happens to be zero on all the rows of a sample.
        normal = (
            gram[:, :-1, :-1]
            + unseen
            + 1e-10 * np.eye(size) * np.trace(gram, 0, 1, 2)[:, None, None].clip(0, 1)
        )
        inverse = np.linalg.inv(normal)
        residual = np.concatenate([-inverse @ gram[:, :-1, -1:], np.ones((len(gram), 1, 1))], axis=1)
        squares = np.maximum((residual.mT @ gram @ residual)[:, 0, 0], 1e-12 * gram[:, -1, -1] + 1e-100)
        weights = residual * residual.mT
        weights[:, :-1, :-1] += inverse
        log_slopes, gram_slopes = _unpacked(slopes, size)
        curvature = np.zeros(candidates.pairs.shape)
        curvature[candidates.pairs], fourth = np.split(bends, [candidates.pairs.sum()])
        kurtosis = (
            fourth * total[0] / np.square(gram[:, -1, -1] + 1e-100)
            if len(fourth)
            else np.full(len(gram), 3.0)
        )
        return cls(
            determinants=logs + np.linalg.slogdet(normal)[1],
            squares=squares,
            freedom=max(1, round(total[0]) - size + round(np.trace(unseen))),
            slope=log_slopes + (gram_slopes * weights[:, None]).sum(axis=(2, 3)),
            curvature=curvature + np.triu(curvature, 1).mT,
            tails=(kurtosis - 1) / 2,
        )

    def at_best_scale(self) -> tuple[Vector, Vector]:
        """−2 log L if all variances of each trial are multiplied by the best number, and that number."""
        scale = self.squares / self.freedom
        return self.determinants + self.freedom * (np.log(scale) + 1), scale


def _extra(candidates: Candidates) -> int:
    """The curvatures and the fourth moments, which a survey does without."""
    return int(np.count_nonzero(candidates.pairs)) + len(candidates) if candidates.nudged.size else 0


def _packed(logs: Array, triangles: Array) -> Array:
    return np.add.reduce(np.concatenate([logs, triangles], axis=-1))


def _unpacked(packed: Array, size: int) -> tuple[Array, Array]:
    upper, gram = triangle(size + 1).with_diagonal, np.empty((*packed.shape[:-1], size + 1, size + 1))
    gram[..., *upper] = gram[..., *upper[::-1]] = packed[..., 1:]
    return packed[..., 0], gram
