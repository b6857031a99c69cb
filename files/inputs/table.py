"""The one table that every file and frame becomes: columns as Arrow holds them, and the line of each row."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute
from numpy.typing import NDArray

from ...model import limits
from ...model.arrays import Indices, Mask, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR

# Arrow makes its functions as it is imported, so a checker of types does not find them.
arrow: Any = pyarrow
compute: Any = pyarrow.compute

_SAMPLE = 200  # cells from each of the start, the middle and the end of a column
_FIRST_ROWS = 10_000  # among which a log already repeats itself


def to_numpy(array: Any) -> NDArray[Any]:
    """Floats with NaN for null, or booleans, or integers. Arrow's own method would import pandas, if there is one."""
    if isinstance(array, arrow.ChunkedArray):
        array = array.combine_chunks()
    if arrow.types.is_boolean(array.type):
        return to_numpy(array.cast("int8")) == 1
    if not array.null_count:
        return np.from_dlpack(array) if len(array) else np.zeros(0, np.int64)
    values = np.full(len(array), np.nan)
    values[to_numpy(array.is_valid())] = to_numpy(array.drop_null())
    return values


def to_arrow(values: NDArray[Any]) -> Any:
    """Of numbers. The same holds as for `to_numpy`."""
    buffer = arrow.py_buffer(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))
    return arrow.Array.from_buffers(arrow.from_numpy_dtype(values.dtype), len(values), [None, buffer])


def _holds_plain_numbers(values: Any) -> bool:
    return type(values) is np.ndarray and values.dtype.char in "bhilqBHILQfd" and values.ndim == 1


def groups(*keys: NDArray[Any]) -> tuple[Indices, Indices]:
    """For rows that agree in all keys: the group of each row, and the first row of each group, in their order."""

    def numbered(key: Indices) -> Indices:
        return to_numpy(to_arrow(key).dictionary_encode().indices).astype(np.int64)

    size = len(keys[0])
    columns = [key.view(np.int64) if key.dtype == np.float64 else key for key in keys]  # NaN equals NaN
    if _all_differ([bits[:_FIRST_ROWS] for bits in columns]) and _all_differ(columns):
        return np.arange(size), np.arange(size)
    group, first = np.zeros(size, np.int64), np.zeros(min(size, 1), np.int64)
    for bits in columns:
        # Most keys, such as a sensor's position, divide no group, and that is quick to see.
        if (bits[first][group] != bits).any():
            own = numbered(bits.astype(np.int64, copy=False))
            group = numbered(group * size + own) if len(first) > 1 else own
            first = np.searchsorted(np.maximum.accumulate(group), np.arange(group.max() + 1))
    return group, first


def _all_differ(columns: list[NDArray[Any]]) -> bool:
    """By a hash of each row. Sorting those is quicker than numbering the rows."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for bits in columns:
        hashes = (hashes ^ hashes >> 32) * np.uint64(0x9E3779B97F4A7C15) + bits.astype(np.uint64)
    hashes.sort()
    return bool((hashes[1:] != hashes[:-1]).all())


def text_of(value: Any) -> str:
    """A value as a CSV file would have it, to its last digit. What is missing is empty."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return value.replace("\0", " ").strip()
    if isinstance(value, timedelta):  # how a workbook gives 24:00
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    text = value.isoformat() if hasattr(value, "isoformat") else str(value).removesuffix(".0")
    return "" if text in ("None", "nan", "NaT", "<NA>", "--") else text


