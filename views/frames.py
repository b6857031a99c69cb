"""Cuts a field's rows into frames, one for each step of time, and thins them to what a picture or a page holds."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array, Indices, Matrix, Vector
from ..model.field import Field
from ..model.geometry.grid import Axis, eastings, find_lattice
from ..model.geometry.sites import Sites
from .scene import Scene

_CELLS_PER_POINT = 20  # an emptier lattice is drawn as dots
_SLABS = 8
_HALF_DAY = 43_200  # seconds
_OWN_STEPS, _OWN_ROWS = 200, 25_000  # of points that each have a time: the table of both must stay small


class Spacing(NamedTuple):
    """Evenly spaced centres of cells."""

    first: float
    step: float
    size: int

    @property
    def edges(self) -> tuple[float, float]:
        return self.first - self.step / 2, self.first + self.step * (self.size - 0.5)


class Room(NamedTuple):
    """The most that is kept. `values` counts the places of all steps; steps go before a map gets coarser than
    `coarsest` places. Each step costs `beside` more."""

    values: int
    steps: int
    levels: int
    dots: int
    coarsest: int = 2_500
    beside: int = 0


@dataclass(frozen=True, eq=False)
class Frames:
    """The places are the cells of `grid`, by level, then row from the south, then column; or else `dots`."""

    rows: Indices  # of the field, for each step and place; -1 for a hole
    times: Vector  # of the steps; empty for a field with no time
    grid: tuple[Spacing, Spacing] | None
    dots: Matrix
    sensors: Matrix  # their coordinates, on the same side of the date line
    levels: list[str]  # empty unless the field has a third axis
    heights: Vector  # of the levels
    notes: list[str]  # on what was thinned
    middle: float | None  # the sensors' longitude, where they have one

    def take(self, column: Vector) -> Matrix:
        return np.where(self.rows < 0, np.nan, column[self.rows])

    def noting(self, note: str) -> "Frames":
        return replace(self, notes=[*self.notes, note])

    def beside(self, places: Array) -> Array:
        """Other coordinates, along the last axis, moved to the sensors' side of the date line."""
        places = places.copy()
        if self.middle is not None:
            places[..., 0] -= 360 * np.round((places[..., 0] - self.middle) / 360)
        return places

    def level_of(self, places: Matrix) -> Indices:
        return np.searchsorted((self.heights[1:] + self.heights[:-1]) / 2, places[:, -1])


