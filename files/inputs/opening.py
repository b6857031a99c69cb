"""Opens the files of `[data]`: the list of sensors, and the logs of readings."""

from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

from ...model.errors import InputError
from ...model.notices.files import some
from .account import Account
from .advice import ChoiceError, flag
from .columns.joining import column_with, ids_in
from .columns.unplaced import remedy
from .formats.files import find_files, named, read_table
from .formats.table import Table
from .settings import DataSettings
from .sources import InputFile, NoPositionsError, open_readings, open_sensors

# Of the files beside the readings that are tried as the list of sensors, for the advice's sake.
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".json", ".geojson", ".gpkg", ".shp")
_MOST_FILES, _MOST_BYTES = 20, 500_000


def open_files(
    settings: DataSettings,
    base: Path,
    covariates: Sequence[str],
    tables: Mapping[str, Table],
    account: Account,
) -> tuple[list[InputFile], list[InputFile]]:
    """The lists of sensors, and the logs of readings that have rows."""

    def files(patterns: Sequence[str]) -> dict[str, Path]:
        given = {name: Path(name) for name in patterns if name in tables}
        return given | find_files([name for name in patterns if name not in tables], base)

    def table(name: str, path: Path, of_sensors: bool) -> Table:
        key = "sensors_" * of_sensors
        read = tables[name] if name in tables else read_table(path, name, settings, key + "layer")
        account.flaws(read)
        return named(read, getattr(settings, key + "columns"), f"data.{key}columns")

    listed, matches = files([] if settings.sensors is None else [settings.sensors]), files(settings.readings)
    # A glob such as *.csv also matches the list of sensors.
    matches = {name: path for name, path in matches.items() if path not in listed.values()} or matches
    registers = [table(name, path, True) for name, path in listed.items()]
    records = [table(name, path, False) for name, path in matches.items()]
    empty, records = [one.name for one in records if not len(one)], [one for one in records if len(one)]
    lists = [open_sensors(one, settings, covariates, next(iter(records), None), account) for one in registers]
    if empty and not records:
        raise InputError(" ".join([f"{', '.join(empty[:5])}: there are no rows of data.", *account.skipped]))
    if empty:
        account.warn(f"Skipped {len(empty):,} file(s) with no rows: {some(empty)}.")
    try:
        logs = [open_readings(one, settings, covariates, next(iter(lists), None), account) for one in records]
    except NoPositionsError as error:
        found = None if tables else _list_beside(records[0], next(iter(matches)), base, settings)
        how = f", as in {flag('sensors', found)}" if found else " as data.sensors."
        hint = "" if found else remedy(error.table, matches.get(error.table.name))
        raise InputError(f"{error.cause} {hint}{error.advice}{how}") from None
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


def _list_beside(log: Table, name: str, base: Path, settings: DataSettings) -> str | None:
    """A file in the same folder that gives positions for the ids of the readings."""
    try:
        paths = sorted((base / name).parent.iterdir(), key=lambda path: "stat" not in path.name.casefold())
        small = (
            path
            for path in paths
            if path.suffix.casefold() in _SUFFIXES and path.stat().st_size < _MOST_BYTES
        )
        candidates = list(islice((path for path in small if path.is_file()), _MOST_FILES))
    except OSError:
        return None
    for path in candidates:
        try:
            table = read_table(path, path.name, settings, "sensors_layer")
            source = open_sensors(table, settings, [], log, Account())
        except InputError:
            continue
        ids = ids_in(log, source.table, settings)
        has_ids = column_with(source.table, ids, None, [source.sensor or 0]) is not None
        if source.axes and has_ids and _joins(log, source, settings):
            return str(Path(name).with_name(path.name))
    return None


def _joins(log: Table, listed: InputFile, settings: DataSettings) -> bool:
    """Whether following the advice would get as far as the choice of a value."""
    try:
        open_readings(log, settings, [], listed, Account())
    except InputError as error:
        return isinstance(error, ChoiceError)
    return True
