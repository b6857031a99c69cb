"""From the files of `[data]` to a dataset."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Mask, Vector
from ...model.errors import InputError
from ...model.geometry.sites import Sites
from .account import Account, some
from .columns.roles import nearest
from .dataset import Dataset
from .formats.files import find_files
from .formats.text import GUESSED
from .places import Mentions, Register, by_position, look_like_degrees, read_facts, settle
from .selection import Selected, moment, select
from .settings import DataSettings
from .sources import InputFile, open_readings, open_sensors

_TWO_POSITIONS = (
    'One id cannot be at two positions. Give each its own, or set data.sensor = "" to go by position alone.'
)
_TWO_VALUES = "A covariate describes a place, so it must be the same in all rows of a sensor."


def load_dataset(settings: DataSettings, base: Path, covariates: Sequence[str]) -> Dataset:
    """Read the readings and the sensors. Paths are relative to `base`.

    `covariates` are the names that the mean's formulas need; those of coordinates among them are passed over.
    Sensors come in the order of the file of sensors, and then in that of their first rows.
    """
    account = Account()
    lists, logs = _open(settings, base, covariates, account)
    axes = _common_axes(lists, logs)
    covariates = [name for name in dict.fromkeys(covariates) if name not in axes]
    _require_covariates(covariates, axes, lists + logs)
    readings = select(logs, settings, account)
    binding = [np.ones(len(source.table), bool) for source in lists] + [part.used for part in readings]
    ids, mentions = _mentions(lists + logs, binding, axes, account)
    limits.require(len(ids), limits.SENSORS, "sensors", "Thin them out, or split the region.")
    sites, placed = _sites(ids, mentions, axes, covariates, account)
    data = _joined(ids, sites, placed, readings, mentions[len(lists) :])
    if logs and not len(data.value):
        raise InputError(f"{_files(logs)}: no reading is left. {' '.join(account.skipped)}")
    if axes == ("x", "y") and not (settings.x and settings.y) and look_like_degrees(data.sites.coordinates):
        account.warn(
            "x and y look like degrees, but were taken as planar. If they are longitude and latitude, "
            "name their columns with data.lon and data.lat."
        )
    name = next((log.table.names[log.value] for log in logs if log.table.names and log.value is not None), "")
    notes = (*_account(lists, logs, data), *account.notes)
    return replace(data, name=name or "value", notes=notes, warnings=account.warnings)


def _open(
    settings: DataSettings, base: Path, covariates: Sequence[str], account: Account
) -> tuple[list[InputFile], list[InputFile]]:
    """The lists of sensors, and the logs of readings that have rows."""
    files = find_files([] if settings.sensors is None else [settings.sensors], base)
    lists = [open_sensors(path, name, settings, covariates, account) for name, path in files.items()]
    # A glob such as *.csv also matches the list of sensors.
    matches = find_files(settings.readings, base)
    matches = {name: path for name, path in matches.items() if path not in files.values()} or matches
    opened = {
        name: open_readings(path, name, settings, covariates, account) for name, path in matches.items()
    }
    logs, empty = [log for log in opened.values() if log], [name for name, log in opened.items() if not log]
    if empty and not logs:
        raise InputError(" ".join([f"{', '.join(empty[:5])}: there are no rows of data.", *account.skipped]))
    if empty:
        account.warn(f"Skipped {len(empty):,} file(s) with no rows: {some(empty)}.")
    if settings.value is None:
        _require_one_quantity(logs)
    return lists, logs


def _require_one_quantity(logs: Sequence[InputFile]) -> None:
    labels = {log.table.label(log.value or 0).casefold(): log for log in reversed(logs)}
    if len(labels) > 1:
        found = " and ".join(
            f"{log.table.label(log.value or 0)} in {log.table.name}" for log in [*labels.values()][:2]
        )
        raise InputError(f"the files may hold different quantities: {found}. Choose one with data.value.")


def _common_axes(lists: Sequence[InputFile], logs: Sequence[InputFile]) -> tuple[str, ...]:
    """The list of sensors decides, if it has positions."""
    placed = [source for source in lists if source.axes] or [source for source in logs if source.axes]
    if not placed:
        table = lists[0].table
        raise InputError(
            f"{table.name} has no positions. Its columns are {table.labels()}. "
            "Name the coordinates with data.x and data.y, or data.lon and data.lat."
        )
    for source in placed:
        if source.axes != placed[0].axes:
            raise InputError(
                f"{source.table.name} has the coordinates {', '.join(source.axes)}, "
                f"but {placed[0].table.name} has {', '.join(placed[0].axes)}."
            )
    return placed[0].axes


def _require_covariates(
    covariates: Sequence[str], axes: tuple[str, ...], sources: Sequence[InputFile]
) -> None:
    for name in covariates:
        if not any(name in source.facts for source in sources):
            columns = [
                column
                for source in sources
                for at, column in enumerate(source.table.names)
                if column
                and at not in (source.value, source.sensor, *source.time)
                and at not in (source.facts[axis] for axis in source.axes)
            ]
            known = list(dict.fromkeys([*axes, *columns]))
            raise InputError(
                f'the formula has the unknown name "{name}": it is no parameter, no coordinate and no covariate in '
                f"{_files(sources)}. {nearest(name, known)}The data offer: {', '.join(known[:40])}."
            )


def _mentions(
    sources: Sequence[InputFile], binding: Sequence[Mask], axes: tuple[str, ...], account: Account
) -> tuple[list[str], list[Mentions]]:
    """The sensors' ids, and what each row says about which of them."""
    facts = [read_facts(source.table, source.numbers, source.facts) for source in sources]
    with_ids = [source for source in sources if source.sensor is not None]
    if not with_ids:
        sensor, count = by_position(
            np.vstack([np.column_stack([part[axis] for axis in axes]) for part in facts])
        )
        ids = list(map(str, range(1, count + 1)))
        sensors = np.split(sensor, np.cumsum([len(source.table) for source in sources])[:-1])
        account.note("There is no column of sensor ids, so the rows at one position are one sensor.")
    elif len(with_ids) < len(sources):
        without = next(source for source in sources if source.sensor is None)
        raise InputError(
            f"{without.table.name} has no column of sensor ids, but {with_ids[0].table.name} has."
        )
    else:
        register = Register()
        sensors = [register.enter(source.table, source.sensor or 0) for source in sources]
        ids = register.ids
        _warn_of_code_page(sources, ids, account)
    for source, sensor, used in zip(sources, sensors, binding, strict=True):
        account.skip(
            source.table, (sensor < 0) & used, "with no sensor id" if with_ids else "with no position"
        )
    return ids, list(map(Mentions, (source.table for source in sources), sensors, facts, binding))


