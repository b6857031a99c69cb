"""Which sensor each row belongs to, and where each sensor is."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse

import numpy as np

from ....model import limits
from ....model.arrays import Indices, Mask, Matrix, Vector
from ....model.errors import InputError
from ....model.geometry.sites import GEOGRAPHIC
from ....model.notices.files import some
from ..account import Account
from ..advice import flag
from ..columns.names import is_usual
from ..dirt import fixes, wander
from ..dirt.ids import look_alikes, matched
from ..formats.table import END, Cells
from ..formats.text import GUESSED
from ..settings import DataSettings
from ..sources import InputFile
from .coordinates import RowPlaces
from .mentions import Mentions, TwoPlacesError, by_position, first_values, settle_positions


@dataclass(frozen=True, eq=False)
class Identified:
    ids: list[str]
    coordinates: Matrix  # NaN for a sensor with no position
    mentions: list[Mentions]  # of each file
    by_ids: bool = True
    station: Indices | None = None  # where sensors are levels of a profile: the id that each was split from


def identify(
    sources: Sequence[InputFile],
    places: RowPlaces,
    binding: Sequence[Mask],
    settings: DataSettings,
    account: Account,
) -> Identified:
    """`binding` marks the rows of each file that are in use."""
    without = [source for source in sources if source.sensor is None]
    if without and len(without) < len(sources):
        with_ids = next(source for source in sources if source.sensor is not None)
        raise InputError(
            f"{without[0].table.name} has no column of sensor ids, but {with_ids.table.name} has."
        )
    mentions: list[Mentions] = []
    for source, facts, used, unplaced in zip(sources, places.facts, binding, places.unplaced, strict=True):
        why = "whose position is a placeholder, such as 0, 0 far from all others"
        account.skip(source.table, unplaced & used, why, fixes.KEEP, "skip_no_fix")
        mentions.append(
            Mentions(source.table, np.where(unplaced, -1, 0), facts, used & ~unplaced, source.value is None)
        )
    found = None if without else _by_ids(sources, mentions, places, settings, account)
    found = found or _by_position(mentions, places.axes, account)
    for source in found.mentions:
        why = "with no sensor id" if found.by_ids else "with no position"
        account.skip(source.table, (source.sensor < 0) & source.binding, why)
    return _with_heights(found, account) if found.by_ids and "z" in places.axes else found


def _by_position(mentions: Sequence[Mentions], axes: tuple[str, ...], account: Account) -> Identified:
    points = np.vstack([np.column_stack([source.facts[axis] for axis in axes]) for source in mentions])
    sensor, count = by_position(points)
    _require_few(count)
    coordinates = np.empty((count + 1, len(axes)))
    coordinates[sensor] = points
    sensors = np.split(sensor, np.cumsum([len(source.table) for source in mentions])[:-1])
    account.note("There is no column of sensor ids, so the rows at one position are one sensor.")
    mentions = [replace(source, sensor=own) for source, own in zip(mentions, sensors, strict=True)]
    return Identified(list(map(str, range(1, count + 1))), coordinates[:count], mentions, by_ids=False)


def _require_few(sensors: int) -> None:
    limits.require(sensors, limits.SENSORS, "sensors", "Thin them out, or split the region.")


def _by_ids(
    sources: Sequence[InputFile],
    unnamed: Sequence[Mentions],
    places: RowPlaces,
    settings: DataSettings,
    account: Account,
) -> Identified | None:
    """None if a column such as "sample id" turns out not to name places."""
    numbers, mentions = dict[str, int](), list[Mentions]()
    for source, rows in zip(sources, unnamed, strict=True):
        sensor = _enter(source.table.columns[source.sensor or 0], numbers)
        mentions.append(replace(rows, sensor=np.where(rows.sensor < 0, -1, sensor)))
    ids, first = list(numbers), sources[0]
    in_doubt = not (
        settings.sensor or settings.sensors or is_usual(first.table.names[first.sensor or 0], "sensor")
    )
    if in_doubt and not _name_places(len(ids), mentions, places.axes):
        return None
    _require_few(len(ids))
    if settings.match_ids and (groups := look_alikes(ids)):
        ids, mentions = _merged(ids, groups, mentions, places.ground, account)
    try:
        positions = settle_positions(places.ground, mentions, ids, settings.wander, account)
    except TwoPlacesError:
        if not in_doubt:
            raise
        account.warn(
            f"Column {first.table.label(first.sensor or 0)} was not taken for ids: one has several positions."
        )
        return None
    _warn_of_code_page(sources, ids, account)
    return Identified(ids, positions, mentions)


def _name_places(count: int, mentions: Sequence[Mentions], axes: Sequence[str]) -> bool:
    """Ids that are new in nearly every row of a place number the readings."""
    points = np.vstack([np.column_stack([source.facts[axis] for axis in axes]) for source in mentions])
    return count <= 2 * by_position(points)[1] and all(
        (source.sensor[source.binding] >= 0).all() for source in mentions
    )


def _enter(column: Cells, numbers: dict[str, int]) -> Indices:
    """The number of each row's id, or -1. `numbers` gains the new ids, in the order in which they first appear."""
    parts = [np.empty(0, np.int64)]
    for block in column.blocks:
        cells = block.split(END)
        ids = distinct = dict.fromkeys(cells)
        if "'" in block or not block.isascii() or any(map(block.__contains__, " \t\n")):
            ids = map(_id, distinct)
        known = {
            cell: numbers.setdefault(one, len(numbers)) if one else -1
            for cell, one in zip(distinct, ids, strict=True)
        }
        parts.append(np.fromiter(map(known.__getitem__, cells), np.int64, len(cells)))
    return np.concatenate(parts)


