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
from ..factor import Factors
from .candidates import Candidates

_BATCH_ENTRIES = 1 << 16  # keeps a batch of blocks in the processor's cache
_FAR = 1e120  # a gap in a row stands out of everything's reach, so it gets no weight


class Blocks:
    """An agent's rows of the likelihood. `rows` points into the other arrays, or holds −1.

    `columns` is [J, y], and `error` the variance that a sensor's average has beyond the noise.
    """

    def __init__(
        self, rows: Indices, positions: Matrix, count: Vector, error: Vector, columns: Matrix
    ) -> None:
        self._where = positions[rows] - positions[rows[:, -1:]]
        self._where[..., 0] += (rows < 0) * _FAR * np.arange(1, rows.shape[1] + 1)
        self._noises = np.stack([np.ones(rows.shape), 1 / count[rows], error[rows]], axis=1)
        self._columns = columns[rows][:, None]
        self._upper = np.triu_indices(columns.shape[1])

    def terms(self, candidates: Candidates, rows: int) -> Vector:
        """The sums over the first so many rows, as `Deviances` reads them."""
        width = 1 + len(self._upper[0])
        total = np.zeros(1 + width * (len(candidates) + candidates.nudged.sum()) + _extra(candidates))
        total[0] = rows
        batch = max(1, _BATCH_ENTRIES // (max(candidates.mix.shape) * self._where.shape[1] ** 2))
        for first in range(0, rows, batch):
            total[1:] += self._sums(candidates, slice(first, min(first + batch, rows)))
        return total

    def _sums(self, candidates: Candidates, rows: slice) -> Vector:
        """The axes run over rows, then trials, then nudges."""
        correlations, noises, columns = (
            candidates.correlations(self._where[rows]),
            self._noises[rows],
            self._columns[rows],
        )
        count, shapes, size, _ = correlations.shape
        blocks = (candidates.mix @ correlations.reshape(count, shapes, -1)).reshape(count, -1, size, size)
        np.einsum("...ii->...i", blocks)[...] += candidates.noise @ noises
        factors = Factors(blocks)
        g = factors.rows()[:, :, None]
        whitened = g @ columns
        values = self._packed(-2 * np.log(g[..., 0, -1]), whitened.mT * whitened)
        if not candidates.nudged.size:
            return values.ravel()

        products = (g[:, :, 0] @ correlations.reshape(count, -1, size).mT).reshape(count, -1, shapes, size)
        u = candidates.mix_change @ products + candidates.noise_change @ noises[:, None] * g
        solved, t = factors.solve(u), u @ g.mT
        change = (t / 2 * whitened - solved @ columns)[..., None] * whitened[:, :, None]
        slopes = self._packed(t[..., 0], change + change.mT)
        curvature = (2 * u @ solved.mT - t * t.mT).sum(axis=0)
        fourth = np.square(np.square(whitened[..., 0, -1])).sum(axis=0)
        return np.concatenate(
            [values.ravel(), slopes[candidates.nudged].ravel(), curvature[candidates.pairs], fourth]
        )

    def _packed(self, logs: Array, grams: Array) -> Array:
        return np.concatenate([logs.sum(axis=0)[..., None], grams.sum(axis=0)[..., *self._upper]], axis=-1)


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

    def excess(self, trial: int) -> float:
        """How far the sum of squares is above what the trial expects, in std."""
        return float(self.squares[trial] - self.freedom) / (2 * self.freedom) ** 0.5


def _extra(candidates: Candidates) -> int:
    """The curvatures and the fourth moments, which a survey does without."""
    return int(candidates.pairs.sum()) + len(candidates) if candidates.nudged.size else 0


def _unpacked(packed: Array, size: int) -> tuple[Array, Array]:
    upper, gram = np.triu_indices(size + 1), np.empty((*packed.shape[:-1], size + 1, size + 1))
    gram[..., *upper] = gram[..., *upper[::-1]] = packed[..., 1:]
    return packed[..., 0], gram
