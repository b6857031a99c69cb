"""Which sensors the smoother reads for a place. All of it follows from the roster and the number of steps."""

import math

import numpy as np
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Indices, Matrix, distinct, runs
from ..geometry.roster import group

_EXACT_BY_DEFAULT = 300
_WORK = 1.5e10  # sensors³ × steps, summed over the patches: about a minute
_FEWEST, _MOST = 48, 150  # near sensors that a patch reads
_CORE = 0.42  # the share of them that it answers for
_FROM_EACH_SCALE = 3


def is_exact(sensors: int, steps: int, method: str) -> bool:
    """Whether one filter takes all sensors. Its work grows with their cube."""
    if method != "auto":
        return method == "exact" or sensors <= _FEWEST
    return sensors <= 2 * _FEWEST or (sensors <= _EXACT_BY_DEFAULT and sensors**3 * steps <= _WORK)


def nearest(tree: cKDTree, positions: Matrix, count: int) -> Indices:
    """The nearest points of the tree. On a grid many distances tie, and all agents must break the ties alike."""
    ranks = list(range(1, min(2 * count + 4, tree.n) + 1))
    distance, index = map(np.asarray, tree.query(positions, k=ranks))
    order = np.lexsort((index, (distance / (distance[:, -1:] + 1e-300)).astype(np.float32)))
    return np.take_along_axis(index, order[:, :count], 1).astype(np.int64)


class Patches:
    """Compact groups of sensors. A place belongs to the patch of its nearest sensor.

    A patch reads its own sensors, those around them, and a few from ever thinner samples of the network, which
    carry the long ranges. They are as large as the work allows.
    """

    def __init__(self, tree: cKDTree, rank: Indices, steps: int, method: str) -> None:
        self._tree = tree
        self.exact = is_exact(tree.n, steps, method)
        advice = 'With [time], leave solver.method to "auto".'
        limits.require(tree.n * self.exact, limits.EXACT_SENSORS, "sensors in one Kalman filter", advice)
        self._near = int(
            np.clip(math.sqrt(_WORK * _CORE / (tree.n * steps)), _FEWEST, min(_MOST, tree.n // 2))
        )
        self._near = max(self._near, _FEWEST)
        self.of_sensor = group(tree.data, 1 if self.exact else math.ceil(tree.n / (_CORE * self._near)))
        self._cores = [sensors for _, sensors in runs(self.of_sensor)]
        order, self._samples = np.argsort(rank), list[tuple[Indices, cKDTree]]()
        size = 0 if self.exact else tree.n // self._near * 2
        while size >= _FROM_EACH_SCALE:
            self._samples.append((order[:size], cKDTree(tree.data[order[:size]])))
            size //= 4

    def of_places(self, positions: Matrix) -> Indices:
        if self.exact or not len(positions):
            return np.zeros(len(positions), dtype=np.int64)
        return self.of_sensor[nearest(self._tree, positions, 1)[:, 0]]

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
        centre = self._tree.data[[self.centre(patch)]]
        far = [sensors[nearest(tree, centre, _FROM_EACH_SCALE)[0]] for sensors, tree in self._samples]
        return distinct(np.concatenate([near, *far]))
