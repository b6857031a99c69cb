"""The region in which an equation holds: an interval, a box or a polygon, and a polygon's triangles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import ConvexHull, Delaunay

from ..arrays import Indices, Mask, Matrix, Vector
from ..errors import InputError
from ..geometry.sites import Sites
from ..geometry.space import central_longitude, unwrapped
from .nonlinear import place_of

_ON_EDGE = 1e-4  # of the extent: a sensor this far outside has only had its position rounded
_PAIRS = 1 << 20  # of a point and an edge, at once
_HALVINGS = 30  # of a piece of the outline, until it is the edge of a triangle
_RINGS = 0.4 ** np.arange(1, 4)  # around a corner that points inwards, in spacings


@dataclass(frozen=True)
class Domain:
    """`bounds` has the range of each coordinate. A polygon also has `corners`, anticlockwise."""

    bounds: tuple[tuple[float, ...], ...]
    corners: tuple[tuple[float, ...], ...]
    geographic: bool

    @classmethod
    def of(cls, given: Sequence[tuple[float, float]] | None, sensors: Sites, *, hull: bool) -> Self:
        """As `mean.domain` spells it. Left out, it is the sensors' box, or with `hull` their convex hull."""
        places = unwrapped(sensors, central_longitude(sensors) if sensors.geographic else 0.0)
        axes = places.shape[1]
        if given is None:
            corners = places[ConvexHull(places - places[0]).vertices] if hull and axes == 2 else None
            bounds = np.column_stack([places.min(axis=0), places.max(axis=0)])
        elif len(given) == axes:
            corners, bounds = None, np.array(given)
        elif axes == 2 and len(given) > 2:
            corners = _polygon(np.array(given))
            bounds = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
        else:
            wanted = "[[low, high]]" if axes == 1 else "[low, high] for each, or the corners of a polygon"
            raise InputError(f"mean.domain: the sensors have {axes} coordinate(s), so give {wanted}.")
        if not (bounds[:, 0] < bounds[:, 1]).all():
            cause = "The sensors span none, so give it." if given is None else "Give each as [low, high]."
            raise InputError(f"mean.domain needs a range of each coordinate, with low < high. {cause}")
        if sensors.geographic and (np.ptp(bounds[0]) > 180 or np.abs(bounds[1]).max() > 90):
            raise InputError(
                "mean.domain must lie within 180 degrees of longitude, and between the poles. Around a pole, "
                "project the positions to x and y."
            )
        if corners is None or _area(corners) > (1 - 1e-9) * np.ptp(bounds, axis=1).prod():
            corners = np.zeros((0, 2))
        return cls(
            tuple(map(tuple, bounds.tolist())), tuple(map(tuple, corners.tolist())), sensors.geographic
        )

    def coordinates(self, sites: Sites) -> Matrix:
        """With longitudes on the domain's side of the date line."""
        return unwrapped(sites, sum(self.bounds[0]) / 2)

    def require_inside(self, sensors: Sites) -> None:
        places, (low, high) = self.coordinates(sensors), np.array(self.bounds).T
        nearest = places.clip(low, high)
        if self.corners:
            start = np.array(self.corners)
            outside = ~inside(start, places)
            nearest[outside] = nearest_on(start, np.roll(start, -1, axis=0), places[outside])[1]
        if len(wrong := np.flatnonzero((np.abs(places - nearest) > _ON_EDGE * (high - low)).any(axis=1))):
            raise InputError(
                f"mean.domain leaves out {len(wrong):,} sensor(s), the first at {place_of(sensors, wrong[0])}. "
                "Widen it, or leave them out of the data."
            )


def _polygon(corners: Matrix) -> Matrix:
    """Anticlockwise, and without a corner that repeats the one before."""
    corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
    along = np.roll(corners, -1, axis=0) - corners
    sides = np.sign(_cross(along[:, None], corners - corners[:, None]))
    straddles = sides * np.roll(sides, -1, axis=1) < 0
    if len(corners) < 3 or not _area(corners) or (straddles & straddles.T).any():
        raise InputError(
            "mean.domain: give the corners in their order around the polygon. No edges may cross."
        )
    return corners if _area(corners) > 0 else corners[::-1]


def _cross(a: Matrix, b: Matrix) -> Vector:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _area(corners: Matrix) -> float:
    offsets = corners - corners[0]
    return float(_cross(offsets, np.roll(offsets, -1, axis=0)).sum()) / 2


def inside(corners: Matrix, points: Matrix) -> Mask:
    """Whether a ray from each point crosses the outline an odd number of times."""
    odd = np.zeros(len(points), dtype=np.bool_)
    for start, end in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        between = (start[1] > points[:, 1]) != (end[1] > points[:, 1])
        odd ^= between & ((_cross(end - start, points - start) > 0) == (end[1] > start[1]))
    return odd


