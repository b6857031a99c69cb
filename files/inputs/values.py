"""The numbers in each row of the logs: the value, other quantities, and the covariates of the calibration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.arrays import Indices, Mask, Vector
from ...model.errors import InputError
from ...model.notices import files as say
from . import mixtures
from .account import Account
from .columns import InputFile, about_columns, called, column_set, nearest
from .marks import find_marks, lone_extremes, marks_of_covariate, negative_codes, read_values
from .numbers import BELOW, Cell
from .settings import DataSettings
from .table import Column


class RowValues(NamedTuple):
    values: list[Vector]  # of each file, with NaN in the rows that are not used
    censored: Mask  # of the rows of all files
    unit: str


def joined(parts: Sequence[NDArray[Any]], kind: type = np.float64) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0, kind), *parts])


def read_quantity(
    logs: Sequence[InputFile],
    matching: Sequence[Mask],
    expected: Sequence[Mask],
    settings: DataSettings,
    account: Account,
) -> RowValues:
    """The value in the `matching` rows. Those in which one is `expected` and missing are counted as skipped."""
    if not logs:
        return RowValues([], np.zeros(0, bool), settings.unit or "")
    numbers = [read_values(*own, account) for own in zip(logs, matching, expected, strict=True)]
    values, doubtful = [own.values for own in numbers], list[float]()

    def skip(marks: list[float]) -> None:
        if marks:
            for log, value in zip(logs, values, strict=True):
                marked = np.isin(value, marks)
                account.count(say.marks_skipped, log.table.tally(marked), "skip_marks", marks=marks[:5])
                value[marked] = np.nan

    if settings.skip_marks:
        sure, doubtful = find_marks(joined(values))
        skip(sure)
        skip(negative_codes(joined(values), logs[0].table.names[logs[0].roles["value"]]))
    unit = mixtures.to_one_unit(logs, numbers, account)
    low, high = settings.valid_range or (-np.inf, np.inf)
    for log, value in zip(logs, values, strict=True):
        outside = (value < low) | (value > high)
        account.count(say.outside_valid_range, log.table.tally(outside), low=low, high=high)
        value[outside] = np.nan
    if settings.skip_marks and (doubtful := doubtful or lone_extremes(joined(values))):
        for log, value in zip(logs, values, strict=True):
            for row in np.flatnonzero(np.isin(value, doubtful))[:1].tolist():
                account.tell(
                    say.mark_in_doubt(
                        log.table.cell(row, log.roles["value"]), float(value[row]), settings.missing
                    )
                )
    return RowValues(values, joined([own.censored for own in numbers], bool), unit)


def read_secondary(
    logs: Sequence[InputFile], matching: Sequence[Mask], name: str, account: Account
) -> RowValues:
    """By the rules for the value, but for what the settings and the other columns say of that one alone."""
    files = [_alone(log, name) for log in logs]
    nowhere = [np.zeros(len(rows), bool) for rows in matching]
    found = read_quantity(files, matching, nowhere, files[0].settings, account)
    if all(np.isnan(values).all() for values in found.values):
        raise account.failure(f'data.secondary: column "{name}" has no number in the rows that are used.')
    return found


def _alone(log: InputFile, name: str) -> InputFile:
    """A file whose one column is its value."""
    table, at = log.table, column_set(log.table, name, True)
    if at is not None and at not in log.free():
        role = next((role for role, column in log.roles.items() if column == at), "time or position")
        raise InputError(
            f"{table.name}: column {table.label(at)} cannot be both {role} and in data.secondary."
        )
    column = Column.of(np.full(len(table), np.nan)) if at is None else table.columns[at]
    # data.detection_limit is that of the value, so here a bare "ND" tells no number.
    bare = (
        [text for text in column.texts if Cell.of(text)[:2] == (BELOW, "")] if column.floats is None else []
    )
    own = log.settings.model_dump(include={"readings", "skip_marks", "below_limit", "decimal"})
    settings = DataSettings(**own, value=1, missing=(*log.settings.missing, *bare))
    table = replace(
        table,
        names=(name if at is None else table.names[at],),
        columns=[column],
        units={0: table.units[at]} if at is not None and at in table.units else {},
        geometry={},
        spent=frozenset[int](),
        stacked=(),
    )
    return InputFile(table, settings, log.account, is_log=True)


def read_covariate(
    files: Sequence[InputFile], of_rows: Sequence[Indices], sensors: int, name: str, account: Account
) -> Vector:
    """Of the calibration, in each row of all logs: its own, or else its sensor's in the list, or else NaN."""
    columns = [called(file.table, name) for file in files]
    if all(at is None for at in columns):
        table = files[-1].table
        advice = nearest(name, table.names) + about_columns(table)
        raise InputError(f'{table.name} has no column "{name}" (calibration.covariates). {advice}')
    listed, parts = np.full(sensors + 1, np.nan), list[Vector]()
    for file, at, sensor in zip(files, columns, of_rows, strict=True):
        if at is not None and at == file.roles.get("value"):
            raise InputError(
                f'{file.table.name}: column "{name}" cannot be both value and in calibration.covariates.'
            )
        values = np.full(len(sensor), np.nan) if at is None else file.read(at, name, sensor >= 0)
        marks = marks_of_covariate(values) if file.settings.skip_marks else []
        marked = np.isin(values, marks) & (sensor >= 0)
        account.count(say.marks_as_missing, file.table.tally(marked), "skip_marks", marks=marks, name=name)
        values = np.where(marked, np.nan, values)
        if file.is_log:
            parts.append(np.where(np.isnan(values), listed[sensor], values))
        else:
            listed[sensor] = values
    return joined(parts)
