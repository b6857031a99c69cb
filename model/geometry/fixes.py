"""What tells a fixed sensor whose GPS wanders from one that moves. Files and live input go by this one rule."""

import math
from typing import Any

import numpy as np

from ..arrays import Matrix, Vector
from .sites import GEOGRAPHIC, Sites
from .space import ground_positions

GPS_METRES = 10.0  # the usual error of a fix
_WANDER_METRES = 100.0
# Planar coordinates have no known unit, so the network's size bounds the allowance too.
_WANDER_PLANAR, WANDER_SHARE = 50.0, 0.02
_BAD_FIXES = 0.1  # of a sensor's fixes at most may lie past the allowance; with more, it moves
FAR = 10  # allowances: no bad fix is further off
TRIP = 10  # fixes in a row that are far off are no accident


def allowance(positions: Matrix, geographic: bool) -> float:
    """How far a sensor may wander, where the settings do not say: in metres, or in the coordinates' unit."""
    known = positions[~np.isnan(positions[:, 0])]
    if geographic or known.shape[1] < 2 or not len(known):
        return _WANDER_METRES if geographic else 0.0
    most = _WANDER_METRES / 111_000 if look_like_degrees(known) else _WANDER_PLANAR
    return min(most, WANDER_SHARE * float(np.linalg.norm(np.ptp(known, axis=0))))


def roaming(positions: Matrix, geographic: bool) -> float:
    """How far a sensor strays that roams a plot which is all within the allowance."""
    if not geographic:
        return math.inf
    known = ground_positions(Sites(positions[~np.isnan(positions[:, 0])], GEOGRAPHIC))
    return max(2 * GPS_METRES, 1000 * float(np.linalg.norm(np.ptp(known, axis=0))) / 4)


def is_often_away(fixes: Any, past_allowance: Any) -> Any:
    """Both count fixes: of one sensor, or of each."""
    return past_allowance > _BAD_FIXES * fixes


def is_roaming(fixes: Any, past_roaming: Any) -> Any:
    return (4 * past_roaming > fixes) & (past_roaming > TRIP)


def distances(first: Matrix, second: Matrix, geographic: bool) -> Vector:
    """Between rows of positions on the ground, in the unit of `allowance`."""
    if not geographic:
        return np.linalg.norm(first - second, axis=1)
    here, there = (ground_positions(Sites(points, GEOGRAPHIC)) for points in (first, second))
    return 1000 * np.linalg.norm(here - there, axis=1)


def look_like_degrees(coordinates: Matrix) -> bool:
    """Within the range of degrees, finer than quarters, and not starting near 0 as a local frame does."""
    if np.abs(coordinates[:1]).max(initial=0) > 360:
        return False
    coordinates = coordinates[coordinates.any(axis=1)]  # 0, 0 is what a GPS with no fix gives
    if not len(coordinates):
        return False
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    size, span = np.maximum(-low, high), high - low
    if size.max() > 360 or size.min() > 90 or np.allclose(coordinates[:1000] * 4 % 1, 0):
        return False
    whole_earth = low[0] < -150 and 150 < high[0] <= 180 and size[1] <= 90
    return bool(whole_earth or (np.maximum(low, -high) > np.maximum(span / 2, 5)).any())
