"""Data in other containers, as the frames, dicts of columns and lists that the rest of this folder reads."""

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any

from ...files.inputs.columns.names import is_usual
from ...model.errors import InputError


def unpacked(given: Any, what: str) -> Any:
    """Labels are kept, so that nothing is matched by its order that has a name."""
    if _is_xarray(given):
        return _from_xarray(given)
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


def as_rows(given: Any, what: str) -> Any:
    """As `unpacked`, but a series, a dict of dicts or an xarray becomes a frame with a row for each of its values."""
    if _is_xarray(given):
        return _dataset(given).to_dataframe()
    if hasattr(given, "to_frame") and not hasattr(given, "geometry") and getattr(given, "ndim", 0) == 1:
        return given.to_frame(given.name or "value")
    if is_nested(given):
        if not _names_a_coordinate(given):
            return unpacked([{"id": name, **row} for name, row in given.items()], what)
        rows = dict.fromkeys(row for column in given.values() for row in column)
        return {label: [column.get(row) for row in rows] for label, column in given.items()}
    return unpacked(given, what)


def is_nested(given: Any) -> bool:
    """Whether it is a table as a dict of dicts, by columns or by rows. Its coordinates tell it from a config."""
    if not isinstance(given, dict) or not given or not all(isinstance(one, dict) for one in given.values()):
        return False
    return _names_a_coordinate(given) or all(map(_names_a_coordinate, given.values()))


def _names_a_coordinate(labels: Iterable[Any]) -> bool:
    return any(
        isinstance(label, str) and (is_usual(label, "x") or is_usual(label, "lon")) for label in labels
    )


def units_of(given: Any) -> dict[str, str]:
    """The unit of each variable of an xarray that has one."""
    variables = _dataset(given).data_vars if _is_xarray(given) else {}
    return {str(name): str(one.attrs["units"]) for name, one in variables.items() if "units" in one.attrs}


def _is_xarray(given: Any) -> bool:
    return hasattr(given, "coords") and hasattr(given, "to_dataframe")


def _dataset(given: Any) -> Any:
    return given if hasattr(given, "data_vars") else given.to_dataset(name=given.name or "value")


def _from_xarray(given: Any) -> Any:
    """An array over time and sensors becomes a frame with a row for each time, whichever axis comes first."""
    if hasattr(given, "data_vars"):
        return given.to_dataframe()
    dated = [name for name in given.dims if given[name].dtype.kind == "M"]
    if given.ndim == 2 and len(dated) == 1:
        return given.transpose(*dated, ...).to_pandas()
    if given.ndim == 2 and "time" in given.dims:
        return given.transpose(..., "time").to_numpy()
    return given.to_pandas() if given.ndim in (1, 2) else given.to_numpy()
