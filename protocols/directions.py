"""The estimate of a field of directions, whose two quantities are the north and east parts of vectors.

The kernel and the noise are fitted on the part of the vectors that varies most, and serve the other part too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array, Indices, Mask, Matrix, Vector
from ..model.model import Model
from ..model.observations import Observations
from ..model.posterior.directions import Directions, turned
from ..model.settings import SuspectSettings
from ..model.transform import RADIAN, direction
from .estimate import Estimated, Solution, estimate
from .faults import Verdicts, name_outliers
from .network.neighbourhood import Neighbourhood

_REPEATS = 2


class _Spread(NamedTuple):
    sensors: float
    total: Vector
    products: Matrix


async def estimate_directions(
    net: Neighbourhood, model: Model, vectors: Observations, hint: dict[str, float]
) -> Estimated:
    """A sensor is suspect if either part is. With `suspects.leave_out`, both parts do without it."""
    north, east = (vectors.where((vectors.quantity == part) & (vectors.count > 0)) for part in (0, 1))
    keeping = replace(
        model, settings=model.settings.model_copy(update={"suspects": SuspectSettings(leave_out=False)})
    )
    used, found = north.count > 0, Verdicts.sound(len(north))
    left = _REPEATS if model.settings.suspects.leave_out else 0
    while True:
        posterior, along, across = await _both_parts(net, keeping, north, east, used, hint)
        found.score[used] = np.hypot(along.verdicts.score, across.verdicts.score)
        found.outlier[used] = along.fault | across.fault
        residual = posterior.north_east(along.verdicts.residual, across.verdicts.residual)
        found.residual[used] = direction(north.average[used] - residual[0], east.average[used] - residual[1])
        if not left or not len(along.outliers.faults()[0]) + len(across.outliers.faults()[0]):
            break
        used &= ~found.outlier
        left -= 1

    z, average = np.zeros((2, len(north))), direction(north.average, east.average)
    assert along.solution.z is not None and across.solution.z is not None
    z[:, used] = posterior.north_east(along.solution.z, across.solution.z)
    clockwise = z[1] * np.cos(average / RADIAN) - z[0] * np.sin(average / RADIAN)
    rows, expected = replace(north, average=average), found.residual.copy()
    found.residual[:] = 0
    named, _ = await name_outliers(net, rows, found, expected, None)
    return replace(
        along,
        solution=replace(_joined(posterior, along.solution, across.solution), z=clockwise[used]),
        sensors=net.layout.sensors[net.own[north.sensor]],
        observed=replace(rows, sensor=np.arange(len(rows))),
        verdicts=found,
        used=used,
        fault=found.outlier,
        outliers=named._replace(event=np.full(len(named.event), -1)),
        rounds=across.rounds,
        vectors=np.array([north.average, east.average, *z]),
    )


async def _both_parts(
    net: Neighbourhood,
    model: Model,
    north: Observations,
    east: Observations,
    used: Mask,
    hint: dict[str, float],
) -> tuple[Directions, Estimated, Estimated]:
    axis, gain = await _main_axis(net, np.column_stack([north.average, east.average])[used])
    # Readings scatter around the circle. So whichever way they point, σ² is the scatter of both parts together.
    first, second = (
        replace(north, average=gain * average, scatter=north.scatter + east.scatter).where(used)
        for average in turned(north.average, east.average, axis)
    )
    along = await estimate(net, model, first, hint)
    across = await estimate(net, replace(model, pinned=along.solution.posterior.covariance), second, {})
    return Directions(along.solution.posterior, across.solution.posterior, axis, gain), along, across


async def _main_axis(net: Neighbourhood, vectors: Matrix) -> tuple[float, float]:
    """The direction in which the vectors vary most, and the gain that makes a degree of turn a step of 1 along it.

    Errors turn a vector. Where the vectors point all ways, one part shows only half of that variance.
    """
    spread = await net.sum_parts(_Spread(len(vectors), vectors.sum(axis=0), vectors.T @ vectors))
    mean, products = (each / max(spread.sensors, 1) for each in (spread.total, spread.products))
    # The excess over 1 settles it where all sensors agree, and whole degrees keep it clear of rounding.
    scatter = products - (1 + 1e-9) * np.outer(mean, mean)
    axis = round(RADIAN * np.arctan2(2 * scatter[0, 1], scatter[0, 0] - scatter[1, 1]) / 2 + 0.123) % 180
    across = np.array([-np.sin(axis / RADIAN), np.cos(axis / RADIAN)])
    shown = across @ products @ across / (np.trace(products) or 1)
    return float(axis), round(max(float(shown), 0.5) ** -0.5, 2)


def _joined(posterior: Directions, along: Solution, across: Solution) -> Solution:
    """The mean's parameters are for the north and east parts of a vector of length 1."""
    values: dict[str, float] = {}
    errors: dict[str, float | None] = {}
    for name, error in along.errors.items():
        parts = posterior.north_east(np.array(along.values[name]), np.array(across.values[name]))
        for side, value in zip(("north", "east"), parts, strict=True):
            values[f"{side}_{name}"] = float(value / RADIAN)
            errors[f"{side}_{name}"] = error and error / RADIAN

    def part(rows: Indices) -> Array:
        return np.stack([along.part(rows), across.part(rows)], axis=1)

    return replace(
        along,
        posterior=posterior,
        part=part,
        values=values,
        errors=errors,
        converged=along.converged and across.converged,
    )
