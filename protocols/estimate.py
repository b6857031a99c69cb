"""One epoch's estimate, from the census to the ML step and the test for broken sensors."""

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Mask, Vector
from ..model.model import Model
from ..model.nearby import Nearby
from .census import Moments, take_census
from .joint_fit import fit_jointly
from .layout import Layout
from .mean_fit import MeanFit
from .neighbourhood import Neighbourhood
from .suspects import find_suspects

_REPEATS = 4  # of the whole estimate, at most, when suspects are left out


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
    """With `suspects.leave_out`, it starts again without the suspects until no new one turns up."""
    net, census = await take_census(net, moments)
    moments, level = moments.where(moments.count > 0), census.level
    used, suspect = (np.full(len(net.own), value) for value in (True, False))
    score = np.zeros(len(net.own))
    repeats = _REPEATS if model.settings.suspects.leave_out else 0
    while True:
        kernel, system, fit = await fit_jointly(net, model, moments.where(used), level, hint)
        rounds = net.post.round
        score[used], suspect[used] = await find_suspects(
            net, system, fit, moments.average[used], bool(kernel.fitted)
        )
        if not repeats or not len(leaving := await net.union(net.own[suspect[used]])):
            break
        net, used, repeats = net.without(leaving), ~suspect, repeats - 1
        # A wild reading would cost the others their digits if it stayed in the level.
        level = float((await net.sum(moments.average[used].sum(keepdims=True)))[0]) / len(net.layout)
    warnings = census.warnings + kernel.warnings + fit.warnings
    if twins := np.count_nonzero(system.nearby.twins):
        warnings.append(
            f"{twins} sensors share their position with another and have no noise: they are averaged."
        )
    return Posterior(
        net, system.nearby, system.noise, fit, kernel.fitted, used, score, suspect, rounds, warnings
    )
