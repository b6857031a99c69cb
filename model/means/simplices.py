"""The sensors joined into intervals, Delaunay triangles or tetrahedra. It all follows from the roster."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, Delaunay, cKDTree

from ..arrays import Indices, Mask, Matrix
from ..geometry.sites import Sites
from ..geometry.space import EARTH_RADIUS, central_longitude, unwrapped
from .domain import nearest_on

# As shares of the layout's extent:
_TWIN = 1e-9  # sensors this close are one corner
_FLAT = 1e-6  # a sensor this close to the hull is on it, and a layout this thin is a line or a plane
# The corners of a grid's cell lie on one circle, so rounding would choose its diagonal. A faint shear decides it.
_SHEAR = np.eye(3) + 1e-7 * np.array([[0.3, 1.0, 0.7], [0.0, -0.2, 0.4], [0.0, 0.0, 0.1]])
KM_PER_DEGREE = EARTH_RADIUS * np.pi / 180


class Simplices:
    """`corner` names the sensor that stands for each: itself, or the first of its twins.

    `dimension` is what the sensors span, which is 1 for a row of sensors on a map. `chart` gives their positions
    in it, with an extent of 1.
    """

    def __init__(self, sensors: Sites) -> None:
        self.sensors = sensors
        self._longitude = central_longitude(sensors) if sensors.geographic else 0.0
        self.coordinates = unwrapped(sensors, self._longitude)
        low, high = self.coordinates.min(axis=0), self.coordinates.max(axis=0)
        self._centre = self.coordinates.mean(axis=0)
        stretch = np.ones(len(low))
        if sensors.geographic:
            stretch[0] = np.cos(np.radians(self._centre[1]))
            stretch[2:] = 1e-3 / np.radians(EARTH_RADIUS)
        self._to_chart = np.diag(stretch / (((high - low) * stretch).max() or 1))
        _, _, axes = np.linalg.svd(self._charted(sensors), full_matrices=False)
        spanned = axes[np.ptp(self._charted(sensors) @ axes.T, axis=0) > 4 * _FLAT]
        self.dimension = len(spanned)
        if self.dimension < len(low):
            self._to_chart = self._to_chart @ spanned.T
        self._to_chart = self._to_chart @ _SHEAR[: self.dimension, : self.dimension]
        self.chart = self._charted(sensors)
        self.corner = _first_twins(self.chart)
        self._vertices = np.unique(self.corner)
        if self.dimension > 1:
            self._delaunay = Delaunay(self.chart[self._vertices])
            left_out, _, nearest = self._delaunay.coplanar.T
            merged = np.arange(len(sensors))
            merged[self._vertices[left_out]] = self._vertices[nearest]
            self.corner = merged[self.corner]

    @cached_property
    def cells(self) -> Indices:
        """A row of corners for each simplex. Intervals come in rising order."""
        if self.dimension > 1:
            return self._vertices[self._delaunay.simplices]
        if not self.dimension:
            return self._vertices[:, None]
        line = self._vertices[np.argsort(self.chart[self._vertices, 0])]
        return np.column_stack([line[:-1], line[1:]])

    @cached_property
    def on_hull(self) -> Mask:
        """Also true of the sensors along a straight edge."""
        if self.dimension < 2:
            return np.isin(self.corner, self.cells.ravel()[[0, -1]])
        depth = np.full(len(self.chart), np.inf)
        for plane in self._hull.equations:
            depth = np.minimum(depth, -(self.chart @ plane[:-1] + plane[-1]))
        return depth[self.corner] <= _FLAT

    def widest_gap(self) -> float:
        """The longest edge of the hull of a map, in typical spacings of the sensors."""
        edges = np.linalg.norm(np.diff(self.chart[self._rim], axis=1), axis=2)
        return float(edges.max() / np.sqrt(self._hull.volume / len(self._vertices)))

    def locate(self, points: Sites) -> tuple[Indices, Matrix]:
        """For each point, the corners to interpolate linearly from, and their weights.

        A point outside the hull stands for the nearest point on it; in 3-D, for the nearest sensor.
        """
        charted = self._charted(points)
        if not self.dimension:
            return self.cells[np.zeros(len(points), dtype=np.int64)], np.ones((len(points), 1))
        if self.dimension == 1:
            place = np.searchsorted(self.chart[self.cells[1:, 0], 0], charted[:, 0], side="right")
            start, end = self.chart[self.cells[place], 0].T
            share = ((charted[:, 0] - start) / (end - start)).clip(0, 1)
            return self.cells[place], np.column_stack([1 - share, share])
        distance, nearest = map(np.asarray, self._tree.query(charted))
        corners = np.repeat(self.corner[nearest, None], self.dimension + 1, axis=1)
        weights = np.zeros(corners.shape)
        weights[:, 0] = 1
        cell = self._delaunay.find_simplex(charted)
        cell[self._slivers[cell]] = -1
        inside = np.flatnonzero((cell >= 0) & (distance > _TWIN))
        outside = (cell < 0) & (distance > _TWIN)
        affine = self._delaunay.transform[cell[inside]]
        shares = np.einsum("ijk,ik->ij", affine[:, :-1], charted[inside] - affine[:, -1])
        corners[inside] = self.cells[cell[inside]]
        weights[inside] = np.column_stack([shares, 1 - shares.sum(axis=1)])
        if self.dimension == 2:
            corners[outside, :2], weights[outside, :2] = self._nearest_on_rim(charted[outside])
        return corners, weights

    def _charted(self, sites: Sites) -> Matrix:
        return np.einsum("ij,jk->ik", unwrapped(sites, self._longitude) - self._centre, self._to_chart)

    @cached_property
    def _hull(self) -> ConvexHull:
        return ConvexHull(self.chart[self._vertices])

    @cached_property
    def _slivers(self) -> Mask:
        """Flat cells along a straight edge. They join far sensors, past those that lie between."""
        steepest = np.abs(self._delaunay.transform[:, :-1]).max(axis=(1, 2))
        return self.on_hull[self.cells].all(axis=1) & ~(steepest < 0.1 / _FLAT)

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.chart)

    @cached_property
    def _rim(self) -> Indices:
        """The edges from each sensor on the hull to the next."""
        ring = np.unique(self.corner[self.on_hull])
        ring = ring[np.argsort(np.arctan2(self.chart[ring, 1], self.chart[ring, 0]))]
        return np.column_stack([ring, np.roll(ring, -1)])

    def _nearest_on_rim(self, charted: Matrix) -> tuple[Indices, Matrix]:
        start, end = self.chart[self._rim[:, 0]], self.chart[self._rim[:, 1]]
        edge, places = nearest_on(start, end, charted)
        share = np.linalg.norm(places - start[edge], axis=1) / np.linalg.norm(end - start, axis=1)[edge]
        return self._rim[edge], np.column_stack([1 - share, share])


def _first_twins(chart: Matrix) -> Indices:
    if not chart.shape[1]:
        return np.zeros(len(chart), dtype=np.int64)
    places, place = np.unique(chart, axis=0, return_inverse=True)
    a, b = cKDTree(places).query_pairs(_TWIN, output_type="ndarray").T
    _, cluster = connected_components(sparse.coo_array((np.ones(len(a)), (a, b)), (len(places), len(places))))
    cluster = cluster[place.ravel()]
    return np.unique(cluster, return_index=True)[1][cluster]
