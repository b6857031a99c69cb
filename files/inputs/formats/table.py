"""A file's cells as text, column by column, with the line that each row came from."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain

from ....model import limits
from ....model.arrays import Indices

END = "\0"  # between the cells of a block; decoded text never holds it


@dataclass(eq=False)
class Cells:
    """One column. Many cells are joined into each block, as an object for each would take ten times the memory."""

    blocks: list[str] = field(default_factory=list[str])
    typed: bool = False  # the file held numbers, not their text, so a point in one is decimal

    def extend(self, cells: Iterable[str]) -> None:
        """Add one cell or more."""
        self.blocks.append(END.join(cells))

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(map(str.strip, block.split(END)) for block in self.blocks)

    def __getitem__(self, row: int) -> str:
        for block in self.blocks:
            if row <= block.count(END):
                return block.split(END)[row].strip()
            row -= block.count(END) + 1
        raise IndexError(row)

    def head(self) -> list[str]:
        """A few of the first cells that are not empty."""
        block = next((block for block in self.blocks if block.strip("\0 ")), "").lstrip("\0 ")
        return [*filter(None, map(str.strip, block.split(END, 12)[:12]))]

    def sample(self) -> list[str]:
        """Cells that are not empty, from the first block, the middle one and the last."""
        blocks = self.blocks[:: max(1, (len(self.blocks) - 1) // 2)]
        return [cell for block in blocks for cell in [*filter(None, map(str.strip, block.split(END)))][:200]]


@dataclass(frozen=True)
class Flaw:
    """Lines that are no whole rows."""

    what: str  # completes "3 line(s) ..."
    lines: Sequence[int]
    kept: bool = False


@dataclass(frozen=True, eq=False)
class Table:
    name: str  # of the file, for messages
    names: tuple[str, ...]  # of the columns; none where the file has no header
    columns: Sequence[Cells]
    lines: Indices
    delimiter: str = ""  # none in a workbook
    encoding: str = "utf-8"
    remarks: tuple[str, ...] = ()  # on how it was read
    flaws: tuple[Flaw, ...] = ()
    row_word: str = "line"  # what `lines` count
    units: tuple[str, ...] = ()  # of the first columns, where the file gives them apart from the names
    unit_rows: int = 0  # that stood below the header
    geometry: Mapping[str, int] = field(
        default_factory=dict[str, int]
    )  # the column of each axis of its points
    crs: str | None = None  # of the geometry
    spent: frozenset[int] = frozenset()  # the columns that the geometry was made from
    preamble: Sequence[Sequence[str]] = ()  # the rows above the header
    stacked: tuple[str, ...] = ()  # of a wide table: the names of the columns that make up the last one

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.row_word} {self.lines[row]}"

    def label(self, column: int) -> str:
        """The column's name in quotes, or else its number."""
        return f'"{self.names[column]}"' if self.names and self.names[column] else str(column + 1)

    def unit(self, column: int) -> str:
        return self.units[column] if column < len(self.units) else ""

    def labels(self, columns: Iterable[int] | None = None) -> str:
        labels = [self.label(column) for column in (range(len(self.columns)) if columns is None else columns)]
        return ", ".join(labels[:40]) + (", ..." if len(labels) > 40 else "")

    def cell(self, row: int, column: int) -> str:
        """How a message about one cell begins."""
        label = self.label(column)
        if self.stacked and column == len(self.columns) - 1:
            label = f'"{self.stacked[row * len(self.stacked) // len(self)]}"'
        return f'{self.place(row)}: "{self.columns[column][row][:60]}" in column {label}'


def require_width(columns: int, name: str) -> None:
    limits.require(columns, limits.TABLE_COLUMNS, f"columns in {name}", "Write a row for each reading.")


def require_fill(cells: int, name: str) -> None:
    """A small file can stand for a vast table, if its rows leave out most of their cells."""
    if cells > limits.ABSENT_CELLS:
        limits.require(cells, limits.ABSENT_CELLS, f"cells left out of {name}", "Export fewer columns.")
