"""A node deletes old readings on a thread, while its clock may jump or be corrected."""

import threading
from contextlib import closing
from types import SimpleNamespace

import pytest
from deployed import make

from fieldmesh.agents.node.clock import NetworkClock
from fieldmesh.agents.node.intake import Intake
from fieldmesh.agents.node.setup import load_setup
from fieldmesh.agents.node.store import Row, Store

NOW = 1.8e9
SLOW = pytest.mark.parametrize("error", [-3 * 3600.0, -NOW], ids=["hours", "1970"])


@pytest.fixture
def node(tmp_path):
    """Its `compare` sets its clock against those of two right peers."""
    setup = load_setup(make(tmp_path, {}, live={"window": 600}) / "b", None)
    node = SimpleNamespace(error=0.0, store=Store(None))
    clock = NetworkClock(lambda: NOW + node.error, lambda: 0.0, 30.0)
    peers = {peer: NetworkClock(lambda: NOW, lambda: 0.0, 30.0) for peer in (0, 2)}

    def compare():
        for peer, theirs in peers.items():
            clock.hear(peer, theirs.beacon(clock.beacon()))
        assert clock.confirmed

    node.compare, node.intake = compare, Intake(setup, node.store, clock, lambda batch: None)
    node.ages = lambda: [round(NOW - row[1]) for page in node.store.pages() for row in page]
    compare()
    with closing(node.store):
        yield node


@SLOW
def test_a_reading_whose_time_has_yet_to_be_mended_is_not_old(node, error):
    node.store.add([Row("b2", NOW - 5000, 1.0)])
    node.error = error
    node.intake.observe("b1", 3.0)
    node.compare()
    node.intake.forget_old()
    assert node.intake.correct_times()
    node.intake.forget_old()
    assert node.ages() == [0]


@SLOW
def test_a_glitch_just_before_the_deletion_costs_no_reading(node, error, monkeypatch):
    device = threading.Thread(target=node.intake.observe, args=("b1", 3.0))
    delete = node.store.forget_before

    def late(time):
        node.error = error
        device.start()
        device.join(0.3)
        delete(time)

    monkeypatch.setattr(node.store, "forget_before", late)
    node.intake.forget_old()
    device.join()
    node.compare()
    node.intake.correct_times()
    assert node.ages() == [0]
