"""Time cut into steps, and the `[time]` section that says how. docs/model/time.md explains each key."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BeforeValidator, Field, field_validator, model_validator

from .arrays import Indices, Vector
from .errors import InputError
from .schema import Positive, Section


@dataclass(frozen=True)
class Clock:
    """Steps of `step` seconds, numbered from the start of POSIX time."""

    step: float

    def number(self, times: ArrayLike) -> Indices:
        """In whole milliseconds, since 0.3 / 0.1 is less than 3."""
        return np.floor(np.asarray(times) * 1000 + 0.01).astype(np.int64) // round(self.step * 1000)

    def start(self, numbers: ArrayLike) -> Vector:
        return np.asarray(numbers, dtype=np.float64) * round(self.step * 1000) / 1000

    def steps_in(self, seconds: float) -> int:
        return math.ceil(seconds / self.step - 1e-9)


def as_dates(times: Vector) -> NDArray[np.datetime64]:
    """POSIX seconds as dates, to the second unless some need milliseconds."""
    if (times % 1).any():
        return np.round(times * 1000).astype(np.int64).astype("datetime64[ms]")
    return times.astype(np.int64).astype("datetime64[s]")


def parse_moment(text: str, option: str) -> float:
    """In POSIX seconds, from those or from ISO 8601. A time that names no zone is in UTC, as everywhere."""
    try:
        if text.replace(".", "", 1).isdigit() and math.isfinite(float(text)):
            return float(text)
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f"{option} {text:.40}: write a time such as 2026-03-05T14:30Z, or POSIX seconds."
        ) from None


def iso(time: float) -> str:
    return f"{as_dates(np.array([time]))[0]}Z"


_UNITS = {"w": 604_800, "d": 86_400, "h": 3_600, "min": 60, "s": 1}
_SPELLINGS = {"week": "w", "day": "d", "hour": "h", "hr": "h", "minute": "min", "second": "s", "sec": "s"}
_DURATION = re.compile(r"(\d+\.?\d*|\.\d+)? ?([a-z]*)")
_LONGEST = 1e11  # seconds; a date must still have a year of four digits
WITHOUT_SUPPORT = ("own", "shared")


def _seconds(given: object) -> object:
    if not isinstance(given, str):
        return given
    if given.strip() and (match := _DURATION.fullmatch(given.strip().lower())):
        word = match[2] or "s"
        unit = word if word in _UNITS else _SPELLINGS.get(word.removesuffix("s"), word.removesuffix("s"))
        if unit in _UNITS:
            return float(match[1] or 1) * _UNITS[unit]
    raise ValueError(
        f'"{given:.40}" is no length of time. Give seconds, or text such as "10min", "1h" or "1d".'
    )


def spelled(seconds: float) -> str:
    """A length of time as a config would give it."""
    unit = next((unit for unit, size in _UNITS.items() if unit != "w" and seconds % size == 0), "s")
    return f"{seconds / _UNITS[unit]:.12g}{unit}"


Seconds = Annotated[float, Field(strict=True, ge=0, le=_LONGEST), BeforeValidator(_seconds)]


class TermSettings(Section):
    """A kernel in space times a kernel in time. The network fits the numbers that are left out."""

    variance: Positive | None = None
    space: str
    support: Positive | None = None
    time: Literal["exponential", "matern32", "daily", "constant"]
    scale: Annotated[Positive, BeforeValidator(_seconds)] | None = None
    length: Positive | None = None  # in place of `support`, for a family that has none

    @model_validator(mode="after")
    def _keys_suit_the_kernels(self) -> Self:
        for key in ("support", "length"):
            if getattr(self, key) is not None and self.space in WITHOUT_SUPPORT:
                raise ValueError(f'space = "{self.space}" has no {key}.')
        if self.scale is not None and self.time == "constant":
            raise ValueError('time = "constant" has no scale.')
        return self


class TimeSettings(Section):
    step: Seconds | None = None  # None is "auto", which the runner settles from the readings' times
    ahead: Seconds = 0.0
    terms: Annotated[tuple[TermSettings, ...], Field(min_length=1)] | None = None

    @property
    def clock(self) -> Clock:
        assert self.step is not None
        return Clock(self.step)

    @field_validator("step", mode="before")
    @classmethod
    def _auto(cls, given: object) -> object:
        return None if given == "auto" else given

    @field_validator("step")
    @classmethod
    def _whole_milliseconds(cls, step: float | None) -> float | None:
        if step is not None and (step < 0.001 or abs(step - round(step, 3)) > 1e-9 * step):
            raise ValueError(f"must be a whole number of milliseconds, from 0.001 seconds, not {step:g}.")
        return step
