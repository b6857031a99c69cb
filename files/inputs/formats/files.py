"""Finds the files that a setting names, and reads each as a table, by its content rather than its name."""

import glob
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ....model.errors import InputError
from ..columns.names import ROLES, plain_name
from ..settings import DataSettings
from .binary.layers import read_layer
from .binary.packed import gunzipped, member_of, open_archive
from .binary.parquet import read_parquet
from .binary.workbook import parse_workbook
from .delimited import parse_text
from .geoeas import parse_geoeas
from .header import Hints
from .nested.document import is_json, parse_json
from .table import Table
from .text import decode, read_bytes

REST = "..."  # as the last of the names that a setting gives: the other columns do not count

_GZIP, _ZIP, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"PAR1\x15"
_LAYERS = {
    b"SQLite format 3\0": "a GeoPackage",
    b"\0\0\x27\x0a": "a Shapefile",
    b"fgb\x03": "a FlatGeobuf file",
}
_NOT_READ = {
    (b"\xd0\xcf\x11\xe0",): "an xls workbook, or one with a password. Save it as xlsx or CSV",
    (b"CDF\x01", b"CDF\x02", b"\x89HDF"): "a NetCDF or HDF file. Export its readings as CSV",
    (b"II*\0", b"MM\0*"): "a TIFF raster, not a table",
    (b"ARROW1",): "an Arrow file. Save it as Parquet or CSV",
    (b"\xfd7zXZ", b"7z\xbc\xaf", b"BZh9", b"Rar!\x1a", b"\x28\xb5\x2f\xfd"): "an archive. Unpack it first",
}
_SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qmd")


def find_files(patterns: Sequence[str], base: Path) -> dict[str, Path]:
    """Each file once, under the name that messages give it. The matches of a glob are sorted."""
    found: dict[Path, str] = {}
    for pattern in patterns:
        names = [str(Path(pattern).expanduser()) if pattern.startswith("~/") else pattern]
        if any(sign in pattern for sign in "*?[") and not (base / names[0]).exists():
            matches = glob.glob(names[0], root_dir=base, recursive=True)
            # Excel keeps a lock file, ~$name.xlsx, beside a workbook that is open.
            names = sorted(
                name for name in matches if (base / name).is_file() and not Path(name).name.startswith("~$")
            )
            if not names:
                raise InputError(f"no file matches {base / pattern}.")
        for name in (_whole_shapefile(name, base) for name in names):
            found.setdefault((base / name).absolute(), name)
    return {name: base / name for name in found.values()}


def _whole_shapefile(name: str, base: Path) -> str:
    """Any of a Shapefile's parts stands for all of it, so that wells.* is one table."""
    if name.casefold().endswith(_SHAPEFILE_PARTS) and (base / (whole := name[:-4] + ".shp")).is_file():
        return whole
    return name


def read_table(path: Path, name: str, settings: DataSettings, layer_key: str = "layer") -> Table:
    """`layer_key` is the setting that chooses among several tables in the file."""
    layer: str | None = getattr(settings, layer_key)
    raw, source = read_bytes(path), path
    if raw.startswith(_GZIP):
        raw, source = gunzipped(raw, name), None
    if raw.startswith(_ZIP):
        archive = open_archive(raw, name)
        if any(member.casefold().endswith(".shp") for member in archive.namelist()):
            return read_layer(raw, name, "a zipped Shapefile", layer, layer_key)
        if "mimetype" in archive.namelist():
            raise InputError(f"{name} is an OpenDocument file. Save it as xlsx or CSV.")
        if "[Content_Types].xml" not in archive.namelist():
            member, raw = member_of(archive, name, layer, layer_key)
            name, source = f"{name}/{member}", None
    if raw.startswith(_ZIP):
        return parse_workbook(open_archive(raw, name), name, settings.sheet, _hints(settings))
    if raw.startswith(_PARQUET):
        return read_parquet(raw, name)
    for mark, kind in _LAYERS.items():
        if raw.startswith(mark):
            # GDAL goes by a file's name where it has one. A Shapefile needs that, to find its other parts.
            by_name = source and source.suffix.casefold() in (".gpkg", ".shp", ".fgb")
            return read_layer(path if by_name else raw, name, kind, layer, layer_key)
    for marks, what in _NOT_READ.items():
        if raw.startswith(marks):
            raise InputError(f"{name} is {what}.")
    text, encoding = decode(raw, name, settings.encoding)
    del raw
    if is_json(text):
        return replace(parse_json(text, name, layer, layer_key == "sensors_layer"), encoding=encoding)
    names = settings.sensors_columns if layer_key == "sensors_layer" else settings.columns
    leading = len(names) - 1 if names and names[-1] == REST else 0
    return _text_table(text, name, encoding, settings.delimiter, replace(_hints(settings), leading=leading))


def _text_table(text: str, name: str, encoding: str, delimiter: str | None, hints: Hints) -> Table:
    if text[:200].lstrip().startswith(("<?xml", "<!", "<html", "<kml", "<gpx", "%PDF")):
        raise InputError(f"{name} is not a table: it looks like XML, HTML or PDF. Export it as CSV or xlsx.")
    geoeas = parse_geoeas(text, name, encoding)
    return parse_text(text, name, encoding, delimiter, hints) if geoeas is None else geoeas


def _hints(settings: DataSettings) -> Hints:
    given = [*(getattr(settings, role) for role in ROLES), *settings.time, settings.position]
    wanted = {plain_name(column) for column in given if isinstance(column, str)} - {""}
    return Hints(wanted, settings.units_row)


def named(table: Table, names: Sequence[str] | None, key: str) -> Table:
    """The table with the names that the setting `key` gives its columns, if any."""
    if names is None or not len(table):
        return table
    if names and names[-1] == REST:
        names, table = names[:-1], replace(table, columns=table.columns[: max(1, len(names) - 1)])
    spare = table.columns[len(names) :]
    if len(names) > len(table.columns) or any(any(column) for column in spare):
        raise InputError(
            f"{table.name} has {len(table.columns)} columns, but {key} names {len(names)}."
            + f' A last name "{REST}" passes over the rest.' * bool(spare)
        )
    return replace(table, names=(*names, *[""] * len(spare)))
