"""Finds where a recorded value and a recomputed one differ."""

from typing import Any, NamedTuple

import numpy as np

NOTHING = "nothing"


class Tolerance(NamedTuple):
    """Two numbers agree within own × their size + field × the largest of their field + absolute.

    With all three zero, their bits must be equal. Whole numbers and texts must always be.
    """

    own: float = 0.0
    field: float = 0.0
    absolute: float = 0.0


class Difference(NamedTuple):
    field: str
    recorded: object
    recomputed: object


def first_difference(
    recorded: Any, recomputed: Any, tolerance: Tolerance, field: str = ""
) -> Difference | None:
    """Both are parsed JSON. Within an array, it is the number that is furthest from agreeing."""
    if isinstance(recomputed, dict) and isinstance(recorded, dict):
        # Numbers that stand side by side, such as the parameters of a mean, count as one field.
        largest = max((abs(item) for item in recomputed.values() if type(item) is float), default=0.0)
        beside = tolerance._replace(absolute=tolerance.absolute + tolerance.field * largest)
        for key in recomputed | recorded:
            pair = recorded.get(key, NOTHING), recomputed.get(key, NOTHING)
            name = f"{field}.{key}" if field else key
            if found := first_difference(*pair, beside if type(pair[1]) is float else tolerance, name):
                return found
        return None
    ours, theirs = _numbers(recomputed), _numbers(recorded)
    if ours is not None and theirs is not None:
        return _in_numbers(theirs, ours, tolerance, field)
    if isinstance(recomputed, list) and isinstance(recorded, list) and len(recorded) == len(recomputed):
        found = (
            first_difference(*pair, tolerance, f"{field}[{place}]")
            for place, pair in enumerate(zip(recorded, recomputed, strict=True))
        )
        return next(filter(None, found), None)
    same = type(recorded) is type(recomputed) and recorded == recomputed
    return None if same else Difference(field, recorded, recomputed)


def index_text(flat: int, shape: tuple[int, ...]) -> str:
    """A place in an array as jq names it, such as [2][0]."""
    return "".join(f"[{index}]" for index in np.unravel_index(flat, shape))


def _numbers(value: Any) -> Any:
    if not isinstance(value, float | int | list | np.ndarray):
        return None
    try:
        array = np.asarray(value)
    except ValueError:  # its rows differ in length
        return None
    return array if array.dtype.kind in "fi" else None


def _in_numbers(recorded: Any, recomputed: Any, tolerance: Tolerance, field: str) -> Difference | None:
    if recorded.shape != recomputed.shape:
        return Difference(f"{field} (its shape)", list(recorded.shape), list(recomputed.shape))
    wrong = (recorded != recomputed) & ~(np.isnan(recorded) & np.isnan(recomputed))
    if not wrong.any():
        return None
    allowed = 0.0
    if recomputed.dtype.kind == "f":
        size = np.where(np.isfinite(recomputed), np.abs(recomputed), 0)
        allowed = tolerance.own * size + tolerance.field * size.max() + tolerance.absolute
    with np.errstate(all="ignore"):
        gap = np.nan_to_num(np.abs(recorded - recomputed.astype(np.float64)), nan=np.inf)
        excess = np.where(wrong, gap - allowed, -np.inf)
    worst = int(np.argmax(excess))
    if excess.flat[worst] <= 0:
        return None
    place = field + index_text(worst, recomputed.shape)
    return Difference(place, recorded.flat[worst].item(), recomputed.flat[worst].item())
