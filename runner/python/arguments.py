"""From the arguments of `estimate` to a dataset and points. What is missing is skipped and reported, as in files."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...files.inputs.dataset import Dataset
from ...model.arrays import Mask, Vector
from ...model.errors import InputError
from ...model.geometry.sites import Sites, numbers
from ...model.notices.files import some
from ...model.notices.notice import as_notices
from ..config import Config
from ..predict.choice import Chosen
from ..predict.covariates import with_rasters, without_sensors
from .containers import units_of, unpacked
from .positions import Positions, read_covariates, read_positions
from .readings import Flat, Matching, read_errors, read_times, seconds

_ARGUMENTS = ("positions", "readings", "points")
_BY_COLUMN = ("times", "errors")
_DATA = (*_BY_COLUMN, "ids", "covariates", "point_covariates", "point_times")


def read_arguments(
    config: Config, positions: Any, readings: Any, points: Any, options: Mapping[str, Any]
) -> tuple[Dataset, Chosen | None]:
    options = _with_labels(readings, options)
    positions, readings, points = map(unpacked, (positions, readings, points), _ARGUMENTS)
    needed = config.settings.mean.variables()
    named = [
        one
        for one in (readings, *map(options.get, _BY_COLUMN), getattr(readings, "name", 0))
        if isinstance(one, str)
    ]
    reserved = [*named, *(name for name in needed if name not in ("x", "y", "z", "lon", "lat"))]
    places = read_positions(positions, "positions", reserved)
    places = replace(places, geographic=_geographic(places, options.get("geographic")))
    data = with_rasters(config, _dataset(config, places, readings, options))
    if points is None:
        for key in ("point_covariates", "point_times"):
            if options.get(key) is not None:
                raise InputError(f"{key} goes with points.")
        return data, None
    return data, _points(config, read_positions(points, "points", reserved, places), places, data, options)


def _with_labels(readings: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options unpacked, and with the name and the unit that readings from xarray carry."""
    units = units_of(readings)
    carried = dict(zip(("name", "unit"), units.popitem(), strict=True)) if len(units) == 1 else {}
    return carried | {key: unpacked(one, key) if key in _DATA else one for key, one in options.items()}


def _geographic(places: Positions, stated: bool | None) -> bool:
    if stated and places.geographic is False:
        raise InputError("geographic is True, but the positions are in a projected coordinate system.")
    return bool(places.geographic if stated is None else stated)


def _dataset(config: Config, places: Positions, readings: Any, options: Mapping[str, Any]) -> Dataset:
    matching = Matching(len(places), _ids(options.get("ids"), places), places.index)
    flat = matching.flat(_column(readings, places), "readings")
    times, errors = (_column(options.get(key), places) for key in _BY_COLUMN)
    time = flat.times if times is None else read_times(times, flat, matching)
    error = None if errors is None else read_errors(errors, flat, matching)
    covariates, unused = _covariates(config, places, matching, options.get("covariates"))
    ids, warnings = tuple(matching.ids or map(str, range(len(places)))), [*places.warnings, *unused]
    kept, time = _usable(config, flat, time, error, ids, warnings)
    if places.geographic and "geographic" not in options and config.settings.kernel.extent is not None:
        warnings.append(
            "The positions are longitude and latitude, so kernel.support is in km. Pass geographic=True to say so."
        )
    data = Dataset(
        ids,
        _sites(places, covariates, "positions"),
        flat.sensor[kept],
        numbers(np.where(kept, flat.values, 0), "readings")[kept],
        None if time is None else time[kept],
        name=options.get("name") or (readings if isinstance(readings, str) else flat.name) or "value",
        notices=as_notices((*warnings, *matching.warnings)),
        error=None if error is None else numbers(error[kept], "errors"),
        unit=options.get("unit") or "",
        crs=places.crs,
    )
    data = without_sensors(data, np.isnan(data.sites.coordinates.sum(axis=1)), "with no position")
    for name in [name for name in covariates if name not in config.settings.predict.rasters]:
        data = without_sensors(data, np.isnan(data.sites.covariates[name]), f'with no "{name}"')
    return data


def _ids(given: Any, places: Positions) -> list[str] | None:
    ids = None if (labels := places.ids if given is None else given) is None else list(map(str, labels))
    if ids is not None and not len(ids) == len(set(ids)) == len(places):
        advice = " For a table with several rows for a sensor, call run(frame)." * (given is None)
        raise InputError(f"ids must hold a different id for each of the {len(places)} sensors.{advice}")
    return ids


def _column(given: Any, places: Positions) -> Any:
    """Text may name a column of the positions."""
    labels = list(map(str, (*places.labels, *places.columns)))
    if isinstance(given, str) and labels and given not in places.columns:
        raise InputError(f'positions has no column "{given}" beside its coordinates. It has {some(labels)}.')
    return places.columns.get(given, given) if isinstance(given, str) else given


