"""Wide tables, with a column for each sensor or for each time, made into a row for each reading."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ....model.errors import InputError
from ....model.notices.files import some
from ..advice import ChoiceError, flag
from ..formats.header import is_day
from ..formats.table import END, Cells, Table
from ..settings import DataSettings
from .names import id_key, is_usual, plain_name, rank
from .numbers import Numbers
from .roles import Roles, column_set
from .units import name_and_unit

_SEPARATOR = re.compile(r"[-_.:/ ]+")
_YEAR = re.compile(r"(?:19|20)\d\d")
_AXES = ("x", "y", "z", "lon", "lat")


def lengthened(table: Table, settings: DataSettings, ids: Cells) -> tuple[Table, DataSettings]:
    """The long form of a wide table, and the settings as they apply to it. `ids` are those of the list of sensors."""
    if settings.wide is False or not table.names:
        return table, settings
    if not settings.wide and _has_value(table, settings):
        return table, settings
    times = {at: name for at, name in enumerate(table.names) if is_day(name)}
    if settings.wide and len(times) < 2:
        times = {at: name + "-01-01" for at, name in enumerate(table.names) if _YEAR.fullmatch(name)}
        times = times if set(ids).isdisjoint(name[:4] for name in times.values()) else {}
    times = {at: name for at, name in times.items() if at not in table.spent}
    if len(times) > 1:
        long, role = _stacked(table, times, "time", _quantity(settings), []), "time"
    else:
        long, role = _by_sensor(table, settings, ids), "sensor"
    if long is None:
        return table, settings
    width = len(long.columns)
    return long, settings.model_copy(
        update={"value": width, role: (width - 1,) if role == "time" else width - 1}
    )


def _has_value(table: Table, settings: DataSettings) -> bool:
    if settings.value is None:
        return "value" in map(plain_name, table.names)
    return column_set(table, settings.value, "value", True, False) is not None


def _quantity(settings: DataSettings) -> str:
    return settings.value if isinstance(settings.value, str) and settings.value else "value"


def _by_sensor(table: Table, settings: DataSettings, ids: Cells) -> Table | None:
    places = [] if table.geometry else _rows_of_positions(table)
    keys = set(id_key(END.join(ids)).split(END)) - {""}
    own_ids = [at for at, name in enumerate(table.names) if is_usual(name, "sensor") and (at or not places)]
    # A database numbers the rows of a wide table too.
    if (
        2 * len(keys.intersection(id_key(name) for name in table.names if not name.isdecimal()))
        > len(keys)
        > 2
    ):
        own_ids = [at for at in own_ids if keys.intersection(map(id_key, table.columns[at].sample()))]
    if not settings.wide and (settings.sensor or own_ids or not (ids.blocks or places)):
        return None
    roles = Roles(table, settings.model_copy(update={"value": None}), is_readings=True)
    roles.time()
    free, numbers = [at for at in roles.free() if at or not places], Numbers(table, settings, None)
    free = [at for at in free if at not in table.geometry.values()]
    known = {at: found for at in free if (found := _id_and_quantity(table.names[at], keys))}
    if not settings.wide and not places and len(known) < (1 if len(free) == 1 else 2):
        return None
    quantity = _chosen_quantity(table, {quantity for _, quantity in known.values()}, settings)
    sensors = {at: one for at, (one, own) in known.items() if own == quantity}
    if not quantity:
        # A column that the list lacks is a sensor all the same, and will be reported as one with no position.
        others = (at for at in free if at not in known and table.names[at] and numbers.is_numeric(at))
        others = (at for at in others if not is_usual(table.names[at], "sensor"))
        sensors |= {at: name_and_unit(table.names[at])[0] for at in others}
    if twice := [one for one, count in Counter(sensors.values()).items() if count > 1]:
        raise InputError(
            f"{table.name} has several columns for the sensors {some(twice)}. If they hold different quantities, "
            f'say which in each name, as in "{twice[0]}_temp".'
        )
    if not sensors:
        raise InputError(f"{table.name} has no column of readings. Its columns are {table.labels()}.")
    unused = [at for at in known if at not in sensors]
    long = _stacked(
        _without_rows(table, len(places)), sensors, "sensor", quantity or _quantity(settings), unused
    )
    return _with_places(long, table, sorted(sensors), places)


def _id_and_quantity(name: str, keys: set[str]) -> tuple[str, str] | None:
    """From a name such as "Town0", "Town0 (°C)", "Town0_temp" or "temp_Town0"."""
    bare = name_and_unit(name)[0]
    splits = [(name, ""), (bare, "")]
    for text in (bare, name):
        for gap in list(_SEPARATOR.finditer(text[:200]))[::-1]:
            splits += [(text[: gap.start()], text[gap.end() :]), (text[gap.end() :], text[: gap.start()])]
    splits += [(name[1:], "")] if re.fullmatch(r"X\d+", name) else []  # R's name for a number
    return next(((one, quantity) for one, quantity in splits if id_key(one) in keys), None)


def _chosen_quantity(table: Table, quantities: set[str], settings: DataSettings) -> str:
    if len(quantities) <= 1 or (settings.value is None and "" in quantities):
        return min(quantities, default="")
    options = sorted(filter(None, quantities))
    if chosen := [one for one in options if plain_name(one) == plain_name(str(settings.value))]:
        return chosen[0]
    text = f"{table.name} has several quantities for each sensor: {some(options)}. Choose one, as in "
    raise ChoiceError(text + flag("value", options[0]), "value", options)


def _rows_of_positions(table: Table) -> list[str]:
    """The axes of the rows, such as lat and lon, that some tables have between the ids and the readings."""
    axes: list[str] = []
    for cell in table.columns[0].blocks[0].split(END, 3)[:3]:
        if not (axis := next((axis for axis in _AXES if rank(cell.strip(), axis) is not None), None)):
            break
        axes.append(axis)
    return axes if len(set(axes)) == len(axes) > 1 and len(table) > len(axes) else []


def _without_rows(table: Table, count: int) -> Table:
    if not count:
        return table
    columns = [Cells([END.join(list(column)[count:])], column.typed) for column in table.columns]
    return replace(table, columns=columns, lines=table.lines[count:])


def _with_places(long: Table, wide: Table, sensors: Sequence[int], axes: Sequence[str]) -> Table:
    if not axes:
        return long
    size, added = len(wide) - len(axes), list[Cells]()
    for row in range(len(axes)):
        added.append(
            Cells([END.join([wide.columns[at][row]] * size) for at in sensors], wide.columns[-1].typed)
        )
    names, columns, units = long.names, long.columns, long.units
    return replace(
        long,
        names=(*names[:-2], *axes, *names[-2:]),
        columns=[*columns[:-2], *added, *columns[-2:]],
        units=(*units[:-2], *[""] * len(axes), *units[-2:]),
    )


def _stacked(
    table: Table, labels: Mapping[int, str], role: str, quantity: str, unused: Collection[int]
) -> Table:
    """The columns `labels` one below the other, as the last column; their labels stand in the one before it."""
    order, sizes = sorted(labels), [block.count(END) + 1 for block in table.columns[0].blocks]
    kept = [at for at in range(len(table.columns)) if at not in labels and at not in unused]
    repeated = [Cells(table.columns[at].blocks * len(order), table.columns[at].typed) for at in kept]
    names = Cells([END.join([labels[at]] * size) for at in order for size in sizes])
    values = Cells(
        [block for at in order for block in table.columns[at].blocks], table.columns[order[0]].typed
    )
    units = {table.unit(at) or name_and_unit(table.names[at])[1] for at in order} - {""}
    return replace(
        table,
        names=(*(table.names[at] for at in kept), role, quantity),
        columns=[*repeated, names, values],
        lines=np.tile(table.lines, len(order)),
        units=(*map(table.unit, kept), "", units.pop() if len(units) == 1 else ""),
        geometry={axis: kept.index(at) for axis, at in table.geometry.items()},
        spent=frozenset(kept.index(at) for at in table.spent),
        stacked=tuple(table.names[at] for at in order),
        remarks=(*table.remarks, f"wide, with a column for each of {len(order):,} {role}s"),
    )
