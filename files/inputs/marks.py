"""What stands in a column of readings and is none: marks such as -999.9, and limits of detection such as "<0.5"."""

import re

import numpy as np

from ...model.arrays import Mask, Vector
from ...model.marks import FULL_SCALE, is_mark
from ...model.notices import files as say
from .account import Account
from .columns import InputFile
from .names import plain_name, words
from .numbers import ABOVE, BELOW, PLAIN, TRACE, Cell, Numbers, is_missing
from .table import Table

_FEWEST = 5  # other numbers, to judge a mark by

_SHARES = {"censored": 1.0, "half": 0.5, "zero": 0.0, "limit": 1.0}
_LIMIT_COLUMN = re.compile(
    r"mdl|lod|dl|rl|(?:method)?(?:detection|reporting)limit|.*limit(?:measure)+(?:value|a)?"
)
_CONDITION_COLUMN = re.compile(r".*detectioncondition(?:text)?|(?:lab|result)?qualifier|remark(?:code|cd)?")
# Fewer words than a value's cell may have: in a column of qualifiers, "BD" is a calibration.
_CONDITIONS = ("<", "u", "nd", "not detected", "non-detect", "below detection limit")
_SIGN_WORDS = "qualifier qual flag sign remark operator prefix notation code cd result".split()


def find_marks(values: Vector) -> tuple[list[float], list[float]]:
    """The numbers that surely are marks, by how far they lie from the rest; and those that may be."""
    distinct, counts = np.unique(values[(values >= 98) | (values <= -9.8)], return_counts=True)
    sure = list[float]()
    doubtful = list[float]()
    customary = is_mark(distinct)
    if not customary.any():
        return sure, doubtful
    rest = values[~np.isin(values, distinct[customary]) & ~np.isnan(values)]
    low, high = (rest.min(), rest.max()) if len(rest) else (0.0, 0.0)
    for mark, count in zip(distinct[customary].tolist()[:200], counts[customary].tolist(), strict=False):
        if len(rest) >= _FEWEST and _is_sure(mark, count, rest, low, high):
            sure.append(mark)
        elif abs(mark) >= 999 and abs(mark) > 2 * (high if mark > 0 else -low):
            doubtful.append(mark)
    return sure, doubtful


def _is_sure(mark: float, count: int, rest: Vector, low: float, high: float) -> bool:
    gap, span = max(low - mark, mark - high), high - low
    if abs(mark) < 10:
        return count > 1 and low >= 0 and gap > span
    if count > 2 and abs(mark) > 99 and gap > max(span / 2, abs(mark) / 4):
        return True
    # The other readings on the mark's side that are at least half its size: none, or a few wild ones.
    company = int(np.count_nonzero(rest / mark > 0.5))
    if count > 1:
        return 20 * company <= count and (abs(mark) > 99 or gap > span or (mark < 0 <= low))
    # One alone may be a true extreme, unless it is negative among the others, or vastly beyond them.
    vast = abs(mark) > 9000 and gap > 50 * span
    return not company and abs(mark) > 99 and (vast or (mark < 0 and (low >= 0 or gap > 3 * span)))


def marks_of_covariate(values: Vector) -> list[float]:
    """A covariate may be a class, of which 99 is one."""
    return [mark for mark in find_marks(values)[0] if mark < -10 or mark >= 999]


def negative_codes(values: Vector, name: str) -> list[float]:
    """The -1 and -2 that stand for "trace" or "not read" among amounts, which cannot be negative."""
    if (np.fmod(values[:10_000].clip(max=0), 1) < 0).any():
        return []
    codes, counts = np.unique(values[values < 0], return_counts=True)
    if not 0 < len(codes) <= 3 or (codes % 1).any() or len(amounts := values[values > 0]) < _FEWEST:
        return []
    # True readings below zero would have fractions as often as the others.
    chance = max(np.mean(amounts % 1 == 0), 0.09) ** counts.sum()
    is_amount = (
        re.search(r"rain|pre?ci?p|snow|niederschlag", name.casefold()) and "temp" not in name.casefold()
    )
    return codes.tolist() if chance < 0.01 or is_amount else []


