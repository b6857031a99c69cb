"""Bounded Levenberg-Marquardt from many starts at once, for the cost rᵀWr with r = μ_γ − x̄.

It sees only the Gram matrix of [r, J] at each trial. Those are sums over the network, the same at every agent, so
all agents take the same steps.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from ..arrays import Array, Indices, Mask, Matrix, Vector
from .parameters import Parameters

_ROUGH, _EXACT = 1e-6, 1e-17  # a start has settled when a full step promises less than this share of its cost
_FINALISTS = 4
_GRACE = 6  # steps before a start can be given up
_RIDGE = 1e-13  # keeps steps finite along directions that the data do not determine


@dataclass(eq=False)
class Trials:
    """Some values of γ, a row each, with the cost, Jᵀ W r and Jᵀ W J there. A failed trial costs infinity."""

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


class Search:
    """Evaluate `trial`, which has a row for each of `running`, and pass the result to `update`, until none runs.

    A rough search ranks the basins, and an exact one finds the bottom of each. `floor` is the cost that rounding
    alone leaves where μ equals x̄.
    """

    def __init__(self, parameters: Parameters, starts: Matrix, floor: float, *, rough: bool) -> None:
        count, size = starts.shape
        self._box, self._floor, self._rough = parameters, floor, rough
        self.best = Trials.of(starts, np.zeros((count, size + 1, size + 1)), np.zeros(count, dtype=np.bool_))
        self.running: Indices = np.arange(count)
        self.trial: Matrix = starts
        self.settled = np.zeros(count, dtype=np.bool_)
        self.obstacle = np.full((count, size), np.nan)  # a trial that failed, close ahead of the start
        self._damping = np.full(count, 1.0 if rough else 1e-6)
        self._growth = np.full(count, 2.0)
        self._promise = np.zeros(count)  # by how much the trial should lower the cost
        self._secant = np.zeros((count, size, size))
        self._wrapped = np.zeros((count, size), dtype=np.bool_)
        self._wrapping = np.zeros(count, dtype=np.bool_)
        self._history: list[Vector] = []

    def update(self, gram: Array, valid: Mask) -> Mask:
        """Take the result of `trial`, and choose the next. Returns which rows of it are now their start's best."""
        tried = Trials.of(self.trial, gram, valid)
        taken = self._judge(tried) if self._history else valid
        self.best[self.running[taken]] = tried[taken]
        self._history.append(self.best.cost.copy())
        self.running = self.running[np.isfinite(self.best.cost[self.running])]
        self._retire()
        self._propose()
        return taken

    def ranking(self) -> Indices:
        """The starts that have a cost, the best first. Of equals, as aliases are, the γ nearest zero leads."""
        cost = self.best.cost
        level = cost.min() * (1 + 1e-9) + 1e6 * self._floor
        size = np.square(self.best.gamma / self._box.width).sum(axis=1)
        order = np.lexsort([size, ~self.settled, np.maximum(cost, level)])
        return order[np.isfinite(cost[order])]

    def finalists(self) -> Indices:
        """The few distinct starts that may be the best once the weights are exact."""
        order = self.ranking()
        order = order[self._contends(self.best.cost[order])]
        return order[~self._repeats(order)][:_FINALISTS]

    def decrement(self, at: Trials) -> Vector:
        """By how much a full Gauss-Newton step would lower the cost: the squared distance left, in standard errors."""
        matrix = self._damped(at, at.normal, np.full(len(at.cost), 1e-9))
        step = _solve_free(matrix, at.gradient, self._pinned(at), np.zeros_like(at.gamma))
        return -np.einsum("sp,sp->s", step, at.gradient)

    def _judge(self, tried: Trials) -> Mask:
        rows, valid = self.running, np.isfinite(tried.cost)
        before, promise, wrapping = self.best[rows], self._promise[rows], self._wrapping[rows]
        gain = before.cost - tried.cost
        noise = 1e-11 * before.cost + 4 * np.sqrt(before.cost * self._floor) + self._floor
        # Close to the bottom, rounding hides a fall in the cost long before it hides one in the gradient.
        blind = (np.abs(promise) <= noise) & ~wrapping
        taken = (gain > 0) | (wrapping & (gain >= -noise))
        if (close := blind & (gain >= -noise)).any():
            taken[close] = self.decrement(tried[close]) < 0.9 * self.decrement(before[close])
        self.settled[rows[blind & ~taken]] = True
        self.obstacle[rows[~valid & ~wrapping]] = tried.gamma[~valid & ~wrapping]

        ratio = np.divide(gain, promise, out=np.ones_like(gain), where=taken & ~blind & (promise > 0))
        relief = np.maximum(0.1, 1 - (2 * np.minimum(ratio, 1) - 1) ** 3)
        self._damping[rows] *= np.where(wrapping, 1, np.where(taken, relief, self._growth[rows]))
        self._growth[rows] = np.where(taken | wrapping, 4, 2 * self._growth[rows])
        # Gauss-Newton crawls where the residual stays large. There, secants supply the curvature that it lacks.
        slow = taken & ~wrapping & (gain < 0.2 * before.cost)
        self._secant[rows[~slow]] = 0
        if slow.any():
            self._secant[rows[slow]] = _secant_update(self._secant[rows[slow]], before[slow], tried[slow])
        return taken

    def _retire(self) -> None:
        """Stop the starts that have settled, that follow a better one, or that cannot catch up."""
        rows = self.running
        at = self.best[rows]
        left = self.decrement(at)
        arrived = left <= (_ROUGH if self._rough else _EXACT) * at.cost + self._floor
        self.settled[rows[arrived & ~self._may_wrap(rows, at).any(axis=1)]] = True
        self.obstacle[rows[arrived]] = np.nan
        stop = self.settled[rows]
        if not self._rough:
            stop |= at.cost - 10 * left > self.best.cost.min() + 1e6 * self._floor
        elif len(self._history) > _GRACE:
            pace = self._history[-5][rows] - at.cost
            stop |= ~self._contends(at.cost - 3 * pace)
        if self._rough and len(rows):
            order = self.ranking()
            stop |= np.isin(rows, order[self._repeats(order)])
            # Whatever their pace, the field narrows to the leaders.
            kept = len(self.settled) * 0.8 ** max(0, len(self._history) - _GRACE)
            stop |= np.isin(rows, order[max(_FINALISTS, int(kept)) :])
        self.running = rows[~stop]

    def _contends(self, cost: Vector) -> Mask:
        return cost <= 1.2 * self.best.cost.min() + 4

    def _repeats(self, order: Indices) -> Mask:
        """For starts in this order, whether each has come to the same place as an earlier one."""
        gamma = self.best.gamma[order]
        near = 1e-2 * np.minimum(self._box.width, np.abs(gamma))
        same = (np.abs(gamma[:, None] - gamma) <= near[:, None]).all(axis=2)
        return np.tril(same, -1).any(axis=1)

    def _propose(self) -> None:
        rows, box = self.running, self._box
        at = self.best[rows]
        curvature = at.normal + self._secant[rows]
        if self._secant[rows].any():
            convex = _is_convex(self._damped(at, curvature, self._damping[rows]))
            curvature = np.where(convex[:, None, None], curvature, at.normal)
        matrix = self._damped(at, curvature, self._damping[rows])
        down, up = box.low - at.gamma, box.high - at.gamma
        if self._rough:
            # An amplitude that lands on zero hides the other parameters, so a far bound takes several steps.
            down, up = (np.where(np.abs(room) > 0.01 * box.width, 0.9 * room, room) for room in (down, up))
        step = _bounded_step(matrix, at.gradient, down, up, self._pinned(at))
        self._promise[rows] = -np.einsum("sp,sp->s", step, 2 * at.gradient + _times(curvature, step))
        trial = (at.gamma + step).clip(box.low, box.high)
        trial = np.where(
            step == box.low - at.gamma, box.low, np.where(step == box.high - at.gamma, box.high, trial)
        )

        wrap = self._may_wrap(rows, at)
        wrap &= wrap.cumsum(axis=1) == 1
        self._wrapped[rows] |= wrap
        self._wrapping[rows] = wrapping = wrap.any(axis=1)
        opposite = np.where(wrap, np.where(at.gamma == box.low, box.high, box.low), at.gamma)
        self.trial = np.where(wrapping[:, None], opposite, trial)

    def _may_wrap(self, rows: Indices, at: Trials) -> Mask:
        """A phase that runs into one bound goes on from the other. So each parameter may try that once."""
        return self._pinned(at) & ~self._wrapped[rows] & self._rough

    def _pinned(self, at: Trials) -> Mask:
        return np.where(at.gradient > 0, at.gamma == self._box.low, at.gamma == self._box.high)

    def _damped(self, at: Trials, curvature: Array, damping: Vector) -> Array:
        """At a damping of 1, a step across the whole bounds is charged as much as the cost that is left."""
        charge = (damping * (at.cost + self._floor))[:, None] / self._box.width**2
        diagonal = charge + _RIDGE * np.einsum("spp->sp", at.normal) + 1e-300
        return curvature + diagonal[:, :, None] * np.eye(len(self._box))


