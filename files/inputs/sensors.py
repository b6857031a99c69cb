"""Which sensor each row belongs to, and each sensor's one position and one value of each covariate."""

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Mask, Matrix, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR, Sites
from ...model.notices import files as say
from ...model.notices.files import flags
from ..crs import WGS84, look_like_degrees, same_system
from .account import Account
from .columns import InputFile, about_columns, called, nearest
from .disk import WINDOWS
from .marks import marks_of_covariate
from .mixtures import SEVERAL
from .names import id_key, is_usual
from .positions import in_metres, on_ground, placeholders, read_ground, require_degrees
from .settings import DataSettings
from .table import groups

_WANDER_METRES = 100.0
# Planar coordinates have no known unit, so the network's size bounds the allowance too.
_WANDER_PLANAR, _WANDER_SHARE = 50.0, 0.02
_BAD_FIXES = 0.1  # of a sensor's rows at most; with more, it has moved
_FAR = 10  # allowances: no bad fix is further off
_ERROR = "data.error"  # as the name of a fact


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


class Mentions:
    """What the files say about sensors. Rows that say the same are one mention, so a long log makes few.

    A row whose reading is not `used` binds nothing: its sensor may have stood elsewhere then.
    """

    def __init__(
        self, files: Sequence[InputFile], used: Sequence[Mask], covariates: Sequence[str], account: Account
    ) -> None:
        self.files, self._account = files, account
        facts = [_facts(file, covariates, account) for file in files]
        ids = [file.table.columns[file.roles["sensor"]] if "sensor" in file.roles else None for file in files]
        found = [
            groups(*([] if column is None else [column.codes]), *own.values(), rows)
            for column, own, rows in zip(ids, facts, used, strict=True)
        ]
        self.of_rows, firsts = [group for group, _ in found], [first for _, first in found]
        self.file, self.row = np.repeat(np.arange(len(files)), [*map(len, firsts)]), np.concatenate(firsts)
        self.count = np.concatenate([np.bincount(group) for group in self.of_rows])
        self.used = np.concatenate([rows[first] for rows, first in zip(used, firsts, strict=True)])
        self.listed = np.array([not file.is_log for file in files])[self.file]
        self.facts = {name: np.full(len(self.row), np.nan) for own in facts for name in own}
        self.sensor, numbers = np.zeros(len(self.row), np.int64), {"": -1}
        for at, (column, own, first) in enumerate(zip(ids, facts, firsts, strict=True)):
            for name, values in own.items():
                self.facts[name][self.file == at] = values[first]
            if column is not None:
                known = [numbers.setdefault(_id(text), len(numbers) - 1) for text in column.texts]
                self.sensor[self.file == at] = np.array(known)[column.codes[first]]
        self.ids = list(numbers)[1:]

    def points(self, names: Sequence[str]) -> Matrix:
        """NaN in all of a row that lacks any."""
        points = np.column_stack([self.facts.get(name, np.full(len(self.row), np.nan)) for name in names])
        points[np.isnan(points).any(axis=1)] = np.nan
        return points

    def place(self, at: int) -> str:
        return self.files[self.file[at]].table.place(self.row[at])

    def tally(self, chosen: Mask) -> tuple[int, str]:
        return int(self.count[chosen].sum()), self.place(int(np.argmax(chosen)))

    def drop(self, chosen: Mask) -> None:
        self.sensor[chosen], self.used[chosen] = -1, False

    def first(self, names: Sequence[str], among: Mask | bool = True) -> tuple[Matrix, Mask]:
        """Each sensor's first values of these facts, or NaN; and the binding mentions that give others."""
        points, first = self.points(names), np.full((len(self.ids) + 1, len(names)), np.nan)
        known = (self.sensor >= 0) & ~np.isnan(points[:, 0]) & among
        # Backwards, as the last assignment to a place is the one that stays.
        order = np.concatenate([np.flatnonzero(known & self.used), np.flatnonzero(known & ~self.used)])[::-1]
        first[self.sensor[order]] = points[order]
        gaps = np.abs(points - first[self.sensor])
        if names[0] == "lon":
            gaps[np.abs(gaps[:, 0] - 360) < 1e-9, 0] = 0
        return first[:-1], known & self.used & (gaps > 0).any(axis=1)

    def clash(self, sensor: int, names: Sequence[str]) -> str:
        """The sensor's first mention, and the one that differs most from it."""
        points = self.points(names)
        own = np.flatnonzero((self.sensor == sensor) & self.used & ~np.isnan(points[:, 0]))
        first, other = own[0], own[np.argmax(np.abs(points[own] - points[own[0]]).sum(axis=1))]

        def shown(at: int) -> str:
            pairs = zip(names, points[at].tolist(), strict=True)
            return ", ".join(f"{name} = {value!r}".removesuffix(".0") for name, value in pairs)

        name, earlier = self.ids[sensor], self.place(first)
        return f'{self.place(other)}: sensor "{name}" has {shown(other)}, but {shown(first)} at {earlier}'

    def regroup(self, keys: Matrix) -> Indices:
        """Make a sensor of each distinct row of keys. Returns the first mention of each."""
        known = np.flatnonzero(~np.isnan(keys).any(axis=1) & (self.sensor >= 0))
        self.sensor[:] = -1
        self.sensor[known], first = groups(*keys[known].T)
        return known[first]


