"""Which sensors the smoother reads for a place. The patches follow from the roster and the number of steps."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Indices, Matrix, Vector, distinct, runs
from ..geometry.distances import nearest, separation
from ..geometry.roster import group

_EXACT_BY_DEFAULT = 300
_WORK = 1e9  # sensors³ × steps, summed over the patches: some seconds
_FEWEST, _MOST = 48, 150  # near sensors that a patch reads
_CORE = 0.42  # the share of them that it answers for
_RINGS = (8, 7, 4, 3)  # places on each
_FIRST_RING = 2.0  # in root mean square distances from the middle
_WIDENING = 1.7  # at least, from ring to ring
_VOTERS = 32


class Portion(NamedTuple):
    """Some places, rising, and how much of each one's answer a patch gives."""

    places: Indices
    weight: Vector


def is_exact(sensors: int, steps: int, method: str) -> bool:
    """Whether one filter takes all sensors. Its work grows with their cube."""
    if method != "auto":
        return method == "exact" or sensors <= _FEWEST
    return sensors <= 2 * _FEWEST or (sensors <= _EXACT_BY_DEFAULT and sensors**3 * steps <= _WORK)


def require_affordable(sensors: int, steps: int, method: str) -> None:
    if is_exact(sensors, steps, method):
        advice = 'With [time], leave solver.method to "auto".'
        limits.require(sensors, limits.EXACT_SENSORS, "sensors in one Kalman filter", advice)


class Patches:
    """Compact groups of sensors, as large as the work allows. Places between them are blended, so no seams show.

    A patch reads its own sensors, those around them, and those nearest to ever wider rings. The rings reach
    across holes in the network and along its edge, and carry the long ranges.
    """

    def __init__(self, tree: cKDTree, steps: int, method: str) -> None:
        self._tree = tree
        self.exact = is_exact(tree.n, steps, method)
        require_affordable(tree.n, steps, method)
        affordable = int(math.sqrt(_WORK * _CORE / (tree.n * steps)))
        self.crowded = not self.exact and affordable < _FEWEST  # whether even the smallest take more work
        self._near = max(_FEWEST, min(affordable, _MOST, tree.n // 2))
        self.of_sensor = group(tree.data, 1 if self.exact else math.ceil(tree.n / (_CORE * self._near)))
        self._cores = [sensors for _, sensors in runs(self.of_sensor)]

    def of_places(self, positions: Matrix) -> Indices:
        """The patch of each one's nearest sensor. Patches with close numbers lie close together."""
        if self.exact or not len(positions):
            return np.zeros(len(positions), dtype=np.int64)
        return self.of_sensor[nearest(self._tree, positions, 1)[:, 0]]

    def shares(self, positions: Matrix) -> dict[int, Portion]:
        """The places that each patch has a part in.

        The sensors up to twice as far as the nearest vote for their patches, the nearer the more. A vote
        fades to nothing before it ends, so the shares are continuous, and a sensor's own place is its patch's.
        """
        if not len(positions):
            return {}
        if self.exact:
            return {0: Portion(np.arange(len(positions)), np.ones(len(positions)))}
        distance, sensors = map(np.asarray, self._tree.query(positions, k=_VOTERS))
        reach = np.minimum(2 * distance[:, :1], distance[:, -1:])
        votes = np.square(np.maximum(reach - distance, 0))
        tied = ~votes.any(axis=1)
        votes[tied, 0], sensors[tied, 0] = 1, nearest(self._tree, positions[tied], 1)[:, 0]
        votes /= votes.sum(axis=1, keepdims=True)
        place, voter = np.nonzero(votes)
        found: dict[int, Portion] = {}
        for patch, rows in runs(self.of_sensor[sensors[place, voter]]):
            places, at = np.unique(place[rows], return_inverse=True)
            found[patch] = Portion(
                places, np.bincount(at, votes[place[rows], voter[rows]]).astype(np.float64)
            )
        return found

    def centre(self, patch: int) -> int:
        """The sensor nearest to its middle."""
        core = self._cores[patch]
        positions = self._tree.data[core]
        return int(core[np.square(positions - positions.mean(axis=0)).sum(axis=1).argmin()])

    def reads(self, patch: int) -> Indices:
        """Rising."""
        core = self._cores[patch]
        if self.exact:
            return core
        # Each sensor's nearest comes before any one's second nearest, so the ring closes on every side.
        rings = np.append(core, nearest(self._tree, self._tree.data[core], self._near).T)
        near = rings[np.sort(np.unique(rings, return_index=True)[1])[: self._near]]
        return distinct(np.append(near, nearest(self._tree, self._probes(near), 1)))

    def spots(self, patch: int, reads: Indices) -> Matrix:
        """Places that stand for all that it answers for: at its sensors, between them and others, and further out."""
        core, read = self._tree.data[self._cores[patch]], self._tree.data[reads]
        between = (read + core[separation(read[:, None], core).argmin(axis=1)]) / 2
        spots = np.vstack([between, self._probes(self._cores[patch])])
        return spots[self.of_places(spots) == patch]

    def _probes(self, near: Indices) -> Matrix:
        """Places on rings around these sensors, in the plane in which they spread most."""
        tree, centre = self._tree, self._tree.data[near].mean(axis=0)
        _, spread, axes = np.linalg.svd(tree.data[near] - centre, full_matrices=False)
        plane = np.vstack([axes, 0 * axes])[:2]
        across = float(np.linalg.norm(tree.maxes - tree.mins))
        first = max(_FIRST_RING * float(np.linalg.norm(spread)) / math.sqrt(len(near)), 1e-9 * across, 1e-300)
        widening = max(_WIDENING, (across / first) ** (1 / (len(_RINGS) - 1)))
        probes = [centre[None]]
        for ring, count in enumerate(_RINGS):
            turns = 2 * np.pi * (np.arange(count) + ring / 2) / count
            probes.append(
                centre + first * widening**ring * np.column_stack([np.cos(turns), np.sin(turns)]) @ plane
            )
        return np.vstack(probes)
