"""The paper's two scenarios, the plate and the rod, as they are shipped."""

import json
import tomllib
from pathlib import Path

import numpy as np
import oracle
import physics_oracle
import pytest
import warming
from scipy.interpolate import CubicSpline

from fieldmesh import configs
from fieldmesh.runner import run

SHIPPED = Path(configs.__file__).parent
SEEDS = range(1, 21)
ONE_AGENT, ON_SENSORS = "network.agents=1", "mean.mesh=sensors"


def example(name, *overrides, **options):
    return run(SHIPPED / f"{name}.toml", overrides=overrides, plot=False, **options)


def given(name, result):
    """The kernel, the noise, the positions and each sensor's readings."""
    config, data = tomllib.loads((SHIPPED / f"{name}.toml").read_text("utf-8")), result.data
    readings = [data.value[data.sensor == sensor] for sensor in range(len(data.ids))]
    return config["kernel"], config["noise"], data.sites.coordinates[:, 0], readings


def assert_more_readings_narrow_the_band(sensors):
    assert sensors.std[sensors.count >= 20].max() < sensors.std[sensors.count <= 3].min()


@pytest.mark.parametrize("seed", SEEDS)
def test_noise_free_temperature_gives_the_three_point_rules_answer(seed):
    summary = example("temperature", f"seed={seed}", "synthetic.noise=0", ONE_AGENT, ON_SENSORS).summary
    assert summary.converged and not summary.warnings
    assert summary.hyperparameters == pytest.approx({"A": 5.76023091, "omega": 3, "phi": 3}, abs=1e-8)


@pytest.mark.parametrize(("omega", "phi"), [(2, 0.01), (9.5, 6.27), (1.2, 0.001), (7, 6.283)])
def test_a_phase_near_its_bounds_is_found(omega, phi):
    wave, end = f"5 * sin({omega} * x + {phi})", 2 * np.pi / 3
    ends = f"mean.boundary=[{5 * np.sin(phi)}, {5 * np.sin(omega * end + phi)}]"
    summary = example("temperature", f"synthetic.truth={wave}", ends, "synthetic.noise=0", ONE_AGENT).summary
    assert summary.hyperparameters == pytest.approx({"A": 5, "omega": omega, "phi": phi}, abs=1e-7)


def test_on_its_own_mesh_the_bar_has_no_bias_and_equals_the_dense_oracle():
    exact = example("temperature", "synthetic.noise=0", ONE_AGENT).summary.hyperparameters
    assert exact == pytest.approx({"A": 6, "omega": 3, "phi": 3}, abs=1e-8)
    result = example("temperature", "synthetic.counts=[200]")
    assert abs(result.summary.hyperparameters["A"] - 6) < 1.96 * result.summary.standard_errors["A"]
    kernel, noise, x, readings = given("temperature", result)
    points = result.field.points.coordinates[:, 0]

    def solution_at(places):
        def mean(g):
            wave = lambda at: g[0] * np.sin(g[1] * at + g[2])  # noqa: E731
            return wave(places) + np.interp(places, x[[0, -1]], [3, 0] - wave(x[[0, -1]]))

        return mean

    gamma = physics_oracle.assert_solves(result, kernel, noise, x, readings, solution_at(x), [6, 3, 3])
    jets = [(f(gamma), physics_oracle.slopes(f, gamma)) for f in map(solution_at, (x, points))]
    oracle.assert_matches(result.field, oracle.posterior(kernel, noise, x, readings, points, *jets))


def test_temperature_on_the_sensors_equals_the_dense_oracle():
    result = example("temperature", ON_SENSORS)
    kernel, noise, x, readings = given("temperature", result)
    points = result.field.points.coordinates[:, 0]

    def mean(g):
        return np.linalg.solve(
            physics_oracle.bar(x), np.r_[3, -g[0] * g[1] ** 2 * np.sin(g[1] * x[1:-1] + g[2]), 0]
        )

    def between(g):
        rest = mean(g) - g[0] * np.sin(g[1] * x + g[2])
        return g[0] * np.sin(g[1] * points + g[2]) + np.interp(points, x, rest)

    gamma = physics_oracle.assert_solves(result, kernel, noise, x, readings, mean, [6, 3, 3])
    jets = [(f(gamma), physics_oracle.slopes(f, gamma)) for f in (mean, between)]
    oracle.assert_matches(result.field, oracle.posterior(kernel, noise, x, readings, points, *jets))
    assert_more_readings_narrow_the_band(result.sensors)


