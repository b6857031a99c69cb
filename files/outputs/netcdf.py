"""The field as arrays with named axes, by the CF conventions: what field.nc and `Result.to_xarray` hold."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import limits
from ...model.arrays import Indices, Matrix, Vector
from ...model.errors import InputError
from ...model.extras import require_extra
from ...model.field import Field
from ...model.geometry.grid import Axis, eastings, find_lattice
from ...model.geometry.sites import Sites
from ...model.units import in_udunits
from ..crs import parsed
from .atomic import remove_companions, replacing

if TYPE_CHECKING:
    import xarray

_MEANINGS = {
    "prior_mean": "fitted mean of {}",
    "mean": "{}",
    "std": "standard deviation of {}",
    "std_plugin": "standard deviation of {}, with the mean's parameters taken as known",
    "std_reading": "standard deviation of a new reading of {}",
    "lower": "lower end of the 95% band of {}",
    "upper": "upper end of the 95% band of {}",
    "median": "median of {}",
    "reading_lower": "lower end of the 95% band of a new reading of {}",
    "reading_upper": "upper end of the 95% band of a new reading of {}",
    "draws": "draw of {}, given the readings",
}
_WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]',
}
_PER_LEVEL = 4  # points at least, or z is the height of a surface and no axis
_TIME = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
_LENGTHS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US_survey_foot"}


@dataclass(frozen=True)
class Quantity:
    name: str
    unit: str
    warnings: tuple[str, ...]
    threshold: float | None = None  # of "chance_above"

    def of_layer(self, layer: str) -> dict[str, Any]:
        name, unit = self.name, self.unit
        if layer == "chance_above":
            meaning = f"chance that {name} is above {self.threshold} {unit}".rstrip()
            return {"long_name": meaning, "units": "1", "threshold": self.threshold}
        found = {
            "long_name": _MEANINGS.get(layer, layer).format(name),
            "units": in_udunits(unit, self.name, difference=layer.startswith("std")),
        }
        if found["units"] != unit:
            found["original_units"] = unit
        if layer == "mean":
            found["ancillary_variables"] = "std lower upper"
        return {key: text for key, text in found.items() if text}

    def attributes(self) -> dict[str, str]:
        """A file travels without its summary, so it carries the warnings."""
        found = {"Conventions": "CF-1.8", "title": f"Estimate of {self.name}", "source": "fieldmesh"}
        found["history"] = "Written by fieldmesh"  # with no date, so that equal results give equal bytes
        return found | ({"comment": "\n".join(self.warnings)} if self.warnings else {})


def grid_mapping(points: Sites, crs: str | None) -> dict[str, Any]:
    if crs is None or len(points.axes) == 1:
        return dict(_WGS84) if points.geographic else {}
    with warnings.catch_warnings(action="ignore"):  # about parameters that only the WKT holds
        return parsed(crs).to_cf()


def axis_attributes(points: Sites, crs: str | None) -> dict[str, dict[str, Any]]:
    """Nothing says whether z is a height or a depth, so it claims to be neither."""
    east, north = _plane(points, crs)
    found = [east | {"axis": "X"}, north | {"axis": "Y"}, {"units": "m"} if points.geographic else {}]
    time = {"standard_name": "time", "long_name": "time", "axis": "T"}
    return {name: {"long_name": name} | own for name, own in zip(points.axes, found, strict=False)} | {
        "time": time
    }


def _plane(points: Sites, crs: str | None) -> tuple[dict[str, str], ...]:
    system = None if crs is None else parsed(crs)
    if system is not None and system.is_geographic and system.is_derived:  # as under a rotated pole
        names, units = ("grid_longitude", "grid_latitude"), ("degrees",) * 2
    elif points.geographic or (system is not None and system.is_geographic):
        names, units = ("longitude", "latitude"), ("degrees_east", "degrees_north")
    elif system is None:
        return {}, {}
    else:
        unit = system.axis_info[0]
        length = _LENGTHS.get(unit.unit_name, f"{unit.unit_conversion_factor!r} m")
        names, units = ("projection_x_coordinate", "projection_y_coordinate"), (length,) * 2
    return tuple({"standard_name": name, "units": unit} for name, unit in zip(names, units, strict=True))


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: NDArray[Any]
    attributes: dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Arrangement:
    """`cells` has each point's place in the flat array. None where that is its row."""

    sizes: dict[str, int]
    coordinates: dict[str, tuple[str, Vector]]  # each with its dimension
    cells: Indices | None


