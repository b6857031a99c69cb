"""Positions that are none: the 0, 0 of a GPS with no fix, and placeholders such as -99.99 or 91, 181."""

from collections.abc import Sequence

import numpy as np

from ....model.arrays import Mask, Matrix, Vector
from ....model.errors import InputError
from ....model.geometry.sites import GEOGRAPHIC, Sites
from ....model.geometry.space import EARTH_RADIUS, ground_positions
from ..advice import flag
from ..formats.table import Table
from .marks import is_mark

KEEP = f"If they are true, keep them with {flag('skip_no_fix', False)}"

_FEWEST = 3  # other positions, to judge one by
_SAMPLE, _GOLDEN = 50_000, (5**0.5 - 1) / 2
_MOST_PLACEHOLDERS = 20
_ZERO = 1e-4  # degrees
_STRAY = 20  # times the radius of the network
_DEGREE = EARTH_RADIUS * np.pi / 180


def no_fix(points: Matrix, geographic: bool) -> Mask:
    """The rows that have a placeholder for a position. `points` has two coordinates, or NaN, for each row."""
    first, second = points.T
    wrong = _impossible(points) if geographic else _marked(first) | _marked(second)
    suspect = np.zeros(len(points), bool)
    twins = np.flatnonzero(first == second)
    suspect[twins] = np.isin(first[twins], (0, -1) if geographic else 0) | is_mark(first[twins])
    suspect &= ~wrong & ~np.isnan(first)
    # Half a fix, or a pole. Stations do stand on the meridian and the equator, so these must be much further off.
    odd = (
        (np.abs(first) < _ZERO) | (np.abs(second) < _ZERO) | (np.abs(second) == 90) if geographic else suspect
    )
    odd = odd & ~suspect & ~wrong
    if not suspect.any() and not odd.any():
        return wrong
    rest = _some(points[~suspect & ~odd & ~wrong & ~np.isnan(first)])
    for candidate in _some(points[suspect])[:_MOST_PLACEHOLDERS]:
        if _is_far(candidate, rest, geographic):
            wrong |= (first == candidate[0]) & (second == candidate[1])
    if odd.any() and len(rest) >= 5 and 4 * len(_some(points[odd])) < len(rest):
        ground, others = (ground_positions(Sites(part, GEOGRAPHIC)) for part in (points[odd], rest))
        wrong[odd] = _outside(ground, others) > max(3 * np.linalg.norm(np.ptp(others, axis=0)), _DEGREE)
    return wrong


def _outside(points: Matrix, others: Matrix) -> Vector:
    """How far each point lies from the box around the others."""
    return np.linalg.norm(points - points.clip(others.min(axis=0), others.max(axis=0)), axis=1)


def strays(sites: Sites) -> Mask:
    """The one or few sensors that lie many times further off than all the others span, as after a lost sign."""
    if len(sites) < 10 or len(sites.axes) < 2:
        return np.zeros(len(sites), bool)
    ground = ground_positions(Sites(sites.coordinates[:, :2], sites.axes[:2]))
    distance = np.linalg.norm(ground - np.median(ground[:: 1 + len(ground) // _SAMPLE], axis=0), axis=1)
    reach = np.partition(distance, most := len(sites) - 2 - min(len(sites) // 50, 20))[most]
    return distance > (_STRAY * reach or np.inf)


def _marked(axis: Vector) -> Mask:
    """Where a planar coordinate is a mark such as -9999, further from the others than they span."""
    for end in (np.fmin.reduce(axis, initial=0), np.fmax.reduce(axis, initial=0)):
        if abs(end) >= 999 and is_mark(np.array([end]))[0]:
            others = axis[(axis != end) & (axis != 0) & ~np.isnan(axis)]
            if len(others) >= 5 and np.abs(others - end).min() > np.ptp(others):
                return axis == end
    return np.zeros(len(axis), bool)


def _some(points: Matrix) -> Matrix:
    """The distinct positions; among very many rows, those of a sample that no period of the rows can bias."""
    if len(points) > _SAMPLE:
        points = points[(np.arange(_SAMPLE) * _GOLDEN % 1 * len(points)).astype(np.int64)]
    both = np.unique(points[:, 0] + 1j * points[:, 1])
    return np.column_stack([both.real, both.imag])


def _impossible(points: Matrix) -> Mask:
    """Rows that are off the Earth, where most are on it, and no swap of the whole columns explains them."""
    lon, lat = np.abs(points).T
    off = (lat > 90) | (lon > 360)
    if not off.any():
        return off
    rest = points[~off & ~np.isnan(lon)]
    if len(rest) < _FEWEST or len(_some(rest)) <= len(_some(points[off])):
        return np.zeros(len(points), bool)
    # A single row that was typed the wrong way round lands among the others when it is turned.
    low, high, turned = rest.min(axis=0) - 5, rest.max(axis=0) + 5, points[off, ::-1]
    typed = ((turned >= low) & (turned <= high)).all(axis=1) & (
        (points[off, 0] < low[0]) | (points[off, 0] > high[0])
    )
    off[off] = (lon[off] > 90) | (lat[off] > 360) | is_mark(lat[off]) | typed
    return off


def _is_far(candidate: Vector, others: Matrix, geographic: bool) -> bool:
    """Much further from the others than those are from each other. A local frame may well begin at 0, 0."""
    from scipy.spatial import cKDTree

    if len(others) < (_FEWEST if geographic else 5):
        return False
    place = candidate[None]
    if geographic:
        place, others = (ground_positions(Sites(part, GEOGRAPHIC)) for part in (place, others))
    distance, span = np.linalg.norm(others - place, axis=1).min(), np.linalg.norm(np.ptp(others, axis=0))
    if not geographic or distance <= _DEGREE:
        return bool(distance > 3 * span) and not geographic
    spacing = np.quantile(np.asarray(cKDTree(others).query(others, k=[2])[0]), 0.9)
    return bool(distance > min(4 * spacing, span))


def require_degrees(table: Table, points: Matrix, columns: Sequence[int], *, may_skip: bool) -> None:
    """`columns` are those of the longitude and the latitude."""
    lon, lat = np.abs(points).T
    projected = "If these are projected coordinates, name them with data.x and data.y."
    for wrong, column in ((lat > 90, columns[1]), (lon > 360, columns[0])):
        if not wrong.any():
            continue
        row, cause = int(np.argmax(wrong)), f"is no longitude. {projected}"
        if column == columns[1]:
            swapped = not (lon > 90).any() and not (lat > 360).any()
            cause = f"is a latitude past the pole. {_swap(table, columns) if swapped else projected}"
        if may_skip and 2 * wrong.sum() < len(wrong):
            cause += f" If it stands for no position, skip such rows with {flag('missing', table.columns[column][row])}"
        raise InputError(f"{table.cell(row, column)} {cause}")


def _swap(table: Table, columns: Sequence[int]) -> str:
    lon, lat = (table.names[column] if table.names else column + 1 for column in columns)
    return f"Are lon and lat swapped? Then {flag('lon', lat)} {flag('lat', lon)} turns them."