def thinned(size: int, most: int) -> slice:
    """Evenly spaced rows, no more than can be shown."""
    return slice(0, size, max(1, -(-size // most)))


def some_steps(times: Vector, most: int, ahead: float | None) -> Indices:
    """Evenly spaced steps that end on the last one with readings, and then on the last forecast."""
    if len(times) <= most:
        return np.arange(len(times))
    past = int(np.searchsorted(times, np.inf if ahead is None else ahead))
    future = np.arange(past, len(times))[::-1]
    future = future[thinned(len(future), max(most // 4, 1))]
    stride = thinned(past, max(most - len(future), 1)).step
    step = np.median(np.diff(times))
    if step < _HALF_DAY and stride * step % _HALF_DAY == 0:  # the daily cycle would vanish
        stride += 1
    before = np.arange(past)[::-stride]
    return np.concatenate([future, before])[::-1]


def make_frames(scene: Scene, room: Room) -> Frames:
    times, rows, places, notes = _by_step(scene.field)
    both = Sites(np.vstack([places, scene.marks.sites.coordinates]), scene.field.points.axes)
    joined = np.column_stack([eastings(both), both.coordinates[:, 1:]])
    places, sensors = joined[: len(places)], joined[len(places) :]
    frames = Frames(
        rows,
        times,
        grid=None,
        dots=places,
        sensors=sensors,
        levels=[],
        heights=np.zeros(0),
        notes=notes,
        middle=float(sensors[:, 0].min() + sensors[:, 0].max()) / 2 if both.geographic else None,
    )
    frames, layered = _in_levels(frames, room.levels)
    fewest = room.coarsest * min(max(len(frames.levels), 1), 4)
    most = max(room.values // min(len(rows), room.steps) - room.beside, fewest)
    frames = (_as_grid(frames, most) if layered else None) or _as_dots(frames, min(most, room.dots))
    fitting = max(min(room.steps, room.values // (frames.rows.shape[1] + room.beside)), 2)
    if len(times) <= fitting:
        return frames
    steps = some_steps(times, fitting, scene.ahead)
    frames = frames.noting(f"The map shows {len(steps):,} of the {len(times):,} steps.")
    return replace(frames, rows=frames.rows[steps], times=times[steps])


def _by_step(field: Field) -> tuple[Vector, Indices, Matrix, list[str]]:
    """The times, the field's row for each step and place, the places, and a note if some rows are left out."""
    coordinates, rows = field.points.coordinates, np.arange(len(field.points))
    if field.time is None:
        return np.zeros(0), rows[None], coordinates, []
    times = np.unique(field.time)
    if len(rows) % len(times) == 0:
        blocks = coordinates.reshape(len(times), -1, coordinates.shape[1])
        if (field.time.reshape(len(times), -1) == times[:, None]).all() and (blocks == blocks[0]).all():
            return times, rows.reshape(len(times), -1), blocks[0], []
    times = times[thinned(len(times), _OWN_STEPS)]
    kept = np.flatnonzero(np.isin(field.time, times))
    kept = kept[thinned(len(kept), _OWN_ROWS)]
    places, place = np.unique(coordinates[kept], axis=0, return_inverse=True)
    table = np.full((len(times), len(places)), -1)
    table[np.searchsorted(times, field.time[kept]), place.ravel()] = kept
    note = f"The map shows {len(kept):,} of the {len(rows):,} points, at {len(times):,} of their times."
    return times, table, places, [note] if len(kept) < len(rows) else []


def _in_levels(frames: Frames, most: int) -> tuple[Frames, bool]:
    """Also whether the points lie in flat layers. Scattered ones are shown in slabs."""
    if frames.dots.shape[1] < 3:
        return frames, frames.dots.shape[1] == 2
    z = frames.dots[:, 2]
    heights = np.unique(z)
    layered = 4 * len(heights) <= len(z)
    count = min(most if layered else min(most, _SLABS), len(heights))
    chosen = heights[((np.arange(count) + 0.5) * len(heights) / count).astype(int)]
    frames = replace(frames, heights=chosen)
    if not layered:
        slabs = [z[frames.level_of(frames.dots) == level] for level in range(count)]
        return replace(frames, levels=[f"z {slab.min():.4g} to {slab.max():.4g}" for slab in slabs]), False
    kept = np.isin(z, chosen)
    if count < len(heights):
        frames = frames.noting(f"The map shows {count} of the {len(heights):,} levels.")
    levels = [f"z = {height:.5g}" for height in chosen]
    return replace(frames, rows=frames.rows[:, kept], dots=frames.dots[kept], levels=levels), True


def _as_grid(frames: Frames, most: int) -> Frames | None:
    lattice = find_lattice(frames.dots[:, :2], _CELLS_PER_POINT) if len(frames.dots) >= 9 else None
    if lattice is None:
        return None
    x, y, levels = lattice.x, lattice.y, max(len(frames.levels), 1)
    stride = max(math.isqrt(levels * x.size * y.size // most), 1)
    while levels * _every(x, stride).size * _every(y, stride).size > max(most, levels):
        stride += 1
    columns, lines = _every(x, stride), _every(y, stride)
    kept = np.flatnonzero((x.cells % stride == 0) & (y.cells % stride == 0))
    line = frames.level_of(frames.dots[kept]) * lines.size + y.cells[kept] // stride
    rows = np.full((len(frames.rows), levels * lines.size * columns.size), -1)
    rows[:, line * columns.size + x.cells[kept] // stride] = frames.rows[:, kept]
    if stride > 1:
        frames = frames.noting(
            f"The map shows one row and one column in {stride} of the grid's {x.size:,} by {y.size:,}."
        )
    return replace(frames, rows=rows, grid=(columns, lines), dots=frames.dots[:0])


def _every(axis: Axis, stride: int) -> Spacing:
    return Spacing(axis.first, axis.step * stride, -(-axis.size // stride))


def _as_dots(frames: Frames, most: int) -> Frames:
    size = len(frames.dots)
    kept = np.argsort(frames.dots[:, 0], kind="stable")[thinned(size, most)]
    if len(kept) < size:
        frames = frames.noting(f"The map shows {len(kept):,} of the {size:,} points.")
    return replace(frames, rows=frames.rows[:, kept], dots=frames.dots[kept])
