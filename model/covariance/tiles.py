"""The local algebra of the MAP step.

For the exact solve, space is cut into fixed tiles, and the points of one tile share one factorisation of A on
the sensors around it. Leaving out those beyond two supports can only make kᵀA⁻¹k smaller, so the std errs on
the safe side. The neighbour form has tiles of its own, in `geometry`.
"""

import numpy as np
from scipy.linalg import blas, lapack

from ..arrays import Indices, Matrix, Vector, runs
from ..geometry.roster import group
from ..geometry.tiling import Tile
from .factor import not_positive_definite
from .nearby import Nearby

_DISTRICT = 500  # sensors, at least
MARGIN = 2  # in supports
# The margin widens, up to so many supports, until it holds so many sensors. The product kernel is so smooth
# that far sensors still tell.
_WIDENING, _WIDENING_OF_PRODUCT = (5, 200), (20, 700)


def cells(nearby: Nearby, positions: Matrix) -> list[tuple[Vector, Indices]]:
    """The centre of each tile that holds some of the positions, with those."""
    if not len(positions):
        return []
    # The odd shift keeps the edges of tiles off the round numbers where users put their grids.
    origin = nearby.tree.mins - 0.0137 * nearby.tile_side
    corner = np.floor((positions - origin) / nearby.tile_side)
    label = np.zeros(len(positions), dtype=np.int64)
    for axis in corner.T:
        distinct, number = np.unique(axis, return_inverse=True)
        label = label * len(distinct) + number
    return [(origin + (corner[members[0]] + 0.5) * nearby.tile_side, members) for _, members in runs(label)]


def districts(nearby: Nearby, positions: Matrix, most: int) -> list[tuple[Vector, Indices]]:
    """As `cells`, for the neighbour form: whole districts of tiles, since those read much the same sensors."""
    district = group(nearby.positions, min(most, -(-nearby.tree.n // _DISTRICT)))
    centres = {number: nearby.positions[sensors].mean(axis=0) for number, sensors in runs(district)}
    nearest = np.asarray(nearby.tree.query(positions)[1], dtype=np.int64)
    return [(centres[number], members) for number, members in runs(district[nearest])]


def tiles(nearby: Nearby, positions: Matrix) -> list[Tile]:
    """The tiles of those positions that some sensor reaches. The others keep their prior."""
    support, half = nearby.kernel.support, nearby.tile_side / 2
    nearest, _ = nearby.tree.query(positions, p=nearby.norm, distance_upper_bound=support)
    reached = np.flatnonzero(np.isfinite(nearest))
    widest, affordable = _WIDENING_OF_PRODUCT if nearby.kernel.product else _WIDENING
    found: list[Tile] = []
    for centre, members in cells(nearby, positions[reached]):
        sensors, gap = _around(nearby, centre, half, MARGIN * support)
        if len(sensors) < affordable:
            sensors, gap = _around(nearby, centre, half, widest * support)
            sensors, gap = sensors[-affordable:], gap[-affordable:]
        found.append(Tile(reached[members], sensors, int(np.count_nonzero(gap < support * (1 + 1e-9)))))
    return found


def _around(nearby: Nearby, centre: Vector, half: float, margin: float) -> tuple[Indices, Vector]:
    """The sensors within a margin of a tile, from far to near, and their distances from it."""
    boxed = np.array(nearby.tree.query_ball_point(centre, half + margin, p=np.inf), dtype=np.int64)
    boxed.sort()
    outside = np.maximum(np.abs(nearby.positions.take(boxed, axis=0) - centre) - half, 0)
    gap = np.linalg.norm(outside, ord=nearby.norm, axis=1)
    order = np.argsort(-gap, kind="stable")[np.count_nonzero(gap > margin) :]
    return boxed[order], gap[order]


class Factorised:
    """A = LLᵀ on a tile's sensors. A vector k that is zero on the far ones needs only the last block of L."""

    def __init__(self, nearby: Nearby, tile: Tile, noise: Vector) -> None:
        positions = nearby.positions.take(tile.sensors, axis=0)
        kernel = nearby.kernel
        matrix = kernel.between(positions, positions) if tile.share is None else kernel.among(positions)
        matrix.ravel()[:: len(noise) + 1] += noise
        factor, info = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
        if info:
            raise not_positive_definite()
        self._whole = factor
        self._factor = np.asfortranarray(factor[-tile.reaching :, -tile.reaching :])

    def solve(self, right: Matrix) -> Matrix:
        """The rows of A⁻¹B at the reaching sensors, for B given on all of the tile's."""
        half = blas.dtrsm(1.0, self._whole, right, lower=1)[-len(self._factor) :]
        return blas.dtrsm(1.0, self._factor, half, lower=1, trans_a=1)

    def halfway(self, right: Matrix) -> Matrix:
        """L⁻¹B, for B given on the reaching sensors."""
        return blas.dtrsm(1.0, self._factor, right, lower=1) if right.size else right

    def explained(self, k: Matrix) -> Vector:
        """kᵀA⁻¹k for each row k, given on the reaching sensors."""
        half = self.halfway(k.T)
        return np.einsum("ij,ij->j", half, half)

    def inverse_diagonal(self, places: Indices) -> Vector:
        """(A⁻¹)_ii for these places among the reaching sensors."""
        first = int(places.min())
        inverse, _ = lapack.dtrtri(np.tril(self._factor[first:, first:]), lower=1)
        return np.einsum("ij,ij->j", inverse, inverse)[places - first]
