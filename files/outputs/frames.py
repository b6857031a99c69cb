"""Tables as pandas frames, and a cube as an xarray dataset."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...model.extras import require_extra
from .gis.cube import Cube

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset


def as_frame(columns: Mapping[str, Any]) -> "DataFrame":
    require_extra("pandas", "Result.to_frame()")
    from pandas import DataFrame, to_datetime

    def typed(column: Any) -> Any:
        if not isinstance(column, np.ndarray):
            return list(column)
        return to_datetime(column, utc=True) if column.dtype.kind == "M" else column

    return DataFrame({name: typed(column) for name, column in columns.items()})


def as_dataset(cube: Cube) -> "Dataset":
    require_extra("xarray", "Result.to_xarray()")
    from xarray import Dataset

    layers = {name: tuple(variable) for name, variable in cube.layers()}
    coordinates = {name: tuple(variable) for name, variable in cube.coordinates.items()}
    return Dataset(layers, coordinates, dict(cube.attributes)).copy(deep=True)