def nearest_on(start: Matrix, end: Matrix, points: Matrix) -> tuple[Indices, Matrix]:
    """For each point, the nearest of some edges, and the nearest place on it."""
    edges = np.empty(len(points), dtype=np.int64)
    places = np.empty_like(points)
    along = end - start
    for rows in np.array_split(np.arange(len(points)), 1 + len(points) * len(start) // _PAIRS):
        offsets = points[rows, None] - start
        shares = (np.einsum("pek,ek->pe", offsets, along) / np.square(along).sum(axis=1)).clip(0, 1)
        edges[rows] = edge = np.square(offsets - shares[:, :, None] * along).sum(axis=2).argmin(axis=1)
        places[rows] = start[edge] + shares[np.arange(len(rows)), edge, None] * along[edge]
    return edges, places


class Triangulation:
    """About `count` triangles that fill a polygon. The first `outline` of its `vertices` go round the edge."""

    def __init__(self, corners: Matrix, count: int) -> None:
        # The corners of a grid's cell lie on one circle, so rounding would choose its diagonal. A shear decides it.
        self._origin = corners.min(axis=0)
        self._to_chart = np.array([[1, 1e-5], [0, 1]]) / np.ptp(corners, axis=0).max()
        corners = (corners - self._origin) @ self._to_chart
        following = np.roll(corners, -1, axis=0)
        lengths = np.linalg.norm(following - corners, axis=1)
        spacing = max((_area(corners) / count / 0.433) ** 0.5, float(lengths.sum()) / count)
        outline, within = _scatter(corners, lengths, spacing)
        # With a frame around them, no flat triangles form along straight edges.
        frame = np.array([[-3.0, -3.1], [4.2, -3.0], [4.0, 4.3], [-3.4, 4.0]])
        for _ in range(_HALVINGS):
            self._delaunay = Delaunay(np.vstack([outline, within, frame]))
            cells, size = self._delaunay.simplices.astype(np.int64), len(outline)
            self._kept = inside(corners, self._delaunay.points[cells].mean(axis=1))
            self.cells: Indices = cells[self._kept]
            self._cell_of_edge = np.full(size, -1)
            for one, other in ((0, 1), (1, 2), (2, 0)):
                start, end = self.cells[:, one], self.cells[:, other]
                on_outline = (start < size) & (end == (start + 1) % size)
                self._cell_of_edge[start[on_outline]] = np.flatnonzero(on_outline)
            if not len(missing := np.flatnonzero(self._cell_of_edge < 0)):
                self.outline = size
                self.vertices: Matrix = self._delaunay.points @ np.linalg.inv(self._to_chart) + self._origin
                return
            if size > 100 * (count + len(corners)):
                break
            outline = np.insert(
                outline, missing + 1, (outline[missing] + outline[(missing + 1) % size]) / 2, 0
            )
        raise InputError("mean.domain: the polygon touches itself, or has a sliver. Simplify it.")

    def locate(self, points: Matrix) -> tuple[Indices, Matrix]:
        """Each point's triangle, and its weights on the corners. One outside stands for the nearest on the edge."""
        charted = (points - self._origin) @ self._to_chart
        found = self._delaunay.find_simplex(charted)
        cell, outside = (np.cumsum(self._kept) - 1)[found], (found < 0) | ~self._kept[found]
        start = self._delaunay.points[: self.outline]
        edge, charted[outside] = nearest_on(start, np.roll(start, -1, axis=0), charted[outside])
        cell[outside] = self._cell_of_edge[edge]
        a, b, c = np.moveaxis(self._delaunay.points[self.cells[cell]] - charted[:, None], 1, 0)
        areas = np.column_stack([_cross(b, c), _cross(c, a), _cross(a, b)])
        return cell, areas / areas.sum(axis=1, keepdims=True)


def _scatter(corners: Matrix, lengths: Vector, spacing: float) -> tuple[Matrix, Matrix]:
    """Points along the outline, and within. They close in on corners that point inwards, where μ is steep."""
    following = np.roll(corners, -1, axis=0)
    heading = (following - corners) / lengths[:, None]
    inward = _cross(np.roll(heading, 1, axis=0), heading) < -0.5
    outline: list[Matrix] = []
    for edge, length in enumerate(lengths.tolist()):
        pieces = int(np.ceil(length / spacing - 1e-6))
        distances, rings = [np.arange(pieces) * length / pieces], _RINGS * length / pieces
        if inward[edge]:
            distances.append(rings)
        if inward[(edge + 1) % len(corners)]:
            distances.append(length - rings)
        outline.append(corners[edge] + np.sort(np.concatenate(distances))[:, None] * heading[edge])

    columns, rows = np.meshgrid(*(np.arange(top / spacing / 0.866 + 1) for top in corners.max(axis=0)))
    lattice = spacing * np.column_stack([(columns + rows % 2 / 2).ravel(), 0.866 * rows.ravel()])
    turns = np.arange(7) * 2 * np.pi / 7
    circle = np.column_stack([np.cos(turns), np.sin(turns)])
    groups = [(lattice, spacing)]
    groups += [((corners[inward, None] + r * circle).reshape(-1, 2), r) for r in (_RINGS * spacing).tolist()]
    within: list[Matrix] = []
    for points, gap in groups:
        points = points[inside(corners, points)]
        clearance = np.linalg.norm(points - nearest_on(corners, following, points)[1], axis=1)
        within.append(points[clearance > 0.55 * gap])
    return np.vstack(outline), np.vstack(within)
