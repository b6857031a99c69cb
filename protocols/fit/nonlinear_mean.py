"""The ML step for a mean that is not linear in γ: argmin (μ_γ − x̄)ᵀ A⁻¹ (μ_γ − x̄) within the bounds.

A rough search from many starts weighs by GᵀG ≈ A⁻¹, which takes one exchange where A⁻¹ takes dozens. The few
minima that it cannot tell apart are then found exactly.
"""

import math
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ...model.arrays import Array, Indices, Mask, Matrix, Vector
from ...model.errors import InputError
from ...model.layout import Layout
from ...model.means.least_squares import Search, uncertainty
from ...model.means.linear import Prior
from ...model.means.nonlinear import (
    ExplicitPrior,
    Expression,
    FormulaExpression,
    Parameters,
    PluginExpression,
    finite,
    place_of,
)
from ...model.model import Model
from ...model.notices import model as notices
from ...model.notices.notice import Notice
from ...model.plugins import ExplicitMean
from ..network.neighbourhood import Neighbourhood
from ..solve.solver import solve
from ..solve.system import LocalSystem
from .fitted_mean import FittedMean

_WARM_RUNS = 9  # estimates in a row that may skip the full search
_CLEAR_FIT = 0.25  # of the variance. A mean that leaves more may have a rival that a small change puts ahead


class MeanAtRows(Protocol):
    async def evaluate(self, gammas: Matrix, near: Matrix | None) -> Array:
        """The jets [μ, ∂μ/∂γ] for each own row and γ; NaN at the rows to blame where that fails.

        `near` is a guess of μ. Without it, rough jets will do.
        """
        ...

    def fault(self, gamma: Vector, sensor: int) -> str:
        """What went wrong at that sensor, in the last evaluation."""
        ...


class NonlinearMean(MeanAtRows, Protocol):
    """Of one map, where each sensor is a row."""

    carries: bool  # whether its prior is interpolated from the sensors' jets
    notices: list[Notice]

    def prior(self, gamma: Vector) -> Prior: ...


def explicit_expression(layout: Layout, model: Model, parameters: Parameters, *, rough: bool) -> Expression:
    """Of a formula, of a user's function, or of the Poisson equation on a mesh of its own."""
    settings, plugin = model.settings.mean, model.mean_plugin()
    if settings.formula is not None:
        return FormulaExpression("formula", settings.formula, parameters)
    if isinstance(plugin, ExplicitMean):
        return PluginExpression(settings.plugin or "", plugin, parameters)
    from ...model.means.conduction import SteadyState  # 9 MB, which most nodes do without

    return layout.shared(
        ("steady state", id(settings), rough),
        lambda: SteadyState(settings, parameters, layout.roster.sites, rough=rough),
    )


class EvaluatedMean:
    """An explicit mean needs no messages."""

    carries = False

    def __init__(self, net: Neighbourhood, model: Model, parameters: Parameters) -> None:
        self._sites, self._parameters = net.layout.sites[net.own], parameters
        self._expression = explicit_expression(net.layout, model, parameters, rough=False)
        self._rough = explicit_expression(net.layout, model, parameters, rough=True)
        self.notices: list[Notice] = []

    async def evaluate(self, gammas: Matrix, near: Matrix | None) -> Array:
        return (self._rough if near is None else self._expression).jets(self._sites, gammas)

    def fault(self, gamma: Vector, sensor: int) -> str:
        return f"{self._expression.label} is not finite"

    def prior(self, gamma: Vector) -> Prior:
        return ExplicitPrior(self._expression, self._parameters, gamma)


def misfit(jets: Array, average: Vector) -> tuple[Array, Vector]:
    """[μ − x̄, J], with zeros where it is not finite; and for each trial, at how many own rows that is."""
    wrong = ~finite(jets)
    columns = np.where(wrong[:, :, None], 0, jets)
    columns[:, :, 0] -= average[:, None]
    return columns, wrong.sum(axis=0, dtype=np.float64)


def grams(columns: Array) -> Array:
    """Of each trial's columns, over the rows."""
    columns = columns.swapaxes(0, 1)
    return columns.mT @ columns


