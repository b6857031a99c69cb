"""The first step of an epoch: who has readings, and at about what level."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.errors import InputError
from ..model.notices import model as notices
from ..model.notices.notice import Notice
from ..model.observations import Observations
from .network.neighbourhood import Neighbourhood


class Census(NamedTuple):
    net: Neighbourhood  # without the sensors that have no readings
    observed: Observations  # the own rows that hold any, with their sensors numbered as in `net.own`
    level: float  # the mean of the sensors' averages
    notices: list[Notice]


async def take_census(net: Neighbourhood, observed: Observations) -> Census:
    net.note("census")
    observed = observed.where(observed.count > 0)
    rows = np.bincount(observed.sensor, minlength=len(net.own))
    active = rows > 0
    average = np.bincount(observed.sensor, observed.average, len(net.own))[active] / rows[active]
    totals = await net.sum(
        np.array([len(average), np.count_nonzero(average == 0), average.sum()], dtype=float)
    )
    sensors, zeros = round(totals[0]), round(totals[1])
    if not sensors:
        raise InputError("no sensor has a reading.")
    if sensors < len(net.layout):
        net = net.without(await net.union(net.own[~active]))
    said: list[Notice] = []
    if sensors == 1:
        said.append(notices.one_sensor())
    elif zeros > sensors / 2:
        said.append(notices.mostly_zero(zeros, sensors))
    observed = replace(observed, sensor=(np.cumsum(active) - 1)[observed.sensor])
    return Census(net, observed, float(totals[2]) / sensors, said)
