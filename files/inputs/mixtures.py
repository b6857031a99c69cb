"""Columns that change what the readings mean: their quantity, their unit, indoors or out; and running totals.

A mixture is never mapped as one. Units are converted. For the rest the user must choose.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...model.arrays import Indices, Mask, Vector
from ...model.clock import Clock, usual_step
from ...model.errors import InputError
from ...model.notices import files as say
from ...model.notices.files import some
from ...model.units import canonical, converter, is_unit, same_unit
from .account import Account, ChoiceError, Question
from .columns import InputFile
from .dataset import Dataset
from .names import name_and_unit, plain_name, words
from .numbers import Numbers, is_missing, is_number
from .table import Column, groups
from .times import is_clock, is_date

_UNIT_COLUMNS = """unit units uom unitofmeasure unitsofmeasure unitofmeasurement unitcode resultunit resultunits einheit
    unité unitédemesure unidad unidade unità eenheid""".split()
_KIND_COLUMNS = """parameter parametername variable quantity pollutant analyte valuetype element datatype
    characteristicname resultcharacteristic determinand parameterid elementid variablename airpollutant pollutantid
    phenomenon species polluant schadstoff inquinante contaminante magnitud parametro parámetro""".split()
_INDOORS = re.compile(r"inside|indoors?|interior|internal|innen|intérieur|binnen")
_OUTDOORS = re.compile(r"outside|outdoors?|exterior|external|ambient|au(?:ss|ß)en|extérieur|buiten")
_INDOOR_COLUMN = re.compile(r"(?:is|location)?(?:indoors?|outdoors?|inside|outside)|locationtype")
_YES_OR_NO = {"0", "1", "true", "false", "yes", "no"}
_WHEN = {"time", "timestamp", "date", "minute", "hour", "day", "week", "month", "season", "year", "period"}
_TOTALS = re.compile(
    r"tot(?:al)?|(?:ac)?cum.*|counter|(?:odo)?meter|sum|kwh|energy|.*rain.*|pre?ci?p.*|volume|pulses|tips"
)
_SAMPLE = 100_000  # rows


def _choice(file: InputFile, name: str, cause: str, counts: Counter[str]) -> ChoiceError:
    """The commonest comes first."""
    where = {key: cells[0] if len(cells) == 1 else list(cells) for key, cells in file.settings.where.items()}
    cells = [cell for cell, _ in counts.most_common()]
    options = {cell: {"where": {**where, name: cell}} for cell in cells}
    options["all as one"] = {"where": {**where, name: []}}
    cause = f'{file.table.name}: {cause}: column "{name}" has {some(cells)}.'
    return ChoiceError(
        Question(cause, options, "An empty list in place of the cell takes all. Choose one, as in")
    )


def _counts(column: Column, rows: Mask) -> Counter[str]:
    """Of the cells that are not empty. No other word is missing here: "Na" is sodium."""
    counts = np.bincount(column.codes[rows], minlength=len(column.texts)).tolist()
    return Counter({text: count for text, count in zip(column.texts, counts, strict=True) if text and count})


def _kind_columns(log: InputFile) -> list[int]:
    names = log.table.names
    leaves = [
        plain_name(name.rpartition(".")[2] if re.match(r"variable\.|.*\.parameter$", name) else name)
        for name in names
    ]
    return [at for at in log.free() if leaves[at] in _KIND_COLUMNS]


def _unit_column(log: InputFile) -> int | None:
    """One that is named after the value comes before a general one."""
    names, value = log.table.names, log.roles["value"]
    own = [plain_name(names[value]) + ending for ending in ("unit", "units", "unitcode")]
    found = [at for at in log.free() if plain_name(names[at]) in own]
    found += [at for at in log.free() if at == value + 1 and words(names[at])[-2:] == ("unit", "code")]
    found += [
        at for at in log.free() if plain_name(re.sub(r"^variable\.(.*\.)?", "", names[at])) in _UNIT_COLUMNS
    ]
    return next(iter(found), None)


def require_one_kind(files: Sequence[InputFile], used: Sequence[Mask]) -> None:
    """By the columns whose names or cells say that they tell quantities apart, or indoors from outdoors."""
    kinds: dict[str, Counter[str]] = {}
    for file, rows in zip(files, used, strict=True):
        table, quantities = file.table, _kind_columns(file) if file.is_log else []
        for at in file.free()[:200]:
            name, column = table.names[at], table.columns[at]
            if not name or at in file.filters or not (at in quantities or _may_tell_indoors(name, column)):
                continue
            if file.is_log and len(column.texts) > 1:
                rows = rows & ~table.columns[file.roles["value"]].where(is_missing)
            counts = kinds[name] = kinds.get(name, Counter()) + _counts(column, rows)
            cells = {text.casefold() for text in counts}
            # "Ozone" and "OZONE" are one quantity, and "CO" and "Co" are two.
            if at in quantities and len(counts if len(max(cells, default="")) < 3 else cells) > 1:
                raise _choice(file, name, "the readings are of several quantities", counts)
            in_words = any(map(_INDOORS.fullmatch, cells)) and any(map(_OUTDOORS.fullmatch, cells))
            if in_words or len(cells & _YES_OR_NO) > 1:
                raise _choice(file, name, "some sensors are indoors and some outdoors", counts)


def _may_tell_indoors(name: str, column: Column) -> bool:
    cells = set(map(str.casefold, column.head))
    if _INDOOR_COLUMN.fullmatch(plain_name(name)):
        return len(column.texts) <= 4
    return any(_INDOORS.fullmatch(cell) or _OUTDOORS.fullmatch(cell) for cell in cells)


def quantity_name(log: InputFile, used: Mask) -> str:
    header = log.table.names[log.roles["value"]]
    if plain_name(name := name_and_unit(header)[0]) == "value":
        kinds = (_counts(log.table.columns[at], used) for at in _kind_columns(log))
        name = next((min(counts) for counts in kinds if len(counts) == 1), name)
    return name[:200] or "value"


def to_one_unit(logs: Sequence[InputFile], numbers: Sequence[Numbers], account: Account) -> str:
    """Convert the values to the unit that is set, or else to the commonest, if they have several. Returns the unit."""
    found = [_units_of(log, own) for log, own in zip(logs, numbers, strict=True)]
    counts = Counter[str]()
    for units in found:
        counts.update({unit: int(np.count_nonzero(rows)) for unit, rows in units.items()})
    given, known = logs[0].settings.unit, [unit for unit, count in counts.most_common() if count]
    if all(same_unit(known[0], unit) for unit in known):
        return next(iter(known), "") if given is None else given
    target = given if given and converter(known[0], given) else known[0]
    for log, own, units in zip(logs, numbers, found, strict=True):
        for unit, rows in units.items():
            if not rows.any() or same_unit(unit, target):
                continue
            column = _unit_column(log)
            if convert := converter(unit, target):
                own.values[rows] = convert(own.values[rows])
                account.count(say.units_converted, log.table.tally(rows), source=unit, target=target)
            elif column is None or unit not in log.table.columns[column].texts:
                place = log.table.tally(rows)[1]
                raise InputError(
                    f'{place}: the readings have different units, and "{unit}" cannot be converted to "{target}".'
                )
            elif column not in log.filters:
                raise _choice(
                    log, log.table.names[column], "the readings have units that cannot be converted", counts
                )
    return target if given is None else given


def _units_of(log: InputFile, numbers: Numbers) -> dict[str, Mask]:
    """The rows in each unit: by their own cells, else the row of units or the name, else a column of units."""
    left, found = ~np.isnan(numbers.values), dict[str, Mask]()
    for unit, rows in numbers.units().items():
        found[unit] = np.zeros(len(left), bool)
        found[unit][rows], left[rows] = left[rows], False
    stated, at = log.unit(log.roles["value"]), _unit_column(log)
    listed = {stated: left} if stated else {}
    if not stated and at is not None:
        column = log.table.columns[at]
        units = [unit for unit in column.texts if unit in ("m", "mm") or not is_missing(unit)]
        # A column "unit" may also number instruments, or name formations of rock.
        are_names = all(
            re.fullmatch(r"[A-Z][a-z]{3,}[\w ]*|\w*\d", unit) and not is_unit(canonical(unit))
            for unit in units
        )
        if len(units) == 1 or (len(units) < 100 and not are_names):
            listed = {unit: left & column.where(unit.__eq__) for unit in units}
    for unit, rows in listed.items():
        name = unit.removeprefix("wmoUnit:")[:60]
        found[name] = found[name] | rows if name in found else rows
    return found


def require_no_hidden_kinds(log: InputFile, sensor: Indices, value: Vector, time: Vector | None) -> None:
    """Whatever its name, a column tells quantities apart if it explains why a sensor has several readings at once."""
    table = log.table
    columns = [at for at in log.free()[:100] if table.names[at] and at not in log.filters]
    # With no times, a column of numbers may well be the time.
    columns = [at for at in columns if time is not None or not table.columns[at].mostly(is_number)]
    columns = [at for at in columns if not _tells_when(table.names[at], table.columns[at])]
    if not columns:
        return
    rows = np.flatnonzero(~np.isnan(value) & (sensor >= 0))
    rows = rows[sensor[rows] % (1 + len(rows) // _SAMPLE) == 0][: 2 * _SAMPLE]  # whole sensors
    group = groups(sensor[rows], *([] if time is None else [time[rows]]))[0]
    repeated = np.bincount(group)[group] > 1
    rows, group = rows[repeated], groups(group[repeated])[0]
    if len(set(group.tolist())) < 5:
        return
    ranks = np.searchsorted(np.sort(value[rows]), value[rows])  # lest the largest numbers hide the others
    apart = ranks - (np.bincount(group, ranks) / np.bincount(group))[group]
    # Twin instruments also differ, and always in one direction, but by little beside the readings' own spread.
    best, found = max(0.7 * float(apart @ apart), 0.03 * len(rows) * float(ranks.var())), None
    # Of two alike, the one in words.
    for at in sorted(columns, key=lambda at: table.columns[at].mostly(is_number)):
        kinds, kind = table.columns[at].take(rows).distinct
        explained = float((np.bincount(kind, apart) ** 2 / np.bincount(kind)).sum())
        if len(kinds) <= min(50, len(rows) / 5) and explained > best * (1 + 1e-9):
            best, found = explained, at
    if found is not None and (counts := _counts(table.columns[found], ~np.isnan(value))):
        raise _choice(log, table.names[found], "each sensor's readings are of several kinds", counts)


def _tells_when(name: str, column: Column) -> bool:
    """Also where data.time passes it over. Readings of different times are of one kind."""
    return not _WHEN.isdisjoint(words(name)) or column.mostly(lambda text: is_date(text) or is_clock(text))


def _rises(data: Dataset, time: Vector) -> tuple[Indices, Indices, Mask]:
    """The earlier and the later row of each of the sensors' intervals, and whether a counter began anew in it."""
    order = np.lexsort((time, data.sensor))
    within = (np.diff(data.sensor[order]) == 0) & (np.diff(time[order]) > 0)
    earlier, later = order[:-1][within], order[1:][within]
    return earlier, later, data.value[later] < data.value[earlier] / 2


