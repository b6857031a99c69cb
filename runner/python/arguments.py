"""The arguments of `estimate` as tables of sensors and of readings. They are read as files are, with no guesses."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...files.inputs.dataset import Dataset
from ...files.inputs.readings import load_dataset
from ...files.inputs.settings import DataSettings
from ...files.inputs.table import Labels, Table, arrow
from ...model.arrays import Indices, Matrix, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR, Sites, numbers
from ...model.notices import files as say
from ...model.notices.files import some
from ...model.schema import parse
from ..config import Config
from ..predict.choice import Chosen
from ..predict.covariates import with_rasters
from .frames import columns_of, is_frame, is_xarray, unpacked
from .matching import (
    Flat,
    Matching,
    floats,
    index_of,
    of_each_reading,
    read_reference,
    read_secondary,
    read_times,
    seconds,
)
from .positions import Positions, read_positions

_DATA = ("times", "errors", "ids", "covariates", "point_covariates", "point_times")
_NO_GUESSES = dict.fromkeys(("skip_marks", "skip_no_fix", "match_ids", "wide", "counter"), False)
_YEAR_10000 = 253_402_300_800


def read_arguments(
    config: Config, positions: Any, readings: Any, points: Any, options: Mapping[str, Any]
) -> tuple[Dataset, Chosen | None]:
    if is_xarray(readings) and "units" in readings.attrs and not hasattr(readings, "data_vars"):
        options = {"name": str(readings.name or "value"), "unit": str(readings.attrs["units"]), **options}
    options = {key: _unpacked(one, key) if key in _DATA else one for key, one in options.items()}
    options["secondary"] = _quantities(options.get("secondary"))
    positions, readings, points = map(
        _unpacked, (positions, readings, points), ("positions", "readings", "points")
    )
    reference = options.get("reference")
    named = [readings, options.get("times"), options.get("errors"), getattr(readings, "name", None)]
    named += [*options["secondary"], *config.settings.calibration.covariates]
    named += reference if isinstance(reference, Mapping) else [reference]
    reserved = {one for one in named if isinstance(one, str)} | set(config.settings.variables()) - {
        *PLANAR,
        *GEOGRAPHIC,
    }
    places = read_positions(positions, "positions", reserved)
    if (stated := options.get("geographic")) and places.geographic is False:
        raise InputError("geographic is True, but the positions are in a projected coordinate system.")
    if places.geographic and stated is None and config.settings.kernel.extent is not None:
        places = replace(places, notices=(*places.notices, say.positions_taken_as_degrees()))
    places = replace(places, geographic=bool(places.geographic if stated is None else stated))
    data = with_rasters(config, _dataset(config, places, readings, options))
    if points is not None:
        return data, _points(
            config, read_positions(points, "points", reserved, places), places, data, options
        )
    for key in ("point_covariates", "point_times"):
        if options.get(key) is not None:
            raise InputError(f"{key} goes with points.")
    return data, None


def read_asked_points(config: Config, data: Dataset, points: Any, covariates: Any, times: Any) -> Chosen:
    """The points of a later question to a fitted field. A frame's columns may be named as the sensors' were."""
    sites, named = data.sites, config.settings.data
    labels = data.labels or tuple(getattr(named, axis, None) or axis for axis in sites.axes)
    sensors = Positions(sites.coordinates, labels, sites.geographic, data.crs)
    options = {
        "point_covariates": _unpacked(covariates, "covariates"),
        "point_times": _unpacked(times, "times"),
    }
    asked = read_positions(_unpacked(points, "points"), "points", set(sites.covariates), sensors)
    return _points(config, asked, sensors, data, options)


def _quantities(given: Any) -> dict[str, Any]:
    """Each under its name. A name alone is that of a column of the positions."""
    if isinstance(given, Mapping) or is_frame(given):
        return {
            str(name): _unpacked(one, "secondary") for name, one in columns_of(given, "secondary").items()
        }
    if isinstance(getattr(given, "name", None), str):
        return {given.name: _unpacked(given, "secondary")}
    names = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            'secondary needs the names of the quantities. Pass a frame, or a dict such as {"Ni": nickel}.'
        )
    return {name: name for name in names}


def _unpacked(given: Any, what: str) -> Any:
    """An xarray over time and sensors becomes a frame with a row for each time, whichever axis comes first."""
    if not is_xarray(given):
        return unpacked(given, what)
    if hasattr(given, "data_vars"):
        return given.to_dataframe()
    dated = [name for name in given.dims if given[name].dtype.kind == "M"]
    if given.ndim == 2 and len(dated) == 1:
        return given.transpose(*dated, ...).to_pandas()
    if given.ndim == 2 and "time" in given.dims:
        return given.transpose(..., "time").to_numpy()
    return given.to_pandas() if given.ndim in (1, 2) else given.to_numpy()


def _dataset(config: Config, places: Positions, readings: Any, options: Mapping[str, Any]) -> Dataset:
    settings = config.settings
    count = len(places.coordinates)
    given = options.get("ids")
    ids = None if (labels := places.ids if given is None else given) is None else list(map(str, labels))
    if ids is not None and len(ids) != count:
        raise InputError(f"ids must hold an id for each of the {count} positions.")
    repeated = ids is not None and len(set(ids)) < count
    matching = Matching(count, None if repeated else ids, places.index, by_rows=repeated)
    flat = matching.flat(places.column(readings), "readings")
    log = _log(config, places, flat, matching, options)
    needed, calibration = settings.variables(), settings.calibration.covariates
    found, of_mean, unused = _covariates(config, places, options.get("covariates"))
    covariates = {name: matching.one_each(found[name], f'covariate "{name}"') for name in of_mean}
    axes = _sites(
        np.where(np.isnan(places.coordinates), 0, places.coordinates), covariates, places, "positions"
    ).axes
    facts: dict[str, Any] = dict(zip(axes, places.coordinates.T, strict=True)) | covariates
    for name, other in options["secondary"].items():
        _add(log, facts, name, read_secondary(places.column(other), flat, matching, f'secondary "{name}"'))
    for name in (name for name in calibration if name not in (*facts, *options["secondary"])):
        _add(log, facts, name, of_each_reading(found[name], flat, matching, f'covariate "{name}"'))
    anonymous = ids is None and matching.ids is None
    ids = ids or matching.ids or list(map(str, range(count)))
    keys = _keys(axes, log, list(options["secondary"]))
    keys["reference"], marks = _reference(options.get("reference"), places, matching, ids)
    facts = marks | facts
    if repeated:
        log |= {name: column[flat.sensor] for name, column in facts.items()}
    tables = {"readings": _table("readings", ids, flat.sensor, log)}
    if not repeated:
        tables["positions"], keys["sensors"] = _table("positions", ids, np.arange(count), facts), "positions"
    rasters = [name for name in needed if name in settings.predict.rasters]
    data = load_dataset(
        parse(DataSettings, keys, "estimate"),
        Path(),
        [*covariates, *rasters],
        tables=tables,
        optional=rasters,
        calibration=calibration,
        timed=settings.time is not None,
    )
    notices = [*places.notices, *([say.covariates_unused(unused)] if unused else []), *data.notices]
    return replace(
        data,
        name=options.get("name") or (readings if isinstance(readings, str) else flat.name) or "value",
        unit=options.get("unit") or "",
        crs=places.crs,
        labels=tuple(label for label in places.labels if isinstance(label, str)),
        anonymous=anonymous,
        notes=(),
        notices=(*notices, *matching.notices),
    )


def _covariates(config: Config, places: Positions, given: Any) -> tuple[dict[str, Any], list[str], list[str]]:
    """Each still as given; and the names of those of the mean, and of those that nothing uses."""
    settings = config.settings
    needed, calibration = settings.variables(), settings.calibration.covariates
    found = places.covariates(given, [*needed, *calibration], "covariates")
    if absent := [name for name in calibration if name not in found]:
        raise InputError(
            f"calibration names {some(absent)}, which covariates and the columns of positions lack."
        )
    others = [name for name in found if name not in (*needed, *calibration)]
    unused = [] if settings.mean.kind == "plugin" else others
    of_mean = [name for name in found if name in needed or (name in others and name not in unused)]
    return found, of_mean, unused


def _keys(axes: Sequence[str], log: Collection[str], secondary: list[str]) -> dict[str, Any]:
    """Of `[data]`. Each column has its role, and each position is exact."""
    roles = {"y": "", "z": "", "line": ""} | {role: role for role in ("sensor", "value", *axes)}
    error = "errors" if "errors" in log else ""
    return {
        **_NO_GUESSES,
        **roles,
        "readings": "readings",
        "wander": 0.0,
        "error": error,
        "secondary": secondary,
    }


def _reference(
    given: Any, places: Positions, matching: Matching, ids: list[str]
) -> tuple[Any, dict[str, Any]]:
    """As `data.reference` has it, and the columns of the positions that it names."""
    if given is None:
        return (), {}
    if not isinstance(given, Mapping):
        is_column = isinstance(given, str) and given in places.columns
        return read_reference(places.column(given) if is_column else given, matching, ids), {}
    if not places.columns:
        raise InputError("reference names a column, and positions has none. Pass ids, or True and False.")
    cells = {str(name): np.asarray(wanted).tolist() for name, wanted in given.items()}
    return cells, {str(name): np.asarray(places.column(name)) for name in given if name != "sensor"}


def _log(
    config: Config, places: Positions, flat: Flat, matching: Matching, options: Mapping[str, Any]
) -> dict[str, Any]:
    """The readings' values, times and errors, as the columns of a table."""
    if not len(numbers(flat.values[~np.isnan(flat.values)], "readings")):
        raise InputError("there are no readings that are finite.")
    log, times = dict[str, Any](value=flat.values), places.column(options.get("times"))
    if (time := flat.times if times is None else read_times(times, flat, matching)) is not None:
        if (np.abs(time) >= _YEAR_10000).any():
            raise InputError(
                f"times are seconds since 1970, and {np.nanmax(np.abs(time)):g} is past the year 9999."
            )
        log["time"] = (
            arrow.array(np.round(time * 1e6), from_pandas=True)
            .cast("int64", safe=False)
            .cast("timestamp[us]")
        )
    elif config.settings.time is not None:
        raise InputError(
            "time needs the readings' times. Pass times, shaped as the readings or as one row for all."
        )
    if (errors := places.column(options.get("errors"))) is not None:
        log["errors"] = of_each_reading(errors, flat, matching, "errors")
    return log


