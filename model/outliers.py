"""Which rows stand out from their witnesses, and which of those are faults and which are events.

docs/model/faults.md explains the tests.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtr

from .arrays import Indices, Mask, Matrix, Vector, distinct, runs
from .clock import Clock, iso
from .layout import Layout
from .notices import faults as said
from .notices.notice import Notice
from .schema import Record
from .witnesses import FEWEST_WITNESSES, WITNESSES, Circles

DOUBT = 3.0  # in std: a row this far out gets a closer look, and a span of outliers goes on
GROSS = 8.0  # in std: further out, a row tells nothing of how rough the field is, or of how sensors err
BARS = 3.5 * 2.0 ** (np.r_[0:11, 11:32:4] / 8)  # the scores that may part outliers from the rest
TRUST = 8  # witnesses: as so many the kernel's own variance counts, beside that which they show
STEPS_TOLD = 12  # for which a live node tells of a fault or an event that is over
_FALSE, _MOST_FALSE = 0.01, 0.15  # the share of outliers that chance may have made: for each one, and at most
_CHANCE = 0.02  # that faults stand side by side as an event's sensors do
_NEXT = 6  # witnesses that stand next to a sensor
_NEAREST = 10  # among which an outlier's company is counted
_STUCK, _LIVELY = 24, 0.75  # so many equal cells in a row, while the witnesses change in this share of steps
_RESOLUTION, _DECIMALS = 0.01, 6  # see `resolution`
_JUMP = 4.0  # times the usual difference between neighbours, by which a whole gateway must be off


def bar(counts: Vector, rows: int, sensors: int) -> float:
    """The lowest of `BARS` beyond which chance explains few of the scores (Benjamini and Hochberg), or infinity.

    A sound network should name nobody. But the more outliers there are, the likelier is a doubtful row one.
    """
    freedom = min(TRUST + WITNESSES - 1, max(sensors - 3, 1))
    chance = 2 * rows * stdtr(freedom, -BARS)
    chance[-1] = 0
    # One gross fault proves no more.
    counts = counts - min(counts[BARS.searchsorted(GROSS)], 1) * (BARS < GROSS)
    passes = chance < np.minimum(_FALSE * counts, _MOST_FALSE) * counts
    return float(BARS[passes.argmax()]) if passes.any() else math.inf


def seconded(values: Matrix, usable: Mask, residual: Vector) -> Mask:
    """The rows with which two of their nearest sound witnesses agree. By a wall, those beyond it are what misleads."""
    near = slice(1, _NEXT + 1)
    agree = usable[:, near] & (np.abs(values[:, near] - values[:, :1]) < np.abs(residual)[:, None] / 4)
    return agree.sum(axis=1) >= 2


def events_among(sensors: Indices, signs: Vector, witnesses: Indices, present: int) -> Indices:
    """For each outlier of one step its event's number, or −1 for a fault. `witnesses` has a line for each.

    An outlier with so many of its own sign among its nearest that chance would seldom put them there makes an
    event with those.
    """
    near, order = witnesses[:, :_NEAREST], np.argsort(sensors)
    place = order[np.searchsorted(sensors, near, sorter=order).clip(0, len(sensors) - 1)]
    company = (sensors[place] == near) & (signs[place] == signs[:, None])
    others = np.where(signs > 0, np.count_nonzero(signs > 0), np.count_nonzero(signs < 0))[:, None] - 1
    count, rank = company.cumsum(axis=1), np.arange(1, near.shape[1] + 1)
    # The ways to pick that many of the nearest, times the chance that all of those are such outliers.
    ways = np.vectorize(math.comb, otypes=[float])(rank, count)
    alike = np.where(company, (others - count + 1) / np.maximum(present - count, 1), 1).cumprod(axis=1)
    seldom = company & ((others + 1) / (count + 1) * ways * alike < _CHANCE)
    within = np.logical_or.accumulate(seldom[:, ::-1], axis=1)[:, ::-1]
    seed, member = np.nonzero(company & within)
    inside = np.isin(np.arange(len(sensors)), [*seed, *place[seed, member]])
    seed, member = np.nonzero(company & (within | (inside[place] & (rank <= _NEXT))))  # with its rim
    ties = coo_array((np.ones(len(seed)), (seed, place[seed, member])), shape=(len(sensors), len(sensors)))
    group = connected_components(ties, directed=False)[1]
    return np.where(np.bincount(group)[group] > 1, group, -1)


class Borders(NamedTuple):
    """For each of an agent's sensors, the columns of its nearest witness of the same gateway and of another.

    0 where there is none, or where the other gateway's is so far away that the field may well differ there.
    """

    inner: Indices
    outer: Indices

    @classmethod
    def of(cls, gateway: Indices, circles: Circles) -> "Borders":
        """`gateway` has that of each sensor that the circles name."""
        same = gateway.take(circles.members[:, 1:]) == gateway.take(circles.members[:, :1])
        inner, outer = np.ones(len(same), dtype=np.int64), np.zeros(len(same), dtype=np.int64)
        rows = np.flatnonzero(~same.all(axis=1))
        own, other = ((each.argmax(axis=1) + 1) * each.any(axis=1) for each in (same[rows], ~same[rows]))
        distance, lines = circles.distances(rows), np.arange(len(rows))
        inner[rows], outer[rows] = own, other * (distance[lines, other] <= 2 * distance[lines, own])
        return cls(inner, outer)

    def reach(self, gateway: Indices, circles: Circles, sensor: Indices) -> Matrix:
        """For each witness of the same gateway: the distance across the border over its own, and at most 1."""
        gateway, distance = gateway.take(circles.members[sensor]), circles.distances(sensor)
        across = np.take_along_axis(distance, self.outer[sensor, None], axis=1)
        return (gateway == gateway[:, :1]) * across / np.maximum(np.maximum(distance, across), 1e-300)


def shifted_groups(
    group: Indices, value: Vector, across: Vector, border: Mask, usual: Vector
) -> tuple[Vector, Vector]:
    """For each group of rows, by how much all of it is off, or 0; and how many of its rows lie on a border.

    `across` is the nearest value beyond the border, and `usual` the size of each row's differences within its group.
    """

    def total(terms: Mask | Vector) -> Vector:
        return np.bincount(group, terms).astype(np.float64)

    rows = total(border)
    jump, outside = (
        total(np.where(border, each, 0)) / np.maximum(rows, 1) for each in (value - across, across)
    )
    side = np.sign(jump)[group]
    stays = (border & (side * (value - across) <= _JUMP * usual)) | (
        side * (value - outside[group]) <= np.abs(jump)[group] / 2
    )
    return np.where((rows >= FEWEST_WITNESSES) & (total(stays) == 0), jump, 0), rows


def spanned(sensor: Indices, score: Vector, outlier: Mask) -> Mask:
    """The outliers, and the doubted cells that run on from them. Cells stand in the order of sensor and step."""
    doubted = outlier | (np.abs(score) > DOUBT)
    run = np.cumsum(np.diff((sensor * 3 + 1 + np.sign(score) * doubted), prepend=-1) != 0)
    return outlier | (doubted & (np.bincount(run, outlier)[run] > 0))


def resolution(level: Vector) -> Vector:
    """What a reading that keeps repeating may have been rounded by: its last digit, and at least 1% of it."""
    digit = _RESOLUTION * np.abs(level)
    for places in range(_DECIMALS, -1, -1):
        digit = np.where(level == level.round(places), np.maximum(digit, 10.0**-places), digit)
    return digit


def smallest_moves(sensor: Indices, average: Vector) -> Vector:
    """For each cell, the smallest change that its sensor has made twice, as one that rounds does; or 0."""
    change, moves = np.abs(np.diff(average, prepend=0)), np.zeros(len(sensor))
    change[np.diff(sensor, prepend=-1) != 0] = np.nan
    for _, cells in runs(sensor):
        if np.count_nonzero(change[cells] == 0) >= _STUCK - 1:  # no other can be stuck
            sizes = np.sort(change[cells][change[cells] > 0])
            twice = sizes[1:][np.isclose(sizes[1:], sizes[:-1], rtol=1e-6, atol=0)]
            moves[cells] = twice[0] if len(twice) else 0
    return moves


def liveliness(sensor: Indices, values: Matrix, present: Mask, least: Vector) -> Vector:
    """For each cell, the share of its witnesses that moved since the cell before. NaN if few tell.

    A move counts if the cell's own sensor, which moves by no less than `least`, would mostly have shown it.
    """
    both = (present & np.roll(present, 1, axis=0) & (sensor == np.roll(sensor, 1))[:, None])[:, 1:]
    moved = np.abs(values - np.roll(values, 1, axis=0))[:, 1:] > least[:, None] / 2
    count = both.sum(axis=1)
    return (both & moved).sum(axis=1) / np.where(count > FEWEST_WITNESSES, count, np.nan)


def stuck(sensor: Indices, average: Vector, lively: Vector) -> Mask:
    """Which cells repeat their sensor's last one for long, while its witnesses are `lively`."""
    repeats = (np.diff(sensor, prepend=-1) == 0) & (np.diff(average, prepend=np.nan) == 0)
    run, told = np.cumsum(~repeats), np.isfinite(lively)
    cells, changes = np.bincount(run, told), np.bincount(run, np.where(told, lively, 0))
    return repeats & ((cells >= _STUCK) & (changes > _LIVELY * cells))[run]


