"""The estimate of the field: at points, at sensors over time, and over areas."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from .arrays import Columns, Indices, Mask, Matrix, Vector
from .clock import as_dates
from .geometry.sites import Sites

BAND = 1.96  # half the width of the 95% band, in std
Layer = Literal[
    "prior_mean",
    "mean",
    "std",
    "std_plugin",
    "std_reading",
    "lower",
    "upper",
    "median",
    "reading_lower",
    "reading_upper",
]
LAYERS: tuple[Layer, ...] = get_args(Layer)  # the columns of a `Field`, in order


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
    """A value for each point, in the order asked. All columns are in the readings' unit, on every scale.

    `mean` is the expected value. `std_plugin` takes γ as known; `std` adds its uncertainty; `std_reading` adds the
    noise of one reading by a new sensor. `lower`, `median` and `upper` are the field's quantiles at 2.5%, 50% and
    97.5%, and `reading_lower` and `reading_upper` those of such a reading. `level` and `level_std` are no columns:
    they are the mean and the std on the scale of the model, where the field is normal.
    """

    points: Sites
    prior_mean: Vector
    mean: Vector
    std: Vector
    std_plugin: Vector
    std_reading: Vector
    lower: Vector
    upper: Vector
    median: Vector
    reading_lower: Vector
    reading_upper: Vector
    level: Vector
    level_std: Vector
    time: Vector | None = field(default=None, kw_only=True)  # with [time]: each row's step, in POSIX seconds
    chance_above: Vector | None = field(default=None, kw_only=True)  # that it is above `predict.threshold`

    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns of field.csv, in order."""
        coordinates = dict(zip(self.points.axes, self.points.coordinates.T, strict=True))
        time = {} if self.time is None else {"time": as_dates(self.time)}
        chance = {} if self.chance_above is None else {"chance_above": self.chance_above}
        return coordinates | {name: getattr(self, name) for name in LAYERS} | time | chance


VALUES = (*LAYERS, "level", "level_std")  # all that a `Field` holds of each point, but for its time


@dataclass(frozen=True, eq=False)
class AtCells(Columns):
    """An agent's answer for cells, on the scale of the model."""

    count: Vector
    average: Vector
    strayed: Vector
    mean: Vector
    std: Vector
    filled: Vector
    filled_std: Vector


@dataclass(frozen=True, eq=False)
class Series:
    """Tables with a row for each of `ids` and a column for each step. `time` has the steps' starts.

    `mean` and `std` are the field's. `filled` is what this sensor is expected to read, its own offset and drift
    included. Its median and its band are those of single readings. All are in the readings' unit.
    """

    ids: tuple[str, ...]
    sites: Sites
    time: Vector  # POSIX seconds
    count: Indices
    average: Matrix  # NaN in a gap
    mean: Matrix
    std: Matrix
    filled: Matrix
    filled_lower: Matrix
    filled_upper: Matrix
    strayed: Mask  # the cell lies in a span in which its sensor is suspect
    filled_median: Matrix
    filled_level: Matrix  # these two are no columns: the mean and the std of such a reading on the scale
    filled_level_std: Matrix

    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns of series.csv, in order: one sensor's steps, then the next one's."""
        names = ("count", "average", "mean", "std", "filled", "filled_lower", "filled_upper")
        names += ("strayed", "filled_median")
        return {
            "sensor": np.repeat(np.array(self.ids, dtype=object), len(self.time)),
            "time": np.tile(as_dates(self.time), len(self.ids)),
            **{name: getattr(self, name).ravel() for name in names},
        }


@dataclass(frozen=True, eq=False)
class AtAreas(Columns):
    """An agent's answer for areas, in the readings' unit; for sound levels, of the energy."""

    mean: Vector
    std: Vector
    reached: Vector  # the share of the area that lies within one support of a sensor
    excess: Vector  # about the share of the variance that more nodes would take away


@dataclass(frozen=True, eq=False)
class AreaTable:
    """Each area's average, in the order given and in the readings' units on any scale. NaN where there is none."""

    names: tuple[str, ...]
    mean: Vector
    std: Vector
    lower: Vector
    upper: Vector
    # With [time], in POSIX seconds: all areas at the first step, then at the second.
    time: Vector | None = None
    chance_above: Vector | None = None

    def columns(self) -> dict[str, Any]:
        """The columns of areas.csv, in order."""
        values = {name: getattr(self, name) for name in ("mean", "std", "lower", "upper")}
        time = {} if self.time is None else {"time": as_dates(self.time)}
        chance = {} if self.chance_above is None else {"chance_above": self.chance_above}
        return {"area": self.names} | values | time | chance
