"""Gives each sensor one position and one value of each covariate, from all the rows that name it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ....model.arrays import Indices, Mask, Matrix, Vector
from ....model.errors import InputError
from ....model.geometry.sites import GEOGRAPHIC
from ..account import Account
from ..advice import flag
from ..dirt import wander
from ..formats.table import Table


class TwoPlacesError(InputError):
    """One id stands at two positions."""


@dataclass(frozen=True, eq=False)
class Mentions:
    """What the rows of one table say about their sensors. A row that names none has sensor -1."""

    table: Table
    sensor: Indices
    facts: Mapping[str, Vector]  # coordinates and covariates, NaN where a row gives none
    binding: Mask  # false for a row whose reading is not used: its sensor may have stood elsewhere then
    is_list: bool = False

    def has(self, names: Sequence[str]) -> bool:
        return all(name in self.facts for name in names)

    def rows_with(self, names: Sequence[str], binding: bool = True) -> tuple[Indices, Matrix]:
        """The rows that name a sensor and give all these facts, and the facts."""
        known = (self.binding == binding) & (self.sensor >= 0)
        for name in names:
            known &= ~np.isnan(self.facts[name])
        rows = np.flatnonzero(known)
        whole = slice(None) if len(rows) == len(known) else rows
        return rows, np.column_stack([self.facts[name][whole] for name in names])


def by_position(coordinates: Matrix) -> tuple[Indices, int]:
    """A sensor for each distinct position, in the order of first appearance, and how many there are."""
    known = ~reduce(np.logical_or, map(np.isnan, coordinates.T))
    first_row = np.arange(len(coordinates))  # of each row's position
    # Only rows that share their first coordinate need the slow sort, and among scattered sensors those are few.
    order = np.argsort(np.where(known, coordinates[:, 0], np.inf))[: np.count_nonzero(known)]
    same = np.diff(coordinates[order, 0]) == 0
    tied = np.zeros(len(coordinates), bool)
    tied[order[1:][same]] = tied[order[:-1][same]] = True
    if len(rows := np.flatnonzero(tied)):
        rows = rows[np.lexsort(coordinates[rows].T)]
        begins = np.append(True, reduce(np.logical_or, (np.diff(axis[rows]) != 0 for axis in coordinates.T)))
        first_row[rows] = rows[begins][np.cumsum(begins) - 1]
    is_first = known & (first_row == np.arange(len(coordinates)))
    return np.where(known, np.cumsum(is_first)[first_row] - 1, -1), int(np.count_nonzero(is_first))


def first_values(names: Sequence[str], mentions: Sequence[Mentions], count: int) -> tuple[Matrix, Mask]:
    """Each sensor's first values of the facts `names`, NaN where no row has them all; and whose rows disagree."""
    first, unsteady = np.full((count, len(names)), np.nan), np.zeros(count, bool)
    for binding in (True, False):
        for source in mentions:
            if source.has(names) and (binding or not source.binding.all()):
                rows, values = source.rows_with(names, binding)
                sensor, earliest = source.sensor[rows], np.full(count if len(rows) else 0, -1)
                # Backwards, as the last assignment to a place is the one that stays.
                earliest[sensor[::-1]] = np.arange(len(rows))[::-1]
                new = np.flatnonzero((earliest >= 0) & np.isnan(first[: len(earliest), 0]))
                first[new] = values[earliest[new]]
                if binding:
                    unsteady[sensor[_differ(first[sensor], values, names)]] = True
    return first, unsteady


def settle_covariate(name: str, mentions: Sequence[Mentions], ids: Sequence[str], advice: str) -> Vector:
    first, unsteady = first_values([name], mentions, len(ids))
    if unsteady.any():
        raise InputError(f"{_clash(int(np.argmax(unsteady)), [name], mentions, ids)}. {advice}")
    return first[:, 0]


