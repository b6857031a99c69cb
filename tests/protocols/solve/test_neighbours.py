"""The neighbour form equals a dense oracle of the same approximation, however the network is made."""

import tomllib

import deployed
import neighbour_oracle
import numpy as np
import oracle
import pytest
import traced
from networks import scenario
from scipy.interpolate import CubicSpline

from fieldmesh.model import limits
from fieldmesh.model.errors import LimitError
from fieldmesh.protocols.solve import system
from fieldmesh.runner import estimate
from fieldmesh.runner.cli.report import config_snippet
from fieldmesh.runner.fleet.broker import find_mosquitto

NEIGHBOURS = {"method": "neighbours"}
SECOND = {"family": "askey", "variance": 0.3, "support": 0.1}
KNOTS = [0, 0.3, 0.6, 1]
MEANS = {
    "zero": ({"kind": "zero"}, oracle.zero),
    "constant": ({}, oracle.constant),
    "plane": ({"kind": "polynomial", "degree": 1}, oracle.plane),
    "covariate": ({"covariates": ["sin(3 * x)"]}, lambda at: oracle.plane(np.sin(3 * at[:, :1]))),
    "spline": (
        {"kind": "spline", "knots": KNOTS},
        lambda at: CubicSpline(KNOTS, np.eye(4), bc_type="natural")(at[:, 0]),
    ),
}


def by_neighbours(case, agents=1, network=None, **options):
    options = case.model | {"solver": NEIGHBOURS, "network": {"agents": agents} | (network or {})} | options
    return estimate(case.positions, case.readings, case.points, **options)


def dense(case, basis=oracle.constant):
    model = case.model["kernel"], case.model["noise"]
    return neighbour_oracle.krige(*model, case.positions, case.readings, case.points, basis)


def assert_equal(result, expected):
    assert result.summary.method == "neighbours"
    found = vars(result.field) | {
        "gamma": list(result.summary.hyperparameters.values()),
        "errors": list(result.summary.standard_errors.values()),
        "z": result.sensors.z_ml,
        "loo_mean": result.sensors.loo_mean,
        "loo_std": result.sensors.loo_std,
    }
    for name in vars(expected).keys() - {"tiles"}:
        np.testing.assert_allclose(found[name], getattr(expected, name), rtol=1e-7, atol=1e-7, err_msg=name)


@pytest.fixture(scope="module")
def town():
    """Half of the sensors crowd into a corner, so the tiles differ in size."""
    case = scenario(1, 420, support=0.9, nugget=0.02, points=60)
    case.positions[:210] *= 0.1
    case.points[:20] *= 0.1
    case.model["suspects"] = {"leave_out": False}  # the kernel no longer suits that corner
    return case, dense(case)


@pytest.mark.parametrize(
    ("mean", "dimension", "kernel"),
    [
        ("zero", 2, {"family": "wendland"}),
        ("constant", 3, {"anisotropy": {"ratio": 0.6, "angle": 110, "vertical": 0.4}}),
        ("plane", 2, {"second": SECOND, "anisotropy": {"ratio": 0.3, "angle": 30}}),
        ("covariate", 2, {"family": "melkumyan"}),
        ("spline", 1, {"family": "askey"}),
    ],
)
def test_each_linear_mean_and_kernel_gives_the_dense_answer(mean, dimension, kernel):
    case = scenario(2, 330, dimension, support=0.8, points=40)
    case.model["kernel"] |= kernel
    expected = dense(case, MEANS[mean][1])
    assert expected.tiles > 1
    assert_equal(by_neighbours(case, 3, mean=MEANS[mean][0]), expected)


@pytest.mark.parametrize(
    ("agents", "network"),
    [(1, {}), (7, {"consensus": "gossip"}), (40, {"radio_range": 0.13}), ("per-sensor", {})],
)
def test_the_grouping_and_the_links_change_nothing(town, agents, network):
    assert_equal(by_neighbours(town[0], agents, network), town[1])


def test_lost_and_repeated_messages_change_nothing(town):
    result = by_neighbours(town[0], 6, faults={"loss": 0.3, "duplicate": 0.1, "delay": [0.001, 0.05]})
    assert result.summary.messages > by_neighbours(town[0], 6).summary.messages
    assert_equal(result, town[1])


def test_after_a_crash_the_map_is_that_of_the_sensors_that_are_left():
    case = scenario(3, 45, support=0.9)
    result = by_neighbours(case, "per-sensor", faults={"crash": [{"agent": "7", "after_messages": 3}]})
    assert result.summary.lost_sensors == ["7"]
    case.positions = np.delete(case.positions, 7, axis=0)
    del case.readings[7]
    assert_equal(result, dense(case))


@pytest.mark.parametrize("transport", ["tcp", "mqtt"])
def test_real_transports_give_the_same_answer(town, transport):
    if transport == "mqtt" and not find_mosquitto():
        pytest.skip("needs Mosquitto")
    assert_equal(by_neighbours(town[0], 4, {"transport": transport, "processes": 1}), town[1])


async def test_live_nodes_give_the_dense_answer(tmp_path):
    kernel = deployed.KERNEL | {"second": SECOND | {"support": 1.5}}
    async with deployed.nodes(deployed.make(tmp_path, kernel=kernel, solver=NEIGHBOURS)) as nodes:
        fields = [await deployed.settled(node) for node in nodes]
    positions, readings = list(deployed.POSITIONS.values()), list(deployed.READINGS.values())
    expected = neighbour_oracle.krige(kernel, deployed.NOISE, positions, readings, deployed.POINTS)
    for field in fields:
        assert field.summary.method == "neighbours"
        oracle.assert_matches(field, expected)


