"""Exchanges that are bundled along the spanning tree."""

import oracle
import pytest
from networks import scenario

from fieldmesh.protocols.solve import system
from fieldmesh.runner import estimate


def run(case, **sections):
    return estimate(case.positions, case.readings, case.points, **case.model, **sections)


@pytest.mark.parametrize("agents", [1, 6, 30])
def test_bundled_exchanges_give_the_exact_answer(monkeypatch, agents):
    monkeypatch.setattr(system, "crowded", lambda *_: True)
    case = scenario(1, 30, support=0.3)
    case.readings[4] = case.readings[4][:0]
    oracle.assert_matches(
        run(case, network={"agents": agents}).field, case.oracle([n for n in range(30) if n != 4])
    )


def test_a_support_far_beyond_the_radio_takes_a_fraction_of_the_messages(monkeypatch):
    case = scenario(2, 50, support=2.0)
    bundled = run(case, network={"radio_range": 0.3})
    monkeypatch.setattr(system, "crowded", lambda *_: False)
    relayed = run(case, network={"radio_range": 0.3})
    oracle.assert_matches(bundled.field, case.oracle())
    assert bundled.summary.messages < relayed.summary.messages / 5


def test_bundled_exchanges_survive_loss_and_a_crash(monkeypatch):
    monkeypatch.setattr(system, "crowded", lambda *_: True)
    case = scenario(3, 12, support=0.7)
    faults = {"loss": 0.3, "crash": [{"agent": "5", "after_messages": 30}]}
    oracle.assert_matches(run(case, faults=faults).field, case.oracle([n for n in range(12) if n != 5]))
