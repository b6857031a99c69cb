"""Directions are mapped as vectors, so that 359° lies next to 1° and a field may turn full circle.

The kernel and the noise are fitted on the part of the vectors that varies most, and serve the other part too.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...model.arrays import Array, Mask, Matrix, Vector
from ...model.model import Model
from ...model.observations import Observations
from ...model.settings import SuspectSettings
from ...model.transform import RADIAN
from ..estimate import REPEATS, Posterior, estimate
from ..network.neighbourhood import Neighbourhood


@dataclass(frozen=True, eq=False)
class Directions:
    """`along` is for the vectors' part along `axis`, and `across` for that 90° clockwise from it."""

    axis: float  # degrees
    gain: float  # by which both parts were multiplied
    along: Posterior
    across: Posterior

    @property
    def rounds(self) -> int:
        return self.along.rounds

    def hint(self) -> dict[str, float]:
        return self.along.hint()

    def north_east(self, along: Array, across: Array) -> tuple[Array, Array]:
        return _turned(along / self.gain, across / self.gain, -self.axis)


class _Spread(NamedTuple):
    sensors: float
    total: Vector
    products: Matrix


async def estimate_directions(
    net: Neighbourhood, model: Model, vectors: Observations, hint: dict[str, float]
) -> Directions:
    """A sensor is suspect if either part is. With `suspects.leave_out`, both parts do without it."""
    north, east = vectors.of_quantity(0), vectors.of_quantity(1)
    keeping = replace(model, settings=model.settings.model_copy(update={"suspects": SuspectSettings()}))
    active = north.count > 0
    used, score, suspect = active.copy(), np.zeros(len(active)), np.full(len(active), False)
    left = REPEATS if model.settings.suspects.leave_out else 0
    while True:
        found = await _both_parts(net, keeping, north, east, used, hint)
        scores = found.along.score, found.across.score
        score[used], suspect[used] = np.hypot(*scores), found.along.suspect | found.across.suspect
        if not left or (await net.sum(suspect[used].sum(dtype=np.float64, keepdims=True)))[0] < 0.5:
            along = replace(found.along, used=used[active], score=score[active], suspect=suspect[active])
            return replace(found, along=along)
        used, left = used & ~suspect, left - 1


async def _both_parts(
    net: Neighbourhood,
    model: Model,
    north: Observations,
    east: Observations,
    used: Mask,
    hint: dict[str, float],
) -> Directions:
    axis, gain = await _main_axis(net, np.column_stack([north.average, east.average])[used])
    # Readings scatter around the circle. So whichever way they point, σ² is the scatter of both parts together.
    first, second = (
        replace(north, count=north.count * used, average=gain * average, scatter=north.scatter + east.scatter)
        for average in _turned(north.average, east.average, axis)
    )
    along = await estimate(net, model, first, hint)
    across = await estimate(net, replace(model, pinned=along.nearby.covariance), second, {})
    return Directions(axis, gain, replace(along, rounds=across.rounds), across)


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


def _turned(north: Array, east: Array, degrees: float) -> tuple[Array, Array]:
    cosine, sine = np.cos(degrees / RADIAN), np.sin(degrees / RADIAN)
    return cosine * north + sine * east, cosine * east - sine * north
