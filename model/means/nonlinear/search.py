"""Bounded Levenberg-Marquardt from many starts at once.

It sees only the Gram matrix of [μ_γ − x̄, J] at each trial. Those are sums over the network, the same at every
agent, so all agents take the same steps.
"""

import numpy as np

from ...arrays import Array, Indices, Mask, Matrix, Vector
from .parameters import Parameters
from .steps import Trials, decrement, linear_parameters, pinned, step_from, updated_secant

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
        stop, order, steps = self.settled[rows], self.ranking(), len(self._history)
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
