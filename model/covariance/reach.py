"""How far points are from what the sensors can tell of."""

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Vector
from ..geometry.sites import Sites
from ..geometry.space import Space
from .kernels import Covariance


def supports_away(covariance: Covariance, sensors: Sites, points: Sites) -> Vector:
    """The distance from each point to its nearest sensor, in ranges. From 1 on, the map there is the mean."""
    space, kernel = Space(sensors, covariance.anisotropy), covariance.kernel
    tree = cKDTree(space.positions(sensors), balanced_tree=False)
    distance, _ = tree.query(space.positions(points), p=np.inf if kernel.product else 2)
    return np.asarray(distance, dtype=np.float64) / kernel.range
