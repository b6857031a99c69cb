"""The other columns that have one number for each sensor, and so may explain the readings. The network scores them."""

import keyword
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Vector
from ...model.errors import InputError
from ...model.means.formula import CONSTANTS, FUNCTIONS
from .columns import InputFile, called, is_bookkeeping
from .dataset import Dataset
from .marks import marks_of_covariate
from .names import name_and_unit, words
from .numbers import Numbers
from .sensors import Identified
from .table import Table

_MOST = 20  # of one file
_SAMPLE = 20_000  # rows that show whether a column is the same for each sensor


def find_candidates(
    files: Sequence[InputFile], found: Identified, data: Dataset, covariates: Collection[str]
) -> dict[str, Vector]:
    """Under names that a formula can use."""
    columns: dict[str, Vector] = {}
    if data.position is not None:  # what stays the same along a track describes the sensor, and no place
        return columns
    for file, sensor in zip(files, found.of_rows, strict=True):
        for name, sensors, values in _offered(file, sensor, data, covariates):
            _enter(columns.setdefault(name, np.full(len(data.ids), np.nan)), sensors, values)
    columns = {
        name: one
        for name, one in columns.items()
        if (np.abs(one) <= limits.MAGNITUDE).all() and not marks_of_covariate(one)
    }
    if not columns:
        return {}
    counts = np.bincount(data.sensor, minlength=len(data.ids))
    active = counts > 0
    averages = np.bincount(data.sensor, data.value, len(data.ids))[active] / counts[active]
    return {
        name: one for name, one in columns.items() if not _gives_away(name, one[active], data.name, averages)
    }


def _offered(
    file: InputFile, sensor: Indices, data: Dataset, covariates: Collection[str]
) -> Iterator[tuple[str, Indices, Vector]]:
    """Each column's name, with the sensors and the numbers of some rows, which include one of each sensor."""
    table, heights = file.table, [file.roles["z"]] if "z" in file.roles and "z" not in data.sites.axes else []
    others = [at for at in (*heights, *file.others(covariates)) if not is_bookkeeping(table.names[at])]
    if not others:
        return
    last = np.full(len(data.ids) + 1, -1)
    last[sensor] = np.arange(len(sensor))
    rows = np.union1d(last[last >= 0], np.arange(0, len(sensor), 1 + len(sensor) // _SAMPLE))
    rows = rows[sensor[rows] >= 0]
    for at in others[:_MOST]:
        with suppress(InputError):  # a column that was not asked for must not stop the run
            if (name := _formula_name(table, at)) and name not in (*data.sites.variables(), *covariates):
                part = replace(table, columns=[table.columns[at]], names=("",)).take(rows)
                yield name, sensor[rows], Numbers(part, 0, "covariate", file.settings, None).values


def _enter(column: Vector, sensor: Indices, values: Vector) -> None:
    """A sensor with several values gets infinity."""
    sensor, values = sensor[~np.isnan(values)], values[~np.isnan(values)]
    column[sensor] = np.where(np.isnan(column[sensor]), values, column[sensor])
    column[sensor[column[sensor] != values]] = np.inf


def _formula_name(table: Table, column: int) -> str | None:
    for name in (table.names[column], "_".join(words(table.names[column]))):
        is_free = name.isidentifier() and not keyword.iskeyword(name) and name not in {*CONSTANTS, *FUNCTIONS}
        if is_free and called(table, name) == column:
            return name
    return None


def _gives_away(name: str, column: Vector, quantity: str, averages: Vector) -> bool:
    """A copy in another unit, a logarithm or an index of the readings orders the sensors as they do."""
    own, theirs = (set(words(name_and_unit(one)[0])) for one in (name, quantity))
    if theirs and theirs <= own:  # as in temp_max, or log_zinc
        return True
    return any((np.diff(signed[np.lexsort((signed, averages))]) >= 0).all() for signed in (column, -column))
