"""Tables in xlsx workbooks."""

import warnings
from collections.abc import Collection, Iterator
from datetime import datetime, timedelta
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

from .....model.errors import InputError
from .....model.schema import suggest
from ..header import SAMPLE, Hints, Row, filled, find_header, known_names
from ..rows import Rows
from ..table import Table, require_fill
from ..typed import text_of

if TYPE_CHECKING:
    from zipfile import ZipFile

_DAY_ZERO = datetime(1899, 12, 31)  # 24:00 in a cell for times of day reads as the day after


def parse_workbook(archive: "ZipFile", name: str, sheet: str | None, hints: Hints) -> Table:
    """The sheet that is named, or else the first with a header that names most of what is needed."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            assert archive.fp is not None
            book = openpyxl.load_workbook(archive.fp, read_only=True, data_only=True)
            chosen = _choose(book.worksheets, sheet, name, hints.wanted)
            return _table(chosen, name, hints, others=len(book.worksheets) - 1)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"{name} is not a readable xlsx workbook ({error}). Save it as CSV.") from None


def _choose(sheets: list[Any], title: str | None, name: str, wanted: Collection[str]) -> Any:
    def merit(sheet: Any) -> tuple[bool, int, bool]:
        head = [row for _, row in islice(_rows(sheet, name, set()), 30)]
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


def _table(sheet: Any, name: str, hints: Hints, others: int) -> Table:
    typed = set[int]()
    source = _rows(sheet, name, typed)
    head = list(islice(source, SAMPLE))
    width = max((len(row) for _, row in head), default=0)
    head = [(line, _padded(row, width)) for line, row in head]
    header = find_header([row for _, row in head], hints)
    rows = Rows(name, header, head)
    rows.add((line, rows.padded(row[:width])) for line, row in chain(head[header.start :], source))
    remark = f'sheet "{sheet.title}"' + (f" of {others + 1} (data.sheet chooses)" if others else "")
    table = rows.table("", "utf-8", [remark])
    for at, column in enumerate(table.columns):
        column.typed = at in typed
    return table


def _rows(sheet: Any, name: str, typed: set[int]) -> Iterator[tuple[int, Row]]:
    """The rows that are not empty. `typed` gains the columns that hold fractions as numbers."""
    sheet.reset_dimensions()  # some writers declare a smaller sheet than they fill
    empty = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        empty += values.count(None) or not values
        require_fill(empty, name)
        typed.update(at for at, value in enumerate(values) if type(value) is float)
        row = [_text(value) for value in values]
        if size := filled(row):
            yield line, row[:size]


def _padded(row: Row, width: int) -> Row:
    return [*row, *[""] * (width - len(row))]


def _text(value: object) -> str:
    if isinstance(value, datetime) and timedelta(0) <= value - _DAY_ZERO <= timedelta(days=1):
        value -= _DAY_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return text_of(value)
