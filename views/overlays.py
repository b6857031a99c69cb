"""What lies on a map beside its sensors: the outlines and the means of areas, and the tracks of moving sensors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..model.arrays import Indices, Mask, Matrix, Vector
from ..model.field import AreaTable

_DETAILS = (
    16_000,
    8_000,
    4_000,
    2_000,
    1_000,
    500,
)  # cells across all lines, within which corners are dropped
_STRETCH = 100  # corners of a track that are kept or dropped together
_JUMP = 8.0  # usual moves of its sensor: a longer one is a gap in a track
_LONGEST_MOVE = 0.1  # of the width of all tracks


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines on the plane, one after the other. Each array has a row for each corner."""

    corners: Matrix
    line: Indices  # it rises
    owner: Indices  # an area, or a row of `Marks`
    step: Vector  # the start of the step in which a sensor was there; NaN with no steps

    def __len__(self) -> int:
        return len(self.line)

    @classmethod
    def of_tracks(cls, sensor: Indices, places: Matrix, step: Vector) -> Self:
        """From readings, sorted by sensor and then by time. A track breaks where its sensor jumps."""
        moves = np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1)
        opens = np.diff(sensor, prepend=-1) != 0
        widest = _LONGEST_MOVE * np.ptp(places, axis=0).max()
        breaks = opens.copy()
        for rows in np.split(np.arange(len(sensor)), np.flatnonzero(opens)[1:]):
            if len(real := moves[rows[1:]][moves[rows[1:]] > 0]):
                breaks[rows] |= moves[rows] > min(_JUMP * np.median(real), widest)
        return cls(places, np.cumsum(breaks), sensor, step)

    def where(self, kept: Mask) -> Self:
        return type(self)(self.corners[kept], self.line[kept], self.owner[kept], self.step[kept])

    def thinned(self, most: int, *, closed: bool) -> Self:
        """Fine detail goes first, and then whole rings or stretches: a line that skips corners would mislead."""
        lines = self
        for cells in _DETAILS:
            if len(lines) <= most:
                return lines
            lines = lines._coarse(np.ptp(self.corners, axis=0).max() / cells or 1.0)
        opens = np.diff(lines.line, prepend=-1) != 0
        if not closed:
            opens[::_STRETCH] = True
        stride, lines = -(-len(lines) // most), replace(lines, line=np.cumsum(opens) - 1)
        lines = lines.where(lines.line % stride == 0)
        return lines.where(lines.line < lines.line[most]) if len(lines) > most else lines

    def apart(self) -> Matrix:
        """The corners, with a row of NaN between two lines. A lone corner comes twice, so that it shows as a dot."""
        starts = np.flatnonzero(np.diff(self.line, prepend=-1))
        ended = np.insert(self.corners, starts, self.corners[starts], axis=0)
        return np.insert(ended, starts + np.arange(len(starts)), np.nan, axis=0)

    def _coarse(self, side: float) -> Self:
        moved = np.diff(np.floor(self.corners / side), axis=0, prepend=np.nan).any(axis=1)
        return self.where(
            moved | (np.diff(self.line, prepend=-1) != 0) | (np.diff(self.line, append=-1) != 0)
        )


@dataclass(frozen=True, eq=False)
class AreaMeans:
    """`table` holds all areas at its first time, then all at the second, and so on."""

    table: AreaTable
    outlines: Lines
    middles: Matrix  # a place inside each
    of_periods: bool  # whether the times are those of periods, and not of steps

    def times(self) -> Vector:
        return np.zeros(0) if self.table.time is None else self.table.time[:: len(self.middles)]
