"""Positions in one cell, such as "48.3, 2.1" or "POINT (2.1 48.3)", made into a column for each coordinate."""

import re
import struct
from dataclasses import replace

import numpy as np

from ....model.arrays import Matrix
from ....model.errors import InputError
from ...crs import is_geographic, look_like_degrees, within_degrees
from ..account import Account
from ..advice import flag
from ..formats.table import END, Cells, Table
from ..formats.typed import with_points
from ..settings import DataSettings
from .cells import degrees, is_missing
from .names import is_position, rank, words
from .roles import column_set

_NUMBER = r"[-+−]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
_WKT = re.compile(
    rf"(?:SRID=(\d+); ?)?(?:MULTI)?POINT ?(ZM|Z|M)? ?\(\(? *({_NUMBER}) +({_NUMBER})"
    rf"(?: +({_NUMBER}))?(?: +{_NUMBER})? *\)?\)",
    re.IGNORECASE,
)
_GEOJSON = re.compile(
    rf"""\{{.*["']coordinates["']: *[(\[] *({_NUMBER}), *({_NUMBER})(?:, *({_NUMBER}))?.*\}}"""
)
_DEGREES = r"""[-+−]?\d+(?:\.\d+)?(?: ?[°º](?: ?[\d.]+ ?['′](?: ?[\d.]+ ?(?:"|″|''))?)?)?"""
_ANGLE = rf"[NSEW] ?{_DEGREES}|{_DEGREES}(?: ?[NSEW])?"
_WITH_COMMA = r"[-+−]?\d+,\d+"
# Some city portals put an address before the pair.
_PAIR = re.compile(
    rf"(?:[^()]*\(|\[|geo:)? *(?:({_WITH_COMMA})(?: *[;/|] *|,? +)({_WITH_COMMA})"
    rf"|({_ANGLE})(?: *[,;/|] *| +|(?<=\d[NS]))({_ANGLE})(?:(?: *[,;] *| +)({_NUMBER}))?) *[)\]]?"
)
_NAMED = re.compile(rf"""\b(lat|lon|lng)[a-z]*["']? ?[:=] ?["']?({_NUMBER})""", re.IGNORECASE)
# Well-known binary in hexadecimal, as PostGIS exports a point: with or without its system, little-endian.
_WKB = re.compile(r"0101000(?:000|020([0-9A-F]{8}))([0-9A-F]{32})", re.IGNORECASE)
_ONE_NUMBER = re.compile(r"[-+−]?\d+(?:[., ]\d{3})*(?:[.,]\d+)?")
_BEGINNINGS = {"lat,lon": "lat", "lon,lat": "lon lng", "x,y": "x xy eas", "y,x": "y yx nor"}
_FIRST_WORDS = {word: order for order, starts in _BEGINNINGS.items() for word in starts.split()}


def with_positions(table: Table, settings: DataSettings, account: Account, *, is_readings: bool) -> Table:
    """The table with a geometry, if a column holds positions and no other columns give them."""
    if (column := _column(table, settings, is_readings)) is None:
        return table
    parts, head = _parts(table, column, settings), table.columns[column].head()
    stated = next(filter(None, map(_WKT.fullmatch, map(_as_wkt, head))), None)
    crs = f"EPSG:{stated[1]}" if stated and stated[1] else None
    shapes = bool(stated) or any(map(_GEOJSON.fullmatch, head))
    order = settings.position_order or _order(table, column, parts, shapes, crs, account)
    if order in ("lat,lon", "y,x"):
        parts[:2] = parts[1::-1]
    remark = f"positions from column {table.label(column)}, as {order.replace(',', ', ')}"
    table = replace(table, crs=crs, remarks=(*table.remarks, remark), spent=table.spent | {column})
    return with_points(table, parts, "lat" in order)


def _column(table: Table, settings: DataSettings, is_readings: bool) -> int | None:
    required = is_readings and settings.sensors is None
    if (given := column_set(table, settings.position, "position", is_readings, required)) is not None:
        return given
    axes = (settings.x, settings.y, settings.lon, settings.lat)
    named = (column_set(table, axis, "", is_readings, False) is not None for axis in axes)
    if table.geometry or settings.position == "" or any(named):
        return None
    pairs = [at for at, name in enumerate(table.names) if _holds_positions(table.columns[at], name)]
    others = [name for at, name in enumerate(table.names) if at not in pairs]
    if not pairs or any(rank(name, axis) is not None for name in others for axis in ("x", "lon", "lat")):
        return None
    if not required and is_readings:
        return None  # the list of sensors gives them
    return max(pairs, key=lambda at: is_position(table.names[at]))


def _holds_positions(cells: Cells, name: str) -> bool:
    def fits(cell: str) -> bool:
        if _ONE_NUMBER.fullmatch(cell) or _split(cell) is None:
            return False
        return (
            is_position(name)
            or len(re.findall(r"\d[.,]\d{3}|°|POINT", cell)) > 1
            or "POINT" in _as_wkt(cell).upper()
        )

    head = [cell for cell in cells.head() if not is_missing(cell)]
    return 2 * sum(map(fits, head)) > len(head)


