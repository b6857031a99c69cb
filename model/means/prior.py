"""A fitted mean, between the sensors."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Indices, Matrix, Vector
from ..sites import Sites
from .linear import LinearMean


class Prior(Protocol):
    def anchors(self, points: Sites) -> Indices:
        """The sensors, rising, that the mean at these points is interpolated from. None if it is explicit."""
        ...

    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        """μ and ∂μ/∂γ at the points. `carried` has a row for each of `anchors`, from its owner."""
        ...


@dataclass(frozen=True, eq=False)
class LinearPrior:
    """μ(s) = level + basis(s) · γ. The level is kept apart so that values near 1e9 lose no digits."""

    mean: LinearMean
    gamma: Vector
    level: float

    def anchors(self, points: Sites) -> Indices:
        return np.zeros(0, dtype=np.int64)

    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        basis = self.mean.basis(points)
        return self.level + basis @ self.gamma, basis
