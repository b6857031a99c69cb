"""The window that an agent is at: whose records it waits for, and which of them count."""

from collections.abc import Collection
from typing import Any, NamedTuple

from ...protocols.messages import Summaries
from ..blueprint import Blueprint
from ..events import SharingState
from ..live_steps import has_live_steps
from .records import Held, RecordSet, is_whole

LONGEST_WAIT = 10.0  # seconds, for a peer's record


class Attendance(NamedTuple):
    """`lost` have no records of this window. `stale` have none either, but with no window their last still count."""

    used: list[Held[Summaries]]
    lost: tuple[int, ...]
    stale: tuple[int, ...]


class Window:
    """`end` is None until the host has named one. Any agent may raise `call`, to have all write their records again."""

    def __init__(self, blueprint: Blueprint, records: RecordSet, state: SharingState) -> None:
        self._blueprint, self._records = blueprint, records
        self._owners = range(len(blueprint.roster.agents))
        self.end, self.call, self.overdue = state.end, state.call, state.overdue
        self._awaited_call = state.awaited_call
        self._open_since = state.open_since  # the end of the first window since the last estimate
        self._absent = set(state.absent)  # they missed the last estimate, so the next does not wait for them
        self._early = set(state.early)  # their newest records are from this agent's future

    def state(self) -> dict[str, Any]:
        calls = {"call": self.call, "awaited_call": self._awaited_call}
        owners = {"absent": tuple(sorted(self._absent)), "early": tuple(sorted(self._early))}
        return {"end": self.end, "overdue": self.overdue, "open_since": self._open_since} | calls | owners

    def move(self, end: float | None) -> None:
        # Windows may end faster than the host's deadlines come. One that ends during a poll makes nobody absent.
        if self._open_since is None:
            self._open_since = end
        elif abs((end or 0.0) - self._open_since) > LONGEST_WAIT:
            self._absent |= self._outstanding()
        self.end, self.overdue, self._awaited_call = end, False, 0
        newest = [held.record for held in self._records.newest.values()]
        self.call = max((record.call for record in newest if record.now == self._now), default=0)
        # A record that was written on a fast clock must not pass for fresh when its time has come.
        self._early |= {record.owner for record in newest if record.now > self._now}
        if any(record.owner in self._early and record.now == self._now for record in newest):
            self.poll()

    def poll(self) -> None:
        self._awaited_call = self.call = self.call + 1
        self.overdue = False

    def hear(self, record: Summaries) -> bool:
        """True if it calls on this agent to write again."""
        if self._records.newest[record.owner].record is record:
            self._early.discard(record.owner)
        if called := record.now == self._now and record.call > self.call:
            self.call = record.call
        return called

    def matters(self, record: Summaries) -> bool:
        """One of a later window can wait for this agent's own turn."""
        return record.now <= self._now or record.owner in self._absent or not self.overdue

    def waiting(self, down: Collection[int]) -> bool:
        return not self.overdue and bool(self._outstanding().difference(self._absent, down))

    def close(self) -> Attendance:
        self._absent, self.overdue = self._outstanding(), True
        self._open_since = None
        behind = tuple(owner for owner in self._owners if not self._current(owner))
        found = {owner: self._records_of(owner) for owner in self._owners}
        used = [held for own in found.values() for held in own]
        if self._blueprint.window is None:
            lost = tuple(owner for owner in self._owners if not found[owner])
            return Attendance(used, lost, tuple(owner for owner in behind if found[owner]))
        lost = behind if self._blueprint.model.settings.time else ()
        return Attendance(used, tuple(each for each in self._owners if each in lost or not found[each]), ())

    @property
    def _now(self) -> float:
        return self.end or 0.0

    def _current(self, owner: int, call: int = 0) -> bool:
        if (held := self._records.newest.get(owner)) is None:
            return False
        return (held.record.now, held.record.call) >= (self._now, call)

    def _outstanding(self) -> set[int]:
        """Also those who have passed this window over: this agent is about to move on too."""
        return {
            owner
            for owner in self._owners
            if not self._current(owner, self._awaited_call) or not self._records_of(owner)
        }

    def _records_of(self, owner: int) -> list[Held[Summaries]]:
        windowed = self._blueprint.window is not None and self.end is not None
        if windowed and owner in self._early:
            return []
        # One map takes only the table of this very window. Steps stay true, also when their owner falls silent.
        now = self.end if windowed and not has_live_steps(self._blueprint) else None
        standing = self._records.standing(owner, now)
        return standing if standing and is_whole(standing) else []
