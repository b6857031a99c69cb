"""A fitted mean, between the sensors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import Indices, Matrix, Vector
from ..geometry.sites import Sites
from .linear import LinearMean


class Prior(ABC):
    def anchors(self, points: Sites) -> Indices:
        """The sensors, rising, that the mean at these points is interpolated from. None if it is explicit."""
        return np.zeros(0, dtype=np.int64)

    @abstractmethod
    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        """μ and ∂μ/∂γ at the points. `carried` has a row for each of `anchors`, from its owner."""

    def local_basis(self, sensors: Sites, points: Sites) -> tuple[Indices, Matrix] | None:
        """For a mean too wide for rows of A⁻¹J to travel: the parameters that matter here, and J at the sensors."""
        return None


@dataclass(frozen=True, eq=False)
class LinearPrior(Prior):
    """μ(s) = level + basis(s) · γ. The level is kept apart so that values near 1e9 lose no digits."""

    mean: LinearMean
    gamma: Vector
    level: float

    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        basis = self.mean.basis(points)
        return self.level + basis @ self.gamma, basis
