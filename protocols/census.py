"""The first step of an epoch: who has readings, and at about what level."""

from typing import NamedTuple

import numpy as np

from ..model.errors import InputError
from ..model.observations import Observations
from .network.neighbourhood import Neighbourhood


class Census(NamedTuple):
    level: float  # the mean of the sensors' averages
    warnings: list[str]


async def take_census(net: Neighbourhood, moments: Observations) -> tuple[Neighbourhood, Census]:
    """The network without the sensors that have no readings."""
    net.note("census")
    active = moments.count > 0
    average = moments.average[active]
    totals = await net.sum(
        np.array([len(average), np.count_nonzero(average == 0), average.sum()], dtype=float)
    )
    sensors, zeros = round(totals[0]), round(totals[1])
    if not sensors:
        raise InputError("no sensor has a reading.")
    if sensors < len(net.layout):
        net = net.without(await net.union(net.own[~active]))
    warnings: list[str] = []
    if sensors == 1:
        warnings.append("Only one sensor has readings, so the estimate says little about other places.")
    elif zeros > sensors / 2:
        warnings.append(
            f"{zeros:,} of {sensors:,} sensors read exactly zero. A Gaussian field describes that poorly, "
            "so take the band as rough."
        )
    return net, Census(float(totals[2]) / sensors, warnings)
