"""Batch runs with `consensus = "share"`, beside the dense answer and that of one agent with all the readings."""

import numpy as np
import pytest
from networks import scenario
from sharing import close
from traced import replay

from fieldmesh.model import limits
from fieldmesh.model.errors import LimitError
from fieldmesh.runner import estimate

CASE = scenario(1, 20)
RANDOM = np.random.default_rng(0)
TIMES = 1.7e9 + 3600.0 * np.arange(24) + np.zeros((20, 1))
STEADY = 5 + np.sin(4 * CASE.positions).sum(axis=1)[:, None] + 0.2 * RANDOM.standard_normal(TIMES.shape)
DAILY = STEADY + 2 * np.sin(TIMES / 86400 * 2 * np.pi)
SHARED = {"consensus": "share", "agents": 4}


def shared(readings=CASE.readings, network=None, **options):
    return estimate(CASE.positions, list(readings), CASE.points, network=SHARED | (network or {}), **options)


@pytest.mark.parametrize(
    ("network", "faults"),
    [
        ({"agents": 1}, {}),
        ({"agents": "per-sensor"}, {}),
        ({"agents": 10}, {"loss": 0.2, "duplicate": 0.1, "delay": [0.01, 0.05]}),
        ({}, {"crash": [{"agent": "gateway-2", "after_messages": 1, "restart_after": 3}]}),
        ({"agents": 10}, {"partition": [{"agents": ["gateway-2", "gateway-3"], "end": 3}]}),
        ({"transport": "tcp"}, {}),
    ],
)
def test_a_run_gives_the_dense_answer_and_its_trace_replays(network, faults, tmp_path):
    found = shared(network=network, faults=faults, trace=tmp_path / "run.jsonl", **CASE.model)
    close(found.field, CASE.oracle())
    replayed = replay(tmp_path / "run.jsonl", tolerance=0.0)
    assert not found.summary.partial and replayed.divergence is None
    assert np.array_equal(replayed.result.field.mean, found.field.mean)


def test_an_agent_that_never_shares_costs_only_its_sensors():
    found = shared(
        faults={"crash": [{"agent": "gateway-2", "after_messages": 0}]}, ids=range(20), **CASE.model
    )
    assert found.summary.lost_agents == ["gateway-2"]
    close(
        found.field,
        CASE.oracle([sensor for sensor in range(20) if str(sensor) not in found.summary.lost_sensors]),
    )


@pytest.mark.parametrize(
    ("readings", "options"),
    [
        (STEADY, {"times": TIMES}),
        (STEADY, {"solver": {"method": "neighbours"}, "transform": {"scale": "log"}}),
        (STEADY * 40 + 150, {"transform": {"scale": "angle"}, **CASE.model}),
        (STEADY, {"errors": RANDOM.uniform(0.1, 1, TIMES.shape), **CASE.model}),
        (
            DAILY,
            {"times": TIMES + RANDOM.uniform(0, 2e4, (20, 1)), "errors": RANDOM.uniform(0.1, 1, TIMES.shape)},
        ),
        (
            DAILY * 40 + 150,
            {"times": TIMES / 20 + RANDOM.uniform(0, 999, (20, 1)), "transform": {"scale": "angle"}},
        ),
        (DAILY[:, :6], {"times": TIMES[:, :6], "time": {"step": "1h", "ahead": "1h"}}),
    ],
    ids=["fitted", "neighbours on logs", "directions", "errors", "timed errors", "timed directions", "time"],
)
def test_sharing_gives_what_one_agent_does_with_all_the_readings(readings, options):
    alone = estimate(CASE.positions, list(readings % 360), CASE.points, network={"agents": 1}, **options)
    found = shared(readings % 360, **options)
    close(found.field, alone.field)
    assert found.summary.kernel == pytest.approx(alone.summary.kernel)
    assert found.summary.warnings == alone.summary.warnings


def test_agents_that_read_at_different_times_are_named():
    network = {"agents": {"early": list(range(10)), "late": list(range(10, 20))}}
    times = TIMES + 86400 * (np.arange(20) >= 10)[:, None]
    assert "records_apart" in [
        each.code for each in shared(DAILY, network, times=times, ids=range(20)).summary.notices
    ]


def test_too_many_sensors_are_refused():
    positions = np.arange(limits.SHARED_SENSORS + 1.0)
    with pytest.raises(LimitError, match='use "tree"'):
        estimate(positions, positions, [0.5], network={"consensus": "share"})