def lone_extremes(values: Vector) -> list[float]:
    """The lowest or highest number, if it lies far from a spread of others and may be a logger's own mark.

    Such are -127 and 85 of one thermometer chip, 255, and -1 among readings that are well above 0.
    """
    found: list[float] = []
    for end in (np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)):
        if (end < 0 or end in FULL_SCALE) and (np.count_nonzero(values == end) > 1 or end in (-99, -127)):
            rest = values[(values != end) & ~np.isnan(values)]
            if len(np.unique(rest[:: 1 + len(rest) // 1000])) >= 2 * _FEWEST:
                low, high = rest.min(), rest.max()
                if max(low - end, end - high) > 2 * (high - low) or (
                    end in (-1, -9) and low > max(end + 2, -1)
                ):
                    found.append(float(end))
    return found


def read_values(log: InputFile, used: Mask, expected: Mask, account: Account) -> Numbers:
    """NaN in the rows that are not used. To drop what lies below a limit would drop the cleanest places.

    A missing value is told of only in the rows in which one is `expected`.
    """
    table, column, rule = log.table, log.roles["value"], log.settings.below_limit
    limits = None if rule == "error" else _stated_limits(log)
    stated = np.zeros(len(table), bool) if limits is None else ~np.isnan(limits)
    numbers = Numbers(table, column, "value", log.settings, account, used & ~stated)
    values, kinds = numbers.values, numbers.kinds()
    if limits is not None:
        values[stated], kinds[stated] = limits[stated], BELOW
    if rule != "error":
        kinds[_signs(table, column)] = BELOW
    account.count(say.values_missing, table.tally(expected & np.isnan(values)))
    values[~used] = np.nan
    if not kinds.any():
        return numbers
    kinds[np.isnan(values)] = PLAIN
    if rule not in _SHARES:
        account.count(say.limits_skipped, table.tally(kinds != PLAIN), "below_limit")
        values[kinds != PLAIN] = np.nan
        return numbers
    values[kinds == BELOW] *= _SHARES[rule]
    if rule == "censored":
        numbers.censored = kinds == BELOW
    account.count(say.below_limit, table.tally(kinds == BELOW), "below_limit", taken_as=rule)
    account.count(say.above_limit, table.tally(kinds == ABOVE), "below_limit")
    account.count(say.traces_as_zero, table.tally(kinds == TRACE), "below_limit")
    return numbers


def _stated_limits(log: InputFile) -> Vector | None:
    """The limit of each row that is marked as not detected, where a column gives limits; NaN in the other rows.

    The mark stands in place of the value, or in a column of its own beside an empty one.
    """
    table, names = log.table, [plain_name(name) for name in log.table.names]
    at = next((at for at in log.free() if _LIMIT_COLUMN.fullmatch(names[at]) and log.is_numeric(at)), None)
    if at is None:
        return None
    values = table.columns[log.roles["value"]]
    marked = values.where(lambda text: Cell.of(text)[:2] == (BELOW, ""))
    for name, column in zip(names, table.columns, strict=True):
        if _CONDITION_COLUMN.fullmatch(name):
            marked |= values.where(is_missing) & column.where(lambda text: text.casefold() in _CONDITIONS)
    return np.where(marked, log.read(at, "limit", marked), np.nan) if marked.any() else None


def _signs(table: Table, value: int) -> Mask:
    """Laboratories often put the "<" in a column of its own, beside the number."""
    for at in {value - 1, value + 1}.intersection(range(len(table.names) if table.has_header else 0)):
        is_named = set(words(table.names[at])) <= {*_SIGN_WORDS, *words(table.names[value])}
        if is_named and "<" in (texts := table.columns[at].texts) and not "".join(texts).strip("<>= "):
            return table.columns[at].where("<".__eq__)
    return np.zeros(len(table), bool)
