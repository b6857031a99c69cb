"""Each format as a table, by its own library. The content of a file tells its format, not the name."""

import io
import json
import math
import re
import warnings
import zipfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, time, timedelta
from fnmatch import fnmatchcase
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ...model.arrays import Matrix
from ...model.errors import InputError
from ...model.extras import require_extra
from ...model.notices.files import some
from ...model.schema import suggest
from ..crs import WGS84, is_geographic
from .account import ChoiceError, Question
from .delimited import Lines, fitted, read_delimited
from .disk import decode, read_bytes, require_unpacked
from .documents import is_json, read_json
from .header import SAMPLE, Hints, Row, filled, find_header, known_names
from .names import ROLES, is_usual, kind_of_level, plain_name, suits
from .settings import DataSettings
from .table import Column, Table, arrow, require_cells, require_fill, require_width, text_of

REST = "..."  # as the last of the names that a setting gives: the other columns do not count

_ZIP = b"PK\x03\x04"
_LAYERS = {
    b"SQLite format 3\0": "a GeoPackage",
    b"\0\0\x27\x0a": "a Shapefile",
    b"fgb\x03": "a FlatGeobuf file",
}
_NOT_READ = {
    (b"\xd0\xcf\x11\xe0",): "an xls workbook, or one with a password. Save it as xlsx or CSV",
    (b"II*\0", b"MM\0*"): "a TIFF raster, not a table",
    (b"ARROW1",): "an Arrow file. Save it as Parquet or CSV",
    (b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd"): "an archive. Unpack it first",
}
_NO_TABLES = (".pdf", ".htm", ".html", ".xml", ".md", ".png", ".jpg", ".ds_store", "/")
_DAY_ZERO = datetime(1899, 12, 31)  # in a workbook, 24:00 in a cell for times of day reads as the day after
# What the attributes of a variable in the CF conventions say of its role.
_CF_ROLES = {
    **dict.fromkeys(("longitude", "degrees_east"), "lon"),
    **dict.fromkeys(("latitude", "degrees_north"), "lat"),
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "time": "time",
    "timeseries_id": "sensor",
    "profile_id": "profile id",
    "trajectory_id": "trajectory",
}


def read_table(path: Path, name: str, settings: DataSettings, of_sensors: bool = False) -> Table:
    key = "sensors_layer" if of_sensors else "layer"
    layer = getattr(settings, key)
    names = settings.sensors_columns if of_sensors else settings.columns
    given = [*(getattr(settings, role) for role in ROLES), *settings.time, settings.position]
    wanted = {plain_name(column) for column in given if isinstance(column, str)} - {""}
    hints = Hints(wanted, settings.units_row, leading=len(names) - 1 if names and names[-1] == REST else 0)
    raw = read_bytes(path)
    if raw.startswith(_ZIP) and "[Content_Types].xml" not in (members := _members(raw, name)):
        if any(member.casefold().endswith(".shp") for member in members):
            return _read_layer(raw, name, "a zipped Shapefile", layer, key)
        name, raw = _member(raw, members, name, layer, key)
    if raw.startswith(_ZIP):
        return _read_workbook(raw, name, settings.sheet, hints)
    if raw.startswith(b"PAR1\x15"):
        return _read_parquet(raw, name)
    if raw.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return _read_netcdf(raw, name, settings.value)
    for mark, kind in _LAYERS.items():
        if raw.startswith(mark):
            # GDAL goes by a file's name where it has one. A Shapefile needs that, to find its other parts.
            by_name = path.suffix.casefold() in (".gpkg", ".shp", ".fgb")
            return _read_layer(path.absolute() if by_name else raw, name, kind, layer, key)
    for marks, what in _NOT_READ.items():
        if raw.startswith(marks):
            raise InputError(f"{name} is {what}.")
    text, encoding = decode(raw, name, settings.encoding)
    del raw
    if text[:200].lstrip().startswith(("<?xml", "<!", "<html", "<kml", "<gpx", "%PDF")):
        raise InputError(f"{name} is not a table: it looks like XML, HTML or PDF. Export it as CSV or xlsx.")
    if is_json(text):
        return replace(read_json(text, name, layer, of_sensors), encoding=encoding)
    return replace(read_delimited(text, name, settings.delimiter, hints), encoding=encoding)


@contextmanager
def _blamed(name: str, kind: str) -> Generator[None]:
    """The libraries pass on whatever their parsers raise, and warn of styles and the like, which are not read."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name} is not readable as {kind}: {error!s:.300}") from None


def _members(raw: bytes, name: str) -> list[str]:
    """The files in a zip archive, the largest first."""
    with _blamed(name, "an xlsx workbook or a zip archive"):
        members = sorted(zipfile.ZipFile(io.BytesIO(raw)).infolist(), key=lambda member: -member.file_size)
    require_unpacked(sum(member.file_size for member in members), name)
    return [member.filename for member in members]


def _member(raw: bytes, members: list[str], name: str, wanted: str | None, key: str) -> tuple[str, bytes]:
    """The only table in an archive, or the one whose name matches `wanted`, which the setting `key` gives."""
    if "mimetype" in members:
        raise InputError(f"{name} is an OpenDocument file. Save it as xlsx or CSV.")
    tables = [one for one in members if not one.casefold().endswith(_NO_TABLES) and "__MACOSX" not in one]
    tables = [one for one in tables if wanted and (one == wanted or fnmatchcase(one, wanted))] or tables
    if not tables:
        raise InputError(f"{name} is a zip archive with no table in it.")
    if len(tables) > 1:
        raise ChoiceError(Question.among(f"{name} holds several files: {some(tables)}.", key, tables))
    with _blamed(name, "a zip archive"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return f"{name}/{tables[0]}", archive.open(tables[0]).read(archive.getinfo(tables[0]).file_size)


def _read_workbook(raw: bytes, name: str, title: str | None, hints: Hints) -> Table:
    """The sheet that is named, or else the first with a header that names most of what is needed."""
    import openpyxl

    _members(raw, name)
    with _blamed(name, "an xlsx workbook"):
        book: Any = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        rows = {sheet.title: _rows(sheet, name) for sheet in book.worksheets}
        if title is not None and title not in rows:
            raise InputError(f'{name} has no sheet "{title}" (data.sheet). {suggest(title, list(rows))}')
        heads = {one: list(islice(rows[one], SAMPLE)) for one in ([title] if title else rows)}

        def merit(one: str) -> tuple[bool, int]:
            known = max((known_names(row, hints.wanted) for _, row in heads[one][:30]), default=-1)
            return book[one].sheet_state == "visible", known

        title = max(heads, key=merit)
        width = max((len(row) for _, row in heads[title]), default=0)
        require_width(width, name)
        lines: Lines = [(at, [*row, *[""] * width][:width]) for at, row in chain(heads[title], rows[title])]
    header = find_header([row for _, row in lines[:SAMPLE]], hints)
    remark = f'sheet "{title}"' + (f" of {len(rows)} (data.sheet chooses)" if len(rows) > 1 else "")
    empty = Table(name, header.names, [], np.zeros(0, np.int64), remarks=(remark,))
    table = fitted(empty, lines[header.start :], header, lines[:SAMPLE])
    numeric = {at for _, row in lines for at, cell in enumerate(row) if isinstance(cell, _Number)}
    return replace(table, columns=[Column(one.cells, at in numeric) for at, one in enumerate(table.columns)])


class _Number(str):
    """The text of a cell that holds a fraction as a number."""


def _rows(sheet: Any, name: str) -> Iterator[tuple[int, Row]]:
    """Those that are not empty, each with its number."""
    sheet.reset_dimensions()  # some writers declare a smaller sheet than they fill
    empty = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        row = [_shown(cell) for cell in cells]
        empty += row.count("") if row else 1
        require_fill(empty, name)
        if size := filled(row):
            yield line, row[:size]


def _shown(cell: Any) -> str:
    """A cell as its reader sees it: 0.45 in the format of percent is 45 %, and 15:59:59.998 is 16:00."""
    value = cell.value
    if type(value) in (int, float) and "%" in re.sub(r'".*?"|[\\_].', "", cell.number_format):
        return _Number(f"{value * 100:.13g} %")
    if isinstance(value, time):
        value = datetime.combine(_DAY_ZERO, value)
    if isinstance(value, datetime):
        value = (value + timedelta(seconds=0.5)).replace(microsecond=0)
        if timedelta(0) <= value - _DAY_ZERO <= timedelta(days=1):
            value -= _DAY_ZERO
    return _Number(text_of(value)) if type(value) is float else text_of(value)


def _read_parquet(raw: bytes, name: str) -> Table:
    import pyarrow.parquet

    with _blamed(name, "a Parquet file"):
        file: Any = pyarrow.parquet.ParquetFile(arrow.BufferReader(raw))
        about = file.metadata  # a column of one value packs into a few bytes, however long it is
        require_cells(about.num_rows * about.num_columns, name)
        require_unpacked(sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups)), name)
        table = file.read(use_threads=False)
        if not (geo := json.loads((table.schema.metadata or {}).get(b"geo", "{}"))):
            return _from_arrow(table, name, None, None)
        crs = geo["columns"][geo["primary_column"]].get("crs", WGS84)  # null stands for an unknown one
        if isinstance(crs, dict):
            crs = "{authority}:{code}".format_map(crs["id"]) if "id" in crs else json.dumps(crs)
        return _from_arrow(table, name, geo["primary_column"], crs)


def _read_layer(source: Path | bytes, name: str, kind: str, layer: str | None, key: str) -> Table:
    """Through GDAL. `key` is the setting that chooses a layer."""
    for module in ("pyogrio", "shapely", "pyproj"):
        require_extra(module, f"{name} is {kind}, which")
    import pyogrio

    with _blamed(name, kind):
        shapes = dict(pyogrio.list_layers(source).tolist())
        likely = [title for title, shape in shapes.items() if "Point" in (shape or "")] or list(shapes)
        if len(shapes) > 1 and layer not in shapes and (layer or len(likely) > 1):
            lack = "several layers" if layer is None else f'no layer "{layer}". It has'
            raise ChoiceError(Question.among(f"{name} has {lack}: {some(list(shapes))}.", key, likely))
        layer = layer if layer in shapes else likely[0]
        about: Any = pyogrio.read_info(source, layer=layer)
        require_cells(about["features"] * (len(about["fields"]) + 2), name)
        encoding = None if about["encoding"] == "UTF-8" else about["encoding"]
        about, table = pyogrio.read_arrow(source, layer=layer, encoding=encoding)
        geometry = about["geometry_type"] and (about["geometry_name"] or "wkb_geometry")
        return _from_arrow(table, name, geometry, about["crs"])


def _from_arrow(table: Any, name: str, geometry: str | None, crs: str | None) -> Table:
    table.validate(full=True)
    shapes = table[geometry].combine_chunks() if geometry else None
    table = table.drop_columns([geometry]) if geometry else table
    while any(arrow.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    labels = [label for label in table.column_names if not label.startswith(("__index_level_", "bbox."))]
    found = Table.of(name, {label: table[label] for label in labels})
    if shapes is None:
        return found
    shapes = getattr(shapes, "storage", shapes)
    if arrow.types.is_struct(shapes.type):
        points = np.column_stack([axis.to_numpy(zero_copy_only=False) for axis in shapes.flatten()[:3]])
    else:
        require_extra("shapely", f"{name} is a GeoParquet file, which")
        import shapely

        points = points_of(shapely.from_wkb(shapes.to_numpy(zero_copy_only=False), on_invalid="ignore"), name)
    return with_geometry(found, points, crs)


def points_of(shapes: Any, name: str) -> Matrix:
    """The x, y and z of each of shapely's geometries; NaN for one that is no single point."""
    import shapely

    sizes = shapely.get_num_coordinates(shapes)
    if not (sizes == 1).any() and (others := shapes[sizes > 1]).size:
        raise InputError(
            f"{name} holds shapes of the type {others[0].geom_type}, where points are needed. Take their centroids."
        )
    points = np.full((len(shapes), 3), np.nan)
    points[sizes == 1] = shapely.get_coordinates(shapes[sizes == 1], include_z=True)
    return points


def with_geometry(table: Table, points: Matrix, crs: str | None) -> Table:
    table = replace(table, lines=np.arange(1, len(points) + 1))
    return table.with_points([Column.of(axis) for axis in points.T], is_geographic(crs, points[:, :2]), crs)


def _read_netcdf(raw: bytes, name: str, value: str | int | None) -> Table:
    for module in ("netCDF4", "xarray"):
        require_extra(module, f"{name} is a NetCDF file, which", "netcdf")
    import netCDF4
    import xarray

    with _blamed(name, "a NetCDF file"), netCDF4.Dataset("memory", memory=raw) as file:
        require_cells(sum(math.prod(variable.shape) for variable in file.variables.values()), name)
        store = xarray.backends.NetCDF4DataStore(file)  # pyright: ignore[reportAttributeAccessIssue]
        return from_xarray(xarray.open_dataset(store, decode_timedelta=False), name, value)


def from_xarray(data: Any, name: str, value: str | int | None = None) -> Table:
    """A row for each element of the variable `value`, or else of the largest. It follows the CF conventions."""
    data = _without_ragged_arrays(data)
    about = {key: {**one.encoding, **one.attrs} for key, one in data.variables.items()}
    helpers = {str(own.get(role)) for own in about.values() for role in ("bounds", "grid_mapping")}
    variables = {key: one for key, one in data.variables.items() if key not in helpers}
    measured = [one for key, one in variables.items() if key in data.data_vars and one.dtype.kind in "iuf"]
    if not measured:
        raise InputError(f"{name} has no variable of numbers.")
    sizes = dict(variables.get(value, max(measured, key=lambda one: one.size)).sizes)
    variables = {key: one for key, one in variables.items() if one.sizes.keys() <= sizes.keys()}
    require_cells(math.prod(sizes.values()) * len(variables), name)
    columns, units = dict[str, Any](), dict[int, str]()
    for key, variable in variables.items():
        own, label = about[key], str(key)
        roles = [_CF_ROLES.get(str(own.get(word))) for word in ("cf_role", "standard_name", "units")]
        if "positive" in own and not kind_of_level(label):
            roles.append("level")
        label = next((role for role in roles if role and role not in {*variables, *columns}), label)
        if variable.ndim or label in ROLES or key in data.coords:
            units[len(columns)] = str(variable.attrs.get("units", ""))
            columns[label] = variable.set_dims(sizes).to_numpy().ravel()
    for bare in sizes.keys() - variables.keys():
        if is_usual(str(bare), "sensor") and not any(suits(label, "sensor") for label in columns):
            # Stations with no ids are counted.
            columns[bare] = data[bare].variable.set_dims(sizes).to_numpy().ravel()
    table = replace(Table.of(name, columns), units=units)
    crs = next((own["crs_wkt"] for own in about.values() if "crs_wkt" in own), None)
    if crs and columns.keys() >= {"x", "y"}:
        return replace(table, crs=crs, geometry={axis: table.names.index(axis) for axis in "xy"})
    return table


def _without_ragged_arrays(data: Any) -> Any:
    """Ragged arrays give the station of each observation, or the number of observations at each station."""
    import xarray

    for word in ("instance_dimension", "sample_dimension"):
        for key in [key for key, variable in data.variables.items() if word in variable.attrs]:
            variable, data = data.variables[key], data.drop_vars(key)
            numbers, other = np.nan_to_num(variable.to_numpy()).astype(np.int64), variable.attrs[word]
            if word == "instance_dimension":
                instances, samples, rows = other, variable.dims[0], numbers
            else:
                require_cells(int(numbers.sum()), "its ragged array")
                instances = variable.dims[0]
                samples = other
                rows = np.repeat(np.arange(len(numbers)), numbers)
                data = data.isel({samples: slice(len(rows))})
            data = data.isel({instances: xarray.Variable(samples, rows)})
    return data


def named(table: Table, names: tuple[str, ...] | None, key: str) -> Table:
    """The table with the names that the setting `key` gives its columns, if any."""
    if names is None or not len(table):
        return table
    if names and names[-1] == REST:
        names, table = names[:-1], replace(table, columns=table.columns[: max(1, len(names) - 1)])
    spare = table.columns[len(names) :]
    if len(names) > len(table.columns) or any(column.sample for column in spare):
        advice = f' A last name "{REST}" passes over the rest.' if spare else ""
        raise InputError(
            f"{table.name} has {len(table.columns)} columns, but {key} names {len(names)}.{advice}"
        )
    return replace(table, names=(*names, *[""] * len(spare)))
