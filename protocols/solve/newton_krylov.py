"""Solves the local equations F(μ; γ) = 0 among the agents for a batch of γ at once, and linear ones with ∂F/∂μ."""

from typing import NamedTuple

import numpy as np

from ...model.arrays import Array, Indices, Mask, Matrix
from ...model.means.dissection import Dissection
from ...model.means.implicit import Equations
from ...model.means.nonlinear import finite
from ..network.exchange import Channel, Pattern
from ..network.neighbourhood import Neighbourhood
from .elimination import Elimination, Factor

_KRYLOV_STEPS = 20


class FactoredJacobian(NamedTuple):
    """Some matrices ∂F/∂μ: a row for each coefficient of the own equations, a column for each matrix."""

    coefficients: Matrix
    factors: dict[int, Factor]


class Iterated(NamedTuple):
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
        self.row, read = pattern.pairs(net.own)
        entries = np.flatnonzero(net.layout.owner[plan.reader] == net.me)
        place = np.searchsorted(self.row << 32 | read, self.row << 32 | plan.read[entries])
        self.entries, self._column = entries, self._channel.places(read[place])
        self.starts: Indices = np.searchsorted(self.row, np.arange(len(net.own)))

    async def around(self, values: Array) -> Array:
        """For each coefficient, the row of `values` that it multiplies: one exchange."""
        return (await self._channel.exchange(values))[self._column]

    async def factorise(self, coefficients: Matrix) -> FactoredJacobian:
        return FactoredJacobian(coefficients, await self._elimination.factorise(coefficients))

    async def solve(self, matrix: FactoredJacobian, right: Array) -> Iterated:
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
                return Iterated(x, solved, size, length)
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

    async def _product(self, matrix: FactoredJacobian, x: Array) -> Array:
        return np.add.reduceat(matrix.coefficients[:, :, None] * await self.around(x), self.starts)


def dot(a: Array, b: Array) -> Array:
    """Column by column, over the own sensors."""
    return (a * b).sum(axis=0)


_NEWTON_STEPS = 40
_SHORTEST = 1e-3  # share of a Newton step
_DOUBTFUL = 1e5  # by how much the inverse of ∂F/∂μ stretches the probe

NOT_FINITE = "is not finite"
NO_SOLUTION = "has no solution that Newton's method can find: its residual stays largest"
SINGULAR = (
    "does not determine the mean (is a boundary condition missing, or a sensor's own μ?): ∂F/∂μ is singular"
)


