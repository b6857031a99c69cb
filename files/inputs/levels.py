"""Whether the field has a third coordinate: which column holds levels, and the sensors that a profile makes."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ...model.arrays import Indices, Matrix
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR
from ...model.notices import files as say
from ...model.notices.files import flags, some
from ..crs import look_like_degrees
from .account import Account
from .columns import InputFile, called
from .mentions import Mentions, z_is_coordinate
from .names import kind_of_level, plain_name
from .numbers import Numbers
from .positions import in_metres
from .table import Column, groups

_SEVERAL = 1.5  # levels at a place, on average, that make the field three-dimensional
_SAMPLE = 100_000  # rows


def find_levels(files: Sequence[InputFile], covariates: Collection[str], account: Account) -> None:
    """A column of depth, pressure or height becomes z, if places have readings at several of its levels."""
    for file in files:
        has_own_z = "z" in file.roles and file.roles["z"] != file.table.geometry.get("z")
        if has_own_z or file.settings.z is not None or len(file.ground) == 1:
            return
    for file in files[:20]:
        if names := _names_of_levels(file, covariates, account):
            for other in files:
                _take_levels(other, names)
            account.note(
                f"Places have several levels of {some(names)}, so the field is 3-D. {flags(z='')} averages them."
            )
            return


def _names_of_levels(file: InputFile, covariates: Collection[str], account: Account) -> list[str]:
    """None, or one, or those of the top and the bottom of layers. A depth is tried first."""
    names, spoken_for = file.table.names, {*file.filters, *(called(file.table, name) for name in covariates)}
    named = [
        at for at in file.free() if kind_of_level(names[at]) and at not in spoken_for and file.is_numeric(at)
    ]
    bottoms = [
        at for at in named if re.search(r"bot|lower|max|^to(?!p)|to$|depb|bis$", plain_name(names[at]))
    ]
    for at in sorted(named, key=lambda at: (kind_of_level(names[at]) != "depth", at in bottoms)):
        if _holds_levels(file, at, account):
            below = [other for other in bottoms if other != at and file.unit(other) == file.unit(at)]
            return [names[one] for one in (at, *below[:1])]
    return []


def _take_levels(file: InputFile, names: Sequence[str]) -> None:
    """A layer stands at the middle between its top and its bottom."""
    table = file.table
    if not (columns := [table.names.index(name) for name in names if name in table.names]):
        return
    file.roles["z"], file.has_levels = columns[0], True
    if len(columns) == 2:
        top, bottom = (file.read(at, "z") for at in columns)
        middle = Column.of(np.where(np.isnan(bottom), top, (top + bottom) / 2))
        cells = [middle if at == columns[0] else column for at, column in enumerate(table.columns)]
        remark = f"z is the middle of {some(names)}"
        file.table = replace(
            table, columns=cells, spent=table.spent | {columns[1]}, remarks=(*table.remarks, remark)
        )


def _holds_levels(file: InputFile, column: int, account: Account) -> bool:
    """A station's air pressure, the height by its GPS and the depth to groundwater vary too, and are no levels."""
    table, kind = file.table, kind_of_level(file.table.names[column])
    try:
        level = Numbers(table, column, "z", file.settings, None, file.matching).values
    except InputError:
        return False
    rows = np.flatnonzero(file.matching & ~np.isnan(level))
    is_filled, rows = 2 * len(rows) >= file.matching.sum(), rows[:_SAMPLE]

    def keys(columns: Collection[int]) -> list[Indices]:
        return [table.columns[at].take(rows).codes for at in columns]

    def has_several(*place: Indices) -> bool:
        return bool(place) and len(groups(*place, level)[1]) >= _SEVERAL * len(groups(*place)[1]) > 0

    level, ids = level[rows], keys([file.roles["sensor"]] if "sensor" in file.roles else [])
    position = keys([file.roles[axis] for axis in file.ground])
    place = position if has_several(*position) else ids  # a ship drifts during a cast
    if not has_several(*place) or (kind == "pressure" and np.ptp(level) < 0.15 * np.abs(level).max()):
        return False
    group, first = groups(*place)
    each = len(groups(group, level)[1]) / len(first)
    order = np.argsort(group, kind="stable")
    steps = np.sign(np.diff(level[order])[np.diff(group[order]) == 0])
    in_order = abs(steps.sum()) >= 0.8 * np.count_nonzero(steps)
    at_once = has_several(group, *keys(file.time.values())) or (bool(ids) and not has_several(*ids))
    shared = len(np.unique(level)) <= 3 * each and len(first) > 1
    if is_filled and ((at_once and (kind == "depth" or shared or in_order)) or (in_order and each >= 5)):
        return True
    if kind == "depth":
        account.tell(say.levels_averaged(table.names[column]))
    return False


