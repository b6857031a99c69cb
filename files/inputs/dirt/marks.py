"""Numbers that stand for a missing one, such as -999.9999, told from true readings by how far off they lie."""

from collections.abc import Sequence

import numpy as np

from ....model.arrays import Mask, Vector
from ..account import Account
from ..advice import flag
from ..formats.table import Table

_NINES = [
    float("9" * whole + "." + "9" * part) for whole in range(2, 11) for part in range(7) if whole + part <= 12
]
_LIMITS = [
    32767.0,
    32768.0,
    65535.0,
    2147483647.0,
    2147483648.0,
    3276.7,
    3276.8,
    6553.5,
    327.67,
    327.68,
    655.35,
]
_HUGE = [
    1e20,
    1e21,
    1e30,
    1e31,
    1e32,
    1e33,
    1e35,
    1e36,
    1e37,
    1e38,
    9.96921e36,
    1.70141e38,
    3.4e38,
    3.40282e38,
]
_SCALED = [float(f"9.{'9' * part}e{power}") for part in (2, 3) for power in range(4, 38)]  # as -9.99e8
_SIZES = [*_NINES, *_LIMITS, *_HUGE, *_SCALED, 999.25, 9999.25, 6999.0, 7999.0, 8888.0, 7777.0, 9998.0]
# Networks tell the reasons for a gap apart: -996, -888, -7777.7.
_REASONS = [
    *range(994, 999),
    *range(9990, 9999),
    *(digit * run for digit in (6, 7, 8) for run in (111, 1111, 11111)),
]
_MARKS = np.unique(
    [*_SIZES, *np.negative([*_SIZES, *_REASONS, 9.9, 9.99, 9.999, 9.9999, 888.8, 8888.8, 7777.7])]
)
_FULL_SCALE = (85, 127, 255, 1023, 4095)
_FEWEST = 5  # other numbers, to judge a mark by
KEEP = f"If they are true, keep them with {flag('skip_marks', False)}"


def is_mark(values: Vector) -> Mask:
    """Whether each is one of the customary marks, also after a time in single precision."""
    above = np.searchsorted(_MARKS, values).clip(1, len(_MARKS) - 1)
    tolerance = np.abs(values) * np.where(np.abs(values) < 1e19, 6e-8, 2e-6)
    return (np.abs(values - _MARKS[above]) <= tolerance) | (np.abs(values - _MARKS[above - 1]) <= tolerance)


def find_marks(values: Vector) -> tuple[list[float], list[float]]:
    """The numbers among `values` that surely are marks, and those that may be."""
    distinct = np.sort(values[(values >= 98) | (values <= -9.8)])
    distinct = distinct[np.diff(distinct, prepend=np.nan) != 0]
    if not len(candidates := distinct[is_mark(distinct)]):
        return [], []
    suspect = np.isin(values, candidates)
    rest = values[~suspect & ~np.isnan(values)]
    low, high = (rest.min(), rest.max()) if len(rest) else (0.0, 0.0)
    marks, counts = np.unique(values[suspect], return_counts=True)
    sure, doubtful = list[float](), list[float]()
    for mark, count in zip(marks.tolist()[:200], counts.tolist(), strict=False):
        if len(rest) >= _FEWEST and _is_sure(mark, count, rest, low, high):
            sure.append(mark)
        elif abs(mark) >= 999 and abs(mark) > 2 * (high if mark > 0 else -low):
            doubtful.append(mark)
    return sure, doubtful


def lone_extremes(values: Vector) -> list[float]:
    """The lowest or highest number, if it lies far from a spread of others and may be a logger's own mark.

    Such are -127 and 85 of one thermometer chip, 255, and -1 among readings that are well above 0.
    """
    found: list[float] = []
    for end in (np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)):
        if end >= 0 and end not in _FULL_SCALE:
            continue
        rest = values[(values != end) & ~np.isnan(values)]
        telling = np.count_nonzero(values == end) > 1 or end in (-99, -127)
        if telling and len(np.unique(rest[:: 1 + len(rest) // 1000])) >= 2 * _FEWEST:
            low, high = rest.min(), rest.max()
            if max(low - end, end - high) > 2 * (high - low) or (end in (-1, -9) and low > max(end + 2, -1)):
                found.append(float(end))
    return found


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


def skip_marks(
    tables: Sequence[Table], columns: Sequence[Vector], what: str, account: Account, *, is_value: bool
) -> list[float]:
    """Turn the marks in one quantity's column of each table into NaN. Returns the numbers that only may be marks."""
    sure, doubtful = find_marks(np.concatenate(columns) if len(columns) != 1 else columns[0])
    # A covariate may be a class, of which 99 is one.
    if sure := [mark for mark in sure if is_value or mark < -10 or mark >= 999]:
        shown = " or ".join(f"{mark:.12g}" for mark in sure[:5])
        sentence = f"Took {shown}, far from all other numbers, as missing in {{}} row(s) of {what}"
        if is_value:
            sentence = (
                f"Skipped {{}} row(s) with {shown}: far from all other readings, it marks a missing one"
            )
        for table, values in zip(tables, columns, strict=True):
            marked = np.isin(values, sure)
            values[marked] = np.nan
            account.tell(table, marked, sentence, KEEP, "skip_marks")
    return doubtful
