"""A cube as a NetCDF-4 file."""

from pathlib import Path
from typing import Any

import numpy as np

from ....model.errors import InputError
from ..atomic import replacing
from .companions import remove_companions
from .cube import Cube, Variable

_TIME = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}


def write_netcdf(path: Path, cube: Cube) -> Path:
    from netCDF4 import Dataset

    with replacing(path) as draft:
        try:
            with Dataset(draft.absolute(), "w") as file:
                _fill(file, cube)
        except RuntimeError as error:  # how the library reports a full disk
            raise InputError(
                f"{path} cannot be written: {error}. Choose another folder with --out."
            ) from None
    remove_companions(path)
    return path


def _fill(file: Any, cube: Cube) -> None:
    file.setncatts(cube.attributes)
    for name, size in cube.sizes.items():
        file.createDimension(name, size)
    for name, variable in cube.coordinates.items():
        _add(file, name, _in_seconds(variable) if name == "time" else variable)
    listed = " ".join(
        name for name, variable in cube.coordinates.items() if variable.dimensions == ("point",)
    )
    for name, variable in cube.layers():
        attributes = variable.attributes | ({"coordinates": listed} if listed else {})
        _add(file, name, variable._replace(attributes=attributes), fill_value=np.nan, zlib=True, complevel=1)


def _in_seconds(variable: Variable) -> Variable:
    seconds = variable.values.astype("datetime64[us]").astype(np.int64) / 1e6
    return Variable(variable.dimensions, seconds, variable.attributes | _TIME)


def _add(file: Any, name: str, variable: Variable, **options: Any) -> None:
    stored = file.createVariable(name, variable.values.dtype, variable.dimensions, **options)
    # As bytes, since older readers know no attributes of the type string, which text beyond ASCII would become.
    stored.setncatts(
        {key: one.encode() if isinstance(one, str) else one for key, one in variable.attributes.items()}
    )
    stored[...] = variable.values
