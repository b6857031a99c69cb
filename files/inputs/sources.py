"""One file of readings or of sensors, with its columns told apart."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR
from .account import Account
from .columns.cells import is_number
from .columns.joining import column_with, ids_in, named_ids, with_whole_ids
from .columns.numbers import Numbers
from .columns.positions import with_positions
from .columns.quantity import doubt_of_value, find_value
from .columns.roles import Roles, column_set, headerless_advice
from .columns.time.calendar import TimeColumns
from .columns.whole_file import with_id_from_name, with_stated_position
from .columns.wide import lengthened
from .formats.files import named
from .formats.table import Cells, Table
from .settings import DataSettings


class NoPositionsError(InputError):
    """`advice` ends where the flag for a list of sensors goes."""

    def __init__(self, table: Table, has_ids: bool) -> None:
        self.table, self.cause = table, f"{table.name} has no positions. {_about_columns(table)}"
        of_what = "the ids" if has_ids else "the ids, which may be the names of the columns,"
        self.advice = (
            "Name the coordinates with data.x and data.y, or data.lon and data.lat; or give a file that has "
            f"{of_what} and their positions"
        )
        super().__init__(self.cause)


@dataclass(frozen=True, eq=False)
class InputFile:
    table: Table
    numbers: Numbers
    axes: tuple[str, ...]  # on the ground; a height is the fact "z"
    facts: dict[str, int]  # the columns of the coordinates and covariates that it has
    sensor: int | None
    error: int | None
    value: int | None = None
    time: TimeColumns = field(default_factory=TimeColumns)
    where: tuple[tuple[int, str], ...] = ()  # a row counts if it has these cells in these columns

    def describe(self, unused: Sequence[str], geographic: bool) -> str:
        """Which column was taken for what, and how the file was read."""
        as_taken = dict(zip(self.axes, GEOGRAPHIC, strict=False)) if geographic else {}
        facts = {as_taken.get(name, name): at for name, at in self.facts.items()}
        columns = {"sensor": self.sensor, **facts, "value": self.value, "error": self.error}
        parts = [
            self._role(role, [at]) for role, at in columns.items() if at is not None and role not in unused
        ]
        parts += [self._role("time", self.time.columns)] if self.time.columns else []
        return "; ".join([", ".join(parts), *self.table.remarks])

    def _role(self, role: str, columns: Sequence[int]) -> str:
        labels = " and ".join(map(self.table.label, columns))
        return role if labels == f'"{role}"' else f"{role} from column {labels}"


def open_readings(
    table: Table,
    settings: DataSettings,
    covariates: Sequence[str],
    listed: InputFile | None,
    account: Account,
) -> InputFile:
    """`listed` is the list of sensors, if there is one."""
    if not table.names and not any(
        getattr(settings, role) for role in ("sensor", "value", "position", *PLANAR, *GEOGRAPHIC)
    ):
        table = _with_usual_names(table, settings, account)
    ids = Cells() if listed is None else listed.table.columns[listed.sensor or 0]
    if listed and settings.sensor and column_set(table, settings.sensor, "sensor", True, False) is None:
        # The setting may be meant for the list alone.
        named_in_list = column_set(listed.table, settings.sensor, "sensor", False, False) is not None
        settings = settings.model_copy(update={"sensor": None}) if named_in_list else settings
    table = with_positions(with_whole_ids(table, settings), settings, account, is_readings=True)
    table, settings = lengthened(table, settings, ids)
    roles, numbers = Roles(table, settings, is_readings=True), Numbers(table, settings, account)
    sensor, axes, time = roles.find("sensor"), roles.axes(), roles.time()
    if sensor is None and listed:
        if (column := _joining_column(table, roles, listed)) is not None:
            sensor = roles.take("sensor", column)
        elif table.names and settings.sensor is None and (whole := with_id_from_name(table, ids)):
            return open_readings(whole, settings, covariates, listed, account)
        else:
            raise InputError(_no_ids(table))
    if not axes and not listed:
        if "lon" not in table.names and (whole := with_stated_position(table)):
            return open_readings(whole, settings, covariates, listed, account)
        raise NoPositionsError(table, sensor is not None)
    where = tuple((roles.filter(column), cell) for column, cell in settings.where.items())
    had_z = roles.find("z") is not None
    value = find_value(table, roles, numbers, covariates)
    if had_z and "z" not in roles.taken:
        account.note(f'No column is called "value", so {table.label(value)} is the value, not a coordinate.')
    if settings.value is None and (doubt := doubt_of_value(table, roles, value)):
        account.warn(doubt, topic="value")
    facts = _facts(roles, axes[:2], covariates)
    return InputFile(table, numbers, axes[:2], facts, sensor, roles.taken.get("error"), value, time, where)


def open_sensors(
    table: Table, settings: DataSettings, covariates: Sequence[str], log: Table | None, account: Account
) -> InputFile:
    """`log` is a table of readings, which shows what the ids look like."""
    if not len(table):
        raise InputError(f"{table.name} lists no sensors.")
    if not table.names:
        width = _filled_columns(table)
        if not 2 <= width <= 4:
            raise InputError(
                f"{table.name}: which column is which? {headerless_advice(table, 'data.sensors_columns')}"
            )
        table = named(table, ("sensor", *PLANAR[: width - 1]), "data.sensors_columns")
        table = replace(
            table, remarks=(*table.remarks, "no header, so in that order (data.sensors_columns names others)")
        )
    table = with_positions(with_whole_ids(table, settings), settings, account, is_readings=False)
    roles = Roles(table, settings, is_readings=False)
    axes, sensor = roles.axes()[:2], named_ids(table, settings, is_readings=False)
    if log is not None and (sensor is None or "sensor" not in roles.taken):
        sensor = column_with(table, ids_in(log, table, settings), sensor, roles.free())
    if sensor is None:
        raise InputError(_no_ids(table))
    roles.take("sensor", sensor)
    facts = _facts(roles, axes, covariates)
    return InputFile(table, Numbers(table, settings, account), axes, facts, sensor, roles.taken.get("error"))


def _joining_column(table: Table, roles: Roles, listed: InputFile) -> int | None:
    """The readings have no column with a usual name for ids: one that is named as the list's, or holds its ids."""
    free, own = roles.free(), listed.sensor or 0
    likely = (named_ids(table, None, is_readings=True), roles.called(listed.table.names[own]))
    guess = next((column for column in likely if column in free), None)
    return column_with(table, listed.table.columns[own], guess, free)


