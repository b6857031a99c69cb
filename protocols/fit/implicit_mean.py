"""Means that solve local equations. They are set up on the sensors in use, so each epoch rebuilds them."""

import math
from collections.abc import Sequence

import numpy as np

from ...model import limits
from ...model.arrays import Array, Indices, Matrix, Vector
from ...model.errors import InputError, RunError
from ...model.layout import Layout
from ...model.means.dissection import Dissection
from ...model.means.formula import Formula
from ...model.means.implicit import BarPrior, Equations, InterpolatedPrior, stencils
from ...model.means.linear import Prior
from ...model.means.nonlinear import Parameters, finite
from ...model.means.poisson import Poisson, misfit
from ...model.means.simplices import Simplices
from ...model.notices import model as notices
from ...model.notices.notice import Notice
from ...model.plugins import ImplicitMean
from ...model.settings import MeanSettings
from ..network.exchange import Pattern
from ..network.neighbourhood import Neighbourhood
from ..solve.newton_krylov import NOT_FINITE, FactoredJacobian, LinearSolver, Newton
from ..solve.system import LocalSystem

_WIDE_GAP = 10  # sensor spacings


class PoissonMean:
    """F = Lμ − b(γ) is linear in μ: L is factorised once, and one Newton step solves it."""

    carries = True

    def __init__(
        self, net: Neighbourhood, settings: MeanSettings, parameters: Parameters, level: float
    ) -> None:
        layout = net.layout
        self._poisson, self.notices, plan, pattern = layout.shared(
            ("poisson", id(settings)), lambda: _set_up_poisson(layout, settings, parameters)
        )
        self._solver = LinearSolver(net, plan, pattern)
        self._loads = [load for whole in self._poisson.loads if len((load := whole.rows(net.own)).points)]
        self._own, self._level = net.own, level
        self._matrix: FactoredJacobian | None = None

    async def evaluate(self, gammas: Matrix, near: Matrix | None) -> Array:
        if self._matrix is None:
            self._matrix = await self._solver.factorise(self._poisson.matrix.data[self._solver.entries, None])
        right = np.zeros((len(self._own), len(gammas), 1 + gammas.shape[1]))
        with np.errstate(all="ignore"):
            right = sum((load.jets(gammas) for load in self._loads), right)
        # It solves for μ − level, so that values near 1e9 lose no digits.
        right[:, :, 0] -= self._level * self._poisson.held[self._own, None]
        wrong = ~finite(right)
        right[wrong] = 0
        found = await self._solver.solve(
            self._matrix, right.reshape(len(right), 1, math.prod(right.shape[1:]))
        )
        if not found.solved.all():
            raise RunError(
                "the Poisson equation is too ill-conditioned to solve: some sensors nearly coincide."
            )
        jets = found.x.reshape(right.shape)
        jets[:, :, 0] += self._level
        jets[wrong] = np.nan
        return jets

    def fault(self, gamma: Vector, sensor: int) -> str:
        loads = (whole.rows(np.array([sensor])) for whole in self._poisson.loads)
        wrong = [load for load in loads if len(load.points) and not finite(load.jets(gamma[None])).all()]
        return f"{(wrong or self._poisson.loads)[0].expression.label} {NOT_FINITE}"

    def prior(self, gamma: Vector) -> Prior:
        return _poisson_prior(self._poisson, gamma)


class PluginMean:
    """A user's own F. Newton's method starts from the sensors' averages, so it finds the solution near the data."""

    carries = True

    def __init__(
        self,
        net: Neighbourhood,
        name: str,
        plugin: ImplicitMean,
        parameters: Parameters,
        average: Vector,
        unit: float,
    ) -> None:
        layout = net.layout
        members, self._mesh, plan, pattern = layout.shared(
            ("equations", name), lambda: _set_up_plugin(layout, name, plugin)
        )
        self._unit = unit
        self._solver, self._average = LinearSolver(net, plan, pattern), average
        places = [(layout.name(sensor), layout.sites[members[sensor]]) for sensor in net.own]
        self._equations = Equations(name, plugin, parameters, places, self._unit)
        self._numbers, self._fault = plan.numbers, ""
        missing = len(layout.roster.sensors) - len(layout)
        self.notices = [notices.equations_rebuilt(name, missing)] if missing else []

    async def evaluate(self, gammas: Matrix, near: Matrix | None) -> Array:
        advice = "Lower solver.starts, or give each sensor fewer and nearer neighbours."
        limits.require(
            self._numbers * len(gammas), limits.SEARCH_NUMBERS, "numbers to solve the equations", advice
        )
        start = np.repeat(self._average[:, None], len(gammas), axis=1) if near is None else near
        newton = Newton(self._solver, self._equations, gammas, start)
        await newton.run((1e-3 if near is None else 1e-8) * self._unit)
        self._fault = newton.faults[0]
        return newton.jets

    def fault(self, gamma: Vector, sensor: int) -> str:
        return f"the equation of {self._equations.label} {self._fault or NOT_FINITE}"

    def prior(self, gamma: Vector) -> Prior:
        return InterpolatedPrior(self._mesh)


