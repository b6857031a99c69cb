"""Which column holds the readings, and what their unit is."""

import re
from collections.abc import Collection
from itertools import compress

from ....model.arrays import Mask
from ....model.errors import InputError
from ....model.geometry.sites import GEOGRAPHIC
from ..advice import ChoiceError, flag
from ..formats.table import END, Table
from .cells import is_missing, is_number
from .names import has_role, is_usual, plain_name, rank, words
from .numbers import Numbers
from .roles import Roles, headerless_advice
from .units import is_unit, name_and_unit

_KEYS = {"id", "fid", "objectid", "oid", "gid", "ogc", "uid", "idx", "index", "rowid"}
# Words of columns that describe the place, the time or the instrument rather than the field.
_CONTEXT = re.compile(
    r"\w*code|no|nr|num|number|zip|fips|poc|flags?|qc|qn|quality|status|type|class|count|attributes|version|n"
    r"|depth|elev|elevation|alt|alti|altitude|height|z|dist|distance|year|month|day|hour|minute|epoch|seen"
    r"|battery|voltage|rssi|accuracy|sd|std|error|uncertainty|mdl|limit|percent|complete|location|indoor"
)
_UNIT_COLUMNS = (
    *("unit", "units", "uom", "unitofmeasure", "unitsofmeasure", "unitofmeasurement", "unitcode"),
    *("einheit", "unité", "unitédemesure", "unidad", "unidade", "unità", "eenheid"),
)
_KIND_COLUMNS = (
    *("parameter", "parametername", "variable", "quantity", "pollutant", "analyte", "series"),
    *("valuetype", "element", "datatype", "characteristicname", "resultcharacteristic", "determinand"),
    *("parameterid", "elementid", "variablename", "airpollutant", "pollutantid", "phenomenon", "species"),
    *("polluant", "schadstoff", "inquinante", "contaminante", "magnitud", "parametro", "parámetro"),
)


def find_value(table: Table, roles: Roles, numbers: Numbers, covariates: Collection[str]) -> int:
    """The column called value, else the only numeric one that is left, else z."""
    if (column := roles.find("value")) is not None:
        return column
    spoken_for = {roles.called(name) for name in covariates}
    left = [at for at in roles.free() if at not in spoken_for and _may_be_value(table, at)]
    left = [at for at in left if numbers.is_numeric(at)]
    if table.names:
        left = [at for at in left if not _is_key(table.names[at])] or left
    if not left and roles.may_give_up("z"):
        left = [roles.taken.pop("z")]
    if len(left) == 1:
        return roles.take("value", left[0])
    if not table.names:
        raise InputError(
            f"{table.name}: which column is the value? {headerless_advice(table, 'data.columns')}"
        )
    if not left:
        raise InputError(
            f'{table.name} has no column called "value", and no other of numbers is left for it. '
            f"Its columns are {table.labels()}. Choose one with data.value."
        )
    likeliest = sorted(left, key=lambda at: _merit(table, at), reverse=True)
    options = [
        table.names[at] if table.names.count(table.names[at]) == 1 else str(at + 1) for at in likeliest
    ]
    raise ChoiceError(
        f'{table.name} has several numeric columns and none is called "value": {table.labels(left)}. '
        f"Choose one, as in {flag('value', options[0])} or in the config's [data] section.",
        "value",
        options,
    )


def doubt_of_value(table: Table, roles: Roles, value: int) -> str:
    """A warning, if a height or the like was the only column of numbers because the readings' own holds none."""
    if not table.names or not any(map(_CONTEXT.fullmatch, words(table.names[value]))):
        return ""
    unread = [
        at
        for at in roles.free()[:200]
        if _may_be_value(table, at)
        and not (has_role(table.names[at]) or _is_key(table.names[at]))
        and not all(map(is_number, cells := table.columns[at].head() or [""]))
        and not any(cell[:1].isalpha() and not is_missing(cell) for cell in cells)
    ]
    return (
        f"{table.name}: {table.label(value)} was taken as the value, since {table.labels(unread[:3])} holds no plain "
        f"numbers. If that is meant, {flag('value', table.names[value])} ends this warning."
    ) * bool(unread)


def _may_be_value(table: Table, column: int) -> bool:
    """Not a row number, which pandas and R write with no name, nor a second id or position."""
    if not table.names:
        return True
    name = table.names[column]
    others = ("sensor", "x", "y", *GEOGRAPHIC)
    return (
        any(map(str.isalnum, name))
        and plain_name(name) != "unnamed0"
        and not any(is_usual(name, role) for role in others)
    )


def _is_key(name: str) -> bool:
    return not _KEYS.isdisjoint(words(name)) or any(
        rank(name, role) is not None for role in ("sensor", *GEOGRAPHIC)
    )


def _merit(table: Table, column: int) -> tuple[bool, bool, bool, bool, int]:
    """A measured quantity varies, is neither a long code nor a row's number, and often has decimals or a unit."""
    name, cells = table.names[column], [*filter(is_number, table.columns[column].sample())]
    whole = all(cell.isdecimal() for cell in cells)
    long = all(len(cell) > 5 for cell in cells) or any(len(cell) > 1 and cell[0] == "0" for cell in cells)
    counts = (
        whole
        and len(set(cells)) == len(cells) > 4
        and cells == sorted(cells, key=lambda cell: (len(cell), cell))
    )
    return (
        len(set(cells)) > 1 and not (whole and long) and not counts,
        not any(map(_CONTEXT.fullmatch, words(name))),
        bool(table.unit(column) or name_and_unit(name)[1]),
        not whole,
        len(set(cells)),
    )


def kinds_in(table: Table, value: int, used: Mask) -> dict[str, set[str]]:
    """The cells, in the rows that are used, of each column that says what the value is or which unit it has."""
    own = plain_name(table.names[value]) if table.names else ""
    telling = {*_KIND_COLUMNS, *_UNIT_COLUMNS, own + "unit", own + "units", own + "unitcode"}
    kinds: dict[str, set[str]] = {}
    for at, name in enumerate(table.names):
        in_path = name.startswith("variable.") and plain_name(name.rpartition(".")[2]) in telling
        follows = at == value + 1 and words(name)[-2:] == ("unit", "code")
        if at != value and (
            plain_name(name) in telling or name.casefold().endswith(".parameter") or in_path or follows
        ):
            cells, row = set[str](), 0
            for block in table.columns[at].blocks:
                parts = block.split(END)
                cells.update(compress(parts, used[row : row + len(parts)].tolist()))
                row += len(parts)
            kinds[name] = {cell.strip() for cell in cells} - {""}
    return kinds


def quantity_of(table: Table, value: int, kinds: dict[str, set[str]]) -> tuple[str, str]:
    """Its name and its unit. The unit is from the row of units, else the name, else a column of units."""
    header = table.names[value] if table.names else ""
    name, unit = name_and_unit(header)
    if (stated := table.unit(value)) and (is_unit(stated) or not is_missing(stated)):
        unit = stated
    single = {plain_name(column): min(cells) for column, cells in kinds.items() if len(cells) == 1}
    units = [cell for column, cell in single.items() if column in _UNIT_COLUMNS or "unit" in column[-8:]]
    # A unit column named after the value comes before a general one.
    units.sort(key=lambda cell: cell in [single.get(column) for column in _UNIT_COLUMNS])
    if plain_name(name) == "value":
        name = next((single[column] for column in _KIND_COLUMNS if column in single), name)
    return name[:200], (unit or next(iter(units), "")).removeprefix("wmoUnit:")[:60]
