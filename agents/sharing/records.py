"""The records that an agent holds. Merging keeps the higher version, so the order of arrival does not matter.

An owner's newest `Summaries` say which of its older ones still stand. So old records go away at every node alike,
and no node's clock has a say in it.
"""

from collections.abc import Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

from ...model import limits
from ...protocols.messages import Amendment, Owned, Summaries
from .signatures import content, digest

R = TypeVar("R", Summaries, Amendment)


class Held(NamedTuple, Generic[R]):
    version: int
    digest: int  # which also settles a tie, as after a lost store
    record: R


class RecordSet:
    def __init__(self, agents: int, records: Iterable[Owned] = ()) -> None:
        self.amendments: dict[int, Held[Amendment]] = {}
        self.newest: dict[int, Held[Summaries]] = {}
        self.summaries: list[dict[float, Held[Summaries]]] = [{} for _ in range(agents)]  # by their ends
        for record in records:
            self.add(record)

    def __iter__(self) -> Iterator[Held[Summaries] | Held[Amendment]]:
        """In an order in which each finds those before it that it builds on."""
        yield from (self.amendments[owner] for owner in sorted(self.amendments))
        for held in self.summaries:
            yield from sorted(held.values(), key=_rank)

    def add(self, record: Owned) -> bool:
        """True if it is news."""
        if isinstance(record, Amendment):
            return _replace(self.amendments, record.owner, _held(record))
        own, new = self.summaries[record.owner], _held(record)
        if _replace(self.newest, record.owner, new):
            for end in [end for end in own if not _stands(end, record)]:
                del own[end]
        if not _stands(record.end, self.newest[record.owner].record) or not _replace(own, record.end, new):
            return False
        if len(own) > limits.SHARED_STEPS:
            del own[min(own, key=lambda end: _rank(own[end]))]
        return True

    @property
    def number(self) -> int:
        """The epoch for people: it rises with each record that an owner writes."""
        return sum(held.version for held in (*self.newest.values(), *self.amendments.values()))

    def next_version(self, owner: int) -> int:
        return self.newest[owner].version + 1 if owner in self.newest else 1


def _stands(end: float, newest: Summaries) -> bool:
    return newest.since <= end <= newest.until


def _held(record: R) -> Held[R]:
    return Held(record.version, digest(content(record)), record)


def _rank(held: Held[R]) -> tuple[int, int]:
    return held.version, held.digest


K = TypeVar("K")


def _replace(table: dict[K, Held[R]], key: K, new: Held[R]) -> bool:
    if outranks := key not in table or _rank(new) > _rank(table[key]):
        table[key] = new
    return outranks