def first_step(field: Field) -> tuple[Sites, NDArray[np.datetime64] | None]:
    """The points of one step with the times of all, if each step has the same points. Otherwise all, and None."""
    times = field.columns().get("time")
    if times is None or not len(times):
        return field.points, None
    count = int(np.argmax(times != times[0])) or len(times)
    if len(times) % count:
        return field.points, None
    steps, places = times.reshape(-1, count), field.points.coordinates.reshape(len(times) // count, -1)
    regular = (
        (steps == steps[:, :1]).all() and (steps[1:, 0] > steps[:-1, 0]).all() and (places == places[0]).all()
    )
    return (field.points[:count], steps[:, 0].astype("datetime64[ns]")) if regular else (field.points, None)


class Cube:
    """Points on a lattice make a grid, with NaN in its holes. Others make a list along the dimension "point"."""

    def __init__(
        self,
        field: Field,
        grid: tuple[int, ...] | None,
        quantity: Quantity,
        crs: str | None,
        draws: Matrix | None = None,
    ) -> None:
        self._columns, self._quantity, self._draws = field.columns(), quantity, draws
        points, self._steps = first_step(field)
        own_times = self._steps is None and "time" in self._columns
        self._places = (None if own_times else _as_grid(points, grid)) or _as_list(points)
        self.sizes = ({} if self._steps is None else {"time": len(self._steps)}) | self._places.sizes
        limits.require(
            math.prod(self.sizes.values()), limits.RASTER_CELLS, "raster cells", "Use a coarser grid."
        )
        about = axis_attributes(points, crs)
        self.coordinates = {
            name: Variable((dimension,), values, about[name])
            for name, (dimension, values) in self._places.coordinates.items()
        }
        if self._steps is not None:
            self.coordinates["time"] = Variable(("time",), self._steps, about["time"])
        elif own_times:
            times = self._columns["time"].astype("datetime64[ns]")
            self.coordinates["time"] = Variable(("point",), times, about["time"])
        if draws is not None:
            self.sizes = {"draw": len(draws)} | self.sizes
            limits.require(
                math.prod(self.sizes.values()), limits.DRAWN, "cells in all draws", "Ask for fewer."
            )
            attributes = {"standard_name": "realization", "long_name": "draw", "units": "1"}
            self.coordinates["draw"] = Variable(
                ("draw",), np.arange(1, len(draws) + 1, dtype=np.int32), attributes
            )
        if mapping := grid_mapping(points, crs):
            self.coordinates["crs"] = Variable((), np.array(0, np.int32), mapping)
        self.attributes: Mapping[str, str] = quantity.attributes()

    def layers(self) -> Iterator[tuple[str, Variable]]:
        """One at a time, as a grid with holes takes more memory than the field itself."""
        of_field = tuple(name for name in self.sizes if name != "draw")
        for name, values in self._columns.items():
            if name not in self.coordinates:
                yield name, self._layer(name, values, of_field)
        if self._draws is not None:
            yield "draws", self._layer("draws", self._draws, tuple(self.sizes))

    def _layer(self, name: str, values: NDArray[Any], dimensions: tuple[str, ...]) -> Variable:
        if (cells := self._places.cells) is not None:
            maps = values.reshape(-1, len(cells))
            values = np.full((len(maps), math.prod(self._places.sizes.values())), np.nan)
            values[:, cells] = maps
        mapping = {"grid_mapping": "crs"} if "crs" in self.coordinates else {}
        shape = [self.sizes[dimension] for dimension in dimensions]
        return Variable(dimensions, values.reshape(shape), self._quantity.of_layer(name) | mapping)


def _as_list(points: Sites) -> _Arrangement:
    columns = zip(points.axes, points.coordinates.T, strict=True)
    return _Arrangement({"point": len(points)}, {name: ("point", column) for name, column in columns}, None)


def _as_grid(points: Sites, grid: tuple[int, ...] | None) -> _Arrangement | None:
    if grid is not None:
        strides = np.cumprod([1, *grid]).tolist()
        axes = [points.coordinates[: strides[at + 1] : strides[at], at] for at in range(len(grid))]
        return _arranged(points, axes, None)
    if len(points.axes) == 1:
        rising = len(points) and (np.diff(points.coordinates[:, 0]) > 0).all()
        return _arranged(points, [points.coordinates[:, 0]], None) if rising else None
    plane = np.column_stack([eastings(points), points.coordinates[:, 1]])
    if (lattice := find_lattice(plane, cells_per_point=1)) is None:
        return None
    axes = [_centres(lattice.x, plane[:, 0]), _centres(lattice.y, plane[:, 1])]
    cells = lattice.y.cells * lattice.x.size + lattice.x.cells
    if len(points.axes) == 3:
        levels, level = np.unique(points.coordinates[:, 2], return_inverse=True)
        if _PER_LEVEL * len(levels) > len(points):
            return None
        axes, cells = [*axes, levels], cells + level * lattice.x.size * lattice.y.size
    return _arranged(points, axes, cells) if len(np.unique(cells)) == len(cells) else None


def _centres(axis: Axis, given: Vector) -> Vector:
    """The points' own digits where they differ by rounding alone, so that users can select by them."""
    centres = axis.centres
    if np.abs(centres[axis.cells] - given).max() <= 1e-6 * axis.step:
        centres[axis.cells] = given
    return centres


def _arranged(points: Sites, axes: list[Vector], cells: Indices | None) -> _Arrangement:
    slowest_first = list(zip(points.axes, axes, strict=True))[::-1]
    sizes = {name: len(axis) for name, axis in slowest_first}
    return _Arrangement(sizes, {name: (name, axis) for name, axis in slowest_first}, cells)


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


def as_dataset(cube: Cube) -> "xarray.Dataset":
    require_extra("xarray", "Result.to_xarray()")
    from xarray import Dataset

    layers = {name: tuple(variable) for name, variable in cube.layers()}
    coordinates = {name: tuple(variable) for name, variable in cube.coordinates.items()}
    return Dataset(layers, coordinates, dict(cube.attributes)).copy(deep=True)
