"""When a node calls the network to estimate again. It is handed the time, in seconds of a steady clock."""

from ...protocols.messages import Failure
from ..events import Outcome
from .config.live import LiveSettings


class Schedule:
    """The first agent of each piece calls every `every` seconds. The others step in, one by one, if it does not."""

    def __init__(self, index: int, agents: int, live: LiveSettings, now: float) -> None:
        self._index = index
        self._delay = max(live.every / 2, 1) * (1 + index / agents)
        self._every = live.every
        self._longest_rest = max(live.every, live.timeout)  # a query's round trip may outlast the interval
        self._watchdog = self.patience = live.watchdog
        self._seen: Outcome | None = None
        self._as_of: float | None = None
        self._due = now + live.every
        self._rested = now
        self._first = index == 0

    def periodic(self, outcome: Outcome, began: float, now: float) -> bool:
        """Whether it is time to follow up on this outcome, of an epoch that began at `began`."""
        if outcome is not self._seen:
            self._take_in(outcome, began, now)
        return now >= max(self._due + (0 if self._first else self._delay), self._rested)

    def stalled(self, idle_for: float) -> bool:
        """Whether to start again on an epoch in which nothing has happened for so long."""
        if idle_for < self.patience:
            return False
        self.patience *= 2  # another agent may just be slow, and must get the time to finish
        return True

    def called(self, now: float) -> None:
        self._due = now + self._every

    def _take_in(self, outcome: Outcome, began: float, now: float) -> None:
        self._seen, self.patience = outcome, self._watchdog
        # Queries are answered only between estimates, so a slow network must rest as long as it worked.
        self._rested = now + min(now - began, self._longest_rest)
        if isinstance(outcome, Failure):
            self._due = began + self._every
            return
        estimate = outcome.estimate
        self._first = sum(agent < self._index for agent in estimate.lost_agents) == self._index
        if estimate.as_of != self._as_of:  # an epoch that a fault started has not moved the window
            self._as_of, self._due = estimate.as_of, began + self._every
