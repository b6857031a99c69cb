"""Gathers the rows below a header into columns, and keeps account of those that do not fit."""

from collections.abc import Iterable, Sequence

import numpy as np

from ....model.arrays import Indices
from ....model.errors import InputError
from .header import Header, Row, filled, is_figure
from .table import END, Cells, Flaw, Table, require_fill, require_width

_BLOCK = 10_000  # rows
_BLOCK_CELLS = 1_000_000
_TOTALS = {"total", "totals", "grand total", "sum", "average", "mean", "summe", "gesamt"}

CUT_OFF = "with too few cells"
OVERFULL = "with too many cells"
STRAY = "with numbers above the header"
_COMMENT = "with a comment"
_PADDED = "with fewer cells than the header, taking the last ones as empty"
TOTAL = "with totals"


class Rows:
    """`head` holds the first rows that are not empty, each with its line: those that `header` counts."""

    def __init__(self, name: str, header: Header, head: Sequence[tuple[int, Row]]) -> None:
        require_width(header.width, name)
        self.name, self.width, self._shape = name, header.width, header
        self._header = [] if header.row is None else [cell.strip() for cell in head[header.row][1]]
        # A row that begins so may be an empty one, or the header again, as in files that were joined.
        self._suspicious = {"", *self._header[:1]}
        self._columns = [Cells() for _ in range(header.width)]
        self._lines: list[Indices] = [np.empty(0, np.int64)]
        self._flaws: dict[str, list[int]] = {}
        self._remarks: list[str] = []
        self._absent = 0
        self._preamble = [row for _, row in head[: header.row or 0]]
        self._pass_over(head)

    def _pass_over(self, head: Sequence[tuple[int, Row]]) -> None:
        """Account for the lines above the data."""
        header, start = self._shape.row, self._shape.start
        if titles := head[: start if header is None else header]:
            self._remarks.append(f"passed over {len(titles)} line(s) above the table")
        if header is not None and self._shape.unit_rows:
            line = head[header + 1][0]
            self._remarks.append(f"took line {line} for units (data.units_row = false reads it as data)")
        if strays := [
            line for line, row in titles if len(row) == self.width and sum(map(is_figure, row)) > 1
        ]:
            self._flaws[STRAY] = strays

    def add(self, rows: Iterable[tuple[int, Row]]) -> None:
        """Take rows of any shape, each with its line."""
        width, lines, kept = self.width, list[int](), list[Row]()
        for line, row in rows:
            if len(row) != width or row[0].strip() in self._suspicious or "#" in row[0]:
                row = self._fitted(line, row)
            if row:
                lines.append(line)
                kept.append(row)
            if len(kept) >= min(_BLOCK, _BLOCK_CELLS // width):
                self._store(zip(*kept, strict=True), np.array(lines))
                lines, kept = [], []
        if kept:
            self._store(zip(*kept, strict=True), np.array(lines))

    def add_regular(self, cells: list[str], line: int, count: int) -> bool:
        """Take `count` lines at once, given as one list with END after each row, if all are plain rows of data."""
        step = self.width + 1
        if len(cells) != count * step or cells[step - 1 :: step].count(END) != count:
            return False
        firsts = cells[::step]
        if not self._suspicious.isdisjoint(map(str.strip, firsts)) or "#" in "".join(firsts):
            return False
        self._store((cells[column::step] for column in range(step - 1)), np.arange(line, line + count))
        return True

    def _fitted(self, line: int, row: Row) -> Row:
        """The row at the table's width, or no cells if it is no data."""
        width, size = self.width, filled(row)
        if not size or [cell.strip() for cell in row] == self._header:
            return []
        flaw = None
        if row[0].lstrip().startswith(("#", "```")) and (len(row) != width or not any(map(is_figure, row))):
            flaw = _COMMENT
        elif size > width:
            flaw = OVERFULL
        elif len(row) < filled(self._shape.names or "." * width):
            flaw = CUT_OFF if len(row) < self._shape.shortest else _PADDED
        if flaw:
            self._flaws.setdefault(flaw, []).append(line)
        return self.padded(row[:width]) if flaw in (None, _PADDED) else []

    def padded(self, row: Row) -> Row:
        self._absent += self.width - len(row)
        require_fill(self._absent, self.name)
        return [*row, *[""] * (self.width - len(row))]

    def _store(self, columns: Iterable[Sequence[str]], lines: Indices) -> None:
        for column, cells in zip(self._columns, columns, strict=True):
            column.extend(cells)
        self._lines.append(lines)

    def table(self, delimiter: str, encoding: str, remarks: Sequence[str]) -> Table:
        lines = np.concatenate(self._lines)
        if len(lines) > 1 and self._ends_with_totals():
            self._flaws[TOTAL], lines = [int(lines[-1])], lines[:-1]
            for column in self._columns:
                rest, end, _ = column.blocks.pop().rpartition(END)
                column.blocks += [rest] if end else []
        self._refuse_misfits(len(lines), delimiter)
        flaws = tuple(Flaw(what, at, kept=what == _PADDED) for what, at in self._flaws.items())
        return Table(
            self.name,
            self._shape.names,
            self._columns,
            lines,
            delimiter,
            encoding,
            (*remarks, *self._remarks),
            flaws,
            units=self._shape.units,
            unit_rows=self._shape.unit_rows,
            preamble=self._preamble,
        )

    def _ends_with_totals(self) -> bool:
        for column in self._columns:
            if label := column.blocks[-1].rpartition(END)[2].strip():
                return label.rstrip(":").casefold() in _TOTALS and sum(cell == label for cell in column) == 1
        return False

    def _refuse_misfits(self, kept: int, delimiter: str) -> None:
        """A few bad lines are accidents. Where they are many, the file is not what it was taken for."""
        overfull = self._flaws.get(OVERFULL, [])
        if len(overfull) > max(1, kept / 10) or len(overfull) > kept:
            advice = "Numbers with a decimal comma need quotes, or semicolons between them."
            if delimiter != ",":
                advice = "Check the header, or set data.delimiter."
            if delimiter == " " and not self._shape.names:
                advice = (
                    "If the rows end in free text, name the columns before it in data.columns or "
                    'data.sensors_columns, as in ["sensor", "lat", "lon", "..."].'
                )
            raise InputError(
                f"{self.name}, line {overfull[0]}: there are more cells than the {self.width} columns, "
                f"as in {len(overfull):,} line(s) in all. {advice}"
            )
