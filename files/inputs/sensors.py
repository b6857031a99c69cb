"""Which sensor each row belongs to, and each sensor's one position and one value of each covariate."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Mask, Matrix, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, Sites
from ...model.notices import files as say
from ...model.notices.files import flags
from ..crs import WGS84, look_like_degrees, same_system
from .account import Account
from .columns import InputFile, about_columns, nearest
from .disk import WINDOWS
from .levels import settle_axes, with_heights
from .marks import marks_of_covariate
from .mentions import ERROR, Mentions, z_is_coordinate
from .names import id_key, is_usual
from .positions import on_ground, placeholders, require_degrees
from .settings import DataSettings
from .table import groups

_WANDER_METRES = 100.0
# Planar coordinates have no known unit, so the network's size bounds the allowance too.
_WANDER_PLANAR, _WANDER_SHARE = 50.0, 0.02
_BAD_FIXES = 0.1  # of a sensor's rows at most; with more, it has moved
_FAR = 10  # allowances: no bad fix is further off


class _TwoPlacesError(InputError):
    """One id stands at two positions."""


@dataclass(frozen=True, eq=False)
class Identified:
    ids: tuple[str, ...]
    sites: Sites
    of_rows: list[Indices]  # for each file, the sensor of each row, or -1
    error: Vector  # of each sensor, if the list gives it
    crs: str | None
    by_ids: bool


def identify(
    files: Sequence[InputFile],
    used: Sequence[Mask],
    covariates: Sequence[str],
    optional: Collection[str],
    settings: DataSettings,
    account: Account,
) -> Identified:
    """The list of sensors, if there is one, comes first. `used` marks the rows of each file that are in use."""
    placed = _placed(files)
    crs, mentions = _crs(placed), Mentions(files, used, covariates, account)
    _skip_placeholders(mentions, placed[0].ground, settings, account)
    axes = settle_axes(mentions, placed[0], covariates, account)
    covariates = [name for name in dict.fromkeys(covariates) if name not in axes]
    for name in covariates:
        if name not in mentions.facts and name not in optional:
            raise _unknown(name, axes, files)
        if name in mentions.facts and settings.skip_marks:
            _skip_marks(mentions, name, account)
    coordinates = _by_ids(mentions, axes, settings, account)
    by_ids = coordinates is not None
    if coordinates is None:
        mentions.sensor[:] = 0
        coordinates = mentions.points(axes)[mentions.regroup(mentions.points(axes))]
        mentions.ids = list(map(str, range(1, len(coordinates) + 1)))
        account.note("There is no column of sensor ids, so the rows at one position are one sensor.")
    lost = (mentions.sensor < 0) & mentions.used
    account.count(say.rows_lacking, mentions.tally(lost), what="sensor id" if by_ids else "position")
    if by_ids and len(axes) == 3:
        coordinates = with_heights(mentions, coordinates, account)
    limits.require(len(coordinates), limits.SENSORS, "sensors", "Thin them out, or split the region.")
    columns = {name: _settled(mentions, name) for name in (*covariates, ERROR)}
    error, kept = columns.pop(ERROR), np.ones(len(coordinates), bool)
    needed = {f'"{name}"': column for name, column in columns.items() if name not in optional}
    for what, column in {"position": coordinates.sum(axis=1), **needed}.items():
        if len(lacking := np.flatnonzero(kept & np.isnan(column))):
            names = [mentions.ids[at] for at in lacking[:5].tolist()]
            rows = mentions.tally(np.isin(mentions.sensor, lacking))
            account.count(say.sensors_lacking, rows, what=what, sensors=len(lacking), first=names)
            kept[lacking] = False
    if not kept.any():
        raise account.failure("no sensor is left.")
    number = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[mentions.sensor]
    return Identified(
        ids=tuple(mentions.ids[at] for at in np.flatnonzero(kept).tolist()),
        sites=Sites(coordinates, axes, columns)[kept],
        of_rows=[number[part][group] for part, group in zip(mentions.parts, mentions.of_rows, strict=True)],
        error=error[kept],
        crs=crs,
        by_ids=by_ids,
    )


def _placed(files: Sequence[InputFile]) -> list[InputFile]:
    """The files that decide the axes: the list of sensors, if it has positions."""
    if not (placed := [file for file in files if file.ground]):
        raise InputError(
            f"{files[0].table.name} has no positions. {about_columns(files[0].table)} Name the coordinates with "
            "data.x and data.y, or data.lon and data.lat."
        )
    placed = placed if placed[0].is_log else placed[:1]
    shown = [", ".join((*file.ground, "z") if z_is_coordinate(file) else file.ground) for file in placed]
    for file, axes in zip(placed, shown, strict=True):
        if axes != shown[0]:
            raise InputError(
                f"{file.table.name} has the coordinates {axes}, but {placed[0].table.name} has {shown[0]}."
            )
    names = {"sensor" in file.roles: file.table.name for file in files}
    if len(names) > 1:
        raise InputError(f"{names[False]} has no column of sensor ids, but {names[True]} has.")
    return placed


def _crs(placed: Sequence[InputFile]) -> str | None:
    stated = {
        file.table.crs: file.table.name
        for file in placed
        if file.table.crs and file.roles[file.ground[0]] in file.table.geometry.values()
    }
    first, *others = stated or [WGS84]
    for crs in others:
        if not same_system(crs, first):
            raise InputError(
                f"{stated[crs]} and {stated[first]} have different coordinate systems. Convert one."
            )
    return None if same_system(first, WGS84) else first


def _unknown(name: str, axes: Sequence[str], files: Sequence[InputFile]) -> InputError:
    known = list(
        dict.fromkeys([*axes, *filter(None, (file.table.names[at] for file in files for at in file.free()))])
    )
    return InputError(
        f'the formula has the unknown name "{name}": it is no parameter, no coordinate and no covariate in '
        f"{names_of(files)}. {nearest(name, known)}The data offer: {', '.join(known[:40])}."
    )


def names_of(files: Sequence[InputFile]) -> str:
    names = [file.table.name for file in files]
    return " and ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1:,} more files"


def _skip_marks(mentions: Mentions, name: str, account: Account) -> None:
    values = mentions.facts[name]
    marks = marks_of_covariate(np.repeat(values, mentions.count.clip(max=100)))
    marked = np.isin(values, marks)
    account.count(say.marks_as_missing, mentions.tally(marked), "skip_marks", marks=marks, name=name)
    values[marked] = np.nan


def _skip_placeholders(
    mentions: Mentions, ground: tuple[str, ...], settings: DataSettings, account: Account
) -> None:
    """All files are judged together."""
    points = mentions.points(ground)
    if settings.skip_no_fix and len(ground) == 2:
        wrong = placeholders(points, ground == GEOGRAPHIC)
        account.count(say.positions_are_placeholders, mentions.tally(wrong & mentions.used), "skip_no_fix")
        mentions.drop(wrong)
        points[wrong] = np.nan
    mentions.facts.update(zip(ground, points.T, strict=True))
    for file, part in zip(mentions.files, mentions.parts, strict=True):
        if file.ground == ground == GEOGRAPHIC:
            require_degrees(file, mentions.row[part], points[part])


def _by_ids(
    mentions: Mentions, axes: tuple[str, ...], settings: DataSettings, account: Account
) -> Matrix | None:
    """The sensors' positions. None if there are no ids, or a column such as "sample id" does not name places."""
    first = mentions.files[0]
    if "sensor" not in first.roles:
        return None
    name = first.table.names[first.roles["sensor"]]
    in_doubt = not (settings.sensor or settings.sensors or is_usual(name, "sensor"))
    # Ids that are new in nearly every row of a place number the readings.
    if in_doubt and (
        len(mentions.ids) > 2 * len(groups(*mentions.points(axes).T)[1])
        or (mentions.sensor[mentions.used] < 0).any()
    ):
        return None
    if settings.match_ids:
        _merge_look_alikes(mentions, axes[:2], account)
    try:
        positions = _positions(mentions, axes[:2], settings.wander, account, forgiving=not in_doubt)
    except _TwoPlacesError:
        if not in_doubt:
            raise
        account.tell(say.column_not_ids(name))
        return None
    is_guessed = not settings.encoding and any(file.table.encoding == WINDOWS for file in mentions.files)
    if is_guessed and (odd := [one for one in mentions.ids if not one.isascii()]):
        account.tell(say.read_as_windows_1252(odd[:5]))
    return positions


