"""Who is told of which record. On a network in which all are linked, each record crosses each of its owner's
links once, and no other.

A record goes on to the peers that its sender cannot reach. Whenever an agent's links change, it tells its peers
whom it has lost and what it holds, and they send what it lacks. That mends whatever a broken link has dropped.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from ...protocols.messages import Inventory, Owned
from ...protocols.network.mailbox import Send
from ..events import SharingState
from .records import RecordSet


class Gossip:
    def __init__(self, neighbours: Sequence[tuple[int, ...]], me: int, state: SharingState) -> None:
        self._neighbours = neighbours
        self._peers = neighbours[me]
        self.down = set(state.down)
        self._lost_by = dict(state.lost_by)  # of each peer that has said so since its link came up
        self.owes_inventory = state.owes_inventory

    def state(self) -> dict[str, Any]:
        lost_by = tuple(sorted(self._lost_by.items()))
        return {"down": tuple(sorted(self.down)), "lost_by": lost_by, "owes_inventory": self.owes_inventory}

    def link_changed(self, peer: int, up: bool) -> None:
        self.down = self.down - {peer} if up else self.down | {peer}
        self._lost_by.pop(peer, None)
        self.owes_inventory = True

    def inventory(self, records: RecordSet) -> Iterator[Send]:
        peers = tuple(peer for peer in self._peers if peer not in self.down)
        if self.owes_inventory and peers:
            digests = tuple(held.digest for held in records)
            yield Send(peers, Inventory(down=tuple(sorted(self.down)), digests=digests))
        self.owes_inventory = False

    def catch_up(self, peer: int, inventory: Inventory, records: RecordSet) -> Iterator[Send]:
        self._lost_by[peer], known = inventory.down, set(inventory.digests)
        return (Send((peer,), held.record) for held in records if held.digest not in known)

    def pass_on(self, record: Owned, sender: int | None = None) -> Iterator[Send]:
        """With no sender, it is the agent's own."""
        near = set(() if sender is None else self._neighbours[sender])
        unreached = [peer for peer, lost in self._lost_by.items() if peer not in near or sender in lost]
        if peers := tuple(sorted(peer for peer in unreached if peer != sender)):
            yield Send(peers, record)
