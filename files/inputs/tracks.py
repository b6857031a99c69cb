"""What several positions of one id mean: a GPS that wanders, or a sensor that moves. A survey line is one too."""

import math
import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...model.arrays import Indices, Mask, Matrix, Vector, runs
from ...model.errors import InputError
from ...model.geometry.fixes import FAR, TRIP, allowance, distances, is_often_away, is_roaming, roaming
from ...model.geometry.roster import typical_row
from ...model.geometry.sites import GEOGRAPHIC
from ...model.notices import files as say
from ...model.notices.files import flags
from .account import Account
from .columns import InputFile, called
from .dataset import NO_IDS, Dataset
from .mentions import LINE, Mentions
from .names import plain_name
from .positions import on_ground
from .table import groups

_LINE = re.compile(
    r"(?:survey|flight|flt|tie|sail|scan|cruise)?(?:line|transect|traverse|pass|track|swath)"
    r"(?:id|no|nr|num|number|name)?"
)
_LINE_PLACES = 5  # of the usual line, at least
_THIN = 0.2  # a line's width over its length, at most


class TwoPlacesError(InputError):
    """One id stands at two positions, and is no moving sensor."""


def settle_positions(
    mentions: Mentions, ground: tuple[str, ...], given: float | None, account: Account, may_move: bool
) -> Matrix:
    """A sensor whose GPS wanders gets the list's position, or else its median. The others are marked as moving.

    Args:
        given: How far a fixed sensor may wander. Without it, a few bad fixes are forgiven.
        may_move: False where the ids are in doubt, so that one at two places shows them to be none.
    """
    (positions, differ), geographic = mentions.first(ground), ground == GEOGRAPHIC
    if not differ.any():
        return positions
    points, unsteady = mentions.points(ground), np.unique(mentions.sensor[differ])
    rows = np.flatnonzero(np.isin(mentions.sensor, unsteady) & mentions.used & ~np.isnan(points[:, 0]))
    rows = rows[np.argsort(mentions.sensor[rows], kind="stable")]
    sensor, count = mentions.sensor[rows], mentions.count[rows]
    if geographic:  # the short way round from one of the sensor's own longitudes
        points[rows, 0] -= 360 * np.round((points[rows, 0] - positions[sensor, 0]) / 360)
    for one, own in zip(unsteady, np.split(rows, np.flatnonzero(np.diff(sensor)) + 1), strict=True):
        own = own[mentions.listed[own]] if mentions.listed[own].any() else own
        positions[one] = np.median(np.repeat(points[own], mentions.count[own], axis=0), axis=0)
    distance = distances(points[rows], positions[sensor], geographic)
    unit = "m" if geographic else ""
    allowed = allowance(positions, geographic) if given is None else given
    if given is None and may_move:
        moving = _travellers(sensor, count, distance, allowed, positions, geographic)
    else:
        moving = np.unique(sensor[distance > allowed])
    for one in moving.tolist():
        own = slice(*np.searchsorted(sensor, [one, one + 1]))
        if not may_move or not _has_track(points[rows[own]], mentions.listed[rows[own]]):
            raise _two_places(mentions.clash(one, ground), float(distance[own].max()), unit)
    mentions.moves = np.isin(mentions.sensor, moving)
    fixed = ~mentions.moves[rows]
    rows, sensor, distance = rows[fixed], sensor[fixed], distance[fixed]
    # So far off, it may have been carried away for a moment, and then its reading is not of its place.
    away = np.isin(np.arange(len(points)), rows[distance > FAR * allowed])
    account.count(say.rows_far_from_their_sensor, mentions.tally(away), "wander")
    if (distance := np.where(away[rows], 0, distance)).any():
        wandering = len(unsteady) - len(moving)
        account.cleaned["wander"] += wandering
        farthest = mentions.ids[sensor[np.argmax(distance)]]
        is_listed = bool(mentions.listed[rows].any())
        account.tell(say.positions_wander(wandering, float(distance.max()), unit, farthest, is_listed))
    mentions.drop(away)
    return positions


def _travellers(
    sensor: Indices, count: Indices, distance: Vector, allowed: float, positions: Matrix, geographic: bool
) -> Indices:
    """The sensors that are often away, or once for long, or that roam a plot which is all within the allowance."""
    moved: Mask = is_often_away(np.bincount(sensor, count), np.bincount(sensor, count * (distance > allowed)))
    far = np.append(0, np.cumsum(distance > FAR * allowed))
    last = np.flatnonzero(far[TRIP:] - far[:-TRIP] == TRIP) + TRIP - 1
    moved[sensor[last][sensor[last] == sensor[last - TRIP + 1]]] = True
    moved |= is_roaming(np.bincount(sensor), np.bincount(sensor, distance > roaming(positions, geographic)))
    return np.flatnonzero(moved)


