"""The points to estimate at."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...model import limits
from ...model.arrays import Matrix, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR, Sites
from ..crs import WGS84, conversion, look_like_degrees
from .account import Account
from .columns.numbers import Numbers
from .columns.positions import with_positions
from .columns.roles import Roles, column_advice
from .columns.time.times import read_times
from .columns.time.zones import to_utc
from .dirt.fixes import require_degrees
from .dirt.marks import skip_marks
from .formats.files import named, read_table
from .formats.nested.document import NOT_JSON
from .formats.rows import CUT_OFF, OVERFULL, STRAY, TOTAL
from .formats.table import Table
from .sensors.coordinates import in_metres
from .settings import DataSettings, zone_of

# Names of columns and rules for numbers and times carry over from the readings; the form of that file does not.
_CARRIED = {
    "position",
    "position_order",
    "decimal",
    "missing",
    "skip_marks",
    "time",
    "date_order",
    "timezone",
}


@dataclass(frozen=True, eq=False)
class PointList:
    sites: Sites  # a covariate is NaN where the file has a hole
    time: Vector | None = None
    warnings: tuple[str, ...] = ()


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
    """A point for each row, in order. The results are matched to the rows by position, so none is skipped.

    `crs` is the sensors' system. The `optional` covariates need no column. Times are read only if `timed`.
    """
    carried = settings.model_dump(include={*axes, *_CARRIED}) if settings else {}
    settings, account = DataSettings.model_construct(None, **carried), Account()
    covariates = [name for name in dict.fromkeys(covariates) if name not in axes]
    table = source if isinstance(source, Table) else read_table(source, str(source), settings)
    table = _whole_table(table, [*axes, *(name for name in covariates if name not in optional)])
    table = with_positions(table, settings, account, is_readings=False)
    roles, numbers = Roles(table, settings, is_readings=False), Numbers(table, settings, None)
    coordinates, facts = _coordinates(table, roles, numbers, axes, crs), dict[str, Vector]()
    for name in covariates:
        if (column := roles.called(name)) is None and name not in optional:
            raise InputError(_absent(table, name, "the mean needs it at every point"))
        facts[name] = values = np.full(len(table), np.nan) if column is None else numbers.read(column, name)
        if name not in optional:
            account.tell(table, np.isnan(values), f'{{}} point(s) have no "{name}", and so no estimate')
        if settings.skip_marks:
            skip_marks(
                [table], [values], f'"{name}", so those points have no estimate', account, is_value=False
            )
        if name not in optional and np.isnan(values).all():
            raise InputError(f'{table.name}: no point has a value of "{name}", which the mean needs.')
    time = _times(table, roles, settings, account) if timed else None
    return PointList(Sites(coordinates, axes, facts), time, account.warnings)


def _absent(table: Table, name: str, why: str) -> str:
    return f'{table.name} has no column "{name}": {why}. {column_advice(table, name)}'


def _coordinates(
    table: Table, roles: Roles, numbers: Numbers, axes: tuple[str, ...], crs: str | None
) -> Matrix:
    ground, target = axes[:2], crs or (WGS84 if axes[:2] == GEOGRAPHIC else None)
    own, why = _own_axes(roles, ground), f"the sensors' coordinates are {', '.join(axes)}"
    columns = {axis: roles.find(axis) for axis in (*own, *axes[2:])}
    if absent := [axis for axis, at in columns.items() if at is None]:
        raise InputError(_absent(table, absent[0], why))
    at = [column or 0 for column in columns.values()]
    points = np.column_stack(list(map(numbers.read, at, columns)))
    if (holes := np.isnan(points)).any():
        row, axis = np.argwhere(holes)[0].tolist()
        advice = "Fill it in, or remove the row."
        raise InputError(
            f"{table.cell(row, at[axis])} is missing, but every point needs its {axes[axis]}. {advice}"
        )
    if own == GEOGRAPHIC:
        require_degrees(table, points[:, :2], at, may_skip=False)
    in_geometry = at[0] in table.geometry.values()
    stated = (table.crs if in_geometry else None) or (WGS84 if own == GEOGRAPHIC != ground else None)
    if stated and target:
        if convert := conversion(stated, target, table.name):
            points[:, :2] = convert(points[:, :2])
        if not np.isfinite(points).all():
            raise InputError(f"{table.name} has points that lie outside the sensors' coordinate system.")
    elif own != ground and not (_may_be_degrees(points[:, :2]) if target else in_geometry and not table.crs):
        raise InputError(_absent(table, ground[0], why))
    if axes == (*GEOGRAPHIC, "z"):
        points[:, 2] = in_metres(points[:, 2], table, at[2])
    return points


def _own_axes(roles: Roles, ground: tuple[str, ...]) -> tuple[str, ...]:
    """The sensors' axes; or the other pair, if the file has it as its geometry or has nothing else."""
    other = PLANAR[:2] if ground == GEOGRAPHIC else GEOGRAPHIC
    if len(ground) == 2 and (roles.taken.keys() >= set(other) or roles.find(ground[0]) is None):
        return other if all(roles.find(axis) is not None for axis in other) else ground
    return ground


def _may_be_degrees(points: Matrix) -> bool:
    """Columns x and y of a GIS export. Unlike sensors, points often lie on whole degrees."""
    return bool((np.abs(points).max(axis=0) <= (360, 90)).all()) and look_like_degrees(points + 0.01)


def _times(table: Table, roles: Roles, settings: DataSettings, account: Account) -> Vector | None:
    if not (columns := roles.time()).columns:
        return None
    ((time, local),) = read_times([(table, columns)], settings)
    if np.isnan(time).any():
        cell = table.cell(int(np.argmax(np.isnan(time))), columns.columns[0])
        raise InputError(f"{cell} is missing, but every point needs its time. Fill it in, or remove the row.")
    if settings.timezone is None:
        return time
    return to_utc(table, time, local, zone_of(settings.timezone), lambda rows: rows.tolist(), account)


def _whole_table(table: Table, needed: list[str]) -> Table:
    for flaw in table.flaws:
        if flaw.what in (CUT_OFF, OVERFULL, STRAY, TOTAL, NOT_JSON):
            raise InputError(
                f"{table.name}, line {flaw.lines[0]}: a line {flaw.what} is no point. Correct or remove it."
            )
    if not len(table):
        raise InputError(f"{table.name} lists no points.")
    limits.require(len(table), limits.POINTS, f"points in {table.name}", "Split the file.")
    if table.names:
        return table
    if len(table.columns) < len(needed) or any(any(column) for column in table.columns[len(needed) :]):
        raise InputError(
            f"{table.name} has no header and {len(table.columns)} column(s), where {', '.join(needed)} are needed. "
            "Add a first line that names the columns."
        )
    return named(table, needed, "")
