"""An agent's rows of A = K + D, and of the factor G with GᵀG ≈ A⁻¹."""

from dataclasses import dataclass

from ...model.arrays import Vector
from ...model.covariance.cost import Method, exact_is_cheap, exact_is_possible
from ...model.covariance.factor import factor_entries
from ...model.covariance.kernels import Covariance
from ...model.covariance.nearby import Nearby
from ...model.layout import Layout
from ...model.model import Model
from ...model.observations import Observations
from ..network.exchange import Channel, Operator
from ..network.neighbourhood import Neighbourhood
from ..network.tree_exchange import TreeChannel, TreeOperator, crowded
from .neighbours import Transposed, neighbour_factor


@dataclass(eq=False)
class LocalSystem:
    nearby: Nearby
    noise: Vector  # D at the agent's own sensors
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

    def judge() -> Method:
        if settings.kernel.extent is None:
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
    return LocalSystem(nearby, noise, None, *await neighbour_factor(net.slim(), nearby, noise), iterations)


async def _exact_system(net: Neighbourhood, nearby: Nearby, noise: Vector, iterations: int) -> LocalSystem:
    """Two exchanges: D goes to the successors of each sensor, and G's entries to its predecessors."""
    kernel, positions, rank = nearby.kernel, nearby.positions, net.layout.rank
    pairs, distance = nearby.interactions(net.own)
    own = net.own[pairs.row]
    entries = (
        kernel.paired(positions[own], positions[pairs.sensor]) if kernel.product else kernel.at(distance)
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
