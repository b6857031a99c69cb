"""A user's own equations F_i(neighbours' places, neighbours' μ; γ) = 0."""

import operator
from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Indices, Matrix, Vector
from ...errors import InputError
from ...geometry.sites import Sites
from ...plugins import ImplicitMean
from ..nonlinear.parameters import STEP, Parameters
from ..nonlinear.usercode import UserCode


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
        by_mu, by_gamma = np.full(mu.shape, np.nan), np.full((len(self._places), *gammas.shape), np.nan)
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
