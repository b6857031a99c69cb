"""Positions as files write them: both coordinates in one cell, a GPS's degrees and minutes, and placeholders."""

import re
import struct
from dataclasses import replace

import numpy as np

from ...model.arrays import Mask, Matrix, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, Sites
from ...model.geometry.space import EARTH_RADIUS, ground_positions
from ...model.marks import is_mark
from ...model.notices import files as say
from ...model.notices.files import flags
from ..crs import is_geographic, look_like_degrees, within_degrees
from .account import Account, ChoiceError, Question
from .columns import InputFile, about_columns, column_set
from .names import is_position, suits, words
from .numbers import HEMISPHERES, degrees, is_missing
from .settings import DataSettings
from .table import Column, Table, groups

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
# Some city portals put an address before the pair.
_PAIR = re.compile(
    r"(?:[^()]*\(|\[|geo:)? *(?:([-+−]?\d+,\d+)(?: *[;/|] *|,? +)([-+−]?\d+,\d+)"
    rf"|({_ANGLE})(?: *[,;/|] *| +|(?<=\d[NS]))({_ANGLE})(?:(?: *[,;] *| +)({_NUMBER}))?) *[)\]]?"
)
_NAMED = re.compile(rf"""\b(lat|lon|lng)[a-z]*["']? ?[:=] ?["']?({_NUMBER})""", re.IGNORECASE)
# Well-known binary in hexadecimal, as PostGIS exports a point: with or without its system, little-endian.
_WKB = re.compile(r"0101000(?:000|020([0-9A-F]{8}))([0-9A-F]{32})", re.IGNORECASE)
_ONE_NUMBER = re.compile(r"[-+−]?\d+(?:[., ]\d{3})*(?:[.,]\d+)?")
_BEGINNINGS = {"lat,lon": "lat", "lon,lat": "lon lng", "x,y": "x xy eas", "y,x": "y yx nor"}
_FIRST_WORDS = {word: order for order, starts in _BEGINNINGS.items() for word in starts.split()}
_FEWEST = 5  # other positions, to judge one by
_DEGREE = EARTH_RADIUS * np.pi / 180


def with_positions(table: Table, settings: DataSettings, account: Account, *, is_log: bool) -> Table:
    """The table with a geometry, if a column holds positions and no other columns give them."""
    if (column := _column_of_pairs(table, settings, is_log)) is None:
        return table
    source, parts = table.columns[column], list[tuple[str, str, str]]()
    for at, text in enumerate(source.texts):
        is_empty = (
            is_missing(text.strip("()[], ")) or text in settings.missing or text.upper().endswith("EMPTY")
        )
        if (found := ("", "", "") if is_empty else _split(text)) is None:
            cause = f"{table.cell(int(np.argmax(source.codes == at)), column)} is no position."
            options = {"skip such rows": {"missing": [*settings.missing, text]}}
            raise ChoiceError(Question(cause, options, "To skip such rows, use"))
        parts.append(found)
    stated = next(filter(None, (_WKT.fullmatch(_as_wkt(text)) for text in source.sample)), None)
    crs = f"EPSG:{stated[1]}" if stated and stated[1] else None
    is_shape = bool(stated) or source.mostly(_GEOJSON.fullmatch)
    order = settings.position_order or _order(table, column, parts, is_shape, crs, account)
    axes = [
        Column.of([cell or None for cell in axis]).take(source.codes) for axis in zip(*parts, strict=True)
    ]
    if order in ("lat,lon", "y,x"):
        axes[:2] = axes[1::-1]
    remark = f"positions from column {table.label(column)}, as {order.replace(',', ', ')}"
    table = replace(table, remarks=(*table.remarks, remark), spent=table.spent | {column})
    return table.with_points(axes, "lat" in order, crs)


def _column_of_pairs(table: Table, settings: DataSettings, is_log: bool) -> int | None:
    if (given := column_set(table, settings.position, is_log)) is not None:
        return given
    if is_log and settings.sensors is not None:
        return None
    if is_log and settings.position:
        raise InputError(
            f'{table.name} has no column "{settings.position}" (data.position). {about_columns(table)}'
        )
    axes = (column_set(table, axis, is_log) for axis in (settings.x, settings.y, settings.lon, settings.lat))
    if table.geometry or settings.position == "" or any(at is not None for at in axes):
        return None
    pairs = [at for at, name in enumerate(table.names) if _holds_pairs(table.columns[at], name)]
    if any(suits(name, "x", *GEOGRAPHIC) for at, name in enumerate(table.names) if at not in pairs):
        return None
    return max(pairs, key=lambda at: is_position(table.names[at]), default=None)


def _holds_pairs(column: Column, name: str) -> bool:
    def fits(text: str) -> bool:
        if _ONE_NUMBER.fullmatch(text) or _split(text) is None:
            return False
        return (
            is_position(name)
            or len(re.findall(r"\d[.,]\d{3}|°", text)) > 1
            or "POINT" in _as_wkt(text).upper()
        )

    first = [text for text in column.head if column.is_text and not is_missing(text)]
    return 2 * sum(map(fits, first)) > len(first)


