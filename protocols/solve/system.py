"""An agent's rows of A = K + D, and of the factor G with GᵀG ≈ A⁻¹."""

from dataclasses import dataclass

from ...model.arrays import Vector
from ...model.covariance.factor import factor_entries
from ...model.covariance.kernels import Covariance
from ...model.covariance.nearby import Nearby
from ..network.exchange import Channel, Operator
from ..network.neighbourhood import Neighbourhood
from ..network.tree_exchange import TreeChannel, TreeOperator, crowded


@dataclass(eq=False)
class LocalSystem:
    nearby: Nearby
    noise: Vector  # D at the agent's own sensors
    matrix: Operator
    factor: Operator
    factor_transposed: Operator
    iterations: int  # the most that conjugate gradients may take
    chebyshev_failed: bool = False


async def build_system(
    net: Neighbourhood, covariance: Covariance, count: Vector, iterations: int
) -> LocalSystem:
    """Two exchanges: D goes to the successors of each sensor, and G's entries to its predecessors."""
    net.note("factor")
    nearby, rank = net.layout.nearby(covariance), net.layout.rank
    kernel, positions = nearby.kernel, nearby.positions
    noise = nearby.noise(net.own, count)
    pairs, distance = nearby.interactions(net.own)
    own = net.own[pairs.row]
    entries = (
        kernel.paired(positions[own], positions[pairs.sensor])
        if kernel.family.product
        else kernel.at(distance)
    )
    entries[pairs.sensor == own] += noise

    channel, operator = (TreeChannel, TreeOperator) if crowded(net, nearby) else (Channel, Operator)
    lead = rank[own] - rank[pairs.sensor]
    earlier = channel(net, pairs.where(lead >= 0), pairs.where(lead <= 0))
    known = positions[earlier.sensors], await earlier.exchange(noise)
    factor = operator(
        earlier, factor_entries(kernel, *known, earlier.reads.row, earlier.column, distance[lead >= 0])
    )
    matrix = operator(channel(net, pairs, pairs), entries)
    return LocalSystem(nearby, noise, matrix, factor, await factor.transposed(), iterations)
