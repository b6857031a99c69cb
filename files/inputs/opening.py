"""Opens the files of `[data]`: the list of sensors and the logs of readings, and finds the ids that join them."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePath

import numpy as np

from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR
from ...model.notices import files as say
from .account import Account, ChoiceError, Question
from .columns import InputFile, about_columns, called, column_set
from .disk import WINDOWS, find_files
from .formats import named, read_table
from .levels import find_levels
from .names import has_role, id_key, name_and_unit, plain_name, rank, suits, words
from .numbers import degrees, is_number
from .positions import with_positions
from .settings import DataSettings
from .table import Column, Table, groups
from .times import find_time, is_stamp
from .tracks import find_line
from .wide import lengthened

_VAGUE = ("name", "location", "label", "code", "point")  # too vague for ids, unless there must be some
_EPA_PARTS = (("statecode",), ("countycode",), ("sitenum", "sitenumber"))
_STATEMENT = re.compile(r"[#% ]*+([^:=]{1,40}+)[:=][ :]*+([^:]{1,60})")
# Too common to be taken unasked: accel_x and accel_y are no position.
_ACROSS = {
    "x": "y",
    "e": "n",
    "east": "north",
    "est": "nord",
    "ost": "nord",
    "este": "norte",
    "oost": "noord",
}
# The files beside the readings that are tried as the list of sensors, for the advice's sake.
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".json", ".geojson", ".gpkg", ".shp")
_MOST_FILES, _MOST_BYTES = 20, 500_000
_SAMPLE = 20_000  # ids


class _NoPositionsError(InputError):
    pass


class Shelf:
    """The tables of one run. Each is read once, however often the settings are tried anew."""

    def __init__(self, base: Path, given: Mapping[str, Table]) -> None:
        self.base, self._given, self._read = base, given, dict[tuple[object, ...], Table]()

    def find(self, patterns: Sequence[str]) -> dict[str, Path]:
        given = {name: Path(name) for name in patterns if name in self._given}
        return given | find_files([name for name in patterns if name not in given], self.base)

    def table(self, name: str, path: Path, settings: DataSettings, of_sensors: bool) -> Table:
        key = (path, name, of_sensors, settings.sensors_layer if of_sensors else settings.layer)
        if name not in self._given and key not in self._read:
            self._read[key] = read_table(path, name, settings, of_sensors)
        columns = "sensors_columns" if of_sensors else "columns"
        table = self._given[name] if name in self._given else self._read[key]
        return named(table, getattr(settings, columns), f"data.{columns}")


def open_files(
    settings: DataSettings, shelf: Shelf, covariates: Sequence[str], account: Account
) -> tuple[list[InputFile], list[InputFile]]:
    """The lists of sensors, and the logs of readings that have rows."""
    listed = shelf.find([settings.sensors] if settings.sensors else [])
    matches = shelf.find(settings.readings)
    # A glob such as *.csv also matches the list of sensors.
    matches = {name: path for name, path in matches.items() if path not in listed.values()} or matches
    short = _short_names({*listed, *matches})
    registers = [shelf.table(short[name], path, settings, True) for name, path in listed.items()]
    records = [shelf.table(short[name], path, settings, False) for name, path in matches.items()]
    for table in (*registers, *records):
        for flaw, lines in table.flaws.items():
            account.count(say.lines_out_of_shape, (len(lines), f"{table.name}, line {lines[0]}"), flaw=flaw)
        if table.unit_rows:
            account.cleaned["units_row"] += table.unit_rows
    empty = [one.name for one in records if not len(one)]
    records = [one for one in records if len(one)]
    lists = [_open_list(one, settings, next(iter(records), None), account) for one in registers]
    if empty and not records:
        raise account.failure(f"{', '.join(empty[:5])}: there are no rows of data.")
    if empty:
        account.tell(say.files_without_rows(empty))
    if any(column_set(one, settings.value, True) is not None for one in records):
        records = [_with_value(one, settings) for one in records]
    try:
        logs = [_open_log(one, settings, next(iter(lists), None), account) for one in records]
    except _NoPositionsError as error:
        if found := _list_beside(records[0], next(iter(matches)), shelf, settings):
            raise ChoiceError(
                Question(str(error), {found: {"sensors": found}}, "One such file is at hand:")
            ) from None
        raise
    if logs:
        for name in settings.where:
            if any(column_set(log.table, name, True) is None for log in logs) and not any(
                called(one.table, name) is not None for one in lists
            ):
                raise logs[0].absent(name, "where")
    for name in settings.reference_columns:
        if all(column_set(file.table, name, file.is_log) is None for file in (*logs, *lists)):
            raise (*logs, *lists)[0].absent(name, "reference")
    if logs:
        for name in settings.secondary:
            if all(column_set(log.table, name, True) is None for log in logs):
                raise logs[0].absent(name, "secondary")
    find_levels([*logs, *lists], covariates, account)
    for log in logs:
        find_line(log, covariates)
        log.find_value(covariates, account)
    names = (name_and_unit(log.table.names[log.roles["value"]])[0].casefold() for log in logs)
    labels = {name: log.table.name for name, log in zip(names, logs, strict=True)}
    if settings.value is None and len(labels) > 1:
        found = " and ".join(f'"{label}" in {name}' for label, name in list(labels.items())[:2])
        raise InputError(f"the files may hold different quantities: {found}. Choose one with data.value.")
    return lists, logs


def _with_value(table: Table, settings: DataSettings) -> Table:
    """A file may hold only other quantities. It is read as one whose values are all missing."""
    value = settings.value
    if not settings.secondary or not isinstance(value, str) or column_set(table, value, True) is not None:
        return table
    has_others = any(column_set(table, name, True) is not None for name in settings.secondary)
    return table.with_columns({value: Column.of(np.full(len(table), np.nan))}) if has_others else table


def _short_names(names: Collection[str]) -> dict[str, str]:
    """Results travel, so they name no more of a file's folders than tell it from the other files."""
    short: dict[str, str] = {}
    for size in range(1, max((len(PurePath(name).parts) for name in names), default=0) + 1):
        short = {name: str(PurePath(*PurePath(name).parts[-size:])) for name in names}
        if len(set(short.values())) == len(short):
            return short
    return {name: name for name in names}


