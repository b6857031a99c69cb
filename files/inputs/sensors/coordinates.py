"""The axes of the field, and the coordinates and covariates that each row gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ....model.arrays import Mask, Matrix, Vector
from ....model.errors import InputError
from ....model.geometry.sites import GEOGRAPHIC, PLANAR
from ...crs import WGS84, look_like_degrees, same_system, within_degrees
from ..account import Account
from ..advice import flag
from ..columns.names import plain_name
from ..columns.numbers import Numbers
from ..columns.units import METRES, name_and_unit
from ..dirt import fixes
from ..dirt.marks import skip_marks
from ..formats.table import Table
from ..settings import DataSettings
from ..sources import InputFile
from .mentions import by_position

Facts = dict[str, Vector]

_PROFILES = 1.5  # levels at a place, on average, that make the field three-dimensional
_DEPTHS = ("depth", "sampledepth", "tiefe", "profondeur", "profundidad")
_ELEVATIONS = ("elevation", "elev", "rl", "height", "from", "depthfrom")
_SAMPLE = 200_000  # rows that show it


@dataclass(frozen=True, eq=False)
class RowPlaces:
    """For each file, what its rows say, and which of them have a placeholder for a position."""

    axes: tuple[str, ...]
    facts: list[Facts]
    unplaced: list[Mask]
    crs: str | None

    @property
    def ground(self) -> tuple[str, ...]:
        return self.axes[:2]


def read_places(
    sources: Sequence[InputFile], covariates: Sequence[str], settings: DataSettings, account: Account
) -> RowPlaces:
    """The list of sensors, if there is one, comes first."""
    placed = _placed(sources)
    ground = placed[0].axes
    facts = [
        {name: source.numbers.read(at, name) for name, at in source.facts.items() if name != "z"}
        for source in sources
    ]
    unplaced = _without_fix(sources, facts, ground, settings)
    certain = _z_is_certain(placed, settings)
    for source, own in zip(sources, facts, strict=True):
        own |= _heights(source, certain or "z" in covariates)
    if certain and ground == PLANAR[:2] and _are_degrees_and_heights(facts, covariates, settings):
        account.warn(
            "x and y look like degrees and z like a height, so they were taken as longitude and latitude. "
            f"If they are planar, use {flag('x', _name(placed[0], 'x'))} {flag('y', _name(placed[0], 'y'))}"
        )
        ground, certain = GEOGRAPHIC, bool(settings.z)
        for own in facts:
            own |= {new: own.pop(old) for old, new in zip(PLANAR, GEOGRAPHIC, strict=False) if old in own}
    for name in covariates if settings.skip_marks else ():
        having = [at for at, own in enumerate(facts) if name in own and name not in ground]
        if having:
            tables = [sources[at].table for at in having]
            skip_marks(tables, [facts[at][name] for at in having], f'"{name}"', account, is_value=False)
    has_z = any("z" in own for own in facts) and (
        certain or _has_levels(sources, facts, ground, covariates, account)
    )
    if not has_z and not settings.z and len(ground) == 2:
        _warn_of_depths(sources, facts, ground, account)
    for source, own in zip(sources, facts, strict=True):
        if has_z and ground == GEOGRAPHIC and "z" in own:
            own["z"] = in_metres(own["z"], source.table, source.facts["z"])
    return RowPlaces((*ground, "z") if has_z else ground, facts, unplaced, _crs(placed))


def _name(source: InputFile, fact: str) -> str | int:
    at = source.facts[fact]
    return source.table.names[at] if source.table.names else at + 1


def _placed(sources: Sequence[InputFile]) -> list[InputFile]:
    """The files that decide the axes: the list of sensors, if it has positions."""
    placed = [source for source in sources if source.axes]
    if not placed:
        table = sources[0].table
        raise InputError(
            f"{table.name} has no positions. Its columns are {table.labels()}. "
            "Name the coordinates with data.x and data.y, or data.lon and data.lat."
        )
    placed = placed[:1] if placed[0].value is None else placed
    for source in placed:
        if _shown_axes(source) != _shown_axes(placed[0]):
            raise InputError(
                f"{source.table.name} has the coordinates {_shown_axes(source)}, "
                f"but {placed[0].table.name} has {_shown_axes(placed[0])}."
            )
    return placed


def _shown_axes(source: InputFile) -> str:
    return ", ".join([*source.axes, *["z"] * _has_planar_z(source)])


def _has_planar_z(source: InputFile) -> bool:
    """A column z beside columns x and y. The z of a geometry is more often the height of the ground."""
    return source.axes == PLANAR[:2] and "z" in source.facts and not source.table.geometry


def _z_is_certain(placed: Sequence[InputFile], settings: DataSettings) -> bool:
    return len(placed[0].axes) == 2 and (bool(settings.z) or _has_planar_z(placed[0]))


def _heights(source: InputFile, needed: bool) -> Facts:
    try:
        return {"z": source.numbers.read(source.facts["z"], "z")} if "z" in source.facts else {}
    except InputError:
        if needed:
            raise
        return {}


def in_metres(z: Vector, table: Table, column: int) -> Vector:
    unit = table.unit(column) or (name_and_unit(table.names[column])[1] if table.names else "")
    return z * METRES.get(unit, 1.0)


def _crs(placed: Sequence[InputFile]) -> str | None:
    stated = [
        source.table
        for source in placed
        if source.table.crs and source.facts.get(source.axes[0]) in source.table.geometry.values()
    ]
    for table in stated[1:]:
        if not same_system(table.crs or WGS84, stated[0].crs or WGS84):
            raise InputError(
                f"{table.name} and {stated[0].name} have different coordinate systems. Convert one."
            )
    crs = stated[0].crs if stated else None
    return None if crs is None or same_system(crs, WGS84) else crs


def _without_fix(
    sources: Sequence[InputFile], facts: Sequence[Facts], ground: tuple[str, ...], settings: DataSettings
) -> list[Mask]:
    """The rows with a placeholder, which are left with no position. All files are judged together."""
    unplaced = [np.zeros(len(source.table), bool) for source in sources]
    having = [at for at, source in enumerate(sources) if source.axes == ground and len(ground) == 2]
    if not having:
        return unplaced
    # By columns, so that each coordinate stays contiguous.
    points = np.array([np.concatenate([facts[at][axis] for at in having]) for axis in ground]).T
    points[np.isnan(points[:, 0]) | np.isnan(points[:, 1])] = np.nan
    wrong = (
        fixes.no_fix(points, ground == GEOGRAPHIC) if settings.skip_no_fix else np.zeros(len(points), bool)
    )
    points[wrong] = np.nan
    ends = list(accumulate(len(sources[at].table) for at in having))
    for at, start, end in zip(having, [0, *ends], ends, strict=False):
        source, unplaced[at] = sources[at], wrong[start:end]
        facts[at].update(zip(ground, points[start:end].T, strict=True))
        if ground == GEOGRAPHIC:
            columns = [source.facts[axis] for axis in ground]
            fixes.require_degrees(source.table, points[start:end], columns, may_skip=True)
    return unplaced


def _stacked(facts: Sequence[Facts], names: Sequence[str]) -> Matrix:
    """The first rows that give all of these."""
    parts = [
        np.column_stack([own[name][:_SAMPLE] for name in names]) for own in facts if own.keys() >= set(names)
    ]
    rows = np.vstack([np.empty((0, len(names))), *parts])
    return rows[~np.isnan(rows).any(axis=1)]


def _are_degrees_and_heights(
    facts: Sequence[Facts], covariates: Sequence[str], settings: DataSettings
) -> bool:
    """As a GIS exports points. Taken as planar, they would be a needle: a few units wide and thousands high."""
    rows = _stacked(facts, PLANAR)
    if settings.x or settings.y or {"x", "y"} & set(covariates) or not len(rows):
        return False
    plane, z = rows[:, :2], rows[:, 2]
    is_needle = max(np.ptp(z), np.abs(z).max() * (np.ptp(z) == 0)) > 10 * np.ptp(plane, axis=0).max()
    return (
        bool(is_needle)
        and look_like_degrees(plane)
        and within_degrees(plane)
        and np.abs(plane[:, 1]).max() <= 90
    )


def _levels(source: InputFile, own: Facts, ground: Sequence[str], z: Vector) -> tuple[int, int]:
    """How many places the file has, and how many levels at them."""
    if own.keys() >= set(ground):
        place = np.column_stack([own[axis][:_SAMPLE] for axis in ground])
    else:
        ids = [
            cell for cell, _ in zip(source.table.columns[source.sensor or 0], range(_SAMPLE), strict=False)
        ]
        place = np.unique(ids, return_inverse=True)[1].astype(float)[:, None]
    rows = np.column_stack([place, z[:_SAMPLE]])
    rows = rows[~np.isnan(rows).any(axis=1)]
    return by_position(rows[:, :-1])[1], by_position(rows)[1]


def _has_levels(
    sources: Sequence[InputFile],
    facts: Sequence[Facts],
    ground: Sequence[str],
    covariates: Sequence[str],
    account: Account,
) -> bool:
    """Whether z is a coordinate, with several levels at a place; or only the height of each place."""
    having = [(source, own) for source, own in zip(sources, facts, strict=True) if "z" in own]
    rows = _stacked(facts, [*ground, "z"])
    counts = [_levels(source, own, ground, own["z"]) for source, own in having if not source.axes]
    counts.append((by_position(rows[:, :-1])[1], by_position(rows)[1]))
    places, levels = max(counts, key=lambda count: count[1] / max(count[0], 1))
    if len(ground) == 2 and levels >= _PROFILES * places > 0:
        account.note(f"Places have several levels of z, so the field is 3-D. {flag('z', '')} averages them.")
        return True
    if len(ground) == 2 and "z" not in covariates:
        advice = f"so z is no coordinate. For a 3-D field use {flag('z', _name(having[0][0], 'z'))}"
        if levels > places:
            account.warn(f"Only a few places have several levels of z, {advice}")
        else:
            account.note(f"Each place has one height, {advice}")
    return False


def _warn_of_depths(
    sources: Sequence[InputFile], facts: Sequence[Facts], ground: Sequence[str], account: Account
) -> None:
    source, own = sources[-1], facts[-1]
    names = [plain_name(name_and_unit(name)[0]) for name in source.table.names]
    # Over time, the elevation that a GPS gives varies too.
    vertical = (*_DEPTHS, *(() if source.time.columns else _ELEVATIONS))
    at = next((names.index(name) for name in vertical if name in names), None)
    if at is None or at == source.value or at in (*source.facts.values(), *dict(source.where)):
        return
    try:
        depth = Numbers(source.table, DataSettings.model_construct(None), None).read(at, "z")
    except InputError:
        return
    places, levels = _levels(source, own, ground, depth)
    if levels >= _PROFILES * places > 0:
        account.warn(
            f"Places have readings at several values of {source.table.label(at)}, which were mapped as one surface. "
            f"For a 3-D field use {flag('z', source.table.names[at])}",
            topic="mixture",
        )
