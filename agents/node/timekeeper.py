"""Keeps a node's windows on the network's time: it calls estimates when they are due, and when a clock misled one."""

import math
import time
from contextlib import suppress

from ...model.errors import RunError
from ...protocols.log import Log
from ...protocols.messages import Failure
from ..events import Deadline, Outcome
from .clock import NetworkClock
from .host import NodeHost
from .intake import Intake
from .settings import LiveSettings
from .setup import NodeSetup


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


_OVERRULE_EVERY = 1.0  # at most, in case two parts of a network each keep a time of their own


class Timekeeper:
    def __init__(
        self, setup: NodeSetup, host: NodeHost, intake: Intake, clock: NetworkClock, log: Log
    ) -> None:
        self._host = host
        self._intake = intake
        self._clock = clock
        self._log = log
        self._window = setup.blueprint.window
        self._live = setup.settings.live
        self._schedule = Schedule(
            setup.index, len(setup.blueprint.roster.agents), self._live, time.monotonic()
        )
        self._turns = clock.turns
        self._judged: float | None = None  # the last window's end that was checked
        self._seen: float | None = None
        self._furthest = -math.inf  # of those seen. The agent has dropped what is two windows older.
        self._overruled = -math.inf
        self._reload = False
        self._latest = -math.inf  # of the ends of windows that have come
        self.untimely: float | None = None  # a window's end that was called by a wrong clock

    def tick(self) -> None:
        host, now = self._host, time.monotonic()
        if host.watch.deciding or host.shares:
            return
        if host.outcome is not None and host.settled and not host.asking:
            due = self._schedule.periodic(host.outcome, host.epoch_began, now)
        elif due := self._schedule.stalled(host.worker.idle_for):
            self._log.warning("estimate started again", cause="it made no progress for too long")
            host.worker.put(Deadline())  # so that an algorithm that is stuck says where
        if due:
            self._call()

    def is_past(self, as_of: float | None) -> bool:
        """Whether a window ends before one that the network has estimated on, as `Node.renew` can have it."""
        if as_of is None or self._window is None or self._host.shares:
            return False
        return as_of < self._latest - self._clock.tolerance

    def review(self) -> None:
        """Call whenever the clock or the epoch may have changed."""
        self._check_times()  # first, or a window would end without the readings that it mends
        self._host.tick(self._clock.now(), self._intake.given)

    def _check_times(self) -> None:
        as_of = self._host.as_of
        if self._window is None:
            with suppress(RunError):
                if self._intake.correct_times():  # with no window, only the time of a move counts
                    self._intake.reload()
            return
        if as_of is not None and as_of != self._seen:
            self._seen, self._furthest = as_of, max(self._furthest, as_of)
        if self._host.watch.deciding:
            return
        now, leeway = self._clock.now(), self._window + self._clock.tolerance
        self._latest = min(self._latest, now)  # the clock may have been set back
        if as_of is not None and as_of != self._judged:
            self._judged = as_of
            if as_of <= now + self._clock.tolerance:
                self._latest = max(self._latest, as_of)
            self.untimely = None if now - leeway - self._live.every <= as_of <= now + leeway else as_of
        overrule = self.untimely is not None and time.monotonic() - self._overruled > _OVERRULE_EVERY
        if self._mend_readings(now, leeway) or overrule:
            self._overruled = time.monotonic() if overrule else self._overruled
            self._call()

    def _mend_readings(self, now: float, leeway: float) -> bool:
        """True if the present estimate rests on a time that has proved wrong."""
        ahead = self._furthest > now + leeway
        self._reload |= ahead or self._turns != self._clock.turns
        self._turns = self._clock.turns
        with suppress(RunError):  # the node's health tells of it, and the next review tries again
            self._reload |= self._intake.correct_times()
            if self._reload:
                self._intake.reload()
                self._reload, self._furthest = False, -math.inf
                return True
        return False

    def _call(self) -> None:
        self._schedule.called(time.monotonic())
        self._host.renew(self._clock.now())