class Newton:
    """Damped Newton steps from `start`, which has a column for each γ. Each equation is scaled by its slopes.

    `run` leaves the jets of μ in `jets`. Where a trial fails, they are NaN at the sensors to blame, and `faults`
    says why.
    """

    def __init__(self, solver: LinearSolver, equations: Equations, gammas: Matrix, start: Matrix) -> None:
        self._solver, self._net, self._equations, self._gammas = solver, solver.net, equations, gammas
        self.jets = np.zeros((*start.shape, 1 + gammas.shape[1]))
        self.faults = [""] * len(gammas)
        self._mu, self._step = start.copy(), np.zeros_like(start)
        self._scale, self._residual = np.zeros_like(start), np.zeros_like(start)
        self._merit, self._length = np.full(len(gammas), np.inf), np.ones(len(gammas))
        self._running = np.ones(len(gammas), dtype=np.bool_)

    async def run(self, tolerance: float) -> None:
        """Until the step's root mean square is under `tolerance`. The error left is about its square."""
        for _ in range(_NEWTON_STEPS):
            if not self._running.any():
                return
            trials = np.flatnonzero(self._running)
            mu = self._mu[:, trials] + self._length[trials] * self._step[:, trials]
            around = await self._solver.around(mu)
            residual = self._equations.residuals(around, self._gammas[trials])
            better = await self._line_search(trials, mu, residual)
            if better.any():
                self._mu[:, trials[better]] = mu[:, better]
                await self._linearise(trials[better], around[:, better], residual[:, better], tolerance)
        await self._give_up(np.flatnonzero(self._running), self._residual[:, self._running], NO_SOLUTION)

    async def _line_search(self, trials: Indices, mu: Matrix, residual: Matrix) -> Mask:
        """Which trials have lowered their residual. The others shorten their step."""
        with np.errstate(all="ignore"):
            scaled = residual * self._scale[:, trials]
        wrong = ~finite(np.stack([residual, scaled], axis=2))
        scaled[wrong] = 0
        merit, size, failures = await self._net.sum(
            np.array([dot(scaled, scaled), dot(mu, mu), wrong.sum(0)], np.float64)
        )
        allowed = (1 - 1e-4 * self._length[trials]) * self._merit[trials] + 1e-28 * size
        better = (failures < 0.5) & (merit <= allowed)
        self._length[trials] = np.where(better, 1, self._length[trials] / 3)
        unusable = ~better & np.isinf(self._merit[trials])
        self._fail(trials[unusable], wrong[:, unusable], NOT_FINITE)
        stuck = trials[self._length[trials] < _SHORTEST]
        await self._give_up(stuck, self._residual[:, stuck], NO_SOLUTION)
        return better

    async def _linearise(self, trials: Indices, around: Matrix, residual: Matrix, tolerance: float) -> None:
        """∂F/∂μ · [step, ∂μ/∂γ] = −[F, ∂F/∂γ]. One more column, of no pattern, shows whether ∂F/∂μ is singular."""
        solver, sensors = self._solver, len(self._net.layout)
        by_mu, by_gamma = self._equations.slopes(around, self._gammas[trials])
        probe = np.broadcast_to(1 + self._net.layout.rank[self._net.own, None] / sensors, residual.shape)
        with np.errstate(all="ignore"):
            largest = np.maximum.reduceat(np.abs(by_mu), solver.starts)
            scale = 1 / np.where(largest == 0, 1, largest)
            right = np.dstack([-residual * scale, -by_gamma * scale[:, :, None], probe])
            wrong = ~finite(np.dstack([right, largest, scale]))
            right[wrong], scale[wrong] = 0, 0
            coefficients = np.where(wrong[solver.row], 0, by_mu * scale[solver.row])
        found = await solver.solve(matrix := await solver.factorise(coefficients), right)
        self._scale[:, trials], self._residual[:, trials] = scale, right[:, :, 0]
        regular = found.solved.all(axis=1)
        if (doubtful := regular & (found.x_squares[:, -1] > _DOUBTFUL**2 * found.right_squares[:, -1])).any():
            regular &= ~doubtful | await self._borne_out(trials, around, matrix, found.x[:, :, -1] * doubtful)
        self._merit[trials], self._step[:, trials] = found.right_squares[:, 0], found.x[:, :, 0]
        self.jets[:, trials] = found.x[:, :, :-1]
        self.jets[:, trials, 0] += self._mu[:, trials]
        self._running[trials[found.x_squares[:, 0] <= sensors * tolerance**2]] = False
        if not regular.all():
            broken = ~regular & (await self._net.sum(wrong.sum(axis=0, dtype=np.float64)) > 0.5)
            self._fail(trials[broken], wrong[:, broken], NOT_FINITE)
            singular = ~regular & ~broken
            await self._give_up(trials[singular], found.x[:, singular, -1], SINGULAR)

    async def _borne_out(
        self, trials: Indices, around: Matrix, matrix: FactoredJacobian, weak: Matrix
    ) -> Mask:
        """Whether F itself changes as ∂F/∂μ says in its weakest direction. If singular, that slope is all error."""
        found, gammas = await self._solver.solve(matrix, weak[:, :, None]), self._gammas[trials]
        unit = self._equations.unit * np.sqrt(len(self._net.layout) / (found.x_squares[:, 0] + 1))
        along, misses = await self._solver.around(found.x[:, :, 0]), list[Matrix]()
        for step in (1e-3 * unit, 1e3 * unit):  # a short one in case F bends, a long one in case μ is large
            high, low = (self._equations.residuals(around + way * along, gammas) for way in (step, -step))
            with np.errstate(all="ignore"):
                miss = (high - low) * self._scale[:, trials] / (2 * step) - weak
                misses.append(np.fmin(dot(miss, miss), found.right_squares[:, 0]))
        return (await self._net.sum(np.array(misses))).min(axis=0) < 0.01 * found.right_squares[:, 0]

    async def _give_up(self, trials: Indices, evidence: Matrix, fault: str) -> None:
        """Blame the sensors where the evidence is largest. Σe⁴/Σe² is a mean of e² that leans to the top."""
        if len(trials):
            squares = np.square(evidence.clip(-1e50, 1e50))
            second, fourth = await self._net.sum(np.array([squares.sum(axis=0), dot(squares, squares)]))
            self._fail(trials, squares * second >= 0.999 * fourth, fault)

    def _fail(self, trials: Indices, blamed: Mask, fault: str) -> None:
        self._running[trials] = False
        self.jets[:, trials] = np.where(blamed, np.nan, 0)[:, :, None]
        for trial in trials:
            self.faults[trial] = fault