def _open_log(table: Table, settings: DataSettings, listed: InputFile | None, account: Account) -> InputFile:
    """All but its value is found."""
    if not table.has_header and not any(
        getattr(settings, role) for role in ("sensor", "value", "position", *PLANAR, *GEOGRAPHIC)
    ):
        table = _with_usual_names(table, settings, account)
    ids = listed.table.columns[listed.roles["sensor"]].texts if listed else []
    if (
        listed
        and column_set(table, settings.sensor, True) is None
        and column_set(listed.table, settings.sensor, False) is not None
    ):
        settings = settings.model_copy(update={"sensor": None})  # it is meant for the list alone
    table = with_positions(_with_whole_ids(table, settings), settings, account, is_log=True)
    table, settings = lengthened(table, settings, ids)
    log = InputFile(table, settings, account, is_log=True)
    log.find("sensor")
    log.find_axes()
    log.find_time()
    if listed and "sensor" not in log.roles:
        likely = (_vague_ids(table), called(table, listed.table.names[listed.roles["sensor"]]))
        guess = next((column for column in likely if column in log.free()), None)
        if (column := _column_with(table, ids, guess, log.free())) is not None:
            log.take("sensor", column)
        elif table.has_header and settings.sensor is None and (own := _id_in_name(table.name, ids)):
            return _open_log(
                _with_constants(table, {"sensor": own}, "id from the file's name"), settings, listed, account
            )
        else:
            raise _no_ids(table)
    if log.ground or listed:
        return log
    if "lon" not in table.names and (stated := _stated_position(table)):
        return _open_log(
            _with_constants(table, stated, "position from above the header"), settings, listed, account
        )
    raise _no_positions(table, "sensor" in log.roles)


def _open_list(table: Table, settings: DataSettings, log: Table | None, account: Account) -> InputFile:
    """`log` is a table of readings, which shows what the ids look like."""
    if not len(table):
        raise InputError(f"{table.name} lists no sensors.")
    if not table.has_header:
        if not 2 <= (width := _filled_columns(table)) <= 4:
            raise InputError(
                f"{table.name}: which column is which? {about_columns(table, 'data.sensors_columns')}"
            )
        table = named(table, ("sensor", *PLANAR[: width - 1]), "data.sensors_columns")
        table = replace(
            table, remarks=(*table.remarks, "no header, so in that order (data.sensors_columns names others)")
        )
    table = with_positions(_with_whole_ids(table, settings), settings, account, is_log=False)
    listed = InputFile(table, settings, account, is_log=False)
    listed.find_axes()
    if "sensor" not in listed.roles:
        found = listed.find("sensor")
        listed.roles.pop("sensor", None)
        guess = _vague_ids(table) if found is None else found
        column = _column_with(table, _ids_in(log, table, settings) if log else [], guess, listed.free())
        if column is None:
            raise _no_ids(table)
        listed.take("sensor", column)
    return listed


