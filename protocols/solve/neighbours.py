"""The neighbour form's factor: A⁻¹ is taken as GᵀG, so nothing is iterated and A itself is never built.

The sensors stand in order from coarse to fine, and each row of G reads its nearest predecessors, at any
distance. A coarse sensor is read by many, so rows are bundled along the spanning tree: its own leaves it
once, and what the many owe it is added up on the way back.
"""

import numpy as np

from ...model.arrays import Matrix, Vector
from ...model.covariance.factor import PREDECESSORS, factor_rows
from ...model.covariance.nearby import Nearby, Pairs
from ..network.exchange import Operator
from ..network.neighbourhood import Neighbourhood
from ..network.tree_exchange import TreeChannel

_LARGE, _FEWER = 20_000, 20  # among so many sensors, fewer predecessors settle γ as well


class Transposed:
    """The product with an operator's transpose. The entries stay where they are, and the terms travel."""

    def __init__(self, operator: Operator, channel: TreeChannel) -> None:
        self._operator, self._channel = operator, channel

    async def __call__(self, values: Matrix) -> Matrix:
        return await self._channel.add_back(self._operator.matrix.T @ values)

    async def squares(self) -> Vector:
        """The sum of squares of each own row."""
        channel = self._channel
        return await channel.add_back(
            np.bincount(channel.column, np.square(self._operator.entries), len(channel.sensors)).astype(
                np.float64
            )
        )


async def neighbour_factor(net: Neighbourhood, nearby: Nearby, noise: Vector) -> tuple[Operator, Transposed]:
    """G and Gᵀ, for one exchange of D."""
    count = min(PREDECESSORS if len(net.layout) <= _LARGE else _FEWER, len(net.layout) - 1)
    rows = net.own[:, None]
    if count:
        rows = np.hstack([nearby.levels.predecessors(net.own, count), rows])
    read = rows >= 0
    channel = TreeChannel.wanting(net, Pairs(np.nonzero(read)[0], rows[read]))
    rows = np.full(rows.shape, -1)
    rows[read] = channel.column
    entries = factor_rows(
        nearby.kernel, nearby.positions[channel.sensors], await channel.exchange(noise), rows
    )
    factor = Operator(channel, entries[read])
    return factor, Transposed(factor, channel)
