"""Solves with A, for many right-hand sides at once."""

import math
from typing import NamedTuple

import numpy as np

from ...model.arrays import Array, Matrix, Vector
from ...model.chebyshev import chebyshev_steps
from ..network.exchange import Operator
from ..network.neighbourhood import Neighbourhood
from .system import LocalSystem

SPECTRUM = (0.6, 1.4)  # of GAGᵀ, nearly always
AIM = 2e-10  # for |G residual| / |G right|
ACCEPTED = 2e-9
_WORTH_REPEATING = 2e-5  # a second sweep squares the error


class Solved(NamedTuple):
    """For each group B of right-hand sides: the agent's rows of A⁻¹B, and BᵀA⁻¹B for the whole network."""

    solution: Array
    gram: Array
    converged: bool


async def solve(net: Neighbourhood, system: LocalSystem, right: Array) -> Solved:
    """`right` has the shape (own sensors, columns) or (own sensors, groups, columns).

    Chebyshev iteration needs no sums. Its residual is checked in the sum that gives BᵀA⁻¹B, and conjugate
    gradients take over if the spectrum was not where it was taken to be. The neighbour form takes GᵀG for A⁻¹,
    and is done after two exchanges and one sum.
    """
    flat = right.reshape(len(right), math.prod(right.shape[1:]))
    whitened = await system.factor(flat)
    if (matrix := system.matrix) is None:
        half = np.moveaxis(whitened.reshape(right.shape), 0, -2)
        solution = await system.factor_transposed(whitened)
        return Solved(solution.reshape(right.shape), await net.sum(half.mT @ half), True)
    size = _squares(whitened)
    solution, residual = np.zeros_like(flat), flat
    for _ in range(0 if system.chebyshev_failed else 2):
        solution, residual, whitened = await _chebyshev(net, system, matrix, solution, residual, whitened)
        gram, (left, total) = await _gram(net, right, solution, residual, _squares(whitened), size)
        error = _worst(left, total)
        net.note("solve", error)
        if error <= ACCEPTED:
            return Solved(solution.reshape(right.shape), gram, True)
        if error > _WORTH_REPEATING:
            break
    system.chebyshev_failed = True
    solution, residual, converged = await _conjugate_gradients(net, system, matrix, flat)
    gram, _ = await _gram(net, right, solution, residual)
    return Solved(solution.reshape(right.shape), gram, converged)


async def _chebyshev(
    net: Neighbourhood,
    system: LocalSystem,
    matrix: Operator,
    solution: Matrix,
    residual: Matrix,
    whitened: Matrix,
) -> tuple[Matrix, Matrix, Matrix]:
    direction, start = np.zeros_like(solution), float(np.vdot(whitened, whitened)) or 1.0
    for momentum, gain in chebyshev_steps(*SPECTRUM, AIM):
        net.note("solve", (float(np.vdot(whitened, whitened)) / start) ** 0.5)
        direction = momentum * direction + gain * await system.factor_transposed(whitened)
        solution = solution + direction
        residual = residual - await matrix(direction)
        whitened = await system.factor(residual)
    return solution, residual, whitened


async def _conjugate_gradients(
    net: Neighbourhood, system: LocalSystem, matrix: Operator, right: Matrix
) -> tuple[Matrix, Matrix, bool]:
    """Preconditioned, in the form of Chronopoulos and Gear, which has one sum in each iteration."""
    solution, residual = np.zeros_like(right), right
    direction, image = np.zeros_like(right), np.zeros_like(right)
    first = last = curvature = np.zeros(right.shape[1])
    for iteration in range(system.iterations):
        whitened = await system.factor(residual)
        search = await system.factor_transposed(whitened)
        product = await matrix(search)
        size, bend = await net.sum(np.array([_squares(whitened), np.einsum("ij,ij->j", search, product)]))
        first = first if iteration else size
        net.note("conjugate gradients", _worst(size, first))
        active = size > AIM**2 * first
        if not active.any():
            return solution, residual, True
        momentum = _ratio(size * active, last)
        curvature = bend - momentum**2 * curvature
        length, last = _ratio(size * active, curvature), size
        direction, image = search + momentum * direction, product + momentum * image
        solution, residual = solution + length * direction, residual - length * image
    return solution, residual, False


async def _gram(
    net: Neighbourhood, right: Array, solution: Matrix, residual: Matrix, *checks: Vector
) -> tuple[Array, Matrix]:
    """BᵀX + XᵀR, whose error is the square of the solution's; and the sums of `checks`."""
    b, x, r = (np.moveaxis(part.reshape(right.shape), 0, -2) for part in (right, solution, residual))
    local = b.mT @ x + x.mT @ r
    total = await net.sum(np.concatenate([local.ravel(), *checks]))
    gram = total[: local.size].reshape(local.shape)
    return (gram + gram.mT) / 2, total[local.size :].reshape(len(checks), solution.shape[1])


def _squares(columns: Matrix) -> Vector:
    return np.einsum("ij,ij->j", columns, columns)


def _ratio(top: Vector, bottom: Vector) -> Vector:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _worst(left: Vector, total: Vector) -> float:
    return float(np.sqrt(_ratio(left, total).max(initial=0)))
