"""The field as arrays with named axes, by the CF conventions: what field.nc and `Result.to_xarray` hold."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....model import limits
from ....model.arrays import Indices, Vector
from ....model.field import Field
from ....model.geometry.lattice import Axis, eastings, find_lattice
from ....model.geometry.sites import Sites
from .cf import Quantity, axis_attributes, grid_mapping

_PER_LEVEL = 4  # points at least, or z is the height of a surface and no axis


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
        self, field: Field, grid: tuple[int, ...] | None, quantity: Quantity, crs: str | None
    ) -> None:
        self._columns, self._quantity = field.columns(), quantity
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
        if mapping := grid_mapping(points, crs):
            self.coordinates["crs"] = Variable((), np.array(0, np.int32), mapping)
        self.attributes: Mapping[str, str] = quantity.attributes()

    def layers(self) -> Iterator[tuple[str, Variable]]:
        """One at a time, as a grid with holes takes more memory than the field itself."""
        cells, shape = self._places.cells, tuple(self.sizes.values())
        mapping = {"grid_mapping": "crs"} if "crs" in self.coordinates else {}
        for name in [name for name in self._columns if name not in self.coordinates]:
            values = self._columns[name]
            if cells is not None:
                values = np.full((len(values) // len(cells), math.prod(self._places.sizes.values())), np.nan)
                values[:, cells] = self._columns[name].reshape(len(values), -1)
            yield (
                name,
                Variable(tuple(self.sizes), values.reshape(shape), self._quantity.of_layer(name) | mapping),
            )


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
