"""From the files of `[data]` to a dataset: which rows are used, and with which value, time and sensor."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...model.arrays import Indices, Mask, Vector
from ...model.clock import zone_of
from ...model.errors import InputError
from ...model.geometry.sites import Sites
from ...model.notices import files as say
from ...model.notices.files import some
from ..crs import look_like_degrees
from . import mixtures
from .account import Account, ChoiceError, Question
from .candidates import with_scored_columns
from .columns import InputFile, about_columns
from .dataset import Dataset
from .mentions import read_errors
from .names import id_key
from .opening import Shelf, open_files
from .positions import on_ground
from .sensors import Identified, identify, names_of
from .settings import DataSettings
from .table import Table, groups
from .times import read_times, to_utc
from .values import RowValues, joined, read_covariate, read_quantity, read_secondary

_MOST_CHOICES = 10


class _Needs(NamedTuple):
    """What the model asks of the files, as `load_dataset` is told."""

    covariates: Sequence[str]
    optional: Collection[str]
    calibration: Sequence[str]
    timed: bool
    step: float | None


def load_dataset(
    settings: DataSettings,
    base: Path,
    covariates: Sequence[str],
    *,
    tables: Mapping[str, Table] | None = None,
    optional: Collection[str] = (),
    calibration: Sequence[str] = (),
    timed: bool = False,
    step: float | None = None,
) -> Dataset:
    """Read the readings and the sensors. Sensors come in the order of their list, and then of their first rows.

    Args:
        settings: The section `[data]`.
        base: The folder that its paths start from.
        covariates: The names that the mean's formulas need. Those of coordinates among them are passed over.
        tables: They stand in for the files of those names.
        optional: The covariates that may be NaN where a sensor lacks them.
        calibration: The covariates of the calibration. Each reading has its own, or lacks it.
        timed: Whether there is a map for each step, so that every reading needs a time.
        step: The length of those steps in seconds, if it is set.

    Raises:
        ChoiceError: With all that must be chosen. To find it, reading goes on with the likeliest answer to each.
    """
    shelf, choices = Shelf(base, tables or {}), list[Question]()
    needs = _Needs(covariates, optional, calibration, timed, step)
    while True:
        try:
            data = _load(settings, shelf, needs)
        except InputError as error:
            is_new = isinstance(error, ChoiceError) and error.choices[0] not in choices
            if not isinstance(error, ChoiceError) or not is_new or len(choices) == _MOST_CHOICES:
                raise ChoiceError(*choices, further=error) if choices else error from None
            choices += error.choices
            settings = DataSettings.model_validate(settings.model_dump(exclude_unset=True) | error.likeliest)
        else:
            if choices:
                raise ChoiceError(*choices)
            return data


def _load(settings: DataSettings, shelf: Shelf, needs: _Needs) -> Dataset:
    account, timed = Account(), needs.timed
    spoken_for = [*needs.covariates, *needs.calibration, *settings.secondary, *settings.reference_columns]
    lists, logs = open_files(settings, shelf, spoken_for, account)
    files, matching = [*lists, *logs], _matching(lists, logs, account)
    times, zoned = _times(logs, matching, settings, timed, account)
    if timed or settings.start or settings.end:
        matching = _in_window(logs, times, matching, settings, account)
    mixtures.require_one_kind(files, [*(listed.matching for listed in lists), *matching])
    others = {name: read_secondary(logs, matching, name, account) for name in settings.secondary if logs}
    has_others = [np.zeros(len(rows), bool) for rows in matching]
    for other in others.values():
        has_others = [rows | ~np.isnan(values) for rows, values in zip(has_others, other.values, strict=True)]
    expected = [rows & ~excused for rows, excused in zip(matching, has_others, strict=True)]
    mapped = read_quantity(logs, matching, expected, settings, account)
    used = [rows | ~np.isnan(values) for rows, values in zip(has_others, mapped.values, strict=True)]
    found = identify(
        files,
        [*(listed.matching for listed in lists), *used],
        needs.covariates,
        needs.optional,
        settings,
        account,
    )
    of_rows, tracks = found.of_rows[len(lists) :], found.tracks
    data = Dataset(found.ids, found.sites, joined(of_rows, np.int64), joined(mapped.values))
    if logs:
        _require_one_kind_at_a_place(logs[0], of_rows[0], tracks, mapped.values[0], next(iter(times), None))
        own = {
            name: read_covariate(files, found.of_rows, len(found.ids), name, account)
            for name in needs.calibration
        }
        rows = replace(
            data,
            time=joined(times) if times else None,
            position=tracks and tracks.coordinates,
            covariates={**own, **(tracks.covariates if tracks else {})},
        )
        secondary = {name: replace(_readings(rows, other), name=name) for name, other in others.items()}
        if settings.error:
            error = joined([read_errors(log, rows, account) for log, rows in zip(logs, used, strict=True)])
            rows = replace(rows, error=error)
        name = mixtures.quantity_name(logs[0], used[0])
        data = replace(_readings(rows, mapped), name=name, secondary=secondary)
        if not len(data.value):
            raise account.failure(f"{names_of(logs)}: no reading is left.")
        data = _with_all_errors(_with_all_times(data, account), found, files, account)
    data = replace(data, references=found.references, classes=found.classes)
    notes = _notes(files, found, data)
    if settings.counter and logs:
        data = mixtures.increases(data, timed, needs.step, settings.timezone, account)
    elif settings.counter is None and logs:
        mixtures.require_no_totals(data, names_of(logs))
    _doubt_positions(data, next(file for file in files if file.ground), settings, account)
    return replace(
        with_scored_columns(files, found, data, spoken_for) if logs else data,
        crs=found.crs,
        unit=mapped.unit,
        anonymous=not found.by_ids and not found.by_lines,
        zoned=zoned and data.time is not None,
        notes=(*notes, *account.notes),
        notices=account.notices,
        cleaned=dict(account.cleaned),
    )


def _readings(rows: Dataset, quantity: RowValues) -> Dataset:
    """Those of the rows that have a sensor, and a number of this quantity."""
    censored = quantity.censored if quantity.censored.any() else None
    rows = replace(rows, value=joined(quantity.values), censored=censored, unit=quantity.unit)
    return rows.without_readings((rows.sensor < 0) | np.isnan(rows.value))


def _require_one_kind_at_a_place(
    log: InputFile, sensor: Indices, tracks: Sites | None, value: Vector, time: Vector | None
) -> None:
    """Along a track, readings differ because their places do."""
    if tracks is not None:
        sensor = np.where(sensor < 0, -1, groups(sensor, *tracks.coordinates[: len(sensor)].T)[0])
    mixtures.require_no_hidden_kinds(log, sensor, value, time)


def _matching(lists: Sequence[InputFile], logs: Sequence[InputFile], account: Account) -> list[Mask]:
    """The rows that data.where chooses, by their own cells or by their sensor's in the list."""
    matching = [log.matching for log in logs]
    for listed in lists:
        own = {listed.table.names[at] for at in listed.filters}
        if logs and not own <= {logs[0].table.names[at] for at in logs[0].filters}:
            ids = listed.table.columns[listed.roles["sensor"]].take(np.flatnonzero(listed.matching))
            keys = set(map(id_key, ids.texts))
            for at, log in enumerate(logs):
                chosen = log.table.columns[log.roles["sensor"]].where(
                    lambda text, keys=keys: id_key(text) in keys
                )
                matching[at] = matching[at] & chosen
    if logs and not any(rows.any() for rows in matching):
        tables = [(file.table, at) for file in (logs[0], *lists) for at in file.filters]
        cells = "; ".join(
            f"{table.label(at)} has {some(sorted(table.columns[at].texts))}" for table, at in tables
        )
        raise InputError(f"{logs[0].table.name}: no row matches data.where. Column {cells}.")
    if others := sum(len(rows) - np.count_nonzero(rows) for rows in matching):
        account.note(f"{others:,} row(s) do not match data.where.")
    return matching


