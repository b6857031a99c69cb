"""Gives each sensor one position and one value of each covariate, from all the rows that name it."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Indices, Mask, Matrix, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC
from .columns.numbers import Numbers
from .formats.table import END, Table


@dataclass(frozen=True, eq=False)
class Mentions:
    """What the rows of one table say about their sensors. A row that names none has sensor -1."""

    table: Table
    sensor: Indices
    facts: Mapping[str, Vector]  # coordinates and covariates, NaN where a row gives none
    binding: Mask  # false for a row whose reading is not used: its sensor may have stood elsewhere then


class Register:
    """Numbers the sensors in the order in which they first appear."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    @property
    def ids(self) -> list[str]:
        return list(self._numbers)

    def enter(self, table: Table, column: int) -> Indices:
        parts, numbers = [np.empty(0, np.int64)], self._numbers
        for block in table.columns[column].blocks:
            cells = ids = block.split(END)
            if "'" in block or not block.isascii() or any(map(block.__contains__, " \t\n")):
                ids = map({cell: _id(cell) for cell in set(cells)}.__getitem__, cells)
            parts.append(
                np.array([numbers.setdefault(one, len(numbers)) if one else -1 for one in ids], np.int64)
            )
        return np.concatenate(parts)


def _id(cell: str) -> str:
    # The apostrophe is how spreadsheets, and our own sensors.csv, mark text that looks like a formula.
    cell = unicodedata.normalize("NFC", cell.strip())
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def by_position(coordinates: Matrix) -> tuple[Indices, int]:
    """A sensor for each distinct position, in the order of first appearance, and how many there are."""
    rows = np.flatnonzero(~np.isnan(coordinates).any(axis=1))
    sensor = np.full(len(coordinates), -1)
    if len(np.unique(coordinates[rows, 0])) == len(
        rows
    ):  # scattered sensors with a row each: no need to sort more
        sensor[rows] = np.arange(len(rows))
        return sensor, len(rows)
    order = rows[np.lexsort(coordinates[rows].T)]
    begins = np.append(True, (coordinates[order[1:]] != coordinates[order[:-1]]).any(axis=1))
    first_rows = order[begins]
    sensor[order] = np.argsort(np.argsort(first_rows))[np.cumsum(begins) - 1]
    return sensor, len(first_rows)


def settle(names: Sequence[str], mentions: Sequence[Mentions], ids: Sequence[str], advice: str) -> Matrix:
    """Each sensor's values of the facts `names`, which belong together; NaN where no row has them all.

    `advice` ends the error that is raised where two rows disagree.
    """
    settled = np.full((len(ids), len(names)), np.nan)
    sources = [source for source in mentions if all(name in source.facts for name in names)]
    for binding in (True, False):
        for source in sources:
            values = np.column_stack([source.facts[name] for name in names])
            rows = np.flatnonzero(
                (source.binding == binding) & (source.sensor >= 0) & ~np.isnan(values).any(axis=1)
            )
            # Backwards, as the last assignment to a place is the one that stays.
            new = rows[np.isnan(settled[source.sensor[rows], 0])][::-1]
            settled[source.sensor[new]] = values[new]
            if binding and len(clashes := rows[_differ(settled[source.sensor[rows]], values[rows], names)]):
                row, sensor = int(clashes[0]), int(source.sensor[clashes[0]])
                raise InputError(
                    f'{source.table.place(row)}: sensor "{ids[sensor]}" has {_shown(names, values[row])}, '
                    f"but {_shown(names, settled[sensor])} at {_first_mention(sensor, names, sources)}. {advice}"
                )
    return settled


def _differ(first: Matrix, second: Matrix, names: Sequence[str]) -> Mask:
    different = first != second
    if tuple(names) == GEOGRAPHIC:
        different[:, 0] &= np.abs(np.abs(first[:, 0] - second[:, 0]) - 360) > 1e-9
    return different.any(axis=1)


def _first_mention(sensor: int, names: Sequence[str], sources: Sequence[Mentions]) -> str:
    for source in sources:
        whole = ~np.isnan(sum(source.facts[name] for name in names))
        if len(rows := np.flatnonzero((source.sensor == sensor) & source.binding & whole)):
            return source.table.place(rows[0])
    raise AssertionError("a settled value came from some row")


def _shown(names: Sequence[str], values: Vector) -> str:
    pairs = zip(names, values.tolist(), strict=True)
    return ", ".join(f"{name} = {value!r}".removesuffix(".0") for name, value in pairs)


def read_facts(table: Table, numbers: Numbers, columns: Mapping[str, int]) -> dict[str, Vector]:
    """The coordinates and covariates in these columns."""
    facts = {name: numbers.read(column, name) for name, column in columns.items()}
    if facts.keys() >= set(GEOGRAPHIC):
        lon, lat = np.abs(facts["lon"]), np.abs(facts["lat"])
        projected = "If these are projected coordinates, name them with data.x and data.y."
        if (lat > 90).any():
            swapped = not (lon > 90).any() and not (lat > 360).any()
            advice = "Are lon and lat swapped?" if swapped else projected
            raise InputError(
                f"{table.cell(int(np.argmax(lat > 90)), columns['lat'])} is a latitude past the pole. {advice}"
            )
        if (lon > 360).any():
            raise InputError(
                f"{table.cell(int(np.argmax(lon > 360)), columns['lon'])} is no longitude. {projected}"
            )
    return facts


def look_like_degrees(coordinates: Matrix) -> bool:
    """Within the range of degrees, finer than quarters, and not starting near 0 as a local frame does."""
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    size, span = np.maximum(-low, high), high - low
    if size.max() > 360 or size.min() > 90 or np.allclose(coordinates[:1000] * 4 % 1, 0):
        return False
    whole_earth = low[0] < -150 and 150 < high[0] <= 180 and size[1] <= 90
    return bool(whole_earth or (np.maximum(low, -high) > np.maximum(span / 2, 5)).any())
