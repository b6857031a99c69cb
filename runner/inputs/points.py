"""The points to estimate at."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...model import limits
from ...model.errors import InputError
from ...model.geometry.sites import Sites
from .columns.numbers import Numbers
from .columns.roles import Roles
from .formats.files import named, read_table
from .formats.rows import CUT_OFF, OVERFULL, STRAY, TOTAL
from .formats.table import Table
from .places import read_facts
from .settings import DataSettings


def load_points(
    path: Path, settings: DataSettings | None, axes: tuple[str, ...], covariates: Sequence[str]
) -> Sites:
    """A point for each row, in order. The results are matched to the rows by position, so none is skipped."""
    # The names of columns carry over from the readings; how that file was written does not.
    carried = settings.model_dump(include={*axes, "decimal", "missing"}) if settings else {}
    settings = DataSettings.model_construct(None, **carried)
    needed = [*axes, *(name for name in dict.fromkeys(covariates) if name not in axes)]
    table = _whole_table(path, settings, needed)
    roles = Roles(table, settings, is_readings=False)
    columns: dict[str, int] = {}
    for name in needed:
        if (column := roles.find(name) if name in axes else roles.called(name)) is None:
            why = (
                f"the sensors' coordinates are {', '.join(axes)}"
                if name in axes
                else "the mean needs it at every point"
            )
            raise InputError(f'{table.name} has no column "{name}": {why}. {roles.advice(name)}')
        columns[name] = column
    facts = read_facts(table, Numbers(table, settings, None), columns)
    for name, values in facts.items():
        if np.isnan(values).any():
            cell = table.cell(int(np.argmax(np.isnan(values))), columns[name])
            raise InputError(
                f"{cell} is missing, but every point needs its {name}. Fill it in, or remove the row."
            )
    return Sites(np.column_stack([facts.pop(axis) for axis in axes]), axes, facts)


def _whole_table(path: Path, settings: DataSettings, needed: list[str]) -> Table:
    table = read_table(path, str(path), settings)
    for flaw in table.flaws:
        if flaw.what in (CUT_OFF, OVERFULL, STRAY, TOTAL):
            raise InputError(
                f"{table.name}, line {flaw.lines[0]}: a line {flaw.what} is no point. Correct or remove it."
            )
    if not len(table):
        raise InputError(f"{table.name} lists no points.")
    limits.require(len(table), limits.POINTS, f"points in {table.name}", "Split the file.")
    if table.names:
        return table
    if len(table.columns) < len(needed) or any(any(column) for column in table.columns[len(needed) :]):
        raise InputError(
            f"{table.name} has no header and {len(table.columns)} column(s), where {', '.join(needed)} are needed. "
            "Add a first line that names the columns."
        )
    return named(table, needed, "")