def settle_axes(
    mentions: Mentions, placed: InputFile, covariates: Sequence[str], account: Account
) -> tuple[str, ...]:
    """z is a coordinate if it was meant as one, or has several levels at a place. Else it is a height."""
    ground, having = placed.ground, [file for file in mentions.files if "z" in file.roles]
    if "z" not in mentions.facts or not having or len(ground) < 2:
        return ground
    is_coordinate = is_meant = any(file.has_levels or file.settings.z for file in having)
    if (is_meant or z_is_coordinate(placed)) and _are_degrees_and_heights(mentions, placed, covariates):
        account.tell(say.degrees_and_heights(*(placed.table.key(placed.roles[axis]) for axis in ground)))
        mentions.facts |= {"lon": mentions.facts.pop("x"), "lat": mentions.facts.pop("y")}
        ground = GEOGRAPHIC
    else:
        is_coordinate |= z_is_coordinate(placed)
    z, name = mentions.facts["z"], having[0].table.key(having[0].roles["z"])
    if not is_coordinate:
        place = mentions.points(ground)
        place = np.where(np.isnan(place), mentions.sensor[:, None], place)[~np.isnan(z)]
        places, levels = len(groups(*place.T)[1]), len(groups(*place.T, z[~np.isnan(z)])[1])
        if levels < _SEVERAL * places or not places:
            if "z" not in covariates and levels > places:
                account.tell(say.levels_averaged(name))
            elif "z" not in covariates:
                account.note(
                    f"Each place has one height, so z is no coordinate. For a 3-D field use {flags(z=name)}"
                )
            return ground
        account.note(f"Places have several levels of z, so the field is 3-D. {flags(z='')} averages them.")
    for file, part in zip(mentions.files, mentions.parts, strict=True):
        if ground == GEOGRAPHIC and file in having:
            z[part] = in_metres(z[part], file)
    return (*ground, "z")


def _are_degrees_and_heights(mentions: Mentions, placed: InputFile, covariates: Sequence[str]) -> bool:
    """As a GIS exports points. Taken as planar, they would be a needle: a few units wide and thousands high."""
    points = mentions.points(PLANAR)
    points = points[~np.isnan(points[:, 0])]
    if not len(points) or placed.settings.x or placed.settings.y or {"x", "y"} & set(covariates):
        return False
    plane, z = points[:, :2], points[:, 2]
    is_needle = (np.ptp(z) or abs(z[0])) > 10 * np.ptp(plane, axis=0).max()
    return bool(is_needle and look_like_degrees(plane) and np.abs(plane[:, 1]).max() <= 90)


def with_heights(mentions: Mentions, ground: Matrix, account: Account) -> Matrix:
    """Each sensor with its z. An id with several is a profile, and each of its levels a sensor, such as "B7@12.5"."""
    (z, differ) = mentions.first(["z"])
    station = mentions.sensor.copy()
    ids = mentions.ids
    differ &= ~mentions.moves  # along a track, z is one more coordinate
    if not differ.any():
        return np.column_stack([ground, z])
    several = np.isin(station, station[differ])
    mentions.share_listed()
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
