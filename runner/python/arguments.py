"""The arguments of `estimate` as tables of sensors and of readings. They are read as files are, with no guesses."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...files.inputs.dataset import Dataset
from ...files.inputs.formats import points_of
from ...files.inputs.readings import load_dataset
from ...files.inputs.settings import DataSettings
from ...files.inputs.table import Labels, Table, arrow
from ...model.arrays import Indices, Matrix, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR, Sites, numbers
from ...model.notices import files as say
from ...model.notices.files import some
from ...model.notices.notice import Notice
from ..config import Config
from ..predict.choice import Chosen
from ..predict.covariates import with_rasters
from .frames import columns_of, has_geometry, is_columns, is_frame, is_xarray, unpacked
from .matching import (
    Matching,
    array_of,
    find_role,
    floats,
    has_named_rows,
    index_of,
    read_errors,
    read_times,
    seconds,
)

_DATA = ("times", "errors", "ids", "covariates", "point_covariates", "point_times")
_NO_GUESSES = dict.fromkeys(("skip_marks", "skip_no_fix", "match_ids", "wide", "counter"), False)
_YEAR_10000 = 253_402_300_800


@dataclass(frozen=True, eq=False)
class Positions:
    """Named columns count by their names, and others by their order. NaN marks a missing coordinate."""

    coordinates: Matrix
    labels: tuple[Any, ...] = ()  # of the coordinates' columns
    geographic: bool | None = None  # None where nothing tells
    crs: str | None = None
    ids: list[Any] | None = None
    index: list[Any] | None = None  # of a frame's rows
    columns: Mapping[Any, Any] = field(default_factory=dict[Any, Any])  # all of the frame's
    notices: tuple[Notice, ...] = ()

    def column(self, given: Any) -> Any:
        """Text may name a column."""
        if isinstance(given, str) and self.columns and (given not in self.columns or given in self.labels):
            labels = some(list(map(str, self.columns)))
            raise InputError(f'positions has no column "{given}" beside its coordinates. It has {labels}.')
        return array_of(self.columns.get(given, given)) if isinstance(given, str) else given

    def covariates(self, given: Any, names: Collection[str], what: str) -> dict[str, Any]:
        """Those that are given, and of `names` the others that the frame has. Each is still as given."""
        if isinstance(given, Mapping) or is_frame(given):
            given = columns_of(given, what)
        elif isinstance(getattr(given, "name", None), str):
            given = {given.name: given}
        elif given is not None:
            raise InputError(
                f'{what} need their names. Pass a frame, or a dict such as {{"height": heights}}.'
            )
        own = {
            name: array_of(self.columns[name])
            for name in names
            if name in self.columns and name not in self.labels
        }
        return own | {str(name): column for name, column in (given or {}).items()}


def read_arguments(
    config: Config, positions: Any, readings: Any, points: Any, options: Mapping[str, Any]
) -> tuple[Dataset, Chosen | None]:
    if is_xarray(readings) and "units" in readings.attrs and not hasattr(readings, "data_vars"):
        options = {"name": str(readings.name or "value"), "unit": str(readings.attrs["units"]), **options}
    options = {key: _unpacked(one, key) if key in _DATA else one for key, one in options.items()}
    positions, readings, points = map(
        _unpacked, (positions, readings, points), ("positions", "readings", "points")
    )
    named = (readings, options.get("times"), options.get("errors"), getattr(readings, "name", None))
    reserved = {one for one in named if isinstance(one, str)} | set(config.settings.variables()) - {
        *PLANAR,
        *GEOGRAPHIC,
    }
    places = _positions(positions, "positions", reserved)
    if (stated := options.get("geographic")) and places.geographic is False:
        raise InputError("geographic is True, but the positions are in a projected coordinate system.")
    if places.geographic and stated is None and config.settings.kernel.extent is not None:
        places = replace(places, notices=(*places.notices, say.positions_taken_as_degrees()))
    places = replace(places, geographic=bool(places.geographic if stated is None else stated))
    data = with_rasters(config, _dataset(config, places, readings, options))
    if points is not None:
        return data, _points(config, _positions(points, "points", reserved, places), places, data, options)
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
    asked = _positions(_unpacked(points, "points"), "points", set(sites.covariates), sensors)
    return _points(config, asked, sensors, data, options)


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
    count, mean, given = len(places.coordinates), config.settings.mean, options.get("ids")
    ids = None if (labels := places.ids if given is None else given) is None else list(map(str, labels))
    if ids is not None and not len(ids) == len(set(ids)) == count:
        advice = " For a table with several rows for a sensor, call run(frame)." if given is None else ""
        raise InputError(f"ids must hold a different id for each of the {count} sensors.{advice}")
    matching = Matching(count, ids, places.index)
    flat = matching.flat(places.column(readings), "readings")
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
        log["errors"] = read_errors(errors, flat, matching)
    found = places.covariates(options.get("covariates"), config.settings.variables(), "covariates")
    unused = (
        [] if mean.kind == "plugin" else [name for name in found if name not in config.settings.variables()]
    )
    covariates = {
        name: matching.one_each(found[name], f'covariate "{name}"') for name in found if name not in unused
    }
    axes = _sites(
        np.where(np.isnan(places.coordinates), 0, places.coordinates), covariates, places, "positions"
    ).axes
    ids, rows = matching.ids or list(map(str, range(count))), np.arange(count)
    facts = dict(zip(axes, places.coordinates.T, strict=True)) | covariates
    tables = {
        "positions": _table("positions", ids, rows, facts),
        "readings": _table("readings", ids, flat.sensor, log),
    }
    roles = {"y": "", "z": ""} | {role: role for role in ("sensor", "value", *axes)}
    keys = {
        **_NO_GUESSES,
        **roles,
        "readings": "readings",
        "sensors": "positions",
        "error": "" if errors is None else "errors",
    }
    rasters = [name for name in config.settings.variables() if name in config.settings.predict.rasters]
    timed, needed = config.settings.time is not None, [*covariates, *rasters]
    data = load_dataset(
        DataSettings.model_validate(keys), Path(), needed, tables=tables, optional=rasters, timed=timed
    )
    return replace(
        data,
        name=options.get("name") or (readings if isinstance(readings, str) else flat.name) or "value",
        unit=options.get("unit") or "",
        crs=places.crs,
        labels=tuple(label for label in places.labels if isinstance(label, str)),
        notes=(),
        notices=(
            *places.notices,
            *([say.covariates_unused(unused)] if unused else []),
            *data.notices,
            *matching.notices,
        ),
    )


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
    values, labels, index = floats(column, f'covariate "{name}"'), index_of(column), points.index or []
    row = {label: at for at, label in enumerate(labels or ())}
    is_shuffled = labels and labels != list(range(len(labels))) and len(row) == len(labels) == len(index)
    return values[[row[label] for label in index]] if is_shuffled and row.keys() == set(index) else values


def _positions(given: Any, what: str, reserved: Collection[Any], like: Positions | None = None) -> Positions:
    """The columns `reserved` are no coordinates. Points have those that the sensors, `like`, have."""
    by_id = isinstance(given, Mapping) and not (is_columns(given) and _named_axes(list(given), like)[0])
    if by_id or not (is_frame(given) or isinstance(given, Mapping)):
        array = floats(list(given.values()) if by_id else given, what)
        if array.ndim not in (1, 2):
            raise InputError(
                f"{what} must have a row of 1, 2 or 3 coordinates for each place, not shape {array.shape}."
            )
        return Positions(
            array[:, None] if array.ndim == 1 else array,
            ids=list(given) if by_id else None,
            index=index_of(given),
        )
    columns, index = columns_of(given, what), index_of(given)
    found = (
        _from_geometry(given, what, like)
        if has_geometry(given)
        else _from_columns(columns, what, reserved, like)
    )
    if (label := find_role(list(columns), "sensor")) is not None:
        found = replace(found, ids=list(array_of(columns[label])))
    elif has_named_rows(given) or getattr(getattr(given, "index", None), "name", None) is not None:
        found = replace(found, ids=index)
    return replace(found, index=index, columns=columns)


def _from_geometry(frame: Any, what: str, like: Positions | None) -> Positions:
    if like is not None and frame.crs and (like.crs or like.geographic):
        frame = frame.to_crs(like.crs or 4326)
    points = points_of(frame.geometry.to_numpy(), what)
    # One height at each place is that of the ground.
    has_levels = len(np.unique(np.nan_to_num(points), axis=0)) > len(
        np.unique(np.nan_to_num(points[:, :2]), axis=0)
    )
    points = points[:, : 3 if (like.coordinates.shape[1] == 3 if like else has_levels) else 2]
    if not frame.crs:
        return Positions(points)
    return Positions(
        points, (), frame.crs.is_geographic, None if frame.crs.to_epsg() == 4326 else frame.crs.to_wkt()
    )


def _named_axes(labels: list[Any], like: Positions | None) -> tuple[list[Any], bool | None]:
    """The labels of the coordinates in their order, and whether those are degrees."""
    if like is not None and like.labels and all(label in labels for label in like.labels):
        return list(like.labels), like.geographic
    x, y, z, lon, lat = (find_role(labels, role) for role in (*PLANAR, *GEOGRAPHIC))
    depth = [z] if z is not None and (like is None or like.coordinates.shape[1] == 3) else []
    if lon is not None and lat is not None and (like is None or like.geographic or x is None):
        return [lon, lat, *depth], True
    return [] if x is None else [x] if y is None else [x, y, *depth], None


def _from_columns(
    columns: Mapping[Any, Any], what: str, reserved: Collection[Any], like: Positions | None
) -> Positions:
    labels, notices = list(columns), ()
    chosen, geographic = _named_axes(
        [label for label in labels if label not in reserved or label in PLANAR[:2]], like
    )
    taken = {*chosen, *reserved, *(find_role(labels, role) for role in ("sensor", "value", "time"))}
    spare = [label for label in labels if label not in taken]
    fit = len(chosen) + len(spare) <= (like.coordinates.shape[1] if like else 3) and (
        len(labels) <= 3 or not chosen
    )
    if (
        spare
        and fit
        and not geographic
        and all(np.asarray(array_of(columns[label])).dtype.kind in "iuf" for label in spare)
    ):
        notices = (say.column_taken_as_coordinate(list(map(str, spare))),) if chosen else ()
        chosen += spare
    if not chosen:
        raise InputError(
            f"{what} has the columns {some(list(map(str, labels)))}. Call the coordinates x and y, or lon and lat, or "
            "pass only those."
        )
    parts = [floats(columns[label], f'{what}: column "{label}"') for label in chosen]
    if any(part.shape != parts[0].shape or part.ndim != 1 for part in parts):
        raise InputError(
            f"{what}: each of the columns {some(list(map(str, chosen)))} needs one number for each place."
        )
    return Positions(np.column_stack(parts), tuple(chosen), geographic, notices=notices)
