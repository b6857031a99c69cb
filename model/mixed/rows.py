"""The rows of a mixed network as every agent knows them: whose each is, of which class, where and when.

From that follow their covariance, and which rows are near which.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, Indices, Mask, Matrix, Vector, distinct, runs
from ..fitting.rows import MIXED
from ..geometry.distances import diameter, nearest_earlier, separation, shuffled_ranks, spacing
from ..geometry.levels import Levels
from ..geometry.sites import Sites
from ..geometry.space import Space
from ..kernels import Term
from ..settings import UNSTRETCHED, Anisotropy, CalibrationSettings

PREDECESSORS = MIXED.predecessors


class Classes(NamedTuple):
    """The classes of sensors, and after those the other quantities. The map is of what class 0 reads."""

    names: tuple[str, ...]
    of_sensors: int  # how many are classes of sensors
    anchored: bool  # class 0 are references
    known: int | None  # the class whose corrections were given, and so has gain 1 and no offset

    @classmethod
    def of(cls, settings: CalibrationSettings) -> Self:
        names = ["sensors"]
        if settings.references:
            names = ["references", *settings.classes, "others", *(["known"] if settings.known else [])]
        known = len(names) - 1 if settings.references and settings.known else None
        return cls((*names, *settings.quantities), len(names), bool(settings.references), known)

    def of_each(self, settings: CalibrationSettings, sensors: Sequence[str]) -> Indices:
        """The class of these sensors' readings of the mapped quantity."""
        if not self.anchored:
            return np.zeros(len(sensors), dtype=np.int64)
        listed = {one: number for number, ids in enumerate(settings.classes.values(), 1) for one in ids}
        listed |= dict.fromkeys(settings.known, self.of_sensors - 1) | dict.fromkeys(settings.references, 0)
        return np.array([listed.get(one, len(settings.classes) + 1) for one in sensors], dtype=np.int64)

    @property
    def calibrated(self) -> list[int]:
        """Those whose gain and offset are to be found."""
        return [number for number in range(1, self.of_sensors) if number != self.known]

    @property
    def quantities(self) -> range:
        return range(self.of_sensors, len(self.names))


def with_known(settings: CalibrationSettings, sensors: Sequence[str], found: Matrix | None) -> Matrix | None:
    """The sensors' packed `Corrections`, of which those that were `found` are of readings that are corrected already.

    None if every one is taken as it reads.
    """
    plain = np.tile([1.0, 0.0, 0.0, 0.0], (len(sensors), 1))
    table = (plain if found is None else found).copy()
    for row, one in enumerate(sensors if settings.known else ()):
        if given := settings.known.get(one):
            table[row] = given.gain * table[row] + [0, given.offset, 0, 0]
    return None if np.array_equal(table, plain) else table


@dataclass(frozen=True, eq=False)
class Ends:
    """What a covariance depends on at each of its two ends. The field itself is of class 0, and of sensor −1."""

    position: Array
    step: Indices
    of_class: Indices
    sensor: Indices
    level: Array  # about the field there, by which a sensor's own gain is multiplied

    @classmethod
    def of_field(cls, position: Matrix, step: Indices) -> Self:
        zeros = np.zeros(len(step), dtype=np.int64)
        return cls(position, step, zeros, zeros - 1, np.zeros(len(step)))

    def __getitem__(self, part: Indices | Mask | slice | tuple[slice, None]) -> "Ends":
        return Ends(*(column[part] for column in vars(self).values()))

    def columns(self, part: Indices) -> "Ends":
        return Ends(*(column.take(part, axis=1) for column in vars(self).values()))


def covariance_between(terms: Sequence[Term], seconds: float, a: Ends, b: Ends) -> Array:
    """Between matching ends, which broadcast. A step has so many `seconds`."""
    distance, lag = separation(a.position, b.position), np.abs(a.step - b.step)
    total, longest = np.zeros(distance.shape), int(lag.max(initial=0))
    for term in terms:
        value = term.paired(a.position, b.position) if term.family.product else term.variance
        if term.local and not term.family.product:
            value = term.at(distance)
        if not term.lasting:
            by_table = longest < lag.size
            in_time = term.time.at(np.multiply(np.arange(longest + 1) if by_table else lag, seconds))
            value = value * (in_time[lag] if by_table else in_time)
        if term.loadings:
            value = value * term.between_classes[a.of_class, b.of_class]
        if term.own:
            value = value * (a.sensor == b.sensor)
        if term.joins == "gain":
            value = value * (a.level - term.about) * (b.level - term.about)
        total += value
    return total


