"""Columns of text as numbers, with a decimal point or comma and with or without marks between thousands."""

import math
import re
from collections.abc import Iterable
from functools import cached_property
from itertools import compress

import numpy as np
import orjson
from numpy.typing import NDArray

from ....model import limits
from ....model.arrays import Mask, Vector
from ....model.errors import InputError
from ..account import Account
from ..advice import flag
from ..formats.table import END, Table
from ..settings import DataSettings

_MISSING = {
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "-", "–", "—", "."),
    *("m", "mm", "mq", "missing", "no data", "nodata", "\\n"),  # weather services' and databases'
    *("#nv", "#n/d", "#n/b", "#name?", "#nom?"),
}
# A spreadsheet's errors in any language, such as #DIV/0! and #WERT!; and a field filled with one sign.
_NO_NUMBER = re.compile(r"#[¡¿]?[\w/]+[!?]|err:\d{3}|-{2,}|\*+|/{2,}|#{2,}")
_LIMIT = re.compile(r"([<≤＜>≥])=? ?(.+)")
_NOT_DETECTED = re.compile(
    r"<? ?(?:n\.?d\.?|b\.?d\.?l?\.?|n\.n\.|lod|loq|ld|lq|mdl|dl|rl|bg|not detected|non-?detect)"
)
_TRACES = ("t", "tr", "trace")
PLAIN, BELOW, ABOVE, TRACE = range(4)  # what a cell says about its number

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


def is_missing(cell: str) -> bool:
    cell = cell.casefold()
    return cell in _MISSING or _NO_NUMBER.fullmatch(cell) is not None


class Numbers:
    """Reads the columns of one table. A missing number becomes NaN. With no account to put it in, no guess is made."""

    def __init__(self, table: Table, settings: DataSettings, account: Account | None) -> None:
        self._table, self._settings, self._account = table, settings, account
        self._markers = {marker.strip().casefold() for marker in settings.missing if not is_number(marker)}
        self._sentinels = [_number(marker, ".") for marker in settings.missing if is_number(marker)]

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
        cells = [
            cell
            for cell in cells
            if cell.casefold() not in _TRACES and not _NOT_DETECTED.fullmatch(cell.casefold())
        ]
        return bool(cells) and 2 * sum(is_number(cell.lstrip("<≤>≥= ")) for cell in cells) >= len(cells)

    def read(self, column: int, role: str) -> Vector:
        """Degrees (`role` is lon or lat) have no thousands, and may have minutes, seconds and a hemisphere."""
        return self.with_limits(column, role, None)[0]

    def with_limits(self, column: int, role: str, needed: Mask | None) -> tuple[Vector, NDArray[np.int8]]:
        """The numbers, and for each of a value whether it is PLAIN or a limit. Rows not `needed` may hold anything."""
        mark = "" if role in _HEMISPHERES else self._decimal_mark(column)
        values, kinds, row = np.empty(len(self._table)), np.zeros(len(self._table), np.int8), 0
        for block in self._table.columns[column].blocks:
            part = _plain_numbers(block, mark)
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
            where = self._table.cell(int(np.argmax(huge)), column)
            raise InputError(f"{where} is past the limit of {limits.MAGNITUDE:g}. {self._advice('', role)}")
        return values, kinds

    def _one_by_one(
        self, block: str, mark: str, role: str, column: int, row: int, needed: Mask | None
    ) -> tuple[Vector, NDArray[np.int8] | int]:
        cells, typed = block.split(END), self._table.columns[column].typed
        known, kinds = dict.fromkeys(cells, math.nan), dict[str, int]()
        wanted = known if needed is None else set(compress(cells, needed[row : row + len(cells)].tolist()))
        for cell in known:
            own_mark = "." if typed and "," not in cell else mark
            known[cell] = degrees(cell, role) if role in _HEMISPHERES else _number(cell, own_mark)
            if not math.isnan(known[cell]) or self._is_missing(text := cell.strip()) or cell not in wanted:
                continue
            if role == "value":
                known[cell], kinds[cell] = self._limit(text, own_mark)
            if math.isnan(known[cell]):
                where = self._table.cell(row + cells.index(cell), column)
                raise InputError(f"{where} is not a number. {self._advice(text, role)}")
        values = np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))
        return values, np.array([kinds.get(cell, PLAIN) for cell in cells], np.int8) if kinds else PLAIN

    def _limit(self, cell: str, mark: str) -> tuple[float, int]:
        """The limit that a cell such as "<0.5" gives; NaN for any other cell."""
        if self._settings.below_limit == "error":
            return math.nan, PLAIN
        if cell.casefold() in _TRACES:
            return 0.0, TRACE
        if _NOT_DETECTED.fullmatch(cell.casefold()):
            needs_none = self._settings.below_limit in ("zero", "skip")
            return self._settings.detection_limit or (0.0 if needs_none else math.nan), BELOW
        if limit := _LIMIT.fullmatch(cell):
            return _number(limit[2], mark), ABOVE if limit[1] in ">≥" else BELOW
        return math.nan, PLAIN

    def _advice(self, cell: str, role: str) -> str:
        if role == "value" and _NOT_DETECTED.fullmatch(cell.casefold()):
            return (
                "If it means not detected, give the limit as data.detection_limit, or read it as 0 with "
                f"{flag('below_limit', 'zero')}. If it marks a missing reading, add it to data.missing."
            )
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
        if not commas and (
            not points or cells.typed or table.delimiter == "," or self._marks_elsewhere != {","}
        ):
            return "."
        if not points and _marks(cells.sample()) == {","}:
            return ","
        texts = [cell.lstrip("<≤>≥= ") if "," in cell or not cells.typed else "" for cell in cells]
        own = _marks(texts)
        doubtful = next((row for row, cell in enumerate(texts) if _EITHER.fullmatch(cell)), None)
        if len(own) == 1 or doubtful is None:
            return min(own, default=".")
        return self._guess(own or self._marks_elsewhere, doubtful, column)

    def _guess(self, marks: set[str], row: int, column: int) -> str:
        """Where the column does not tell, the rest of the file may, or else its semicolons."""
        table, advice = self._table, 'data.decimal to "," or ".".'
        cell, mark = table.columns[column][row].lstrip("<≤>≥= "), min(marks, default=",")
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
    raw = b"[%b]" % raw.replace(b"\0", b",")
    if b",," in raw or raw[1] == ord(",") or raw[-2] == ord(","):  # empty cells, which null turns into NaN
        raw = (
            raw.replace(b",,", b",null,")
            .replace(b",,", b",null,")
            .replace(b"[,", b"[null,")
            .replace(b",]", b",null]")
        )
    try:
        return np.array(orjson.loads(raw), dtype=np.float64)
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


def degrees(cell: str, role: str) -> float:
    cell = cell.strip().translate(_TYPOGRAPHY).replace(",", ".")
    if not (angle := _ANGLE.fullmatch(cell)):
        return _number(cell, ".") if cell.count(".") <= 1 else math.nan
    before, sign, whole, minutes, seconds, after = angle.groups("0")
    side = before + after
    if side not in _HEMISPHERES[role] or (side and sign) or max(float(minutes), float(seconds)) >= 60:
        return math.nan
    size = float(whole) + float(minutes) / 60 + float(seconds) / 3600
    return -size if sign == "-" or side in ("S", "W") else size
