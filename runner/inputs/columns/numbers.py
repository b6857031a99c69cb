"""Columns of text as numbers, with a decimal point or comma and with or without marks between thousands."""

import math
import re
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import orjson

from ....model import limits
from ....model.arrays import Vector
from ....model.errors import InputError
from ..account import Account
from ..formats.table import END, Table
from ..settings import DataSettings

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    "-nan",
    "nat",
    "null",
    "none",
    "-",
    "--",
    "–",
    "—",
    ".",
}

_TYPOGRAPHY = str.maketrans("−–－＋．，\xa0\u202f\u2009’", "---+.,   '")
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_WITH_POINT = re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}")
_WITH_COMMA = re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a little over 1, or over 1000
_LEDGER_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+-")
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}
_PART = r"(\d+(?:\.\d+)?) ?"
_ANGLE = re.compile(
    rf"([NSEW]?) ?([-+]?){_PART}(?:[°º] ?(?:{_PART}['′] ?(?:{_PART}(?:\"|″|''))?)?)? ?([NSEW]?)"
)
_HEMISPHERES = {"lon": ("", "E", "W"), "lat": ("", "N", "S")}


def is_number(cell: str) -> bool:
    cell = cell.translate(_TYPOGRAPHY)
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))


class Numbers:
    """Reads the columns of one table. A missing number becomes NaN. With no account to put it in, no guess is made."""

    def __init__(self, table: Table, settings: DataSettings, account: Account | None) -> None:
        self._table, self._settings, self._account = table, settings, account
        self._missing = MISSING | {
            marker.strip().casefold() for marker in settings.missing if not is_number(marker)
        }
        self._sentinels = [_number(marker, ".") for marker in settings.missing if is_number(marker)]

    def is_numeric(self, column: int) -> bool:
        """Whether most of its cells that are not missing are numbers."""
        cells = [
            cell for cell in self._table.columns[column].sample() if cell.casefold() not in self._missing
        ]
        return bool(cells) and 2 * sum(map(is_number, cells)) >= len(cells)

    def read(self, column: int, role: str) -> Vector:
        """Degrees (`role` is lon or lat) have no thousands, and may have minutes, seconds and a hemisphere."""
        mark = "" if role in _HEMISPHERES else self._decimal_mark(column)
        parts, row = [np.empty(0)], 0
        for block in self._table.columns[column].blocks:
            part = _plain_numbers(block, mark)
            parts.append(self._one_by_one(block, mark, role, column, row) if part is None else part)
            row += len(parts[-1])
        values = np.concatenate(parts) + 0.0  # -0.0 becomes 0.0, so that one place has one spelling
        # A 0 or -1 that marks a missing reading is a perfectly good coordinate or covariate.
        values[np.isin(values, [one for one in self._sentinels if role == "value" or abs(one) >= 999])] = (
            np.nan
        )
        if (huge := np.abs(values) > limits.MAGNITUDE).any():
            where = self._table.cell(int(np.argmax(huge)), column)
            raise InputError(f"{where} is past the limit of {limits.MAGNITUDE:g}. {self._advice('')}")
        return values

    def _one_by_one(self, block: str, mark: str, role: str, column: int, row: int) -> Vector:
        cells = block.split(END)
        known = dict.fromkeys(cells, math.nan)
        for cell in known:
            if cell.strip().casefold() in self._missing:
                continue
            known[cell] = _degrees(cell, role) if role in _HEMISPHERES else _number(cell, mark)
            if math.isnan(known[cell]):
                where = self._table.cell(row + cells.index(cell), column)
                raise InputError(f"{where} is not a number. {self._advice(cell.strip())}")
        return np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))

    def _advice(self, cell: str) -> str:
        if _LEDGER_NEGATIVE.fullmatch(cell):
            return "If it is a negative one, write the minus sign in front."
        return (
            "Add it to data.missing to skip such rows." if self._account else "Correct it, or remove the row."
        )

    def _decimal_mark(self, column: int) -> str:
        """The mark by which to read cells such as 1,234 and 1.234. All other cells speak for themselves."""
        table, cells = self._table, self._table.columns[column]
        if self._settings.decimal:
            return self._settings.decimal
        commas, points = (any(mark in block for block in cells.blocks) for mark in ",.")
        if not commas and (not points or table.delimiter == "," or self._marks_elsewhere != {","}):
            return "."
        if not points and _marks(cells.sample()) == {","}:
            return ","
        own = _marks(cells)
        doubtful = next((row for row, cell in enumerate(cells) if _EITHER.fullmatch(cell)), None)
        if len(own) == 1 or doubtful is None:
            return min(own, default=".")
        return self._guess(own or self._marks_elsewhere, doubtful, column)

    def _guess(self, marks: set[str], row: int, column: int) -> str:
        """Where the column does not tell, the rest of the file may, or else its semicolons."""
        table, advice = self._table, 'data.decimal to "," or ".".'
        cell, mark = table.columns[column][row], min(marks, default=",")
        if marks == {mark} and mark in cell:
            return mark
        if self._account is None or len(marks) > 1 or (not marks and table.delimiter != ";"):
            both = f"{_number(cell, ','):g} or {_number(cell, '.'):g}"
            raise InputError(f"{table.cell(row, column)} may be {both}. Set {advice}")
        guess = f"{table.cell(row, column)} was read as {_number(cell, mark):g}."
        self._account.warn(f"{guess} If that is wrong, set {advice}", topic="decimal")
        return mark

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        if not any("," in block for column in self._table.columns for block in column.blocks):
            return {"."}
        return _marks(cell for column in self._table.columns for cell in column.sample())


def _marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    marks = set[str]()
    for cell in set(cells):
        cell = cell.translate(_TYPOGRAPHY)
        point, comma = _WITH_POINT.fullmatch(cell), _WITH_COMMA.fullmatch(cell)
        if bool(point) != bool(comma):
            marks.add("." if point else ",")
    return marks


def _plain_numbers(block: str, mark: str) -> Vector | None:
    """A block of nothing but plain numbers, through a JSON parser: it rounds as float() does, five times as fast."""
    if "," in block:
        if mark == "." or "." in block:
            return None
        block = block.replace(",", ".")
    elif mark == "," and "." in block:
        return None
    raw = block.encode(errors="replace")
    if raw.translate(None, b"0123456789.eE+- \0") or not raw.strip():
        return None
    try:
        return np.array(orjson.loads(b"[%b]" % raw.replace(b"\0", b",")), dtype=np.float64)
    except orjson.JSONDecodeError:
        return None


def _number(cell: str, mark: str) -> float:
    """NaN for what is no number."""
    cell = cell.strip().translate(_TYPOGRAPHY)
    forms = ((".", _WITH_POINT), (",", _WITH_COMMA))
    for own_mark, form in forms if mark == "." else reversed(forms):
        if form.fullmatch(cell):
            return float(cell.translate(_TO_PYTHON[own_mark]))
    return math.nan


def _degrees(cell: str, role: str) -> float:
    cell = cell.strip().translate(_TYPOGRAPHY).replace(",", ".")
    if not (angle := _ANGLE.fullmatch(cell)):
        return _number(cell, ".") if cell.count(".") <= 1 else math.nan
    before, sign, whole, minutes, seconds, after = angle.groups("0")
    side = before + after
    if side not in _HEMISPHERES[role] or (side and sign) or max(float(minutes), float(seconds)) >= 60:
        return math.nan
    size = float(whole) + float(minutes) / 60 + float(seconds) / 3600
    return -size if sign == "-" or side in ("S", "W") else size