def settle_positions(
    axes: Sequence[str],
    mentions: Sequence[Mentions],
    ids: Sequence[str],
    allowed: float | None,
    account: Account,
) -> Matrix:
    """Each sensor's position on the ground. One that wanders gets the list's, or else its median."""
    positions, unsteady = first_values(axes, mentions, len(ids))
    if not unsteady.any():
        return positions
    geographic, sources = tuple(axes) == GEOGRAPHIC, [source for source in mentions if source.has(axes)]
    sensor, points = _rows_of(unsteady, axes, sources)
    positions[unsteady] = wander.medians(sensor, points, len(ids), geographic)[unsteady]
    listed = wander.medians(
        *_rows_of(unsteady, axes, [one for one in sources if one.is_list]), len(ids), geographic
    )
    positions = np.where(np.isnan(listed), positions, listed)
    distance, unit = wander.distances(points, positions[sensor], geographic), " m" * geographic
    farthest, most = int(sensor[np.argmax(distance)]), float(distance.max())
    if most > (wander.allowance(positions, geographic) if allowed is None else allowed):
        step = 10.0 ** (math.floor(math.log10(most)) - 1)
        raise TwoPlacesError(
            f"{_clash(farthest, axes, mentions, ids)}. One id cannot be at two positions. Give each its own, or use "
            f"{flag('sensor', '')} to go by position alone. If it is a fixed sensor whose GPS is off by up to "
            f"{most:.3g}{unit}, use {flag('wander', float(f'{(most // step + 1) * step:.2g}'))}"
        )
    account.cleaned["wander"] += int(unsteady.sum())
    account.warn(
        f"The positions of {unsteady.sum():,} sensor(s) wander, by up to {most:.3g}{unit} (sensor "
        f'"{ids[farthest]}"). Each was put at its {"median" if np.isnan(listed).all() else "listed"} position. '
        f"To refuse that, use {flag('wander', 0)}"
    )
    return positions


def _rows_of(sensors: Mask, axes: Sequence[str], sources: Sequence[Mentions]) -> tuple[Indices, Matrix]:
    numbers, points = [np.empty(0, np.int64)], [np.empty((0, len(axes)))]
    for source in sources:
        rows, values = source.rows_with(axes)
        chosen = sensors[source.sensor[rows]]
        numbers.append(source.sensor[rows[chosen]])
        points.append(values[chosen])
    return np.concatenate(numbers), np.vstack(points)


def _differ(first: Matrix, second: Matrix, names: Sequence[str]) -> Mask:
    different = first[:, 0] != second[:, 0]
    if names[0] == "lon" and different.any():
        different &= np.abs(np.abs(first[:, 0] - second[:, 0]) - 360) > 1e-9
    for column in range(1, len(names)):
        different |= first[:, column] != second[:, column]
    return different


def _clash(sensor: int, names: Sequence[str], mentions: Sequence[Mentions], ids: Sequence[str]) -> str:
    """The sensor's first row and the one that differs most from it."""
    found: list[tuple[Table, int, Vector]] = []
    for source in mentions:
        if source.has(names):
            rows, values = source.rows_with(names)
            own = source.sensor[rows] == sensor
            if own.any():
                rows, values = rows[own], values[own]
                found = found or [(source.table, int(rows[0]), values[0])]
                far = int(np.argmax(np.abs(values - found[0][2]).sum(axis=1)))
                found.append((source.table, int(rows[far]), values[far]))
    (table, row, first), *others = found
    other_table, other_row, other = max(others, key=lambda one: np.abs(one[2] - first).sum())
    return (
        f'{other_table.place(other_row)}: sensor "{ids[sensor]}" has {_shown(names, other)}, '
        f"but {_shown(names, first)} at {table.place(row)}"
    )


def _shown(names: Sequence[str], values: Vector) -> str:
    pairs = zip(names, values.tolist(), strict=True)
    return ", ".join(f"{name} = {value!r}".removesuffix(".0") for name, value in pairs)
