"""A file for each sensor, which gives its position above the header, or its id only in the file's name."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath

from ..formats.table import END, Cells, Table
from .cells import degrees
from .names import id_key, rank

_STATEMENT = re.compile(r"[#% ]*+([^:=]{1,40}+)[:=][ :]*+(.{1,60})")


def with_stated_position(table: Table) -> Table | None:
    """From lines such as "# Latitude: 46.5" or "LONGITUDE:;11,25". None if there is not one of each."""
    found: dict[str, set[str]] = {"lon": set(), "lat": set()}
    for row in table.preamble:
        cells = [cell.strip() for cell in row if cell.strip()]
        if statement := _STATEMENT.fullmatch((" " if table.delimiter == " " else ":").join(cells)):
            for axis, texts in found.items():
                if rank(statement[1], axis) is not None and ":" not in statement[2]:
                    texts.update(() if math.isnan(degrees(statement[2], axis)) else [statement[2]])
    if any(len(texts) != 1 for texts in found.values()):
        return None
    return _with_constants(
        table, {axis: min(texts) for axis, texts in found.items()}, "position from above the header"
    )


def with_id_from_name(table: Table, ids: Cells) -> Table | None:
    """None unless the file's name is one of these ids, or has exactly one between its separators."""
    stem, spelled = PurePath(table.name.removesuffix(".gz")).stem, {id_key(one): one for one in ids}
    parts = re.split(r"([-_. ])", stem[:200])
    runs = {
        "".join(parts[start:end])
        for start in range(0, len(parts), 2)
        for end in range(start + 1, len(parts) + 1, 2)
    }
    # The day in "log_2021-03-04" is no sensor 4.
    runs -= {
        part for date in re.findall(r"\d{4}[-_.]\d\d(?:[-_.]\d\d)?", stem) for part in re.split("[-_.]", date)
    }
    found = [run for run in runs if run and id_key(run) in spelled]
    found = [run for run in found if not any(run != other and run in other for other in found)]
    if len(found) != 1:
        return None
    return _with_constants(table, {"sensor": spelled[id_key(found[0])]}, "id from the file's name")


def _with_constants(table: Table, cells: Mapping[str, str], remark: str) -> Table:
    sizes = [block.count(END) + 1 for block in table.columns[0].blocks]
    added = [Cells([END.join([cell] * size) for size in sizes]) for cell in cells.values()]
    return replace(
        table,
        names=(*table.names, *cells),
        columns=[*table.columns, *added],
        remarks=(*table.remarks, remark),
    )
