"""The three shipped optimisers, against the dense oracle."""

import numpy as np
import pytest
from networks import scenario
from traced import SMALL, files, files_of, replay

from fieldmesh.model import InputError
from fieldmesh.runner import estimate, run

OPTIMISERS = ["asynchronous", "gradient_tracking", "admm"]
CASE = scenario(3, 8, support=0.5, nugget=0.05)


def solved(algorithm, case=CASE, **sections):
    given = case.model | {"solver": {"algorithm": algorithm}}
    return estimate(case.positions, case.readings, case.points, **given | sections)


def assert_dense(result, expected):
    assert result.summary.converged and not [
        each for each in result.summary.notices if "algorithm" in each.code
    ]
    for name in ("prior_mean", "mean", "std"):
        np.testing.assert_allclose(getattr(result.field, name), getattr(expected, name), atol=1e-6)


@pytest.mark.parametrize("algorithm", OPTIMISERS)
@pytest.mark.parametrize("network", [{}, {"agents": 1}, {"agents": 4, "topology": "line"}])
def test_each_reaches_the_dense_answer(algorithm, network):
    result = solved(algorithm, network=network, mean={"kind": "polynomial"})
    assert_dense(result, CASE.oracle(basis=lambda at: np.column_stack([np.ones(len(at)), at])))


@pytest.mark.parametrize("algorithm", OPTIMISERS)
@pytest.mark.parametrize(
    "sections",
    [
        {"mean": {"kind": "zero"}},
        {"mean": {"covariates": ["x", "2 * x"]}},
        {"kernel": {"family": "exponential", "variance": 1.0, "length": 0.1}},
        {"kernel": {}, "noise": {}},
    ],
    ids=["no parameter", "collinear", "no support", "fitted"],
)
def test_each_serves_other_linear_models(algorithm, sections):
    sections = sections | {"network": {"agents": 2}}
    assert_dense(solved(algorithm, **sections), solved("direct", **sections).field)


@pytest.mark.parametrize("algorithm", OPTIMISERS)
def test_a_high_level_and_an_agent_with_no_readings_cost_no_digits(algorithm):
    given = CASE.model | {"network": {"topology": "line"}}
    readings = [[1e7 + 1], [], [1e7 - 1], [1e7]]
    found, direct = (
        estimate([0, 0.1, 0.2, 0.3], readings, solver={"algorithm": name}, **given)
        for name in (algorithm, "direct")
    )
    np.testing.assert_allclose(found.sensors.z_ml, direct.sensors.z_ml, atol=1e-6)


def test_gossip_survives_loss_doubles_disorder_and_a_crash_with_no_repeats():
    faults = {
        "loss": 0.4,
        "duplicate": 0.2,
        "delay": [0.0, 0.8],
        "crash": [{"agent": "2", "after_messages": 400}],
    }
    result = solved("asynchronous", faults=faults)
    assert result.summary.lost_agents == ["2"]
    assert_dense(result, CASE.oracle([0, 1, *range(3, 8)]))


def test_loss_changes_no_bit_of_one_that_goes_in_rounds():
    clean, lossy = (solved("admm", network={"agents": 3}, faults={"loss": loss}) for loss in (0.0, 0.2))
    assert (
        clean.field.mean.tolist() == lossy.field.mean.tolist()
        and lossy.summary.seconds > clean.summary.seconds
    )


@pytest.mark.parametrize("algorithm", OPTIMISERS)
def test_when_the_rounds_run_out_the_result_is_the_last_iterate(algorithm):
    result = solved(algorithm, solver={"algorithm": algorithm, "rounds": 5}, output={"convergence": True})
    assert not result.summary.converged and result.summary.rounds == 5
    assert "out_of_rounds" in [notice.code for notice in result.summary.notices]
    exact, last = CASE.oracle().z, result.to_frame("convergence").groupby("agent").last()
    errors = np.abs(result.sensors.z_ml - exact) / np.abs(exact).max()
    np.testing.assert_allclose(last.z_error[list(result.sensors.ids)], errors, rtol=1e-6)


@pytest.mark.parametrize("algorithm", OPTIMISERS)
def test_each_replays_to_the_same_bits(algorithm, tmp_path):
    options = {"solver": {"algorithm": algorithm}, "network": {"agents": 3}, "faults": {"loss": 0.1}}
    run(SMALL, trace=tmp_path / "trace.jsonl", out=tmp_path / "out", plot=False, **options)
    assert files_of(replay(tmp_path / "trace.jsonl", tolerance=0), tmp_path / "again") == files(
        tmp_path / "out"
    )


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ({"mean": {"kind": "formula", "formula": "exp(a * x)", "parameters": {"a": [0, 1]}}}, "linear in γ"),
        ({"mean": {"kind": "spline", "knots_per_axis": [4, 4]}}, "penalty"),
        ({"transform": {"scale": "angle"}}, "two fields"),
        ({"network": {"consensus": "share"}}, "solves alone"),
        ({"solver": {"algorithm": "admm", "method": "neighbours"}}, "never forms A"),
        ({"solver": {"algorithm": "adm"}}, 'Did you mean "admm"'),
    ],
)
def test_another_problem_is_refused_with_the_reason(sections, said):
    with pytest.raises(InputError, match=said):
        solved("admm", **sections)


@pytest.mark.parametrize("algorithm", ["direct", "admm"])
def test_the_central_answer_is_on_the_models_scale_and_without_those_left_out(algorithm):
    case = scenario(5, 30)
    case.readings[4] *= 100
    sections = {
        "transform": {"scale": "sqrt"},
        "suspects": {"leave_out": True},
        "output": {"convergence": True},
    }
    result = solved(algorithm, case, network={"agents": 2}, **sections)
    last = result.to_frame("convergence").groupby("agent").last()
    assert "4" in result.summary.left_out and len(last) == 2 and max(*last.z_error, *last.gamma_error) < 1e-6
