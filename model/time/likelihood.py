"""Vecchia's likelihood for cells: a sum over rows, each the density of one cell given some thirty others.

With e the error of predicting the cell and v its variance, a row's deviance is log v + ρ(e²/v). For a Gaussian,
ρ is the identity. Here it is that of Student's t, so that a few wild cells do not set the terms, scaled so that
Gaussian readings still give the true variances.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array, Indices, Mask, Matrix, Vector
from ..covariance.kernels import Family
from .terms import LASTING, Term, TimeKernel

_FREEDOM = 6.0
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_CONSISTENT = float(_WEIGHTS.sum() / (_WEIGHTS @ (_NODES**2 / (_FREEDOM + _NODES**2))))
_JITTER = 1e-10  # of the variance: keeps a block regular whatever the candidate
_NUDGE = 1e-6  # of a logarithm, for derivatives
_BATCH = 128


@dataclass(frozen=True, eq=False)
class CellBlocks:
    """A row of cells for each term of the sum, with the predicted one last. A count of 0 is an empty place."""

    sensor: Indices
    step: Indices
    count: Matrix
    residual: Matrix
    error: Matrix

    def where(self, keep: Mask) -> "CellBlocks":
        return CellBlocks(*(table[keep] for table in vars(self).values()))

    def still(self) -> Mask:
        """The rows whose predicted cell equals the newest that they see: all as new as the third newest."""
        step = np.where(self.count[:, :-1] > 0, self.step[:, :-1], -1)
        third = np.sort(step)[:, -3:-2]
        differs = (step >= third) & (self.residual[:, :-1] != self.residual[:, -1:])
        return (third[:, 0] >= 0) & ~differs.any(axis=1)


class Score(NamedTuple):
    """Derivatives are by the logarithms of the noise and then of each term's variance, support and scale."""

    deviance: float
    gradient: Vector
    information: Matrix


def numbers_of(term: Term) -> list[str]:
    return ["variance", *["support"] * isinstance(term.space, Family), *["scale"] * (term.course != LASTING)]


