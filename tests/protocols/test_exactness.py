"""The network's answer is the central one."""

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import scenario, simulate

from fieldmesh.protocols.solve import solver
from fieldmesh.runner import estimate

MEANS = {
    "zero": ({"kind": "zero"}, oracle.zero),
    "constant": ({"kind": "constant"}, oracle.constant),
    "plane": ({"kind": "polynomial", "degree": 1}, oracle.plane),
}


@settings(max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(6, 40),
    dimension=st.integers(1, 3),
    family=st.sampled_from(sorted(oracle.PROFILES)),
    support=st.floats(0.05, 1.5),
    nugget=st.sampled_from([0.0, 0.02]),
    mean=st.sampled_from(sorted(MEANS)),
    agents=st.sampled_from([1, 2, 5, "per-sensor"]),
    consensus=st.sampled_from(["tree", "gossip"]),
)
def test_any_layout_gives_the_dense_answer(
    seed, size, dimension, family, support, nugget, mean, agents, consensus
):
    case = scenario(seed, size, dimension, family=family, support=support, nugget=nugget)
    network = {"agents": agents, "consensus": consensus}
    result = estimate(
        case.positions, case.readings, case.points, **case.model, mean=MEANS[mean][0], network=network
    )

    expected = case.oracle(basis=MEANS[mean][1])
    oracle.assert_matches(result.field, expected)
    np.testing.assert_allclose(
        list(result.summary.hyperparameters.values()), expected.gamma, rtol=1e-6, atol=1e-7
    )
    np.testing.assert_allclose(list(result.summary.standard_errors.values()), expected.errors, rtol=1e-6)
    np.testing.assert_allclose(result.sensors.z_ml, expected.z, atol=1e-6 * np.abs(expected.z).max())
    at_sensors = case.oracle(basis=MEANS[mean][1], points=case.positions)
    np.testing.assert_allclose(result.sensors.mean, at_sensors.mean, atol=1e-6)
    np.testing.assert_allclose(result.sensors.std, at_sensors.std, rtol=1e-3)


@pytest.mark.parametrize("consensus", ["tree", "gossip"])
@pytest.mark.parametrize("seed", range(4))
async def test_every_agent_ends_with_the_same_bits(seed, consensus):
    case = scenario(seed, 25, 1 + seed % 3)
    async with simulate(case, mean={"kind": "polynomial"}, network={"consensus": consensus}) as network:
        reports = await network.settle()
    assert len(reports) == 25
    assert all(report.estimate == reports[0].estimate for report in reports.values())


@pytest.mark.parametrize(("dimension", "neighbours"), [(1, 6), (2, 20), (3, 25)])
@pytest.mark.parametrize("family", sorted(oracle.PROFILES))
def test_a_field_many_supports_wide_gives_the_dense_answer(family, dimension, neighbours):
    support = (neighbours / 1500 / (2, np.pi, 4.19)[dimension - 1]) ** (1 / dimension)
    case = scenario(3, 1500, dimension, family=family, support=support, points=300)
    result = estimate(case.positions, case.readings, case.points, **case.model, network={"agents": 5})
    oracle.assert_matches(result.field, case.oracle())


def test_a_short_radio_relays_and_changes_nothing():
    case = scenario(5, 60, support=0.6)
    direct, relayed = (
        estimate(case.positions, case.readings, case.points, **case.model, network=network)
        for network in ({}, {"radio_range": 0.25})
    )
    oracle.assert_matches(relayed.field, case.oracle())
    assert relayed.summary.rounds > 2 * direct.summary.rounds


def test_conjugate_gradients_take_over_when_chebyshev_fails(monkeypatch):
    case = scenario(6, 40, support=0.5)
    usual = estimate(case.positions, case.readings, case.points, **case.model)
    monkeypatch.setattr(solver, "SPECTRUM", (0.01, 0.02))
    rescued = estimate(case.positions, case.readings, case.points, **case.model)
    assert rescued.summary.converged and rescued.summary.rounds > usual.summary.rounds
    oracle.assert_matches(rescued.field, case.oracle())


def test_a_smooth_kernel_with_almost_no_noise_is_still_solved():
    case = scenario(7, 300, family="wendland", support=1.0, noise=1e-7)
    result = estimate(case.positions, case.readings, case.points, **case.model, network={"agents": 4})
    assert result.summary.converged
    oracle.assert_matches(result.field, case.oracle(), tolerance=1e-6)


def test_a_sensor_with_no_readings_takes_no_part_but_relays():
    positions, kernel = [0.0, 1, 2, 3, 4], {"family": "wendland", "variance": 1.0, "support": 3.5}
    readings, noise = [[1.0], [2.0, 2.5], [], [0.5], [1.5]], {"variance": 0.1}
    result = estimate(positions, readings, [1.7, 2.2], kernel=kernel, noise=noise, network={"radio_range": 1})
    assert result.summary.sensors_used == 4
    oracle.assert_matches(
        result.field, oracle.krige(kernel, noise, [0, 1, 3, 4], filter_empty(readings), [1.7, 2.2])
    )


def filter_empty(readings):
    return [own for own in readings if own]


def test_the_band_covers_95_percent_of_fields_drawn_from_the_model():
    covered = []
    for seed in range(40):
        case = scenario(seed, 80, support=0.3, nugget=0.05, points=100)
        field = estimate(
            case.positions, case.readings, case.points, **case.model, network={"agents": 3}
        ).field
        covered.append((field.lower <= case.truth) & (case.truth <= field.upper))
    assert 0.93 <= np.mean(covered) <= 0.97


@pytest.mark.parametrize(("size", "most"), [(200, 120), (1000, 150)])
def test_rounds_stay_few(size, most):
    case = scenario(1, size, support=(20 / size / np.pi) ** 0.5, points=1)
    model = case.model | {"mean": {"kind": "polynomial"}, "network": {"agents": "per-sensor"}}
    result = estimate(case.positions, case.readings, case.points, **model)
    assert result.summary.converged and result.summary.agents == size
    assert result.summary.rounds <= most
