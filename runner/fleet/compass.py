"""Warnings for directions that are taken as plain numbers, and for other numbers that are taken as directions."""

import math
import re

import numpy as np
from scipy.spatial import cKDTree

from ...files.inputs.dataset import Dataset
from ...model.arrays import Vector
from ...model.geometry.space import ground_positions
from ...model.transform import TURN

_DIRECTION = re.compile(
    r"direction|richtung|bearing|azimuth|heading|(?<![a-z])(wd|wdir|winddir|mwd|drct|dir|aspect)(?![a-z])",
    re.I,
)
_OTHER = re.compile(r"radia|irrad|solar|speed|ratio(?![a-z])", re.I)  # as in "dir_radiation"
_NEIGHBOURS, _TRIED = 3, 20_000  # of each sensor; sensors


def like_directions(data: Dataset) -> str | None:
    low, high = data.value.min(), data.value.max()
    if low < -TURN / 2 or high > (TURN if low >= 0 else TURN / 2):
        return None
    named = _DIRECTION.search(data.name) and not _OTHER.search(data.name)
    if named and low + math.pi < high <= 6.3:
        return (
            "The readings look like directions in radians. Taken as plain numbers, 6.2 and 0.1 average to 3.15. "
            'If they are directions, convert them to degrees and set transform.scale = "angle".'
        )
    if not ((named and low + 7 < high) or at_both_ends(data.value) or _jumps_by_turns(data)):
        return None
    return (
        "The readings look like directions in degrees. Taken as plain numbers, 359 and 1 average to 180. "
        'If they are directions, set transform.scale = "angle".'
    )


def unlike_degrees(data: Dataset) -> str | None:
    size = np.abs(data.value)
    if beyond := np.count_nonzero(size > TURN):
        return (
            f"{beyond:,} of {len(size):,} readings are beyond a full turn, up to {size.max():g}, and count as "
            "directions all the same. If they are codes, as for a variable wind, set data.valid_range = [0, 360]."
        )
    if size.max() <= 6.3 and np.ptp(data.value) > 0:
        return 'No reading is beyond 2π, but transform.scale = "angle" takes degrees. Convert radians first.'
    return None


def at_both_ends(values: Vector) -> bool:
    """Of a turn, with few in between."""
    share = values / TURN + (0 if values.min() >= 0 else 0.5)
    if not (0 <= share.min() < 0.05 and 0.95 < share.max() <= 1):
        return False
    low, middle, high = (np.count_nonzero(np.abs(share - centre) < 1 / 8) for centre in (0, 0.5, 1))
    # Skewed readings that happen to end near 360 thin out towards the top. Directions grow denser there.
    return bool(min(low, high) > max(1 + middle, 0.02 * len(values)))


def _jumps_by_turns(data: Dataset) -> bool:
    """Whether neighbours differ by nearly a turn more often than by about half of one, as where a wind passes north."""
    sensors, first = np.unique(data.sensor, return_index=True)
    values = data.value[first]
    if np.ptp(values) < 0.8 * TURN or len(sensors) < 2 * _NEIGHBOURS:
        return False
    positions, tried = ground_positions(data.sites[sensors]), slice(None, None, len(sensors) // _TRIED + 1)
    near = np.asarray(cKDTree(positions).query(positions[tried], k=_NEIGHBOURS + 1)[1])
    turns = np.abs(values[near] - values[tried, None]) / TURN
    jumps = turns > 0.8
    # One broken sensor jumps against all its neighbours, so it takes two at either end.
    high = values[tried] > values.min() + TURN / 2
    ends = (np.count_nonzero(jumps[end].any(axis=1)) for end in (high, ~high))
    return bool(min(ends) >= 2 and jumps.sum() > np.count_nonzero(np.abs(turns - 0.5) < 0.2))
