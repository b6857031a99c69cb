"""CSV files whose numbers read back exactly and whose text stays text."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from .atomic import replacing

Column: TypeAlias = NDArray[Any] | Sequence[str]

CHUNK = 20_000  # rows that are formatted at once
_SIGNED_NUMBER = re.compile(r"-\d+(\.\d+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def write_table(path: Path, columns: Mapping[str, Column]) -> Path:
    """Write columns of equal length: arrays of floats, integers, booleans or times, or sequences of text.

    A number that is not finite becomes an empty cell.
    """
    size = max(map(len, columns.values()))
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(b",".join(map(_text_cell, columns)) + b"\n")
        for start in range(0, size, CHUNK):
            blocks = _blocks([column[start : start + CHUNK] for column in columns.values()])
            file.write(b"\n".join(map(b",".join, zip(*blocks, strict=True))) + b"\n")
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
    return [texts[row] for row in rows.tolist()]


def _blocks(columns: list[Column]) -> Iterator[list[bytes]]:
    """The rows' text, for each run of adjacent columns of one type."""
    for kind, run in groupby(
        columns, lambda column: column.dtype.kind if isinstance(column, np.ndarray) else "U"
    ):
        if kind in "fiub":
            yield number_rows(np.column_stack(list(run)))
        elif kind == "M":
            yield from ([text.encode() for text in iso_times(np.asarray(column))] for column in run)
        else:
            yield from ([_text_cell(text) for text in column] for column in run)


def _text_cell(text: str) -> bytes:
    # A spreadsheet would run such a cell as a formula; the apostrophe is its mark for text.
    if text.startswith(("=", "+", "-", "@", "\t", "\r")) and not _SIGNED_NUMBER.fullmatch(text):
        text = "'" + text
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text.encode(errors="replace")
