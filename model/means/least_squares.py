"""Bounded Levenberg-Marquardt from many starts at once.

It sees only the Gram matrix of [μ_γ − x̄, J] at each trial. Those are sums over the network, the same at every
agent, so all agents take the same steps.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Array, Indices, Mask, Matrix, Vector
from ..notices.model import (
    parameter_on_bound,
    parameters_idle,
    parameters_tied,
    parameters_vague,
    rival_parameters,
)
from ..notices.notice import Notice
from .nonlinear import Parameters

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


_ROUGH, _EXACT = 1e-6, 1e-17  # a start has settled when a full step promises less than this share of its cost
_FINALISTS = 4
_GRACE = 6  # steps before a start can be given up
_DETOUR = 2  # steps that may follow one that went uphill


class Search:
    """Evaluate `trial`, which has a row for each of `running`, and pass the result to `update`, until none runs.

    A rough search ranks the basins, and an exact one finds the bottom of each. `floor` is the cost that rounding
    alone leaves where μ equals x̄. `probing` is for starts far from the answer: it adds one for each parameter,
    to learn which are linear.
    """

    def __init__(
        self, parameters: Parameters, starts: Matrix, floor: float, *, rough: bool, probing: bool
    ) -> None:
        self._base = len(starts) - 1 if probing else None
        if probing:
            starts = np.vstack([starts, parameters.probes(starts[-1])])
        count, size = starts.shape
        self._box, self.floor, self._rough = parameters, floor, rough
        self.best = Trials.of(starts, np.zeros((count, size + 1, size + 1)), np.zeros(count, dtype=np.bool_))
        self.running: Indices = np.arange(count)
        self.trial: Matrix = starts.copy()
        self.settled = np.zeros(count, dtype=np.bool_)
        self.obstacles: dict[int, Vector] = {}  # for a start, a trial close ahead of it that failed
        self._next = starts.copy()
        self._damping = np.full(count, 1.0 if probing else 1e-6)
        self._growth = np.full(count, 4.0)
        self._promise = np.zeros(count)  # by how much the step from the best γ should lower the cost
        self._left = np.zeros(count)  # by how much a full step would
        self._detour = np.zeros(count, dtype=np.int64)  # steps since the best γ
        self._secant = np.zeros((count, size, size))
        self._wrapped = np.zeros((count, size), dtype=np.bool_)
        self._linear = np.zeros(size, dtype=np.bool_)
        self._scaling = np.full(count, rough)  # whether a start still moves only the linear parameters
        self._history: list[Vector] = []

    def update(self, gram: Array, valid: Mask) -> Mask:
        """Take the result of `trial`, and choose the next. Returns which rows of it are now their start's best."""
        rows, tried = self.running, Trials.of(self.trial, gram, valid)
        taken = self._judge(tried) if self._history else valid
        self.best[rows[taken]] = tried[taken]
        if self._base is not None and not self._history:
            self._linear = linear_parameters(tried[rows[self._base :]])
        self._history.append(self.best.cost.copy())
        self.running = rows[np.isfinite(self.best.cost[rows])]
        self._retire()
        self._propose(self.running[self._detour[self.running] == 0])
        self.trial = self._next[self.running]
        return taken

    def ranking(self) -> Indices:
        """The starts that have a cost, the best first. Of equals, as aliases are, the γ nearest zero leads."""
        cost = self.best.cost
        level = cost.min() * (1 + 1e-9) + 1e3 * self.floor + 1e-18
        # Coarse, so that the last bits of another machine's arithmetic do not break a tie.
        size = np.square(self.best.gamma / self._box.width).sum(axis=1).astype(np.float32)
        order = np.lexsort([size, ~self.settled, np.maximum(cost, level)])
        return order[np.isfinite(cost[order])]

    def finalists(self) -> Indices:
        """The few distinct starts that may be the best once the weights are exact."""
        order = self.ranking()
        order = order[self._contends(self.best.cost[order])]
        return order[~self._repeats(order)][:_FINALISTS]

    def stalled(self, start: int) -> bool:
        """Whether it stopped where the slopes still point far downhill."""
        return bool(self._left[start] > max(4, 0.1 * self.best.cost[start]) + 1e3 * self.floor)

    def distance(self) -> float | None:
        """How far the best start has to go, in standard errors."""
        return float(np.sqrt(abs(self._left[self.best.cost.argmin()]))) if self._history else None

    def _judge(self, tried: Trials) -> Mask:
        rows = self.running
        before, promise = self.best[rows], self._promise[rows]
        gain = before.cost - tried.cost
        noise = 1e-11 * before.cost + 4 * np.sqrt(before.cost * self.floor) + self.floor
        # Close to the bottom, rounding hides a fall in the cost long before it hides one in the gradient.
        blind, taken = np.abs(promise) <= noise, gain > 0
        if (close := blind & (gain >= -noise)).any():
            taken[close] = decrement(self._box, tried[close]) < 0.9 * decrement(self._box, before[close])
        self.settled[rows[blind & ~taken]] = True
        failed, leap = np.isinf(tried.cost), np.isinf(promise)
        self.obstacles.update(zip(rows[failed & ~leap].tolist(), tried.gamma[failed & ~leap], strict=True))

        going_on = self._go_on(tried, ~taken & ~blind & ~failed)
        ratio = np.divide(gain, promise, out=np.ones_like(gain), where=taken & ~blind & (promise > 0))
        relief = np.maximum(0.1, 1 - (2 * np.minimum(ratio, 1) - 1) ** 3)
        self._damping[rows] *= np.where(
            going_on | leap | (self._scaling[rows] & self._linear.any()),
            1,
            np.where(taken, relief, self._growth[rows]),
        )
        self._growth[rows] = np.where(taken, 4, np.where(going_on | leap, 1, 2) * self._growth[rows])
        # Gauss-Newton crawls where the residual stays large. There, secants supply the curvature that it lacks.
        slow = taken & ~leap & (gain < 0.2 * before.cost)
        self._secant[rows[~slow & ~going_on]] = 0
        if slow.any():
            self._secant[rows[slow]] = updated_secant(self._secant[rows[slow]], before[slow], tried[slow])
        return taken

    def _go_on(self, tried: Trials, uphill: Mask) -> Mask:
        """A step along a curved valley ends on its wall. Go on from there, if that promises to beat the best."""
        going_on = uphill & (self._detour[self.running] < _DETOUR)
        if going_on.any():
            rows, at = self.running[going_on], tried[going_on]
            self._next[rows], fall = step_from(
                self._box, at, 0 * at.normal, self._charge(rows), wary=self._rough
            )
            going_on[going_on] = at.cost - fall < self.best.cost[rows]
        self._detour[self.running] = (self._detour[self.running] + 1) * going_on
        return going_on

    def _retire(self) -> None:
        """Stop the starts that have settled, that follow a better one, or that cannot catch up."""
        rows = self.running
        at, lowest = self.best[rows], self.best.cost.min()
        self._left[rows] = left = decrement(self._box, at)
        arrived = (left <= (_ROUGH if self._rough else _EXACT) * at.cost + self.floor) & (
            self._detour[rows] == 0
        )
        self.settled[rows[arrived & ~self._may_wrap(rows, at).any(axis=1)]] = True
        for start in rows[left <= 1e-6 * at.cost + self.floor].tolist():
            self.obstacles.pop(start, None)
        stop = self.settled[rows]
        order = self.ranking()
        steps = len(self._history)
        hope = at.cost - 3 * (self._history[-_GRACE][rows] - at.cost) if steps > _GRACE else 0 * at.cost
        if self._rough:
            # Whatever their pace, the field narrows to the leaders.
            kept = max(_FINALISTS, int(len(self.settled) * 0.8 ** max(0, steps - _GRACE)))
            stop |= np.isin(rows, order[kept:]) | ~self._contends(hope)
            stop |= (steps > 2 * _GRACE) & (hope > lowest + 1e-3)
        else:
            stop |= np.maximum(hope, at.cost - 10 * left) > lowest + 1e3 * self.floor
        # The leader may change, and whichever leads must get to the bottom.
        leader = order[:1][~self.settled[order[:1]]]
        self.running = np.union1d(rows[~stop & ~np.isin(rows, order[self._repeats(order)])], leader)

    def _contends(self, cost: Vector) -> Mask:
        """Rough weights are within a few tens of percent, and a rival within two standard errors matters too."""
        return cost <= 1.2 * self.best.cost.min() + 4

    def _repeats(self, order: Indices) -> Mask:
        """For starts in this order, whether each has come to the same place as one of the leaders before it."""
        gamma = self.best.gamma[order]
        near = 1e-2 * np.clip(np.abs(gamma), 1e-6 * self._box.width, self._box.width)
        same = (np.abs(gamma[:, None] - gamma[: 4 * _FINALISTS]) <= near[:, None]).all(axis=2)
        return np.asarray(np.tril(same, -1).any(axis=1))

    def _propose(self, rows: Indices) -> None:
        box, at = self._box, self.best[rows]
        trial, promise = step_from(box, at, self._secant[rows], self._charge(rows), wary=self._rough)
        if self._linear.any() and self._scaling[rows].any():
            # A wild amplitude would drive the other parameters to where they hide it, so it is set right first.
            scaled, fall = step_from(box, at, 0 * at.normal, 1e-9 * at.cost, wary=True, only=self._linear)
            self._scaling[rows] = scaling = (
                self._scaling[rows] & (fall > 0.5 * at.cost) & (self._growth[rows] == 4)
            )
            trial[scaling], promise[scaling] = scaled[scaling], fall[scaling]
        wrap = self._may_wrap(rows, at)
        wrap &= wrap.cumsum(axis=1) == 1
        self._wrapped[rows] |= wrap
        opposite = np.where(wrap, np.where(at.gamma == box.low, box.high, box.low), at.gamma)
        self._next[rows] = np.where(wrap.any(axis=1, keepdims=True), opposite, trial)
        self._promise[rows] = np.where(wrap.any(axis=1), np.inf, promise)

    def _may_wrap(self, rows: Indices, at: Trials) -> Mask:
        """A phase that runs into one bound goes on from the other. So each parameter may try that leap once."""
        return pinned(self._box, at) & ~self._wrapped[rows] & self._rough

    def _charge(self, rows: Indices) -> Vector:
        return self._damping[rows] * (self.best.cost[rows] + self.floor)


