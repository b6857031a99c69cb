"""Frames as named columns, and as the table that the readers of files yield."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...files.inputs.columns.names import is_usual, rank
from ...files.inputs.formats.table import Table
from ...files.inputs.formats.typed import table_of
from ...model.arrays import Matrix
from ...model.errors import InputError
from .containers import as_rows, units_of


def is_frame(given: Any) -> bool:
    """Of pandas, GeoPandas, Polars or Arrow, or a structured array."""
    return (
        hasattr(given, "columns")
        or has_geometry(given)
        or bool(getattr(getattr(given, "dtype", 0), "names", 0))
    )


def has_geometry(given: Any) -> bool:
    return hasattr(given, "geometry") and hasattr(given, "crs")


def is_columns(given: Any) -> bool:
    """Whether it is a dict of columns, rather than of settings."""
    return isinstance(given, Mapping) and bool(given) and all(map(is_listing, given.values()))


def is_listing(given: Any) -> bool:
    return (
        isinstance(given, Sized)
        and not isinstance(given, str | bytes | Mapping)
        and getattr(given, "ndim", 1) > 0
    )


def index_of(given: Any) -> list[Hashable] | None:
    return given.index.tolist() if hasattr(getattr(given, "index", None), "tolist") else None


def is_shuffled(labels: list[Hashable], index: list[Hashable] | None) -> bool:
    """Whether the labels are those of the index, each once, in another order."""
    index = index or []
    return labels != index and len(set(labels)) == len(labels) == len(index) and set(labels) == set(index)


def has_named_rows(given: Any) -> bool:
    """Whether its index holds text, which cannot be a mere count of rows."""
    return index_of(given) is not None and given.index.dtype.kind not in "iufM"


def array_of(column: Any) -> Any:
    return np.asarray(column.to_numpy()) if hasattr(column, "to_numpy") else column


def columns_of(frame: Any, what: str) -> dict[Any, Any]:
    """Without the geometry."""
    if isinstance(frame, Mapping):
        return {label: array_of(column) for label, column in frame.items()}
    if isinstance(frame, np.ndarray):
        return {label: frame[label] for label in frame.dtype.names or ()}
    labels = list(getattr(frame, "column_names", None) or getattr(frame, "columns", ()))
    if twice := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f'{what} has several columns called "{twice[0]}". Rename or drop all but one.')
    geometry = frame.geometry.name if has_geometry(frame) else None
    return {label: array_of(frame[label]) for label in labels if geometry is None or label != geometry}


def find_role(labels: list[Any], role: str) -> Any:
    """The label that best suits a role, by the names that files are read by. None if there is none."""
    suited = [label for label in labels if isinstance(label, str) and is_usual(label, role)]
    return min(suited, key=lambda label: rank(label, role) or 0, default=None)


def points_of(frame: Any, what: str) -> tuple[Matrix, str | None]:
    """The geometry's x and y, and z if it has any, with its coordinate system. NaN where it is empty."""
    geometry = frame.geometry
    present = (~(geometry.isna() | geometry.is_empty)).to_numpy()
    if others := sorted(set(geometry[present].geom_type) - {"Point"}):
        raise InputError(f"{what} must be points, not {others[0]}. Its .centroid gives one for each.")
    points = np.full((len(geometry), 3 if geometry.has_z.any() else 2), np.nan)
    points[present] = geometry[present].get_coordinates(include_z=points.shape[1] == 3).to_numpy()
    return points, frame.crs.to_wkt() if frame.crs else None


def table_from(given: Any, name: str) -> Table:
    frame, units = as_rows(given, name), units_of(given)
    if not (is_frame(frame) or is_columns(frame)):
        raise InputError(
            f"{name} must be a path, a frame or a dict of columns, not {type(frame).__name__}. "
            'Name the columns, as in {"x": ..., "y": ...}, or for arrays of positions and readings call estimate().'
        )
    columns = {_label(label): column for label, column in columns_of(frame, name).items()}
    columns = {
        label: column for label, column in _index_columns(frame).items() if label not in columns
    } | columns
    if not has_geometry(frame):
        table = table_of(name, columns)
        return replace(table, units=tuple(units.get(label, "") for label in columns)) if units else table
    points, crs = points_of(frame, name)
    return table_of(name, columns, points=points, crs=crs)


def _label(label: Any) -> str:
    """After `pivot` or `unstack` the last part names the sensor, and after `agg` all parts name the column."""
    if isinstance(label, tuple):
        return " ".join(str(part) for part in label if part != "")
    return label.isoformat() if hasattr(label, "isoformat") else str(label)


def _index_columns(frame: Any) -> dict[str, NDArray[Any]]:
    """An index that only counts rows is no column."""
    index, found = getattr(frame, "index", None), dict[str, NDArray[Any]]()
    for level, name in enumerate(getattr(index, "names", ())):
        values = frame.index.get_level_values(level)
        kind = values.dtype.kind
        if name is not None or kind not in "iuf":
            found[str(name) if name is not None else "time" if kind == "M" else "id"] = array_of(values)
    return found


def floats(values: Any, what: str) -> NDArray[np.float64]:
    """NaN stands for whatever is masked or missing."""
    try:
        return _floats(array_of(values))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be numbers: {error}.") from None


def _floats(values: Any) -> NDArray[np.float64]:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, _floats(values.data))
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return np.array([_floats(row) for row in values])
    array = np.asarray(values)
    if array.dtype.kind in "Mmc":
        raise TypeError(f"they are of the type {array.dtype}")
    if array.dtype == object:
        cells = [np.nan if one is None or str(one) in ("<NA>", "NaT") else one for one in array.flat]
        return np.array(cells, dtype=np.float64).reshape(array.shape)
    return array.astype(np.float64, copy=False)
