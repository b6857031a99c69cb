"""Clocks on a virtual time, with beacons passed by hand."""

import math
from collections import deque
from functools import partial
from types import SimpleNamespace

import pytest

from fieldmesh.agents.node.clock import NetworkClock
from fieldmesh.agents.node.peers import PeerWatch

START, HOURS = 1.8e9, 3 * 3600.0


class Line:
    """Nodes that are each linked to the next."""

    def __init__(self, *errors):
        self.steady, self.errors = 0.0, list(errors)
        self.clocks = [
            NetworkClock(lambda me=me: self.true + self.errors[me], lambda: self.steady, 30.0)
            for me in range(len(errors))
        ]

    @property
    def true(self):
        return START + self.steady

    def compare(self, delay=0.0):
        for _ in range(2):
            for a in range(len(self.clocks) - 1):
                self.exchange(a, a + 1, [delay] * 3)

    def exchange(self, a, b, delays):
        beacon = None
        for delay in delays:
            beacon = self.clocks[a].beacon(beacon)
            self.steady += delay
            self.clocks[b].hear(a, beacon)
            a, b = b, a


@pytest.mark.parametrize("error", [HOURS, -HOURS, -START, 10 * 365 * 86_400.0])
@pytest.mark.parametrize("wrong", range(4))
def test_one_wrong_clock_anywhere_is_outvoted_and_its_stamps_are_mended(wrong, error):
    line = Line(*(error * (me == wrong) for me in range(4)))
    stamp = line.clocks[wrong].timestamp().time
    line.steady += 100
    line.compare()
    assert [clock.now() for clock in line.clocks] == pytest.approx([line.true] * 4, abs=1e-3)
    assert [bool(clock.correction) for clock in line.clocks] == [me == wrong for me in range(4)]
    for old, new in line.clocks[wrong].corrections():
        stamp = new if old == stamp else stamp
    assert stamp == pytest.approx(START, abs=1e-3)


def test_a_slow_link_makes_no_clock_look_wrong():
    line = Line(0, 0, 0)
    line.compare(delay=200)
    assert all(clock.confirmed and not clock.correction for clock in line.clocks)


@pytest.mark.parametrize("delays", [(0, 100), (100, 0)])
@pytest.mark.parametrize("slow", [0, 2])
def test_a_slow_round_trip_does_not_blur_what_a_quick_one_has_shown(slow, delays):
    line = Line(0, -HOURS, 0)
    line.exchange(0, 2, [0.01] * 3)
    line.exchange(1, 0, [0.01] * 3)
    line.exchange(1, slow, delays)
    assert (line.clocks[1].timestamp().time, line.clocks[1].now()) == pytest.approx(
        (line.true,) * 2, rel=0, abs=0.02
    )


@pytest.mark.parametrize(("slow", "beacons", "error"), [(0, 8, 0), (6, 16, 0), (math.inf, 30, 100)])
def test_a_slow_comparison_is_repeated_but_not_forever(slow, beacons, error):
    line, sent = Line(0, HOURS), deque()
    options = {"release": "9", "timeout": 20, "lock_step": True}
    watches = [
        PeerWatch(me, 2, clock, lambda: line.steady, lambda _: None, **options)
        for me, clock in enumerate(line.clocks)
    ]
    for me, watch in enumerate(watches):
        send = partial(lambda me, peers, payload: sent.extend((me, peer, payload) for peer in peers), me)
        watch.start(SimpleNamespace(send=send, taken=lambda _: None), [1 - me])
    count = 0
    while sent:
        sender, receiver, payload = sent.popleft()
        line.steady += 20 * (count < slow)
        watches[receiver].take(SimpleNamespace(peer=sender, payload=payload))
        count += 1
        assert count <= beacons
    assert line.clocks[1].timestamp().time == pytest.approx(line.true, rel=0, abs=error + 1e-3)


@pytest.mark.parametrize("jump", [HOURS, -HOURS])
def test_of_two_clocks_the_one_that_jumped_yields_and_both_tell_of_it(jump):
    line = Line(0, 0)
    line.compare()
    line.errors[0] = jump
    line.compare()
    assert [clock.now() for clock in line.clocks] == [line.true] * 2
    assert [clock.disputed_by() for clock in line.clocks] == [[1], [0]]
    assert line.clocks[0].surely(600, 1260, None) == -math.inf


@pytest.mark.parametrize("jump", [HOURS, -HOURS, -START])
def test_a_lone_clock_that_glitches_loses_nothing(jump):
    line = Line(0)
    (clock,) = line.clocks
    clock.timestamp()
    line.errors[0] = jump
    during = clock.timestamp().time
    line.steady += 4
    assert clock.surely(600, 1260, START) <= line.true
    line.errors[0] = 0
    clock.now()
    line.steady += 100
    assert clock.corrections() == [(during, pytest.approx(START, abs=1e-3))]


def test_a_lone_clock_that_is_set_at_last_mends_what_it_stamped_before():
    for error in (-START, HOURS):
        line = Line(error)
        stamp = line.clocks[0].timestamp().time
        line.errors[0] = 0
        line.clocks[0].now()
        line.steady += 100
        assert line.clocks[0].corrections() == [(stamp, pytest.approx(START, abs=1e-3))]


def test_clocks_that_jump_together_are_followed_but_delete_nothing_for_a_while():
    line = Line(0, 0, 0)
    line.compare()
    line.errors = [HOURS] * 3
    line.compare()
    clock = line.clocks[0]
    assert (clock.now(), clock.surely(600, 1260, None)) == (line.true + HOURS, line.true)
    line.steady += 1261
    assert clock.surely(600, 1260, None) == line.true + HOURS
