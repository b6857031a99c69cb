"""The ML step for a mean that is not linear in γ: argmin (μ_γ − x̄)ᵀ A⁻¹ (μ_γ − x̄) within the bounds.

A rough search from many starts weighs by GᵀG ≈ A⁻¹, which takes one exchange where A⁻¹ takes dozens. The few
minima that it cannot tell apart are then found exactly.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ...model.arrays import Array, Mask, Matrix, Vector
from ...model.errors import InputError
from ...model.means.least_squares import Search, uncertainty
from ...model.means.linear import Prior
from ...model.means.nonlinear import ExplicitPrior, Expression, Parameters, finite, place_of
from ...model.notices import model as notices
from ...model.notices.notice import Notice
from ..network.neighbourhood import Neighbourhood
from ..solve.solver import solve
from ..solve.system import LocalSystem
from .fitted_mean import FittedMean

_WARM_RUNS = 9  # estimates in a row that may skip the full search
_CLEAR_FIT = 0.25  # of the variance. A mean that leaves more may have a rival that a small change puts ahead


class NonlinearMean(Protocol):
    carries: bool  # whether its prior is interpolated from the sensors' jets
    notices: list[Notice]

    async def evaluate(self, gammas: Matrix, near: Matrix | None) -> Array:
        """The jets [μ, ∂μ/∂γ] for each own sensor and γ; NaN at the sensors to blame where that fails.

        `near` is a guess of μ. Without it, rough jets will do.
        """
        ...

    def fault(self, gamma: Vector, sensor: int) -> str:
        """What went wrong at that sensor, in the last evaluation."""
        ...

    def prior(self, gamma: Vector) -> Prior: ...


class EvaluatedMean:
    """An explicit mean needs no messages."""

    carries = False

    def __init__(self, net: Neighbourhood, expression: Expression, parameters: Parameters) -> None:
        self._sites, self._expression, self._parameters = net.layout.sites[net.own], expression, parameters
        self.notices: list[Notice] = []

    async def evaluate(self, gammas: Matrix, near: Matrix | None) -> Array:
        return self._expression.jets(self._sites, gammas)

    def fault(self, gamma: Vector, sensor: int) -> str:
        return f"{self._expression.label} is not finite"

    def prior(self, gamma: Vector) -> Prior:
        return ExplicitPrior(self._expression, self._parameters, gamma)


class Problem(NamedTuple):
    net: Neighbourhood
    system: LocalSystem
    mean: NonlinearMean
    parameters: Parameters
    average: Vector
    level: float

    def misfit(self, jets: Array) -> tuple[Array, Vector]:
        """[μ − x̄, J], with zeros where it is not finite; and for each trial, at how many own sensors that is."""
        wrong = ~finite(jets)
        columns = np.where(wrong[:, :, None], 0, jets)
        columns[:, :, 0] -= self.average[:, None]
        return columns, wrong.sum(axis=0, dtype=np.float64)


async def fit_nonlinear_mean(
    problem: Problem, starts: Matrix, steps: int, hint: Mapping[str, float]
) -> FittedMean:
    """From the hint alone while the mean fits about as well as after the last full search; else from all starts."""
    net, system, _, parameters, average, _ = problem
    rounding = 4e-16 * average / np.sqrt(system.noise + 1e-4 * system.nearby.kernel.sill)
    floor = float((await net.sum(np.array([rounding @ rounding])))[0]) + 1e-30
    warm = parameters.hinted(hint)
    age, reference = hint.get("search.age", _WARM_RUNS), hint.get("search.unexplained", 0.0)
    if len(warm) and age < _WARM_RUNS:
        rough = Search(parameters, warm, floor, rough=True, probing=False)
        jets = await _search_roughly(problem, rough, steps)
        # A sum of N squares scatters by √(2/N) of itself.
        allowed = reference * (1.1 + 3 * (2 / len(net.layout)) ** 0.5) + 1e-6
        if len(rough.ranking()) and await _unexplained(problem, jets[:, 0, 0]) <= allowed:
            fit = await _refine(problem, rough, jets, steps)
            if fit.notices == problem.mean.notices:
                return replace(fit, memory={"search.age": age + 1, "search.unexplained": reference})

    rough = Search(parameters, np.vstack([warm, starts]), floor, rough=True, probing=True)
    jets = await _search_roughly(problem, rough, steps)
    if not len(rough.ranking()):
        others = " Every other start within mean.parameters failed too." * bool(parameters)
        raise InputError(await _fault(problem, starts[0], None) + others)
    fit = await _refine(problem, rough, jets, steps)
    unexplained = await _unexplained(problem, fit.mu)
    clear = fit.notices == problem.mean.notices and unexplained <= _CLEAR_FIT
    return replace(fit, memory={"search.age": 0.0, "search.unexplained": unexplained} if clear else {})


async def _unexplained(problem: Problem, mu: Vector) -> float:
    """The share of the averages' variance that μ leaves. Unlike the cost, it does not depend on a fitted kernel."""
    squares = np.square([problem.average - mu, problem.average - problem.level]).sum(axis=1)
    left, whole = (await problem.net.sum(squares)).tolist()
    return left / whole if abs(left) < whole else 1.0


