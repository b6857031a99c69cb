"""One epoch's estimate, from the census to the ML step and the test for broken sensors."""

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Mask, Vector
from ..model.covariance.cost import Method
from ..model.covariance.nearby import Nearby
from ..model.model import Model
from ..model.observations import Observations
from .census import take_census
from .fit.fitted_mean import FittedMean
from .fit.ml_step import fit_model
from .network.layout import Layout
from .network.neighbourhood import Neighbourhood
from .suspects import find_suspects

REPEATS = 4  # of the whole estimate, at most, without suspects


@dataclass(frozen=True, eq=False)
class Posterior:
    """What an agent keeps to answer for the field.

    `average` and `noise` have an entry for each own sensor in use; `used`, `score` and `suspect` one for each
    with readings.
    """

    net: Neighbourhood
    nearby: Nearby
    method: Method
    average: Vector
    noise: Vector
    fit: FittedMean
    fitted: list[str]  # the config keys that the network estimated
    structure: bool  # false if the kernel's fit found none in space
    memory: dict[str, float]  # of the kernel's fit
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
        return (
            {f"mean.{name}": value for name, value in self.fit.values.items()} | self.fit.memory | self.memory
        )


async def estimate(
    net: Neighbourhood, model: Model, moments: Observations, hint: dict[str, float]
) -> Posterior:
    """Suspects are set aside and the rest tested again. Only `suspects.leave_out` lets that change the answer."""
    if model.covariance() is None:  # a fit's sums are long, and would weigh on the root of a bushy tree
        net = net.slim()
    net, census = await take_census(net, moments)
    moments, level = moments.where(moments.count > 0), census.level
    score, suspect = np.zeros(len(net.own)), np.full(len(net.own), False)
    used, posterior = ~suspect, None
    for left in range(REPEATS, -1, -1):
        kernel, system, fit = fitted_model = await fit_model(net, model, moments.where(used), level, hint)
        if posterior is None or model.settings.suspects.leave_out:
            warnings = census.warnings + kernel.warnings + fit.warnings + _twins(system.nearby)
            # It shares `score` and `suspect`, which the tests go on to fill.
            solved = system.nearby, system.method, moments.average[used], system.noise, fit
            found = *solved, kernel.fitted, kernel.structure, kernel.memory
            posterior = Posterior(net, *found, used.copy(), score, suspect, net.mailbox.round, warnings)
        score[used], suspect[used], again = await find_suspects(net, model, moments.where(used), fitted_model)
        if not left or not len(again):
            break
        used[np.flatnonzero(used)[np.isin(net.own, again)]] = False
        net = net.without(again)
        # A wild reading would cost the others their digits if it stayed in the level.
        level = float((await net.sum(moments.average[used].sum(keepdims=True)))[0]) / len(net.layout)
    assert posterior is not None
    return posterior


def _twins(nearby: Nearby) -> list[str]:
    twins = np.count_nonzero(nearby.twins)
    warning = f"{twins} sensors share their position with another and have no noise: they are averaged."
    return [warning] if twins else []
