"""The other columns that have one cell for each sensor, and so may explain the readings. The network scores them.

A number may describe the place, and be a covariate. A class may describe the instrument, and must not become one.
"""

import keyword
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Mask, Vector
from ...model.errors import InputError
from ...model.geometry.roster import Membership
from ...model.means.formula import CONSTANTS, FUNCTIONS
from .columns import InputFile, called, is_bookkeeping
from .dataset import Dataset
from .marks import marks_of_covariate
from .names import kind_of_level, name_and_unit, plain_name, words
from .numbers import Numbers, is_number
from .references import MOST_CLASSES
from .sensors import Identified
from .table import Table, groups

_MOST = 20  # of one file
_SAMPLE = 20_000  # rows that show whether a column is the same for each sensor

_TRUSTED = re.compile(
    r"ref|r[eé]f[eé]ren[czt]\w*|regulatory|official|certified|government|fem|frm|epa|aqs|aurn|defra"
)
_CHEAP = re.compile(r"cheap|lowcost|lcs|citizen|diy|indicative")
_INSTRUMENTS = re.compile(
    r"instrument|device|sensor|monitor|grade|tier|model|make|brand|manufacturer|vendor|network"
)
_PLACES = re.compile(
    r"land\w*|soil|rock|geolog\w*|litho\w*|formation|aquifer|terrain|cover|veg\w*|crop|habitat|zone|area|region|state"
    r"|county|country|province|district|city|town|basin|river|setting|environment|urban|site|location|split|fold"
)
_YES = ("1", "true", "yes")


def with_scored_columns(
    files: Sequence[InputFile], found: Identified, data: Dataset, spoken_for: Collection[str]
) -> Dataset:
    """The data with their `candidates` and `memberships`."""
    if data.references:
        memberships = {}
        instruments = [np.isin(data.ids, ids) for ids in (data.references, *data.classes.values())]
    else:
        memberships = _find_memberships(files, found, spoken_for)
        instruments = [members for each, members in memberships.items() if _is_of_instruments(each)]
    candidates = _find_candidates(files, found, data, spoken_for)
    if instruments:
        kind, first = groups(*instruments)
        candidates = {
            name: column for name, column in candidates.items() if (column != column[first][kind]).any()
        }
    return replace(data, candidates=candidates, memberships=memberships)


def _find_memberships(
    files: Sequence[InputFile], found: Identified, spoken_for: Collection[str]
) -> dict[Membership, Mask]:
    """Of each column with a few classes: all of those but the largest that are no references."""
    cells: dict[str, dict[str, Mask]] = {}
    for file, sensor in zip(files, found.of_rows, strict=True):
        table, taken = file.table, {called(file.table, name) for name in spoken_for}
        columns = [at for at in file.free()[:200] if at not in taken and _may_hold_classes(table, at)]
        rows = _telling_rows(sensor, len(found.ids)) if columns else sensor[:0]
        for at in columns[:_MOST]:
            texts, codes = table.columns[at].take(rows).distinct
            classes = cells.setdefault(table.names[at], {})
            for code, text in enumerate(texts[: MOST_CLASSES + 2]):
                if text:
                    members = classes.setdefault(text, np.zeros(len(found.ids), bool))
                    members[sensor[rows[codes == code]]] = True
    memberships: dict[Membership, Mask] = {}
    for name, classes in cells.items():
        if 1 < len(classes) <= MOST_CLASSES and np.sum([*classes.values()], axis=0).max() == 1:
            sizes = {cell: np.count_nonzero(members) for cell, members in classes.items()}
            trusted = [cell for cell in classes if _is_trusted(name, cell)]
            fewer = sorted(sorted(classes.keys() - trusted), key=sizes.__getitem__)[:-1]
            # One sensor that differs is for the test of faults.
            for cell in (*trusted, *(cell for cell in fewer if trusted or sizes[cell] > 1)):
                memberships[Membership(name, cell, cell in trusted)] = classes[cell]
    return dict(sorted(memberships.items(), key=lambda each: not each[0].trusted)[:_MOST])


def _says(pattern: re.Pattern[str], text: str) -> bool:
    return any(map(pattern.fullmatch, (*words(text), plain_name(text))))


def _may_hold_classes(table: Table, column: int) -> bool:
    """Numbers are classes of instruments only where their name says so."""
    name, cells = table.names[column], table.columns[column]
    if table.key(column) != name or len(set(cells.head)) > MOST_CLASSES:
        return False
    if any(_says(pattern, name) for pattern in (_TRUSTED, _CHEAP, _INSTRUMENTS)):
        return kind_of_level(name) is None and not {"dist", "distance", "height"} & set(words(name))
    is_of_places = _says(_PLACES, name) and not any(_says(_TRUSTED, cell) for cell in set(cells.sample))
    return not is_of_places and not cells.mostly(is_number)


def _is_trusted(name: str, cell: str) -> bool:
    if cell.casefold() in (*_YES, "0", "false", "no"):
        return _says(_TRUSTED if cell.casefold() in _YES else _CHEAP, name)
    return _says(_TRUSTED, cell) and not {"non", "not", "no"} & set(words(cell))


def _is_of_instruments(membership: Membership) -> bool:
    return membership.trusted or _says(_INSTRUMENTS, membership.column)


def _telling_rows(sensor: Indices, sensors: int) -> Indices:
    """Some rows, which include one of each sensor."""
    last = np.full(sensors + 1, -1)
    last[sensor] = np.arange(len(sensor))
    rows = np.union1d(last[last >= 0], np.arange(0, len(sensor), 1 + len(sensor) // _SAMPLE))
    return rows[sensor[rows] >= 0]


def _find_candidates(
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
    """Each column's name, with the sensors and the numbers of some rows."""
    table, heights = file.table, [file.roles["z"]] if "z" in file.roles and "z" not in data.sites.axes else []
    others = [at for at in (*heights, *file.others(covariates)) if not is_bookkeeping(table.names[at])]
    if not others:
        return
    rows = _telling_rows(sensor, len(data.ids))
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