@dataclass(frozen=True, eq=False)
class MixedRows:
    """In the order of their sensors. With no `[time]`, a step is one of a few parts of the span."""

    sensor: Indices  # of the roster
    of_class: Indices
    step: Indices
    sites: Sites

    def __len__(self) -> int:
        return len(self.sensor)

    def __getitem__(self, part: Indices | Mask) -> "MixedRows":
        return MixedRows(self.sensor[part], self.of_class[part], self.step[part], self.sites[part])

    @cached_property
    def series(self) -> Indices:
        """A number that the rows of one sensor and one class share."""
        return self.sensor * (self.of_class.max() + 1) + self.of_class

    @cached_property
    def moving(self) -> Indices:
        """The sensors that have rows at several places."""
        moved = (np.diff(self.sensor) == 0) & np.diff(self.sites.coordinates, axis=0).any(axis=1)
        return distinct(self.sensor[1:][moved])

    @cached_property
    def steps(self) -> Indices:
        """Those that have any."""
        return distinct(self.step)


class Surroundings:
    """Who is near whom in space and time.

    No one ratio of space to time suits all terms: some need the same place at any hour, and some the same hour
    anywhere. So rows are taken in turn at three `paces`, each the distance for which one step counts, and from
    each class.
    """

    def __init__(self, rows: MixedRows, anisotropy: Anisotropy | None, seed: int) -> None:
        self.rows = rows
        self.space = Space(rows.sites, anisotropy or (UNSTRETCHED if rows.sites.geographic else None))
        self.positions = self.space.positions(rows.sites)
        self.places = cKDTree(np.unique(self.positions, axis=0), balanced_tree=False)
        self.diameter = diameter(self.places) or 1.0
        self.gap = spacing(self.places, 2) or self.diameter / 100
        span, each_step = int(np.ptp(rows.step)), len(rows) / len(rows.steps)
        self.paces = [0.0]
        if span:
            self.paces = [self.diameter / math.sqrt(each_step) / 4, self.diameter, self.gap / span]
        self._levels: dict[bool, Levels] = {}
        # The mapped class comes last, so that its likelihood is that of its rows given all others.
        self.rank = shuffled_ranks(len(rows), seed) + len(rows) * (rows.of_class == 0)

    def ends(self, rows: Indices, level: Array) -> Ends:
        known = self.rows
        return Ends(self.positions[rows], known.step[rows], known.of_class[rows], known.sensor[rows], level)

    def paced(self, pace: float, positions: Matrix | None = None, steps: Indices | None = None) -> Matrix:
        """Positions with time as a last axis: those of the rows, unless others are given."""
        if positions is None or steps is None:
            positions, steps = self.positions, self.rows.step
        return np.column_stack([positions, pace * (steps - self.rows.steps[0])]) if pace else positions

    def levels(self, timed: bool) -> Levels:
        """From coarse to fine: in space, or at the first pace in space and time."""
        if timed not in self._levels:
            self._levels[timed] = Levels(
                self.paced(self.paces[0] if timed else 0.0), self.rank % len(self.rows)
            )
        return self._levels[timed]

    @cached_property
    def predecessors(self) -> Indices:
        """A line for each row: near ones of lower rank, the nearest last, and then itself. Gaps hold −1."""
        count = min(PREDECESSORS if len(self.paces) == 1 else PREDECESSORS // 2, len(self.rows))
        lists = [
            self._earlier(self.paced(pace), members[np.argsort(self.rank[members])], count)
            for pace in self.paces
            for _, members in runs(self.rows.of_class)
        ]
        found = first_distinct(np.stack(lists, axis=-1).reshape(len(self.rows), -1), PREDECESSORS)
        return np.column_stack([found[:, ::-1], np.arange(len(found))])

    def _earlier(self, positions: Matrix, candidates: Indices, count: int) -> Indices:
        """The nearest of lower rank among the `candidates`, whose ranks must rise."""
        ordered, before = positions[candidates], self.rank[candidates].searchsorted(self.rank)
        near = nearest_earlier(
            lambda end: cKDTree(ordered[:end], balanced_tree=False), len(ordered), positions, count, before
        )
        return np.where(near < 0, -1, candidates[near])


def first_distinct(lines: Indices, count: int) -> Indices:
    """So many of each line's entries, in their order, without repeats and with the gaps of −1 at the end."""
    order = np.argsort(lines, axis=1, kind="stable")
    ordered = np.take_along_axis(lines, order, 1)
    unwanted = np.empty(lines.shape, dtype=np.bool_)
    np.put_along_axis(unwanted, order, (np.diff(ordered, prepend=-1) == 0) | (ordered < 0), 1)
    kept = np.argsort(unwanted, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(unwanted, -1, lines), kept, 1).astype(np.int64)


def own_variance(terms: Sequence[Term], of_class: Indices) -> Vector:
    """Of the errors that a sensor of each of these classes has, beside its noise and its gain."""
    total = np.zeros(len(of_class))
    for term in terms:
        if term.joins == "sensor":
            total += term.variance * (term.between_classes.diagonal()[of_class] if term.loadings else 1)
    return total