def _allowance(positions: Matrix, geographic: bool) -> float:
    """How far a sensor may wander, where the settings do not say: in metres, or in the coordinates' unit."""
    known = positions[~np.isnan(positions[:, 0])]
    if geographic or known.shape[1] < 2 or not len(known):
        return _WANDER_METRES if geographic else 0.0
    most = _WANDER_METRES / 111_000 if look_like_degrees(known) else _WANDER_PLANAR
    return min(most, _WANDER_SHARE * float(np.linalg.norm(np.ptp(known, axis=0))))


def _distances(first: Matrix, second: Matrix, geographic: bool) -> Vector:
    gaps = np.linalg.norm(on_ground(first, geographic) - on_ground(second, geographic), axis=1)
    return 1000 * gaps if geographic else gaps


def _merge_look_alikes(mentions: Mentions, ground: tuple[str, ...], account: Account) -> None:
    """Ids at different places stay apart. So do 007 and 7 in one file, unless both are at one place."""
    ids, geographic, families = mentions.ids, ground == GEOGRAPHIC, dict[str, list[int]]()
    for sensor, name in enumerate(ids):
        families.setdefault(id_key(name), []).append(sensor)
    if len(families) == len(ids):
        return
    positions, file = mentions.first(ground)[0], np.zeros(len(ids) + 1, np.int64)
    file[mentions.sensor] = mentions.file
    target, unclear, near = np.arange(len(ids)), list[str](), _WANDER_METRES / 10 if geographic else 0
    for family in (family for family in families.values() if len(family) > 1):
        heads: list[int] = []
        for one in (one for one in family if not np.isnan(positions[one, 0])):
            close = _distances(positions[heads[:20]], positions[[one]], geographic) <= near
            if close.any():
                target[one] = heads[np.argmax(close)]
            else:
                heads.append(one)
        for one in (one for one in family if heads and np.isnan(positions[one, 0])):
            if (
                len(heads) == 1
                and len({ids[other].casefold() for other in family if file[other] == file[one]}) == 1
            ):
                target[one] = heads[0]
            else:
                unclear.append(ids[one])
    kept = target == np.arange(len(ids))
    if joined := np.flatnonzero(~kept).tolist():
        account.cleaned["match_ids"] += len(joined)
        account.tell(say.ids_matched(len(joined), {ids[one]: ids[target[one]] for one in joined[:3]}))
    if unclear:
        account.tell(say.ids_unclear(unclear[:5]))
    mentions.sensor = np.append((np.cumsum(kept) - 1)[target], -1)[mentions.sensor]
    mentions.ids = [ids[at] for at in np.flatnonzero(kept).tolist()]


