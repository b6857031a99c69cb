"""The numbers that loggers and devices send in place of a reading. Files and live input go by this one list."""

import numpy as np

from .arrays import Mask, Vector

_SIZES = [
    *(float("9" * whole + "." + "9" * part) for whole in range(2, 11) for part in range(min(7, 13 - whole))),
    *(end / scale for end in (32767, 32768, 65535) for scale in (1, 10, 100)),  # of integer types
    *(2147483647, 2147483648, 4294967295, 999.25, 9999.25, 6999, 7999, 8888, 7777, 9998),
    *(float(f"1e{power}") for power in (20, 21, 30, 31, 32, 33, 35, 36, 37, 38)),
    *(9.96921e36, 1.70141e38, 3.4e38, 3.40282e38),
    *(float(f"9.{nines}e{power}") for nines in (99, 999) for power in range(4, 38)),
]
# Networks tell the reasons for a gap apart: -996, -888, -7777.7.
_REASONS = [
    *range(994, 999),
    *range(9990, 9999),
    *(digit * run for digit in (6, 7, 8) for run in (111, 1111, 11111)),
]
_MARKS = np.unique(
    [*_SIZES, *np.negative([*_SIZES, *_REASONS, 9.9, 9.99, 9.999, 9.9999, 888.8, 8888.8, 7777.7])]
)
FULL_SCALE = (85, 127, 255, 1023, 4095)
FAILED = (85, -127)  # what one thermometer chip sends when it fails, often several times in a row
_NEVER_READ = 1e20


def is_mark(values: Vector) -> Mask:
    """Whether each is one of the customary marks, also after a time in single precision."""
    above = np.searchsorted(_MARKS, values).clip(1, len(_MARKS) - 1)
    tolerance = np.abs(values) * np.where(np.abs(values) < 1e19, 6e-8, 2e-6)
    return (np.abs(values - _MARKS[above]) <= tolerance) | (np.abs(values - _MARKS[above - 1]) <= tolerance)


def is_code(values: Vector) -> Mask:
    """Also those that are often true readings."""
    return is_mark(values) | np.isin(np.abs(values), FULL_SCALE)


def stands_for_none(value: float, before: float | None) -> bool:
    """Whether a device's value is a mark, given the reading `before` it. One near that may well be a reading.

    So may -9.9, and the 99.9 or 999.9 at which many instruments' ranges end.
    """
    if -98 < value < 1000 or (before is not None and 0.5 < before / value < 2):
        return False
    return value == -127 or abs(value) >= _NEVER_READ or bool(is_mark(np.array([value]))[0])
