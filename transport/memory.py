"""The in-memory transport, on a virtual clock. One seed repeats a run, and waiting costs no real time."""

import heapq
import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..model.errors import RunError
from .faults import Faults
from .link import Timing

T = TypeVar("T")
_SLOTS = 8  # the longest delay in ticks, where delays vary


@dataclass
class Traffic:
    """Deliveries over links. Under faults these are the link layer's frames, with repeats and acknowledgements."""

    messages: int = 0
    bytes: int = 0
    retransmissions: int = 0


class MemoryNetwork(Generic[T]):
    """Holds what is on its way to each agent. Time moves in whole ticks of `tick` seconds."""

    def __init__(self, neighbours: Sequence[Sequence[int]], faults: Faults, seed: int) -> None:
        self._linked = [frozenset(peers) for peers in neighbours]
        self._faults = faults
        self._random = random.Random(seed).random
        shortest, longest = faults.delay
        slots = _SLOTS if shortest < longest else 1
        self.tick = max(longest, 1e-4) / slots
        self._shortest = max(1, round(shortest / self.tick))
        self._spread = slots - self._shortest + 1
        retry = 2 * slots + 1
        self.timing = Timing(retry=retry, longest_retry=retry, timeout=2 * faults.probes * retry)  # in ticks
        self.now = 0
        self.traffic = Traffic()
        self.bytes_sent = [0] * len(neighbours)
        self.cuts: list[frozenset[int]] = []  # each is a set of agents cut off from the rest
        self._due: dict[int, defaultdict[int, list[T]]] = {}
        self._times: list[int] = []

    def seconds(self) -> float:
        return self.now * self.tick

    def reaches(self, sender: int, peer: int) -> bool:
        return all((sender in cut) == (peer in cut) for cut in self.cuts)

    def send(self, sender: int, peers: Sequence[int], item: T, size: int) -> None:
        """Deliver at the next tick, without fail."""
        self._count(sender, peers, size)
        boxes = self._boxes(1)
        for peer in peers:
            boxes[peer].append(item)

    def send_unreliably(self, sender: int, peer: int, item: T, size: int) -> None:
        if self.cuts and not self.reaches(sender, peer):
            return
        for _ in range(1 + (self._random() < self._faults.duplicate)):
            if self._random() >= self._faults.loss:
                self._count(sender, (peer,), size)
                self._boxes(self._shortest + int(self._random() * self._spread))[peer].append(item)

    def remind(self, agent: int, item: T, ticks: int) -> None:
        """Hand an agent something later: a timer, or an input from its host."""
        self._boxes(ticks)[agent].append(item)

    def advance(self) -> dict[int, list[T]] | None:
        """Move to the next time at which something is due, and give it. None if nothing ever will be."""
        if not self._times:
            return None
        self.now = heapq.heappop(self._times)
        return self._due.pop(self.now)

    def _count(self, sender: int, peers: Sequence[int], size: int) -> None:
        if not self._linked[sender].issuperset(peers):
            raise RunError(f"agent number {sender} sent a message to an agent that it shares no link with.")
        self.traffic.messages += len(peers)
        self.traffic.bytes += size * len(peers)
        self.bytes_sent[sender] += size * len(peers)

    def _boxes(self, ticks: int) -> defaultdict[int, list[T]]:
        time = self.now + ticks
        boxes = self._due.get(time)
        if boxes is None:
            boxes = self._due[time] = defaultdict(list)
            heapq.heappush(self._times, time)
        return boxes
