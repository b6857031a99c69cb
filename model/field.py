"""The estimate of the field at a set of points."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from .arrays import Columns, Vector
from .geometry.sites import Sites
from .time.cells import as_dates

BAND = 1.96  # half the width of the 95% band, in std


@dataclass(frozen=True, eq=False)
class AtPoints(Columns):
    """An agent's answer for points, on the scale of the model. `Field` explains the names."""

    prior_mean: Vector
    mean: Vector
    std: Vector
    std_plugin: Vector
    std_reading: Vector


@dataclass(frozen=True, eq=False)
class AtSensors(Columns):
    """An agent's answer for sensors, on the scale of the model."""

    prior_mean: Vector
    mean: Vector
    std: Vector
    precision: Vector  # with which all other sensors predict this one's average


@dataclass(frozen=True, eq=False)
class Field:
    """A value for each point, in the order asked.

    `std_plugin` takes γ as known; `std` adds its uncertainty; `std_reading` adds the noise of one reading by
    a new sensor. `lower` and `upper` are mean ∓ 1.96 std. On the log scale the three stds stay on that scale,
    and the other four are transformed back.
    """

    points: Sites
    prior_mean: Vector
    mean: Vector
    std: Vector
    std_plugin: Vector
    std_reading: Vector
    lower: Vector
    upper: Vector
    time: Vector | None = field(default=None, kw_only=True)  # with [time]: each row's step, in POSIX seconds

    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns of field.csv, in order."""
        names = ("prior_mean", "mean", "std", "std_plugin", "std_reading", "lower", "upper")
        coordinates = dict(zip(self.points.axes, self.points.coordinates.T, strict=True))
        time = {} if self.time is None else {"time": as_dates(self.time)}
        return coordinates | {name: getattr(self, name) for name in names} | time