def _as_wkt(text: str) -> str:
    """The other forms that say which coordinate is which: well-known binary, R's c(x, y), and named ones."""
    if binary := _WKB.fullmatch(text):
        system = f"SRID={int.from_bytes(bytes.fromhex(binary[1]), 'little')};" if binary[1] else ""
        return system + "POINT ({} {})".format(*struct.unpack("<2d", bytes.fromhex(binary[2])))
    if text.startswith("c("):
        return "POINT" + text[1:].replace(",", " ")
    named = {name.casefold() == "lat": number for name, number in _NAMED.findall(text[:300])}
    return f"SRID=4326;POINT ({named[False]} {named[True]})" if len(named) == 2 else text


def _split(text: str) -> tuple[str, str, str] | None:
    if len(text := text.replace("\xa0", " ")) > 300:
        return None
    if point := _WKT.fullmatch(_as_wkt(text)):
        return point[3], point[4], "" if (point[2] or "").upper() == "M" else point[5] or ""
    if found := _GEOJSON.fullmatch(text) or _PAIR.fullmatch(text):
        first, second, *rest = filter(None, found.groups())
        return first.replace(",", "."), second.replace(",", "."), "".join(rest)
    return None


def _order(
    table: Table,
    column: int,
    parts: list[tuple[str, str, str]],
    is_shape: bool,
    crs: str | None,
    account: Account,
) -> str:
    """As the format, the hemispheres, the name or the numbers show; else the commoner order, with a notice."""
    letters, label = "".join(part[0] for part in parts[:12]), table.label(column)
    if re.search("[NSEW]", letters) and not is_shape:
        return "lat,lon" if re.search("[NS]", letters) else "lon,lat"
    named = [_FIRST_WORDS.get(word[:3]) for word in words(re.sub(r"[()\[\]]", " ", table.names[column]))]
    if any(named) and not is_shape:
        return next(filter(None, named))
    points = np.array([[degrees(part[0], "lon"), degrees(part[1], "lon")] for part in parts])
    points = points[~np.isnan(points).any(axis=1)]
    straight, turned = (bool(len(points)) and within_degrees(pair) for pair in (points, points[:, ::-1]))
    if crs or not (straight or (turned and not is_shape)):
        return "lon,lat" if crs and is_geographic(crs, points) else "x,y"
    low, high = np.sort(np.abs(points).max(axis=0))
    # No local frame has fine decimals, and fills just the range of degrees from far below 0 or to past 100.
    worldwide = (
        not is_shape
        and low <= 90
        and high <= 180
        and (high > 100 or points.min() < -10)
        and (points * 100 % 1).any()
    )
    if not worldwide and not look_like_degrees(points[np.abs(points).max(axis=1) <= 360]):
        account.tell(say.pairs_taken_as_planar(label, "lon,lat" if is_shape or not turned else "lat,lon"))
        return "x,y"
    if is_shape:
        return "lon,lat"
    # One latitude past the pole may be a placeholder, but a few are longitudes.
    beyond = np.count_nonzero((np.abs(points) > 90) & (np.abs(points[:, ::-1]) <= 90), axis=0)
    if beyond.max() > 1 + 10 * beyond.min() or not (straight and turned):
        return "lon,lat" if beyond[0] > beyond[1] else "lat,lon"
    # GeoJSON, KML.
    as_in_gis = re.fullmatch(rf"\[.*|{_NUMBER},{_NUMBER},{_NUMBER}", table.columns[column].sample[0])
    order = "lon,lat" if as_in_gis else "lat,lon"
    account.tell(say.order_of_pairs_in_doubt(label, order))
    return order


