"""From the files of `[data]` to a dataset."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...model.arrays import Indices, Mask, Vector
from ...model.errors import InputError
from ...model.geometry.sites import Sites
from ...model.notices.notice import as_notices
from .account import Account
from .advice import flag
from .columns.roles import nearest
from .dataset import Dataset
from .doubts import warn_of_degrees, warn_of_mixture, warn_of_strays
from .formats.table import Table
from .opening import open_files
from .selection import Selected, errors_in, label_of, moment, select
from .sensors.coordinates import RowPlaces, read_places
from .sensors.identity import Identified, identify
from .sensors.sites import per_sensor, sites_of
from .settings import DataSettings
from .sources import InputFile


def load_dataset(
    settings: DataSettings,
    base: Path,
    covariates: Sequence[str],
    *,
    tables: Mapping[str, Table] | None = None,
    optional: Collection[str] = (),
    timed: bool = False,
) -> Dataset:
    """Read the readings and the sensors. Paths are relative to `base`; `tables` stand in for the files of those names.

    `covariates` are the names that the mean's formulas need; those of coordinates among them are passed over, and
    the `optional` ones are NaN where a sensor lacks them. With `timed`, every reading that is used has a time.
    Sensors come in the order of the file of sensors, and then in that of their first rows.
    """
    account = Account()
    lists, logs = open_files(settings, base, covariates, tables or {}, account)
    places = read_places(lists + logs, covariates, settings, account)
    covariates = [name for name in dict.fromkeys(covariates) if name not in places.axes]
    _require_covariates([name for name in covariates if name not in optional], places, lists + logs)
    readings = select(logs, settings, timed, account)
    binding = [np.ones(len(source.table), bool) for source in lists] + [part.used for part in readings]
    found = identify(lists + logs, places, binding, settings, account)
    sites, placed = sites_of(found, places.axes, covariates, optional, account)
    data = _joined(found, sites, placed, readings, account)
    if logs and not len(data.value):
        raise InputError(f"{_files(logs)}: no reading is left. {' '.join(account.warnings)}")
    if settings.error and logs:
        data = replace(data, error=_errors(lists, logs, readings, found, placed, account))
    warn_of_degrees(data.sites, places, (lists + logs)[0], settings, account)
    if settings.skip_no_fix:
        warn_of_strays(data, account)
    name, unit = label_of(logs, readings, settings, account)
    if logs and not account.has_warned("mixture"):
        warn_of_mixture(logs[0], found.mentions[len(lists)].sensor, readings[0], settings, account)
    unused = [*["sensor"] * (not found.by_ids), *["z"] * ("z" not in sites.variables())]
    return replace(
        data,
        name=name,
        unit=unit,
        crs=places.crs,
        zoned=data.time is not None and all(part.zoned for part in readings),
        notes=(*_account(lists, logs, found, data, unused), *account.notes),
        notices=as_notices(account.warnings),
        cleaned=dict(account.cleaned),
    )


def _require_covariates(covariates: Sequence[str], places: RowPlaces, sources: Sequence[InputFile]) -> None:
    for name in covariates:
        if not any(name in facts for facts in places.facts):
            columns = [
                column
                for source in sources
                for at, column in enumerate(source.table.names)
                if column
                and at not in (source.value, source.sensor, *source.time.columns)
                and at not in (source.facts[axis] for axis in source.axes)
            ]
            known = list(dict.fromkeys([*places.axes, *columns]))
            raise InputError(
                f'the formula has the unknown name "{name}": it is no parameter, no coordinate and no covariate in '
                f"{_files(sources)}. {nearest(name, known)}The data offer: {', '.join(known[:40])}."
            )


def _kept(found: Identified, placed: Mask, readings: Sequence[Selected]) -> tuple[Indices, Mask]:
    """The sensor of each row of readings, and whether the row is used."""
    logs = found.mentions[len(found.mentions) - len(readings) :]
    sensor: Indices = np.concatenate([np.empty(0, np.int64), *(source.sensor for source in logs)])
    used = np.concatenate([np.empty(0, bool), *(part.used for part in readings)])
    return sensor, used & np.append(placed, False)[sensor]


def _joined(
    found: Identified, sites: Sites, placed: Mask, readings: Sequence[Selected], account: Account
) -> Dataset:
    """The readings that are used, of the sensors that have a place."""
    sensor, kept = _kept(found, placed, readings)
    value: Vector = np.concatenate([np.empty(0), *(part.value for part in readings)])[kept]
    times = [part.time for part in readings if part.time is not None]
    time = np.concatenate(times)[kept] if times and len(times) == len(readings) else None
    if time is not None and (
        timeless := int(np.isnan(time).sum())
    ):  # where times are needed, these were skipped
        if timeless < len(time):
            account.warn(
                f"{timeless:,} reading(s) have no time, so no times were used. To skip those rows instead, set a "
                f"window, as in {flag('start', moment(np.nanmin(time) - 86400)[:10])}"
            )
        time = None
    ids, sensor = found.ids, sensor[kept]
    if not placed.all():
        ids, sites, sensor = (
            [ids[at] for at in np.flatnonzero(placed)],
            sites[placed],
            (np.cumsum(placed) - 1)[sensor],
        )
    return Dataset(tuple(ids), sites, sensor, value, time)


def _errors(
    lists: Sequence[InputFile],
    logs: Sequence[InputFile],
    readings: Sequence[Selected],
    found: Identified,
    placed: Mask,
    account: Account,
) -> Vector:
    """Each reading's own error; else its sensor's, from the list; else, to be safe, the largest of all."""
    sensor, kept = _kept(found, placed, readings)
    error = np.concatenate(
        [errors_in(log, part.used, account) for log, part in zip(logs, readings, strict=True)]
    )
    own = [{"error": errors_in(source, None, account)} for source in lists] + [{}] * len(logs)
    described = replace(
        found, mentions=[replace(one, facts=facts) for one, facts in zip(found.mentions, own, strict=True)]
    )
    listed = per_sensor("error", described, "Give one error for each sensor, or one for each reading.")
    error = np.where(np.isnan(error), listed[sensor], error)[kept]
    if (unknown := np.isnan(error)).all():
        raise InputError(
            f"data.error: no reading has one. {_files([*lists, *logs])}: the column is absent or empty."
        )
    if unknown.any():
        error[unknown] = np.nanmax(error)
        account.warn(
            f"{unknown.sum():,} reading(s) have no error, and were given the largest, {error.max():g}."
        )
    return error


def _account(
    lists: Sequence[InputFile],
    logs: Sequence[InputFile],
    found: Identified,
    data: Dataset,
    unused: Sequence[str],
) -> list[str]:
    notes, geographic = list[str](), data.sites.geographic
    for source, rows in zip(lists, found.mentions, strict=False):
        count = int(np.count_nonzero(np.bincount(rows.sensor[rows.sensor >= 0])))
        in_rows = f" in {len(source.table):,} rows" * (count != len(source.table))
        notes.append(
            f"Read {count:,} sensors{in_rows} from {source.table.name}: {source.describe(unused, geographic)}."
        )
    if not logs:
        return notes
    active = np.count_nonzero(np.bincount(data.sensor))
    how = logs[0].describe(unused, geographic)
    notes.append(f"Read {len(data.value):,} readings of {active:,} sensors from {_files(logs)}: {how}.")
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
