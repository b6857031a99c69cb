"""The network as a protocol sees it."""

from typing import NamedTuple, TypeVar

import numpy as np

from ...model.arrays import Array, Indices
from ...model.errors import PeerError, RunError
from ...model.layout import Layout
from .consensus import Consensus, network_sum, network_union
from .mailbox import Mailbox
from .mesh import Mesh

Parts = TypeVar("Parts", bound=NamedTuple)


class Neighbourhood:
    """One agent's handle on one epoch. All agents must make the same calls in the same order.

    `own` holds this agent's sensors, in the layout's numbering. It may be empty: the agent then still takes
    part in every step. For `exchange`, see `Channel`.
    """

    def __init__(self, mailbox: Mailbox, mesh: Mesh, layout: Layout, consensus: Consensus) -> None:
        self.mailbox = mailbox
        self.mesh = mesh
        self.layout = layout
        self.consensus: Consensus = consensus
        self.me = mailbox.me
        self.own = layout.owned(self.me)

    async def sum(self, values: Array) -> Array:
        """The sum over all agents, with the same bits at each. Gossip gives it to about 1e-12."""
        if not np.isfinite(values).all():
            raise RunError("the arithmetic overflowed. Check the scale of the readings against the model's.")
        return await network_sum(self.mailbox, self.mesh, self.consensus, self.mailbox.pin(values))

    async def sum_parts(self, parts: Parts) -> Parts:
        """One sum for a named tuple of numbers and arrays."""
        arrays = [np.asarray(part, dtype=np.float64) for part in parts]
        total = await self.sum(np.concatenate([array.ravel() for array in arrays]))
        pieces = np.split(total, np.cumsum([array.size for array in arrays[:-1]]))
        return parts._make(
            piece.reshape(array.shape)[()] for piece, array in zip(pieces, arrays, strict=True)
        )

    async def union(self, members: Indices, bound: int | None = None) -> Indices:
        """All that any agent names, rising: sensors, or else other numbers below `bound`."""
        named = await network_union(self.mailbox, self.mesh, self.consensus, members)
        if named.max(initial=-1) >= (len(self.layout) if bound is None else bound):
            raise PeerError("a peer named a sensor or an entry that does not exist.")
        return named

    def without(self, sensors: Indices) -> "Neighbourhood":
        """The same agents, with some sensors left out."""
        return Neighbourhood(self.mailbox, self.mesh, self.layout.without(sensors), self.consensus)

    def slim(self) -> "Neighbourhood":
        """The same, on a spanning tree that spreads the load."""
        return Neighbourhood(self.mailbox, self.mesh.slim, self.layout, self.consensus)

    def note(self, phase: str, residual: float | None = None) -> None:
        """Say what this agent is doing, for progress bars and traces."""
        self.mailbox.note(phase, residual)