def _positions(
    mentions: Mentions, ground: tuple[str, ...], given: float | None, account: Account, forgiving: bool
) -> Matrix:
    """A sensor whose GPS wanders gets the list's position, or else its median. A few bad fixes may be forgiven."""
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
    distance, unit = _distances(points[rows], positions[sensor], geographic), " m" if geographic else ""
    allowed = _allowance(positions, geographic) if given is None else given
    share = np.bincount(sensor, count * (distance > allowed))[sensor] / np.bincount(sensor, count)[sensor]
    moved = (distance > allowed) & ((share > _BAD_FIXES) | (given is not None) | (not forgiving))
    if moved.any():
        most = float(distance.max())
        step = 10.0 ** (math.floor(math.log10(most)) - 1)
        enough = float(f"{(most // step + 1) * step:.2g}")
        advice = [
            f"If it is a fixed sensor whose GPS is off by up to {most:.3g}{unit}, use {flags(wander=enough)}",
            f"If it moved, give it a new id at each place, or go by position alone with {flags(sensor='')}",
        ]
        clash = mentions.clash(int(sensor[np.argmax(distance * moved)]), ground)
        likeliest_first = " ".join(advice if most <= _FAR * allowed else advice[::-1])
        raise _TwoPlacesError(f"{clash}. One id cannot be at two positions. {likeliest_first}")
    # So far off, it may have been carried away for a moment, and then its reading is not of its place.
    away = np.isin(np.arange(len(points)), rows[distance > _FAR * allowed])
    account.count(say.rows_far_from_their_sensor, mentions.tally(away), "wander")
    if (distance := np.where(away[rows], 0, distance)).any():
        account.cleaned["wander"] += len(unsteady)
        farthest, is_listed = mentions.ids[sensor[np.argmax(distance)]], bool(mentions.listed[rows].any())
        account.tell(
            say.positions_wander(len(unsteady), float(distance.max()), unit.strip(), farthest, is_listed)
        )
    mentions.drop(away)
    return positions


def _settled(mentions: Mentions, name: str) -> Vector:
    first, differ = mentions.first([name])
    if differ.any():
        advice = "A covariate describes a place, so it must be the same in all rows of a sensor."
        if name == ERROR:
            advice = "Give one error for each sensor, or one for each reading."
        raise InputError(f"{mentions.clash(int(mentions.sensor[np.argmax(differ)]), [name])}. {advice}")
    return first[:, 0]
