"""A network in memory, and the faults that a simulation can give it."""

import heapq
import math
import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Generic, Self, TypeVar

from pydantic import BeforeValidator, Field, StrictInt, model_validator

from ..model.errors import RunError
from ..model.schema import NonNegative, Positive, Section
from .link import Timing

# People write `agent = 17` for the agent "17".
AgentId = Annotated[str, BeforeValidator(lambda given: str(given) if type(given) is int else given)]
_FALSE_ALARM = 1e-11  # the chance that loss alone makes a live link look dead, each time it is probed


class Crash(Section):
    agent: AgentId
    after_messages: Annotated[StrictInt, Field(ge=0)] | None = None
    at: NonNegative | None = None
    restart_after: Positive | None = None

    @model_validator(mode="after")
    def _one_moment(self) -> Self:
        if (self.after_messages is None) == (self.at is None):
            raise ValueError("a crash needs either after_messages or at.")
        return self


class Partition(Section):
    """Cuts `agents` off from all others, from `start` until `end` or for good."""

    agents: tuple[AgentId, ...]
    start: NonNegative = 0.0
    end: Positive | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("a partition must end after it starts.")
        return self


class Faults(Section):
    """Times are in seconds of the virtual clock."""

    loss: Annotated[NonNegative, Field(le=0.9)] = 0.0
    duplicate: Annotated[NonNegative, Field(le=1)] = 0.0
    delay: tuple[NonNegative, NonNegative] = (0.01, 0.01)
    crash: tuple[Crash, ...] = ()
    partition: tuple[Partition, ...] = ()

    @model_validator(mode="after")
    def _delay_in_order(self) -> Self:
        if self.delay[0] > self.delay[1]:
            raise ValueError("delay must be [shortest, longest].")
        return self

    @property
    def any(self) -> bool:
        return bool(self.model_dump(exclude_defaults=True))

    @property
    def probes(self) -> int:
        """How many probes in a row must go unanswered before a link counts as dead."""
        unanswered = 1 - (1 - self.loss) ** 2
        return 4 + (math.ceil(math.log(_FALSE_ALARM) / math.log(unanswered)) if unanswered else 0)


T = TypeVar("T")
_SLOTS = 8  # the longest delay in ticks, where delays vary


@dataclass
class Traffic:
    """The messages that were put on links, with their own bytes. A repeat counts again; acknowledgements do not."""

    messages: int = 0
    bytes: int = 0
    retransmissions: int = 0
    seconds: float | None = None  # on the virtual clock, when the last agent had its estimate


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
        if not self._linked[sender].issuperset(peers):
            raise RunError(f"agent number {sender} sent a message to an agent that it shares no link with.")
        self.count(sender, len(peers), size * len(peers))
        boxes = self._boxes(1)
        for peer in peers:
            boxes[peer].append(item)

    def send_unreliably(self, sender: int, peer: int, item: T) -> None:
        """Subject to the faults. The caller counts the messages in it."""
        if self.cuts and not self.reaches(sender, peer):
            return
        for _ in range(1 + (self._random() < self._faults.duplicate)):
            if self._random() >= self._faults.loss:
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

    def count(self, sender: int, messages: int, size: int) -> None:
        self.traffic.messages += messages
        self.traffic.bytes += size
        self.bytes_sent[sender] += size

    def _boxes(self, ticks: int) -> defaultdict[int, list[T]]:
        time = self.now + ticks
        boxes = self._due.get(time)
        if boxes is None:
            boxes = self._due[time] = defaultdict(list)
            heapq.heappush(self._times, time)
        return boxes
