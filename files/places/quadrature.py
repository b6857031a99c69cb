"""A polygon as nodes: the centroid of its part in each cell of a lattice, with that part's area."""

import math
from typing import Any

import numpy as np
import shapely

from ...model.arrays import Indices, Matrix, Vector
from .polygons import polygons_of

_QUARTERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def lattice_nodes(shape: Any, cell: Vector) -> tuple[Matrix, Vector]:
    """Squares are quartered down to one `cell`, so the work grows with the outline and not with the bounding box."""
    low, high = np.reshape(shape.bounds, (2, 2))
    origin = low - 0.382 * cell  # off the round numbers where users put their sensors
    in_cells = shapely.transform(shape, lambda at: (at - origin) / cell)
    side = 1 << math.ceil(math.log2(max(((high - origin) / cell).max(), 1)))
    parts = polygons_of([in_cells if in_cells.is_valid else shapely.make_valid(in_cells)])[0]
    corners, inner = np.zeros((len(parts), 2), dtype=np.int64), list[Matrix]()
    while side > 1:
        side //= 2
        parts, corners = _quartered(parts, corners, side)
        whole = shapely.area(parts) >= side * side * (1 - 1e-12)
        if whole.any():
            offsets = np.indices((side, side)).reshape(2, -1).T + 0.5
            inner.append((corners[whole, None] + offsets).reshape(-1, 2))
        parts, corners = parts[~whole], corners[~whole]
    nodes = np.vstack([*inner, shapely.get_coordinates(shapely.centroid(parts))])
    return origin + nodes * cell, np.append(np.ones(len(nodes) - len(parts)), shapely.area(parts))


def _quartered(parts: Any, corners: Indices, side: int) -> tuple[Any, Indices]:
    corners = (corners[:, None] + side * _QUARTERS).reshape(-1, 2)
    squares = shapely.box(*corners.T, *(corners + side).T)
    parts, source = polygons_of(shapely.intersection(parts.repeat(4), squares))
    return parts, corners[source]
