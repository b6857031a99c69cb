"""Readings with their sensors, however they were obtained."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...model.arrays import Indices, Mask, Matrix, Vector
from ...model.geometry.roster import Membership
from ...model.geometry.sites import Sites
from ...model.notices.notice import Notice

NO_IDS = "There is no column of sensor ids, so the rows at one position are one sensor."
_OF_READINGS = ("sensor", "value", "time", "error", "censored", "position", "quantity")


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

    # Where no references are named: classes of sensors that may be of other instruments.
    memberships: Mapping[Membership, Mask] = field(default_factory=dict[Membership, Mask])

    censored: Mask | None = None  # the reading is at or below a limit of detection, which is its value
    labels: tuple[str, ...] = ()  # of the coordinates' columns, where the positions were a frame

    # Where any sensor moves. Its row of `sites` is then a typical place on its track.
    position: Matrix | None = None
    # Of each reading: those of the calibration, NaN where it lacks one; and with `position` those of the mean.
    covariates: Mapping[str, Vector] = field(default_factory=dict[str, Vector])
    anonymous: bool = False  # there were no ids, so each place was taken for a sensor
    references: tuple[str, ...] = ()
    # The classes of the other sensors.
    classes: Mapping[str, tuple[str, ...]] = field(default_factory=dict[str, tuple[str, ...]])
    # Readings of other quantities by the same sensors. Only their columns for each reading count.
    secondary: Mapping[str, "Dataset"] = field(default_factory=dict[str, "Dataset"])
    quantity: Indices | None = None  # only in what `stacked` gives

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(notice.text for notice in self.notices)

    @property
    def moving(self) -> Mask:
        """Of each sensor."""
        moving = np.zeros(len(self.ids), bool)
        for part in (self, *self.secondary.values()):
            if part.position is not None:
                away = (part.position != self.sites.coordinates[part.sensor]).any(axis=1)
                moving[part.sensor[away]] = True
        return moving

    @property
    def places(self) -> Sites:
        """Of each reading, with the covariates of the mean."""
        places = self.sites[self.sensor]
        if self.position is None:
            return places
        covariates = {name: self.covariates.get(name, column) for name, column in places.covariates.items()}
        return Sites(self.position, places.axes, covariates)

    @property
    def visited(self) -> tuple[Sites, Indices]:
        """The places of the fixed sensors, and then those of the readings along tracks; with the sensor of each."""
        if self.position is None:
            return self.sites, np.arange(len(self.ids))
        moving = self.moving
        tracks, fixed = self.take(moving[self.sensor]), np.flatnonzero(~moving)
        return self.sites[fixed].followed_by(tracks.places), np.append(fixed, tracks.sensor)

    def take(self, rows: Indices | Mask) -> "Dataset":
        """With these of the mapped quantity's readings."""
        columns = {name: getattr(self, name) for name in _OF_READINGS}
        taken = {name: column[rows] for name, column in columns.items() if column is not None}
        return replace(
            self, **taken, covariates={name: column[rows] for name, column in self.covariates.items()}
        )

    def without_readings(self, lost: Mask) -> "Dataset":
        return self.take(~lost) if lost.any() else self

    def each_quantity(self, change: Callable[["Dataset"], "Dataset"]) -> "Dataset":
        """With one change made to the readings of every quantity."""
        secondary = {
            name: change(replace(part, ids=self.ids, sites=self.sites))
            for name, part in self.secondary.items()
        }
        return replace(change(self), secondary=secondary)

    def without_sensors(self, lost: Mask) -> "Dataset":
        number = np.cumsum(~lost) - 1
        gone = {self.ids[at] for at in np.flatnonzero(lost).tolist()}

        def renumbered(part: Dataset) -> Dataset:
            part = part.without_readings(lost[part.sensor])
            return replace(part, sensor=number[part.sensor])

        def left(ids: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(one for one in ids if one not in gone)

        return replace(
            self.each_quantity(renumbered),
            ids=left(self.ids),
            sites=self.sites[~lost],
            candidates={name: column[~lost] for name, column in self.candidates.items()},
            memberships={name: column[~lost] for name, column in self.memberships.items()},
            references=left(self.references),
            classes={name: own for name, ids in self.classes.items() if (own := left(ids))},
        )

    def stacked(self) -> "Dataset":
        """The readings of all quantities as one table. `quantity` is 0 for the mapped one, and counts on from there."""
        if not self.secondary:
            return self
        parts = [self, *self.secondary.values()]
        sizes, columns = [len(part.value) for part in parts], dict[str, Any]()
        for name in _OF_READINGS:
            own = [getattr(part, name) for part in parts]
            if (known := next((column for column in own if column is not None), None)) is not None:
                filled = [
                    np.zeros(size, known.dtype) if column is None else column
                    for column, size in zip(own, sizes, strict=True)
                ]
                columns[name] = np.concatenate(filled)
        columns["quantity"] = np.repeat(np.arange(len(parts)), sizes)
        covariates = {
            name: np.concatenate([part.covariates[name] for part in parts]) for name in self.covariates
        }
        return replace(self, **columns, covariates=covariates, secondary={})
