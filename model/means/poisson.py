"""∇²μ = source with `mesh = "sensors"`, as one linear equation for each sensor: L μ = b(γ).

On a line, the three-point rule. On a map, linear finite elements on the Delaunay triangles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array, Indices, Mask, Matrix, Vector
from ..geometry.sites import Sites
from ..settings import MeanSettings
from .nonlinear import Expression, FormulaExpression, Parameters
from .simplices import KM_PER_DEGREE, Simplices

_CHUNK = 1 << 18  # pairs of a point and a trial that are evaluated at once

# Radon's rule: seven points that integrate polynomials of degree five over a triangle.
_ROOT = 15**0.5
_NODES = np.vstack(
    [np.full(3, 1 / 3), *(a + (1 - 3 * a) * np.eye(3) for a in ((6 - _ROOT) / 21, (6 + _ROOT) / 21))]
)
_WEIGHTS = np.array([9 / 40, *[(155 - _ROOT) / 1200] * 3, *[(155 + _ROOT) / 1200] * 3])


class Entries(NamedTuple):
    """Part of a sparse matrix. Entries at one place add up."""

    row: Indices
    column: Indices
    value: Vector

    def of(self, rows: Mask) -> "Entries":
        kept = rows[self.row]
        return Entries(self.row[kept], self.column[kept], self.value[kept])


class Load(NamedTuple):
    """One term of b: a weighted sum of a formula's values at some points."""

    expression: Expression
    points: Sites
    weights: sparse.csr_array

    def rows(self, sensors: Indices) -> "Load":
        weights = self.weights[sensors]
        used, columns = np.unique(weights.indices, return_inverse=True)
        weights = sparse.csr_array((weights.data, columns, weights.indptr), (len(sensors), len(used)))
        return Load(self.expression, self.points[used.astype(np.int64)], weights)

    def jets(self, gammas: Matrix) -> Array:
        parts = np.array_split(gammas, min(len(gammas), 1 + len(gammas) * len(self.points) // _CHUNK))
        sums = [
            self.weights @ self.expression.jets(self.points, part).reshape(len(self.points), -1)
            for part in parts
        ]
        return np.hstack(sums).reshape(-1, len(gammas), 1 + gammas.shape[1])


class Poisson:
    """The equations of the sensors in use, each scaled so that its own μ has the coefficient 1.

    They are the first `size` nodes of the mesh. Any others are ends of a line where no sensor is left.
    """

    def __init__(self, settings: MeanSettings, parameters: Parameters, mesh: Simplices, size: int) -> None:
        assert settings.source is not None and settings.boundary is not None
        self.mesh, self.size = mesh, size
        self.source = FormulaExpression("source", settings.source, parameters)
        own = mesh.corner == np.arange(len(mesh.corner))
        self.interior: Mask = own & ~mesh.on_hull
        self.boundaries = _boundaries(settings.boundary, parameters, mesh, np.flatnonzero(own & mesh.on_hull))
        whole, points, weights = _equations(mesh, self.interior)
        whole = whole[:size]
        self.matrix: sparse.csr_array = whole[:, :size]
        self.loads = [Load(self.source, points, weights[:size])]
        # A boundary value is the right side of its own sensor's equation, or else moves to that of its neighbour.
        placed = sparse.hstack([sparse.eye_array(size), -whole[:, size:]], format="csr")
        self.loads += [Load(value, mesh.sensors[at], placed[:, at]) for value, at in self.boundaries]
        self.held = sum((load.weights.sum(axis=1) for load in self.loads[1:]), np.zeros(size))  # L·1


def _equations(mesh: Simplices, interior: Mask) -> tuple[sparse.csr_array, Sites, sparse.csr_array]:
    """L for all nodes, and the points and weights of the source in b. A twin's μ equals that of its corner."""
    couplings, points, forcing = _three_points(mesh) if mesh.dimension == 1 else _elements(mesh, interior)
    couplings = couplings.of(interior)
    forcing = forcing.of(interior)
    size = len(interior)
    diagonal = -np.bincount(couplings.row, couplings.value, size)
    couplings, forcing = (
        part._replace(value=part.value / diagonal[part.row]) for part in (couplings, forcing)
    )
    nodes = np.arange(size)
    twins = np.flatnonzero(mesh.corner != nodes)
    plain = Entries(nodes, nodes, np.ones(size)), Entries(twins, mesh.corner[twins], -np.ones(len(twins)))
    return _matrix([couplings, *plain], (size, size)), points, _matrix([forcing], (size, len(points)))


def _boundaries(
    given: str | tuple[str, str], parameters: Parameters, mesh: Simplices, nodes: Indices
) -> list[tuple[Expression, Indices]]:
    if isinstance(given, str):
        return [(FormulaExpression("boundary", given, parameters), nodes)]
    ends = nodes[np.argsort(mesh.coordinates[nodes, 0]), None]
    return [
        (FormulaExpression("boundary", text, parameters), end) for text, end in zip(given, ends, strict=True)
    ]


def _matrix(parts: Sequence[Entries], shape: tuple[int, int]) -> sparse.csr_array:
    """Entries that happen to be zero are kept, so that the pattern does not depend on rounding."""
    row, column, value = (np.concatenate(part) for part in zip(*parts, strict=True))
    return sparse.coo_array((value, (row, column)), shape).tocsr()


def _three_points(mesh: Simplices) -> tuple[Entries, Sites, Entries]:
    """(μ_i − μ_left)/h_left + (μ_i − μ_right)/h_right = −source(s_i) · (h_left + h_right)/2"""
    row, column = mesh.cells.ravel(), mesh.cells[:, ::-1].ravel()
    length = np.abs(mesh.coordinates[row, 0] - mesh.coordinates[column, 0])
    return Entries(row, column, -1 / length), mesh.sensors, Entries(row, row, -length / 2)


def _elements(mesh: Simplices, interior: Mask) -> tuple[Entries, Sites, Entries]:
    """Σ_j μ_j ∫ ∇φ_i·∇φ_j = −∫ source · φ_i, where φ_i is the hat function of sensor i."""
    cells = mesh.cells[interior[mesh.cells].any(axis=1)]
    corners = mesh.coordinates[cells]
    opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    if mesh.sensors.geographic:
        opposite *= KM_PER_DEGREE
        opposite[:, :, 0] *= np.cos(np.radians(corners[:, :, 1].mean(axis=1, keepdims=True)))
    area = np.abs(opposite[:, 0, 0] * opposite[:, 1, 1] - opposite[:, 0, 1] * opposite[:, 1, 0]) / 2
    i, j = np.nonzero(~np.eye(3, dtype=np.bool_))
    products = (opposite[:, i] * opposite[:, j]).sum(axis=2) / (4 * area[:, None])
    stiffness = Entries(cells[:, i].ravel(), cells[:, j].ravel(), products.ravel())

    # Each sensor is a point too, of weight zero: a source that is infinite there must not pass unnoticed.
    nodes = np.arange(len(interior))
    points = len(nodes) + np.arange(len(cells) * len(_NODES)).reshape(len(cells), len(_NODES), 1)
    weights = -area[:, None, None] * (_WEIGHTS[:, None] * _NODES)
    row, column = (np.broadcast_to(part, weights.shape).ravel() for part in (cells[:, None, :], points))
    forcing = Entries(
        np.append(nodes, row), np.append(nodes, column), np.append(np.zeros(len(nodes)), weights)
    )
    return stiffness, mesh.sensors.followed_by(_within(mesh, cells)), forcing


def _within(mesh: Simplices, cells: Indices) -> Sites:
    """The points of Radon's rule in each triangle, with covariates interpolated from the corners."""
    sensors = mesh.sensors
    turns = sensors.coordinates - mesh.coordinates  # formulas know longitudes as the user wrote them
    coordinates = _NODES @ mesh.coordinates[cells] + turns[cells[:, _NODES.argmax(axis=1)]]
    covariates = {name: (column[cells] @ _NODES.T).ravel() for name, column in sensors.covariates.items()}
    return Sites(coordinates.reshape(-1, 2), sensors.axes, covariates)


def misfit(mesh: Simplices) -> str | None:
    """Why the equation cannot be set up on these sensors, if so."""
    axes = len(mesh.sensors.axes)
    if mesh.dimension < axes:
        return (
            "needs sensors at two places or more"
            if axes == 1
            else "needs three sensors that are not on one line"
        )
    if mesh.sensors.geographic and np.ptp(mesh.coordinates[:, 0]) > 180:
        return "needs sensors within 180 degrees of longitude. Around a pole, project them to x and y"
    return None
