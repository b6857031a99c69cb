"""Readings of several quantities in one column, told apart by another whose name does not give it away."""

from collections.abc import Sequence

import numpy as np

from ....model.arrays import Indices, Vector
from ..columns.cells import is_number
from ..formats.table import END, Cells
from ..sources import InputFile

_MOST_KINDS, _MOST_COLUMNS, _FEWEST_REPEATS = 50, 100, 5
_MOST_ROWS = 100_000
_EXPLAINED = 0.7  # of the variance among the readings of one sensor at one time


def dividing_column(
    log: InputFile, sensor: Indices, value: Vector, time: Vector | None
) -> tuple[int, list[str]] | None:
    """The column that best explains why one sensor has different readings at one time, with its cells."""
    taken = {log.sensor, log.value, log.error, *log.facts.values(), *log.time.columns, *log.table.spent}
    columns = [at for at, name in enumerate(log.table.names[:_MOST_COLUMNS]) if name and at not in taken]
    # With no times, a column of numbers may well be the time.
    columns = [
        at for at in columns if time is not None or not any(map(is_number, log.table.columns[at].head()))
    ]
    if not columns:
        return None
    rows = np.flatnonzero(~np.isnan(value) & (sensor >= 0))
    rows = rows[sensor[rows] % (1 + len(rows) // _MOST_ROWS) == 0][: 2 * _MOST_ROWS]  # whole sensors
    moment = 0 if time is None else np.nan_to_num(time[rows])
    _, group, sizes = np.unique(sensor[rows] + 1j * moment, return_inverse=True, return_counts=True)
    if np.count_nonzero(sizes > 1) < _FEWEST_REPEATS:
        return None
    # By rank, lest the quantity with the largest numbers hide the others.
    ranks = np.searchsorted(np.sort(value[rows]), value[rows])
    apart = ranks - (np.bincount(group, ranks) / sizes)[group]
    rows, apart = rows[sizes[group] > 1], apart[sizes[group] > 1]
    best, found = _EXPLAINED * float(apart @ apart), None
    # Of two columns that divide the rows alike, the one in words.
    for at in sorted(columns, key=lambda at: any(map(is_number, log.table.columns[at].head()))):
        kinds, kind = np.unique(_cells_at(log.table.columns[at], rows), return_inverse=True)
        if len(kinds) <= min(_MOST_KINDS, len(rows) / _FEWEST_REPEATS):
            explained = float((np.bincount(kind, apart) ** 2 / np.bincount(kind)).sum())
            if explained > best * (1 + 1e-9):
                best, found = explained, (at, kinds.tolist())
    return found


def _cells_at(column: Cells, rows: Indices) -> Sequence[str]:
    cells, start = list[str](), 0
    for block in column.blocks:
        end = start + block.count(END) + 1
        if own := (rows[slice(*np.searchsorted(rows, (start, end)))] - start).tolist():
            parts = block.split(END)
            cells += [parts[row].strip()[:100] for row in own]
        start = end
    return cells