def unchanging(count: Vector, average: Vector, scatter: Vector) -> Mask:
    """The rows of many readings that are all the same. Zeros, as of rain, may well be."""
    return (count >= _STUCK) & (scatter <= count * np.square(1e-12 * average)) & (average != 0)


def spans(sensor: Indices, step: Indices, flagged: Mask) -> Indices:
    """A line for each run of flagged cells: its sensor, its first step, and the step after its last."""
    key = np.where(flagged, sensor, -1)
    first = np.flatnonzero(flagged & (np.diff(key, prepend=-1) != 0))
    last = np.flatnonzero(flagged & (np.diff(key, append=-1) != 0))
    return np.column_stack([sensor[first], step[first], step[last] + 1])


class Outliers(NamedTuple):
    """All of the network's, as every agent knows them, in the order of sensor and step."""

    sensor: Indices  # of the roster
    step: Indices
    reading: Vector  # the row's average, in the readings' unit
    expected: Vector  # what its witnesses predict
    stuck: Mask
    of_gateway: Mask
    event: Indices  # a number that the rows of one event share within a step, or −1 for a fault

    @classmethod
    def none(cls) -> "Outliers":
        numbers, flags = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.bool_)
        return cls(numbers, numbers, np.zeros(0), np.zeros(0), flags, flags, numbers)

    def faults(self) -> Indices:
        """Their sensors, and under those their steps."""
        return np.array([self.sensor, self.step])[:, self.event < 0]

    def groups(self, labels: Indices, among: Mask) -> list[Indices]:
        """The rows `among` them that hang together: by one label in one step, or by one sensor in steps that follow.

        The groups stand in the order of their largest excursion.
        """
        rows = np.flatnonzero(among)
        if not len(rows):
            return []
        step, sensor = self.step[rows], self.sensor[rows]
        _, first, same = np.unique(
            np.column_stack([labels[rows], step]), axis=0, return_index=True, return_inverse=True
        )
        follows = np.flatnonzero((np.diff(sensor) == 0) & (np.diff(step) == 1))
        ends = np.append(np.arange(len(rows)), follows), np.append(first[same.ravel()], follows + 1)
        group = connected_components(
            coo_array((np.ones(len(ends[0])), ends), shape=(len(rows), len(rows))), directed=False
        )[1]
        sizes = np.abs(self.reading - self.expected)
        found = [rows[members] for _, members in runs(group.astype(np.int64))]
        return sorted(found, key=lambda each: -float(f"{sizes[each].max():.6g}"))


