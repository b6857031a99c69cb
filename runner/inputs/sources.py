"""One file of readings or of sensors, with its columns told apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR
from .account import Account
from .columns.names import plain_name
from .columns.numbers import Numbers, is_number
from .columns.roles import Roles, headerless_advice
from .formats.files import named, read_table
from .formats.table import Table
from .settings import DataSettings


@dataclass(frozen=True, eq=False)
class InputFile:
    table: Table
    numbers: Numbers
    axes: tuple[str, ...]
    facts: dict[str, int]  # the columns of the coordinates and covariates that it has
    sensor: int | None
    value: int | None = None
    time: tuple[int, ...] = ()
    where: tuple[tuple[int, str], ...] = ()  # a row counts if it has these cells in these columns

    def describe(self) -> str:
        """Which column was taken for what, and how the file was read."""
        columns = {"sensor": self.sensor, **self.facts, "value": self.value}
        parts = [self._role(role, [column]) for role, column in columns.items() if column is not None]
        parts += [self._role("time", self.time)] if self.time else []
        return "; ".join([", ".join(parts), *self.table.remarks])

    def _role(self, role: str, columns: Sequence[int]) -> str:
        labels = " and ".join(map(self.table.label, columns))
        return role if labels == f'"{role}"' else f"{role} from column {labels}"


def open_readings(
    path: Path, name: str, settings: DataSettings, covariates: Sequence[str], account: Account
) -> InputFile | None:
    """None for a file with no rows."""
    table = named(read_table(path, name, settings), settings.columns, "data.columns")
    account.flaws(table)
    if not len(table):
        return None
    if not table.names and not any(
        getattr(settings, role) for role in ("sensor", "value", *PLANAR, *GEOGRAPHIC)
    ):
        table = _with_usual_names(table, settings, account)
    roles, numbers = Roles(table, settings, is_readings=True), Numbers(table, settings, account)
    sensor, axes, time = roles.find("sensor"), roles.axes(), roles.time()
    if sensor is None and settings.sensors is not None:
        sensor = _joining_column(table, roles)
    if not axes and settings.sensors is None:
        raise InputError(
            f"{name} has no positions. {_about_columns(table)} Name the coordinates with data.x and "
            "data.y, or data.lon and data.lat; or give a file of positions as data.sensors."
        )
    where = tuple((roles.filter(column), cell) for column, cell in settings.where.items())
    value = roles.value(numbers, covariates)
    if axes[-1:] == ("z",) and "z" not in roles.taken:
        axes = axes[:-1]
        account.note(f'No column is called "value", so {table.label(value)} is the value, not a coordinate.')
    return InputFile(table, numbers, axes, _facts(roles, axes, covariates), sensor, value, time, where)


def open_sensors(
    path: Path, name: str, settings: DataSettings, covariates: Sequence[str], account: Account
) -> InputFile:
    table = named(read_table(path, name, settings), settings.sensors_columns, "data.sensors_columns")
    account.flaws(table)
    if not len(table):
        raise InputError(f"{name} lists no sensors.")
    if not table.names:
        width = _filled_columns(table)
        if not 2 <= width <= 4:
            raise InputError(
                f"{name}: which column is which? {headerless_advice(table, 'data.sensors_columns')}"
            )
        names = ("sensor", *PLANAR[: width - 1])
        table = named(table, names, "data.sensors_columns")
        table = replace(
            table, remarks=(*table.remarks, "no header, so in that order (data.sensors_columns names others)")
        )
    roles = Roles(table, settings, is_readings=False)
    sensor, axes = roles.find("sensor"), roles.axes()
    sensor = _joining_column(table, roles) if sensor is None else sensor
    return InputFile(table, Numbers(table, settings, account), axes, _facts(roles, axes, covariates), sensor)


def _joining_column(table: Table, roles: Roles) -> int:
    """With a file of sensors there must be ids, so names will do that would else be too vague."""
    for column, name in enumerate(table.names):
        if (
            plain_name(name) in ("name", "location", "label", "code", "point")
            and column not in roles.taken.values()
        ):
            roles.taken["sensor"] = column
            return column
    raise InputError(
        f"{table.name} has no sensor ids, which join the readings to data.sensors. {_about_columns(table)} "
        "Name the column of ids with data.sensor."
    )


def _with_usual_names(table: Table, settings: DataSettings, account: Account) -> Table:
    """Names for the few shapes of a headerless file that leave little doubt."""
    width, samples = _filled_columns(table), [column.sample() for column in table.columns]
    numeric = [2 * sum(map(is_number, cells)) >= len(cells) for cells in samples]
    names: tuple[str, ...] = ()
    if settings.sensors is not None:
        names = ("sensor", "value") if width == 2 else ()
    elif all(numeric) and width in (2, 3):
        names = (*PLANAR[: width - 1], "value")
    elif (
        not numeric[0]
        and all(numeric[1:])
        and width == 4
        and not Roles(table, settings, is_readings=True).time()
    ):
        names = ("sensor", "x", "y", "value")
    if not names:
        raise InputError(f"{table.name}: which column is which? {headerless_advice(table, 'data.columns')}")
    account.warn(
        f"{table.name} has no header, so its columns were taken as {', '.join(names)}. data.columns names them.",
        topic="headerless",
    )
    return named(table, names, "data.columns")


def _filled_columns(table: Table) -> int:
    return max((at + 1 for at, column in enumerate(table.columns) if any(column)), default=0)


def _facts(roles: Roles, axes: tuple[str, ...], covariates: Sequence[str]) -> dict[str, int]:
    found = {name: roles.called(name) for name in covariates if name not in axes}
    columns = {name: at for name, at in found.items() if at is not None and at != roles.taken.get("value")}
    return {axis: roles.taken[axis] for axis in axes} | columns


def _about_columns(table: Table) -> str:
    return f"Its columns are {table.labels()}." if table.names else headerless_advice(table, "data.columns")
