"""Rows that go from one agent to another, where both know from the roster which."""

import numpy as np

from ...model.arrays import Array, Indices, runs
from ..messages import Share
from .mailbox import Fanout
from .neighbourhood import Neighbourhood


class Transfer:
    """Item k, of `sizes[k]` rows, goes from agent `source[k]` to agent `target[k]`, relayed as needed.

    `sent` and `received` list this agent's items, rising.
    """

    def __init__(self, net: Neighbourhood, source: Indices, target: Indices, sizes: Indices) -> None:
        self._net = net
        self.sent, self.received = np.flatnonzero(source == net.me), np.flatnonzero(target == net.me)
        going = dict(runs(np.repeat(target[self.sent], sizes[self.sent])))
        self._coming = dict(runs(np.repeat(source[self.received], sizes[self.received])))
        self._kept = (going.pop(net.me), self._coming.pop(net.me)) if net.me in going else None
        self._going = [
            (going[agent], Fanout([route])) for agent, route in net.mesh.routes(net.me, going).items()
        ]
        self._edges: list[int] = np.cumsum([0, *sizes[self.received]]).tolist()

    async def __call__(self, rows: Array) -> Array:
        """Give the rows of the items sent; get those of the items received. One step."""
        mailbox = self._net.mailbox
        rows = mailbox.pin(rows) if self._going else rows
        step = mailbox.next_step()
        for places, fanout in self._going:
            fanout.send(
                Share(epoch=mailbox.epoch, step=step, round=mailbox.round + 1, values=rows[places]),
                mailbox.out,
            )
        shapes = [(len(places), *rows.shape[1:]) for places in self._coming.values()]
        arrived = await mailbox.collect(step, list(self._coming), Share, shapes) if shapes else []
        found = np.empty((self._edges[-1], *rows.shape[1:]))
        if self._kept is not None:
            found[self._kept[1]] = rows[self._kept[0]]
        for places, share in zip(self._coming.values(), arrived, strict=True):
            found[places] = share.values
        return found

    async def hand_over(self, blocks: dict[int, Array], shape: tuple[int, ...]) -> None:
        """The same for a block of rows for each item: those sent leave `blocks`, and those received join it."""
        going = [blocks.pop(item) for item in self.sent.tolist()]
        rows = await self(np.concatenate(going) if going else np.empty((0, *shape)))
        for place, item in enumerate(self.received.tolist()):
            blocks[item] = rows[self._edges[place] : self._edges[place + 1]]
