"""Finds the files that a setting names, and reads each as a table, by its content rather than its name."""

import glob
import gzip
import io
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ....model import limits
from ....model.errors import InputError
from ..columns.names import ROLES, plain_name
from ..settings import DataSettings
from .delimited import parse_text
from .table import Table
from .text import decode, read_bytes
from .workbook import parse_workbook

_GZIP, _ZIP, _OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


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
        for name in names:
            found.setdefault((base / name).absolute(), name)
    return {name: base / name for name in found.values()}


def read_table(path: Path, name: str, settings: DataSettings) -> Table:
    raw = read_bytes(path)
    if raw.startswith(_GZIP):
        raw = _unpacked(raw, name)
    if raw.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an xls workbook, or one with a password. Save it as xlsx or CSV.")
    given = [*(getattr(settings, role) for role in ROLES), *settings.time]
    wanted = {plain_name(column) for column in given if isinstance(column, str)} - {""}
    if raw.startswith(_ZIP):
        return parse_workbook(raw, name, settings.sheet, wanted)
    text, encoding = decode(raw, name, settings.encoding)
    del raw
    if text[:200].lstrip().startswith(("{", "[{", "<?xml", "<!", "<html", "%PDF")):
        raise InputError(
            f"{name} is not a table: it looks like JSON, XML, HTML or PDF. Export it as CSV or xlsx."
        )
    return parse_text(text, name, encoding, settings.delimiter, wanted)


def named(table: Table, names: Sequence[str] | None, key: str) -> Table:
    """The table with the names that the setting `key` gives its columns, if any."""
    if names is None or not len(table):
        return table
    spare = table.columns[len(names) :]
    if len(names) > len(table.columns) or any(any(column) for column in spare):
        raise InputError(f"{table.name} has {len(table.columns)} columns, but {key} names {len(names)}.")
    return replace(table, names=(*names, *[""] * len(spare)))


def _unpacked(raw: bytes, name: str) -> bytes:
    pieces, size = list[bytes](), 0
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            while piece := file.read(1 << 24):
                size += len(piece)
                limits.require(
                    size, limits.UNPACKED_BYTES, f"bytes, unpacked from {name},", "Unpack it first."
                )
                pieces.append(piece)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file: {error}.") from None
    return b"".join(pieces)
