"""Readings that give only a limit, such as "<0.5". To drop them would drop the cleanest places from the map."""

import re
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ....model.arrays import Mask, Vector
from ..account import Account
from ..advice import flag
from ..columns.cells import ABOVE, BELOW, PLAIN, TRACE, is_missing, is_not_detected
from ..columns.names import plain_name, words
from ..columns.numbers import Numbers
from ..formats.table import END, Cells, Table
from ..settings import DataSettings

_SHARES = {"half": (0.5, "half the limit"), "zero": (0.0, "0"), "limit": (1.0, "the limit")}
_LIMIT_COLUMN = re.compile(
    r"mdl|lod|dl|rl|(?:method)?(?:detection|reporting)limit|.*limit(?:measure)+(?:value|a)?"
)
_CONDITION_COLUMN = re.compile(r".*detectioncondition(?:text)?|(?:lab|result)?qualifier|remark(?:code|cd)?")
# Fewer words than a value's cell may have: in a column of qualifiers, "BD" is a calibration.
_CONDITIONS = ("<", "u", "nd", "not detected", "non-detect", "below detection limit")
_SIGN_WORDS = {
    "qualifier",
    "qual",
    "flag",
    "sign",
    "remark",
    "operator",
    "prefix",
    "notation",
    "code",
    "cd",
    "result",
}


def apply_limits(
    table: Table,
    column: int,
    values: Vector,
    kinds: NDArray[np.int8],
    used: Mask,
    settings: DataSettings,
    account: Account,
) -> Mask:
    """Change `values` by the rule, and return the rows that are still used."""
    rule, key = settings.below_limit, "below_limit"
    if rule != "error" and (signs := _column_of_signs(table, column)) is not None:
        kinds = np.where(np.fromiter(map("<".__eq__, table.columns[signs]), bool, len(kinds)), BELOW, kinds)
    if not kinds.any():
        return used
    if rule == "skip" or rule == "error":
        account.skip(table, used & (kinds != PLAIN), "that give only a limit", rule=key)
        return used & (kinds == PLAIN)
    share, words_for_it = _SHARES[rule]
    values[kinds == BELOW] *= share
    other = flag(key, "limit" if rule == "zero" else "zero")
    advice = f'The rules are "half", "zero", "limit", "skip" and "error", as in {other}'
    sentence = f"Took {{}} reading(s) below a detection limit as {words_for_it}"
    account.tell(table, used & (kinds == BELOW), sentence, advice, key)
    advice = f"To leave out all that give only a limit, use {flag(key, 'skip')}"
    account.tell(
        table, used & (kinds == ABOVE), "Took {} reading(s) above a limit as that limit", advice, key
    )
    account.tell(table, used & (kinds == TRACE), "Took {} reading(s) of a trace as 0", advice, key)
    return used


def stated_limits(table: Table, column: int, numbers: Numbers) -> Vector | None:
    """The limit of each row that is marked as not detected, where a column gives limits; NaN in the other rows.

    The mark stands in place of the value, or in a column of its own beside an empty one.
    """
    names = [plain_name(name) for name in table.names]
    at = next((at for at, name in enumerate(names) if _LIMIT_COLUMN.fullmatch(name)), None)
    if at is None or at == column or not numbers.is_numeric(at):
        return None
    marked = _where(table.columns[column], is_not_detected)
    for other in (other for other, name in enumerate(names) if _CONDITION_COLUMN.fullmatch(name)):
        blank = _where(table.columns[column], is_missing)
        marked |= blank & _where(table.columns[other], lambda cell: cell.casefold() in _CONDITIONS)
    return np.where(marked, numbers.with_limits(at, "limit", marked)[0], np.nan) if marked.any() else None


def _where(cells: Cells, test: Callable[[str], bool]) -> Mask:
    return np.fromiter(map(cache(test), cells), bool)


def _column_of_signs(table: Table, value: int) -> int | None:
    """Laboratories often put the "<" in a column of its own, beside the number."""
    for at in (value - 1, value + 1):
        if 0 <= at < len(table.names) and set(words(table.names[at])) <= {
            *_SIGN_WORDS,
            *words(table.names[value]),
        }:
            blocks = table.columns[at].blocks
            if any("<" in block for block in blocks) and not any(
                block.strip("<>= " + END) for block in blocks
            ):
                return at
    return None
