"""Each sensor over time, with its gaps filled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Columns, Indices, Mask, Matrix, Vector
from ..geometry.sites import Sites
from .cells import as_dates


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

    `mean` and `std` are the field's. `filled` is what this sensor would read, its own offset and drift
    included, and its band holds 95% of single readings. All but `std` are in the readings' units.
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

    def columns(self) -> dict[str, NDArray[Any]]:
        """The columns of series.csv, in order: one sensor's steps, then the next one's."""
        names = ("count", "average", "mean", "std", "filled", "filled_lower", "filled_upper", "strayed")
        return {
            "sensor": np.repeat(np.array(self.ids, dtype=object), len(self.time)),
            "time": np.tile(as_dates(self.time), len(self.ids)),
            **{name: getattr(self, name).ravel() for name in names},
        }
