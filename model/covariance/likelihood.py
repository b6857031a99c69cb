"""Vecchia's form of the restricted likelihood, as a sum of terms that each need only one sensor's predecessors.

With G the factor of (A / variance)⁻¹, J the mean's basis and y the response:

    −2 log L = (n − p) log variance − 2 Σ log G_ii + log det (GJ)ᵀ(GJ) + min_γ |G(y − Jγ)|² / variance
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Matrix, Vector
from ..geometry.distances import separation
from .factor import conditional_rows
from .kernels import Family, Kernel

_JITTER = 1e-10  # keeps a block regular whatever the candidate
_BATCH_ENTRIES = 1 << 16


class Candidates(NamedTuple):
    """Covariances of one family, with an entry for each."""

    family: Family
    support: Vector
    variance: Vector
    noise: Vector
    nugget: Vector


class Blocks:
    """An agent's rows of the likelihood. `rows` points into `positions`, `count` and `columns`, or holds −1.

    `columns` is [J, y]. With `box`, distances are kept for each axis, as a product kernel needs them.
    """

    def __init__(self, rows: Indices, positions: Matrix, count: Vector, columns: Matrix, box: bool) -> None:
        where = positions[rows]
        a, b = where[:, :, None], where[:, None, :]
        # The distances are the same for all candidates. A gap is out of everything's reach, so it gets no weight.
        self._distances = np.moveaxis(np.abs(a - b), -1, 1) if box else separation(a, b)[:, None]
        gap = (rows < 0)[:, None, :, None]
        np.copyto(self._distances, np.inf, where=(gap | gap.mT) & ~np.eye(rows.shape[1], dtype=np.bool_))
        self._share = 1 / count[rows]
        self._columns = columns[rows]
        self._upper = np.triu_indices(columns.shape[1])

    def terms(self, candidates: Candidates, rows: Indices) -> Matrix:
        """For each candidate, the sums over these rows: −2 log G_ii, then the upper half of (G[J, y])ᵀG[J, y]."""
        total = np.zeros((len(candidates.support), 1 + len(self._upper[0])))
        batch = max(1, _BATCH_ENTRIES // (len(total) * self._share.shape[1] ** 2))
        for first in range(0, len(rows), batch):
            part = rows[first : first + batch]
            factor = conditional_rows(self._blocks(candidates, part))
            whitened = (factor @ self._columns[part]).swapaxes(0, 1)
            total[:, 0] -= 2 * np.log(factor[..., -1]).sum(axis=0)
            total[:, 1:] += (whitened.mT @ whitened)[:, *self._upper]
        return total

    def _blocks(self, candidates: Candidates, rows: Indices) -> Array:
        """A / variance, for each row and each candidate."""
        supports = sorted(set(candidates.support.tolist()))
        scaled = self._distances[rows, :, None] / np.array(supports)[:, None, None]
        correlation = Kernel(candidates.family, 1.0, 1.0).at(scaled)
        correlation = correlation.prod(axis=1) if scaled.shape[1] > 1 else correlation[:, 0]
        blocks = correlation.take(np.searchsorted(supports, candidates.support), axis=1)
        noise = candidates.nugget[:, None] + candidates.noise[:, None] * self._share[rows, None]
        np.einsum("...ii->...i", blocks)[...] += noise / candidates.variance[:, None] + _JITTER
        return blocks


def restricted(terms: Matrix, unseen: Matrix) -> tuple[Vector, Vector]:
    """From the network's sums: the two log determinants together, and min_γ |G(y − Jγ)|².

    `unseen` projects on the directions of γ along which J is zero.
    """
    size = len(unseen)
    upper = np.triu_indices(size + 1)
    gram = np.empty((len(terms), size + 1, size + 1))
    gram[:, *upper] = gram[:, *upper[::-1]] = terms[:, 1:]
    # The ridge is for a column that happens to be zero on all the rows of a subsample.
    normal, right = gram[:, :-1, :-1] + unseen + 1e-10 * np.eye(size), gram[:, :-1, -1:]
    squares = gram[:, -1, -1] - (right.mT @ np.linalg.solve(normal, right))[:, 0, 0]
    return terms[:, 0] + np.linalg.slogdet(normal)[1], np.maximum(squares, 1e-12 * gram[:, -1, -1] + 1e-100)