def _as_wkt(cell: str) -> str:
    """The other forms that say which coordinate is which: well-known binary, R's c(x, y), and named ones."""
    if binary := _WKB.fullmatch(cell):
        x, y = struct.unpack("<2d", bytes.fromhex(binary[2]))
        system = int.from_bytes(bytes.fromhex(binary[1] or ""), "little")
        return f"SRID={system};" * bool(system) + f"POINT ({x} {y})"
    if cell.startswith("c("):
        return "POINT" + cell[1:].replace(",", " ")
    if ":" in cell or "=" in cell:
        named = {name.casefold() == "lat": number for name, number in _NAMED.findall(cell[:300])}
        return f"SRID=4326;POINT ({named[False]} {named[True]})" if len(named) == 2 else cell
    return cell


def _split(cell: str) -> tuple[str, str, str] | None:
    if len(cell) > 300:
        return None
    cell = cell.replace("\xa0", " ")
    if point := _WKT.fullmatch(_as_wkt(cell)):
        return point[3], point[4], "" if (point[2] or "").upper() == "M" else point[5] or ""
    if match := _GEOJSON.fullmatch(cell) or _PAIR.fullmatch(cell):
        first, second, *rest = filter(None, match.groups())
        return first.replace(",", "."), second.replace(",", "."), "".join(rest)
    return None


def _parts(table: Table, column: int, settings: DataSettings) -> list[Cells]:
    parts, row = [Cells(typed=True) for _ in range(3)], 0
    for block in table.columns[column].blocks:
        cells = block.split(END)
        known: dict[str, tuple[str, str, str]] = dict.fromkeys(cells, ("", "", ""))
        for cell in known:
            text = cell.strip()
            if is_missing(text.strip("()[], ")) or text in settings.missing or text.upper().endswith("EMPTY"):
                continue
            if (found := _split(text)) is None:
                where = table.cell(row + cells.index(cell), column)
                advice = f"Use {flag('missing', [*settings.missing, text[:300]])}"
                raise InputError(
                    f"{where} is no position. Add it to data.missing to skip such rows. {advice}"
                )
            known[cell] = found
        for part, texts in zip(parts, zip(*map(known.__getitem__, cells), strict=True), strict=True):
            part.extend(texts)
        row += len(cells)
    return parts


def _order(
    table: Table, column: int, parts: list[Cells], shapes: bool, crs: str | None, account: Account
) -> str:
    """As the format, the hemispheres, the name or the numbers show; else the commoner order, with a warning."""
    first, label, points = "".join(parts[0].head()), table.label(column), _numbers(parts)
    if re.search("[NSEW]", first) and not shapes:
        return "lat,lon" if re.search("[NS]", first) else "lon,lat"
    name = words(re.sub(r"[()\[\]]", " ", table.names[column] if table.names else ""))
    named = next((_FIRST_WORDS[word[:3]] for word in name if word[:3] in _FIRST_WORDS), None)
    if named and not shapes:
        return named
    straight, turned = (bool(len(points)) and within_degrees(pair) for pair in (points, points[:, ::-1]))
    if crs or not (straight or turned) or (shapes and not straight):
        return "lon,lat" if crs and is_geographic(crs, points) else "x,y"
    if not look_like_degrees(points[np.abs(points).max(axis=1) <= 360]):
        orders = "lon,lat" if shapes or not turned else "lat,lon"
        account.warn(
            f"The positions in column {label} were taken as planar x, y. If they are degrees, "
            f"give their order, as in {flag('position_order', orders)}"
        )
        return "x,y"
    if shapes:
        return "lon,lat"
    # One latitude past the pole may be a placeholder, but a few are longitudes.
    beyond = np.count_nonzero((np.abs(points) > 90) & (np.abs(points[:, ::-1]) <= 90), axis=0)
    if beyond.max() > 1 + 10 * beyond.min() or not (straight and turned):
        return "lon,lat" if beyond[0] > beyond[1] else "lat,lon"
    cell = table.columns[column].head()[0]
    as_in_gis = cell[0] == "[" or re.fullmatch(rf"{_NUMBER},{_NUMBER},{_NUMBER}", cell)  # GeoJSON and KML
    order, other = ("lon,lat", "lat,lon") if as_in_gis else ("lat,lon", "lon,lat")
    account.warn(
        f"The order of the coordinates in column {label} is in doubt. They were taken as {order.replace(',', ', ')}. "
        f"If that is wrong, use {flag('position_order', other)}"
    )
    return order


def _numbers(parts: list[Cells]) -> Matrix:
    pairs = set(zip(parts[0], parts[1], strict=True))
    points = np.array(
        sorted([degrees(first, "lon"), degrees(second, "lon")] for first, second in pairs if first)
    )
    points = points.reshape(-1, 2)
    return points[~np.isnan(points).any(axis=1)]
