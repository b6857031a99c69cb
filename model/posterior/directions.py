"""Directions are mapped as vectors, so that 359° lies next to 1° and a field may turn full circle."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array, Indices, Matrix, Vector
from ..errors import InputError
from ..field import AtPoints, AtSensors
from ..geometry.sites import Sites
from ..transform import RADIAN, TURN, direction
from .posterior import Fetch, Functionals, Marginals, Normal, Posterior, Query, Region

_ANY_DIRECTION = TURN / 12**0.5  # the std of a direction that is not known at all
_NO_SUMS = "directions have no average over an area."


class Directions(Posterior):
    """`along` is of the vectors' part along `axis`, and `across` of that 90° clockwise from it, both times `gain`."""

    def __init__(self, along: Posterior, across: Posterior, axis: float, gain: float) -> None:
        super().__init__(along.layout, along.covariance)
        self.parts, self.axis, self.gain = (along, across), axis, gain
        self.method, self.row = along.method, (2, *along.row)

    def north_east(self, along: Array, across: Array) -> tuple[Array, Array]:
        return turned(along / self.gain, across / self.gain, -self.axis)

    async def _marginals(self, query: Query, fetch: Fetch) -> Marginals:
        fetched: dict[bytes, Array] = {}  # both parts read the same sensors

        async def first(sensors: Indices) -> Array:
            fetched[sensors.tobytes()] = rows = await fetch(sensors)
            return rows[:, 0]

        async def second(sensors: Indices) -> Array:
            return (fetched[key] if (key := sensors.tobytes()) in fetched else await fetch(sensors))[:, 1]

        along = await self.parts[0].marginals(query, first)
        across = await self.parts[1].marginals(query, second)
        found = Marginals(
            self._in_degrees(AtPoints.unpack(along.at_points), AtPoints.unpack(across.at_points)),
            self._in_degrees(AtSensors.unpack(along.at_sensors), AtSensors.unpack(across.at_sensors)),
        )
        found.spread = along.spread
        if along.local_z is not None and across.local_z is not None:
            found.local_z, found.east_z = self.north_east(along.local_z, across.local_z)
        return found

    async def _joint(self, functionals: Functionals, fetch: Fetch) -> Normal:
        raise InputError(_NO_SUMS)

    async def _visit(
        self, regions: Sequence[Sites], fetch: Fetch, look: Callable[[int, int, Region], None]
    ) -> None:
        raise InputError(_NO_SUMS)

    def _in_degrees(self, along: AtPoints | AtSensors, across: AtPoints | AtSensors) -> Matrix:
        """Both parts have the same stds. The shorter the vector is, the further such an error turns it."""
        north, east = self.north_east(along.mean, across.mean)
        length = np.hypot(north, east)
        return replace(
            along,
            prior_mean=direction(*self.north_east(along.prior_mean, across.prior_mean)),
            mean=direction(north, east),
            **{name: turning(std, length) for name, std in vars(along).items() if name.startswith("std")},
        ).pack()


def turning(std: Vector, length: Vector) -> Vector:
    """In degrees, of a vector of this length whose parts have this std."""
    return np.minimum(std * RADIAN / np.maximum(length, 1e-9), _ANY_DIRECTION)


def turned(north: Array, east: Array, degrees: float) -> tuple[Array, Array]:
    cosine, sine = np.cos(degrees / RADIAN), np.sin(degrees / RADIAN)
    return cosine * north + sine * east, cosine * east - sine * north
