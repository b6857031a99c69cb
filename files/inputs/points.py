"""The points to estimate at. The results are matched to the rows by position, so no row is skipped or guessed."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...model import limits
from ...model.arrays import Matrix, Vector
from ...model.clock import zone_of
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR, Sites
from ...model.notices import files as say
from ...model.notices.notice import Notice
from ..crs import WGS84, conversion, look_like_degrees
from .account import Account
from .columns import InputFile, about_columns, called, nearest
from .formats import named, read_table
from .marks import marks_of_covariate
from .names import kind_of_level
from .positions import in_metres, read_ground, require_degrees, with_positions
from .settings import DataSettings
from .table import Table
from .times import read_times, to_utc

# Names of columns and rules for numbers and times carry over from the readings; the form of that file does not.
CARRIED = "position position_order decimal missing skip_marks time date_order timezone".split()


@dataclass(frozen=True, eq=False)
class PointList:
    sites: Sites  # a covariate is NaN where the file has a hole
    time: Vector | None = None
    notices: tuple[Notice, ...] = ()


def load_points(
    path: Path, settings: DataSettings | None, axes: tuple[str, ...], covariates: Sequence[str]
) -> Sites:
    """Points that have all their covariates."""
    sites = read_points(path, settings, axes, covariates).sites
    for name, column in sites.covariates.items():
        if np.isnan(column).any():
            raise InputError(f"{path}: point {np.argmax(np.isnan(column)) + 1} lacks its {name}.")
    return sites


def read_points(
    source: Path | Table,
    settings: DataSettings | None,
    axes: tuple[str, ...],
    covariates: Sequence[str],
    *,
    crs: str | None = None,
    optional: Collection[str] = (),
    timed: bool = False,
) -> PointList:
    """`crs` is the sensors' system. The `optional` covariates need no column. Times are read only if `timed`."""
    carried = settings.model_dump(include={*axes, *CARRIED}) if settings else {}
    settings, account = DataSettings.model_construct(None, **carried), Account()
    covariates = [name for name in dict.fromkeys(covariates) if name not in axes]
    table = source if isinstance(source, Table) else read_table(source, source.name, settings)
    table = _whole_table(table, [*axes, *(name for name in covariates if name not in optional)])
    table = with_positions(table, settings, account, is_log=False)
    file = InputFile(table, settings, None, is_log=False)
    coordinates, facts = _coordinates(file, axes, crs, account), dict[str, Vector]()
    for name in covariates:
        if (column := called(table, name)) is None and name not in optional:
            raise _absent(table, name, "the mean needs it at every point")
        facts[name] = values = np.full(len(table), np.nan) if column is None else file.read(column, name)
        if settings.skip_marks:
            values[np.isin(values, marks_of_covariate(values))] = np.nan
        if name not in optional:
            if np.isnan(values).all():
                raise InputError(f'{table.name}: no point has a value of "{name}", which the mean needs.')
            account.count(say.points_without_covariate, table.tally(np.isnan(values)), name=name)
    time = _times(file, account) if timed else None
    return PointList(Sites(coordinates, axes, facts), time, account.notices)


def _absent(table: Table, name: str, why: str) -> InputError:
    return InputError(
        f'{table.name} has no column "{name}": {why}. {nearest(name, table.names)}{about_columns(table)}'
    )


def _coordinates(file: InputFile, axes: tuple[str, ...], crs: str | None, account: Account) -> Matrix:
    table, ground, why = file.table, axes[:2], f"the sensors' coordinates are {', '.join(axes)}"
    # The sensors' axes; or the other pair, if the file has it as its geometry or has nothing else.
    own, other = ground, PLANAR[:2] if ground == GEOGRAPHIC else GEOGRAPHIC
    if len(ground) == 2 and (file.roles.keys() >= set(other) or file.find(ground[0]) is None):
        own = other if all(file.find(axis) is not None for axis in other) else ground
    if len(axes) == 3 and file.find("z") is None:
        levels = [at for at in file.free() if kind_of_level(table.names[at])]
        if len(levels) != 1:
            raise _absent(table, "z", f'{why}. For a flat map of all levels, set data.z = ""')
        file.take("z", levels[0])
    for axis in own:
        if file.find(axis) is None:
            raise _absent(table, axis, why)
    points = np.column_stack(
        [*read_ground(file, own, account), *(file.read(file.roles[z], z) for z in axes[2:])]
    )
    for row, axis in np.argwhere(np.isnan(points))[:1].tolist():
        cell = table.cell(row, file.roles[(*own, "z")[axis]])
        raise InputError(
            f"{cell} is missing, but every point needs its {axes[axis]}. Fill it in, or remove the row."
        )
    if own == GEOGRAPHIC:
        require_degrees(file, np.arange(len(table)), points[:, :2])
    in_geometry = file.roles[own[0]] in table.geometry.values()
    target = crs or (WGS84 if ground == GEOGRAPHIC else None)
    stated = (table.crs if in_geometry else None) or (WGS84 if own == GEOGRAPHIC != ground else None)
    if convert := conversion(stated, target, table.name):
        points[:, :2] = convert(points[:, :2])
        if not np.isfinite(points).all():
            raise InputError(f"{table.name} has points that lie outside the sensors' coordinate system.")
    elif own != ground and not (stated and target):
        # A GIS exports degrees as x and y. Unlike sensors, points often lie on whole ones.
        as_degrees = (np.abs(points[:, :2]) <= (360, 90)).all() and look_like_degrees(points[:, :2] + 0.01)
        if not (as_degrees if target else in_geometry and not table.crs):
            raise _absent(table, ground[0], why)
    if axes == (*GEOGRAPHIC, "z"):
        points[:, 2] = in_metres(points[:, 2], file)
    return points


def _times(file: InputFile, account: Account) -> Vector | None:
    file.find_time()
    if not file.time:
        return None
    (times,) = read_times([(file.table, file.time)], file.settings)
    for row in np.flatnonzero(np.isnan(times.seconds))[:1].tolist():
        cell = file.table.cell(row, next(iter(file.time.values())))
        raise InputError(f"{cell} is missing, but every point needs its time. Fill it in, or remove the row.")
    return to_utc(file.table, times, zone_of(file.settings.timezone), list(file.roles.values()), account)


def _whole_table(table: Table, needed: list[str]) -> Table:
    for flaw, lines in table.flaws.items():
        if flaw not in ("comment", "padded"):
            raise InputError(
                f"{table.name}, line {lines[0]}: a line {say.FLAWS[flaw]} is no point. Correct or remove it."
            )
    if not len(table):
        raise InputError(f"{table.name} lists no points.")
    limits.require(len(table), limits.POINTS, f"points in {table.name}", "Split the file.")
    if table.has_header:
        return table
    if len(table.columns) < len(needed) or any(column.sample for column in table.columns[len(needed) :]):
        raise InputError(
            f"{table.name} has no header and {len(table.columns)} column(s), where {', '.join(needed)} are needed. "
            "Add a first line that names the columns."
        )
    return named(table, tuple(needed), "")
