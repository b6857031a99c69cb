"""Tables as CSV, GeoJSON points (RFC 7946) and frames. Numbers read back exactly, and text stays text."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from ...model.extras import require_extra
from ...model.geometry.sites import Sites
from ..crs import degrees
from .atomic import replacing

if TYPE_CHECKING:
    from pandas import DataFrame

Column: TypeAlias = NDArray[Any] | Sequence[str]

CHUNK = 1_000  # rows that are formatted at once, and stay in the processor's cache
_SIGNED_NUMBER = re.compile(r"-\d+(\.\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def write_table(path: Path, columns: Mapping[str, Column]) -> Path:
    """Write columns of equal length: arrays of floats, integers, booleans or times, or sequences of text.

    A number that is not finite becomes an empty cell.
    """
    size, runs = max(map(len, columns.values())), list(_runs(columns.values()))
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(b",".join(map(_text_cell, columns)) + b"\n")
        for start in range(0, size, CHUNK):
            rows = zip(*(run(slice(start, start + CHUNK)) for run in runs), strict=True)
            file.write(b"\n".join([*map(b",".join, rows), b""]))
    return path


def number_rows(matrix: NDArray[Any], missing: bytes = b"") -> list[bytes]:
    """Each row as comma-separated numbers, in the fewest digits that read back to the same float."""
    text = orjson.dumps(np.ascontiguousarray(matrix), option=orjson.OPT_SERIALIZE_NUMPY)
    if not np.isfinite(matrix).all():
        text = text.replace(b"null", missing)
    return text[2:-2].split(b"],[")


def iso_times(times: NDArray[np.datetime64]) -> list[str]:
    """As 2021-03-04T08:00:00Z, with fractions of a second only where there are any."""
    distinct, rows = np.unique(times, return_inverse=True)
    texts = [text.rstrip("0").rstrip(".") + "Z" for text in np.datetime_as_string(distinct, "us").tolist()]
    return np.array(texts, dtype=object)[rows].tolist()


def _runs(columns: Iterable[Column]) -> Iterator[Callable[[slice], list[bytes]]]:
    """For each run of adjacent numbers of one type, and for each other column: from some rows to their text."""
    for kind, run in groupby(
        columns, lambda column: column.dtype.kind if isinstance(column, np.ndarray) else "U"
    ):
        if kind in "fiub":
            yield partial(_numbers, list(run))
        elif kind == "M":  # times come again and again, so each is spelled once
            yield from (list(map(cache(str.encode), iso_times(np.asarray(each)))).__getitem__ for each in run)
        else:
            yield from (partial(_text_cells, column) for column in run)


def _numbers(columns: list[Column], rows: slice) -> list[bytes]:
    return number_rows(np.column_stack([column[rows] for column in columns]))


def _text_cells(whole: Column, rows: slice) -> list[bytes]:
    column = whole[rows]
    if "".join(column).isalnum():  # as most ids are
        return [text.encode() for text in column]
    return [_text_cell(text) for text in column]


def _text_cell(text: str) -> bytes:
    # A spreadsheet would run such a cell as a formula; the apostrophe is its mark for text.
    if text.startswith(("=", "+", "-", "@", "\t", "\r")) and not _SIGNED_NUMBER.fullmatch(text):
        text = "'" + text
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text.encode(errors="replace")


def write_geojson(path: Path, sites: Sites, properties: Mapping[str, Column], crs: str | None) -> Path:
    """`crs` is the system that the sites are in; the file has longitude and latitude in WGS 84."""
    fields = b",".join(orjson.dumps(name).replace(b"%", b"%%") + b":%b" for name in properties)
    feature = (
        b'{"type":"Feature","geometry":{"type":"Point","coordinates":[%b]},"properties":{' + fields + b"}}"
    )
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(b'{"type":"FeatureCollection","features":[')
        for start in range(0, len(sites), CHUNK):
            rows = slice(start, start + CHUNK)
            places = number_rows(degrees(sites[rows], crs))
            cells = zip(places, *(_values(column[rows]) for column in properties.values()), strict=True)
            file.write((b",\n" if start else b"\n") + b",\n".join(map(feature.__mod__, cells)))
        file.write(b"\n]}\n")
    return path


def _values(column: Column) -> list[bytes]:
    if isinstance(column, np.ndarray) and column.dtype.kind == "M":
        return [b'"%b"' % text.encode() for text in iso_times(column)]
    if isinstance(column, np.ndarray):
        return number_rows(column[:, None], b"null")
    return [orjson.dumps(text) for text in column]


def as_frame(columns: Mapping[str, Any]) -> "DataFrame":
    require_extra("pandas", "Result.to_frame()")
    from pandas import DataFrame, to_datetime

    def typed(column: Any) -> Any:
        if not isinstance(column, np.ndarray):
            return list(column)
        return to_datetime(column, utc=True) if column.dtype.kind == "M" else column

    return DataFrame({name: typed(column) for name, column in columns.items()})