def _covariates(
    config: Config, places: Positions, matching: Matching, given: Any
) -> tuple[dict[str, Vector], list[str]]:
    mean = config.settings.mean
    found = read_covariates(given, places, mean.variables(), "covariates")
    unused = [name for name in found if name not in mean.variables()]
    used = {
        name: matching.one_each(column, f'covariate "{name}"')
        for name, column in found.items()
        if name not in unused or mean.kind == "plugin"
    }
    advice = f"To use them, pass mean={{'covariates': {unused[:5]}}}."
    warning = f"The mean does not name the covariate(s) {some(unused)}. {advice}"
    return used, [warning] * (len(used) < len(found))


def _usable(
    config: Config,
    flat: Flat,
    time: Vector | None,
    error: Vector | None,
    ids: tuple[str, ...],
    warnings: list[str],
) -> tuple[Mask, Vector | None]:
    """Which readings count, and their times unless some are missing and none is needed."""
    kept, lacks = np.ones(len(flat.values), dtype=np.bool_), {"that are masked or NaN": flat.values}
    timed = config.settings.time is not None
    if timed and time is None:
        raise InputError(
            "time needs the readings' times. Pass times, shaped as the readings or as one row for all."
        )
    if timed and time is not None:
        lacks["with no time"] = time
    if error is not None:
        lacks["with no error"] = error
    for why, column in lacks.items():
        if (lost := kept & np.isnan(column)).any():
            first = ids[flat.sensor[np.argmax(lost)]]
            warnings.append(
                f'Skipped {np.count_nonzero(lost):,} reading(s) {why} (first at sensor "{first}").'
            )
            kept &= ~lost
    if len(kept) and not kept.any():
        raise InputError(f"no finite reading is left. {' '.join(warnings)}")
    if error is not None and (error[kept] < 0).any():
        raise InputError(f"errors are standard deviations, and cannot be {error[kept].min():g}.")
    if time is not None and np.isnan(time[kept]).any():
        warnings.append("Some readings have no time, so the times of all were passed over.")
        return kept, None
    if time is not None and np.abs(time[kept]).max(initial=0) > 253_402_300_799:
        raise InputError(
            f"times are seconds since 1970, and {np.abs(time[kept]).max():g} is past the year 9999."
        )
    return kept, time


def _sites(places: Positions, covariates: Mapping[str, Vector], what: str) -> Sites:
    """Checked as all sites are, but for their NaN."""
    filled = {name: np.where(np.isnan(column), 0, column) for name, column in covariates.items()}
    coordinates = np.where(np.isnan(places.coordinates), 0, places.coordinates)
    checked = Sites.of(coordinates, filled, geographic=bool(places.geographic), what=what)
    return Sites(places.coordinates, checked.axes, covariates)


def _points(
    config: Config, asked: Positions, sensors: Positions, data: Dataset, options: Mapping[str, Any]
) -> Chosen:
    axes, warnings = data.sites.axes, list(asked.warnings)
    if asked.coordinates.shape[1] != len(axes) and (len(asked) or asked.coordinates.shape[1] > 1):
        raise InputError(f"points must have a row of {', '.join(axes)} for each place.")
    if asked.geographic and not sensors.geographic and sensors.labels and asked.labels != sensors.labels:
        raise InputError("points are longitude and latitude, but positions are x and y.")
    if sensors.reordered and not asked.labels and len(asked):
        warnings.append(
            f"The columns of points were taken as {', '.join(axes)}, which is not the order of the positions'."
        )
    found = read_covariates(options.get("point_covariates"), asked, data.sites.covariates, "point_covariates")
    rasters = config.settings.predict.rasters
    if absent := [name for name in data.sites.covariates if name not in found and name not in rasters]:
        raise InputError(
            f"point_covariates must have the same names as covariates, and lacks {some(absent)}."
        )
    covariates = {
        name: asked.one_each(found[name], f'covariate "{name}"')
        for name in data.sites.covariates
        if name in found
    }
    coordinates = numbers(asked.coordinates, "points").reshape(-1, len(axes))
    sites = _sites(Positions(coordinates, geographic=sensors.geographic), covariates, "points")
    return Chosen(
        sites, times=_point_times(config, asked, options.get("point_times")), notices=as_notices(warnings)
    )


def _point_times(config: Config, asked: Positions, given: Any) -> Vector | None:
    if config.settings.time is None:
        if given is not None:
            raise InputError('point_times needs a map for each step. Pass time={"step": "auto"}.')
        return None
    given = asked.columns.get("time") if given is None else _column(given, asked)
    if given is None:
        return None
    times = numbers(seconds(given, "point_times"), "point_times")
    if times.shape not in ((), (len(asked),)):
        raise InputError(f"point_times needs one time for each of the {len(asked):,} points, or one for all.")
    return np.broadcast_to(times, len(asked)).copy()
