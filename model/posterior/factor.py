"""Rows of the sparse factor G with GᵀG ≈ A⁻¹ (FSAI; statisticians say Vecchia)."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..arrays import Array, Indices, Matrix, ShortIndices, Vector, in_batches, runs
from ..errors import InputError
from ..geometry.distances import separation
from ..kernels import Kernel

PREDECESSORS = 30


class Triangle(NamedTuple):
    """The entries that make up a symmetric matrix with one value along its diagonal: (0, 0), then those above."""

    first: Indices
    second: Indices
    places: Indices  # a square: where each entry of the matrix stands among those
    with_diagonal: tuple[Indices, Indices]  # all entries on and above the diagonal


@cache
def triangle(size: int) -> Triangle:
    first, second = (np.append(0, each) for each in np.triu_indices(size, 1))
    places = np.zeros((size, size), dtype=np.int64)
    places[first, second] = places[second, first] = np.arange(len(first))
    one, other = np.triu_indices(size)
    return Triangle(first, second, places, (one, other))


def pairs_in(positions: Matrix, members: Indices | ShortIndices) -> tuple[Array, Array]:
    """The positions at both ends of each entry of a `triangle`, for each line of members: entries × lines × axes.

    In memory the lines run fastest, so that numpy's loops are long.
    """
    first, second, *_ = triangle(members.shape[1])
    where = np.ascontiguousarray(positions.take(members, axis=0).T)
    return where.take(first, axis=1).transpose(1, 2, 0), where.take(second, axis=1).transpose(1, 2, 0)


class Factors:
    """Cholesky factors of many small blocks of A, each with its own sensor last.

    numpy has no triangular solve, and a loop over LAPACK's is still twice as quick as its general one. Arguments go
    by position, since reading their names would take as long as the solve.
    """

    def __init__(self, blocks: Array) -> None:
        self._shape = blocks.shape[:-1]
        try:
            self._upper = np.linalg.cholesky(blocks).reshape(-1, *blocks.shape[-2:]).mT
        except np.linalg.LinAlgError:
            raise not_positive_definite() from None

    def rows(self) -> Array:
        """For each block B: B⁻¹e / √(eᵀB⁻¹e), e the last unit vector."""
        rows = np.zeros((len(self._upper), self._shape[-1]))
        rows[:, -1] = 1
        for factor, row in zip(self._upper, rows, strict=True):
            blas.dtrsv(factor, row, 1, 0, 0, 0, 0, 1)  # upper, in place
        return rows.reshape(self._shape)

    def solve(self, right: Array) -> Array:
        """B⁻¹ times each row of `right`, which has a matrix for each block B."""
        solved = np.array(right, order="C")
        for factor, each in zip(self._upper, solved.reshape(-1, *right.shape[-2:]).mT, strict=True):
            lapack.dpotrs(factor, each, 0, 1)  # upper, in place
        return solved

    def halfway(self, right: Array) -> Array:
        """L⁻¹ times each column of `right`, which has a matrix for each block B = LLᵀ."""
        solved = np.array(right, order="C")
        for factor, each in zip(self._upper, solved.reshape(-1, *right.shape[-2:]).mT, strict=True):
            blas.dtrsm(1.0, factor, each, 1, 0, 0, 0, 1)  # from the right, upper, in place
        return solved


def not_positive_definite() -> InputError:
    return InputError(
        "the covariance of the sensors is not positive definite. Give noise.nugget a small value, or "
        "choose a kernel that is valid in this dimension."
    )


def factor_rows(kernel: Kernel, positions: Matrix, noise: Vector, rows: Indices | ShortIndices) -> Matrix:
    """G for rows of predecessors that end with their own sensor. They point into the others, or hold −1."""
    entries, size = np.empty(rows.shape), rows.shape[1]
    for batch in in_batches(len(rows), size**2):
        members = rows[batch]
        pairs = kernel.paired(*pairs_in(positions, members))
        if members.min() < 0:
            first, second, *_ = triangle(size)
            pairs *= (members.T[first] >= 0) & (members.T[second] >= 0)
        blocks = pairs.take(triangle(size).places, axis=0).transpose(2, 0, 1)
        np.einsum("...ii->...i", blocks)[...] = kernel.sill + noise[members]
        entries[batch] = Factors(blocks).rows()
    return entries


def factor_entries(
    kernel: Kernel, positions: Matrix, noise: Vector, counts: Indices, column: Indices
) -> Vector:
    """G at the entries `column`, of which each row has its `count`: its own sensor, and its predecessors.

    They point into `positions` and `noise`, as the rows' numbers do. Only the nearest predecessors get an entry.
    """
    entries, starts = np.zeros(len(column)), np.cumsum(counts) - counts
    for count, rows in runs(counts):
        places = starts[rows, None] + np.arange(count)
        closeness = (column[places] == rows[:, None]).astype(np.float64)
        if count > PREDECESSORS + 1:
            closeness -= separation(positions[column[places]], positions[rows, None], kernel.product)
        places = np.take_along_axis(places, np.argsort(closeness, kind="stable")[:, -PREDECESSORS - 1 :], 1)
        entries[places] = factor_rows(kernel, positions, noise, column[places])
    return entries