def _times(matrix: Array, vector: Matrix) -> Matrix:
    return np.einsum("spq,sq->sp", matrix, vector)


def _is_convex(matrix: Array) -> Mask:
    size = np.sqrt(np.abs(np.einsum("spp->sp", matrix))) + 1e-150
    return np.linalg.eigvalsh(matrix / size[:, :, None] / size[:, None, :])[:, 0] > _RIDGE / 10


def _solve_free(matrix: Array, gradient: Matrix, fixed: Mask, step: Matrix) -> Matrix:
    """The step that minimises 2 gᵀs + sᵀMs, with the `fixed` parts of `step` as given."""
    held = np.where(fixed, step, 0)
    scale = ~fixed / np.sqrt(np.einsum("spp->sp", matrix))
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


def _secant_update(secant: Array, before: Trials, after: Trials) -> Array:
    """An estimate of Σ_i (Wr)_i ∇²μ_i, by the update of Dennis, Gay and Welsch."""
    step, change = after.gamma - before.gamma, after.gradient - before.gradient
    missing = change - _times(before.normal + after.normal, step) / 2
    bend, wanted, known = (np.einsum("sp,sp->s", step, v) for v in (change, missing, _times(secant, step)))
    shrink = np.divide(wanted, known, out=np.ones_like(known), where=np.abs(known) > np.abs(wanted))
    secant = secant * np.abs(shrink)[:, None, None]
    error = missing - _times(secant, step)
    along = np.divide(change, bend[:, None], out=np.zeros_like(change), where=bend[:, None] > 0)
    half = (error - np.einsum("sp,sp->s", error, step)[:, None] * along / 2)[:, :, None] * along[:, None, :]
    return secant + half + half.mT
