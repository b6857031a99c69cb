"""Time cut into steps, and the `[time]` section that says how. docs/model/time.md explains each key."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from .arrays import Indices, Vector
from .errors import InputError
from .schema import Positive, Section

DAY = 86_400.0
MONTH = 2_629_746.0  # the calendar's mean. A step that is a multiple of it stands for calendar months.
_EPOCH = datetime(1970, 1, 1)
_DATED = (-6e10, 2.5e11)  # the times that Python has dates for
ROUND_STEPS = np.array(
    [
        *(0.001, 0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30),
        *(60 * minutes for minutes in (1, 2, 2.5, 3, 5, 10, 15, 20, 30)),
        *(3600 * hours for hours in (1, 2, 3, 4, 6, 8, 12)),
        *(DAY * days for days in (1, 2, 3, 7, 14)),
        *(MONTH * months for months in (1, 2, 3, 6, 12)),
    ]
)


def zone_of(name: str | None) -> tzinfo:
    """The zone of a name such as "Europe/Berlin", or of an offset such as "+01:00". With no name, UTC."""
    if name is None:
        return UTC
    if offset := re.fullmatch(r"(?:UTC)?([-+])([01]?\d)(?::?([0-5]\d))?", name):
        sign, hours, minutes = offset.groups("0")
        return timezone(int(sign + "1") * timedelta(hours=int(hours), minutes=int(minutes)))
    try:
        return ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError(f'"{name}" is no time zone. Examples: "Europe/Berlin", "UTC", "+01:00"') from None


@dataclass(frozen=True)
class Clock:
    """Steps of `step` seconds, numbered from the start of 1970.

    Whole days and months are those of the calendar in the zone, and so differ in length. The kernels in time take
    them all as `step` long.
    """

    step: float
    zone: str | None = None

    @classmethod
    def of(cls, section: Mapping[str, Any]) -> Self:
        """From `[time]` as an estimate or a summary has it."""
        return cls(section["step"], section.get("timezone"))

    @property
    def months(self) -> int:
        """In one step; 0 if it is not of whole months."""
        return 0 if self.step % MONTH else round(self.step / MONTH)

    @property
    def dated(self) -> bool:
        """Whether the steps start at midnight."""
        return bool(self.months) or not self.step % DAY

    def number(self, times: ArrayLike) -> Indices:
        """In whole milliseconds, since 0.3 / 0.1 is less than 3."""
        return self.number_of_milliseconds(np.floor(np.asarray(times) * 1000 + 0.01).astype(np.int64))

    def number_of_milliseconds(self, milliseconds: Indices) -> Indices:
        near = milliseconds // round(self.step * 1000)
        if not (self.months or (self.zone and self.dated)):
            return near
        # The calendar is never as much as a step away from steps of even length.
        seconds = milliseconds / 1000
        return near - (seconds < self.start(near)) + (seconds >= self.start(near + 1))

    def start(self, numbers: ArrayLike) -> Vector:
        if self.months:
            first = (np.asarray(numbers, dtype=np.int64) * self.months).astype("datetime64[M]")
            starts = first.astype("datetime64[s]").astype(np.float64)
        else:
            starts = np.asarray(numbers, dtype=np.float64) * round(self.step * 1000) / 1000
        if not (self.zone and self.dated):
            return starts
        midnights, rank = np.unique(starts.clip(*_DATED), return_inverse=True)
        zone = zone_of(self.zone)
        offsets = [zone.utcoffset(_EPOCH + timedelta(seconds=each)) for each in midnights.tolist()]
        seconds = np.array([(offset or timedelta()).total_seconds() for offset in offsets])
        return starts - seconds[rank].reshape(starts.shape)

    def steps_in(self, seconds: float) -> int:
        return math.ceil(seconds / self.step - 1e-9)


def usual_step(sensor: Indices, time: Vector, zone: str | None) -> float | None:
    """The median time between a sensor's readings. Where that jitters, the nearest round length, or months.

    None if all have the same time.
    """
    order = np.lexsort((time, sensor))
    gaps = np.round(np.diff(time[order])[np.diff(sensor[order]) == 0], 3)
    gaps = gaps[gaps > 0] if (gaps > 0).any() else np.round(np.diff(np.unique(time)), 3)
    if not len(gaps := gaps[gaps > 0]):
        return None
    median = float(np.sort(gaps)[len(gaps) // 2])
    if median >= 28 * DAY:  # a short record's months or years may all be of one length
        months = Clock(MONTH, zone)
        if np.ptp(time - months.start(months.number(time))) < DAY:
            return round(median / MONTH) * MONTH
    if np.mean(gaps == median) > 0.75:
        return median
    return float(ROUND_STEPS[np.abs(np.log(ROUND_STEPS / median)).argmin()])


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


_UNITS = {"y": 12 * MONTH, "mo": MONTH, "w": 604_800, "d": 86_400, "h": 3_600, "min": 60, "s": 1}
_SPELLINGS = {
    "year": "y",
    "yr": "y",
    "month": "mo",
    "week": "w",
    "day": "d",
    "hour": "h",
    "hr": "h",
    "minute": "min",
    "second": "s",
    "sec": "s",
}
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
        f'"{given:.40}" is no length of time. Give seconds, or text such as "10min", "1h", "1d" or "1mo".'
    )


def spelled(seconds: float) -> str:
    """A length of time as a config would give it."""
    unit = next((unit for unit, size in _UNITS.items() if unit != "w" and seconds % size == 0), "s")
    return f"{seconds / _UNITS[unit]:.12g}{unit}"


def _known_zone(name: str) -> str:
    zone_of(name)
    return name


Zone = Annotated[str, AfterValidator(_known_zone)]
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
    timezone: Zone | None = None  # of days and months. The runner fills in `data.timezone`.

    def section(self) -> dict[str, Any]:
        """The keys that say how time is cut, as an estimate tells them."""
        return self.model_dump(include={"step", "ahead", "timezone"}, exclude_none=True)

    @property
    def clock(self) -> Clock:
        assert self.step is not None
        return Clock(self.step, self.timezone)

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