def read_ground(file: InputFile, axes: tuple[str, ...], account: Account) -> list[Vector]:
    """The coordinates of each row. A GPS gives the hemisphere in the next column, and 50° 6′ as 5006.0."""
    table, values = file.table, [file.read(file.roles[axis], axis) for axis in axes]
    if axes != GEOGRAPHIC:
        return values
    signed = False
    for axis, column in zip(axes, values, strict=True):
        for at in {file.roles[axis] + 1, file.roles[axis] - 1}.intersection(file.free()):
            sides, name = table.columns[at], "".join(words(table.names[at]))
            is_named = re.search(f"{axis}|hemi|^(?:ns|ew)", name) or (at > file.roles[axis] and len(name) < 2)
            if is_named and sides.head and set(sides.sample) <= set(HEMISPHERES[axis]):
                column[sides.where(HEMISPHERES[axis][1].__eq__) & (column > 0)] *= -1
                signed = True
    sample = np.nan_to_num(np.column_stack([column[:: 1 + len(column) // 2000] for column in values]))
    if within_degrees(sample):
        return values
    sample = np.abs(sample[sample.any(axis=1)])
    if (
        (sample % 100 < 60).all()
        and (sample <= [18000, 9000]).all()
        and (signed or len(np.unique(sample, axis=0)) >= 10)
    ):
        account.note(f"{table.name} has degrees and minutes as a GPS writes them, so 5006.0 is 50° 6′.")
        return [np.trunc(column / 100) + np.fmod(column, 100) / 60 for column in values]
    return values


def in_metres(z: Vector, file: InputFile) -> Vector:
    return z * {"km": 1000, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048}.get(
        file.unit(file.roles["z"]), 1
    )


def require_degrees(file: InputFile, rows: np.ndarray, points: Matrix) -> None:
    """`points` are those of these rows."""
    table, (lon, lat) = file.table, np.abs(points).T
    for wrong, axis in ((lat > 90, "lat"), (lon > 360, "lon")):
        if not wrong.any():
            continue
        row, column = int(rows[np.argmax(wrong)]), file.roles[axis]
        advice = "If these are projected coordinates, name them with data.x and data.y."
        if axis == "lat" and not (lon > 90).any() and not (lat > 360).any():
            turned = flags(lon=table.key(file.roles["lat"]), lat=table.key(file.roles["lon"]))
            advice = f"Are lon and lat swapped? Then {turned} turns them."
        if file.account and 2 * wrong.sum() < len(wrong):
            advice += f" If it stands for no position, skip such rows with {flags(missing=table.columns[column][row])}"
        fault = "is a latitude past the pole" if axis == "lat" else "is no longitude"
        raise InputError(f"{table.cell(row, column)} {fault}. {advice}")


def placeholders(points: Matrix, geographic: bool) -> Mask:
    """The positions that are none: the 0, 0 of a GPS with no fix, or -99.99, or 91, 181. NaN is no placeholder."""
    first, second = points.T
    wrong = _off_the_earth(points) if geographic else _marked(first) | _marked(second)
    twins = (first == second) & ~wrong
    twins[twins] = np.isin(first[twins], (0, -1) if geographic else 0) | is_mark(first[twins])
    # Half a fix, or a pole. Stations do stand on the meridian and the equator, so these must be much further off.
    halves = ((np.abs(points) < 1e-4).any(axis=1) | (np.abs(second) == 90)) & ~twins & ~wrong & geographic
    if not twins.any() and not halves.any():
        return wrong
    rest = _distinct(points[~twins & ~halves & ~wrong & ~np.isnan(first)])
    for candidate in _distinct(points[twins])[:20]:
        if _is_far(candidate, rest, geographic):
            wrong |= (points == candidate).all(axis=1)
    if halves.any() and len(rest) >= _FEWEST and 4 * len(_distinct(points[halves])) < len(rest):
        ground, others = on_ground(points[halves], geographic), on_ground(rest, geographic)
        outside = np.linalg.norm(ground - ground.clip(others.min(axis=0), others.max(axis=0)), axis=1)
        wrong[halves] = outside > max(3 * np.linalg.norm(np.ptp(others, axis=0)), _DEGREE)
    return wrong


def on_ground(points: Matrix, geographic: bool) -> Matrix:
    """Degrees become kilometres."""
    return ground_positions(Sites(points, GEOGRAPHIC)) if geographic else points


def _distinct(points: Matrix) -> Matrix:
    return points[groups(*points.T)[1]]


def _marked(axis: Vector) -> Mask:
    """Where a planar coordinate is a mark such as -9999, further from the others than they span."""
    for end in (np.fmin.reduce(axis, initial=0), np.fmax.reduce(axis, initial=0)):
        if abs(end) >= 999 and is_mark(np.array([end]))[0]:
            others = axis[(axis != end) & (axis != 0) & ~np.isnan(axis)]
            if len(others) >= _FEWEST and np.abs(others - end).min() > np.ptp(others):
                return axis == end
    return np.zeros(len(axis), bool)


def _off_the_earth(points: Matrix) -> Mask:
    """Where most are on it, and no swap of the columns explains them."""
    lon, lat = np.abs(points).T
    if not (off := (lat > 90) | (lon > 360)).any():
        return off
    rest = _distinct(points[~off & ~np.isnan(lon)])
    if len(rest) <= len(_distinct(points[off])):
        return np.zeros(len(points), bool)
    # A single row that was typed the wrong way round lands among the others when it is turned.
    low = rest.min(axis=0) - 5
    high = rest.max(axis=0) + 5
    turned = points[off, ::-1]
    typed = ((turned >= low) & (turned <= high)).all(axis=1) & (
        (turned[:, 1] < low[0]) | (turned[:, 1] > high[0])
    )
    off[off] = (lon[off] > 90) | (lat[off] > 360) | is_mark(lat[off]) | typed
    return off


def _is_far(candidate: Vector, others: Matrix, geographic: bool) -> bool:
    """Much further from the others than those are from each other. A local frame may well begin at 0, 0."""
    from scipy.spatial import cKDTree

    if len(others) < (3 if geographic else _FEWEST):
        return False
    place, others = on_ground(candidate[None], geographic), on_ground(others, geographic)
    distance = np.linalg.norm(others - place, axis=1).min()
    span = np.linalg.norm(np.ptp(others, axis=0))
    if not geographic:
        return bool(distance > 3 * span)
    spacing = np.quantile(
        np.asarray(cKDTree(others).query(others[:: 1 + len(others) // 5000], k=[2])[0]), 0.9
    )
    return bool(distance > max(_DEGREE, min(4 * spacing, span)))
