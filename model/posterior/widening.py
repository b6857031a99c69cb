"""How much wider or narrower than the kernel's the band is at a place and a step. It does not move the median."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..arrays import Indices, Matrix, Vector, distinct

OCTAVES = np.arange(-3.0, 12.0)  # of the distance from the nearest sensor, in units of the usual gap
_VOTERS = 6
_FADE = 0.02  # the weight of "as everywhere", beside about 1 for the voters around a place inside the network
_FORGET = 0.8  # what a forecast keeps, step by step, of the last step's factor


@dataclass(frozen=True, eq=False)
class Widening:
    """The variance is multiplied by a factor for each of `OCTAVES`, and by one that each sensor's owner tells."""

    gap: float
    by_distance: Vector  # logarithms, as are the sensors' factors
    local: bool  # whether those differ from 0
    of_a_reading: float = 1.0  # on the std of a new reading, which may stray as those that were left out do

    def at_distances(self, distance: Vector) -> Vector:
        return np.interp(np.log2(np.maximum(distance / self.gap, 1e-9)), OCTAVES, self.by_distance)


class Votes:
    """The nearest sensors of some places. A vote fades to nothing before it ends, so the band has no seams."""

    def __init__(self, widening: Widening, tree: cKDTree, positions: Matrix) -> None:
        count = min(_VOTERS + 1, tree.n) if widening.local else 1
        distance, near = (
            np.reshape(each, (len(positions), count)) for each in tree.query(positions, k=count)
        )
        self._everywhere = widening.at_distances(distance[:, 0])
        votes = np.square(1 - distance / (distance[:, -1:] + 1e-300))[:, :-1]
        near = near[:, :-1].astype(np.int64)
        total = votes.sum(axis=1, keepdims=True)
        votes /= np.maximum(total, 1e-300)
        self._trust = total / (total + _FADE)
        self.sensors: Indices = distinct(near.ravel())
        starts = np.arange(len(positions) + 1) * (count - 1)
        shape = len(positions), len(self.sensors)
        self._weights = sparse.csr_array(
            (votes.ravel(), self.sensors.searchsorted(near.ravel()), starts), shape
        )

    def spreads(self, told: Matrix, columns: Indices, places: Indices | slice = slice(None)) -> Matrix:
        """The factors on the std: places × columns. `told` has the sensors' for each recorded step."""
        last = told.shape[1] - 1
        known = told[:, columns.clip(0, last)] * _FORGET ** np.maximum(columns - last, -columns).clip(0)
        # Variances are averaged, not their logarithms: at the foot of the hills the band errs on the wide side.
        nearby = np.maximum(self._weights[places] @ np.exp(known), 1e-300) ** self._trust[places]
        return np.sqrt(np.exp(self._everywhere[places, None]) * nearby)