async def take_step(net: Neighbourhood, search: Search, gram: Array, wrong: Vector) -> Mask:
    """Give this agent's part of each trial's Gram matrix. Returns the trials that are now their start's best."""
    total = await net.sum(np.column_stack([wrong, gram.reshape(len(gram), -1)]))
    return search.update(total[:, 1:].reshape(gram.shape), total[:, 0] < 0.5)


class Basins(NamedTuple):
    """The end of a rough search, with the jets at each start's best γ. A `warm` one started from the last γ."""

    search: Search
    jets: Array
    warm: bool


@dataclass(frozen=True, eq=False)
class RoughFit:
    """The rough search over an agent's rows: its sensors, or over time a sample of their cells."""

    net: Neighbourhood
    mean: MeanAtRows
    parameters: Parameters
    sensor: Indices  # of each row, in the layout
    average: Vector
    level: float
    whiten: Callable[[Matrix], Awaitable[Matrix]]
    floor: float  # the cost that rounding alone leaves
    steps: int
    hint: Mapping[str, float]

    async def warm(self) -> Basins | None:
        """From the hint alone, if the mean fits about as well as after the last full search."""
        start = self.parameters.hinted(self.hint)
        if not len(start) or self.hint.get("search.age", _WARM_RUNS) >= _WARM_RUNS:
            return None
        search = Search(self.parameters, start, self.floor, rough=True, probing=False)
        jets = await self._run(search)
        # A sum of N squares scatters by √(2/N) of itself.
        allowed = (
            self.hint.get("search.unexplained", 0.0) * (1.1 + 3 * (2 / len(self.net.layout)) ** 0.5) + 1e-6
        )
        if len(search.ranking()) and await self._unexplained(jets[:, 0, 0]) <= allowed:
            return Basins(search, jets, warm=True)
        return None

    async def full(self, starts: Matrix) -> Basins:
        every = np.vstack([self.parameters.hinted(self.hint), starts])
        search = Search(self.parameters, every, self.floor, rough=True, probing=True)
        jets = await self._run(search)
        if not len(search.ranking()):
            others = " Every other start within mean.parameters failed too." if self.parameters else ""
            raise InputError(await self.fault(starts[0], None) + others)
        return Basins(search, jets, warm=False)

    async def memory(self, basins: Basins) -> dict[str, float]:
        """What lets the next estimate start warm, after a fit that gave no notice."""
        if basins.warm:
            age, unexplained = self.hint["search.age"] + 1, self.hint.get("search.unexplained", 0.0)
        else:
            age, unexplained = 0.0, await self._unexplained(basins.jets[:, basins.search.ranking()[0], 0])
        return {"search.age": age, "search.unexplained": unexplained} if unexplained <= _CLEAR_FIT else {}

    async def shortfall(self, search: Search, near: Matrix) -> list[Notice]:
        """Why the best start of the exact search is not at a minimum, if so."""
        best = int(search.ranking()[0])
        if not search.settled[best]:
            return [notices.search_out_of_steps()]
        if best in search.obstacles:
            return [notices.search_blocked(await self.fault(search.obstacles[best], near))]
        return [notices.search_stalled()] if search.stalled(best) else []

    async def fault(self, gamma: Vector, near: Matrix | None) -> str:
        """Try a γ that failed once more, to learn at which sensors."""
        layout = self.net.layout
        jets = await self.mean.evaluate(gamma[None], near)
        blamed = (await self.net.union(np.unique(self.sensor[~finite(jets[:, 0])]))).tolist()
        values = f", for {self.parameters.describe(gamma)}" if self.parameters else ""
        if not blamed:
            return f"the mean cannot be found reliably{values}."
        more = f" and {len(blamed) - 1:,} more" if len(blamed) > 1 else ""
        where = f'sensor "{layout.name(blamed[0])}" ({place_of(layout.sites, blamed[0])}){more}'
        return f"{self.mean.fault(gamma, blamed[0])} at {where}{values}."

    async def _run(self, search: Search) -> Array:
        """The jets at each start's best γ."""
        kept = np.zeros((len(self.average), len(search.trial), 1 + len(self.parameters)))
        for _ in range(1 + self.steps):
            if not len(running := search.running):
                break
            self.net.note("search", search.distance())
            jets = await self.mean.evaluate(search.trial, None)
            columns, wrong = misfit(jets, self.average)
            whitened = await self.whiten(columns.reshape(len(columns), math.prod(columns.shape[1:])))
            taken = await take_step(self.net, search, grams(whitened.reshape(columns.shape)), wrong)
            kept[:, running[taken]] = jets[:, taken]
        return kept

    async def _unexplained(self, mu: Vector) -> float:
        """The share of the averages' variance that μ leaves. Unlike the cost, it does not depend on a fitted kernel."""
        squares = np.square([self.average - mu, self.average - self.level]).sum(axis=1)
        left, whole = (await self.net.sum(squares)).tolist()
        return left / whole if abs(left) < whole else 1.0


