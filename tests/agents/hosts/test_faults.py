import json

import numpy as np
import oracle
import pytest
from networks import scenario, simulate

from fieldmesh.agents.events import Ask, Observe
from fieldmesh.model.errors import InputError, RunError
from fieldmesh.runner import estimate, run

BAD_RADIO = {"loss": 0.5, "duplicate": 0.05, "delay": [0.001, 0.05]}


@pytest.mark.parametrize("network", [{}, {"agents": 5, "consensus": "gossip"}, {"radio_range": 0.4}], ids=str)
def test_loss_duplication_and_reordering_change_no_byte(tmp_path, network):
    config = {
        "synthetic": {"truth": "sin(5 * x) + y", "sensors": 20, "bounds": [[0, 1], [0, 1]], "counts": [1, 4]},
        "kernel": {"family": "wendland", "variance": 1, "support": 0.55},
        "noise": {"variance": 0.1},
        "mean": {"kind": "polynomial"},
        "predict": {"grid": [9, 9]},
        "network": network,
    }
    for name, faults in (("clean", {}), ("faulty", BAD_RADIO)):
        run(config | {"faults": faults}, out=tmp_path / name, plot=False)
    for file in ("field.csv", "sensors.csv"):
        assert (tmp_path / "clean" / file).read_bytes() == (tmp_path / "faulty" / file).read_bytes()
    clean, faulty = (
        json.loads((tmp_path / name / "summary.json").read_text()) for name in ("clean", "faulty")
    )
    assert faulty["messages"] > clean["messages"] and not faulty["partial"]


@pytest.mark.parametrize("after", [0, 1, 40, 150])
def test_the_survivors_answer_when_the_root_dies(after):
    case = scenario(2, 16, support=0.5)
    root = next(iter(case.job().blueprint.mesh(0, frozenset()).parent))
    faults = {"crash": [{"agent": str(root), "after_messages": after}]}
    result = estimate(case.positions, case.readings, case.points, **case.model, faults=faults)

    assert result.summary.partial and result.summary.sensors_used == 15
    assert result.summary.lost_agents == result.summary.lost_sensors == [str(root)]
    assert any("partial" in warning and str(root) in warning for warning in result.summary.warnings)
    oracle.assert_matches(result.field, case.oracle([sensor for sensor in range(16) if sensor != root]))


async def test_each_side_of_a_partition_answers_for_itself_until_it_heals():
    case = scenario(4, 12, support=0.7)
    west, east = (np.flatnonzero((case.positions[:, 0] < 0.5) == side).tolist() for side in (True, False))

    async def check(sides, request):
        reports = await network.settle()
        for number, side in enumerate(sides):
            assert set(reports[side[0]].estimate.lost_agents) == set(range(12)) - set(side)
            (answer,) = await network.ask([(side[0], Ask(request=request + number, coordinates=case.points))])
            oracle.assert_matches(
                network.blueprint.model.transform.field(None, answer.at_points), case.oracle(side)
            )

    async with simulate(case, faults={"loss": 0.2}) as network:
        await check([west + east], 0)
        network.cut(west)
        await check([west, east], 10)
        network.heal(west)
        await check([west + east], 20)


async def test_new_readings_count_from_the_next_estimate():
    case = scenario(8, 8, support=0.7)
    async with simulate(case, faults={}) as network:
        before = await network.settle()
        network.observe(3, Observe(sensors=[3, 3], values=[9.0, 9.5]))
        await network.renew(6)
        after = await network.settle()
    np.testing.assert_allclose(before[0].estimate.hyperparameters["intercept"], case.oracle().gamma[0])
    case.readings[3] = np.append(case.readings[3], [9.0, 9.5])
    np.testing.assert_allclose(after[0].estimate.hyperparameters["intercept"], case.oracle().gamma[0])


def test_a_run_in_which_all_crash_says_so():
    case = scenario(1, 2)
    faults = {"crash": [{"agent": agent, "at": 0.03} for agent in "01"]}
    with pytest.raises(RunError, match="every agent has crashed"):
        estimate(case.positions, case.readings, **case.model, faults=faults)


def test_a_fault_for_an_unknown_agent_is_refused():
    case = scenario(1, 3)
    with pytest.raises(InputError, match='no agent "17"'):
        estimate(case.positions, case.readings, **case.model, faults={"crash": [{"agent": 17, "at": 1}]})
