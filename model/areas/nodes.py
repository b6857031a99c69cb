"""An area as places on a lattice, and what that costs."""

from typing import NamedTuple

import numpy as np

from ..arrays import Vector
from ..covariance.kernels import Kernel
from ..geometry.sites import Sites

_LATTICE = (
    0.23  # on a square lattice, a sum of K exceeds its integral by K(0) − K(0.23 spacings) for each node
)


class Nodes(NamedTuple):
    """The shares add up to 1. `spacing` is in the unit of the support."""

    sites: Sites
    shares: Vector
    spacing: float

    def roughness(self, kernel: Kernel) -> float:
        """Times Σ w², about the variance that a sum over the nodes has beyond that of the true average.

        Only a kernel's kink at zero counts, so the combination cancels its term in r².
        """
        here, near, far = kernel.at(_LATTICE * self.spacing * np.arange(3.0))
        return float(np.clip(2 * (here - near) - (here - far) / 2, 0, here))