class Problem(NamedTuple):
    net: Neighbourhood
    system: LocalSystem
    mean: NonlinearMean
    parameters: Parameters
    average: Vector
    level: float


async def fit_nonlinear_mean(
    problem: Problem, starts: Matrix, steps: int, hint: Mapping[str, float]
) -> FittedMean:
    """From the hint alone while that gives a fit with no notice; else from all starts."""
    net, system, mean, parameters, average, level = problem
    rounding = 4e-16 * average / np.sqrt(system.noise + 1e-4 * system.nearby.kernel.sill)
    rough = RoughFit(
        net=net,
        mean=mean,
        parameters=parameters,
        sensor=net.own,
        average=average,
        level=level,
        whiten=system.factor,
        floor=float((await net.sum(np.array([rounding @ rounding])))[0]) + 1e-30,
        steps=steps,
        hint=hint,
    )
    basins = await rough.warm()
    fit = basins and await _refine(problem, rough, basins)
    if basins is None or fit is None or fit.notices != mean.notices:
        basins = await rough.full(starts)
        fit = await _refine(problem, rough, basins)
    return replace(fit, memory=await rough.memory(basins)) if fit.notices == mean.notices else fit


async def _refine(problem: Problem, rough: RoughFit, basins: Basins) -> FittedMean:
    mean, parameters, finalists = problem.mean, problem.parameters, basins.search.finalists()
    starts = basins.search.best.gamma[finalists]
    search = Search(parameters, starts, rough.floor, rough=False, probing=False)
    jets, weighted, solved = await _search_exactly(problem, search, basins.jets[:, finalists], rough.steps)
    if not len(ranking := search.ranking()):
        raise InputError(await rough.fault(starts[0], jets[:, 0, :1]))
    best, gamma = int(ranking[0]), search.best.gamma[ranking[0]]
    root, errors, cautions = uncertainty(parameters, search.best[ranking])
    failures = [] if solved[best] else [notices.solver_not_converged()]
    failures += await rough.shortfall(search, jets[:, best, :1])
    values = parameters.named(gamma)
    return FittedMean(
        prior=mean.prior(gamma),
        covariance=root @ root.T,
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


async def _search_exactly(
    problem: Problem, search: Search, kept: Array, steps: int
) -> tuple[Array, Array, Mask]:
    """At each start's best γ: the jets, A⁻¹[μ − x̄, J], and whether that solve converged."""
    net = problem.net
    weighted, solved = np.zeros_like(kept), np.zeros(kept.shape[1], dtype=np.bool_)
    for _ in range(1 + steps):
        if not len(running := search.running):
            break
        net.note("refine", search.distance())
        moved = np.einsum("isp,sp->is", kept[:, running, 1:], search.trial - search.best.gamma[running])
        jets = await problem.mean.evaluate(search.trial, kept[:, running, 0] + moved)
        columns, wrong = misfit(jets, problem.average)
        valid = await net.sum(wrong) < 0.5
        found = await solve(net, problem.system, columns * valid[:, None])
        taken = search.update(found.gram, valid)
        kept[:, running[taken]], weighted[:, running[taken]] = jets[:, taken], found.solution[:, taken]
        solved[running[taken]] = found.converged
    return kept, weighted, solved
