"""What one cell says: a number however it is punctuated, a limit of detection, or that it is missing."""

import math
import re
from collections.abc import Iterable

import numpy as np
import orjson

from ....model.arrays import Vector
from .units import is_unit

_MISSING = {
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "-", "–", "—", "."),
    *("m", "mm", "mq", "missing", "no data", "nodata", "\\n"),  # weather services' and databases'
    *("#nv", "#n/d", "#n/b", "#i/t", "#н/д", "#n/a n/a", "#name?", "#nom?"),
    *("-nan(ind)", "1.#qnan", "-1.#ind", "undefined", "unavailable", "unknown", "not available"),  # programs'
}
# A spreadsheet's errors in any language, such as #DIV/0! and #WERT!; and a field filled with one sign.
_NO_NUMBER = re.compile(r"#[¡¿]?[\w/]+[!?]|err:\d{3}|-{2,}|\*+|/{2,}|#{2,}")
_LIMIT = re.compile(r"([<≤＜>≥])=? ?(.+)")
_UNDETECTED = r"<? ?(?:n\.?d\.?|b\.?d\.?l?\.?|n\.n\.|lod|loq|ld|lq|mdl|dl|rl|bg|not detected|non-?detect)"
_NOT_DETECTED = re.compile(_UNDETECTED)
# As laboratories write "<0.5": ND (0.5), ND<0.5, <LOD (0.5), LT 0.5, and 0.5 U for undetected.
_SPELLED_LIMIT = re.compile(
    rf"(?i:{_UNDETECTED}) ?(?:\( ?<? ?([\d.,]+) ?\)|< ?([\d.,]+))|(?:&lt;|LT) ?([\d.,]+)|<? ?([\d.,]+) ?UJ?"
)
_WITH_UNIT = re.compile(r"([-+−.,\d]{1,30})[ \xa0]?([^\d.,].{0,30})")
_TRACES = ("t", "tr", "trace")
PLAIN, BELOW, ABOVE, TRACE = range(4)  # what a cell says about its number

_TYPOGRAPHY = str.maketrans("−–－＋．，\xa0\u202f\u2009’", "---+.,   '")
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_WITH_POINT = re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}")
_WITH_COMMA = re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}")
EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a little over 1, or over 1000
LEDGER_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+-")
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}
_PART = r"(\d+(?:\.\d+)?) ?"
_ANGLE = re.compile(
    rf"([NSEW]?) ?([-+]?){_PART}(?:[°º] ?(?:{_PART}['′] ?(?:{_PART}(?:\"|″|''))?)?)? ?([NSEW]?)"
)
# Degrees, minutes and seconds with no signs for them: +46:30:35, 46 30 35 N, 463035N.
_BARE_ANGLE = re.compile(
    r"([-+NSEW]? ?\d{1,3})[: ](\d\d?(?:\.\d+)?)(?:[: ](\d\d?(?:\.\d+)?))?( ?[NSEW]?)|(\d{2,3})(\d\d)(\d\d)([NSEW])"
)
HEMISPHERES = {"lon": ("", "E", "W"), "lat": ("", "N", "S")}


def is_number(cell: str) -> bool:
    cell = cell.translate(_TYPOGRAPHY)
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))


def is_missing(cell: str) -> bool:
    cell = cell.casefold()
    return cell in _MISSING or _NO_NUMBER.fullmatch(cell) is not None


def is_not_detected(cell: str) -> bool:
    return _NOT_DETECTED.fullmatch(cell.casefold()) is not None


def is_limit(cell: str) -> bool:
    return dressed(cell)[0] != PLAIN and any(map(str.isdecimal, cell))


def is_trace(cell: str) -> bool:
    return cell.casefold() in _TRACES


def dressed(cell: str) -> tuple[int, str, str]:
    """Of a cell such as "<0.5 mg/l": whether it is PLAIN or a limit, the text of its number, and its unit."""
    if spelled := _SPELLED_LIMIT.fullmatch(cell):
        return BELOW, "".join(spelled.groups("")), ""
    sign, rest = (limit[1], limit[2]) if (limit := _LIMIT.fullmatch(cell)) else ("", cell)
    parts = _WITH_UNIT.fullmatch(rest)
    text, unit = (parts[1], parts[2]) if parts and is_unit(parts[2]) else (rest, "")
    return PLAIN if not sign else ABOVE if sign in ">≥" else BELOW, text, unit


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    marks = set[str]()
    for cell in set(cells):
        cell = cell.translate(_TYPOGRAPHY)
        point, comma = _WITH_POINT.fullmatch(cell), _WITH_COMMA.fullmatch(cell)
        if bool(point) != bool(comma):
            marks.add("." if point else ",")
    return marks


def plain_numbers(block: str, mark: str) -> Vector | None:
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


def number(cell: str, mark: str) -> float:
    """NaN for what is no number."""
    cell = cell.strip().translate(_TYPOGRAPHY)
    forms = ((".", _WITH_POINT), (",", _WITH_COMMA))
    for own_mark, form in forms if mark == "." else reversed(forms):
        if form.fullmatch(cell):
            return float(cell.translate(_TO_PYTHON[own_mark]))
    return math.nan


def degrees(cell: str, role: str) -> float:
    cell = cell.strip().translate(_TYPOGRAPHY).replace(",", ".")
    if bare := _BARE_ANGLE.fullmatch(cell):
        whole, minutes, seconds, side = bare.groups()[4:] if bare[5] else bare.groups("0")[:4]
        cell = f"{whole}°{minutes}'{seconds}″{side}"
    if not (angle := _ANGLE.fullmatch(cell)):
        return number(cell, ".") if cell.count(".") <= 1 else math.nan
    before, sign, whole, minutes, seconds, after = angle.groups("0")
    side = before + after
    if side not in HEMISPHERES[role] or (side and sign) or max(float(minutes), float(seconds)) >= 60:
        return math.nan
    size = float(whole) + float(minutes) / 60 + float(seconds) / 3600
    return -size if sign == "-" or side in ("S", "W") else size
