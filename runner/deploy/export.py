"""A span of a node's past maps as one file: `fieldmesh query --out`."""

import math
from pathlib import Path
from typing import NamedTuple, Self

from ...agents.node.results import NodeEstimate, over_time
from ...agents.node.service import Client
from ...files.outputs.netcdf import Cube, Quantity, write_netcdf
from ...files.outputs.table import write_table
from ...model import limits
from ...model.clock import Seconds, iso, parse_moment
from ...model.errors import InputError
from ...model.extras import require_extra
from ...model.notices import page as say
from ...model.notices.notice import Notice
from ...model.schema import Section, parse
from .querying import Target, calling, find_points

_NEVER = 1e12  # POSIX seconds. A request holds only finite numbers.


class _Spacing(Section):
    every: Seconds


class Export(NamedTuple):
    """Of the maps from `start` to `end`, in POSIX seconds, the first in each `every` seconds, or with 0 all."""

    path: Path
    start: float
    end: float
    every: float

    @classmethod
    def of(cls, path: Path, start: str | None, end: str | None, every: str | None) -> Self:
        """From the command's options."""
        return cls(
            path,
            start=parse_moment(start, "--start") if start else 0.0,
            end=parse_moment(end, "--end") if end else _NEVER,
            every=parse(_Spacing, {"every": every or 0.0}, "query").every,
        )


async def export_span(
    node: Target, points: list[str] | Path, export: Export, timeout: float, ahead: float = 0.0
) -> tuple[int, list[Notice]]:
    """Gives how many maps it wrote, and what must be said of them. `timeout` holds for each map."""
    kind = export.path.suffix.lower()
    if kind not in (".csv", ".nc"):
        raise InputError(f"--out {export.path}: give a name that ends in .csv or .nc.")
    if kind == ".nc":
        require_extra("netCDF4", "A file in NetCDF")
    node, health, sites = await find_points(node, points, timeout)
    async with calling(node, timeout) as client:
        times = await _times(client, export)
        limits.require(
            len(times) * len(sites), limits.POINTS, "points times maps", "Take fewer, with --every."
        )
        maps = {
            time: await client.estimate(sites, fresh=False, timeout=timeout, ahead=ahead, at=time)
            for time in times
        }
    field, notices = over_time(maps), _about(maps)
    if kind == ".csv":
        write_table(export.path, field.columns())
    else:
        quantity = Quantity(health.quantity, health.unit or "", tuple(notice.text for notice in notices))
        write_netcdf(export.path, Cube(field, grid=None, quantity=quantity, crs=None))
    return len(maps), notices


async def _times(client: Client, export: Export) -> list[float]:
    times = await client.history(export.start, export.end)
    if not times:
        kept = await client.history(0.0, _NEVER)
        has = (
            f"Its maps are from {iso(math.floor(kept[0]))} to {iso(math.ceil(kept[-1]))}."
            if kept
            else "See live.history."
        )
        raise InputError(f"the node has kept no map of that span. {has}")
    if not export.every:
        return times
    firsts = {time // export.every: time for time in reversed(times)}
    return sorted(firsts.values())


def _about(maps: dict[float, NodeEstimate]) -> list[Notice]:
    """A file has no summary for each map, so it says which maps have one that is worth asking for."""
    flaws = {
        "partial": [time for time, found in maps.items() if found.summary.partial],
        "unconverged": [time for time, found in maps.items() if not found.summary.converged],
        "warned": [time for time, found in maps.items() if found.summary.notices],
    }
    return [
        say.flawed_maps(flaw, len(times), len(maps), first=iso(math.ceil(times[0] * 1000) / 1000))
        for flaw, times in flaws.items()
        if times
    ]
