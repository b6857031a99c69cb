"""Chooses the ML step that suits the kind of mean."""

from ..model.arrays import Vector
from ..model.model import Model
from .linear_fit import fit_linear_mean, linear_mean
from .mean_fit import MeanFit
from .neighbourhood import Neighbourhood
from .system import LocalSystem


async def fit_mean(
    net: Neighbourhood,
    system: LocalSystem,
    model: Model,
    average: Vector,
    level: float,
    hint: dict[str, float],
) -> MeanFit:
    return await fit_linear_mean(net, system, linear_mean(net, model.settings.mean), average, level)