class FieldEvent(Record):
    """Adjacent sensors that stand out together. With `[time]`, from `start` until `end`."""

    sensors: tuple[str, ...]
    start: str | None = None
    end: str | None = None


def told(
    found: Outliers, layout: Layout, clock: Clock | None, left_out: bool, present: int | None
) -> tuple[list[FieldEvent], list[Notice]]:
    """The events, and the notices that name them and the faults.

    A live node gives its `present` step. It lists only the events that last, and words only what is recent.
    """

    roster = layout.roster

    def lately(groups: list[Indices], steps: int = STEPS_TOLD) -> list[Indices]:
        return [rows for rows in groups if present is None or found.step[rows].max() >= present - steps]

    def names(rows: Indices) -> tuple[str, ...]:
        return tuple(roster.sensors[sensor] for sensor in distinct(found.sensor[rows]).tolist())

    def span(rows: Indices) -> tuple[str | None, str | None]:
        if clock is None:
            return None, None
        start, end = clock.start([found.step[rows].min(), found.step[rows].max() + 1]).tolist()
        return iso(start), iso(end)

    def peak(rows: Indices) -> tuple[float, float]:
        row = rows[np.abs(found.reading - found.expected)[rows].argmax()]
        return float(f"{found.reading[row]:.6g}"), float(f"{found.expected[row]:.4g}")

    notices: list[Notice] = []
    gateway = (roster.owner if roster.gateway is None else roster.gateway)[found.sensor]
    for rows in lately(found.groups(gateway, found.of_gateway))[: said.NAMED]:
        agents, own = roster.gateways or roster.agents, gateway[rows[0]]
        off = float(f"{np.median((found.reading - found.expected)[rows]):.3g}")
        if found.event[rows[0]] < 0:
            notices.append(said.faulty_gateway(agents[own], names(rows), off, *span(rows), left_out))
        else:
            both = [agents[own], agents[layout.gateway[layout.gateway != own][0]]]
            notices.append(said.gateways_disagree(both if off > 0 else both[::-1], abs(off), *span(rows)))
    alone = (found.event < 0) & ~found.of_gateway
    if faults := lately(found.groups(found.sensor, alone)):
        worst = [
            said.Excursion(names(rows)[0], *peak(rows), bool(found.stuck[rows].any()), *span(rows))
            for rows in faults[: said.NAMED]
        ]
        notices.append(said.faulty_sensors(names(np.concatenate(faults)), worst, len(faults), left_out))
    groups = lately(found.groups(found.event, (found.event >= 0) & ~found.of_gateway))
    notices += [said.event(names(rows), *peak(rows), *span(rows)) for rows in groups[: said.NAMED]]
    if len(groups) > said.NAMED:
        notices.append(said.more_events(len(groups) - said.NAMED))
    return [
        FieldEvent(sensors=names(rows), start=span(rows)[0], end=span(rows)[1])
        for rows in lately(groups, 1)  # the present step is unfinished
    ], notices
