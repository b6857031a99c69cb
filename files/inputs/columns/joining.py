"""Which columns hold the ids that join a table of readings to a list of sensors."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import islice

from ..formats.table import END, Cells, Table
from ..settings import DataSettings
from .cells import is_number
from .names import has_role, id_key, plain_name, rank
from .roles import Roles
from .units import name_and_unit

_VAGUE = ("name", "location", "label", "code", "point")  # too vague for ids, unless there must be some
_EPA_PARTS = (("statecode",), ("countycode",), ("sitenum", "sitenumber"))
_SAMPLE = 2_000  # ids


def named_ids(table: Table, settings: DataSettings | None, *, is_readings: bool) -> int | None:
    """The column that the settings or the names give."""
    if settings and (column := Roles(table, settings, is_readings=is_readings).find("sensor")) is not None:
        return column
    return next((at for at, name in enumerate(table.names) if plain_name(name) in _VAGUE), None)


def ids_in(log: Table, listed: Table, settings: DataSettings) -> list[str]:
    """Some of the ids of a table of readings: those of its column of ids, or else the names of its columns."""
    names = [name for name in (settings.sensor,) if isinstance(name, str) and name in log.names]
    ranked = sorted(
        (place, at) for at, name in enumerate(log.names) if (place := rank(name, "sensor")) is not None
    )
    columns = [
        *map(log.names.index, names),
        *(at for _, at in ranked),
        named_ids(log, None, is_readings=True),
        *_shared(log, listed),
    ]
    columns = [at for at in columns if at is not None]
    if isinstance(settings.sensor, int) or not log.names:
        return []
    if columns:
        return log.columns[columns[0]].sample()
    texts = [cell for column in log.columns[:10] for cell in column.sample()[:100] if cell[0].isalpha()]
    return [*(name_and_unit(name)[0] for name in log.names[1:]), *texts]


def _shared(log: Table, listed: Table) -> list[int]:
    """The columns whose names both tables have. Those that tell most of the list's rows apart come first."""

    def distinct(at: int) -> int:
        return len(set(islice(listed.columns[listed.names.index(log.names[at])], 10 * _SAMPLE)))

    shared = [at for at, name in enumerate(log.names[:100]) if name in listed.names and not has_role(name)]
    return sorted(shared, key=distinct, reverse=True)


def column_with(table: Table, ids: Iterable[str], guess: int | None, free: Collection[int]) -> int | None:
    """`guess`, if it holds any of the ids; else a column that holds most of them; else `guess` all the same."""
    keys = _keys(islice(ids, _SAMPLE))
    if not keys or (
        guess is not None and any(keys & _keys(block.split(END)) for block in table.columns[guess].blocks)
    ):
        return guess

    def share(column: int) -> float:
        cells = table.columns[column]
        own = _keys(islice(cells, 10 * _SAMPLE))
        # Small numbers match by chance.
        if all(is_number(key) and len(key) < 4 for key in own & keys):
            return 0
        return len(own & keys) / min(len(own), len(keys))

    best = max(islice(free, 100), key=share, default=None)
    return best if best is not None and share(best) >= 0.5 else guess


def _keys(ids: Iterable[str]) -> set[str]:
    return set(id_key(END.join(map(str.strip, ids))).split(END)) - {""}


def with_whole_ids(table: Table, settings: DataSettings) -> Table:
    """In the US EPA's tables a site's number is unique only within its county, so the id is all three."""
    names = [plain_name(name) for name in table.names]
    parts = [at for spellings in _EPA_PARTS for at, name in enumerate(names) if name in spellings]
    if len(parts) != 3 or settings.sensor is not None or "sensor" in names:
        return table
    ids = Cells()
    for blocks in zip(*(table.columns[at].blocks for at in parts), strict=True):
        ids.extend(map("-".join, zip(*(block.split(END) for block in blocks), strict=True)))
    remark = f"ids from columns {table.labels(parts)}"
    return replace(
        table, names=(*table.names, "sensor"), columns=[*table.columns, ids], remarks=(*table.remarks, remark)
    )
