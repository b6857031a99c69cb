"""What is learnt of a mixed network's rows before the fit: each class's scale, its faults, and its size."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...model.arrays import Mask, Matrix, Vector, runs
from ...model.mixed.regression import Units
from ...model.mixed.rows import Classes, Surroundings
from ...model.model import Model
from ...model.observations import Observations
from ...model.outliers import Outliers
from ...model.settings import ModelSettings
from ...model.transform import Transform
from ..census import Census
from ..estimate import Screening
from ..network.neighbourhood import Neighbourhood
from ..review import Review
from .announce import Announced, net_of_rows

_FEW = 5  # rows, whose spread says too little of a class
_ROUNDING = 1e-9  # of a mean: a smaller spread is none


@dataclass(eq=False)
class Screened:
    """Each but the last two has an entry for each own row."""

    rows: Observations  # on the scale
    solved: Observations  # with stand-ins for the censored ones
    score: Vector
    fault: Mask
    outliers: list[Outliers]  # of each class, with rows for sensors
    transform: Transform  # of the mapped quantity

    def put(self, own: Mask, of_class: Screening) -> None:
        for whole, part in ((self.rows, of_class.rows), (self.solved, of_class.solved)):
            for name in ("average", "scatter", "error", "censored"):
                getattr(whole, name)[own] = getattr(part, name)
        self.score[own], self.fault[own] = of_class.verdicts.score, of_class.fault


async def screen(net: Neighbourhood, model: Model, announced: Announced, around: Surroundings) -> Screened:
    """Each class by itself, as one map in which rows are witnesses of those in the same step.

    The largest class of sensors comes first, and settles the scale of the map.
    """
    rows, table, classes = announced.rows, announced.table, Classes.of(model.settings.calibration)
    every, positions = np.arange(len(table)), around.paced(max(around.paces))
    found = Screened(
        rows=table.where(every),
        solved=table.where(every),
        score=np.zeros(len(table)),
        fault=np.full(len(table), False),
        outliers=[],
        transform=model.transform,
    )
    in_turn = sorted(runs(rows.of_class), key=lambda each: (each[0] in classes.quantities, -len(each[1])))
    for number, members in in_turn:
        among = net_of_rows(net, rows.sensor[members], positions[members])
        own = rows.of_class[announced.own] == number
        observed = replace(table.where(own), sensor=every[: own.sum()], step=np.zeros_like(table.step[own]))
        if number in classes.quantities:
            asked = await _of_quantity(among, model, observed, found.transform)
        elif classes.anchored and found.transform.settings.scale == "auto":
            asked = model.on_scale(await _linear(among, model, observed))
        else:
            asked = model.on_scale(found.transform)
        screening = Screening(Census(among, observed, among.own[:0], []), asked, None)
        await screening.screen(test=number > 0 or not classes.anchored)
        if number not in classes.quantities:
            found.transform = screening.transform
        found.put(own, screening)
        found.outliers.append(screening.outliers._replace(sensor=members[screening.outliers.sensor]))
    return found


async def _of_quantity(net: Neighbourhood, model: Model, rows: Observations, mapped: Transform) -> Model:
    """Quantities that rise together do so on one scale. So it takes a curved one from the map, if it can."""
    model = Model(ModelSettings(suspects=model.settings.suspects))
    if not mapped.curved:
        return model
    alike = model.transform.on(mapped.settings.scale)
    (refused,) = await net.sum((~alike.admits(rows.average)).sum(dtype=np.float64, keepdims=True))
    return model if round(refused) else model.on_scale(alike)


async def _linear(net: Neighbourhood, model: Model, rows: Observations) -> Transform:
    """A gain and an offset are stated in the readings' unit. A scale that starts at zero still gives a floor."""
    found = model.transform
    if model.learns_scale:
        found = await Review(net, rows, None).choose_scale(found)
    if found.curved and found.settings.bounds is None:
        found = found.within(0.0, None)
    return found.on("linear")


class _Sizes(NamedTuple):
    rows: Vector  # of each class, and then of each covariate
    total: Vector


async def find_units(
    net: Neighbourhood, model: Model, announced: Announced, average: Vector, used: Mask
) -> Units:
    """From the own rows' averages on the scale. Covariates count only where they are known, and act."""
    calibration = model.settings.calibration
    classes, of_class = Classes.of(calibration), announced.rows.of_class[announced.own]
    size = len(classes.names)
    covariates = announced.table.covariates[:, : len(calibration.covariates)]
    acting = np.isin(of_class, classes.calibrated or [0])[:, None] & ~np.isnan(covariates)
    member = used[:, None] & np.hstack([of_class[:, None] == np.arange(size), acting])
    values = np.hstack([average[:, None].repeat(size, axis=1), covariates])
    count, centres, spreads = await moments(net, values, member)

    of_sensors = slice(classes.of_sensors)
    usual = spreads[count[of_sensors].argmax()] or _ROUNDING * (abs(centres[0]) or 1)
    spreads[of_sensors] = np.where((count >= _FEW) & (spreads > 0), spreads, usual)[of_sensors]
    spreads[spreads == 0] = 1
    if model.settings.mean.kind == "zero":
        centres[0] = 0
    if classes.known is not None:
        centres[classes.known] = centres[0]
    return Units(centres[:size], spreads[:size], centres[size:], spreads[size:])


async def moments(net: Neighbourhood, values: Matrix, member: Mask) -> tuple[Vector, Vector, Vector]:
    """The count, the mean and the std of each column's members."""
    sizes = await net.sum_parts(_Sizes(member.sum(axis=0), np.where(member, values, 0).sum(axis=0)))
    count = np.round(sizes.rows)
    centres = _rounded(sizes.total / np.maximum(count, 1))
    squares = await net.sum(np.square(np.where(member, values - centres, 0)).sum(axis=0))
    spreads = _rounded(np.sqrt(np.maximum(squares, 0) / np.maximum(count, 1)))
    return count, centres, np.where(spreads > _ROUNDING * np.abs(centres), spreads, 0)


def _rounded(values: Vector) -> Vector:
    """So that the rounding of a sum does not move the search. Any units would do."""
    return np.array([float(f"{value:.9g}") for value in values.tolist()])
