"""Which sensor each row belongs to, and each sensor's position or track, with the covariates there."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Mask, Matrix, Vector, runs
from ...model.errors import InputError
from ...model.geometry.fixes import GPS_METRES, distances
from ...model.geometry.roster import typical_row
from ...model.geometry.sites import GEOGRAPHIC, Sites
from ...model.notices import files as say
from ...model.notices.files import flags, some
from ..crs import WGS84, same_system
from .account import Account
from .columns import InputFile, about_columns, nearest
from .dataset import NO_IDS
from .disk import WINDOWS
from .levels import settle_axes, with_heights
from .marks import marks_of_covariate
from .mentions import ERROR, LINE, REFERENCE, Mentions, z_is_coordinate
from .names import id_key, is_movable, is_usual
from .positions import placeholders, require_degrees
from .references import sort_sensors
from .settings import DataSettings
from .table import groups
from .tracks import (
    TwoPlacesError,
    has_lines,
    settle_positions,
    split_by_lines,
)


@dataclass(frozen=True, eq=False)
class Identified:
    ids: tuple[str, ...]
    sites: Sites
    of_rows: list[Indices]  # for each file, the sensor of each row, or -1
    error: Vector  # of each sensor, if the list gives it
    crs: str | None
    by_ids: bool
    by_lines: bool
    tracks: Sites | None  # where any sensor moves: the place of each row of all logs
    references: tuple[str, ...]
    classes: Mapping[str, tuple[str, ...]]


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
    by_lines = _goes_by_lines(mentions, axes[:2], coordinates is not None, settings)
    by_ids = coordinates is not None and (not by_lines or bool(mentions.moves.any()))
    if by_lines:
        coordinates = split_by_lines(mentions, coordinates if by_ids else None, axes[:2])
    elif coordinates is None:
        coordinates = _by_positions(mentions, axes, account)
    lost = (mentions.sensor < 0) & mentions.used & ~(mentions.moves & mentions.listed)
    account.count(say.rows_lacking, mentions.tally(lost), what="sensor id" if by_ids else "position")
    if (by_ids or by_lines) and len(axes) == 3:
        coordinates = with_heights(mentions, coordinates, account)
    limits.require(len(coordinates), limits.SENSORS, "sensors", "Thin them out, or split the region.")
    columns = {name: _settled(mentions, name) for name in (*covariates, ERROR)}
    error, kept = columns.pop(ERROR), np.ones(len(coordinates), bool)
    tracks = None
    if mentions.moves.any():
        tracks = _follow_tracks(mentions, Sites(coordinates, axes, columns), optional, account)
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
    references, classes = sort_sensors(mentions, kept, settings)
    if tracks is not None:
        moving = np.unique(mentions.sensor[mentions.moves & (number >= 0)]).tolist()
        account.note(_about_tracks([mentions.ids[at] for at in moving], by_lines))
        logs = zip(files, mentions.parts, mentions.of_rows, strict=True)
        tracks = tracks[np.concatenate([part.start + group for file, part, group in logs if file.is_log])]
    return Identified(
        ids=tuple(compress(mentions.ids, kept.tolist())),
        sites=Sites(coordinates, axes, columns)[kept],
        of_rows=[number[part][group] for part, group in zip(mentions.parts, mentions.of_rows, strict=True)],
        error=error[kept],
        crs=crs,
        by_ids=by_ids,
        by_lines=by_lines,
        tracks=tracks,
        references=references,
        classes=classes,
    )


def _goes_by_lines(mentions: Mentions, ground: tuple[str, ...], by_ids: bool, settings: DataSettings) -> bool:
    """Fixed sensors stay what they are. Ids that are new in every row only number the samples along the lines."""
    if LINE not in mentions.facts:
        return False
    if by_ids and not mentions.moves.any():
        are_samples = mentions.count[mentions.used].sum() < 1.1 * len(mentions.ids) and not settings.sensor
        if settings.sensors or not (are_samples or settings.line):
            return False
    return bool(settings.line) or has_lines(mentions, ground)


def _by_positions(mentions: Mentions, axes: tuple[str, ...], account: Account) -> Matrix:
    """A reference stays apart from what stands beside it."""
    points = mentions.points(axes)
    mentions.sensor[:] = 0
    kinds = [
        np.nan_to_num(cell, nan=-1) for name, cell in mentions.facts.items() if name.startswith(REFERENCE)
    ]
    first = mentions.regroup(np.column_stack([points, *kinds]))
    mentions.ids = list(map(str, range(1, len(first) + 1)))
    account.note(NO_IDS)
    return points[first]


def _follow_tracks(mentions: Mentions, sensors: Sites, optional: Collection[str], account: Account) -> Sites:
    """The place of each mention. Each of the `sensors` that moves is put at a typical place of its track.

    A covariate that has one value along a track need stand in only one row.
    """
    places = sensors[np.maximum(mentions.sensor, 0)]
    moves = mentions.moves & (mentions.sensor >= 0)
    places.coordinates[moves] = mentions.points(sensors.axes)[moves]
    needed = {"position": places.coordinates[:, 0]}
    for name, column in places.covariates.items():
        own = mentions.points([name])[:, 0]
        varies = np.isin(mentions.sensor, mentions.sensor[mentions.first([name])[1]])
        column[moves] = np.where(varies | (name in optional), own, column)[moves]
        if name not in optional:
            needed[f'"{name}"'] = column
    moves &= mentions.used & ~mentions.listed
    sensors.coordinates[mentions.sensor[moves]] = np.nan  # unless a row is left
    for what, column in needed.items():
        lacking = moves & np.isnan(column)
        account.count(say.rows_lacking, mentions.tally(lacking), what=what)
        mentions.drop(lacking)
        moves &= ~lacking
    rows = np.flatnonzero(moves)
    for sensor, own in runs(mentions.sensor[rows]):
        typical = rows[own[typical_row(places.coordinates[rows[own]], sensors.geographic)]]
        sensors.coordinates[sensor] = places.coordinates[typical]
        for name, column in sensors.covariates.items():
            column[sensor] = places.covariates[name][typical]
    return places


def _about_tracks(ids: Sequence[str], by_lines: bool) -> str:
    if by_lines:
        return (
            f"Each of {len(ids):,} survey line(s) is a moving sensor with an offset of its own, so the lines are "
            f"levelled: {some(ids)}. To pass over the lines, use {flags(line='')}"
        )
    return f"{len(ids):,} sensor(s) move, and each of their readings counts where it was taken: {some(ids)}."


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
        may_move = not in_doubt or is_movable(name)
        positions = settle_positions(mentions, axes[:2], settings.wander, account, may_move)
    except TwoPlacesError:
        if not in_doubt:
            raise
        account.tell(say.column_not_ids(name))
        return None
    is_guessed = not settings.encoding and any(file.table.encoding == WINDOWS for file in mentions.files)
    if is_guessed and (odd := [one for one in mentions.ids if not one.isascii()]):
        account.tell(say.read_as_windows_1252(odd[:5]))
    return positions


def _merge_look_alikes(mentions: Mentions, ground: tuple[str, ...], account: Account) -> None:
    """Ids at different places stay apart. So do 007 and 7 in one file, unless both are at one place."""
    ids = mentions.ids
    geographic = ground == GEOGRAPHIC
    families = dict[str, list[int]]()
    for sensor, name in enumerate(ids):
        families.setdefault(id_key(name), []).append(sensor)
    if len(families) == len(ids):
        return
    positions, file = mentions.first(ground)[0], np.zeros(len(ids) + 1, np.int64)
    file[mentions.sensor] = mentions.file
    target = np.arange(len(ids))
    unclear = list[str]()
    near = GPS_METRES if geographic else 0
    for family in (family for family in families.values() if len(family) > 1):
        heads: list[int] = []
        for one in (one for one in family if not np.isnan(positions[one, 0])):
            close = distances(positions[heads[:20]], positions[[one]], geographic) <= near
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


def _settled(mentions: Mentions, name: str) -> Vector:
    first, differ = mentions.first([name])
    if name != ERROR:
        differ &= ~mentions.moves
    if differ.any():
        advice = "A covariate describes a place, so it must be the same in all rows of a fixed sensor."
        if name == ERROR:
            advice = "Give one error for each sensor, or one for each reading."
        raise InputError(f"{mentions.clash(int(mentions.sensor[np.argmax(differ)]), [name])}. {advice}")
    return first[:, 0]
