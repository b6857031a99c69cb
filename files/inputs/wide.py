"""Wide tables, with a column for each sensor or for each time, made into a row for each reading."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...model.errors import InputError
from ...model.notices.files import some
from .account import ChoiceError, Question
from .columns import InputFile, column_set
from .header import is_day
from .names import id_key, is_usual, name_and_unit, plain_name, suits
from .settings import DataSettings
from .table import Column, Table, arrow, require_cells


def lengthened(table: Table, settings: DataSettings, ids: Sequence[str]) -> tuple[Table, DataSettings]:
    """The long form of a wide table, and the settings as they apply to it. `ids` are those of the list of sensors."""
    has_value = (
        column_set(table, settings.value, True) is not None
        if settings.value
        else "value" in map(plain_name, table.names)
    )
    if settings.wide is False or not table.has_header or (has_value and not settings.wide):
        return table, settings
    quantity = settings.value if isinstance(settings.value, str) and settings.value else "value"
    times = {at: name for at, name in enumerate(table.names) if is_day(name) and at not in table.spent}
    if settings.wide and len(times) < 2:
        years = {at: name for at, name in enumerate(table.names) if re.fullmatch(r"(?:19|20)\d\d", name)}
        times = (
            {at: f"{year}-01-01" for at, year in years.items()} if set(ids).isdisjoint(years.values()) else {}
        )
    if len(times) > 1:
        long = _stacked(table, times, "time", quantity)
        return long, settings.model_copy(update={"value": len(long.names), "time": (len(long.names) - 1,)})
    if (long := _by_sensor(table, settings, set(map(id_key, ids)) - {""}, quantity)) is None:
        return table, settings
    return long, settings.model_copy(update={"value": len(long.names), "sensor": len(long.names) - 1})


def _by_sensor(table: Table, settings: DataSettings, keys: set[str], default: str) -> Table | None:
    names, axes = table.names, [] if table.geometry else _rows_of_positions(table)
    own_ids = [at for at, name in enumerate(names) if is_usual(name, "sensor") and (at or not axes)]
    if (
        own_ids
        and 2 * len(keys.intersection(id_key(name) for name in names if not name.isdecimal())) > len(keys) > 2
    ):
        # A database numbers the rows of a wide table too.
        own_ids = [at for at in own_ids if keys.intersection(map(id_key, table.columns[at].sample))]
    if not settings.wide and (settings.sensor or own_ids or not (keys or axes)):
        return None
    file = InputFile(table, settings.model_copy(update={"value": None}), None, is_log=True)
    file.find_time()
    free = [at for at in file.free() if (at or not axes) and at not in table.geometry.values()]
    known = {at: found for at in free if (found := _id_and_quantity(names[at], keys))}
    if not settings.wide and not axes and len(known) < min(2, len(free) or 2):
        return None
    quantity = _chosen_quantity(table, {quantity for _, quantity in known.values()}, settings)
    sensors = {at: one for at, (one, own) in known.items() if own == quantity}
    if not quantity:
        # A column that the list lacks is a sensor all the same, and will be reported as one with no position.
        others = (at for at in free if at not in known and names[at] and not is_usual(names[at], "sensor"))
        sensors |= {at: name_and_unit(names[at])[0] for at in others if file.is_numeric(at)}
    if twice := [one for one, count in Counter(sensors.values()).items() if count > 1]:
        raise InputError(
            f"{table.name} has several columns for the sensors {some(twice)}. If they hold different quantities, "
            f'say which in each name, as in "{twice[0]}_temp".'
        )
    if not sensors:
        raise InputError(f"{table.name} has no column of readings. Its columns are {table.labels()}.")
    facts = {axis: [table.columns[at][row] for at in sorted(sensors)] for row, axis in enumerate(axes)}
    readings = table.take(np.arange(len(axes), len(table))) if axes else table
    return _stacked(readings, sensors, "sensor", quantity or default, known, facts)


def _id_and_quantity(name: str, keys: set[str]) -> tuple[str, str] | None:
    """From a name such as "Town0", "Town0 (°C)", "Town0_temp" or "temp_Town0"."""
    bare = name_and_unit(name)[0]
    splits = [(name, ""), (bare, "")]
    for text in (bare, name):
        for gap in list(re.finditer(r"[-_.:/ ]+", text[:200]))[::-1]:
            splits += [(text[: gap.start()], text[gap.end() :]), (text[gap.end() :], text[: gap.start()])]
    if re.fullmatch(r"X\d+", name):  # R's name for a number
        splits.append((name[1:], ""))
    return next(((one, quantity) for one, quantity in splits if id_key(one) in keys), None)


def _chosen_quantity(table: Table, quantities: set[str], settings: DataSettings) -> str:
    if len(quantities) <= 1 or (settings.value is None and "" in quantities):
        return min(quantities, default="")
    options = sorted(filter(None, quantities))
    if chosen := [one for one in options if plain_name(one) == plain_name(str(settings.value))]:
        return chosen[0]
    cause = f"{table.name} has several quantities for each sensor: {some(options)}."
    raise ChoiceError(Question.among(cause, "value", options))


def _rows_of_positions(table: Table) -> list[str]:
    """The axes of the rows, such as lat and lon, that some tables have between the ids and the readings."""
    axes: list[str] = []
    for row in range(min(3, len(table) - 1)):
        named = [axis for axis in ("x", "y", "z", "lon", "lat") if suits(table.columns[0][row], axis)]
        if not named:
            break
        axes.append(named[0])
    return axes if len(set(axes)) == len(axes) > 1 else []


def _stacked(
    table: Table,
    labels: Mapping[int, str],
    role: str,
    quantity: str,
    dropped: Collection[int] = (),
    facts: Mapping[str, list[str]] | None = None,
) -> Table:
    """The columns `labels` one below the other, as the last column; their labels stand in the one before it.

    `facts` have a cell for each of those columns.
    """
    order = sorted(labels)
    kept = [at for at in range(len(table.columns)) if at not in labels and at not in dropped]
    require_cells(len(table) * len(order) * (len(kept) + 2), table.name)
    rows = np.tile(np.arange(len(table)), len(order))
    source = np.repeat(np.arange(len(order)), len(table))
    units = [table.units.get(at) or name_and_unit(table.names[at])[1] for at in order]
    added = {**(facts or {}), **({"unit": units} if any(units) else {}), role: [labels[at] for at in order]}
    parts = [table.columns[at] for at in order]
    if len({part.cells.type for part in parts}) > 1:
        parts = [Column(part.cells.cast("large_string"), typed=True) for part in parts]
    values = Column(
        arrow.chunked_array([chunk for part in parts for chunk in part.cells.chunks], parts[0].cells.type),
        any(part.typed for part in parts),
    )
    return replace(
        table,
        names=(*(table.names[at] for at in kept), *added, quantity),
        columns=[
            *(table.columns[at].take(rows) for at in kept),
            *(Column.of(cells).take(source) for cells in added.values()),
            values,
        ],
        lines=table.lines[rows],
        units={new: table.units.get(at, "") for new, at in enumerate(kept)},
        geometry={axis: kept.index(at) for axis, at in table.geometry.items()},
        spent=frozenset(kept.index(at) for at in table.spent),
        stacked=tuple(table.names[at] for at in order),
        remarks=(*table.remarks, f"wide, with a column for each of {len(order):,} {role}s"),
    )
