"""A config from Python's arguments. A frame or a shape stands in it under a name, as a file would."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from ...model.errors import InputError
from ..config import Config, RunConfig, make_config, read_sources
from .containers import is_nested
from .frames import is_columns, table_from

_TABLES = {
    ("data", "readings"): "the frame",
    ("data", "sensors"): "the frame of sensors",
    ("predict", "points"): "the frame of points",
}
_SHAPES = {("predict", "mask"): "the mask", ("predict", "areas"): "the areas"}


def config_from(source: Any, sections: Mapping[str, Any], overrides: Sequence[str] = ()) -> Config:
    """`source` is a path, several, a config as a dict, or a frame. The keys of `sections` go on top of it."""
    given, base, name = _unpacked(source)
    given = {
        key: dict(section) if isinstance(section, Mapping) else section for key, section in given.items()
    }
    for key, section in sections.items():
        merged = isinstance(section, Mapping) and isinstance(given.get(key, {}), dict)
        given[key] = {**given.get(key, {}), **section} if merged else section
    held: dict[str, object] = {}
    for (key, inner), label in (_TABLES | _SHAPES).items():
        section = given.get(key)
        if isinstance(section, dict) and not _names_files(value := section.get(inner)):
            held[label] = table_from(value, label) if (key, inner) in _TABLES else value
            section[inner] = label
    overrides = [overrides] if isinstance(overrides, str) else overrides
    return replace(make_config(_plain(given), base, name, overrides), held=held)


def _unpacked(source: Any) -> tuple[Mapping[str, Any], Path, str]:
    if source is None:
        raise InputError("give a config, a table of readings or a frame, not None.")
    if _names_files(source):
        return read_sources([Path(one) for one in (source if isinstance(source, list | tuple) else [source])])
    if isinstance(source, Mapping) and not _holds_columns(source):
        return source, Path(), "settings"
    return {"data": {"readings": source}}, Path(), "settings"


def _holds_columns(source: Mapping[str, Any]) -> bool:
    """As a dict of columns and an xarray dataset do, and a config does not."""
    if hasattr(source, "data_vars"):
        return True
    return bool(source.keys() - RunConfig.model_fields) and (is_columns(source) or is_nested(source))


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
