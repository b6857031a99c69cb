"""What the Poisson and the heat equation share on a mesh of their own, and the Poisson equation there.

Neither needs a reading, so each agent solves them alone, and to the fit they are explicit means.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..arrays import Array, Indices, Matrix
from ..geometry.sites import Sites
from ..settings import INSULATED, MeanSettings
from .domain import Domain
from .elements import Elements, elements_over
from .formula import Cells, Formula
from .nonlinear import FormulaExpression, Parameters, finite
from .simplices import Simplices


class Resolution(NamedTuple):
    """The nodes of a mesh."""

    line: int
    map: int


_FINE, _ROUGH = Resolution(768, 9_216), Resolution(96, 576)
_CHUNK = 1 << 18  # pairs of a point and a trial that are evaluated at once


class HeldNodes(NamedTuple):
    """Nodes of the boundary, at which μ is given by a formula."""

    formula: str
    nodes: Indices
    sites: Sites


def domain_of(settings: MeanSettings, sensors: Sites) -> Domain:
    return Domain.of(settings.domain, sensors, hull=settings.kind == "poisson")


class Conductor:
    """The mesh over the domain, with its places as formulas know them. `sensors` are those of the whole roster."""

    def __init__(self, settings: MeanSettings, sensors: Sites, resolution: Resolution, jumps: bool) -> None:
        assert settings.boundary is not None
        self.domain, self._sensors = domain_of(settings, sensors), sensors
        self.elements = elements = elements_over(self.domain, resolution[len(sensors.axes) - 1], jumps)
        points, _, low, high = elements.quadrature
        self.points = self._sites(points)
        turns = self.points.coordinates - points
        self.cells: Cells = dict(
            zip(sensors.axes, zip((low + turns).T, (high + turns).T, strict=True), strict=True)
        )
        if isinstance(settings.boundary, str):
            parts = [(settings.boundary, elements.rim)]
        else:
            parts = zip(settings.boundary, elements.rim[:, None], strict=True)
        self.boundary = [
            HeldNodes(text, nodes, self._sites(elements.nodes[nodes]))
            for text, nodes in parts
            if text != INSULATED
        ]
        self.held: Indices = np.concatenate([elements.rim[:0], *(part.nodes for part in self.boundary)])
        self.free: Indices = np.setdiff1d(np.arange(len(elements.nodes)), self.held)

    def _sites(self, coordinates: Matrix) -> Sites:
        """Covariates are linear between the sensors. Longitudes are written as those of the sensors are."""
        sensors = self._sensors
        if sensors.geographic:
            west, east = sensors.coordinates[:, 0].min(), sensors.coordinates[:, 0].max()
            turns = np.round((coordinates[:, :1] - (west + east) / 2) / 360)
            coordinates = coordinates - turns * np.array([360, 0])
        sites = Sites(coordinates, sensors.axes)
        if not sensors.covariates:
            return sites
        corners, weights = self._between_sensors.locate(sites)
        covariates = {
            name: (column[corners] * weights).sum(axis=1) for name, column in sensors.covariates.items()
        }
        return Sites(coordinates, sensors.axes, covariates)

    @cached_property
    def _between_sensors(self) -> Simplices:
        return Simplices(self._sensors)


@lru_cache(4)
def _factorised(elements: Elements, free: bytes) -> tuple["SuperLU[np.float64]", sparse.csr_array]:
    """The stiffness among the free nodes, and its rows of them."""
    nodes = np.frombuffer(free, dtype=np.int64)
    rows = elements.stiffness()[nodes]
    return splu(rows[:, nodes].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0), rows


class SteadyState:
    """The `Expression` that solves ∇²μ = source. The equation is linear, so it gives ∂μ/∂γ from the formulas' too."""

    def __init__(
        self, settings: MeanSettings, parameters: Parameters, sensors: Sites, *, rough: bool
    ) -> None:
        assert settings.source is not None
        jumps = not rough and Formula(settings.source).jumps
        self._body = body = Conductor(settings, sensors, _ROUGH if rough else _FINE, jumps)
        self._source = FormulaExpression("source", settings.source, parameters)
        self._boundary = [FormulaExpression("boundary", part.formula, parameters) for part in body.boundary]
        labels = dict.fromkeys(expression.label for expression in (self._source, *self._boundary))
        self.label = f"the solution for {' and '.join(labels)}"
        self._solved: dict[bytes, tuple[Matrix, Array]] = {}

    def jets(self, sites: Sites, gammas: Matrix) -> Array:
        # The agents of one process ask for the same γ one after another.
        level, at_nodes = solved = self._solved.get(gammas.tobytes()) or self._solve(gammas)
        self._solved = {gammas.tobytes(): solved}
        interpolation = self._body.elements.interpolation(self._body.domain.coordinates(sites))
        return level + (interpolation @ at_nodes).reshape(len(sites), *level.shape)

    def _solve(self, gammas: Matrix) -> tuple[Matrix, Array]:
        """The jets at one node of the boundary, and at all nodes less those: values near 1e9 lose no digits."""
        body, elements = self._body, self._body.elements
        given = np.vstack(
            [
                value.jets(part.sites, gammas)
                for value, part in zip(self._boundary, body.boundary, strict=True)
            ]
        )
        loads = [
            elements.load(self._source.jets(body.points, some, body.cells).reshape(len(body.points), -1))
            for some in np.array_split(gammas, min(len(gammas), 1 + len(gammas) * len(body.points) // _CHUNK))
        ]
        factors, stiffness = _factorised(elements, body.free.tobytes())
        found = np.zeros((len(elements.nodes), given[0].size))
        with np.errstate(all="ignore"):
            found[body.held] = (given - given[0]).reshape(len(given), -1)
            right = -np.hstack(loads)[body.free] - stiffness @ found
        found[body.free] = factors.solve(right)
        found[:, ~finite(found.T)] = np.nan
        return given[0], found