class Likelihood:
    """One agent's rows. Many entries have the same pair of sensors and the same lag, and are worked out once."""

    def __init__(self, blocks: CellBlocks, positions: Matrix, step: float) -> None:
        self._blocks = blocks
        rows, size = blocks.sensor.shape
        a, b = np.triu_indices(size)
        present = (blocks.count[:, a] > 0) & (blocks.count[:, b] > 0)
        ends = blocks.sensor[:, a], blocks.sensor[:, b]
        pairs, pair = np.unique(np.minimum(*ends) << 32 | np.maximum(*ends), return_inverse=True)
        lag = np.abs(blocks.step[:, a] - blocks.step[:, b])
        kinds, kind = np.unique(
            np.where(present, pair.reshape(lag.shape) << 32 | lag, -1), return_inverse=True
        )
        self._kind = np.empty((rows, size, size), dtype=np.int32)
        self._kind[:, a, b] = self._kind[:, b, a] = kind.reshape(lag.shape)
        self._present = kinds >= 0
        kinds = np.maximum(kinds, 0)
        lags, self._lag = np.unique(kinds & 0xFFFFFFFF, return_inverse=True)
        self._lags, self._pair = lags.astype(np.float64) * step, kinds >> 32
        first, second = pairs >> 32, pairs & 0xFFFFFFFF
        self._ends = positions[first], positions[second], (first == second).astype(np.float64)

    def score(self, terms: Sequence[Term], noise: float) -> Score:
        table = self._table(terms, slopes=True)
        entries, slopes = table[:, 0].copy(), np.ascontiguousarray(table[:, 1:])
        size = table.shape[1]
        deviance, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        for rows in self._batches():
            weights, solved, error, variance = self._predict(entries, noise, rows)
            by_noise = noise / np.maximum(self._blocks.count[rows], 1)
            of_variance = self._forms(slopes, by_noise, rows, weights, weights) / variance[:, None]
            of_error = -self._forms(slopes, by_noise, rows, solved, weights) / np.sqrt(variance)[:, None]
            standard = error / np.sqrt(variance)
            trust = _CONSISTENT / (_FREEDOM + standard**2)
            deviance += _deviance(standard, variance)
            gradient += (1 - trust * standard**2) @ of_variance + 2 * (trust * standard) @ of_error
            information += 0.8 * of_variance.T @ of_variance + 2 * (trust * of_error.T) @ of_error
        return Score(deviance, gradient, information)

    def residuals(self, terms: Sequence[Term], noise: float) -> tuple[Vector, float]:
        """Each row's error in std, and the deviance."""
        entries = self._table(terms, slopes=False)[:, 0]
        found = [self._predict(entries, noise, rows)[2:] for rows in self._batches()]
        error, variance = np.hstack([np.zeros((2, 0)), *found])
        return error / np.sqrt(variance), _deviance(error / np.sqrt(variance), variance)

    def _batches(self) -> list[slice]:
        return [slice(first, first + _BATCH) for first in range(0, len(self._kind), _BATCH)]

    def _table(self, terms: Sequence[Term], slopes: bool) -> Matrix:
        """A row for each kind of entry: the covariance, and then its derivatives."""
        columns = [np.zeros(len(self._pair))]
        for term in terms:
            in_space, in_time = term.paired(*self._ends), term.course.at(self._lags)
            space, time = in_space[self._pair] * self._present, in_time[self._lag]
            columns[0] += (entries := space * time)
            for name in numbers_of(term) if slopes else ():
                if name == "support":
                    wider = replace(term, support=term.support * math.exp(_NUDGE)).paired(*self._ends)
                    entries = ((wider - in_space) / _NUDGE)[self._pair] * self._present * time
                elif name == "scale":
                    slower = TimeKernel(term.course.kind, term.course.scale * math.exp(_NUDGE)).at(self._lags)
                    entries = space * ((slower - in_time) / _NUDGE)[self._lag]
                columns.append(entries)
        return np.column_stack(columns)

    def _predict(self, entries: Vector, noise: float, rows: slice) -> tuple[Matrix, Matrix, Vector, Vector]:
        """b with e = bᵀy, the other cells solved with their covariance, e, and v."""
        count, residual = self._blocks.count[rows], self._blocks.residual[rows]
        covariance = entries[self._kind[rows]]
        diagonal = np.einsum("...ii->...i", covariance)
        diagonal += (
            _JITTER * diagonal + noise / np.maximum(count, 1) + self._blocks.error[rows] + (count == 0)
        )
        sides = np.stack([covariance[:, :-1, -1], residual[:, :-1]], axis=-1)
        found = np.linalg.solve(covariance[:, :-1, :-1], sides)
        weights, solved = np.ones(count.shape), np.zeros(count.shape)
        weights[:, :-1], solved[:, :-1] = -found[..., 0], found[..., 1]
        variance = np.maximum((weights * covariance[:, -1]).sum(axis=1), _JITTER * diagonal[:, -1])
        return weights, solved, (weights * residual).sum(axis=1), variance

    def _forms(self, slopes: Matrix, by_noise: Matrix, rows: slice, left: Matrix, right: Matrix) -> Array:
        """leftᵀ ∂C right, for each row and each derivative of its covariance C."""
        kind = self._kind[rows]
        starts = np.arange(0, kind.size + 1, kind[0].size, dtype=np.int32)
        products = (left[:, :, None] * right[:, None, :]).ravel()
        picked = sparse.csr_array((products, kind.ravel(), starts), shape=(len(kind), len(slopes)))
        return np.column_stack([(left * right * by_noise).sum(axis=1), np.asarray(picked @ slopes)])


def _deviance(standard: Vector, variance: Vector) -> float:
    return float(np.sum(np.log(variance) + _CONSISTENT * np.log1p(standard**2 / _FREEDOM)))