def _vague_ids(table: Table) -> int | None:
    return next((at for at, name in enumerate(table.names) if plain_name(name) in _VAGUE), None)


def _ids_in(log: Table, listed: Table, settings: DataSettings) -> list[str]:
    """Some of the ids of a table of readings: those of its column of ids, or else the names of its columns."""
    if isinstance(settings.sensor, int) or not log.has_header:
        return []
    ranked = sorted(
        (place, at) for at, name in enumerate(log.names) if (place := rank(name, "sensor")) is not None
    )
    shared = [name for name in log.names[:100] if name in listed.names and not has_role(name)]
    shared.sort(key=lambda name: -len(listed.columns[listed.names.index(name)].texts))
    likely = (
        column_set(log, settings.sensor, False),
        *(at for _, at in ranked),
        _vague_ids(log),
        *map(log.names.index, shared),
    )
    if columns := [at for at in likely if at is not None]:
        return log.columns[columns[0]].sample
    texts = [text for column in log.columns[:10] for text in column.sample[:100] if text[0].isalpha()]
    return [*(name_and_unit(name)[0] for name in log.names[1:]), *texts]


def _column_with(table: Table, ids: Sequence[str], guess: int | None, free: Collection[int]) -> int | None:
    """`guess`, if it holds any of the ids; else a column that holds most of them; else `guess` all the same."""
    keys = set(map(id_key, ids[:_SAMPLE])) - {""}
    if not keys or (guess is not None and not keys.isdisjoint(map(id_key, table.columns[guess].texts))):
        return guess

    def share(column: int) -> float:
        own = set(map(id_key, table.columns[column].take(np.arange(min(len(table), _SAMPLE))).texts)) - {""}
        if all(is_number(key) and len(key) < 4 for key in own & keys):  # small numbers match by chance
            return 0
        return len(own & keys) / min(len(own), len(keys))

    best = max(list(free)[:100], key=share, default=None)
    return best if best is not None and share(best) >= 0.5 else guess


def _with_whole_ids(table: Table, settings: DataSettings) -> Table:
    """In the US EPA's tables a site's number is unique only within its county, so the id is all three."""
    names = [plain_name(name) for name in table.names]
    parts = [at for spellings in _EPA_PARTS for at, name in enumerate(names) if name in spellings]
    if len(parts) != 3 or settings.sensor is not None or "sensor" in names:
        return table
    site, first = groups(*(table.columns[at].codes for at in parts))
    ids = Column.of(["-".join(table.columns[at][row] for at in parts) for row in first.tolist()])
    return table.with_columns({"sensor": ids.take(site)}, f"ids from columns {table.labels(parts)}")


def _with_constants(table: Table, cells: Mapping[str, str], remark: str) -> Table:
    rows = np.zeros(len(table), np.int64)
    return table.with_columns({name: Column.of([cell]).take(rows) for name, cell in cells.items()}, remark)


def _stated_position(table: Table) -> dict[str, str]:
    """From lines above the header, such as "# Latitude: 46.5" or "LONGITUDE:;11,25", if there is one of each."""
    found: dict[str, set[str]] = {axis: set() for axis in GEOGRAPHIC}
    for row in table.preamble:
        line = (" " if table.delimiter == " " else ":").join(filter(None, map(str.strip, row)))
        if stated := _STATEMENT.fullmatch(line):
            for axis in GEOGRAPHIC:
                if suits(stated[1], axis) and not math.isnan(degrees(stated[2], axis)):
                    found[axis].add(stated[2])
    return {axis: min(texts) for axis, texts in found.items()} if {*map(len, found.values())} == {1} else {}


