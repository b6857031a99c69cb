"""Cells as numbers: with a decimal point or comma, in degrees, with a unit, as a limit of detection, or missing."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Mask, Vector
from ...model.errors import InputError
from ...model.notices import files as say
from ...model.notices.files import flags
from ...model.units import is_unit
from .account import Account, ChoiceError, Question
from .header import is_day
from .settings import DataSettings
from .table import Column, Table, compute, to_numpy

PLAIN, BELOW, ABOVE, TRACE = range(4)  # what a cell says about its number

_MISSING = re.compile(
    r"|n/?a|n\.a\.|#n/a|<na>|-?nan|nat|null|none|[–—.]|-+|\*+|/{2,}|#{2,}"
    r"|mm?|mq|missing|no ?data|\\n"  # of weather services and databases
    r"|-nan\(ind\)|1\.#qnan|-1\.#ind|undefined|unavailable|unknown|not available"  # of programs
    r"|#[¡¿]?[\w/]+[!?]|err:\d{3}|#nv|#n/[db]|#i/t|#н/д|#n/a n/a"  # a spreadsheet's errors, in any language
)
_UNDETECTED = r"<? ?(?:n\.?d\.?|b\.?d\.?l?\.?|n\.n\.|lod|loq|ld|lq|mdl|dl|rl|bg|not detected|non-?detect)"
# As laboratories write "<0.5": ND (0.5), ND<0.5, <LOD (0.5), LT 0.5, and 0.5 U for undetected.
_SPELLED_LIMIT = re.compile(
    rf"(?i:{_UNDETECTED}) ?(?:\( ?<? ?([\d.,]+) ?\)|< ?([\d.,]+))|(?:&lt;|LT) ?([\d.,]+)|<? ?([\d.,]+) ?UJ?"
)
_WITH_UNIT = re.compile(r"([-+−.,\d]{1,30})[ \xa0]?([^\d.,].{0,30})")
_VAGUE_UNITS = {*"ACFKVWdhlLmstgJS"}  # "12A" is more often a name than a current, and "1.2K" may be thousands
_TYPOGRAPHY = str.maketrans("−–－＋．，\xa0\u202f\u2009’", "---+.,   '")
_FORMS = {
    ".": re.compile(r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:[, ']\d{3})+)(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:[. ']\d{3})+)(?:,\d+)?|,\d+)(?:[eEdD][-+]?\d+)?"),
}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a little over 1, or over 1000
_PART = r"(\d+(?:\.\d+)?) ?"
_ANGLE = re.compile(
    rf"([NSEW]?) ?([-+]?){_PART}(?:[°º] ?(?:{_PART}['′] ?(?:{_PART}(?:\"|″|''))?)?)? ?([NSEW]?)"
)
# Degrees, minutes and seconds with no signs for them: +46:30:35, 46 30 35 N, 463035N.
_BARE_ANGLE = re.compile(
    r"([-+NSEW]? ?\d{1,3})[: ](\d\d?(?:\.\d+)?)(?:[: ](\d\d?(?:\.\d+)?))?( ?[NSEW]?)|(\d{2,3})(\d\d)(\d\d)([NSEW])"
)
HEMISPHERES = {"lon": ("E", "W"), "lat": ("N", "S")}
_MOST_MARKERS = 8  # that one message offers for data.missing


class Cell(NamedTuple):
    """What "<0.5 mg/l" is made of. A bare "ND" is below a limit that has no digits."""

    kind: int
    digits: str
    unit: str = ""

    @classmethod
    def of(cls, text: str) -> "Cell":
        if text.casefold() in ("t", "tr", "trace"):
            return cls(TRACE, "0")
        if re.fullmatch(_UNDETECTED, text.casefold()):
            return cls(BELOW, "")
        if spelled := _SPELLED_LIMIT.fullmatch(text):
            return cls(BELOW, "".join(spelled.groups("")))
        kind = PLAIN
        if limit := re.fullmatch(r"([<≤＜>≥])=? ?(.+)", text):
            kind, text = ABOVE if limit[1] in ">≥" else BELOW, limit[2]
        parts = _WITH_UNIT.fullmatch(text)
        if parts and is_unit(parts[2]) and (parts[2] not in _VAGUE_UNITS or " " in text):
            return cls(kind, parts[1], parts[2])
        return cls(kind, text)


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(text.casefold()) is not None


def number(text: str, mark: str = ".") -> float:
    """NaN for what is no number. The decimal `mark` decides only what can be read in both ways."""
    text = text.translate(_TYPOGRAPHY)
    for own in (mark, *_FORMS):
        if _FORMS[own].fullmatch(text):
            return float(text.translate(_TO_PYTHON[own]))
    return math.nan


def is_number(text: str) -> bool:
    return not math.isnan(number(text))


def degrees(text: str, axis: str) -> float:
    text = text.translate(_TYPOGRAPHY).replace(",", ".")
    if bare := _BARE_ANGLE.fullmatch(text):
        whole, minutes, seconds, side = bare.groups()[4:] if bare[5] else bare.groups("0")[:4]
        text = f"{whole}°{minutes}'{seconds}″{side}"
    if not (angle := _ANGLE.fullmatch(text)):
        return number(text) if text.count(".") <= 1 else math.nan
    before, sign, whole, minutes, seconds, after = angle.groups("0")
    side = before + after
    if side not in ("", *HEMISPHERES[axis]) or (side and sign) or max(float(minutes), float(seconds)) >= 60:
        return math.nan
    size = float(whole) + float(minutes) / 60 + float(seconds) / 3600
    return -size if sign == "-" or side in ("S", "W") else size


def is_numeric(column: Column, settings: DataSettings) -> bool:
    """Whether most of its cells that are not missing are numbers, or limits of detection."""
    markers = _markers(settings)

    def telling(texts: Iterable[str]) -> list[Cell]:
        cells = (Cell.of(text) for text in texts if not is_missing(text) and text.casefold() not in markers)
        return [cell for cell in cells if cell.digits and cell.kind != TRACE]

    cells = telling(column.sample[:: 1 + len(column.sample) // 100]) or telling(column.texts)
    return bool(cells) and 2 * sum(is_number(cell.digits) for cell in cells) >= len(cells)


def _markers(settings: DataSettings) -> set[str]:
    return {marker.strip().casefold() for marker in settings.missing if not is_number(marker)}


_COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw".split()
_WORDS: tuple[dict[str, Cell], ...] = (
    {word: Cell(PLAIN, "1") for word in "true yes y on".split()}
    | {word: Cell(PLAIN, "0") for word in "false no n off".split()},
    {point: Cell(PLAIN, f"{225 * number}e-1", "°") for number, point in enumerate(_COMPASS)},
)


def _from_words(cells: list[Cell], texts: list[str]) -> list[Cell]:
    """For a column with no number in it: yes and no as 1 and 0, or the points of the compass in degrees."""
    words = [text.casefold() for text in texts]
    known = max(_WORDS, key=lambda each: len(each.keys() & words))
    if len(known.keys() & words) < 2:  # "N" alone may be either
        return cells
    return [known.get(word, cell) if any(cell) else cell for word, cell in zip(words, cells, strict=True)]


class Numbers:
    """One column as `values`, with NaN for what is missing. Rows that are not `needed` may hold anything.

    Arrow reads what is plain. `odd` lists the other rows, and `cells` says what each of their different texts holds.
    With no account to put it in, no guess is made.
    """

    def __init__(
        self,
        table: Table,
        column: int,
        role: str,
        settings: DataSettings,
        account: Account | None,
        needed: Mask | None = None,
    ) -> None:
        self._table = table
        self._column = column
        self._role = role
        self._settings = settings
        source, markers = table.columns[column], _markers(settings)
        mark = self._decimal_mark(account)
        self.values = _plain(source, mark)
        odd = ~np.isfinite(self.values)
        self.values[odd] = np.nan
        self.odd: Indices = np.flatnonzero(odd if needed is None else odd & needed)
        texts, self._codes = source.take(self.odd).distinct
        self.cells = [
            Cell.of("" if is_missing(text) or text.casefold() in markers else text) for text in texts
        ]
        if role == "value" and odd.all():
            self.cells = _from_words(self.cells, texts)
        found = [
            self._value(cell, "." if source.typed and "," not in cell.digits else mark) for cell in self.cells
        ]
        self.values[self.odd] = np.array(found)[self._codes]
        if unread := [at for at, cell in enumerate(self.cells) if any(cell) and math.isnan(found[at])]:
            row = int(self.odd[np.argmax(self._codes == unread[0])])
            raise self._refusal(row, [texts[at] for at in unread], may_skip=account is not None)
        # A 0 or -1 that marks a missing reading is a perfectly good coordinate or covariate.
        least = {"value": 0, "lat": 90.001, "lon": 360.001}.get(role, 999)
        if marks := [mark for mark in map(number, settings.missing) if abs(mark) >= least]:
            self.values[np.isin(self.values, marks) & (self.kinds() == PLAIN)] = np.nan
        self.censored = np.zeros(len(self.values), bool)  # the value is a limit that the reading did not pass
        if (huge := np.abs(self.values) > limits.MAGNITUDE).any():
            row = int(np.argmax(huge))
            advice = f"If it marks a missing one, use {flags(missing=[*settings.missing, source[row]])}"
            raise InputError(f"{table.cell(row, column)} is past the limit of {limits.MAGNITUDE:g}. {advice}")

    def kinds(self) -> Indices:
        """Of each row: whether it is PLAIN or a limit."""
        kinds = np.zeros(len(self.values), np.int8)
        kinds[self.odd] = np.array([cell.kind for cell in self.cells], np.int8)[self._codes]
        return kinds  # pyright: ignore[reportReturnType]

    def units(self) -> dict[str, Indices]:
        """The rows whose cells end with a unit."""
        units = np.array([cell.unit for cell in self.cells], str)
        return {
            unit: self.odd[(units == unit)[self._codes]] for unit in dict.fromkeys(units.tolist()) if unit
        }

    def _value(self, cell: Cell, mark: str) -> float:
        settings = self._settings
        if cell.kind != PLAIN and (self._role != "value" or settings.below_limit == "error"):
            return math.nan
        if self._role in HEMISPHERES:
            return degrees(cell.digits + cell.unit, self._role)
        if cell.kind == BELOW and not cell.digits:
            return settings.detection_limit or (0.0 if settings.below_limit in ("zero", "skip") else math.nan)
        # Only a reading's unit is followed up, but percent is how a workbook shows any share.
        return number(cell.digits, mark) if self._role == "value" or cell.unit in ("", "%") else math.nan

    def _refusal(self, row: int, texts: list[str], may_skip: bool) -> InputError:
        """`texts` are all that cannot be read, so that one flag covers them."""
        cause = f"{self._table.cell(row, self._column)} is not a number."
        cell = Cell.of(texts[0])
        is_limit = self._role == "value" and cell.kind != PLAIN
        if is_limit and self._settings.below_limit == "error":
            advice = f"It gives only a limit. To take it as such, use {flags(below_limit='censored')}"
        elif is_limit and not cell.digits:
            advice = (
                "If it marks a missing reading, add it to data.missing. If it means not detected, give the limit "
                f"as data.detection_limit, or read it as 0 with {flags(below_limit='zero')}"
            )
        elif is_limit and any(map(str.isdecimal, cell.digits)):
            advice = 'Write a limit of detection as "<0.5".'
        elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", texts[0]):
            advice = "If it is a negative one, write the minus sign in front."
        elif not may_skip:
            advice = "Correct it, or remove the row."
        elif len(texts) > _MOST_MARKERS or len(texts[0]) > 60 or sum(map(is_day, texts)) > 1:
            advice = (
                f"The column has {len(texts):,} different cell(s) like it. Correct them, or take another column. "
                "Only marks for a missing cell belong in data.missing."
            )
        else:
            gaps = [text for text in texts if self._role != "value" or Cell.of(text).kind == PLAIN] or texts
            options = {"skip such rows": {"missing": [*self._settings.missing, *gaps]}}
            return ChoiceError(Question(f"{cause} Add it to data.missing to skip such rows.", options, "Use"))
        return InputError(f"{cause} {advice}")

    def _decimal_mark(self, account: Account | None) -> str:
        """By which to read cells such as 1,234: as the column shows, else the rest of the file, or its semicolons."""
        table, cells = self._table, self._table.columns[self._column]
        if not cells.is_text:
            return "."
        if self._role in HEMISPHERES:  # degrees have no thousands
            return "," if cells.mostly(lambda text: "," in text) else "."
        if self._settings.decimal:
            return self._settings.decimal
        has_commas = cells.floats is None and cells.matches(",").any()
        if not has_commas and (cells.typed or table.delimiter == "," or self._marks_elsewhere() != {","}):
            return "."
        if _marks_in(cells.sample) == {","} and not cells.matches(r"\.").any():
            self._refuse_codes()
            return ","
        digits = [Cell.of(text).digits for text in cells.texts if "," in text or not cells.typed]
        own, doubtful = _marks_in(digits), next(filter(_EITHER.fullmatch, digits), None)
        if len(own) == 1 or doubtful is None:
            return min(own, default=".")
        marks = own or self._marks_elsewhere()
        mark = min(marks, default=",")
        where = table.cell(int(np.argmax(cells.where(lambda text: doubtful in text))), self._column)
        if marks == {mark} and mark in doubtful:
            return mark
        if account is None or len(marks) > 1 or (not marks and table.delimiter != ";"):
            order = ".," if "," not in doubtful or table.delimiter == "," else ",."
            options = {f"{number(doubtful, one):g}": {"decimal": one} for one in order}
            cause = f"{where} may be {number(doubtful, ','):g} or {number(doubtful):g}."
            raise ChoiceError(Question(cause, options, 'Set data.decimal to "," or ".", as in'))
        account.tell(say.decimal_mark_guessed(where, number(doubtful, mark), mark))
        return mark

    def _refuse_codes(self) -> None:
        """NOAA's hourly files write 12.3 °C of quality 1 as "+0123,1", beside positions with a decimal point."""
        sample = self._table.columns[self._column].sample
        if (
            all(re.fullmatch(r"[-+](?:0\d{3}|9999),\w", text) for text in sample)
            and "." in self._marks_elsewhere()
        ):
            raise InputError(
                f"{self._table.cell(0, self._column)} looks like a scaled number followed by a quality code. Give the "
                f"number a column of its own. If the comma is decimal, use {flags(decimal=',')}"
            )

    def _marks_elsewhere(self) -> set[str]:
        table = self._table
        columns = [
            column for at, column in enumerate(table.columns[:200]) if at not in table.geometry.values()
        ]
        return _marks_in(text for column in columns for text in column.sample)


def _marks_in(texts: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    plain = (text.translate(_TYPOGRAPHY) for text in set(texts))
    fitting = ([mark for mark, form in _FORMS.items() if form.fullmatch(text)] for text in plain)
    return {marks[0] for marks in fitting if len(marks) == 1}


def _plain(column: Column, mark: str) -> Vector:
    """The cells that are nothing but a number with this mark. -0 becomes 0, so that one place has one spelling."""
    if mark == "." and column.floats is not None:
        return column.floats + 0.0
    values = np.full(len(column), np.nan)
    if column.is_text:
        rows = np.flatnonzero(column.matches(rf"^ *[-+]?\d+([{mark}]\d+)?([eE][-+]?\d+)? *$"))
        texts = compute.replace_substring(compute.ascii_trim_whitespace(column.take(rows).cells), ",", ".")
        values[rows] = to_numpy(texts.cast("float64")) + 0.0
    return values
