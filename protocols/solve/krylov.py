"""Solves with ∂F/∂μ among the agents, for a batch of matrices and right-hand sides at once."""

from typing import NamedTuple

import numpy as np

from ...model.arrays import Array, Indices, Mask, Matrix
from ...model.means.implicit.dissection import Dissection
from ..network.exchange import Channel, Pattern
from ..network.neighbourhood import Neighbourhood
from .elimination import Elimination, Factor

_KRYLOV_STEPS = 20


class Jacobian(NamedTuple):
    """Some matrices ∂F/∂μ: a row for each coefficient of the own equations, a column for each matrix."""

    coefficients: Matrix
    factors: dict[int, Factor]


class Solution(NamedTuple):
    """All but `x` is for the whole network, with an entry for each matrix and column."""

    x: Array
    solved: Mask
    right_squares: Matrix
    x_squares: Matrix


class LinearSolver:
    """For matrices with the pattern of the equations. Coefficients come in the order of `plan.reader`."""

    def __init__(self, net: Neighbourhood, plan: Dissection, pattern: Pattern) -> None:
        self.net = net
        self._channel = Channel.of(net, pattern)
        self._elimination = Elimination(net, plan)
        self.row: Indices = self._channel.reads.row
        entries = np.flatnonzero(net.layout.owner[plan.reader] == net.me)
        place = np.searchsorted(
            self.row << 32 | self._channel.reads.sensor, self.row << 32 | plan.read[entries]
        )
        self.entries, self._column = entries, self._channel.column[place]
        self.starts: Indices = np.searchsorted(self.row, np.arange(len(net.own)))

    async def around(self, values: Array) -> Array:
        """For each coefficient, the row of `values` that it multiplies: one exchange."""
        return (await self._channel.exchange(values))[self._column]

    async def factorise(self, coefficients: Matrix) -> Jacobian:
        return Jacobian(coefficients, await self._elimination.factorise(coefficients))

    async def solve(self, matrix: Jacobian, right: Array) -> Solution:
        """Generalised conjugate residuals, for `right` of shape (own sensors, matrices, columns).

        The elimination is exact unless a block was singular, so the first residual is nearly always the last.
        """
        x = await self._elimination.solve(matrix.factors, right)
        residual = right - await self._product(matrix, x)
        basis: list[tuple[Array, Array]] = []
        last = np.full(right.shape[1:], np.inf)
        while True:
            left, size, length = await self.net.sum(np.array([dot(v, v) for v in (residual, right, x)]))
            self.net.note("krylov", float(np.sqrt((left / np.where(size > 0, size, 1)).max())))
            solved = left <= 1e-22 * size + 1e-28 * length
            active, last = ~solved & (left < 0.99 * last), left
            if not active.any() or len(basis) == _KRYLOV_STEPS:
                return Solution(x, solved, size, length)
            direction = await self._elimination.solve(matrix.factors, residual * active)
            image = await self._product(matrix, direction)
            overlaps = (
                await self.net.sum(np.array([dot(image, known) for _, known in basis])) if basis else ()
            )
            for overlap, (earlier, known) in zip(overlaps, basis, strict=True):
                direction, image = direction - overlap * earlier, image - overlap * known
            square, reach = await self.net.sum(np.array([dot(image, image), dot(image, residual)]))
            useful = square > 1e-20 * left
            scale = useful / np.sqrt(np.where(useful, square, 1))
            basis.append((direction * scale, image * scale))
            x, residual = x + reach * scale * basis[-1][0], residual - reach * scale * basis[-1][1]

    async def _product(self, matrix: Jacobian, x: Array) -> Array:
        return np.add.reduceat(matrix.coefficients[:, :, None] * await self.around(x), self.starts)


def dot(a: Array, b: Array) -> Array:
    """Column by column, over the own sensors."""
    return (a * b).sum(axis=0)
