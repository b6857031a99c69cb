"""A table from columns that have types: those of frames, GIS layers and Parquet files."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, time
from typing import Any

import numpy as np
import orjson

from ....model.arrays import Matrix
from ....model.errors import InputError
from ....model.geometry.sites import GEOGRAPHIC, PLANAR
from ...crs import is_geographic
from .table import END, Cells, Table, require_width

_BLOCK = 10_000  # rows


def table_of(
    name: str, columns: Mapping[str, Any], *, points: Matrix | None = None, crs: str | None = None
) -> Table:
    """Each column is an array or a list. None, NaN, NaT and masked entries are missing.

    `points` has a row of two or three coordinates for each row, in the system `crs`.
    """
    require_width(len(columns), name)
    sizes = {len(column) for column in (*columns.values(), *([] if points is None else [points]))}
    if len(sizes) > 1:
        raise InputError(f"{name}: the columns differ in length, from {min(sizes):,} to {max(sizes):,}.")
    names = tuple(" ".join(str(label).split()) for label in columns)
    rows = np.arange(1, max(sizes, default=0) + 1)
    table = Table(
        name, names, [cells_of(column) for column in columns.values()], rows, row_word="row", crs=crs
    )
    if points is None:
        return table
    return with_points(table, [cells_of(axis) for axis in points.T], is_geographic(crs, points[:, :2]))


def with_points(table: Table, coordinates: Sequence[Cells], geographic: bool) -> Table:
    """The table with its geometry as further columns. Whether a height is a coordinate is decided later."""
    axes = (*(GEOGRAPHIC if geographic else PLANAR[:2]), "z")
    taken = {name.casefold() for name in table.names}
    added = {axis: cells for axis, cells in zip(axes, coordinates, strict=False) if any(cells)}
    added = added or dict(zip(axes[:2], coordinates, strict=False))
    names = table.names or [""] * len(table.columns)
    return replace(
        table,
        names=(*names, *(f"geometry {axis}" if axis in taken else axis for axis in added)),
        columns=[*table.columns, *added.values()],
        geometry={axis: at for at, axis in enumerate(added, len(table.columns))},
    )


def cells_of(column: Any) -> Cells:
    starts = range(0, len(column), _BLOCK)
    return Cells([_block(column[start : start + _BLOCK]) for start in starts], typed=True)


def _block(values: Any) -> str:
    if np.ma.isMaskedArray(values):
        cells = zip(_block(values.data).split(END), np.ma.getmaskarray(values).tolist(), strict=False)
        return END.join("" if masked else cell for cell, masked in cells)
    if isinstance(values, np.ndarray) and values.ndim == 1:
        if values.dtype.kind in "iuf" and values.dtype.itemsize <= 8 and not np.isinf(values).any():
            native = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
            text = orjson.dumps(native, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].decode() + ","
            return text.replace("null", "").replace(".0,", ",")[:-1].replace(",", END)
        if values.dtype.kind == "M":
            values = values.astype("datetime64[us]")
        values = list(values) if values.dtype.kind == "f" else values.tolist()
    return _joined(values)


def _joined(values: Iterable[object]) -> str:
    return END.join(
        [value if type(value) is str and END not in value else text_of(value) for value in values]
    )


def text_of(value: object) -> str:
    """A value as a CSV file would have it, to its last digit."""
    if isinstance(value, date | time):
        text = value.isoformat()
    elif isinstance(value, float | np.floating):
        text = str(value).removesuffix(".0")
    elif isinstance(value, bytes):
        text = value.decode(errors="replace")
    else:
        text = "" if value is None or value is np.ma.masked else str(value)
    return "" if text in ("nan", "NaT", "<NA>") else text.replace(END, " ")
