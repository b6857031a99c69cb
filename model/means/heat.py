"""The heat equation in time:   ∂μ/∂t = diffusivity ∇²μ − cooling (μ − ambient) − source.

On the mesh, μ is a sum of modes, plus shapes that carry the values on the boundary. Each mode follows
a' = −rate · a + forcing by itself, and that is integrated exactly for a forcing that is straight over short spans.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array, Indices, Matrix, Vector
from ..errors import InputError
from ..geometry.sites import Sites
from ..settings import MeanSettings
from .conduction import Conductor, Resolution, domain_of
from .elements import eigenpairs
from .formula import CELLS, TIME, Cells, Formula, Product
from .nonlinear import Parameters

_FINE, _ROUGH = Resolution(384, 2_304), Resolution(48, 144)
_DENSE = Resolution(384, 1_200)  # where the modes of a map take a dense eigenproblem
_SPANS, _COSTLY_SPANS = 16, 4  # in a step
_AT_ONCE = 1 << 19  # numbers in a block of steps
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
# Numbers that fade below the normal floats make arithmetic a hundred times slower.
_FAINT, _MOST_DECAY = 1e-150, 300.0


class Coefficients:
    """The diffusivity and the cooling, each as a profile over space that shapes the modes and a factor in time."""

    def __init__(self, settings: MeanSettings, sensors: Sites) -> None:
        assert settings.diffusivity is not None
        space = sensors.variables().keys()
        diffusivity, cooling = Formula(settings.diffusivity), Formula(settings.cooling or "0")
        (self.diffusivity, *others) = diffusivity.products(space)
        self.cooling = Product(Formula("0"), cooling)
        self.change = TIME in (*diffusivity.names, *cooling.names)
        if others or space & cooling.names:
            self.diffusivity = Product(diffusivity, Formula("1"))
            self.cooling = Product(cooling, Formula("0"))
        self.shaping = {*self.diffusivity.in_space.names, *self.cooling.in_space.names}
        if TIME in self.shaping:
            raise InputError(
                "mean: diffusivity and cooling may change with t only by a factor that is the same everywhere, as "
                'in "(1 + x) * (2 + sin(t))", and only while cooling is the same everywhere.'
            )


class _Modes(NamedTuple):
    """The state is each mode's amplitude, then μ at the held nodes."""

    rates: Vector
    shapes: Matrix  # from the state to the nodes
    density: Vector  # 1 / the diffusivity's profile, at the points of the quadrature
    coupling: Matrix  # from μ at the held nodes to the forcing of each mode


def _find_modes(body: Conductor, profiles: tuple[Vector, Vector] | None) -> _Modes:
    """`profiles` are those of the diffusivity and the cooling, unless both are even."""
    elements, stiffness = body.elements, body.elements.stiffness()
    density = np.ones(len(body.points)) if profiles is None else 1 / profiles[0]
    if profiles is None:
        mass, (rates, vectors) = elements.mass(), elements.modes(body.free)
    else:
        mass = elements.mass(density)
        stiffness = sparse.csr_array(stiffness + elements.mass(density * profiles[1]))
        rates, vectors = eigenpairs(stiffness, mass, body.free)
    # The boundary's shapes are orthogonal to the modes, so the rate at which its values change forces none.
    overlap, pull = ((matrix[body.held][:, body.free] @ vectors).T for matrix in (mass, stiffness))
    shapes = np.zeros((len(elements.nodes), len(elements.nodes)))
    shapes[body.free, : len(rates)], shapes[body.free, len(rates) :] = vectors, -vectors @ overlap
    shapes[body.held, len(rates) :] = np.eye(len(body.held))
    return _Modes(rates, shapes, density, rates[:, None] * overlap - pull)


