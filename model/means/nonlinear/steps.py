"""One Levenberg-Marquardt step within bounds, for a batch of γ. The cost is rᵀWr, with r = μ_γ − x̄."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from ...arrays import Array, Indices, Mask, Matrix, Vector
from .parameters import Parameters

_RIDGE = 1e-13  # keeps steps finite along directions that the data do not determine


@dataclass(eq=False)
class Trials:
    """Some values of γ, a row each, with the cost, JᵀWr and JᵀWJ there. A failed trial costs infinity."""

    gamma: Matrix
    cost: Vector
    gradient: Matrix
    normal: Array

    @classmethod
    def of(cls, gamma: Matrix, gram: Array, valid: Mask) -> Self:
        cost = np.where(valid, np.maximum(gram[:, 0, 0], 0), np.inf)
        return cls(gamma.copy(), cost, gram[:, 1:, 0].copy(), gram[:, 1:, 1:].copy())

    def __getitem__(self, rows: Indices | Mask) -> "Trials":
        return Trials(self.gamma[rows], self.cost[rows], self.gradient[rows], self.normal[rows])

    def __setitem__(self, rows: Indices | Mask, other: "Trials") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


def pinned(box: Parameters, at: Trials) -> Mask:
    """The parameters that lie on a bound, and would go beyond it."""
    return ((at.gradient > 0) & (at.gamma == box.low)) | ((at.gradient < 0) & (at.gamma == box.high))


def decrement(box: Parameters, at: Trials) -> Vector:
    """By how much a full Gauss-Newton step would lower the cost: the squared distance left, in standard errors."""
    matrix = _damped(box, at, at.normal, 1e-9 * at.cost)
    step = _solve_free(matrix, at.gradient, pinned(box, at), np.zeros_like(at.gamma))
    return -_dot(step, at.gradient)


def step_from(
    box: Parameters, at: Trials, secant: Array, charge: Vector, *, wary: bool, only: Mask | None = None
) -> tuple[Matrix, Vector]:
    """The next γ, and by how much it should lower the cost. A step across the whole bounds is charged `charge`.

    An amplitude that lands on zero hides the other parameters. So a `wary` step stops short of a far bound.
    """
    curvature = at.normal + secant
    if secant.any():
        convex = _is_convex(_damped(box, at, curvature, charge))
        curvature = np.where(convex[:, None, None], curvature, at.normal)
    rooms = box.low - at.gamma, box.high - at.gamma
    down, up = (np.where(wary & (np.abs(room) > 1e-3 * box.width), 0.9 * room, room) for room in rooms)
    fixed = pinned(box, at) if only is None else pinned(box, at) | ~only
    step = _bounded_step(_damped(box, at, curvature, charge), at.gradient, down, up, fixed)
    gamma = np.where(step <= rooms[0], box.low, np.where(step >= rooms[1], box.high, at.gamma + step))
    return gamma.clip(box.low, box.high), -_dot(step, 2 * at.gradient + _times(curvature, step))


def linear_parameters(probes: Trials) -> Mask:
    """Parameters that μ is jointly linear in, as amplitudes and levels: moving one changes none of their slopes.

    The first of `probes` is any γ, and each of the others differs from it in one parameter.
    """
    size = np.einsum("spp->sp", probes.normal)
    steady = (np.abs(size[1:] - size[0]) < 1e-6 * size[0]) & np.isfinite(probes.cost[1:, None])
    linear = np.zeros(len(steady), dtype=np.bool_)
    for place in np.flatnonzero(np.diag(steady)):
        linear[place] = steady[place, linear].all() and steady[linear, place].all()
    return linear


def updated_secant(secant: Array, before: Trials, after: Trials) -> Array:
    """An estimate of Σ_i (Wr)_i ∇²μ_i, which Gauss-Newton leaves out, by the update of Dennis, Gay and Welsch."""
    step, change = after.gamma - before.gamma, after.gradient - before.gradient
    missing = change - _times(before.normal + after.normal, step) / 2
    bend, wanted, known = (_dot(step, vector) for vector in (change, missing, _times(secant, step)))
    shrink = np.divide(wanted, known, out=np.ones_like(known), where=np.abs(known) > np.abs(wanted))
    secant = secant * np.abs(shrink)[:, None, None]
    error = missing - _times(secant, step)
    along = np.divide(change, bend[:, None], out=np.zeros_like(change), where=bend[:, None] > 1e-100)
    half = (error - _dot(error, step)[:, None] * along / 2)[:, :, None] * along[:, None, :]
    return secant + half + half.mT


def _dot(a: Matrix, b: Matrix) -> Vector:
    return np.einsum("sp,sp->s", a, b)


def _times(matrix: Array, vector: Matrix) -> Matrix:
    return np.einsum("spq,sq->sp", matrix, vector)


def _damped(box: Parameters, at: Trials, curvature: Array, charge: Vector) -> Array:
    diagonal = charge[:, None] / box.width**2 + _RIDGE * np.abs(np.einsum("spp->sp", at.normal)) + 1e-200
    return curvature + diagonal[:, :, None] * np.eye(len(box))


def _is_convex(matrix: Array) -> Mask:
    size = np.sqrt(np.abs(np.einsum("spp->sp", matrix))) + 1e-100
    return np.linalg.eigvalsh(matrix / size[:, :, None] / size[:, None, :])[:, 0] > _RIDGE / 10


def _solve_free(matrix: Array, gradient: Matrix, fixed: Mask, step: Matrix) -> Matrix:
    """The step that minimises 2 gᵀs + sᵀMs, with the `fixed` parts of `step` as given."""
    held = np.where(fixed, step, 0)
    scale = ~fixed / np.sqrt(np.abs(np.einsum("spp->sp", matrix)))
    scaled = matrix * scale[:, :, None] * scale[:, None, :] + fixed[:, :, None] * np.eye(fixed.shape[1])
    right = scale * (gradient + _times(matrix, held))
    return held - scale * np.linalg.solve(scaled, right[..., None])[..., 0]


def _bounded_step(matrix: Array, gradient: Matrix, down: Matrix, up: Matrix, fixed: Mask) -> Matrix:
    """Go towards the minimum as far as the first bound, hold that parameter there, and go on with the others."""
    step = np.zeros_like(gradient)
    for _ in range(gradient.shape[1]):
        move = _solve_free(matrix, gradient, fixed, step) - step
        edge = np.where(move > 0, up, down)
        beyond = np.abs(move) > np.abs(edge - step)
        if not beyond.any():
            return step + move
        reach = np.divide(edge - step, move, out=np.ones_like(move), where=beyond)
        share = reach.min(axis=1, keepdims=True)
        hit = beyond & (reach == share)
        step, fixed = np.where(hit, edge, step + share * move), fixed | hit
    return step
