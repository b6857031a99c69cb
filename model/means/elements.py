"""Finite elements of a high degree over a domain: intervals on a line, their products in a box, else triangles."""

import itertools
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, sparse
from scipy.special import roots_jacobi

from ..arrays import Array, Indices, Matrix, Vector
from .domain import Domain, Triangulation
from .simplices import KM_PER_DEGREE

_DEGREE, _DEGREE_OF_TRIANGLES = 6, 4
# Of the quadrature, at least: a coarse mesh must see a narrow source too, and a fine one place the edge of a source.
_POINTS_ON_LINE, _POINTS_ON_AXIS, _POINTS_FOR_JUMPS = 512, 40, 320


class Quadrature(NamedTuple):
    """Points with weights. Each stands for the cell from `low` to `high`, which is as large as its weight."""

    points: Matrix
    weights: Vector
    low: Matrix
    high: Matrix


class Elements(ABC):
    """A function is given by its values at the `nodes`. Those in `rim` lie on the boundary."""

    nodes: Matrix
    rim: Indices
    quadrature: Quadrature
    geographic = False

    @abstractmethod
    def sampling(self) -> list[sparse.csr_array]:
        """From the nodes to the value at each point of the quadrature, then to the derivative along each axis."""

    @abstractmethod
    def locate(self, points: Matrix) -> tuple[Indices, Matrix]:
        """The nodes around each point, and their weights. A point outside stands for the nearest on the boundary."""

    def interpolation(self, points: Matrix) -> sparse.csr_array:
        return _rows(*self.locate(points), len(self.nodes))

    @cached_property
    def _stretch(self) -> Matrix:
        """The length of a unit of each coordinate, at each point of the quadrature."""
        stretch = np.ones_like(self.quadrature.points)
        if self.geographic:
            stretch[:, 0] = np.cos(np.radians(self.quadrature.points[:, 1]))
            stretch *= KM_PER_DEGREE
        return stretch

    @cached_property
    def _sampling(self) -> list[sparse.csr_array]:
        return self.sampling()

    @cached_property
    def _areas(self) -> Vector:
        return self.quadrature.weights * self._stretch.prod(axis=1)

    def load(self, values: Matrix) -> Matrix:
        """∫ f φ_i, where φ_i is 1 at node i and 0 at the others. Each column holds an f at the quadrature's points."""
        return self._sampling[0].T @ (self._areas[:, None] * values)

    def mass(self, density: Vector | None = None) -> sparse.csr_array:
        """∫ density φ_i φ_j"""
        return _integral(self._sampling[0], self._areas if density is None else self._areas * density)

    def stiffness(self) -> sparse.csr_array:
        """∫ ∇φ_i · ∇φ_j"""
        first, *others = map(_integral, self._sampling[1:], self._areas / self._stretch.T**2)
        return sparse.csr_array(sum(others, first))

    def modes(self, free: Indices) -> tuple[Vector, Matrix]:
        """`eigenpairs` of −∇² among the functions that are zero but at these nodes."""
        return eigenpairs(self.stiffness(), self.mass(), free)


def _integral(sampling: sparse.csr_array, weights: Vector) -> sparse.csr_array:
    return sparse.csr_array(sampling.T @ sparse.diags_array(weights) @ sampling)


def eigenpairs(stiffness: sparse.csr_array, mass: sparse.csr_array, free: Indices) -> tuple[Vector, Matrix]:
    """K v = λ M v with vᵀ M v = 1. It is solved for 1/(λ + shift), which gives the slow modes all their digits."""
    stiff, heavy = (matrix[free][:, free].toarray() for matrix in (stiffness, mass))
    shift = float((stiff.diagonal() / heavy.diagonal()).min()) / len(free)
    inverse, vectors = linalg.eigh(heavy, stiff + shift * heavy)
    inverse = np.maximum(inverse, 1e-15 * inverse[-1])
    return 1 / inverse - shift, vectors / np.sqrt(inverse)


def _rows(nodes: Indices, weights: Matrix, size: int) -> sparse.csr_array:
    starts = np.arange(len(nodes) + 1) * nodes.shape[1]
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape=(len(nodes), size))


