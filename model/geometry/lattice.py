"""Finds the regular lattice that points lie on, in any order and with holes, so that they can be a raster."""

from dataclasses import dataclass

import numpy as np

from .. import limits
from ..arrays import Indices, Matrix, Vector
from .sites import Sites

_OFF_CENTRE = 0.02  # of a cell: coordinates in files are rounded
_CELLS_PER_POINT = 100  # any rounded coordinates lie on some lattice, but on a nearly empty one


@dataclass(frozen=True, eq=False)
class Axis:
    first: float  # the centre of the lowest cell
    step: float
    size: int
    cells: Indices  # of each point

    @property
    def centres(self) -> Vector:
        return self.first + self.step * np.arange(self.size, dtype=np.float64)

    @property
    def edges(self) -> tuple[float, float]:
        return self.first - self.step / 2, self.first + self.step * (self.size - 0.5)


@dataclass(frozen=True, eq=False)
class Lattice:
    x: Axis
    y: Axis

    def raster(self, values: Vector) -> Matrix:
        """A value for each point as an image: north is up, and a hole is NaN."""
        image = np.full((self.y.size, self.x.size), np.nan)
        image[::-1][self.y.cells, self.x.cells] = values
        return image


def find_lattice(plane: Matrix, cells_per_point: float = _CELLS_PER_POINT) -> Lattice | None:
    x = _axis(plane[:, 0])
    y = x and _axis(plane[:, 1])
    if not (x and y):
        return None
    cells = x.size * y.size
    filled = cells <= cells_per_point * len(plane)
    return Lattice(x, y) if filled or (cells <= limits.RASTER_CELLS and _side_by_side(x, y)) else None


def _side_by_side(x: Axis, y: Axis) -> bool:
    """Whether most points have a neighbour in the next cell, as in a grid under the mask of a river or of islands."""
    cells = y.cells * (x.size + 1) + x.cells
    return bool(np.mean(np.isin(cells + 1, cells) | np.isin(cells + x.size + 1, cells)) > 0.5)


def eastings(sites: Sites) -> Vector:
    """The first coordinate. Longitudes move by whole turns if that joins a region that the date line cuts."""
    east = sites.coordinates[:, 0]
    if not sites.geographic or not len(east) or np.ptp(east) <= 180:
        return east
    around = np.unique(east % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if gaps.max() <= 1.5 * (360 - np.ptp(east)) or gaps.max() <= 1.5 * np.median(gaps) < 90:
        return east
    # Mid-gap is a safe place to cut, whatever the rounding.
    cut = (around[np.argmax(gaps)] + gaps.max() / 2) % 360
    cut -= 360 if cut + gaps.max() / 2 > 180 else 0
    return east - 360 * np.floor((east - cut) / 360)


def _axis(values: Vector) -> Axis | None:
    levels = np.unique(values)
    if len(levels) < 2:
        return None
    gaps, span = np.diff(levels), float(levels[-1] - levels[0])
    gaps = gaps[gaps > 1e-7 * span]  # smaller ones are two spellings of one level
    if not len(gaps):
        return None
    count = int(np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum())
    first, step = float(levels[0]), span / count
    offsets = (levels - first) / step
    if np.abs(offsets - np.rint(offsets)).max() > _OFF_CENTRE:
        return None
    return Axis(first, step, count + 1, np.rint((values - first) / step).astype(np.int64))