def require_no_totals(data: Dataset, source: str) -> None:
    """A running total never falls, but for a new start near zero."""
    if data.time is None or data.value.min() < 0:
        return
    few = data.without_readings(data.sensor % (1 + len(data.value) // _SAMPLE) > 0)
    earlier, later, anew = _rises(few, np.asarray(few.time))
    change = few.value[later] - few.value[earlier]
    rises = np.sum(change > 0)
    falls = np.sum((change < 0) & ~anew)
    sensors = len(np.unique(few.sensor))
    if any(map(_TOTALS.fullmatch, words(data.name))):
        is_total = rises >= max(4 * sensors, 10) and falls <= rises / 50 and anew.sum() <= rises / 3
    else:  # a morning warms every sensor too, but by more than they differ
        rise = change[change > 0].sum() / sensors
        is_total = (
            rises >= max(10 * sensors, 100)
            and not falls
            and anew.sum() <= rises / 50
            and few.value.std() > rise
        )
    if is_total:
        cause = f'{source}: "{data.name}" only ever rises, as a running total does.'
        options = {"map its increase": {"counter": True}, "map it as it stands": {"counter": False}}
        raise ChoiceError(
            Question(
                cause,
                options,
                "With data.counter = false it is mapped as it stands. To map its increase, use",
            )
        )


def increases(data: Dataset, timed: bool, step: float | None, zone: str | None, account: Account) -> Dataset:
    """Of running totals: each sensor's increase over the whole span; or if `timed`, within a step of that length."""
    if data.time is None or not len((rises := _rises(data, data.time))[0]):
        raise InputError("data.counter needs the readings' times, and two readings of a sensor.")
    (earlier, later, anew), time = rises, data.time
    increase = data.value[later] - np.where(anew, 0, data.value[earlier])
    lengths = time[later] - time[earlier]
    account.note(
        f"The readings are running totals, so their increase is mapped. They start anew {anew.sum():,} time(s)."
    )
    sensor = data.sensor[later]
    if timed:
        clock = Clock(step or usual_step(sensor, time[earlier], zone) or float(np.median(lengths)), zone)
        number = clock.number(time[earlier])
        value = increase * (clock.start(number + 1) - clock.start(number)) / lengths
        return replace(data.take(earlier), value=value, error=None, censored=None)
    if data.position is not None:
        raise InputError(
            "data.counter: a moving sensor's increase over the whole span has no place. Add [time]."
        )
    total, covered = np.bincount(sensor, increase), np.bincount(sensor, lengths)
    whole = covered >= 0.9 * np.median(covered[covered > 0])
    if partial := [data.ids[at] for at in np.flatnonzero(~whole & (covered > 0)).tolist()]:
        account.tell(say.totals_incomplete(len(partial), partial[:5]))
    last = np.zeros(len(whole), np.int64)
    last[sensor] = later
    return replace(data.take(last[whole]), value=total[whole], error=None, censored=None).each_quantity(
        lambda part: replace(part, time=None)
    )