async def _refine(problem: Problem, rough: Search, jets: Array, steps: int) -> FittedMean:
    mean, parameters, finalists = problem.mean, problem.parameters, rough.finalists()
    search = Search(parameters, rough.best.gamma[finalists], rough.floor, rough=False, probing=False)
    jets, weighted, solved = await _search_exactly(problem, search, jets[:, finalists], steps)
    ranking = search.ranking()
    best, gamma = int(ranking[0]), search.best.gamma[ranking[0]]
    covariance, errors, cautions = uncertainty(parameters, search.best[ranking])
    failures = [] if solved[best] else [notices.solver_not_converged()]
    if (reason := await _shortfall(problem, search, best, jets[:, best, :1])) is not None:
        failures.append(reason)
    values = parameters.named(gamma)
    return FittedMean(
        prior=mean.prior(gamma),
        covariance=covariance,
        mu=jets[:, best, 0],
        jacobian=jets[:, best, 1:],
        z=weighted[:, best, 0],
        weights=weighted[:, best, 1:],
        carried=jets[:, best] if mean.carries else np.zeros((len(jets), 0)),
        values={name: values[name] for name in parameters.given},
        errors=errors,
        converged=not failures,
        notices=failures + mean.notices + cautions,
    )


async def _shortfall(problem: Problem, search: Search, best: int, mu: Matrix) -> Notice | None:
    """Why the best start is not at a minimum, if so."""
    if not search.settled[best]:
        return notices.search_out_of_steps()
    if best in search.obstacles:
        return notices.search_blocked(await _fault(problem, search.obstacles[best], mu))
    if search.stalled(best):
        return notices.search_stalled()
    return None


async def _search_roughly(problem: Problem, search: Search, steps: int) -> Array:
    """The jets at each start's best γ."""
    net, starts = problem.net, search.trial
    kept = np.zeros((len(net.own), len(starts), 1 + starts.shape[1]))
    for _ in range(1 + steps):
        if not len(running := search.running):
            break
        net.note("search", search.distance())
        jets = await problem.mean.evaluate(search.trial, None)
        columns, wrong = problem.misfit(jets)
        whitened = await problem.system.factor(columns.reshape(len(columns), math.prod(columns.shape[1:])))
        whitened = whitened.reshape(columns.shape).swapaxes(0, 1)
        total = await net.sum(np.column_stack([wrong, (whitened.mT @ whitened).reshape(len(running), -1)]))
        taken = search.update(total[:, 1:].reshape(-1, kept.shape[2], kept.shape[2]), total[:, 0] < 0.5)
        kept[:, running[taken]] = jets[:, taken]
    return kept


async def _search_exactly(
    problem: Problem, search: Search, kept: Array, steps: int
) -> tuple[Array, Array, Mask]:
    """At each start's best γ: the jets, A⁻¹[μ − x̄, J], and whether that solve converged."""
    net, first = problem.net, search.trial[0]
    weighted, solved = np.zeros_like(kept), np.zeros(kept.shape[1], dtype=np.bool_)
    for _ in range(1 + steps):
        if not len(running := search.running):
            break
        net.note("refine", search.distance())
        moved = np.einsum("isp,sp->is", kept[:, running, 1:], search.trial - search.best.gamma[running])
        jets = await problem.mean.evaluate(search.trial, kept[:, running, 0] + moved)
        columns, wrong = problem.misfit(jets)
        valid = await net.sum(wrong) < 0.5
        found = await solve(net, problem.system, columns * valid[:, None])
        taken = search.update(found.gram, valid)
        kept[:, running[taken]], weighted[:, running[taken]] = jets[:, taken], found.solution[:, taken]
        solved[running[taken]] = found.converged
    if not len(search.ranking()):
        raise InputError(await _fault(problem, first, kept[:, 0, :1]))
    return kept, weighted, solved


async def _fault(problem: Problem, gamma: Vector, near: Matrix | None) -> str:
    """Try a γ that failed once more, to learn at which sensors."""
    net, layout = problem.net, problem.net.layout
    jets = await problem.mean.evaluate(gamma[None], near)
    blamed = (await net.union(net.own[~finite(jets[:, 0])])).tolist()
    values = f", for {problem.parameters.describe(gamma)}" * bool(problem.parameters)
    if not blamed:
        return f"the mean cannot be found reliably{values}."
    more = f" and {len(blamed) - 1:,} more" * (len(blamed) > 1)
    where = f"{named_sensors([layout.name(blamed[0])])} ({place_of(layout.sites, blamed[0])}){more}"
    return f"{problem.mean.fault(gamma, blamed[0])} at {where}{values}."


def named_sensors(names: Sequence[str]) -> str:
    shown = ", ".join(f'"{name}"' for name in names[:8])
    return f"sensor{'s' * (len(names) > 1)} {shown}" + f" and {len(names) - 8:,} more" * (len(names) > 8)
