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

    def value(self, points: Sites) -> Vector:
        return self.level + self.mean.basis(points) @ self.gamma

    def values(self) -> dict[str, float]:
        """γ in the user's units."""
        mean = self.mean
        return dict(
            zip(mean.names, (mean.to_user @ (self.gamma + self.level * mean.constant)).tolist(), strict=True)
        )

    def errors(self, covariance: Matrix) -> dict[str, float | None]:
        """Their standard errors, if γ has this covariance. None where the layout does not determine one."""
        mean = self.mean
        errors = np.sqrt(np.abs(np.einsum("ij,ij->i", mean.to_user @ covariance, mean.to_user))).tolist()
        return {name: errors[i] if mean.determined[i] else None for i, name in enumerate(mean.names)}