def _warn_of_code_page(sources: Sequence[InputFile], ids: Sequence[str], account: Account) -> None:
    if any(source.table.encoding == GUESSED for source in sources) and (
        odd := [*filterfalse(str.isascii, ids)]
    ):
        advice = f"If the ids {some(odd)} look wrong, set data.encoding."
        account.warn(f"The text is not UTF-8 and was read as {GUESSED}. {advice}")


def _sites(
    ids: Sequence[str],
    mentions: Sequence[Mentions],
    axes: tuple[str, ...],
    covariates: Sequence[str],
    account: Account,
) -> tuple[Sites, Mask]:
    """Every sensor's place, and whether all of it is known."""
    coordinates = settle(axes, mentions, ids, _TWO_POSITIONS)
    columns = {name: settle([name], mentions, ids, _TWO_VALUES)[:, 0] for name in covariates}
    placed = np.ones(len(ids), bool)
    for what, column in {
        "position": coordinates[:, 0],
        **{f'"{name}"': c for name, c in columns.items()},
    }.items():
        lacking = placed & np.isnan(column)
        if lacking.any():
            placed &= ~lacking
            names = some([ids[sensor] for sensor in np.flatnonzero(lacking).tolist()])
            for source in mentions:
                account.skip(
                    source.table,
                    np.append(lacking, False)[source.sensor],
                    f"of sensors with no {what}: {names}",
                )
    if not placed.any():
        raise InputError(f"no sensor is left. {' '.join(account.skipped)}")
    return Sites(coordinates, axes, columns), placed


def _joined(
    ids: list[str], sites: Sites, placed: Mask, readings: Sequence[Selected], mentions: Sequence[Mentions]
) -> Dataset:
    """The readings that are used, of the sensors that have a place."""
    number = np.append(np.where(placed, np.cumsum(placed) - 1, -1), -1)
    sensor: Indices = np.concatenate([np.empty(0, np.int64), *(number[source.sensor] for source in mentions)])
    kept = np.concatenate([np.empty(0, bool), *(part.used for part in readings)]) & (sensor >= 0)
    value: Vector = np.concatenate([np.empty(0), *(part.value for part in readings)])[kept]
    times = [part.time for part in readings if part.time is not None]
    time = np.concatenate(times)[kept] if times and len(times) == len(readings) else None
    if (
        time is not None and np.isnan(time).any()
    ):  # only where there is no window, which would have skipped them
        time = None
    if not placed.all():
        ids, sites = [ids[at] for at in np.flatnonzero(placed)], sites[placed]
    return Dataset(tuple(ids), sites, sensor[kept], value, time)


def _account(lists: Sequence[InputFile], logs: Sequence[InputFile], data: Dataset) -> list[str]:
    notes = [
        f"Read {len(source.table):,} sensors from {source.table.name}: {source.describe()}."
        for source in lists
    ]
    if not logs:
        return notes
    active = np.count_nonzero(np.bincount(data.sensor))
    notes.append(
        f"Read {len(data.value):,} readings of {active:,} sensors from {_files(logs)}: {logs[0].describe()}."
    )
    if data.time is not None:
        notes.append(f"The readings run from {moment(data.time.min())} to {moment(data.time.max())}.")
    if active < len(data.ids):
        notes.append(
            f"{len(data.ids) - active:,} more sensor(s) have a position but no reading; they only relay."
        )
    return notes


def _files(sources: Sequence[InputFile]) -> str:
    names = [source.table.name for source in sources]
    return " and ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1:,} more files"