class Heat:
    """The `ExpressionOverTime` that solves the equation from t = 0. `sensors` are those of the whole roster."""

    label = "the solution of the heat equation"
    costly = True

    def __init__(
        self, settings: MeanSettings, parameters: Parameters, sensors: Sites, step: float, *, rough: bool
    ) -> None:
        assert settings.initial is not None
        self._parameters, self._step = parameters, step
        self._coefficients = coefficients = Coefficients(settings, sensors)
        self._initial, space = Formula(settings.initial), sensors.variables().keys()
        warming = Formula(settings.cooling or "0") * Formula(settings.ambient or "0")
        self._sources = (warming - Formula(settings.source or "0")).products(space)
        # A source that moves must be worked out at every point for every moment, and so must changing rates.
        moves = any(TIME in product.in_space.names for product in self._sources)
        if rough:
            body = Conductor(settings, sensors, _ROUGH, jumps=False)
        elif coefficients.shaping or sensors.geographic or domain_of(settings, sensors).corners:
            body = Conductor(settings, sensors, _DENSE, jumps=False)
        else:
            jumps = self._initial.jumps or any(product.in_space.jumps for product in self._sources)
            body = Conductor(settings, sensors, _FINE, jumps and not moves)
        self._body, self._boundary = body, [Formula(part.formula) for part in body.boundary]
        self._edges = [formula.products(space) for formula in self._boundary]
        self._spans = 1 if rough else _COSTLY_SPANS if moves or coefficients.change else _SPANS
        width = len(body.points) if moves else len(body.free)
        self._block = max(_AT_ONCE // (width * (2 * self._spans if moves or coefficients.change else 1)), 1)
        self._modes_for = lru_cache(2)(self._shaped)

    def jets(self, sites: Sites, steps: Indices, gamma: Vector) -> Array:
        reader = _Reader(self._body, sites, steps)

        def solve(named: dict[str, float]) -> Array:
            found = np.empty(np.broadcast_shapes(steps.shape, (len(sites),)))
            found[...] = self._initial({**sites.variables(), **named, TIME: 0.0})
            shaping = tuple((name, named[name]) for name in sorted(self._coefficients.shaping & named.keys()))
            if (modes := self._modes_for(shaping)) is None:
                return found * np.nan
            for first, states in self._states(modes, named, int(steps.max(initial=0))):
                reader.read(modes, first, states, found)
            return found

        with np.errstate(all="ignore"):
            value = solve(self._parameters.named(gamma))
            return np.stack([value, *self._parameters.differences(solve, gamma)], axis=-1)

    def _shaped(self, named: tuple[tuple[str, float], ...]) -> _Modes | None:
        """None where the diffusivity is not positive, or the cooling is negative."""
        body, coefficients = self._body, self._coefficients
        values = {**body.points.variables(), **dict(named), CELLS: body.cells}
        diffusivity, cooling = (
            np.broadcast_to(product.in_space(values), len(body.points))
            for product in (coefficients.diffusivity, coefficients.cooling)
        )
        if not (np.isfinite(diffusivity + cooling) & (diffusivity > 0) & (cooling >= 0)).all():
            return None
        return _find_modes(body, (diffusivity, cooling) if coefficients.shaping else None)

    def _states(self, modes: _Modes, named: Mapping[str, float], last: int) -> Iterator[tuple[int, Matrix]]:
        """The states from step 1 to the last, a block at a time, each with the number of its first step."""
        body, size = self._body, len(modes.rates)

        def project(values: Matrix) -> Matrix:
            return body.elements.load((values * modes.density).T).T @ modes.shapes[:, :size]

        start = self._initial({**body.points.variables(), **named, TIME: 0.0, CELLS: body.cells})
        state = project(start * np.ones((1, len(body.points))))[0]
        sources = [_Forcing(product, body.points, body.cells, named, project) for product in self._sources]
        edges: list[_Forcing] = []
        for part, products in zip(body.boundary, self._edges, strict=True):
            coupling = modes.coupling[:, np.isin(body.held, part.nodes)]
            edges += [
                _Forcing(product, part.sites, {}, named, coupling.T.__rmatmul__) for product in products
            ]

        for done in range(0, last, self._block):
            steps = np.arange(done, min(done + self._block, last))
            moments = _Moments.of(steps, self._spans, self._step)
            diffusivity, cooling = (
                moments.over_spans(product.in_time, named)
                for product in (self._coefficients.diffusivity, self._coefficients.cooling)
            )
            rates = (
                np.where(diffusivity < 0, np.nan, diffusivity)[..., None] * modes.rates + cooling[..., None]
            )
            decays, weights = _integrator(rates, self._spans, self._step)
            states = np.full((len(steps), len(modes.shapes)), _FAINT)
            amplitudes = states[:, :size]
            for forcing in sources:
                forcing.add_to(amplitudes, moments, weights, 1.0)
            for forcing in edges:
                forcing.add_to(amplitudes, moments, weights, diffusivity.repeat(2, axis=1))
            for row, decay in zip(amplitudes, np.broadcast_to(decays, amplitudes.shape), strict=True):
                row += decay * state
                state = row
            ends = {**named, TIME: (steps[:, None] + 1.0) * self._step}
            for part, formula in zip(body.boundary, self._boundary, strict=True):
                columns = size + np.flatnonzero(np.isin(body.held, part.nodes))
                states[:, columns] = formula({**part.sites.variables(), **ends})
            yield done + 1, states


class _Moments(NamedTuple):
    """Gauss's two moments in each span, with a row for each step. Each stands for half of its span."""

    time: Matrix
    low: Matrix
    high: Matrix

    @classmethod
    def of(cls, steps: Indices, spans: int, step: float) -> "_Moments":
        within = (np.arange(spans)[:, None] + _GAUSS).ravel() / spans
        halves = (steps[:, None] + np.arange(2 * spans + 1) / (2 * spans)) * step
        return cls((steps[:, None] + within) * step, halves[:, :-1], halves[:, 1:])

    def evaluate(self, formula: Formula, named: Mapping[str, float]) -> Matrix:
        """With one row only, if it does not change."""
        values = formula({**named, TIME: self.time, CELLS: {TIME: (self.low, self.high)}})
        return values * np.ones((1, self.time.shape[1]))

    def over_spans(self, formula: Formula, named: Mapping[str, float]) -> Matrix:
        values = self.evaluate(formula, named)
        return (values[:, ::2] + values[:, 1::2]) / 2


def _integrator(rates: Array, spans: int, step: float) -> tuple[Matrix, Array]:
    """For rates by step, span and mode: what a step leaves of an amplitude, and adds of the forcing at each moment.

    With z = rate × span, a span adds ∫ exp(−z (1 − u)) f(u) du over u from 0 to 1, times its length.
    """
    z = rates * (step / spans)
    small = np.abs(z) < 1e-3
    level = np.where(small, 1 - z / 2 + z**2 / 6 - z**3 / 24, -np.expm1(-z) / z)
    tilt = 3**0.5 * np.where(small, z / 12 - z**2 / 24 + z**3 / 80, (1 - level) / z - level / 2)
    remaining = np.cumsum(z[:, ::-1], axis=1)[:, ::-1]
    left = np.exp(-np.minimum(remaining - z, _MOST_DECAY)) * (step / spans)
    weights = np.stack([left * (level / 2 - tilt), left * (level / 2 + tilt)], axis=2)
    return np.exp(-np.minimum(remaining[:, 0], _MOST_DECAY)), weights.reshape(len(z), 2 * spans, -1)


class _Forcing:
    """One product of a source or of a boundary's values. `project` takes rows of values at the sites to the modes."""

    def __init__(
        self,
        product: Product,
        sites: Sites,
        cells: Cells,
        named: Mapping[str, float],
        project: Callable[[Matrix], Matrix],
    ) -> None:
        self._product, self._sites, self._cells = product, sites, cells
        self._named, self._project = named, project
        self._fixed = None
        if TIME not in product.in_space.names:
            values = product.in_space({**sites.variables(), **named, CELLS: cells})
            self._fixed = project(values * np.ones((1, len(sites))))

    def add_to(self, amplitudes: Matrix, moments: _Moments, weights: Array, factor: Matrix | float) -> None:
        strength = moments.evaluate(self._product.in_time, self._named) * factor
        if self._fixed is None:
            time, low, high = (each.reshape(-1, 1) for each in moments)
            cells = {**self._cells, TIME: (low, high)}
            values = self._product.in_space(
                {**self._sites.variables(), **self._named, TIME: time, CELLS: cells}
            )
            forcing = self._project(values).reshape(*moments.time.shape, -1)
            amplitudes += (strength[..., None] * weights * forcing).sum(axis=1)
        elif len(weights) == 1:
            amplitudes += strength @ (weights[0] * self._fixed)
        else:
            amplitudes += (strength[:, None] @ weights)[:, 0] * self._fixed


class _Reader:
    """From states to μ at some sites: each at every one of a column of steps, or each at its own."""

    def __init__(self, body: Conductor, sites: Sites, steps: Indices) -> None:
        self._steps, coordinates = steps, body.domain.coordinates(sites)
        self._nodes, self._weights = body.elements.locate(coordinates)
        self._interpolation = body.elements.interpolation(coordinates)
        self._folded: tuple[_Modes, Matrix] | None = None

    def read(self, modes: _Modes, first: int, states: Matrix, into: Array) -> None:
        places = self._steps.ravel() - first
        rows = np.flatnonzero((places >= 0) & (places < len(states)))
        if self._steps.ndim == 1:
            needed, which = np.unique(places[rows], return_inverse=True)
            at_nodes = states[needed] @ modes.shapes.T
            into[rows] = (at_nodes[which[:, None], self._nodes[rows]] * self._weights[rows]).sum(axis=1)
        elif len(self._nodes) > len(modes.shapes):
            into[rows] = (self._interpolation @ (modes.shapes @ states[places[rows]].T)).T
        else:
            if self._folded is None or self._folded[0] is not modes:
                self._folded = modes, (self._interpolation @ modes.shapes).T
            into[rows] = states[places[rows]] @ self._folded[1]
