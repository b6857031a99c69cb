"""Readings with their sensors, however they were obtained."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...model.arrays import Indices, Mask, Vector
from ...model.geometry.sites import Sites
from ...model.notices.notice import Notice


@dataclass(frozen=True, eq=False)
class Dataset:
    """`ids` and `sites` have a row for each sensor; the other columns one for each reading."""

    ids: tuple[str, ...]
    sites: Sites
    sensor: Indices
    value: Vector
    time: Vector | None = None  # POSIX seconds; a time with no zone is taken as UTC
    name: str = "value"  # of the quantity, for labels
    notes: tuple[str, ...] = ()  # what was read, and how
    notices: tuple[Notice, ...] = ()  # what was skipped or guessed
    truth: str | None = None  # of generated readings: `synthetic.truth`
    error: Vector | None = None  # each reading's own standard deviation
    unit: str = ""  # of the quantity, if it is known
    crs: str | None = None  # that the file states, unless it is longitude and latitude in WGS 84
    zoned: bool = False  # whether the zone of the times was known
    cleaned: Mapping[str, int] = field(default_factory=dict[str, int])  # rows or ids, by the rule's key
    # Other columns with a number for each sensor. The mean does not name them, and they may explain the readings.
    candidates: Mapping[str, Vector] = field(default_factory=dict[str, Vector])

    censored: Mask | None = None  # the reading is at or below a limit of detection, which is its value
    labels: tuple[str, ...] = ()  # of the coordinates' columns, where the positions were a frame

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(notice.text for notice in self.notices)

    def without_readings(self, lost: Mask) -> "Dataset":
        if not lost.any():
            return self
        columns = {name: getattr(self, name) for name in ("sensor", "value", "time", "error", "censored")}
        return replace(
            self, **{name: column[~lost] for name, column in columns.items() if column is not None}
        )

    def without_sensors(self, lost: Mask) -> "Dataset":
        data = self.without_readings(lost[self.sensor])
        return replace(
            data,
            ids=tuple(self.ids[at] for at in np.flatnonzero(~lost).tolist()),
            sites=self.sites[~lost],
            sensor=(np.cumsum(~lost) - 1)[data.sensor],
            candidates={name: column[~lost] for name, column in self.candidates.items()},
        )