def _has_track(points: Matrix, listed: Mask) -> bool:
    """Only readings make a track. Nothing tells which of a list's two positions holds, or whether the list errs."""
    return bool((~listed).any() and np.ptp(points[~listed], axis=0).any())


def _two_places(clash: str, most: float, unit: str) -> TwoPlacesError:
    step = 10.0 ** (math.floor(math.log10(most)) - 1)
    enough = float(f"{(most // step + 1) * step:.2g}")
    return TwoPlacesError(
        f"{clash}. The list of sensors gives a fixed sensor's one position, and a moving sensor has its own in "
        f"each row of its readings. If this one is fixed, and off by up to {f'{most:.3g} {unit}'.strip()}, use "
        f"{flags(wander=enough)}"
    )


def as_track(data: Dataset) -> Dataset:
    """Places with no ids as one moving sensor, or one for each class. References stay where they are."""
    name = {
        one: f"track/{label}" for label, ids in data.classes.items() for one in ids if len(data.classes) > 1
    }
    name |= {one: one for one in data.references}
    ids, number = np.unique([name.get(one, "track") for one in data.ids], return_inverse=True)
    sites = data.sites

    def joined(part: Dataset) -> Dataset:
        places = part.places
        covariates = {**part.covariates, **places.covariates}
        return replace(part, sensor=number[part.sensor], position=places.coordinates, covariates=covariates)

    typical = [own[typical_row(sites.coordinates[own], sites.geographic)] for _, own in runs(number)]
    note = (
        "There are no ids, and places are seldom read again, so the rows are the track of one moving sensor."
    )
    return replace(
        data.each_quantity(joined),
        ids=tuple(ids.tolist()),
        sites=sites[np.array(typical)],
        anonymous=False,
        classes={label: (name.get(own[0], "track"),) for label, own in data.classes.items()},
        candidates={},
        memberships={},
        notes=(*(one for one in data.notes if one != NO_IDS), note),
    )


def find_line(log: InputFile, spoken_for: Collection[str]) -> None:
    """A column that is named as survey lines are, and does not number the rows. The positions must bear it out."""
    if log.settings.line is not None or not log.ground:
        return
    table, taken = log.table, {called(log.table, name) for name in spoken_for}
    for at in log.free():
        is_named = at not in taken and _LINE.fullmatch(plain_name(table.names[at]))
        if is_named and _LINE_PLACES * len(table.columns[at].texts) <= len(table):
            log.take("line", at)
            return


def has_lines(mentions: Mentions, ground: tuple[str, ...]) -> bool:
    """Whether there are several, each of places that are read about once, and each thin or logged in one go."""
    points, line = mentions.points(ground), mentions.facts[LINE]
    rows = np.flatnonzero(mentions.used & ~mentions.listed & ~np.isnan(points[:, 0]) & ~np.isnan(line))
    if not len(rows) or np.median(mentions.count[rows]) > 1:
        return False
    rows = rows[np.argsort(np.where(mentions.moves, mentions.sensor, -1)[rows], kind="stable")]
    number = groups(line[rows])[0]
    sizes = np.bincount(number)
    if len(sizes) < 2 or np.median(sizes) < _LINE_PLACES:
        return False
    if np.count_nonzero(np.diff(number)) < 2 * len(sizes):
        return True
    places = on_ground(points[rows], ground == GEOGRAPHIC)
    long = [places[own] for _, own in runs(number) if len(own) >= _LINE_PLACES][:100]
    spreads = [np.linalg.svd(own - own.mean(axis=0), compute_uv=False) for own in long]
    return 2 * sum(len(own) > 1 and own[1] < _THIN * own[0] for own in spreads) > len(spreads)


def split_by_lines(mentions: Mentions, positions: Matrix | None, ground: tuple[str, ...]) -> Matrix:
    """Each line of each moving sensor becomes a sensor, such as "drone/L7". Without `positions`, there are no ids."""
    if positions is None:
        mentions.sensor[:], mentions.moves[:], mentions.ids = 0, True, [""]
        positions = np.full((1, len(ground)), np.nan)
    carrier, ids, lines = mentions.sensor.copy(), mentions.ids, [*mentions.cells[LINE], ""]
    mentions.share_listed()
    line = np.where(mentions.moves, np.nan_to_num(mentions.facts[LINE], nan=-1), -1)
    line[mentions.moves & (mentions.listed | ~mentions.used)] = np.nan
    first = mentions.regroup(np.column_stack([carrier.astype(np.float64), line]))
    names = ((ids[carrier[at]], lines[int(line[at])]) for at in first.tolist())
    mentions.ids = ["/".join(filter(None, parts)) or "between lines" for parts in names]
    if len(set(mentions.ids)) < len(first):
        raise InputError(
            f"the ids and their lines make names that clash. Pass over the lines with {flags(line='')}"
        )
    return positions[carrier[first]]