_COLLINEAR = 1e-12  # an eigenvalue of JᵀA⁻¹J, scaled to a unit diagonal, that is only rounding
_RIVAL = 4.0  # a cost this much higher is two standard errors away


class Uncertainty(NamedTuple):
    root: Matrix  # R Rᵀ is the covariance. It has a column for each direction that the readings determine
    errors: dict[str, float | None]
    notices: list[Notice]


def uncertainty(parameters: Parameters, ranked: Trials) -> Uncertainty:
    """`ranked` holds the answer, then the other minima that were found."""
    gamma, normal = ranked.gamma[0], ranked.normal[0]
    root, idle, tied = _invert(normal, parameters)
    errors = np.linalg.norm(root, axis=1)
    vague = ~idle & ~tied & (errors > parameters.width)
    notices = [
        notice([name for name in parameters.given if which[parameters.names.index(name)]])
        for which, notice in ((idle, parameters_idle), (tied, parameters_tied), (vague, parameters_vague))
        if which.any()
    ]
    for side, bound in (("lower", parameters.low), ("upper", parameters.high)):
        notices += [
            parameter_on_bound(parameters.names[place], side, bound[place])
            for place in np.flatnonzero(~idle & (np.abs(gamma - bound) <= _touching(parameters, errors)))
        ]
    if not (idle | tied | vague).any():
        notices += _rival(parameters, ranked)
    known = {
        name: None if unknown else error
        for name, error, unknown in zip(parameters.names, errors.tolist(), idle | tied | vague, strict=True)
    }
    return Uncertainty(root, {name: known[name] for name in parameters.given}, notices)