def test_spline_equals_the_dense_oracle():
    result = example("spline")
    spline = CubicSpline([-15, -8, -1, 6, 14], np.eye(5), bc_type="natural")
    expected = oracle.krige(
        *given("spline", result), result.field.points.coordinates, lambda at: spline(at[:, 0])
    )
    oracle.assert_matches(result.field, expected)
    np.testing.assert_allclose(list(result.summary.hyperparameters.values()), expected.gamma, atol=1e-7)
    assert_more_readings_narrow_the_band(result.sensors)


def test_the_plates_heater_is_found_within_half_the_spacing():
    results = [example("plate", f"seed={seed}", ONE_AGENT, ON_SENSORS, "predict.grid=2") for seed in SEEDS]
    found = np.array([[result.summary.hyperparameters[axis] for axis in ("x0", "y0")] for result in results])
    assert all(result.summary.converged for result in results)
    assert (np.linalg.norm(found - [0.62, 0.37], axis=1) <= 1 / 18).sum() >= 19


def test_the_warming_plate_finds_its_heater_and_forecasts_that_it_cools():
    assert all((SHIPPED / name).read_text() == text for name, text in warming.files().items())
    result = example("warming", ONE_AGENT, "predict={grid=[9, 7]}")
    summary, field = result.summary, result.field
    for name, truth in warming.TRUTH.items():
        assert abs(summary.hyperparameters[name] - truth) < 3 * summary.standard_errors[name] < 0.1 * truth
    places = field.points.coordinates[:63]
    assert places[-1].tolist() == [0.4, 0.3] and summary.converged and not summary.warnings
    truth = warming.truth(places, result.steps - result.steps[0])
    assert truth[-1].max() < truth[79].max() - 5 and np.abs(field.mean - truth.ravel()).max() < 0.5


def test_the_rod_is_copied_out_with_its_code_and_finds_the_truth(cli, tmp_path):
    assert cli("example", "rod", "here").returncode == 0
    assert cli("run", "here/rod.toml", "--out", "out", "--no-plot").returncode == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    for name, truth in {"hot": 900, "cold": 400, "c": 2e-8}.items():
        assert (
            abs(summary["hyperparameters"][name] - truth) < 2 * summary["standard_errors"][name] < 0.2 * truth
        )


def test_a_search_that_did_not_converge_exits_1(cli):
    done = cli("run", SHIPPED / "temperature.toml", "--set", "solver.steps=1", "--out", "out", "--no-plot")
    assert done.returncode == 1 and "solver.steps" in done.stdout


# Each kind of nonlinear mean, small enough to run often.
SMALL = {
    "plate": ("synthetic.sensors=36", "solver.starts=8", "predict.grid=5"),
    "rod": ("solver.starts=3", "predict.grid=9"),
    "temperature": ("solver.starts=8", "predict.grid=9"),
}


def table(result):
    return np.array(list(result.field.columns().values()))


@pytest.mark.parametrize("name", SMALL)
def test_a_fitted_kernel_gives_the_answer_of_that_kernel_given(name):
    fitted = example(name, *SMALL[name], "network.agents=2", "kernel={}")
    kernel = [f"kernel.{key}={value}" for key, value in fitted.summary.kernel.items()]
    as_fitted = [*kernel, f"noise.nugget={fitted.summary.noise['nugget']}", "band.calibrate=true"]
    again = example(name, *SMALL[name], ONE_AGENT, *as_fitted)
    assert fitted.summary.converged and "kernel.support" in fitted.summary.fitted
    np.testing.assert_allclose(table(fitted), table(again), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["plate", "rod"])
def test_loss_tcp_and_replay_change_no_bit(name, cli, tmp_path):
    ways = {
        "plain": [],
        "lossy": ["faults.loss=0.3", "faults.duplicate=0.05", "faults.delay=[0.001, 0.05]"],
        "tcp": ["network.transport=tcp", "network.processes=2"],
    }
    for way, overrides in ways.items():
        trace = {"trace": tmp_path / "trace.jsonl"} if way == "lossy" else {}
        example(name, *SMALL[name], "network.agents=3", *overrides, out=tmp_path / way, **trace)
    replay = ["replay", "trace.jsonl", "--exact", "--out", "replayed", "--no-plot"]
    if name == "rod":
        refused = cli(*replay)
        assert refused.returncode == 2 and "--plugin rod=" in refused.stderr
        replay += ["--plugin", f"rod={SHIPPED / 'rod.py'}:rod"]
    assert cli(*replay).returncode == 0
    assert len({(tmp_path / way / "field.csv").read_bytes() for way in [*ways, "replayed"]}) == 1