def _facts(file: InputFile, covariates: Sequence[str], account: Account) -> dict[str, Vector]:
    """The coordinates and covariates that each row gives."""
    facts = dict(zip(file.ground, read_ground(file, file.ground, account), strict=True))
    taken = (file.roles.get("value"), *file.time.values())
    columns = {
        name: at for name in covariates if name not in facts and (at := called(file.table, name)) not in taken
    }
    if "z" in file.roles and (_is_coordinate(file) or file.is_numeric(file.roles["z"])):
        columns["z"] = file.roles["z"]
    if "error" in file.roles and not file.is_log:
        facts[_ERROR] = read_errors(file, np.ones(len(file.table), bool), account)
    return facts | {name: file.read(at, name) for name, at in columns.items() if at is not None}


def read_errors(file: InputFile, used: Mask, account: Account) -> Vector:
    """The standard deviation that each row states, or NaN."""
    if (column := file.roles.get("error")) is None:
        return np.full(len(file.table), np.nan)
    error = np.where(used, file.read(column, "error", used), np.nan)
    marked = np.isin(error, marks := marks_of_covariate(error) if file.settings.skip_marks else [])
    account.count(
        say.marks_as_missing,
        file.table.tally(marked),
        "skip_marks",
        marks=marks,
        name=file.table.names[column],
    )
    error[marked] = np.nan
    if (negative := error < 0).any():
        cell = file.table.cell(int(np.argmax(negative)), column)
        raise InputError(f"{cell} is negative, but data.error is a standard deviation.")
    return error


def _is_coordinate(file: InputFile) -> bool:
    """A column z beside columns x and y is one. The z of a geometry is more often the height of the ground."""
    beside_x_and_y = file.ground == PLANAR[:2] and not file.table.geometry
    return "z" in file.roles and (file.has_levels or bool(file.settings.z) or beside_x_and_y)


def _id(text: str) -> str:
    if not text.isascii():
        text = re.sub("[\u200b\u2060]", "", re.sub(r"\s", " ", unicodedata.normalize("NFC", text))).strip()
    if "+" in text and re.fullmatch(r"\d(?:\.\d+)?[eE]\+(?:0\d|1[0-4])", text) and float(text).is_integer():
        return str(int(float(text)))  # as numpy's savetxt writes 722
    # The apostrophe is how spreadsheets, and our own sensors.csv, mark text that looks like a formula.
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text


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
    axes = _axes(mentions, placed[0], covariates, settings, account)
    covariates = [name for name in dict.fromkeys(covariates) if name not in axes]
    for name in covariates:
        if name not in mentions.facts and name not in optional:
            raise _unknown(name, axes, files)
    for name in (name for name in (*covariates, *axes[2:]) if name in mentions.facts and settings.skip_marks):
        values = mentions.facts[name]
        if name in covariates and (
            marks := marks_of_covariate(np.repeat(values, mentions.count.clip(max=100)))
        ):
            account.count(
                say.marks_as_missing,
                mentions.tally(np.isin(values, marks)),
                "skip_marks",
                marks=marks,
                name=name,
            )
            values[np.isin(values, marks)] = np.nan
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
        coordinates = _with_heights(mentions, coordinates, account)
    limits.require(len(coordinates), limits.SENSORS, "sensors", "Thin them out, or split the region.")
    columns = {name: _settled(mentions, name) for name in (*covariates, _ERROR)}
    error, kept = columns.pop(_ERROR), np.ones(len(coordinates), bool)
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
        of_rows=[number[mentions.file == at][group] for at, group in enumerate(mentions.of_rows)],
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
    shown = [", ".join((*file.ground, "z") if _is_coordinate(file) else file.ground) for file in placed]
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
    for at, file in enumerate(mentions.files):
        if file.ground == ground == GEOGRAPHIC:
            require_degrees(file, mentions.row[mentions.file == at], points[mentions.file == at])


