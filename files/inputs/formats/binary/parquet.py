"""Parquet and GeoParquet files, read by pyarrow."""

import json
from typing import Any

import numpy as np

from .....model import limits
from .....model.arrays import Matrix
from .....model.errors import InputError
from .....model.extras import require_extra
from ....crs import WGS84
from ..table import Table, require_width
from ..typed import table_of
from .layers import points_of


def read_parquet(raw: bytes, name: str) -> Table:
    require_extra("pyarrow", f"{name} is a Parquet file, which")
    import pyarrow as pa
    from pyarrow import parquet

    try:
        file: Any = parquet.ParquetFile(pa.BufferReader(raw))
        _require_size(file.metadata, name)
        table = file.read()
        geometry, crs = _geometry(json.loads((table.schema.metadata or {}).get(b"geo", "{}")))
        points = None if geometry is None else _points(table[geometry], name)
        table = table if geometry is None else table.drop_columns([geometry])
        while any(pa.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        columns = {
            label: _values(column)
            for label, column in zip(table.column_names, table.columns, strict=True)
            if not label.startswith(("__index_level_", "bbox."))
        }
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError, OverflowError) as error:
        raise InputError(f"{name} is a Parquet file that cannot be read: {error}") from None
    return table_of(name, columns, points=points, crs=crs)


def _require_size(about: Any, name: str) -> None:
    """A column of one value packs into a few bytes, however long it is."""
    require_width(about.num_columns, name)
    advice = "Export fewer rows or columns."
    limits.require(about.num_rows * about.num_columns, limits.TABLE_CELLS, f"cells in {name}", advice)
    size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    limits.require(size, limits.UNPACKED_BYTES, f"bytes, unpacked from {name},", advice)


def _geometry(geo: Any) -> tuple[str | None, str | None]:
    """The column of shapes and its system. GeoParquet leaves out WGS 84, and writes null for an unknown one."""
    if not geo:
        return None, None
    column = geo["primary_column"]
    crs = dict(geo["columns"][column]).get("crs", WGS84)
    if isinstance(crs, dict):
        crs = "{authority}:{code}".format_map(crs["id"]) if "id" in crs else json.dumps(crs)
    return column, None if crs is None else str(crs)


def _points(column: Any, name: str) -> Matrix:
    import pyarrow as pa

    column = column.combine_chunks()
    column = getattr(column, "storage", column)
    if pa.types.is_struct(column.type):
        return np.column_stack([axis.to_numpy(zero_copy_only=False) for axis in column.flatten()[:3]])
    require_extra("shapely", f"{name} is a GeoParquet file, which")
    return points_of(column.to_numpy(zero_copy_only=False), name)


def _values(column: Any) -> Any:
    import pyarrow as pa

    kind = column.type
    if pa.types.is_timestamp(kind) and kind.tz:
        moments = column.cast(pa.timestamp(kind.unit)).to_numpy()
        return np.datetime_as_string(moments, "us", timezone="UTC").astype(object)
    if pa.types.is_floating(kind) or pa.types.is_timestamp(kind):
        return column.to_numpy()
    return column.to_numpy() if pa.types.is_integer(kind) and not column.null_count else column.to_pylist()
