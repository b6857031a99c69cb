"""Whole blocks left out, and the verdict."""

import asyncio

import numpy as np
import oracle
import pytest
from logs import Log, rmse, wave
from networks import scenario

from fieldmesh.model.geometry.sites import Sites
from fieldmesh.runner.validation.folds import cut_blocks, plan_view, typical_gap
from fieldmesh.runner.validation.validate import validate_job


def validated(job):
    return asyncio.run(validate_job(job.config, job.data))


def blocks_of(coordinates, geographic=False):
    sites = Sites.of(coordinates, geographic=geographic)
    positions = plan_view(sites, sites)
    return cut_blocks(positions, typical_gap(positions, None))


def towns(rng, count=14, size=12):
    return np.repeat(rng.random((count, 2)), size, axis=0) + rng.normal(0, 0.003, (count * size, 2))


def test_the_predictions_are_those_of_kriging_without_the_block():
    case = scenario(1, 7, nugget=0.05)
    found = validated(case.job())
    assert sorted(found.table["block"]) == list(range(1, 8))
    for left, readings in enumerate(case.readings):
        expected = case.oracle([each for each in range(7) if each != left], case.positions[[left]])
        assert found.table["block_mean"][left] == pytest.approx(expected.mean[0])
        variance = expected.std[0] ** 2 + 0.05 + 0.1 / len(readings)
        assert found.table["block_std"][left] ** 2 == pytest.approx(variance, rel=1e-3)
    assert found.validation.blocks.baseline_rmse == pytest.approx(found.validation.baseline_rmse)


@pytest.mark.parametrize("seed", range(3))
def test_towns_and_boreholes_go_whole(seed):
    rng = np.random.default_rng(seed)
    holes = np.column_stack([np.repeat(1000 * rng.random((14, 2)), 12, axis=0), np.tile(np.arange(12), 14)])
    for block in (blocks_of(holes), blocks_of(towns(rng)), blocks_of(towns(rng) * 40, geographic=True)):
        assert np.mean(np.ptp(block.reshape(14, 12), axis=1) == 0) > 0.9 and block.max() >= 7


@pytest.mark.parametrize(
    "layout",
    [
        np.arange(40.0),
        np.column_stack([np.arange(40.0), 2 * np.arange(40.0)]),
        np.indices((9, 9)).reshape(2, -1).T,
        np.column_stack([np.zeros((40, 2)), np.arange(40.0)]),
    ],
)
def test_on_a_line_a_grid_or_in_one_borehole_blocks_are_small(layout):
    assert 1.5 < len(layout) / (blocks_of(layout).max() + 1) < 5


def test_towns_with_nothing_in_common_get_a_poor_verdict_though_leave_one_out_looks_fine():
    rng = np.random.default_rng(1)
    positions, kernel = towns(rng), {"family": "wendland", "variance": 1.0, "support": 0.05}
    values = oracle.draw(kernel, positions, rng) + rng.normal(0, 0.05, len(positions))
    found = validated(Log(positions, np.arange(len(values)), values, positions).job()).validation
    assert found.rmse < 0.2 * found.baseline_rmse
    assert found.grade == "poor" and "only close to a sensor" in found.verdict
    assert f"plain mean's {found.blocks.baseline_rmse:.3g}" in found.verdict


def test_boreholes_under_a_kernel_that_only_follows_the_depth_get_a_poor_verdict():
    rng = np.random.default_rng(2)
    holes = np.column_stack([np.repeat(1000 * rng.random((15, 2)), 10, axis=0), np.tile(np.arange(10), 15)])
    log = Log(holes, np.arange(150), np.sin(holes[:, 2] / 2) + rng.normal(0, 0.05, 150), holes)
    found = validated(log.job(kernel={"family": "wendland", "support": 12.0})).validation
    assert found.rmse < 0.3 * found.baseline_rmse and found.grade == "poor"


def test_on_an_even_layout_the_blocks_error_is_near_the_maps_own():
    rng = np.random.default_rng(3)
    positions = rng.random((120, 2))
    log = Log(positions, np.arange(120), wave(positions) + rng.normal(0, 0.3, 120), rng.random((300, 2)))
    found, actual = validated(log.job()).validation, rmse(log.run().field.mean, wave(log.points))
    assert found.blocks.rmse == pytest.approx(np.hypot(actual, 0.3), rel=0.2)
    assert found.grade == "good" and "can be trusted" in found.verdict
    narrow = log.job(
        kernel={"family": "wendland", "variance": 0.5, "support": 2.0}, noise={"variance": 0.005}
    )
    assert "too narrow" in validated(narrow).validation.verdict


def test_directions_are_scored_the_shorter_way_round():
    rng = np.random.default_rng(4)
    positions = rng.random((40, 2))
    log = Log(positions, np.arange(40), (60 * positions[:, 0] - 30 + rng.normal(0, 3, 40)) % 360, positions)
    found = validated(log.job(transform={"scale": "angle"})).validation
    assert max(found.rmse, found.blocks.rmse) < 5 and found.baseline_rmse == pytest.approx(17.5, rel=0.2)
    assert found.high_coverage is None and found.coverage > 0.85 and found.interval_score < 30
