"""A mean that solves a user's own equations F_i(neighbours' places, neighbours' μ; γ) = 0, or Poisson's on the sensors.

Between the sensors it is interpolated. Each sensor carries its jet for that: μ, then its row of J.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Indices, Matrix, Vector
from ..errors import InputError
from ..geometry.sites import Sites
from ..plugins import ImplicitMean
from .linear import Prior
from .nonlinear import STEP, Parameters, UserCode, finite, place_of
from .poisson import Poisson
from .simplices import Simplices


def stencils(name: str, plugin: ImplicitMean, sensors: Sites) -> list[Indices]:
    """For each sensor: itself, then its neighbours in the user's order."""
    code, size = UserCode(name), len(sensors)
    lists: list[list[int]] = []
    with code.guarded(f"to list the neighbours of {size} sensor(s)", arithmetic=False):
        lists = [[operator.index(other) for other in row] for row in plugin.neighbours(code.places(sensors))]
    if len(lists) != size:
        raise InputError(f"{code.label} lists neighbours for {len(lists)} sensors, and there are {size}.")
    for sensor, others in enumerate(lists):
        if len({sensor, *others}) <= len(others) or not all(0 <= other < size for other in others):
            raise InputError(
                f"{code.label} gives sensor number {sensor} the neighbours {others[:20]}. They must be numbers "
                f"from 0 to {size - 1}, each once, and without the sensor's own."
            )
    return [np.array([sensor, *others]) for sensor, others in enumerate(lists)]


class Equations:
    """Those of one agent's sensors. `unit` is a change of μ that matters, which sets the step of a difference."""

    def __init__(
        self,
        name: str,
        plugin: ImplicitMean,
        parameters: Parameters,
        places: Sequence[tuple[str, Sites]],
        unit: float,
    ) -> None:
        self._plugin, self._parameters, self.unit = plugin, parameters, unit
        self._code = UserCode(name)
        self._places = [(f'at sensor "{sensor}"', self._code.places(sites)) for sensor, sites in places]
        self.label = self._code.label
        self.starts = np.cumsum([0, *(len(sites) for _, sites in places)])

    def residuals(self, mu: Matrix, gammas: Matrix) -> Matrix:
        """F for each own sensor and trial. `mu` has a row for each member of each stencil in turn."""
        found = np.full((len(self._places), len(gammas)), np.nan)
        for trial, gamma in enumerate(map(self._parameters.named, gammas)):
            for row, (where, at) in enumerate(self._places):
                with self._code.guarded(where):
                    around = mu[self.starts[row] : self.starts[row + 1], trial].copy()
                    found[row, trial] = float(self._plugin.residual(at, around, gamma))
        return found

    def slopes(self, mu: Matrix, gammas: Matrix) -> tuple[Matrix, Array]:
        """∂F/∂μ in the shape of `mu`, and ∂F/∂γ for each own sensor and trial."""
        by_mu = np.full(mu.shape, np.nan)
        by_gamma = np.full((len(self._places), *gammas.shape), np.nan)
        for trial, gamma in enumerate(gammas):
            for row, (where, at) in enumerate(self._places):
                members = slice(self.starts[row], self.starts[row + 1])
                with self._code.guarded(where):
                    by_mu[members, trial], by_gamma[row, trial] = self._slopes(at, mu[members, trial], gamma)
        return by_mu, by_gamma

    def _slopes(self, at: dict[str, Vector], mu: Vector, gamma: Vector) -> tuple[Vector, list[Array]]:
        plugin, named = self._plugin, self._parameters.named(gamma)
        if plugin.derivatives is not None:
            by_mu, by_gamma = plugin.derivatives(at, mu.copy(), named)
            return np.reshape(by_mu, len(mu)), self._code.by_parameter(by_gamma, self._parameters)
        # In between the size of μ and that of its changes: F may bend on either scale.
        size = np.abs(mu) + self.unit
        steps = np.diag(STEP * np.cbrt(size * self.unit**2))
        highs, lows = mu + steps, mu - steps
        widths = np.diag(highs - lows)
        by_mu = [
            plugin.residual(at, high, named) - plugin.residual(at, low, named)
            for high, low in zip(highs, lows, strict=True)
        ]
        by_gamma = self._parameters.differences(lambda moved: plugin.residual(at, mu.copy(), moved), gamma)
        return np.divide(by_mu, widths), by_gamma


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
        of_known = np.append(anchors, np.arange(self.poisson.size, len(nodes)))
        left, right = known[np.searchsorted(of_known, corners.T)]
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