def _id(cell: str) -> str:
    # The apostrophe is how spreadsheets, and our own sensors.csv, mark text that looks like a formula.
    cell = unicodedata.normalize("NFC", cell.strip())
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def _merged(
    ids: list[str],
    groups: list[list[int]],
    mentions: list[Mentions],
    ground: tuple[str, ...],
    account: Account,
) -> tuple[list[str], list[Mentions]]:
    positions, files = first_values(ground, mentions, len(ids))[0], np.zeros(len(ids) + 1, np.int64)
    for number, source in enumerate(mentions):
        files[source.sensor] = number
    geographic = ground == GEOGRAPHIC
    near = wander.allowance(positions, geographic) / 10 * geographic

    def is_near(first: int, second: int) -> bool:
        return bool(wander.distances(positions[[first]], positions[[second]], geographic)[0] <= near)

    target = matched(ids, groups, positions, files, is_near, account)
    kept = target == np.arange(len(ids))
    number = np.append((np.cumsum(kept) - 1)[target], -1)
    return [ids[at] for at in np.flatnonzero(kept)], [
        replace(one, sensor=number[one.sensor]) for one in mentions
    ]


def _warn_of_code_page(sources: Sequence[InputFile], ids: Sequence[str], account: Account) -> None:
    if any(source.table.encoding == GUESSED for source in sources) and (
        odd := [*filterfalse(str.isascii, ids)]
    ):
        advice = f"If the ids {some(odd)} look wrong, set data.encoding."
        account.warn(f"The text is not UTF-8 and was read as {GUESSED}. {advice}")


def _with_heights(found: Identified, account: Account) -> Identified:
    """Each sensor with its z. An id with several is a profile, and each of its levels a sensor, such as "B7@12.5"."""
    z, several = first_values(["z"], found.mentions, len(found.ids))
    if not several.any():
        return replace(found, coordinates=np.column_stack([found.coordinates, z]))
    logs = [source for source in found.mentions if not source.is_list] or found.mentions
    pairs = np.vstack([_station_and_level(source, z[:, 0], several) for source in logs])
    sensor, count = by_position(pairs)
    _require_few(count)
    levels = np.empty((count + 1, 2))
    levels[sensor] = pairs
    station, level = levels[:count, 0].astype(np.int64), levels[:count, 1]
    ids = [
        f"{found.ids[one]}@{height!r}".removesuffix(".0") if several[one] else found.ids[one]
        for one, height in zip(station.tolist(), level.tolist(), strict=True)
    ]
    if len(set(ids)) < len(ids):
        raise InputError(
            f"the ids and their levels of z make names that clash. Go by position with {flag('sensor', '')}"
        )
    account.note(f"{several.sum():,} id(s) have several levels of z, and each level is a sensor.")
    sensors = np.split(sensor, np.cumsum([len(source.table) for source in logs])[:-1])
    for source, own in zip(logs, sensors, strict=True):
        account.skip(source.table, (own < 0) & (source.sensor >= 0) & source.binding, "with no z")
    # The list goes on describing the stations.
    mentions = [source for source in found.mentions if source not in logs]
    mentions += [replace(source, sensor=own) for source, own in zip(logs, sensors, strict=True)]
    coordinates = np.column_stack([found.coordinates[station], level])
    return Identified(ids, coordinates, mentions, station=station if logs is not found.mentions else None)


def _station_and_level(source: Mentions, usual: Vector, several: Mask) -> Matrix:
    own = source.facts.get("z", np.full(len(source.table), np.nan))
    level = np.where(np.isnan(own), np.where(several, np.nan, usual)[source.sensor], own)
    return np.column_stack(
        [
            np.where(
                (source.sensor < 0) | ~(source.binding | ~several[source.sensor]), np.nan, source.sensor
            ),
            level,
        ]
    )
