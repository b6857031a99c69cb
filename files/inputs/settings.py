"""The `[data]` section of a config. docs/files/data.md explains each key."""

from datetime import date, datetime
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, StrictBool, ValidationInfo, field_validator, model_validator

from ...model.clock import zone_of
from ...model.schema import NonNegative, Positive, Section


def _column(given: object) -> str | int:
    if isinstance(given, str) or (type(given) is int and given >= 1):
        return given
    raise ValueError(f"must be a column's name, or its number counted from 1, not {given!r:.60}")


Column = Annotated[str | int, PlainValidator(_column)]  # "" says that there is no such column
Bound = Annotated[float, Field(strict=True, allow_inf_nan=True)]


class DataSettings(Section):
    """Where the readings are, and whatever about the files cannot be told by looking at them."""

    readings: tuple[str, ...] = ()
    sensors: str | None = None

    sensor: Column | None = None
    x: Column | None = None
    y: Column | None = None
    z: Column | None = None
    lon: Column | None = None
    lat: Column | None = None
    position: Column | None = None
    position_order: Literal["lat,lon", "lon,lat", "x,y", "y,x"] | None = None
    time: tuple[Column, ...] = ()
    value: Column | None = None
    error: Column | None = None
    line: Column | None = None  # of a survey
    secondary: tuple[str, ...] = ()  # columns of other quantities
    reference: dict[str, tuple[str, ...]] | tuple[str, ...] = ()  # as `where`, or ids
    unit: str | None = None
    wide: StrictBool | None = None
    columns: tuple[str, ...] | None = None
    sensors_columns: tuple[str, ...] | None = None

    timezone: str | None = None
    start: datetime | None = None
    end: datetime | None = None
    where: dict[str, tuple[str, ...]] = Field(default_factory=dict[str, tuple[str, ...]])  # no cells: any
    counter: StrictBool | None = None  # whether the readings are running totals
    valid_range: tuple[Bound, Bound] | None = None
    missing: tuple[str, ...] = ()

    skip_marks: StrictBool = True
    skip_no_fix: StrictBool = True
    below_limit: Literal["censored", "half", "zero", "limit", "skip", "error"] = "censored"
    detection_limit: Positive | None = None  # for cells such as "ND", which do not give it
    wander: NonNegative | None = None  # how far a fixed sensor's positions may lie from their median
    match_ids: StrictBool = True
    units_row: StrictBool = True

    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    layer: str | None = None
    sensors_layer: str | None = None

    @field_validator("readings", "time", "secondary", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return given if isinstance(given, list | tuple) else (given,)

    @field_validator("missing", mode="before")
    @classmethod
    def _markers_are_text(cls, given: object) -> object:
        items = given if isinstance(given, list | tuple) else (given,)
        return [str(item) if type(item) in (int, float) else item for item in items]

    @field_validator("where", mode="before")
    @classmethod
    def _cells_are_text(cls, given: object) -> object:
        if not isinstance(given, dict):
            raise ValueError('must give a cell for each column, as in { parameter = "pm25" }')
        return {name: cls._markers_are_text(cells) for name, cells in given.items()}

    @field_validator("reference", mode="plain")
    @classmethod
    def _rows_or_ids(cls, given: object) -> object:
        def texts(cells: object) -> tuple[str, ...]:
            items = cells if isinstance(cells, list | tuple) else (cells,)
            if not all(isinstance(item, str | int | float) for item in items):
                raise ValueError(
                    'must be a list of ids, or give a cell for a column, as in { kind = "reference" }'
                )
            return tuple(map(str, items))

        return (
            {name: texts(cells) for name, cells in given.items()} if isinstance(given, dict) else texts(given)
        )

    @property
    def reference_columns(self) -> list[str]:
        return list(self.reference) if isinstance(self.reference, dict) else []

    @field_validator("start", "end", mode="before")
    @classmethod
    def _a_moment(cls, given: object) -> object:
        if isinstance(given, str):
            try:
                return datetime.fromisoformat(given)
            except ValueError:
                raise ValueError(f'"{given}" is no time. Write it as 2021-03-04T08:00:00') from None
        return datetime(given.year, given.month, given.day) if type(given) is date else given

    @field_validator("start", "end")
    @classmethod
    def _no_zone_is_the_files(cls, given: datetime | None, info: ValidationInfo) -> datetime | None:
        if given and not given.tzinfo:
            return given.replace(tzinfo=zone_of(info.data.get("timezone")))
        return given

    @field_validator("timezone", mode="before")
    @classmethod
    def _known_zone(cls, given: object) -> object:
        given = f"{given:+}" if type(given) is int else given
        if isinstance(given, str):
            zone_of(given)
        return given

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, given: str | None) -> str | None:
        if given is not None and (len(given) != 1 or given in '"\r\n'):
            raise ValueError('must be one character, such as ";", "\\t" or " "')
        return given

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, given: str | None) -> str | None:
        try:
            "".encode(given or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(
                f'"{given}" is no text encoding. Examples: "utf-8", "cp1251", "shift_jis"'
            ) from None
        return given

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if not self.readings and self.sensors is None:
            raise ValueError("readings is required: a file, a glob or a list of them.")
        if (self.x or self.y) and (self.lon or self.lat):
            raise ValueError("name the columns of x and y, or those of lon and lat, not both.")
        if len(set(self.secondary)) < len(self.secondary):
            raise ValueError("secondary names a column twice.")
        if len(self.time) > 6:
            raise ValueError("time is one column, [date, time of day], or [year, month, day, hour, ...].")
        if self.start and self.end and self.start >= self.end:
            raise ValueError("start must be before end.")
        if self.valid_range and not self.valid_range[0] <= self.valid_range[1]:
            raise ValueError("valid_range must be [low, high] with low <= high.")
        return self
