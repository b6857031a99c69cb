"""`fieldmesh validate`"""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import oracle
import pytest
from networks import scenario
from scipy.integrate import quad
from scipy.special import ndtr

from fieldmesh import runner
from fieldmesh.model.errors import InputError
from fieldmesh.model.settings import TransformSettings
from fieldmesh.model.transform import Transform
from fieldmesh.runner.cli import console
from fieldmesh.runner.cli.validate import validate
from fieldmesh.runner.validation.scores import Validation, crps

MEUSE = ["kernel.variance=0.59", "kernel.support=874", "noise.variance=0.04"]
WITH_DIST = ["kernel.variance=0.149", "kernel.support=873", "noise.variance=0.0798"]
GIVEN = ["kernel.family=spherical", "kernel.variance=1.3", "kernel.support=0.4", "noise.variance=0.1"]


@pytest.fixture
def scores(tmp_path, monkeypatch):
    """Validates in this process, and gives the two files' content."""
    monkeypatch.setattr(console, "batch_process", nullcontext)

    def call(readings, *overrides):
        validate([readings], tmp_path, ["network.agents=4", *overrides], no_plot=True)
        return read(tmp_path)

    return call


LINEAR = Transform(TransformSettings(scale="linear"))


def read(folder):
    table = np.genfromtxt(folder / "validation.csv", delimiter=",", names=True)
    return table, json.loads((folder / "validation.json").read_text())


def written(case, folder):
    rows = [[n, *case.positions[n], value] for n, own in enumerate(case.readings) for value in own]
    np.savetxt(folder / "readings.csv", rows, "%.17g", ",", header="sensor,x,y,value", comments="")
    return folder / "readings.csv"


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ok", MEUSE),
        ("uk", [*MEUSE, "mean.kind=polynomial"]),
        ("ked", [*WITH_DIST, 'mean.covariates=["sqrt(dist)"]']),
    ],
)
def test_meuse_matches_gstats_leave_one_out(data, scores, name, settings):
    table, summary = scores(
        data / "meuse" / "readings.csv", "kernel.family=spherical", "suspects.leave_out=false", *settings
    )
    gstat = np.genfromtxt(data / "meuse" / f"gstat_{name}_loo.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["loo_mean"], gstat["pred"], atol=1e-3, rtol=0)
    np.testing.assert_allclose(table["loo_std"], np.sqrt(gstat["var"]), rtol=1e-3)
    assert summary["rmse"] == pytest.approx(
        np.sqrt(np.mean((table["average"] - gstat["pred"]) ** 2)), abs=1e-4
    )


def test_the_scores_are_those_of_really_leaving_each_sensor_out(scores, tmp_path):
    case = scenario(1, 30)
    table, summary = scores(written(case, tmp_path), *GIVEN)
    counts, average = oracle.moments(case.readings)
    without = [case.oracle([n for n in range(30) if n != left], case.positions[[left]]) for left in range(30)]
    residual = average - [each.mean[0] for each in without]
    std = np.sqrt([each.std[0] ** 2 for each in without] + 0.1 / counts)
    np.testing.assert_allclose(table["residual"], residual, atol=1e-4)
    np.testing.assert_allclose(table["standardized"], residual / std, atol=1e-4)
    assert summary["coverage"] == np.mean(np.abs(residual) < 1.96 * std)
    assert summary["crps"] == pytest.approx(crps(LINEAR, residual, 0 * std, std).mean(), rel=1e-4)
    others = (average.sum() - average) / 29
    assert summary["baseline_rmse"] == pytest.approx(np.sqrt(np.mean((average - others) ** 2)))


def test_crps_is_the_integral_of_the_squared_error_of_the_distribution():
    below, above = quad(lambda t: ndtr(t / 2) ** 2, -30, 0.7), quad(lambda t: ndtr(-t / 2) ** 2, 0.7, 30)
    assert crps(LINEAR, *np.array([[0.7], [0.0], [2.0]]))[0] == pytest.approx(below[0] + above[0])


def test_the_variogram_is_that_of_the_closest_pairs_and_follows_the_true_kernel(scores, tmp_path):
    case = scenario(2, 400, support=0.15)
    _, summary = scores(written(case, tmp_path), *GIVEN, "kernel.support=0.15")
    first, (i, j) = summary["variogram"][0], np.triu_indices(400, 1)
    closest = np.argsort(np.linalg.norm(case.positions[i] - case.positions[j], axis=1))[: first["pairs"]]
    average = oracle.moments(case.readings)[1]
    assert first["semivariance"] == pytest.approx(np.mean((average[i] - average[j])[closest] ** 2) / 2)
    for each in summary["variogram"]:
        assert each["semivariance"] == pytest.approx(each["expected"], rel=0.35)


def test_a_sensor_that_is_left_out_is_named_and_not_scored(scores, tmp_path):
    case = scenario(3, 40)
    case.readings[6] += 50
    table, summary = scores(written(case, tmp_path), *GIVEN, "suspects.leave_out=true")
    assert (summary["sensors_scored"], summary["sensors_not_scored"]) == (39, ["6"])
    assert np.flatnonzero(np.isnan(table["residual"])).tolist() == [6]


def test_a_mean_that_needs_every_sensor_is_refused(scores, tmp_path):
    with pytest.raises(InputError, match="nothing can be left out"):
        scores(written(scenario(4, 5), tmp_path), *GIVEN, "mean.kind=polynomial", "mean.degree=2")


def test_the_command_prints_the_scores_and_writes_three_files(cli, tmp_path):
    done = cli("validate", written(scenario(5, 25), tmp_path), "--out", "scores")
    assert done.returncode == 0, done.stderr
    _, summary = read(tmp_path / "scores")
    assert f"{summary['rmse']:.5g}" in done.stdout
    assert "# estimated" in done.stdout
    assert (tmp_path / "scores" / "validation.png").read_bytes().startswith(b"\x89PNG")
    kept = json.loads((Path(__file__).parent / "validation_v1.json").read_text())
    assert Validation(**kept).format == summary["format"]
    assert kept.keys() <= summary.keys()


def test_arrays_are_validated_as_their_table_is():
    random = np.random.RandomState(2)
    positions = random.rand(20, 2)
    readings = np.sin(4 * positions[:, 0]) + 0.1 * random.randn(20)
    given = {"kernel": {"family": "wendland", "variance": 1.0, "support": 1.0}, "noise": {"variance": 0.01}}
    given["network"] = {"agents": 1}
    table = runner.validate({"x": positions[:, 0], "y": positions[:, 1], "value": readings}, **given)
    arrays = runner.validate(positions, readings, unit="m", **given)
    assert (arrays.rmse, arrays.blocks.rmse) == pytest.approx((table.rmse, table.blocks.rmse))
    with pytest.raises(InputError, match="does not go with"):
        runner.validate(positions, readings, data={"value": "a"})
