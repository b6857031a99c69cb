"""An implicit mean between the sensors. Each sensor carries its jet: μ, then its row of ∂μ/∂γ."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Indices, Matrix, Vector
from ...errors import InputError
from ...geometry.sites import Sites
from ..nonlinear.explicit import finite, place_of
from ..prior import Prior
from .poisson import Poisson
from .simplices import Simplices

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_SHARES = (_NODES + 1) / 2


@dataclass(frozen=True, eq=False)
class InterpolatedPrior(Prior):
    """Linear within each interval, triangle or tetrahedron."""

    mesh: Simplices

    def anchors(self, points: Sites) -> Indices:
        return np.unique(self.mesh.locate(points)[0])

    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        corners, weights = self.mesh.locate(points)
        jets = carried[np.searchsorted(anchors, corners)]
        # As offsets from one corner, so that values near 1e9 lose no digits to the weights' rounding.
        jets = jets[:, 0] + np.einsum("pc,pcj->pj", weights, jets - jets[:, :1])
        return jets[:, 0], jets[:, 1:]


@dataclass(frozen=True, eq=False)
class BarPrior(Prior):
    """The solution of μ'' = source that takes the μ of the two neighbouring sensors, a and b.

    μ(s) = μ_a + t (μ_b − μ_a − I(b)) + I(s), with t = (s − a)/(b − a) and I(s) = ∫_a^s (s − u) source(u) du.
    Beyond the ends, the solution on the last interval goes on.
    """

    poisson: Poisson
    gamma: Vector

    def anchors(self, points: Sites) -> Indices:
        nodes = np.unique(self.poisson.mesh.locate(points)[0])
        return nodes[nodes < self.poisson.size]

    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        nodes = self.poisson.mesh.sensors
        corners, _ = self.poisson.mesh.locate(points)
        known = np.vstack([carried, self._ends()])
        left, right = known[
            np.searchsorted(np.append(anchors, np.arange(self.poisson.size, len(nodes))), corners.T)
        ]
        a, b = nodes[corners[:, 0]], nodes[corners[:, 1]]
        share = (points.coordinates - a.coordinates) / (b.coordinates - a.coordinates)
        with np.errstate(all="ignore"):
            whole, part = (self._integral(a, b, upto) for upto in (np.ones_like(share), share))
            jets = left + share * (right - left - whole) + part
        if len(wrong := np.flatnonzero(~finite(jets))):
            raise InputError(
                f"{self.poisson.source.label} is not finite between the sensors at {place_of(a, wrong[0])} and "
                f"{place_of(b, wrong[0])}, or from there to the point {place_of(points, wrong[0])}."
            )
        return jets[:, 0], jets[:, 1:]

    def _ends(self) -> Matrix:
        """The jets of the ends that have no sensor."""
        poisson = self.poisson
        jets = np.zeros((len(poisson.mesh.sensors) - poisson.size, 1 + len(self.gamma)))
        for value, (node, *_) in poisson.boundaries:
            if node >= poisson.size:
                jets[node - poisson.size] = value.jets(
                    poisson.mesh.sensors[node : node + 1], self.gamma[None]
                )[0, 0]
        return jets

    def _integral(self, a: Sites, b: Sites, share: Matrix) -> Matrix:
        """I at that share of the way from a to b, by Gauss-Legendre. Covariates are linear in between."""

        def along(start: Array, end: Array) -> Vector:
            return (start[:, None] + (end - start)[:, None] * share * _SHARES).ravel()

        covariates = {name: along(column, b.covariates[name]) for name, column in a.covariates.items()}
        points = Sites(along(a.coordinates[:, 0], b.coordinates[:, 0])[:, None], a.axes, covariates)
        source = self.poisson.source.jets(points, self.gamma[None]).reshape(len(a), len(_SHARES), -1)
        length = share * (b.coordinates - a.coordinates)
        return np.where(
            length == 0, 0, length**2 * np.einsum("q,pqj->pj", _WEIGHTS / 2 * (1 - _SHARES), source)
        )
