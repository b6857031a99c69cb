"""The estimate of the field's average over areas."""

from dataclasses import dataclass
from typing import Any

from ..arrays import Columns, Vector
from ..time.cells import as_dates


@dataclass(frozen=True, eq=False)
class AtAreas(Columns):
    """An agent's answer for areas, in the user's units."""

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
    time: Vector | None = (
        None  # with [time], in POSIX seconds: all areas at the first step, then at the second
    )

    def columns(self) -> dict[str, Any]:
        """The columns of areas.csv, in order."""
        values = {name: getattr(self, name) for name in ("mean", "std", "lower", "upper")}
        time = {} if self.time is None else {"time": as_dates(self.time)}
        return {"area": self.names} | values | time