def _id_in_name(name: str, ids: Iterable[str]) -> str | None:
    """The id that a file's name is, or the only one that it has between its separators."""
    stem = PurePath(re.sub(r"\.(gz|xz|bz2)$", "", name)).stem[:200]
    spelled = {id_key(one): one for one in ids}
    parts = re.split(r"([-_. ])", stem)
    runs = {
        "".join(parts[start:end])
        for start in range(0, len(parts), 2)
        for end in range(start + 1, len(parts) + 1, 2)
    }
    # The day in "log_2021-03-04" is no sensor 4.
    for date in re.findall(r"\d{4}[-_.]\d\d(?:[-_.]\d\d)?", stem):
        runs -= set(re.split("[-_.]", date))
    found = [run for run in runs if run and id_key(run) in spelled]
    found = [run for run in found if not any(run != other and run in other for other in found)]
    return spelled[id_key(found[0])] if len(found) == 1 else None


def _with_usual_names(table: Table, settings: DataSettings, account: Account) -> Table:
    """Names for the few shapes of a headerless file that leave little doubt."""
    width = _filled_columns(table)
    numeric = [column.mostly(is_number) for column in table.columns[:width]]
    names: tuple[str, ...] = ()
    if settings.sensors is not None:
        names = ("sensor", "value") if width == 2 else ()
    elif find_time(table, range(width), []) or any(
        column.mostly(is_stamp) for column in table.columns[: width - 1]
    ):
        if width <= 3:
            raise InputError(
                f"{table.name} has dates, and no positions. {about_columns(table)} Then give a file of the ids and "
                "their positions as data.sensors."
            )
    elif all(numeric) and width in (2, 3):
        names = (*PLANAR[: width - 1], "value")
    elif numeric == [False, True, True, True]:
        names = ("sensor", "x", "y", "value")
    if not names:
        raise InputError(f"{table.name}: which column is which? {about_columns(table)}")
    account.tell(say.no_header(table.name, names))
    return named(table, names, "data.columns")


def _filled_columns(table: Table) -> int:
    return max((at + 1 for at, column in enumerate(table.columns) if column.sample), default=0)


def _no_ids(table: Table) -> InputError:
    return InputError(
        f"{table.name} has no sensor ids, which join the readings to data.sensors. {about_columns(table)} "
        "Name the column of ids with data.sensor. In a table with a column for each sensor, the columns' names "
        "must be the ids of the list; with a file for each sensor, the files' names."
    )


def _no_positions(table: Table, has_ids: bool) -> InputError:
    cause = f"{table.name} has no positions. {about_columns(table)}"
    numeric = {
        words(name): name
        for name, column in zip(table.names[:200], table.columns, strict=False)
        if column.mostly(is_number)
    }
    for own, name in numeric.items():
        for at, word in enumerate(own):
            if word in _ACROSS and (other := numeric.get((*own[:at], _ACROSS[word], *own[at + 1 :]))):
                lead = f'If "{name}" and "{other}" are planar coordinates, use'
                return ChoiceError(Question(cause, {f"{name} and {other}": {"x": name, "y": other}}, lead))
    if table.encoding == WINDOWS and not "".join(table.names).isascii():
        cause += ' If those names are garbled, give the file\'s encoding as data.encoding, such as "cp1251" or "gbk".'
    ids = "the ids" if has_ids else "the ids, which may be the names of the columns,"
    return _NoPositionsError(
        f"{cause} Name the coordinates with data.x and data.y, or data.lon and data.lat; or give a file that has {ids} "
        "and their positions as data.sensors."
    )


def _list_beside(log: Table, name: str, shelf: Shelf, settings: DataSettings) -> str | None:
    """A file in the same folder that gives positions for the ids of the readings."""
    paths: list[Path] = []
    with suppress(OSError):
        if (shelf.base / name).is_file():
            paths = [
                path for path in (shelf.base / name).parent.iterdir() if path.suffix.casefold() in _SUFFIXES
            ]
            paths = [path for path in sorted(paths) if path.is_file() and path.stat().st_size < _MOST_BYTES]
    for path in sorted(paths, key=lambda path: "stat" not in path.name.casefold())[:_MOST_FILES]:
        with suppress(InputError):
            listed = _open_list(
                read_table(path, path.name, settings, of_sensors=True), settings, log, Account()
            )
            ids = _ids_in(log, listed.table, settings)
            if listed.ground and _column_with(listed.table, ids, None, [listed.roles["sensor"]]) is not None:
                with suppress(ChoiceError):  # following the advice gets as far as the next choice
                    _open_log(log, settings, listed, Account())
                return str(Path(name).with_name(path.name))
    return None