def _no_ids(table: Table) -> str:
    return (
        f"{table.name} has no sensor ids, which join the readings to data.sensors. {_about_columns(table)} "
        "Name the column of ids with data.sensor. In a table with a column for each sensor, the columns' names "
        "must be the ids of the list; with a file for each sensor, the files' names."
    )


def _with_usual_names(table: Table, settings: DataSettings, account: Account) -> Table:
    """Names for the few shapes of a headerless file that leave little doubt."""
    width, samples = _filled_columns(table), [column.sample() for column in table.columns[:5]]
    numeric = [2 * sum(map(is_number, cells)) >= len(cells) for cells in samples]
    names: tuple[str, ...] = ()
    if settings.sensors is not None:
        names = ("sensor", "value") if width == 2 else ()
    elif all(numeric) and width in (2, 3):
        names = (*PLANAR[: width - 1], "value")
    elif width == 4 and not numeric[0] and all(numeric[1:]):
        names = (
            () if Roles(table, settings, is_readings=True).time().columns else ("sensor", "x", "y", "value")
        )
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
    return {axis: roles.taken[axis] for axis in (*axes, "z") if axis in roles.taken} | columns


def _about_columns(table: Table) -> str:
    return f"Its columns are {table.labels()}." if table.names else headerless_advice(table, "data.columns")
