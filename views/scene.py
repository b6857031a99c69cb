"""All that a picture or a page shows, whether it comes from a run or from a live node."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from ..model.arrays import Array, Indices, Mask, Matrix, Vector
from ..model.field import Field
from ..model.geometry.roster import Roster
from ..model.geometry.sites import Sites
from ..model.outliers import FieldEvent
from ..model.posterior.placement import Advice
from ..model.settings import ModelSettings
from .overlays import AreaMeans, Lines


class SensorState(IntEnum):
    USED = 0
    SUSPECT = 1
    LEFT_OUT = 2
    SILENT = 3
    CUT_OFF = 4
    AWAITED = 5  # its gateway has only just come back

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


Cause = Literal["wild", "stuck", "spike"]  # of a suspect that is not just far from its neighbours


class Span(NamedTuple):
    """A time in which a row of `Marks` was troubled. `end` is not part of it."""

    sensor: int
    start: float
    end: float


@dataclass(frozen=True, eq=False)
class Marks:
    """A row for each sensor. Values are in the user's unit, and NaN where they are not known."""

    ids: tuple[str, ...]
    sites: Sites
    state: Indices  # for a sensor that has `spans`, its state within them
    count: Indices
    reading: Vector  # its average
    expected: Vector  # what the other sensors suggest for that
    spans: Sequence[Span] = ()
    causes: Mapping[str, Cause] = dataclasses.field(default_factory=dict[str, Cause])  # by id
    # When each silent sensor was last heard.
    heard: Mapping[str, float] = dataclasses.field(default_factory=dict[str, float])


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Sensors over time: a row for each of `sensors`, which are rows of `Marks`, and a column for each time."""

    sensors: Indices
    time: Vector
    reading: Matrix
    mean: Matrix
    lower: Matrix
    upper: Matrix
    meaning: str  # of the line and its band
    ahead: float | None = None  # the time from which they are forecasts


@dataclass(frozen=True)
class Provenance:
    """How the estimate was made: what the summaries of a run and of a node both tell."""

    converged: bool
    partial: bool
    sensors_used: int
    lost_agents: list[str]
    hyperparameters: dict[str, float]
    kernel: dict[str, Any]
    noise: dict[str, float]
    warnings: list[str]  # the texts of its notices
    method: str = "exact"
    structure: bool = True
    time: dict[str, Any] | None = None
    events: Sequence[FieldEvent] = ()
    calibration: dict[str, Any] | None = None  # of a mixed network

    @classmethod
    def of(cls, *sources: object) -> Self:
        """Each field from the first source that has it."""
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(
            **{name: getattr(each, name) for each in sources[::-1] for name in names if hasattr(each, name)}
        )


@dataclass(frozen=True, eq=False)
class Scene:
    name: str
    unit: str
    field: Field
    marks: Marks
    model: ModelSettings
    made: Provenance
    span: tuple[float | None, float] | None = None  # of the readings, in POSIX seconds
    roster: Roster | None = None  # for the links
    series: TimeSeries | None = None
    readings: tuple[Vector, Vector] | None = None  # on a line: the place and the value of each single one
    truth: Vector | None = None  # for each row of the field
    live: bool = False  # then the agents are gateways
    past: float | None = None  # on a node: the time that was asked for, if it is not the present
    present: float | None = None  # on a node with [time]: the step that the readings in `marks` are of
    threshold: float | None = None  # that the run's chances are of
    areas: AreaMeans | None = None
    tracks: Lines | None = None
    advice: Sequence[Advice] = ()

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def std_unit(self) -> str:
        return "°" if self.model.transform.scale == "angle" else self.unit

    @property
    def ahead(self) -> float | None:
        return self.series and self.series.ahead

    @property
    def references(self) -> Mask:
        """Of each row of `marks`."""
        named = set(self.model.calibration.references)
        return (
            np.array([id in named for id in self.marks.ids]) if named else np.full(len(self.marks.ids), False)
        )

    @property
    def moving(self) -> Mask:
        return np.isin(np.arange(len(self.marks.ids)), self.tracks.owner if self.tracks else [])

    def places_at(self, times: Vector, sensors: Indices) -> Array:
        """Where some moving sensors, which must rise, were amid each of some steps: steps × sensors × 2.

        NaN where one has no reading.
        """
        found = np.full((len(times), len(sensors), 2), np.nan)
        if self.tracks is not None:
            seen = self.tracks.where(np.isin(self.tracks.step, times) & np.isin(self.tracks.owner, sensors))
            cell = np.searchsorted(times, seen.step) * len(sensors) + np.searchsorted(sensors, seen.owner)
            cells, first, count = np.unique(cell, return_index=True, return_counts=True)
            found.reshape(-1, 2)[cells] = seen.corners[first + count // 2]
        return found

    def readings_at(self, times: Vector, sensors: Indices) -> Matrix:
        """What some rows of `marks` read: a row for the step that holds each time, or with no times one for all."""
        return self._at(times, sensors, self.marks.reading, "reading")

    def expected_at(self, times: Vector, sensors: Indices) -> Matrix:
        return self._at(times, sensors, self.marks.expected, "mean")

    def states_at(self, times: Vector, sensors: Indices) -> Indices:
        """Shaped as `readings_at`. A sensor that has spans is sound outside them."""
        marks = self.marks
        found = np.tile(marks.state[sensors], (max(len(times), 1), 1))
        if len(times):
            found[:, np.isin(sensors, [span.sensor for span in marks.spans])] = SensorState.USED
            for sensor, start, end in marks.spans:
                found[np.ix_((times >= start) & (times < end), sensors == sensor)] = marks.state[sensor]
        return found

    def _at(
        self, times: Vector, sensors: Indices, marked: Vector, table: Literal["reading", "mean"]
    ) -> Matrix:
        if not len(times):
            return marked[sensors][None]
        found = np.full((len(times), len(sensors)), np.nan)
        if self.present is not None:
            found[times == self.present] = marked[sensors]
        elif (series := self.series) is not None:
            steps = (np.searchsorted(series.time, times, "right") - 1).clip(0)
            _, here, there = np.intersect1d(sensors, series.sensors, return_indices=True)
            found[:, here] = getattr(series, table)[np.ix_(there, steps)].T
        return found
