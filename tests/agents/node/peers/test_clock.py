"""Clocks on a virtual time, with beacons passed by hand."""

import math

import pytest

from fieldmesh.agents.node.peers.clock import NetworkClock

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
                beacon = None
                for sender, receiver in ((a, a + 1), (a + 1, a), (a, a + 1)):
                    beacon = self.clocks[sender].beacon(beacon)
                    self.steady += delay
                    self.clocks[receiver].hear(sender, beacon)


@pytest.mark.parametrize("error", [HOURS, -HOURS, -START, 10 * 365 * 86_400.0])
@pytest.mark.parametrize("wrong", range(4))
def test_one_wrong_clock_anywhere_is_outvoted_and_its_stamps_are_mended(wrong, error):
    line = Line(*(error * (me == wrong) for me in range(4)))
    stamp = line.clocks[wrong].stamp()
    line.steady += 100
    line.compare()
    assert [clock.now() for clock in line.clocks] == pytest.approx([line.true] * 4, abs=1e-3)
    assert [bool(clock.correction) for clock in line.clocks] == [me == wrong for me in range(4)]
    for old, new in line.clocks[wrong].moves():
        stamp = new if old == stamp else stamp
    assert stamp == pytest.approx(START, abs=1e-3)


def test_a_slow_link_makes_no_clock_look_wrong():
    line = Line(0, 0, 0)
    line.compare(delay=200)
    assert all(clock.confirmed and not clock.correction for clock in line.clocks)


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
    clock.stamp()
    line.errors[0] = jump
    during = clock.stamp()
    line.steady += 4
    assert clock.surely(600, 1260, START) <= line.true
    line.errors[0] = 0
    clock.now()
    line.steady += 100
    assert clock.moves() == [(during, pytest.approx(START, abs=1e-3))]


def test_a_lone_clock_that_is_set_at_last_mends_what_it_stamped_before():
    for error in (-START, HOURS):
        line = Line(error)
        stamp = line.clocks[0].stamp()
        line.errors[0] = 0
        line.clocks[0].now()
        line.steady += 100
        assert line.clocks[0].moves() == [(stamp, pytest.approx(START, abs=1e-3))]


def test_clocks_that_jump_together_are_followed_but_delete_nothing_for_a_while():
    line = Line(0, 0, 0)
    line.compare()
    line.errors = [HOURS] * 3
    line.compare()
    clock = line.clocks[0]
    assert (clock.now(), clock.surely(600, 1260, None)) == (line.true + HOURS, line.true)
    line.steady += 1261
    assert clock.surely(600, 1260, None) == line.true + HOURS
