"""Knows when each reading was truly taken, and judges the nodes' answers and stores by that alone."""

import math
import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import oracle

from .world import START, now

KERNEL = {"family": "askey", "variance": 0.5, "support": 3.0}
NOISE = {"variance": 10.0}  # so large that a solve takes few rounds
SPIKE, STUCK, RISE = 4095.0, 20.5, 60.0
_CLOCK_IN_DOUBT = ("with no third to say", "wrong clock chose this window")


@dataclass(eq=False)
class Place:
    """A sensor at one position. A move makes a new one."""

    sensor: str
    agent: str
    position: tuple[float, float]
    moved: bool = False  # here from another
    left: float = math.inf  # when its node learned that the sensor is there no more
    sends: Callable[[float], float] | None = None  # in place of each value, while a fault or an event lasts
    struck: bool = False  # by either, at some time


@dataclass(eq=False)
class Reading:
    place: Place
    value: float
    taken: float
    accepted: float = math.inf
    backdated: bool = False  # it waited at the broker with no time of its own, so it may count as older
    optional: bool = False  # its node cannot know its time or its place, so it need not count
    unconfirmed: bool = False  # it was stamped by a wrong clock that knew no better
    lost: float = math.inf  # with its store

    def __repr__(self):
        times = f"taken {self.taken - START:.2f}, accepted {self.accepted - START:.2f}, lost {self.lost - START:.2f}"
        return f"\n  {self.place.sensor}: {self.value:.3f} {times}{', backdated' * self.backdated}"


@dataclass(eq=False)
class Event:
    places: list[Place]  # that read `RISE` more
    start: float
    end: float


class Judge:
    """`tolerance` is by how much clocks may differ, and `stale` how long ago an answer's window may have ended."""

    def __init__(self, window, tolerance, stale):
        self.places, self.readings = [], []
        self._window, self._tolerance, self._stale = window, tolerance, stale
        self.events = []
        self._by_chance = set()
        self.judged = 0

    def forget(self):
        """What can no longer matter, so that the judge's own memory is flat."""
        horizon = now() - 3 * self._window - self._stale
        self.readings = [reading for reading in self.readings if reading.taken > horizon]
        self.places = [place for place in self.places if place.left > horizon]

    def check(self, field, places):
        """`field` is at `places`. It must be the dense answer on readings that its window may hold."""
        summary = field.summary
        if any(words in warning for words in _CLOCK_IN_DOUBT for warning in summary.warnings):
            return
        age = now() - summary.as_of
        assert -self._tolerance <= age <= self._stale, f"the window ended {age:.0f} s ago: {summary}"
        earliest = summary.as_of - self._window - self._tolerance
        if events := [each for each in self.events if each.start < now() and earliest < each.end]:
            self._check_events(field, places, events)
            return
        positions = np.array([place.position for place in places])
        # Each reading v at a place adds (mean − v) / σ² to its z, which shows the readings that were counted.
        z = np.linalg.solve(oracle.covariance(KERNEL, positions, positions), field.prior_mean - field.mean)
        self._check_blame(summary)
        taken = {place: [] for place in places}
        for reading in self.readings:
            taken.get(reading.place, []).append(reading)
        counted = [
            self._counted(taken[place], place, summary, mean, own * NOISE["variance"])
            for place, mean, own in zip(places, field.mean, z, strict=True)
        ]
        for values in counted:
            assert SPIKE not in values or len(values) < 3, f"a spike is in the map: {summary}"
        used = [number for number, values in enumerate(counted) if values]
        exact = oracle.krige(KERNEL, NOISE, positions[used], [counted[each] for each in used], positions)
        oracle.assert_matches(field, exact, tolerance=1e-6)
        assert summary.sensors_used == len(used)
        self.judged += 1

    def _check_blame(self, summary):
        """Among five or six readings, chance makes a spike about once in 10,000 times."""
        struck = {place.sensor for place in self.places if place.struck}
        blamed = {*summary.suspects, *summary.left_out} - struck
        assert blamed <= set(summary.named_by("spikes")), f"a sound sensor is blamed: {summary}"
        self._by_chance |= {(sensor, summary.as_of // (2 * self._window)) for sensor in blamed}
        assert len(self._by_chance) <= 2 + self.judged / 100, f"sound readings are spikes: {summary}"

    def _check_events(self, field, places, events):
        """The common time effect moves the averages, so the dense answer is not known."""
        summary, present = field.summary, {place for place in places if place.left == math.inf}
        for event in events:
            lasts = event.start < summary.as_of - self._window and summary.as_of < event.end
            if lasts and present <= set(event.places) and not summary.partial:
                assert field.mean.min() > 20 + RISE / 2, f"an event is not followed: {summary}"

    def audit(self, agent, store):
        """The store holds, once, each accepted reading that a window may still need."""
        with closing(sqlite3.connect(store)) as database:
            rows = database.execute("SELECT value FROM readings UNION ALL SELECT value FROM displaced")
            held = [value for (value,) in rows]
        unique = [value for value in held if value not in (SPIKE, STUCK)]
        assert len(unique) == len(set(unique)), f"{agent} stored a reading twice"
        missing = [
            reading
            for reading in self.readings
            if reading.place.agent == agent
            and reading.accepted <= now() < min(reading.lost, reading.place.left)
            and reading.taken > now() - self._window
            and not (reading.backdated or reading.optional)
            and reading.value not in held
        ]
        assert not missing, f"{agent} lost {missing}"

    def _counted(self, readings, place, summary, mean, residual):
        end, slack = summary.as_of, self._tolerance
        start, sure, possible = end - self._window, [], {}
        if place.sensor in summary.left_out:
            assert abs(residual) < 1e-4, f"{place} is said to be left out, and is in the map: {summary}"
            return []
        spiked = place.sensor in summary.named_by("spikes")
        for reading in readings:
            gone = min(reading.lost, place.left)
            if reading.accepted > now() or reading.taken < start - slack or place.left < end:
                continue
            if reading.taken >= end + slack and not reading.backdated:
                continue
            timely = start + slack <= reading.taken < end - slack and reading.accepted < end
            timely &= not (reading.backdated or reading.optional or spiked)
            due = timely and gone > now() and place.agent not in summary.lost_agents
            # One backlog gets one time, so all of it counts or none, but for a spike.
            together = reading.accepted if reading.backdated and not spiked else reading
            (sure if due else possible.setdefault(together, [])).append(reading.value)
        sums = np.array([sum(mean - value for value in sure)])
        for values in possible.values():
            sums = np.concatenate([sums, sums + sum(mean - value for value in values)])
        errors = np.abs(sums - residual)
        # A network's only reading has no residual.
        best = int(np.flatnonzero(errors < errors.min() + 1e-9)[-1])
        assert errors[best] < 1e-4, (
            f"at {now() - START:.2f}, the map as of {end - START:.2f} is not that of the readings at {place}: "
            f"{readings}\nOf those, {sure} must count and {list(possible.values())} may. "
            f"Their sum of residuals is {residual:.3f} at a mean of {mean:.3f}.\n{summary}"
        )
        return sure + [value for bit, own in enumerate(possible.values()) if best >> bit & 1 for value in own]
