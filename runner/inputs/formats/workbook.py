"""Tables in xlsx workbooks."""

import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from datetime import date, time
from itertools import chain, islice
from typing import Any

from ....model import limits
from ....model.errors import InputError
from ....model.schema import suggest
from .header import SAMPLE, Row, filled, find_header, known_names
from .rows import Rows
from .table import END, Table


def parse_workbook(raw: bytes, name: str, sheet: str | None, wanted: Collection[str]) -> Table:
    """The sheet that is named, or else the first with a header that names most of what is needed."""
    import openpyxl

    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        limits.require(size, limits.UNPACKED_BYTES, f"bytes, unpacked from {name},", "Save it as CSV.")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            chosen = _choose(book.worksheets, sheet, name, wanted)
            return _table(chosen, name, wanted, others=len(book.worksheets) - 1)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}). Unpack it if it is an archive, or save it as CSV."
        ) from None


def _choose(sheets: list[Any], title: str | None, name: str, wanted: Collection[str]) -> Any:
    def merit(sheet: Any) -> tuple[bool, int, bool]:
        head = [row for _, row in islice(_rows(sheet), 30)]
        return (
            sheet.sheet_state == "visible",
            max((known_names(row, wanted) for row in head), default=0),
            bool(head),
        )

    if title is None:
        return max(sheets, key=merit)
    titles = [sheet.title for sheet in sheets]
    if title not in titles:
        raise InputError(f'{name} has no sheet "{title}" (data.sheet). {suggest(title, titles)}')
    return sheets[titles.index(title)]


def _table(sheet: Any, name: str, wanted: Collection[str], others: int) -> Table:
    source = _rows(sheet)
    head = list(islice(source, SAMPLE))
    width = max((len(row) for _, row in head), default=0)
    head = [(line, _padded(row, width)) for line, row in head]
    header = find_header([row for _, row in head], wanted)
    rows = Rows(name, header, head)
    rows.add((line, _padded(row[:width], width)) for line, row in chain(head[header.start :], source))
    remark = f'sheet "{sheet.title}"' + (f" of {others + 1} (data.sheet chooses)" if others else "")
    return rows.table("", "utf-8", [remark])


def _rows(sheet: Any) -> Iterator[tuple[int, Row]]:
    sheet.reset_dimensions()  # some writers declare a smaller sheet than they fill
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        row = [_text(value) for value in values]
        if size := filled(row):
            yield line, row[:size]


def _padded(row: Row, width: int) -> Row:
    return [*row, *[""] * (width - len(row))]


def _text(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # As text, 1.234 might be taken for a number with a thousands mark; 1.2340 cannot.
        return text + "0" if text[-4:-3] == "." else text
    return "" if value is None else str(value).replace(END, " ")
