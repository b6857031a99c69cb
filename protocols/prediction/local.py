"""The tiles of some places, with all that their sensors' owners said: the ground that both methods share."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...model.arrays import Indices, Matrix, Vector, distinct
from ...model.covariance.tiles import Factorised, tiles
from ...model.geometry.sites import Sites
from ...model.geometry.tiling import Tile, Tiling
from ..estimate import Posterior
from .queries import Known, fetch

_BATCH = 2048  # places in one product with a tile's sensors


class SolvedTile(NamedTuple):
    """From `sensors` to `weights`, each has a row for each of the tile's reaching sensors."""

    factorised: Factorised
    sensors: Indices
    positions: Matrix
    noise: Vector
    z: Vector
    weights: Matrix  # A⁻¹J
    columns: Indices  # the parameters that matter here, which `weights` has a column for


@dataclass(frozen=True, eq=False)
class Surroundings:
    """`positions` are those of `places` as the kernel sees them. A place in no tile is out of all reach."""

    posterior: Posterior
    places: Sites
    positions: Matrix
    tiles: list[Tile]
    known: Known
    anchors: tuple[
        Indices, Matrix
    ]  # the sensors that an implicit mean interpolates from, and what they carry

    @classmethod
    async def of(cls, posterior: Posterior, request: int, places: Sites, positions: Matrix) -> Self:
        nearby = posterior.nearby
        exact = posterior.method == "exact"
        plan = tiles(nearby, positions) if exact else Tiling(nearby.levels).cover(positions)
        anchors = posterior.fit.prior.anchors(places)
        wanted = distinct(np.concatenate([anchors, *(tile.sensors for tile in plan)]))
        known = await fetch(posterior, request, wanted)
        carried = known.carried[np.searchsorted(known.sensors, anchors)]
        return cls(posterior, places, positions, plan, known, (anchors, carried))

    def prior(self, members: Indices) -> tuple[Vector, Matrix]:
        """μ and ∂μ/∂γ at some of the places."""
        return self.posterior.fit.prior.at(self.places[members], *self.anchors)

    def solved(self, tile: Tile) -> SolvedTile:
        posterior, known = self.posterior, self.known
        rows = np.searchsorted(known.sensors, tile.sensors)
        factorised = Factorised(posterior.nearby, tile, known.noise[rows])
        local = posterior.fit.prior.local_basis(
            posterior.layout.sites[tile.sensors], self.places[tile.members]
        )
        columns, basis = local or (np.arange(len(posterior.fit.covariance)), None)
        sensors, rows = tile.sensors[-tile.reaching :], rows[-tile.reaching :]
        if posterior.method == "exact":
            z, weights = known.z[rows], known.weights[rows] if basis is None else factorised.solve(basis)
        else:
            both = factorised.solve(
                np.column_stack([known.z[rows], known.weights[rows] if basis is None else basis])
            )
            z, weights = both[:, 0], both[:, 1:]
        positions = posterior.nearby.positions[sensors]
        return SolvedTile(factorised, sensors, positions, known.noise[rows], z, weights, columns)

    def of_gamma(self, u: Matrix, columns: Indices) -> Vector:
        """uᵀ(JᵀA⁻¹J)⁻¹u for each row u, given in those columns."""
        covariance = self.posterior.fit.covariance[columns[:, None], columns]
        return np.maximum(np.einsum("ij,ij->i", u @ covariance, u), 0)


def batches(count: int) -> Iterator[slice]:
    return (slice(first, first + _BATCH) for first in range(0, count, _BATCH))
