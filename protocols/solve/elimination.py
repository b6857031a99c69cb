"""Block Gaussian elimination by messages, in the order of a nested dissection: the preconditioner for ∂F/∂μ.

Each front lives at one agent near its sensors. Work climbs the tree of fronts and comes down again. The distances
halve from one level to the next but one, so a sweep takes a few times the network's diameter in rounds: O(√N).
"""

from typing import NamedTuple

import numpy as np

from ...model import limits
from ...model.arrays import Array, Matrix, runs
from ...model.means.dissection import Dissection
from ..network.neighbourhood import Neighbourhood
from ..network.transfer import Transfer

_SINGULAR = 1e13  # an entry of an inverse; each equation's largest coefficient is about 1
_SHIFT = 0.3


class Factor(NamedTuple):
    """Of a front's block [[P, Q], [R, S]], where P is inner × inner. The first axis runs over the matrices."""

    forward: Array  # [[P⁻¹], [−R P⁻¹]]
    backward: Array  # P⁻¹Q


class _Level(NamedTuple):
    fronts: list[int]  # that this agent hosts
    blocks: Transfer  # from their children
    up: Transfer
    down: Transfer


class Elimination:
    def __init__(self, net: Neighbourhood, plan: Dissection) -> None:
        self._plan = plan
        owner, host = net.layout.owner, plan.host
        self._entries = Transfer(net, owner[plan.reader], host[plan.entry_front], np.ones_like(plan.reader))
        self._gather = Transfer(net, owner, host[plan.front_of], np.ones_like(owner))
        self._scatter = Transfer(net, host[plan.front_of], owner, np.ones_like(owner))
        self._entries_of = dict(runs(plan.entry_front[self._entries.received]))
        self._rows_of = dict(runs(plan.front_of[self._gather.received]))
        self._levels: list[_Level] = []
        for level in range(plan.level.max() + 1):
            due = (plan.parent >= 0) & (plan.level[plan.parent] == level)
            child = np.where(due, host, -1)
            parent = np.where(due, host[plan.parent], -1)
            size = plan.border_size
            routes = (child, parent, size**2), (child, parent, size), (parent, child, size)
            hosted = np.flatnonzero((plan.level == level) & (host == net.me)).tolist()
            self._levels.append(_Level(hosted, *(Transfer(net, *route) for route in routes)))

    async def factorise(self, coefficients: Matrix) -> dict[int, Factor]:
        """`coefficients` has a row for each entry of the own equations, and a column for each matrix."""
        count = coefficients.shape[1]
        entries = await self._entries(coefficients)
        factors: dict[int, Factor] = {}
        updates: dict[int, Array] = {}
        for level in self._levels:
            await level.blocks.hand_over(updates, (count,))
            for number in level.fronts:
                front, rows = self._plan.fronts[number], self._entries_of[number]
                size = len(front.inner) + len(front.border)
                block = np.zeros((size * size, count))
                block[self._plan.entry_place[self._entries.received[rows]]] = entries[rows]
                for child, places in zip(front.children, front.places, strict=True):
                    block[(places[:, None] * size + places).ravel()] += updates.pop(child)
                factors[number], update = _eliminate(block.T.reshape(count, size, size), len(front.inner))
                updates[number] = update.reshape(count, -1).T
        return factors

    async def solve(self, factors: dict[int, Factor], right: Array) -> Array:
        """`right` has the shape (own sensors, matrices, columns)."""
        shape = right.shape[1:]
        rows = await self._gather(right)
        passed: dict[int, Array] = {}
        for level in self._levels:
            await level.up.hand_over(passed, shape)
            for number in level.fronts:
                front, inner = self._plan.fronts[number], self._rows_of[number]
                local = np.concatenate([rows[inner], np.zeros((len(front.border), *shape))])
                for child, places in zip(front.children, front.places, strict=True):
                    local[places] += passed.pop(child)
                image = _apply(factors[number].forward, local[: len(inner)])
                rows[inner], passed[number] = image[: len(inner)], local[len(inner) :] + image[len(inner) :]
        for level in reversed(self._levels):
            for number in level.fronts:
                front, inner, border = self._plan.fronts[number], self._rows_of[number], passed.pop(number)
                rows[inner] -= _apply(factors[number].backward, border)
                local = np.concatenate([rows[inner], border])
                passed.update(zip(front.children, (local[places] for places in front.places), strict=True))
            await level.down.hand_over(passed, shape)
        return await self._scatter(rows)


def _apply(matrices: Array, rows: Array) -> Array:
    return _bounded(matrices @ rows.swapaxes(0, 1)).swapaxes(0, 1)


def _bounded(values: Array) -> Array:
    """A hopeless trial must not overflow, since it shares its messages with the others."""
    return values.clip(-limits.MAGNITUDE, limits.MAGNITUDE)


def _eliminate(block: Array, inner: int) -> tuple[Factor, Array]:
    """The factor, and the Schur complement S − R P⁻¹Q."""
    inverse = _inverse(block[:, :inner, :inner])
    lower, backward = block[:, inner:, :inner], _bounded(inverse @ block[:, :inner, inner:])
    forward = np.concatenate([inverse, -lower @ inverse], axis=1)
    return Factor(forward, backward), _bounded(block[:, inner:, inner:] - lower @ backward)


def _inverse(pivots: Array) -> Array:
    """Rows cannot be swapped between fronts. So a singular block is shifted, and the Krylov steps make up for it."""
    try:
        inverse = np.asarray(np.linalg.inv(pivots), dtype=np.float64)
        if (np.abs(inverse) < _SINGULAR).all():
            return inverse
    except np.linalg.LinAlgError:
        pass
    if len(pivots) > 1:
        return np.concatenate([_inverse(pivot[None]) for pivot in pivots])
    return np.linalg.pinv(pivots + _SHIFT * np.eye(pivots.shape[1])).clip(-_SINGULAR, _SINGULAR)