class _Line(Elements):
    """Equal intervals, with nodes at Lobatto's points."""

    def __init__(self, bounds: tuple[float, ...], cells: int, points: int) -> None:
        (self._start, end), self._cells = bounds, cells
        self._width = (end - self._start) / cells
        lobatto = np.concatenate([[-1], roots_jacobi(_DEGREE - 1, 1, 1)[0], [1]])
        self._lagrange = np.linalg.inv(legendre.legvander(lobatto, _DEGREE))
        self.nodes = np.vstack([self._in_each(lobatto[:-1]), [[end]]])
        self.rim = np.array([0, len(self.nodes) - 1])

        local, weights = legendre.leggauss(max(_DEGREE + 2, points // cells))
        self._local = local
        ends = np.cumsum(weights) - 1
        self.quadrature = Quadrature(
            points=self._in_each(local),
            weights=np.tile(weights * self._width / 2, cells),
            low=self._in_each(ends - weights),
            high=self._in_each(ends),
        )

    def sampling(self) -> list[sparse.csr_array]:
        local, cells = self._local, self._cells
        nodes = np.arange(cells).repeat(len(local))[:, None] * _DEGREE + np.arange(_DEGREE + 1)
        values = legendre.legvander(local, _DEGREE) @ self._lagrange
        slopes = legendre.legvander(local, _DEGREE - 1) @ legendre.legder(self._lagrange) * 2 / self._width
        return [_rows(nodes, np.tile(each, (cells, 1)), len(self.nodes)) for each in (values, slopes)]

    def _in_each(self, local: Array) -> Matrix:
        return self._start + self._width * (np.arange(self._cells)[:, None] + (local + 1) / 2).reshape(-1, 1)

    def locate(self, points: Matrix) -> tuple[Indices, Matrix]:
        along = ((points[:, 0] - self._start) / self._width).clip(0, self._cells)
        cell = np.minimum(along.astype(np.int64), self._cells - 1)
        weights = legendre.legvander(2 * (along - cell) - 1, _DEGREE) @ self._lagrange
        return cell[:, None] * _DEGREE + np.arange(_DEGREE + 1), weights


class _Box(Elements):
    def __init__(self, x: _Line, y: _Line, geographic: bool) -> None:
        self._x, self._y, self.geographic = x, y, geographic
        self.nodes = _pairs(x.nodes, y.nodes)
        self.rim = np.flatnonzero(
            ((self.nodes == self.nodes[0]) | (self.nodes == self.nodes[-1])).any(axis=1)
        )
        self.quadrature = Quadrature(
            points=_pairs(x.quadrature.points, y.quadrature.points),
            weights=np.outer(x.quadrature.weights, y.quadrature.weights).ravel(),
            low=_pairs(x.quadrature.low, y.quadrature.low),
            high=_pairs(x.quadrature.high, y.quadrature.high),
        )

    def sampling(self) -> list[sparse.csr_array]:
        (x, by_x), (y, by_y) = self._x.sampling(), self._y.sampling()
        return [_kron(x, y), _kron(by_x, y), _kron(x, by_y)]

    def locate(self, points: Matrix) -> tuple[Indices, Matrix]:
        (columns, across) = self._x.locate(points[:, :1])
        (rows, up) = self._y.locate(points[:, 1:])
        nodes = columns[:, :, None] * len(self._y.nodes) + rows[:, None]
        size = (_DEGREE + 1) ** 2
        return nodes.reshape(-1, size), (across[:, :, None] * up[:, None]).reshape(-1, size)


class _PlaneBox(_Box):
    """On a plane, integrals and modes are products of those of the two lines."""

    def load(self, values: Matrix) -> Matrix:
        x, y, count = self._x, self._y, values.shape[1]
        half = x.load(values.reshape(len(x.quadrature.points), -1)).reshape(len(x.nodes), -1, count)
        whole = y.load(half.swapaxes(0, 1).reshape(half.shape[1], -1))
        return whole.reshape(len(y.nodes), -1, count).swapaxes(0, 1).reshape(-1, count)

    def mass(self, density: Vector | None = None) -> sparse.csr_array:
        return _kron(self._x.mass(), self._y.mass()) if density is None else super().mass(density)

    def stiffness(self) -> sparse.csr_array:
        x, y = self._x, self._y
        return _kron(x.stiffness(), y.mass()) + _kron(x.mass(), y.stiffness())

    def modes(self, free: Indices) -> tuple[Vector, Matrix]:
        columns, rows = map(np.unique, np.divmod(free, len(self._y.nodes)))
        (x_rates, x_vectors) = self._x.modes(columns)
        (y_rates, y_vectors) = self._y.modes(rows)
        return np.add.outer(x_rates, y_rates).ravel(), np.kron(x_vectors, y_vectors).astype(
            np.float64, copy=False
        )


def _kron(x: sparse.csr_array, y: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.kron(x, y, format="csr"))


def _pairs(x: Matrix, y: Matrix) -> Matrix:
    return np.column_stack([x.repeat(len(y)), np.tile(y[:, 0], len(x))])


# A node of a triangle is a mix of its corners, in so many parts of each.
_MIXES = np.array(
    [
        mix
        for mix in itertools.product(range(_DEGREE_OF_TRIANGLES + 1), repeat=3)
        if sum(mix) == _DEGREE_OF_TRIANGLES
    ]
)


def _monomials(shares: Matrix, by: int | None = None) -> Matrix:
    """In the shares of the second and the third corner; or their derivatives by one of those two."""
    powers = _MIXES[:, 1:]
    if by is None:
        return (shares[:, None, 1:] ** powers).prod(axis=2)
    return powers[:, by] * (shares[:, None, 1:] ** np.maximum(powers - np.eye(2)[by], 0)).prod(axis=2)


class _Triangles(Elements):
    def __init__(self, mesh: Triangulation, geographic: bool) -> None:
        self._mesh, self.geographic = mesh, geographic
        self._lagrange = np.linalg.inv(_monomials(_MIXES / _DEGREE_OF_TRIANGLES))
        # A node is named by the corners that it mixes, each as often as it counts, so neighbours agree on it.
        names = np.sort(mesh.cells[:, [np.repeat(np.arange(3), mix) for mix in _MIXES]], axis=2)
        names, number = np.unique(names.reshape(-1, _DEGREE_OF_TRIANGLES), axis=0, return_inverse=True)
        self._of_cell = number.reshape(len(mesh.cells), -1)
        self.nodes = mesh.vertices[names].mean(axis=1)
        first, last = names[:, :1], names[:, -1:]
        on_edge = ((names == first) | (names == last)).all(axis=1, keepdims=True) & (last < mesh.outline)
        self.rim = np.flatnonzero(on_edge & np.isin(last - first, (0, 1, mesh.outline - 1)))

        self._shares, weights = _rule_of_triangle()
        corners = mesh.vertices[mesh.cells]
        self._sides = corners[:, 1:] - corners[:, :1]
        points = (self._shares @ corners).reshape(-1, 2)
        weights = np.outer(np.abs(np.linalg.det(self._sides)), weights).ravel()
        half = np.sqrt(weights)[:, None] / 2
        self.quadrature = Quadrature(points, weights, points - half, points + half)

    def sampling(self) -> list[sparse.csr_array]:
        values = np.tile(_monomials(self._shares) @ self._lagrange, (len(self._sides), 1))
        local = np.array([_monomials(self._shares, by) @ self._lagrange for by in (0, 1)])
        slopes = np.einsum("cab,bqn->acqn", np.linalg.inv(self._sides), local)
        nodes = self._of_cell.repeat(len(self._shares), axis=0)
        return [_rows(nodes, each, len(self.nodes)) for each in (values, *slopes)]

    def locate(self, points: Matrix) -> tuple[Indices, Matrix]:
        cell, shares = self._mesh.locate(points)
        return self._of_cell[cell], _monomials(shares) @ self._lagrange


def _rule_of_triangle() -> tuple[Matrix, Vector]:
    """Gauss's rule on a square, with one side drawn together to a corner: the corners' shares, and the weights."""
    count = _DEGREE_OF_TRIANGLES + 1
    (out, out_weights) = roots_jacobi(count, 1, 0)
    (across, across_weights) = legendre.leggauss(count)
    second = (out.repeat(count) + 1) / 2
    third = (1 - second) * (np.tile(across, count) + 1) / 2
    return np.column_stack([1 - second - third, second, third]), np.outer(
        out_weights, across_weights
    ).ravel() / 8


@lru_cache(4)
def elements_over(domain: Domain, nodes: int, jumps: bool) -> Elements:
    """With about so many nodes. `jumps` says that what is integrated has some."""
    if domain.corners:
        mesh = Triangulation(np.array(domain.corners), 2 * nodes // _DEGREE_OF_TRIANGLES**2)
        return _Triangles(mesh, domain.geographic)
    if len(domain.bounds) == 1:
        return _Line(domain.bounds[0], nodes // _DEGREE, _POINTS_ON_LINE)
    cells, (width, height) = nodes / _DEGREE**2, np.ptp(domain.bounds, axis=1).tolist()
    columns = round(min(max((cells * width / height) ** 0.5, 1), cells))
    x, y = domain.bounds
    rows = max(round(cells / columns), 1)
    kind = _Box if domain.geographic else _PlaneBox
    points = _POINTS_FOR_JUMPS if jumps and kind is _PlaneBox else _POINTS_ON_AXIS
    return kind(_Line(x, columns, points), _Line(y, rows, points), domain.geographic)
