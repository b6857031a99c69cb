"""One epoch's estimate, from the census to the ML step."""

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Mask, Vector
from ..model.errors import InputError
from ..model.model import Model
from ..model.nearby import Nearby
from .census import Moments, take_census
from .fitting import fit_mean
from .layout import Layout
from .mean_fit import MeanFit
from .neighbourhood import Neighbourhood
from .system import build_system


@dataclass(frozen=True, eq=False)
class Posterior:
    """What an agent keeps to answer for the field.

    `noise` has an entry for each own sensor in use; `used`, `score` and `suspect` one for each with readings.
    """

    net: Neighbourhood
    nearby: Nearby
    noise: Vector
    fit: MeanFit
    fitted: list[str]  # the config keys that the network estimated
    used: Mask
    score: Vector
    suspect: Mask
    rounds: int
    warnings: list[str]

    @property
    def layout(self) -> Layout:
        return self.net.layout

    def hint(self) -> dict[str, float]:
        """Where the next estimate can start from."""
        return {f"mean.{name}": value for name, value in self.fit.values.items()}


async def estimate(net: Neighbourhood, model: Model, moments: Moments, hint: dict[str, float]) -> Posterior:
    net, census = await take_census(net, moments)
    moments = moments.where(moments.count > 0)
    covariance = model.covariance()
    if covariance is None:
        raise InputError("give kernel.family, kernel.variance, kernel.support and noise.variance.")
    system = await build_system(net, covariance, moments.count, model.settings.solver.iterations)
    fit = await fit_mean(net, system, model, moments.average, census.level, hint)
    used = np.ones(len(net.own), dtype=np.bool_)
    warnings = census.warnings + fit.warnings
    if twins := np.count_nonzero(system.nearby.twins):
        warnings.append(
            f"{twins} sensors share their position with another and have no noise: they are averaged."
        )
    return Posterior(
        net, system.nearby, system.noise, fit, [], used, np.zeros(len(used)), ~used, net.post.round, warnings
    )