def _invert(normal: Matrix, parameters: Parameters) -> tuple[Matrix, Mask, Mask]:
    """A root of the pseudo-inverse; the parameters that have no effect; and those that cannot be told apart."""
    size = np.sqrt(np.abs(np.diag(normal)))
    effect = size * parameters.width
    idle = effect <= 1e-8 * min(1, effect.max(initial=0))
    scale = np.divide(1, size, out=np.zeros_like(size), where=~idle)
    values, vectors = np.linalg.eigh(normal * scale[:, None] * scale)
    seen = values > _COLLINEAR
    tied = ~idle & (np.linalg.norm(vectors[:, ~seen], axis=1) > 1e-4)
    root = scale[:, None] * vectors[:, seen] / np.sqrt(values[seen])
    return root, idle, tied


def _touching(parameters: Parameters, errors: Matrix) -> Matrix:
    return 1e-9 * np.minimum(parameters.width, errors)


def _rival(parameters: Parameters, ranked: Trials) -> list[Notice]:
    """Another minimum that fits as well, and that the standard errors do not cover."""
    offsets = ranked.gamma - ranked.gamma[0]
    apart = np.einsum("sp,pq,sq->s", offsets, ranked.normal[0], offsets) > 4 * _RIVAL
    return [
        rival_parameters({name: parameters.named(gamma)[name] for name in parameters.given})
        for gamma in ranked.gamma[apart & (ranked.cost <= ranked.cost[0] + _RIVAL)][:1]
    ]