def _axes(
    mentions: Mentions, placed: InputFile, covariates: Sequence[str], settings: DataSettings, account: Account
) -> tuple[str, ...]:
    """Whether z is a coordinate, with several levels at a place; or only the height of each place."""
    ground, having = placed.ground, [file for file in mentions.files if "z" in file.roles]
    if "z" not in mentions.facts or not having or len(ground) < 2:
        return ground
    is_meant = any(file.has_levels for file in having) or bool(settings.z)
    certain, points = is_meant or _is_coordinate(placed), mentions.points(PLANAR)
    plane, z = points[~np.isnan(points[:, 0]), :2], points[~np.isnan(points[:, 0]), 2]
    # As a GIS exports points. Taken as planar, they would be a needle: a few units wide and thousands high.
    if certain and len(z) and not (settings.x or settings.y or {"x", "y"} & set(covariates)):
        is_needle = (np.ptp(z) or abs(z[0])) > 10 * np.ptp(plane, axis=0).max()
        if is_needle and look_like_degrees(plane) and np.abs(plane[:, 1]).max() <= 90:
            account.tell(say.degrees_and_heights(*(placed.table.key(placed.roles[axis]) for axis in ground)))
            mentions.facts |= {"lon": mentions.facts.pop("x"), "lat": mentions.facts.pop("y")}
            ground, certain = GEOGRAPHIC, is_meant
    if not certain:
        place, z = mentions.points(ground), mentions.facts["z"]
        place = np.where(np.isnan(place), mentions.sensor[:, None], place)[~np.isnan(z)]
        places, levels = len(groups(*place.T)[1]), len(groups(*place.T, z[~np.isnan(z)])[1])
        name = having[0].table.key(having[0].roles["z"])
        if levels < SEVERAL * places or not places:
            if "z" not in covariates and levels > places:
                account.tell(say.levels_averaged(name))
            elif "z" not in covariates:
                account.note(
                    f"Each place has one height, so z is no coordinate. For a 3-D field use {flags(z=name)}"
                )
            return ground
        account.note(f"Places have several levels of z, so the field is 3-D. {flags(z='')} averages them.")
    for at, file in enumerate(mentions.files):
        if ground == GEOGRAPHIC and file in having:
            mentions.facts["z"][mentions.file == at] = in_metres(
                mentions.facts["z"][mentions.file == at], file
            )
    return (*ground, "z")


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


def _with_heights(mentions: Mentions, ground: Matrix, account: Account) -> Matrix:
    """Each sensor with its z. An id with several is a profile, and each of its levels a sensor, such as "B7@12.5"."""
    (z, differ), station, ids = mentions.first(["z"]), mentions.sensor.copy(), mentions.ids
    if not differ.any():
        return np.column_stack([ground, z])
    several = np.isin(station, station[differ])
    # The levels share what the list says of their station.
    for name in mentions.facts.keys() - {*PLANAR, *GEOGRAPHIC}:
        of_station = np.append(mentions.first([name], mentions.listed)[0], np.nan)[station]
        mentions.facts[name] = np.where(np.isnan(mentions.facts[name]), of_station, mentions.facts[name])
    level = np.where(several, mentions.facts["z"], z[station, 0])
    is_log = ~mentions.listed | mentions.listed.all()
    level[~is_log | (several & ~mentions.used)] = np.nan
    account.count(
        say.rows_lacking, mentions.tally(np.isnan(level) & is_log & mentions.used & (station >= 0)), what="z"
    )
    first = mentions.regroup(np.column_stack([station.astype(np.float64), level]))
    mentions.ids = [
        f"{ids[station[at]]}@{level[at]:.12g}" if several[at] else ids[station[at]] for at in first.tolist()
    ]
    if len(set(mentions.ids)) < len(first):
        raise InputError(
            f"the ids and their levels of z make names that clash. Go by position with {flags(sensor='')}"
        )
    account.note(
        f"{len(np.unique(station[differ])):,} id(s) have several levels of z, and each level is a sensor."
    )
    return np.column_stack([ground[station[first]], level[first]])


def _settled(mentions: Mentions, name: str) -> Vector:
    first, differ = mentions.first([name])
    if differ.any():
        advice = "A covariate describes a place, so it must be the same in all rows of a sensor."
        if name == _ERROR:
            advice = "Give one error for each sensor, or one for each reading."
        raise InputError(f"{mentions.clash(int(mentions.sensor[np.argmax(differ)]), [name])}. {advice}")
    return first[:, 0]