def _times(
    logs: Sequence[InputFile], matching: Sequence[Mask], settings: DataSettings, timed: bool, account: Account
) -> tuple[list[Vector], bool]:
    """Each file's times or none, and whether their zone is known. Where nothing needs them, trouble is a notice."""
    needers = {
        "[time] needs": timed,
        "data.start and data.end need": settings.start or settings.end,
        "data.counter needs": settings.counter,
    }
    needed = next((words for words, needs in needers.items() if needs), None)
    for table in (log.table for log in logs if not log.time):
        if needed:
            raise InputError(
                f"{table.name} has no times, which {needed}. {about_columns(table)} Name the one with data.time."
            )
        return [], False
    try:
        clocks = read_times([(log.table, log.time) for log in logs], settings)
    except InputError as error:
        if needed:
            raise
        account.tell(say.times_not_read(str(error)))
        return [], False
    if settings.timezone is None:
        return [clock.seconds for clock in clocks], not any(
            (clock.local & ~np.isnan(clock.seconds)).any() for clock in clocks
        )
    times: list[Vector] = []
    for log, clock, rows in zip(logs, clocks, matching, strict=True):
        series = [
            log.roles[role]
            for role in ("z", *(["sensor"] if "sensor" in log.roles else log.ground))
            if role in log.roles
        ]
        times.append(
            to_utc(
                log.table,
                clock._replace(local=clock.local & rows),
                zone_of(settings.timezone),
                series,
                account,
            )
        )
    return times, True


