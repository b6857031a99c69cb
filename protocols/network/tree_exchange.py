"""`exchange` along the spanning tree, for a support that reaches far beyond the links.

Relayed one by one, the rows of N agents that all read each other take N² messages. Bundled, they take two
messages an agent. A branch of the tree carries only the rows that are read on its other side.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from ...model.arrays import Array, Indices, Mask, Vector, distinct
from ...model.errors import PeerError
from ...model.geometry.distances import mean_neighbours
from ...model.posterior.nearby import Nearby, Pairs
from ..messages import Members, Share
from .exchange import Channel
from .mailbox import Send
from .mesh import Mesh
from .neighbourhood import Neighbourhood

_CROWD, _CROWD_PER_LINK = 24, 3  # agents within one support, above which bundling pays for its extra rounds


def crowded(net: Neighbourhood, nearby: Nearby) -> bool:
    """Whether an agent has far more interaction neighbours than links."""

    def judge() -> bool:
        mesh, agents = net.mesh, len(net.mesh.members)
        if agents <= _CROWD:
            return False
        links = sum(len(mesh.neighbours[agent]) for agent in mesh.members) / agents
        sensors = mean_neighbours(nearby.tree, nearby.kernel.support, nearby.kernel.product)
        return sensors * agents / len(net.layout) > max(_CROWD, _CROWD_PER_LINK * links)

    return net.layout.shared(("crowded", net.mesh, nearby.covariance), judge)


class _Plan(NamedTuple):
    """How many rows are due from each child and from the parent, and which of the rows in hand go where."""

    from_children: list[int]
    from_parent: list[int]
    to_parent: list[Indices]
    to_children: list[Indices]
    kept: Indices


class TreeExchange:
    """Brings an agent the rows `wanted`, in return for its own rows `held`.

    A row's name is a number that, modulo the number of sensors, is the sensor that it comes from.
    """

    def __init__(self, net: Neighbourhood, held: Indices, wanted: Indices) -> None:
        self._net, self._held, self._wanted = net, held, wanted
        self._children = net.mesh.children[net.me]
        self._above = () if net.mesh.parent[net.me] == net.me else (net.mesh.parent[net.me],)
        self._plan: _Plan | None = None

    async def carry(self, values: Array) -> Array:
        plan = self._plan = self._plan or await self._agree()
        mailbox, row = self._net.mailbox, values.shape[1:]
        for origins, counts, peers, parcels in (
            (self._children, plan.from_children, self._above, plan.to_parent),
            (self._above, plan.from_parent, self._children, plan.to_children),
        ):
            step = mailbox.next_step()
            shares = await mailbox.collect(step, origins, Share, [(count, *row) for count in counts])
            values = np.concatenate([values, *(share.values for share in shares)])
            self._send(Share, step, peers, [values.take(rows, axis=0) for rows in parcels])
        return values.take(plan.kept, axis=0)

    async def add_back(self, terms: Array) -> Array:
        """The transpose of `carry`: give a term for each row wanted, and get the sum of all for each row held."""
        plan = self._plan = self._plan or await self._agree()
        mailbox, row = self._net.mailbox, terms.shape[1:]
        edges = np.cumsum([len(self._held), *plan.from_children, *plan.from_parent])
        sums = np.zeros((edges[-1], *row))
        sums[plan.kept] = terms
        held, *borrowed = np.split(sums, edges[:-1])
        for origins, lent, peers, parcels in (
            (self._children, plan.to_children, self._above, borrowed[len(self._children) :]),
            (self._above, plan.to_parent, self._children, borrowed[: len(self._children)]),
        ):
            step = mailbox.next_step()
            shares = await mailbox.collect(step, origins, Share, [(len(rows), *row) for rows in lent])
            for rows, share in zip(lent, shares, strict=True):
                sums[rows] += share.values
            self._send(Share, step, peers, [parcel.copy() for parcel in parcels])
        return held

    async def _agree(self) -> _Plan:
        """Going up, each branch says what it lacks. Going down, each is told what the others lack of it."""
        mailbox = self._net.mailbox
        step = mailbox.next_step()
        lacks = [said.values for said in await mailbox.collect(step, self._children, Members, None)]
        needed = distinct(np.concatenate([self._wanted, *lacks]))
        lacking = needed[~self._from_branch(needed, self._net.me)]
        self._send(Members, step, self._above, [lacking] * len(self._above))
        step = mailbox.next_step()
        owed = [said.values for said in await mailbox.collect(step, self._above, Members, None)]
        needed = distinct(np.concatenate([needed, *owed]))
        debts = [needed[self._from_branch(needed, child)] for child in self._children]
        self._send(Members, step, self._children, debts)

        in_hand = np.concatenate([self._held, *debts, lacking])
        order = np.argsort(in_hand, kind="stable")

        def places(names: Indices) -> Indices:
            found = np.searchsorted(in_hand, names, sorter=order)
            if found.max(initial=-1) >= len(order) or (in_hand[order[found]] != names).any():
                raise PeerError("a peer asked for rows that nobody has.")
            return order[found]

        counts = [len(debt) for debt in debts], [len(lacking)] * len(self._above)
        return _Plan(*counts, [*map(places, owed)], [*map(places, lacks)], places(self._wanted))

    def _from_branch(self, names: Indices, agent: int) -> Mask:
        layout, mesh = self._net.layout, self._net.mesh
        first, size = layout.shared(("branches", mesh), lambda: _branches(mesh))
        place = first[layout.owner[names % len(layout)]] - first[agent]
        return (place >= 0) & (place < size[agent])

    def _send(
        self,
        kind: type[Share | Members],
        step: int,
        peers: tuple[int, ...],
        parcels: list[Any],
    ) -> None:
        mailbox = self._net.mailbox
        for peer, values in zip(peers, parcels, strict=True):
            mailbox.out.append(
                Send((peer,), kind(epoch=mailbox.epoch, step=step, round=mailbox.round + 1, values=values))
            )


def _branches(mesh: Mesh) -> tuple[Indices, Indices]:
    """Each agent's place in an order in which every branch is one run, and the size of its branch."""
    first, size = np.zeros((2, len(mesh.neighbours)), dtype=np.int64)
    for agent in reversed(mesh.parent):
        size[agent] = 1 + sum(size[child] for child in mesh.children[agent])
    for agent in mesh.parent:
        place = first[agent] + 1
        for child in mesh.children[agent]:
            first[child], place = place, place + size[child]
    return first, size


class TreeChannel(Channel):
    def __init__(self, net: Neighbourhood, reads: Pairs, read_by: Pairs) -> None:
        super().__init__(net, reads, read_by.where(np.zeros(0, dtype=np.int64)))  # so it plans no routes
        self._tree = TreeExchange(net, net.own, self.sensors)

    @classmethod
    def wanting(cls, net: Neighbourhood, reads: Pairs) -> Self:
        """Nobody need know who reads its sensors: each branch says what it lacks."""
        return cls(net, reads, reads.where(np.zeros(0, dtype=np.int64)))

    async def exchange(self, values: Array) -> Array:
        return await self._tree.carry(self.net.mailbox.pin(values))

    async def add_back(self, terms: Array) -> Array:
        """Give a term for each of `sensors`; get, for each own sensor, the sum of all agents' terms."""
        return await self._tree.add_back(self.net.mailbox.pin(terms))

    async def transpose(self, reads: Pairs, read_by: Pairs, entries: Vector) -> Vector:
        net, size = self.net, np.int64(len(self.net.layout))
        held, wanted = reads.sensor * size + net.own[reads.row], net.own[read_by.row] * size + read_by.sensor
        return await TreeExchange(net, held, wanted).carry(entries)
