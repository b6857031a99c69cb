"""The points inside `predict.mask`."""

import numpy as np
import shapely

from ...model.arrays import Mask, Matrix
from ...model.geometry.sites import Sites
from .polygons import Polygons


class Outline:
    """All polygons of a file as one shape. `box` has the bounds of x in one row, and those of y in the other."""

    def __init__(self, polygons: Polygons) -> None:
        self._shape = shapely.union_all(polygons.shapes)
        shapely.prepare(self._shape)
        self.box: Matrix = np.reshape(self._shape.bounds, (2, 2)).T
        self.share = float(self._shape.area / np.ptp(self.box, axis=1).prod())  # of its box

    def holds(self, points: Sites) -> Mask:
        """A point on the outline is inside."""
        x, y = points.coordinates[:, :2].T
        inside = np.zeros(len(points), dtype=np.bool_)
        for turn in (0, -360, 360) if points.geographic else (0,):
            rows = np.flatnonzero((x + turn >= self.box[0, 0]) & (x + turn <= self.box[0, 1]))
            inside[rows] |= shapely.intersects_xy(self._shape, x[rows] + turn, y[rows])
        return inside