def _moment(seconds: float) -> str:
    return str(np.datetime64(int(seconds // 1), "s"))


def _in_window(
    logs: Sequence[InputFile],
    times: Sequence[Vector],
    matching: Sequence[Mask],
    settings: DataSettings,
    account: Account,
) -> list[Mask]:
    start = settings.start.timestamp() if settings.start else -np.inf
    end = settings.end.timestamp() if settings.end else np.inf
    inside, known = list[Mask](), list[Vector]()
    for log, time, rows in zip(logs, times, matching, strict=True):
        account.count(say.rows_lacking, log.table.tally(rows & np.isnan(time)), what="time")
        inside.append(rows & (time >= start) & (time < end))
        known.append(time[rows & ~np.isnan(time)])
    every, count = joined(known), sum(map(np.count_nonzero, inside))
    if logs and not len(every):
        raise InputError(f"{names_of(logs)}: the readings have no times. Name their column with data.time.")
    if logs and not count:
        raise InputError(
            f"{names_of(logs)}: no reading lies between data.start and data.end. The readings run from "
            f"{_moment(every.min())} to {_moment(every.max())}."
        )
    if count < len(every):
        account.note(f"{len(every) - count:,} row(s) lie outside the time window.")
    return inside


def _with_all_times(data: Dataset, account: Account) -> Dataset:
    """Where times are needed, the rows with none were skipped."""
    time = data.stacked().time
    if time is None or not (timeless := int(np.count_nonzero(np.isnan(time)))):
        return data
    if timeless < len(time):
        account.tell(say.times_incomplete(timeless, _moment(np.nanmin(time) - 86400)[:10]))
    return data.each_quantity(lambda part: replace(part, time=None))


def _with_all_errors(
    data: Dataset, found: Identified, files: Sequence[InputFile], account: Account
) -> Dataset:
    """Each reading's own error; else its sensor's, from the list; else, to be safe, the largest of all."""
    if data.error is None:
        return data
    error = np.where(np.isnan(data.error), found.error[data.sensor], data.error)
    if (unknown := np.isnan(error)).all():
        raise InputError(f"data.error: no reading has one. {names_of(files)}: the column is absent or empty.")
    if unknown.any():
        error[unknown] = np.nanmax(error)
        account.tell(say.errors_missing(int(unknown.sum()), float(error.max())))
    return replace(data, error=error)


def _notes(files: Sequence[InputFile], found: Identified, data: Dataset) -> list[str]:
    axes = data.sites.axes
    notes = list[str]()
    logs = [file for file in files if file.is_log]
    unused = {"sensor": not found.by_ids, "line": not found.by_lines, "z": "z" not in data.sites.variables()}
    how = {
        file: file.describe([role for role in unused if unused[role]], axes)
        for file in (*files[: -len(logs) or None], *logs[:1])
    }
    for listed in (file for file in files if not file.is_log):
        table, count = listed.table, sum(map(bool, listed.table.columns[listed.roles["sensor"]].texts))
        in_rows = f" in {len(table):,} rows" if count != len(table) else ""
        notes.append(f"Read {count:,} sensors{in_rows} from {table.name}: {how[listed]}.")
    if not logs:
        return notes
    active = np.count_nonzero(np.bincount(data.sensor))
    notes.append(
        f"Read {len(data.value):,} readings of {active:,} sensors from {names_of(logs)}: {how[logs[0]]}."
    )
    if data.time is not None:
        notes.append(f"The readings run from {_moment(data.time.min())} to {_moment(data.time.max())}.")
    if data.secondary:
        counts = ", ".join(f'{len(part.value):,} of "{name}"' for name, part in data.secondary.items())
        notes.append(f"Readings of other quantities: {counts}.")
    if idle := len(data.ids) - np.count_nonzero(np.bincount(data.stacked().sensor)):
        notes.append(f"{idle:,} more sensor(s) have a position but no reading; they only relay.")
    return notes


def _doubt_positions(data: Dataset, file: InputFile, settings: DataSettings, account: Account) -> None:
    """They are used as they stand, but may not be what they were taken for."""
    sites = data.sites
    decided = (settings.x and settings.y) or settings.position_order or data.crs
    if sites.axes == ("x", "y") and not decided and look_like_degrees(sites.coordinates):
        account.tell(say.degrees_taken_as_planar(*(file.table.key(file.roles[axis]) for axis in "xy")))
    if settings.skip_no_fix and len(sites) >= 10 and len(sites.axes) > 1:
        ground = on_ground(sites.coordinates[:, :2], sites.geographic)
        distance = np.linalg.norm(ground - np.median(ground, axis=0), axis=1)
        reach = np.sort(distance)[-2 - min(len(sites) // 50, 20)]
        if far := np.flatnonzero(distance > (20 * reach or np.inf)).tolist():
            account.tell(
                say.sensors_far_off([data.ids[at] for at in far], sites.coordinates[far[0], :2].tolist())
            )