async def spread(net: Neighbourhood, system: LocalSystem, average: Vector, level: float) -> float:
    """A change of μ that matters: how far the averages scatter, and never zero."""
    squares = (await net.sum(np.array([np.square(average - level).sum()])))[0]
    return float(np.sqrt(squares / len(net.layout) + system.nearby.kernel.sill)) + 1e-5 * abs(level)


def implicit_prior(layout: Layout, settings: MeanSettings, parameters: Parameters, gamma: Vector) -> Prior:
    """That of either mean above, for a γ that was found earlier."""
    if settings.kind == "plugin":
        return InterpolatedPrior(Simplices(layout.sites))
    return _poisson_prior(_set_up_poisson(layout, settings, parameters)[0], gamma)


def _poisson_prior(poisson: Poisson, gamma: Vector) -> Prior:
    return BarPrior(poisson, gamma) if poisson.mesh.dimension == 1 else InterpolatedPrior(poisson.mesh)


def _set_up_poisson(
    layout: Layout, settings: MeanSettings, parameters: Parameters
) -> tuple[Poisson, list[Notice], Dissection, Pattern]:
    roster = layout.roster
    ends = _lost_ends(layout) if isinstance(settings.boundary, tuple) else layout.sensors[:0]
    nodes = np.append(layout.sensors, ends)
    mesh = Simplices(roster.sites[nodes])
    if (reason := misfit(mesh)) is not None:
        raise RunError(_cannot_rebuild(layout, f"the Poisson equation {reason}."))
    poisson = Poisson(settings, parameters, mesh, len(layout))
    matrix = poisson.matrix
    reader = np.repeat(np.arange(len(layout)), np.diff(matrix.indptr))
    return (
        poisson,
        _cautions(layout, settings, poisson, nodes),
        *_plan(layout, mesh, reader, matrix.indices.astype(np.int64)),
    )


def _cautions(layout: Layout, settings: MeanSettings, poisson: Poisson, nodes: Indices) -> list[Notice]:
    """Where the boundary is not what the user is likely to take it for."""
    roster, mesh, ends = layout.roster, poisson.mesh, nodes[len(layout) :]
    found = [notices.end_takes_no_part(roster.sensors[end]) for end in ends.tolist()]
    if isinstance(settings.boundary, str) and len(layout) < len(roster.sensors):
        moved = nodes[mesh.on_hull & ~Simplices(roster.sites).on_hull[nodes]]
        if len(moved):
            found.append(notices.boundary_moved([roster.sensors[sensor] for sensor in moved.tolist()]))
    if not poisson.interior.any():
        found.append(notices.no_interior_sensor())
    variables = Formula(settings.boundary).names if isinstance(settings.boundary, str) else ()
    varies = set(variables) & set(roster.sites.axes)
    if varies and mesh.dimension == 2 and (gap := mesh.widest_gap()) > _WIDE_GAP:
        found.append(notices.sparse_boundary(int(np.count_nonzero(mesh.on_hull)), gap))
    return found


def _lost_ends(layout: Layout) -> Indices:
    """Two end values belong to the two ends of the roster. They hold there, whether or not those sensors live."""
    x = layout.roster.sites.coordinates[:, 0]
    ends = np.array([x.argmin(), x.argmax()])
    return ends[~np.isin(x[ends], x[layout.sensors])]


def _set_up_plugin(
    layout: Layout, name: str, plugin: ImplicitMean
) -> tuple[Sequence[Indices], Simplices, Dissection, Pattern]:
    try:
        members = stencils(name, plugin, layout.sites)
    except InputError as error:
        raise RunError(_cannot_rebuild(layout, str(error))) from error
    mesh = Simplices(layout.sites)
    reader = np.repeat(np.arange(len(layout)), [len(stencil) for stencil in members])
    return members, mesh, *_plan(layout, mesh, reader, np.concatenate(members))


def _plan(layout: Layout, mesh: Simplices, reader: Indices, read: Indices) -> tuple[Dissection, Pattern]:
    plan = Dissection(mesh.coordinates[: len(layout)], layout.owner, reader, read)
    return plan, Pattern(len(layout), reader, read)


def _cannot_rebuild(layout: Layout, reason: str) -> str:
    return (
        f"the equations of the mean cannot be rebuilt on the {len(layout):,} of {len(layout.roster.sensors):,} "
        f"sensors that remain: {reason}"
    )
