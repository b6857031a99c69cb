"""Columns of text as numbers, with a decimal point or comma and with or without marks between thousands."""

import math
import re
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ....model import limits
from ....model.arrays import Mask, Vector
from ....model.errors import InputError
from ..account import Account
from ..advice import flag
from ..formats.header import is_day
from ..formats.table import END, Table
from ..settings import DataSettings
from .cells import (
    BELOW,
    EITHER,
    HEMISPHERES,
    LEDGER_NEGATIVE,
    PLAIN,
    TRACE,
    decimal_marks,
    degrees,
    dressed,
    is_limit,
    is_missing,
    is_not_detected,
    is_number,
    is_trace,
    number,
    plain_numbers,
)
from .units import same_unit

_WITH_CODE = re.compile(r"[-+](?:0\d{3}|9999),\w")
_MOST_MARKERS = 8  # that one message offers for data.missing
_VAGUE_UNITS = {*"ACFKVWdhlLmstgJS"}  # "12A" is more often a name than a current


class Numbers:
    """Reads the columns of one table. A missing number becomes NaN. With no account to put it in, no guess is made."""

    def __init__(self, table: Table, settings: DataSettings, account: Account | None) -> None:
        self._table, self._settings, self._account = table, settings, account
        self.unit_in_cells = ""  # of the value, where its cells end with one
        self._markers = {marker.strip().casefold() for marker in settings.missing if not is_number(marker)}
        self._sentinels = [number(marker, ".") for marker in settings.missing if is_number(marker)]

    def _is_missing(self, cell: str) -> bool:
        return cell.casefold() in self._markers or is_missing(cell)

    def is_numeric(self, column: int) -> bool:
        """Whether most of its cells that are not missing are numbers, or limits of detection."""
        source = self._table.columns[column]
        cells = [cell for cell in source.sample() if not self._is_missing(cell)]
        for block in source.blocks if not cells else ():  # a sparse column
            if cells := [
                cell for cell in set(map(str.strip, block.split(END))) if not self._is_missing(cell)
            ]:
                break
        cells = [cell for cell in cells if not is_trace(cell) and not is_not_detected(cell)]
        if not any(map(is_number, cells)) and len({dressed(cell)[2] for cell in cells} & _VAGUE_UNITS):
            return False
        return bool(cells) and 2 * sum(
            is_number(cell) or is_number(dressed(cell)[1]) for cell in cells
        ) >= len(cells)

    def read(self, column: int, role: str) -> Vector:
        """Degrees (`role` is lon or lat) have no thousands, and may have minutes, seconds and a hemisphere."""
        return self.with_limits(column, role, None)[0]

    def with_limits(self, column: int, role: str, needed: Mask | None) -> tuple[Vector, NDArray[np.int8]]:
        """The numbers, and for each of a value whether it is PLAIN or a limit. Rows not `needed` may hold anything."""
        mark = "" if role in HEMISPHERES else self._decimal_mark(column)
        values, kinds, row = np.empty(len(self._table)), np.zeros(len(self._table), np.int8), 0
        for block in self._table.columns[column].blocks:
            part = plain_numbers(block, mark)
            if part is None:
                part, kind = self._one_by_one(block, mark, role, column, row, needed)
                kinds[row : row + len(part)] = kind
            values[row : row + len(part)] = part + 0.0  # -0.0 becomes 0.0, so that one place has one spelling
            row += len(part)
        # A 0 or -1 that marks a missing reading is a perfectly good coordinate or covariate.
        least = 0 if role == "value" else 90.001 if role == "lat" else 360.001 if role == "lon" else 999
        if sentinels := [one for one in self._sentinels if abs(one) >= least]:
            values[np.isin(values, sentinels) & (kinds == PLAIN)] = np.nan
        if (huge := np.abs(values) > limits.MAGNITUDE).any():
            row = int(np.argmax(huge))
            where, advice = (
                self._table.cell(row, column),
                self._advice(self._table.columns[column][row], role, column),
            )
            raise InputError(f"{where} is past the limit of {limits.MAGNITUDE:g}. {advice}")
        return values, kinds

    def _one_by_one(
        self, block: str, mark: str, role: str, column: int, row: int, needed: Mask | None
    ) -> tuple[Vector, NDArray[np.int8] | int]:
        cells, typed = block.split(END), self._table.columns[column].typed
        known, kinds = dict.fromkeys(cells, math.nan), dict[str, int]()
        wanted = known if needed is None else set(compress(cells, needed[row : row + len(cells)].tolist()))
        for cell in known:
            own_mark = "." if typed and "," not in cell else mark
            known[cell] = degrees(cell, role) if role in HEMISPHERES else number(cell, own_mark)
            if not math.isnan(known[cell]) or self._is_missing(text := cell.strip()) or cell not in wanted:
                continue
            if role == "value":
                known[cell], kinds[cell] = self._dressed_value(text, own_mark)
            if math.isnan(known[cell]):
                where = self._table.cell(row + cells.index(cell), column)
                raise InputError(f"{where} is not a number. {self._advice(text, role, column)}")
        values = np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))
        return values, np.array([kinds.get(cell, PLAIN) for cell in cells], np.int8) if kinds else PLAIN

    def _dressed_value(self, cell: str, mark: str) -> tuple[float, int]:
        """The number in a cell such as "<0.5" or "18.2 °C"; NaN for any other cell, or in a second unit."""
        settings, (kind, text, unit) = self._settings, dressed(cell)
        value = number(text, mark)
        if is_trace(cell):
            value, kind = 0.0, TRACE
        elif is_not_detected(cell):
            needs_none = settings.below_limit in ("zero", "skip")
            value, kind = settings.detection_limit or (0.0 if needs_none else math.nan), BELOW
        if unit:
            self.unit_in_cells = self.unit_in_cells or unit
            # "1.2K" may be thousands, and "3.4A" a flagged reading.
            if (unit in _VAGUE_UNITS and " " not in cell) or not same_unit(unit, self.unit_in_cells):
                value = math.nan
        return math.nan if kind != PLAIN and settings.below_limit == "error" else value, kind

    def _advice(self, cell: str, role: str, column: int) -> str:
        if role == "value" and self._settings.below_limit == "error" and is_limit(cell):
            return f"It gives only a limit. To take half of it, use {flag('below_limit', 'half')}"
        if role == "value" and is_not_detected(cell):
            return (
                "If it marks a missing reading, add it to data.missing. If it means not detected, give the limit "
                f"as data.detection_limit, or read it as 0 with {flag('below_limit', 'zero')}"
            )
        if role == "value" and is_limit(cell):
            return 'Write a limit of detection as "<0.5", in the unit of the other readings.'
        if LEDGER_NEGATIVE.fullmatch(cell):
            return "If it is a negative one, write the minus sign in front."
        if not self._account:
            return "Correct it, or remove the row."
        marks = [cell, *self._other_marks(cell, role, column)]
        if len(marks) > _MOST_MARKERS or len(cell) > 60 or sum(map(is_day, marks)) > 1:
            return (
                f"The column has {len(marks):,} different cell(s) like it. Correct them, or take another column. "
                "Only marks for a missing cell belong in data.missing."
            )
        marks = [*self._settings.missing, *marks]
        return (
            f"Add it to data.missing to skip such rows. Use {flag('missing', marks if marks[1:] else cell)}"
        )

    def _other_marks(self, cell: str, role: str, column: int) -> list[str]:
        """The column's other cells that would be refused next, so that one flag covers them all."""

        def is_read(text: str) -> bool:
            if role in HEMISPHERES:
                return not math.isnan(degrees(text, role))
            return is_number(text) or is_limit(text) or is_trace(text) or is_not_detected(text)

        blocks = (block for block in self._table.columns[column].blocks if plain_numbers(block, "") is None)
        cells = {text.strip() for block in blocks for text in set(block.split(END))} - {cell}
        return sorted(text for text in cells if not self._is_missing(text) and not is_read(text))

    def _decimal_mark(self, column: int) -> str:
        """The mark by which to read cells such as 1,234 and 1.234. All other cells speak for themselves."""
        table, cells = self._table, self._table.columns[column]
        if self._settings.decimal:
            return self._settings.decimal
        commas, points = (any(mark in block for block in cells.blocks) for mark in ",.")
        if not commas and (
            not points or cells.typed or table.delimiter == "," or self._marks_elsewhere != {","}
        ):
            return "."
        if not points and decimal_marks(cells.sample()) == {","}:
            self._refuse_codes(column)
            return ","
        texts = [dressed(cell)[1] if "," in cell or not cells.typed else "" for cell in cells]
        own = decimal_marks(texts)
        doubtful = next((row for row, cell in enumerate(texts) if EITHER.fullmatch(cell)), None)
        if len(own) == 1 or doubtful is None:
            return min(own, default=".")
        return self._guess(own or self._marks_elsewhere, doubtful, column)

    def _refuse_codes(self, column: int) -> None:
        """NOAA's hourly files write 12.3 °C of quality 1 as "+0123,1", beside positions with a decimal point."""
        table, cells = self._table, self._table.columns[column].sample()
        if all(map(_WITH_CODE.fullmatch, cells)) and "." in self._marks_elsewhere:
            raise InputError(
                f"{table.cell(0, column)} looks like a scaled number followed by a quality code. Give the number a "
                f"column of its own. If the comma is decimal, use {flag('decimal', ',')}"
            )

    def _guess(self, marks: set[str], row: int, column: int) -> str:
        """Where the column does not tell, the rest of the file may, or else its semicolons."""
        table, advice = self._table, 'data.decimal to "," or ".", as in '
        cell, mark = dressed(table.columns[column][row])[1], min(marks, default=",")
        if marks == {mark} and mark in cell:
            return mark
        if self._account is None or len(marks) > 1 or (not marks and table.delimiter != ";"):
            likelier = "." if "," not in cell or table.delimiter == "," else ","
            both = f"{number(cell, ','):g} or {number(cell, '.'):g}"
            raise InputError(
                f"{table.cell(row, column)} may be {both}. Set {advice}{flag('decimal', likelier)}"
            )
        guess = f"{table.cell(row, column)} was read as {number(cell, mark):g}."
        self._account.warn(
            f"{guess} If that is wrong, set {advice}{flag('decimal', ',.'.replace(mark, ''))}",
            topic="decimal",
        )
        return mark

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        table = self._table
        columns = [column for at, column in enumerate(table.columns) if at not in table.geometry.values()]
        if not any("," in block for column in columns for block in column.blocks):
            return {"."}
        return decimal_marks(cell for column in columns for cell in column.sample())
