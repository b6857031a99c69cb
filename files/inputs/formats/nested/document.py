"""From JSON text to a table."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from .....model import limits
from .....model.errors import InputError, LimitError
from ....crs import WGS84, is_geographic, within_degrees
from ..table import END, Cells, Flaw, Table, require_fill, require_width
from ..typed import with_points
from .records import POINT, Fields, list_of_positions, records_of

NOT_JSON = "with broken JSON"

_BLOCK = 10_000  # rows
_LEAVES = ("x", "y", "z", "long", "sitecode")
_SPACE = re.compile(r"[\s\x1e]*")  # with the separator of JSON text sequences
_OPENING = re.compile(r'[\s\x1e]*+(?:\{\s*+["}]|\[\s*+[{\[\]])')
_PRELUDE = re.compile(r"(?:\s*+(?://|```|#)[^\n]*+\n)*+(?:\s*+(?:var|let|const) \w+ ?=)?")
_CODE = re.compile(r"(EPSG|ESRI)\D(?:.*\D)?(\d{4,6})$", re.IGNORECASE)
# Numbers stay text, as in every other table: nothing is rounded, and an id keeps its digits.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def is_json(text: str) -> bool:
    return _OPENING.match(text, _start(text)) is not None


def _start(text: str) -> int:
    return prelude.end() if (prelude := _PRELUDE.match(text, 0, 10_000)) else 0


def _bare(text: str) -> str:
    """Without what surrounds JSON that was copied from a page or a script. Its lines keep their numbers."""
    if not (start := _start(text)):
        return text
    return "\n" * text.count("\n", 0, start) + text[start:].rstrip("`; \n")


def parse_json(text: str, name: str, layer: str | None, of_sensors: bool) -> Table:
    """`layer` is the key of the records, where a document has several lists."""
    limits.require(len(text), limits.JSON_CHARACTERS, f"characters in {name}", "Split it, or save it as CSV.")
    try:
        documents, broken = _documents(_bare(text), name)
        document = documents[0] if len(documents) == 1 else documents
        layer = list_of_positions(document) if of_sensors and layer is None else layer
        table = _table(records_of(document, layer), name)
    except RecursionError:
        raise LimitError(f"{name} is nested past the limit of {limits.JSON_DEPTH} levels.") from None
    table = replace(table, flaws=(Flaw(NOT_JSON, broken),) if broken else ())
    return _with_geometry(table, _stated_crs(documents[0], name))


def _documents(text: str, name: str) -> tuple[list[Any], list[int]]:
    """One, or several in a row; and the lines that a logger of JSON Lines has broken."""
    documents, at = list[Any](), _after_space(text, 0)
    try:
        while at < len(text):
            document, end = _DECODER.raw_decode(text, at)
            documents.append(document)
            at = _after_space(text, end)
    except json.JSONDecodeError as error:
        documents, broken = _line_by_line(text)
        if len(documents) <= len(broken):
            cause = error.msg.removesuffix(" at").removesuffix(" starting")
            raise InputError(f"{name}, line {error.lineno}: this is not valid JSON ({cause}).") from None
        return documents, broken
    return documents, []


def _after_space(text: str, at: int) -> int:
    space = _SPACE.match(text, at)
    return space.end() if space else at


def _line_by_line(text: str) -> tuple[list[Any], list[int]]:
    documents, broken = list[Any](), list[int]()
    for number, line in enumerate(text.split("\n"), 1):
        if len(broken) > len(documents) + 100:
            break
        if line := line.strip():
            try:
                documents.append(_DECODER.decode(line))
            except json.JSONDecodeError:
                broken.append(number)
    return documents, broken


def _table(records: Iterable[Fields], name: str) -> Table:
    columns, sizes, given = dict[str, Cells](), list[int](), 0
    for batch in _batches(iter(records)):
        names = dict.fromkeys([*columns, *(key for record in batch for key in record)])
        require_width(len(names), name)
        given += sum(map(len, batch))
        require_fill(len(names) * (sum(sizes) + len(batch)) - given, name)
        limits.require(given, limits.TABLE_CELLS, f"cells in {name}", "Split it.")
        for key in names:
            if key not in columns:
                columns[key] = Cells([END * (size - 1) for size in sizes], typed=True)
            columns[key].extend([_printable(END.join([record.get(key, "") for record in batch]))])
        sizes.append(len(batch))
    if not columns and sizes:
        raise InputError(f"{name} is JSON with no records in it.")
    rows = np.arange(1, sum(sizes) + 1)
    return Table(name, tuple(columns), list(columns.values()), rows, remarks=("JSON",), row_word="record")


def _printable(text: str) -> str:
    """An escape may stand for half a character, which no file can hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def _batches(records: Iterator[Fields]) -> Iterator[list[Fields]]:
    """Short at first, so that records too wide are refused before many are held."""
    size = 16
    while batch := list(islice(records, size)):
        yield batch
        size = min(2 * size, _BLOCK, 1 + 1_000_000 // (1 + max(map(len, batch))))


def _stated_crs(document: Any, name: str) -> str | None:
    """As older GeoJSON and ArcGIS's JSON name it."""
    match document:
        case {"crs": {"properties": {"name": str(stated)}}} | {"crs": str(stated)}:
            if code := _CODE.search(stated[:200]):
                return f"{code[1].upper()}:{code[2]}"
            if re.search("CRS:?84|WGS ?84$", stated[:200], re.IGNORECASE):
                return WGS84
            if re.match(r"\+proj=|[A-Z]+\[", stated):
                return stated
            raise InputError(f"{name} names a coordinate system that is not known: {stated[:80]!r}.")
        case {"spatialReference": {"latestWkid": str(code)} | {"wkid": str(code)}}:
            return f"{'ESRI' if len(code) > 5 else 'EPSG'}:{code}"
        case _:
            return None


def _with_geometry(table: Table, crs: str | None) -> Table:
    columns = dict(zip(table.names, table.columns, strict=True))
    coordinates = [columns.pop(axis) for axis in POINT if axis in columns]
    table = replace(table, names=_shortened(list(columns)), columns=list(columns.values()))
    if not coordinates:
        return table
    sample = np.array([*islice(_pairs(*coordinates[:2]), 1000)]).reshape(-1, 2)
    # GeoJSON is in degrees by its standard, but some programs write their own coordinates without a word.
    geographic = is_geographic(crs, sample) if crs else not len(sample) or within_degrees(sample)
    return with_points(replace(table, crs=crs or (WGS84 if geographic else None)), coordinates, geographic)


def _pairs(first: Cells, second: Cells) -> Iterator[tuple[float, float]]:
    for pair in zip(first, second, strict=True):
        try:
            yield float(pair[0]), float(pair[1])
        except ValueError:
            continue


def _shortened(paths: list[str]) -> tuple[str, ...]:
    """ "position.x" is x, and "pm25.value" is pm25, unless that name is taken."""
    names, taken = list[str](), set(paths)
    for path in paths:
        parent, _, leaf = path.rpartition(".")
        short = parent if leaf == "value" else leaf if leaf.casefold() in _LEAVES else ""
        names.append(short if short and short not in taken else path)
        taken.add(short)
    return tuple(_printable(" ".join(name.split())) for name in names)