class Column:
    """Numbers and times keep their types. Text is looked at once for each distinct cell, however long the column."""

    def __init__(self, cells: Any, typed: bool = False) -> None:
        if arrow.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        if arrow.types.is_timestamp(cells.type):
            cells = cells.cast(arrow.timestamp("us", cells.type.tz and "UTC"), safe=False)
        if cells.type == "float32":  # 1.1 is meant, not 1.100000024
            cells = cells.cast("string").cast("float64")
        self.cells: Any = cells if isinstance(cells, arrow.ChunkedArray) else arrow.chunked_array([cells])
        self.is_text: bool = cells.type in (arrow.string(), arrow.large_string())
        # Its source held numbers, not their text: a point in one is decimal.
        self.typed = typed or not self.is_text

    @classmethod
    def of(cls, values: Any) -> "Column":
        """From a list, an array or a frame's column. None, NaN, NaT and masked entries are missing."""
        if _holds_plain_numbers(values):
            return cls(to_arrow(values))
        try:
            cells = values.to_arrow() if hasattr(values, "to_arrow") else values
            if not isinstance(cells, arrow.Array | arrow.ChunkedArray):
                cells = arrow.array(cells, from_pandas=True)
            kind = cells.type.value_type if arrow.types.is_dictionary(cells.type) else cells.type
            if not (
                kind.num_fields
                or isinstance(kind, arrow.BaseExtensionType)
                or kind in ("null", "string_view")
            ):
                return cls(cells, typed=True)
        except (arrow.ArrowException, ValueError, TypeError, OverflowError):
            pass  # they are of mixed types
        items = values.to_pylist() if hasattr(values, "to_pylist") else values
        texts = [text_of(item).encode(errors="replace") or None for item in items]
        return cls(arrow.array(texts, arrow.large_string()), typed=True)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, row: int) -> str:
        return text_of(self.cells[row].as_py())

    def take(self, rows: Indices) -> "Column":
        return Column(self.cells.take(to_arrow(rows)) if len(rows) else self.cells[:0], self.typed)

    @cached_property
    def distinct(self) -> tuple[list[str], Indices]:
        """The different cells as text, in the order of their first rows; and which of them each row has."""
        if not len(self):
            return [], np.zeros(0, np.int64)
        encoded = self.cells.dictionary_encode(null_encoding="encode").combine_chunks()
        seen = dict[str, int]()
        numbers = [seen.setdefault(text_of(cell), len(seen)) for cell in encoded.dictionary.to_pylist()]
        return list(seen), np.array(numbers, np.int64)[to_numpy(encoded.indices)]

    @property
    def texts(self) -> list[str]:
        return self.distinct[0]

    @property
    def codes(self) -> Indices:
        return self.distinct[1]

    def where(self, test: Callable[[str], object]) -> Mask:
        return np.array([bool(test(text)) for text in self.texts], bool)[self.codes]

    def matches(self, pattern: str) -> Mask:
        """Of a column of text. Where most cells differ, it is much quicker than `where`."""
        return to_numpy(compute.match_substring_regex(self.cells, pattern))

    @cached_property
    def sample(self) -> list[str]:
        """Cells that are not empty, from the start, the middle and the end."""
        filled = self.cells.drop_null()
        starts = range(0, len(filled), max(_SAMPLE, (len(filled) - _SAMPLE) // 2))
        cells = (text_of(cell) for start in starts for cell in filled.slice(start, _SAMPLE).to_pylist())
        return [*filter(None, cells)] or [*filter(None, self.texts[:_SAMPLE])]

    @cached_property
    def head(self) -> list[str]:
        """A few of the first cells that are not empty."""
        return [*filter(None, map(text_of, self.cells.slice(0, 12).to_pylist()))] or self.sample[:12]

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Whether most of its first cells pass."""
        first = self.head[:9]
        return 2 * sum(bool(test(cell[:300])) for cell in first) > len(first)

    def cast(self, kind: Any) -> Any:
        """The cells in another type, or None if Arrow refuses any."""
        try:
            self.cells.slice(0, _SAMPLE).cast(kind)  # each failure is slow
            return self.cells.cast(kind)
        except arrow.ArrowException:
            return None

    @cached_property
    def floats(self) -> Vector | None:
        """If every cell is empty or a number as programs write it."""
        is_number = arrow.types.is_floating(self.cells.type) or arrow.types.is_integer(self.cells.type)
        cells = self.cast("float64") if is_number or self.is_text else None
        return None if cells is None else to_numpy(cells)


class Labels(Column):
    """Ids that a program gave. They are kept letter for letter."""

    def __init__(self, texts: list[str], codes: Indices) -> None:
        super().__init__(to_arrow(codes))
        self.distinct = texts, codes


@dataclass(frozen=True, eq=False)
class Table:
    name: str  # of the file, for messages
    names: tuple[str, ...]  # of the columns; all empty where the file has no header
    columns: Sequence[Column]
    lines: Indices
    row_word: str = "line"  # what `lines` count
    delimiter: str = ""
    encoding: str = ""
    remarks: tuple[str, ...] = ()  # on how it was read
    # Lines that are no rows.
    flaws: Mapping[str, Sequence[int]] = field(default_factory=dict[str, Sequence[int]])
    units: Mapping[int, str] = field(default_factory=dict[int, str])  # that are stated apart from the names
    unit_rows: int = 0  # that stood below the header
    # The column of each axis of its points.
    geometry: Mapping[str, int] = field(default_factory=dict[str, int])
    crs: str | None = None  # of the geometry
    spent: frozenset[int] = frozenset()  # the columns that others were made from
    preamble: Sequence[Sequence[str]] = ()  # the rows above the header
    stacked: tuple[str, ...] = ()  # of a wide table: the names of the columns that make up the last one

    @classmethod
    def of(cls, name: str, columns: Mapping[Any, Any], row_word: str = "row") -> "Table":
        """From typed columns, each as `Column.of` takes it."""
        sizes = {len(column) for column in columns.values()}
        if len(sizes) > 1:
            raise InputError(f"{name}: the columns differ in length, from {min(sizes):,} to {max(sizes):,}.")
        require_width(len(columns), name)
        names = tuple(" ".join(str(label).encode(errors="replace").decode().split()) for label in columns)
        cells = [one if isinstance(one, Column) else Column.of(one) for one in columns.values()]
        return cls(name, names, cells, np.arange(1, max(sizes, default=0) + 1), row_word)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def has_header(self) -> bool:
        return any(self.names)

    def take(self, rows: Indices) -> "Table":
        return replace(self, columns=[column.take(rows) for column in self.columns], lines=self.lines[rows])

    def with_columns(self, added: Mapping[str, Column], *remarks: str) -> "Table":
        names, columns = (*self.names, *added), [*self.columns, *added.values()]
        return replace(self, names=names, columns=columns, remarks=(*self.remarks, *remarks))

    def with_points(self, coordinates: Sequence[Column], geographic: bool, crs: str | None) -> "Table":
        """With its geometry as further columns. Whether a height is a coordinate is decided later."""
        axes = dict(zip((*(GEOGRAPHIC if geographic else PLANAR[:2]), "z"), coordinates, strict=False))
        if "z" in axes and not axes["z"].sample:
            del axes["z"]
        taken = {name.casefold() for name in self.names}
        added = {f"geometry {axis}" if axis in taken else axis: cells for axis, cells in axes.items()}
        geometry = {axis: at for at, axis in enumerate(axes, len(self.columns))}
        return replace(self.with_columns(added), geometry=geometry, crs=crs)

    def place(self, row: int) -> str:
        line = f'"{self.lines[row]}"' if self.lines.dtype == object else self.lines[row]  # a sensor's id
        return f"{self.name}, {self.row_word} {line}"

    def tally(self, rows: Mask) -> tuple[int, str]:
        """How many these rows are, and where the first is."""
        count = int(np.count_nonzero(rows))
        return count, self.place(int(np.argmax(rows))) if count else ""

    def key(self, column: int) -> str | int:
        """What a setting must say to mean this column."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else column + 1

    def label(self, column: int) -> str:
        return f'"{self.names[column]}"' if self.names[column] else str(column + 1)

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


def require_cells(cells: int, name: str) -> None:
    limits.require(cells, limits.TABLE_CELLS, f"cells in {name}", "Export fewer rows or columns.")


def require_fill(absent: int, name: str) -> None:
    """A small file can stand for a vast table, if its rows leave out most of their cells."""
    if absent > limits.ABSENT_CELLS:
        limits.require(absent, limits.ABSENT_CELLS, f"cells left out of {name}", "Export fewer columns.")
