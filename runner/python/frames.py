"""A config from Python's arguments. A frame or a shape stands in it under a name, as a file would."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set, Sized
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from ...files.inputs.formats import from_xarray, points_of, with_geometry
from ...files.inputs.names import is_usual
from ...files.inputs.table import Table
from ...model.errors import InputError
from ..config import Config, RunConfig, make_config, read_sources

_TABLES = {
    ("data", "readings"): "the frame",
    ("data", "sensors"): "the frame of sensors",
    ("predict", "points"): "the frame of points",
}
_SHAPES = {("predict", "mask"): "the mask", ("predict", "areas"): "the areas"}


def config_from(source: Any, sections: Mapping[str, Any], overrides: Sequence[str] = ()) -> Config:
    """`source` is a path, several, a config as a dict, or a frame. The keys of `sections` go on top of it."""
    if source is None:
        raise InputError("give a config, a table of readings or a frame, not None.")
    given, base, name = {"data": {"readings": source}}, Path(), "settings"
    if _names_files(source):
        given, base, name = read_sources(
            [Path(one) for one in (source if isinstance(source, list | tuple) else [source])]
        )
    elif isinstance(source, Mapping) and not is_xarray(source):
        is_table = source.keys() - RunConfig.model_fields and (is_columns(source) or _is_nested(source))
        given = given if is_table else source
    given = {
        key: dict(section) if isinstance(section, Mapping) else section for key, section in given.items()
    }
    for key, section in sections.items():
        merged = isinstance(section, Mapping) and isinstance(given.get(key, {}), dict)
        given[key] = {**given.get(key, {}), **section} if merged else section
    held: dict[str, object] = {}
    for (key, inner), label in (_TABLES | _SHAPES).items():
        section: Any = given.get(key)
        if isinstance(section, dict) and not _names_files(value := section.get(inner)):
            held[label] = _table(value, label, section.get("value")) if (key, inner) in _TABLES else value
            section[inner] = label
    overrides = [overrides] if isinstance(overrides, str) else overrides
    return replace(make_config(_plain(given), base, name, overrides), held=held)


def _names_files(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(one, str | PathLike) for one in value)
    return value is None or isinstance(value, str | PathLike)


def _plain(value: Any) -> Any:
    """As TOML would give it: numpy's numbers and paths are welcome in settings."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if hasattr(value, "to_wkt") and hasattr(value, "is_geographic"):  # a system of pyproj or rasterio
        return value.to_wkt()
    if hasattr(value, "total_seconds"):
        return value.total_seconds()
    return fspath(value) if isinstance(value, PathLike) else value


def _table(frame: Any, name: str, value: Any) -> Table:
    if is_xarray(frame):
        return from_xarray(
            frame if hasattr(frame, "data_vars") else frame.to_dataset(name=frame.name or "value"),
            name,
            value,
        )
    if hasattr(frame, "to_frame") and not has_geometry(frame) and getattr(frame, "ndim", 0) == 1:
        frame = frame.to_frame(frame.name or "value")
    elif _is_nested(frame) and _names_a_coordinate(frame):
        rows = dict.fromkeys(row for column in frame.values() for row in column)
        frame = {label: [column.get(row) for row in rows] for label, column in frame.items()}
    elif _is_nested(frame):
        frame = [{"id": label, **row} for label, row in frame.items()]
    if not (is_frame(frame := unpacked(frame, name)) or is_columns(frame)):
        raise InputError(
            f"{name} must be a path, a frame or a dict of columns, not {type(frame).__name__}. "
            'Name the columns, as in {"x": ..., "y": ...}, or for arrays of positions and readings call estimate().'
        )
    columns = {_label(label): column for label, column in columns_of(frame, name).items()}
    indices: dict[str, Any] = {}
    for level, label in enumerate(getattr(getattr(frame, "index", None), "names", ())):
        values = frame.index.get_level_values(level)
        if label is not None:
            indices[_label(label)] = values
        elif values.dtype.kind not in "iuf":  # one that only counts rows is no column
            indices["time" if values.dtype.kind == "M" else "id"] = values
    table = Table.of(name, indices | columns)
    if not has_geometry(frame):
        return table
    return with_geometry(table, points_of(frame.geometry.to_numpy(), name), frame.crs and frame.crs.to_wkt())


def _label(label: Any) -> str:
    """After `pivot` or `unstack` the last part names the sensor, and after `agg` all parts name the column."""
    if isinstance(label, tuple):
        return " ".join(str(part) for part in label if part != "")
    return label.isoformat() if hasattr(label, "isoformat") else str(label)


def _is_nested(given: Any) -> bool:
    """Whether it is a table as a dict of dicts, by columns or by rows. Its coordinates tell it from a config."""
    if not isinstance(given, dict) or not given or not all(isinstance(one, dict) for one in given.values()):
        return False
    return _names_a_coordinate(given) or all(map(_names_a_coordinate, given.values()))


def _names_a_coordinate(labels: Iterable[Any]) -> bool:
    return any(isinstance(label, str) and is_usual(label, "x", "lon") for label in labels)


def unpacked(given: Any, what: str) -> Any:
    """What is lazy, or a list of records or of points, as a frame, a dict of columns or a list."""
    if hasattr(given, "collect_schema") and hasattr(given, "collect"):  # a lazy frame of Polars
        return given.collect()
    if isinstance(given, Set) and not hasattr(given, "mapping"):  # a dict's keys have an order
        raise InputError(f"{what} must be in order, and a set has none. Pass a list, a dict or a frame.")
    if isinstance(given, Iterator) and not hasattr(given, "read"):
        given = list(given)
    if isinstance(given, list | tuple) and given:
        if all(isinstance(row, Mapping) for row in given):
            labels = dict.fromkeys(label for row in given for label in row)
            return {label: [row.get(label) for row in given] for label in labels}
        if all(getattr(row, "geom_type", None) == "Point" and not row.is_empty for row in given):
            return [row.coords[0] for row in given]
    return given


def columns_of(frame: Any, what: str) -> dict[Any, Any]:
    """Without the geometry."""
    if isinstance(frame, Mapping):
        return dict(frame)
    labels = getattr(getattr(frame, "dtype", None), "names", None) or getattr(frame, "column_names", None)
    labels = list(labels or getattr(frame, "columns", ()))
    if twice := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f'{what} has several columns called "{twice[0]}". Rename or drop all but one.')
    return {
        label: frame[label] for label in labels if not has_geometry(frame) or label != frame.geometry.name
    }


def is_frame(given: Any) -> bool:
    """Of pandas, GeoPandas, Polars or Arrow, or a structured array."""
    return (
        hasattr(given, "columns")
        or has_geometry(given)
        or bool(getattr(getattr(given, "dtype", 0), "names", 0))
    )


def has_geometry(given: Any) -> bool:
    return hasattr(given, "geometry") and hasattr(given, "crs")


def is_xarray(given: Any) -> bool:
    return hasattr(given, "coords") and hasattr(given, "to_dataframe")


def is_columns(given: Any) -> bool:
    """Whether it is a dict of columns, rather than of settings."""
    return isinstance(given, Mapping) and bool(given) and all(map(is_listing, given.values()))


def is_listing(given: Any) -> bool:
    return (
        isinstance(given, Sized)
        and not isinstance(given, str | bytes | Mapping)
        and getattr(given, "ndim", 1) > 0
    )