def _add(log: dict[str, Any], facts: Collection[str], name: str, column: Vector) -> None:
    if name in (*facts, "sensor", "value", "time", "errors"):
        raise InputError(
            f'"{name}" cannot name another quantity or a covariate of the calibration: it is taken.'
        )
    log[name] = column


def _table(name: str, ids: list[str], sensor: Indices, columns: Mapping[str, Any]) -> Table:
    """Messages name a row by its sensor."""
    table = Table.of(name, {"sensor": Labels(ids, sensor), **columns})
    return replace(table, row_word="sensor", lines=np.array(ids, object)[sensor])


def _sites(coordinates: Matrix, covariates: Mapping[str, Vector], sensors: Positions, what: str) -> Sites:
    """Checked as all sites are, but for the NaN of covariates."""
    filled = {name: np.where(np.isnan(column), 0, column) for name, column in covariates.items()}
    return replace(
        Sites.of(coordinates, filled, geographic=bool(sensors.geographic), what=what), covariates=covariates
    )


def _points(
    config: Config, asked: Positions, sensors: Positions, data: Dataset, options: Mapping[str, Any]
) -> Chosen:
    axes, (count, size) = data.sites.axes, asked.coordinates.shape
    if size != len(axes) and (count or size > 1):
        raise InputError(f"points must have a row of {', '.join(axes)} for each place.")
    if asked.geographic and not sensors.geographic and sensors.labels and asked.labels != sensors.labels:
        raise InputError("points are longitude and latitude, but positions are x and y.")
    found = asked.covariates(options.get("point_covariates"), data.sites.covariates, "point_covariates")
    if absent := [
        name for name in data.sites.covariates if name not in (*found, *config.settings.predict.rasters)
    ]:
        raise InputError(
            f"point_covariates must have the same names as covariates, and lacks {some(absent)}."
        )
    covariates = {
        name: _of_points(found[name], asked, name) for name in data.sites.covariates if name in found
    }
    sites = _sites(asked.coordinates.reshape(-1, len(axes)), covariates, sensors, "points")
    reordered = list(sensors.labels) != [label for label in sensors.columns if label in sensors.labels]
    chosen = Chosen(
        sites,
        notices=(say.points_in_another_order(axes),) if reordered and count and not asked.labels else (),
    )
    if (given := options.get("point_times")) is not None and config.settings.time is None:
        raise InputError('point_times needs a map for each step. Pass time={"step": "auto"}.')
    given = asked.columns.get("time") if given is None else asked.column(given)
    if config.settings.time is None or given is None:
        return chosen
    if (times := numbers(seconds(given, "point_times"), "point_times")).shape not in ((), (count,)):
        raise InputError(f"point_times needs one time for each of the {count:,} points, or one for all.")
    return replace(chosen, times=np.broadcast_to(times, count).copy())


def _of_points(column: Any, points: Positions, name: str) -> Vector:
    """A series with the index of the points, in another order, is matched by it."""
    values = floats(column, f'covariate "{name}"')
    labels = index_of(column)
    index = points.index or []
    row = {label: at for at, label in enumerate(labels or ())}
    is_shuffled = labels and labels != list(range(len(labels))) and len(row) == len(labels) == len(index)
    return values[[row[label] for label in index]] if is_shuffled and row.keys() == set(index) else values