def test_a_run_with_a_fitted_kernel_replays_to_the_same_files(tmp_path):
    synthetic = {"truth": "sin(x) + cos(y)", "sensors": 230, "bounds": [[0, 4], [0, 3]], "noise": 0.05}
    trace = traced.record(
        tmp_path, {"synthetic": synthetic, "network": {"agents": 3}, "predict": {"grid": 5}}
    )
    replayed = traced.replay(trace)
    assert replayed.result.summary.method == "neighbours"
    assert traced.files_of(replayed, tmp_path) == traced.files(tmp_path / "run")


def test_the_map_and_the_leave_one_out_are_close_to_the_exact_ones(town):
    case, _ = town
    near, exact = by_neighbours(case), by_neighbours(case, solver={"method": "exact"})
    assert (np.abs(near.field.mean - exact.field.mean) < 0.3 * exact.field.std).all()
    np.testing.assert_allclose(near.field.std, exact.field.std, rtol=0.02)
    assert (np.abs(near.sensors.loo_mean - exact.sensors.loo_mean) < 0.3 * exact.sensors.loo_std).all()
    np.testing.assert_allclose(near.sensors.loo_std, exact.sensors.loo_std, rtol=0.02)


def test_the_map_has_no_seams():
    """Along a line through many tiles, its difference from the exact map changes slowly."""
    case = scenario(4, 700, family="wendland", support=1.5, noise=0.5)
    case.points = np.linspace([0, 0.1], [1, 0.9], 1500)
    kernel, noise = case.model["kernel"], case.model["noise"]
    exact = oracle.krige(kernel, noise, case.positions, case.readings, case.points)
    difference = by_neighbours(case).field.mean - exact.mean
    assert np.abs(np.diff(difference)).max() < 0.05 * np.abs(difference).max()


@pytest.mark.parametrize(
    "mean",
    [
        {"kind": "spline", "knots_per_axis": [4, 4]},
        {"kind": "formula", "formula": "c + exp(a * x)", "parameters": {"c": [0, 9], "a": [0.5, 3]}},
        {"kind": "poisson", "source": "a", "boundary": "6", "parameters": {"a": [-20, 20]}},
    ],
    ids=lambda mean: mean["kind"],
)
def test_the_other_means_use_it_too(mean):
    case = scenario(5, 260, support=0.7)
    case.readings = [own + np.exp(2 * x) for own, x in zip(case.readings, case.positions[:, 0], strict=True)]
    case.points = 0.3 + 0.4 * case.points
    near, exact = (
        by_neighbours(case, 2, mean=mean, solver={"method": method, "starts": 2})
        for method in ("neighbours", "exact")
    )
    assert (near.summary.method, near.summary.converged) == ("neighbours", True)
    assert (np.abs(near.field.mean - exact.field.mean) < 0.3 * exact.field.std).all()
    np.testing.assert_allclose(near.field.std, exact.field.std, rtol=0.03)


def test_broken_sensors_are_found_and_can_be_left_out():
    case = scenario(6, 300, support=0.9)
    for sensor in (17, 203):
        case.readings[sensor] = case.readings[sensor] + 6
    result = by_neighbours(case, 4, suspects={"leave_out": True})
    assert result.summary.suspects == result.summary.left_out == ["17", "203"]
    case.positions = np.delete(case.positions, [17, 203], axis=0)
    del case.readings[203], case.readings[17]
    oracle.assert_matches(result.field, dense(case))


def test_a_given_support_is_solved_exactly_as_far_as_the_limits_allow(town, monkeypatch):
    case, expected = town
    assert by_neighbours(case, solver={}).summary.method == "exact"
    monkeypatch.setattr(limits, "NEIGHBOUR_PAIRS", 10_000)
    assert_equal(by_neighbours(case, solver={}), expected)
    with pytest.raises(LimitError, match=r'solver\.method = "neighbours"'):
        by_neighbours(case, solver={"method": "exact"})


@pytest.mark.parametrize(("support", "method"), [(0.12, "exact"), (0.9, "neighbours")])
def test_a_fitted_support_chooses_the_method_and_the_printed_lines_keep_it(support, method):
    case = scenario(7, 220, support=support)
    first = by_neighbours(case, kernel={}, noise={}, solver={})
    again = by_neighbours(case, **{"solver": {}} | tomllib.loads("\n".join(config_snippet(first.summary))))
    assert first.summary.method == again.summary.method == method
    np.testing.assert_array_equal(again.field.mean, first.field.mean)


def test_the_few_predecessors_of_a_very_large_network_settle_the_mean_as_well(monkeypatch):
    case, plane = scenario(3, 1500, support=0.5), MEANS["plane"][0]
    usual = by_neighbours(case, mean=plane)
    monkeypatch.setattr(system, "_PREDECESSORS", system._PREDECESSORS[-1:])
    few = by_neighbours(case, mean=plane)
    for name, error in usual.summary.standard_errors.items():
        assert 0 < abs(few.summary.hyperparameters[name] - usual.summary.hyperparameters[name]) < 0.3 * error
        assert few.summary.standard_errors[name] == pytest.approx(error, rel=0.1)
    assert (np.abs(few.field.mean - usual.field.mean) < 0.05 * usual.field.std).all()
