"""An agent's rows of A = K + D, and of the factor G with GᵀG ≈ A⁻¹.

The neighbour form takes GᵀG for A⁻¹, so nothing is iterated and A itself is never built. Its sensors stand in order
from coarse to fine, and each row of G reads its nearest predecessors, at any distance. A coarse sensor is read by
many, so rows are bundled along the spanning tree: its own leaves it once, and what the many owe it is added up on the
way back.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Matrix, ShortIndices, Vector
from ...model.geometry.distances import separation
from ...model.kernels import Covariance
from ...model.layout import Layout
from ...model.model import Model
from ...model.observations import Observations
from ...model.posterior.factor import PREDECESSORS, factor_entries, factor_rows
from ...model.posterior.nearby import Method, Nearby, Pairs, exact_is_cheap, exact_is_possible, require_exact
from ..network.exchange import Channel, Operator
from ..network.neighbourhood import Neighbourhood
from ..network.tree_exchange import TreeChannel, crowded

# For networks of up to so many sensors: among more, fewer settle γ as well.
_PREDECESSORS = (20_000, PREDECESSORS), (100_000, 20), (math.inf, 12)
_DENSE = 2_000  # sensors: the exact solve of all their pairs takes seconds, and half a gigabyte


class Transposed:
    """The product with an operator's transpose. The entries stay where they are, and the terms travel."""

    def __init__(self, operator: Operator, channel: TreeChannel) -> None:
        self._operator, self._channel = operator, channel

    async def __call__(self, values: Matrix) -> Matrix:
        return await self._channel.add_back(self._operator.matrix.T @ values)

    async def squares(self) -> Vector:
        """The sum of squares of each own row."""
        return await self._channel.add_back(self._operator.squares_along(0))


@dataclass(eq=False)
class LocalSystem:
    nearby: Nearby
    noise: Vector  # D at the agent's own sensors
    gaps: Vector  # from each of them to the nearest other sensor that its row of G reads, or infinity
    matrix: Operator | None  # the neighbour form has none
    factor: Operator
    factor_transposed: Operator | Transposed
    iterations: int  # the most that conjugate gradients may take
    chebyshev_failed: bool = False

    @property
    def method(self) -> Method:
        return "neighbours" if self.matrix is None else "exact"


def choose_method(layout: Layout, model: Model, nearby: Nearby) -> Method:
    """It follows from the roster and the covariance, so neither the grouping nor the links change it."""
    settings, kernel = model.settings, nearby.kernel
    if settings.solver.method != "auto":
        return settings.solver.method
    if not settings.solver.direct:  # an algorithm needs the rows of A
        layout.shared(
            ("affordable", nearby.covariance),
            lambda: require_exact(nearby.positions, kernel.support, kernel.product),
        )
        return "exact"

    def judge() -> Method:
        # A kernel with no support joins nearly all pairs, so the cost grows with the square of the sensors.
        too_dense = settings.kernel.length is not None and len(layout) > _DENSE
        if settings.kernel.extent is None or too_dense:
            return "exact" if exact_is_cheap(nearby.tree, kernel) else "neighbours"
        return (
            "exact" if exact_is_possible(nearby.positions, kernel.support, kernel.product) else "neighbours"
        )

    return layout.shared(("method", nearby.covariance, settings.kernel.extent), judge)


async def build_system(
    net: Neighbourhood, model: Model, covariance: Covariance, moments: Observations
) -> LocalSystem:
    net.note("factor")
    nearby, iterations = net.layout.nearby(covariance), model.settings.solver.iterations
    noise = nearby.noise(net.own, moments.count, moments.error)
    if choose_method(net.layout, model, nearby) == "exact":
        return await _exact_system(net, nearby, noise, iterations)
    return await _neighbour_system(net.slim(), nearby, noise, iterations)


async def _neighbour_system(
    net: Neighbourhood, nearby: Nearby, noise: Vector, iterations: int
) -> LocalSystem:
    """One exchange of D."""
    channel, rows = _with_predecessors(net, nearby)
    positions, noises = nearby.positions.take(channel.sensors, axis=0), await channel.exchange(noise)
    entries, read = factor_rows(nearby.kernel, positions, noises, rows), rows >= 0
    apart = separation(positions[rows[:, 0]], positions[rows[:, -1]])
    gaps = np.where(read[:, 0] & (rows[:, 0] != rows[:, -1]), apart, np.inf)
    factor = Operator(channel, Pairs(np.nonzero(read)[0], channel.sensors[rows[read]]), entries[read])
    return LocalSystem(nearby, noise, gaps, None, factor, Transposed(factor, channel), iterations)


def _with_predecessors(net: Neighbourhood, nearby: Nearby) -> tuple[TreeChannel, ShortIndices]:
    """A line for each own sensor, which ends with itself, as places among the channel's sensors."""
    size = len(net.layout)
    count = min(next(count for most, count in _PREDECESSORS if size <= most), size - 1)
    rows = np.column_stack([nearby.levels.predecessors(net.own, count), net.own])
    read = rows >= 0
    channel = TreeChannel.wanting(net, Pairs(np.nonzero(read)[0], rows[read]))
    rows[read] = channel.places(rows[read])
    return channel, rows.astype(np.int32)


async def _exact_system(net: Neighbourhood, nearby: Nearby, noise: Vector, iterations: int) -> LocalSystem:
    """Two exchanges: D goes to the successors of each sensor, and G's entries to its predecessors."""
    kernel, positions, rank = nearby.kernel, nearby.positions, net.layout.rank
    pairs, distance = nearby.interactions(net.own)
    own, channel = net.own.take(pairs.row), TreeChannel if crowded(net, nearby) else Channel
    entries = (
        kernel.paired(positions[own], positions[pairs.sensor]) if kernel.product else kernel.at(distance)
    )
    entries[pairs.sensor == own] += noise
    matrix = Operator(channel(net, pairs, pairs), pairs, entries)

    lead = rank[net.own].take(pairs.row) - rank.take(pairs.sensor)
    gaps = np.full(len(net.own), np.inf)
    np.minimum.at(gaps, pairs.row, np.where(lead > 0, distance, np.inf))
    reads, read_by = pairs.where(np.flatnonzero(lead >= 0)), pairs.where(np.flatnonzero(lead <= 0))
    del pairs, own, lead, distance  # all agents of a process wait at the next exchange
    earlier = channel(net, reads, read_by)
    known = positions[earlier.sensors], await earlier.exchange(noise)
    entries = factor_entries(kernel, *known, np.bincount(reads.row), earlier.places(reads.sensor))
    factor = Operator(earlier, reads, entries)
    entries = await earlier.transpose(reads, read_by, entries)
    transposed = Operator(channel(net, read_by, reads), read_by, entries)
    return LocalSystem(nearby, noise, gaps, matrix, factor, transposed, iterations)
