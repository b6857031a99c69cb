"""Keeps the stamps of an unconfirmed clock in the store, so that they are mended also after a restart."""

from functools import cache
from pathlib import Path

from ..peers.clock import NetworkClock
from ..peers.stamps import Stamp
from .store import Store


class Doubts:
    """A node that is `alone` keeps none, since nobody will ever confirm its clock."""

    def __init__(self, store: Store, clock: NetworkClock, alone: bool) -> None:
        self._store, self._clock, self._alone = store, clock, alone
        kept = store.stamps()
        clock.inherit(Stamp(time, made if boot and boot == _boot() else None) for time, made, boot in kept)
        self._noted = bool(kept)
        self._moves: list[tuple[float, float]] = []

    @property
    def over(self) -> bool:
        """Whether the clock is as sure as it will get."""
        return self._alone or self._clock.confirmed

    def stamp(self) -> float:
        time, made = self._clock.stamp_made()
        if not self.over:
            self._store.add_stamp(time, made, _boot())
            self._noted = True
        return time

    def unmended(self) -> bool:
        """Whether the store still holds times that have proved wrong."""
        self._moves += self._clock.moves()
        return bool(self._moves)

    def mend(self) -> list[tuple[float, float]]:
        """Give the stored readings their right times. Gives each time that was wrong, with the right one."""
        over = self.over
        if self.unmended() or (over and self._noted):
            self._store.restamp(self._moves, final=over)
            self._noted &= not over
        moves, self._moves = self._moves, []
        return moves


@cache
def _boot() -> str:
    """Names the span in which the steady clock runs on. Empty where the system does not tell."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""
