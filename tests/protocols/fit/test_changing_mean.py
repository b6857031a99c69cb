"""Means over time that are not linear in γ, against a dense solver that is given their closed forms."""

import json

import numpy as np
import pytest
import time_oracle
from scipy.optimize import least_squares
from sharing import Bench
from time_logs import HOUR, NOISE, START, log

from fieldmesh.agents.blueprint import Blueprint
from fieldmesh.agents.events import Renew
from fieldmesh.model import ExplicitMean, InputError
from fieldmesh.model.posterior import patches
from fieldmesh.runner import estimate, run, validate

POINTS = np.array([[0.5, 0.5], [0.1, 0.9], [1.0, 0.2]])
BOUNDS = {"a": [0, 90], "b": [0, 40], "k": [0, 2e-5]}
WAVE = "b + a * exp(-k * pi**2 * t) * cos(pi * x)"
FORMULA = {"kind": "formula", "formula": WAVE, "parameters": BOUNDS}
HEAT = {
    "kind": "heat",
    "domain": [[0, 1], [0, 1]],
    "diffusivity": "k",
    "initial": "b + a * cos(pi * x)",
    "boundary": "insulated",
    "parameters": BOUNDS,
}
TRUTH = np.array([30, 10, 3e-6])
SOUND = {"suspects": {"leave_out": False}}


def wave(gamma, positions, times):
    """μ, then its slopes."""
    (a, b, k), t = gamma, times // HOUR * HOUR - START
    shape = np.exp(-k * np.pi**2 * t) * np.cos(np.pi * positions[:, 0])
    return np.column_stack([b + a * shape, shape, np.ones(len(t)), -a * np.pi**2 * t * shape])


def cooling(seed=1, sensors=7, steps=14, **options):
    case = log(seed, sensors, steps, **options)
    case.value += wave(TRUTH, case.positions[case.sensor], case.time)[:, 0] - 10
    return case.keep(case.step != 5)


def dense(case, positions, times, sensors=None, fixed=None):
    """Generalised least squares for γ, then kriging of what is left. `fixed` is a γ to take as found."""
    cells, cell, count = np.unique([case.sensor, case.step], axis=1, return_inverse=True, return_counts=True)
    average = np.bincount(cell.ravel(), case.value) / count
    known = case.positions[cells[0]], START + HOUR * cells[1], cells[0]
    wanted = positions, times // HOUR * HOUR, np.full(len(times), -1) if sensors is None else sensors
    inverse = np.linalg.inv(time_oracle.covariance(case.terms, known, known) + np.diag(NOISE / count))
    root = np.linalg.cholesky(inverse).T
    gamma = least_squares(
        lambda g: root @ (wave(g, *known[:2])[:, 0] - average),
        TRUTH,
        lambda g: root @ wave(g, *known[:2])[:, 1:],
        x_scale=TRUTH,
        **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15),
    ).x
    at_cells, at_points = (wave(gamma if fixed is None else fixed, *each[:2]) for each in (known, wanted))
    of_gamma = np.linalg.inv(at_cells[:, 1:].T @ inverse @ at_cells[:, 1:])
    across = time_oracle.covariance(case.terms, wanted, known)
    plugin = time_oracle.covariance(case.terms, wanted, wanted) - across @ inverse @ across.T
    u = at_points[:, 1:] - across @ inverse @ at_cells[:, 1:]
    return {
        "gamma": gamma,
        "errors": np.sqrt(of_gamma.diagonal()),
        "prior_mean": at_points[:, 0],
        "mean": at_points[:, 0] + across @ inverse @ (average - at_cells[:, 0]),
        "std_plugin": np.sqrt(plugin.diagonal()),
        "std": np.sqrt((joint := plugin + u @ of_gamma @ u.T).diagonal()),
        "joint": joint,
    }


def assert_dense(case, result, fixed=None):
    field, summary = result.field, result.summary
    wanted = dense(case, field.points.coordinates, field.time, fixed=fixed)
    for name in ("prior_mean", "mean", "std", "std_plugin"):
        np.testing.assert_allclose(getattr(field, name), wanted[name], rtol=0, atol=1e-6, err_msg=name)
    np.testing.assert_allclose([*summary.standard_errors.values()], wanted["errors"], rtol=1e-5)
    if fixed is None:
        assert (np.abs([*summary.hyperparameters.values()] - wanted["gamma"]) < 1e-5 * wanted["errors"]).all()
    assert summary.converged


@pytest.mark.parametrize(
    ("mean", "network"),
    [(HEAT, {"agents": 3}), (FORMULA, {}), (FORMULA, {"agents": 4, "consensus": "gossip"})],
)
def test_the_maps_the_forecast_and_the_series_are_the_dense_ones(mean, network):
    case = cooling()
    result = case.run(case.given(ahead="3h") | SOUND | {"mean": mean, "network": network}, POINTS)
    assert_dense(case, result)
    series, sensor = result.series, np.repeat(np.arange(7), 17)
    own = dense(case, case.positions[sensor], np.tile(series.time, 7), sensor)
    np.testing.assert_allclose(series.filled.ravel(), own["mean"], atol=1e-6)
    band = (series.filled_upper - series.filled).ravel()
    np.testing.assert_allclose(band, 1.96 * np.sqrt(own["std"] ** 2 + NOISE), atol=1e-6)


def test_points_with_their_own_times():
    case, random = cooling(), np.random.default_rng(0)
    points, times = random.random((30, 2)), START + HOUR * random.uniform(-3, 20, 30)
    assert_dense(case, case.run(case.given() | SOUND | {"mean": FORMULA}, points, times))


def test_the_map_keeps_a_parameter_on_its_bound():
    case, mean = cooling(), FORMULA | {"parameters": BOUNDS | {"a": [0, 25]}}
    result = case.run(case.given() | SOUND | {"mean": mean}, POINTS)
    assert result.summary.hyperparameters["a"] == 25
    assert_dense(case, result, fixed=[*result.summary.hyperparameters.values()])


def test_the_average_of_an_area_has_the_dense_mean_and_std(tmp_path):
    case = cooling()
    ring = [[0.2, 0.2], [0.4, 0.2], [0.4, 0.4], [0.2, 0.4], [0.2, 0.2]]
    (path := tmp_path / "area.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    result = by_readings(case, **case.given(), **SOUND, mean=FORMULA, predict={"areas": str(path)})
    nodes = 0.2 + 0.2 * (np.indices((20, 20)).reshape(2, -1).T + 0.5) / 20
    wanted = dense(case, nodes, np.full(400, START + 5 * HOUR))
    assert result.areas.mean[5] == pytest.approx(wanted["mean"].mean(), abs=5e-3)
    assert result.areas.std[5] == pytest.approx(wanted["joint"].mean() ** 0.5, rel=1e-2)


def by_readings(case, **settings):
    readings, times = (
        [each[case.sensor == sensor] for sensor in range(7)] for each in (case.value, case.time)
    )
    return estimate(case.positions, readings, POINTS, times=times, **settings)


def test_a_plug_in_gets_t_and_it_counts_from_the_origin():
    def value(at, gamma):
        return wave([*gamma.values()], at["x"][:, None], START + at["t"] - 2 * HOUR)[:, 0]

    case, mean = cooling(), {"kind": "plugin", "plugin": "wave", "parameters": BOUNDS}
    mean["origin"] = "2021-02-28T23:00:00+01:00"
    assert_dense(
        case, by_readings(case, **case.given(), **SOUND, mean=mean, plugins={"wave": ExplicitMean(value)})
    )


def test_a_poisson_mean_lasts():
    case = log(1, 7, 6)
    mean = {
        "kind": "poisson",
        "domain": [[0, 1], [0, 1]],
        "source": 0,
        "boundary": "b",
        "parameters": {"b": [0, 40]},
    }
    found, plain = (case.run(case.given() | SOUND | each, POINTS).field for each in ({"mean": mean}, {}))
    np.testing.assert_allclose([found.mean, found.std], [plain.mean, plain.std], atol=1e-7)


def test_in_patches_gamma_comes_from_all_of_them(monkeypatch):
    monkeypatch.setattr(patches, "_FEWEST", 12)
    case = cooling(sensors=30, steps=8)
    settings = (
        case.given() | SOUND | {"mean": FORMULA, "solver": {"method": "neighbours"}, "network": {"agents": 3}}
    )
    result = case.run(settings, POINTS)
    wanted = dense(case, result.field.points.coordinates, result.field.time)
    assert result.summary.method == "neighbours"
    assert (
        np.abs([*result.summary.hyperparameters.values()] - wanted["gamma"]) < 0.3 * wanted["errors"]
    ).all()
    np.testing.assert_allclose([*result.summary.standard_errors.values()], wanted["errors"], rtol=0.1)
    np.testing.assert_allclose(result.field.std, wanted["std"], rtol=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": None, "mean": HEAT}, r'kind = "heat" needs \[time\]'),
        ({"mean": HEAT | {"diffusivity": "k * (2 + sin(x * t))"}}, "may change with t only by a factor"),
        ({"mean": HEAT | {"diffusivity": "-1 - k"}}, "the heat equation is not finite at sensor"),
        ({"mean": FORMULA | {"parameters": BOUNDS | {"t": [0, 1]}}}, "Rename the parameter"),
        ({"mean": {"kind": "formula", "formula": "1 / t"}}, '"1 / t" is not finite at sensor'),
        (
            {"mean": {"kind": "poisson", "mesh": "sensors", "source": 0, "boundary": 0}},
            "does not go with mesh",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused_with_the_cause(change, message):
    case = cooling()
    with pytest.raises(InputError, match=message):
        case.run({key: value for key, value in (case.given() | change).items() if value is not None})


def test_a_broken_sensor_and_a_spike_are_left_out_and_do_not_move_gamma():
    case = cooling(sensors=14, steps=20, terms=[time_oracle.TERMS[0] | {"variance": 0.3}])
    spike = (case.sensor == 8) & (case.step == case.step[case.sensor == 8][9])
    case.value[case.sensor == 3], case.value[spike] = 85 + case.value[case.sensor == 3] % 1, 1e9
    result = case.run(case.given() | {"mean": FORMULA, "network": {"agents": 2}}, POINTS)
    assert result.summary.suspects == ["s3"] and "sensor s8 read 1e+09" in " ".join(result.summary.warnings)
    assert_dense(case.keep((case.sensor != 3) & ~spike), result)


def test_among_three_sensors_the_mean_tells_a_fault_from_what_all_see():
    case = cooling(sensors=3, steps=40, terms=[time_oracle.TERMS[1] | {"variance": 0.05}], counts=(1, 2))
    settings, broken = case.given() | {"mean": FORMULA}, (case.sensor == 1) & np.isin(case.step, (20, 21, 22))
    case.value += 40 * np.isin(case.step, (20, 21, 22))
    assert not case.run(settings, POINTS).summary.suspects
    case.value -= 40 * (np.isin(case.step, (20, 21, 22)) & ~broken)
    result = case.run(settings, POINTS)
    assert result.summary.suspects == ["s1"]
    assert_dense(case.keep(~broken), result)


def test_validation_scores_a_mean_that_changes(tmp_path):
    case = cooling(sensors=5)
    data = {"data": {"readings": str(case.write(tmp_path / "log.csv"))}, "solver": {"starts": 3}}
    assert validate(case.given() | data | {"mean": FORMULA}).rmse < 0.5 * validate(case.given() | data).rmse


def test_the_map_follows_a_jump_that_the_mean_and_the_terms_do_not_know_of():
    terms = [time_oracle.TERMS[1] | {"variance": 0.01}, time_oracle.TERMS[5]]
    case = cooling(sensors=12, steps=30, terms=terms)
    case.value += 50 * (case.step >= 24)
    settings = case.given() | {"mean": FORMULA, "band": {"calibrate": True}, "network": {"agents": 1}}
    field = case.run(settings, POINTS).field
    truth = wave(TRUTH, field.points.coordinates, field.time)[:, 0] + 50 * (field.time >= START + 24 * HOUR)
    assert np.abs(field.mean - truth).max() < 3


def test_loss_tcp_mqtt_and_replay_change_no_bit(cli, tmp_path):
    case = cooling()
    ways = {"loss": "faults.loss=0.3", "tcp": "network.transport=tcp", "mqtt": "network.transport=mqtt"}
    config = case.given() | {
        "data": {"readings": str(case.write(tmp_path / "log.csv")), "y": ""},
        "mean": HEAT | {"domain": [[0, 1]]},
        "solver": {"starts": 3},
        "network": {"agents": 2},
        "predict": {"grid": 5},
    }
    for way, override in ways.items():
        trace = tmp_path / "trace.jsonl" if way == "loss" else None
        run(config, overrides=[override], out=tmp_path / way, plot=False, trace=trace)
    assert cli("replay", "trace.jsonl", "--exact", "--out", "replayed", "--no-plot").returncode == 0
    assert len({(tmp_path / way / "field.csv").read_bytes() for way in [*ways, "replayed"]}) == 1


def live(case, mean, window):
    sharing = {"mean": mean, "solver": {"starts": 3}, "network": {"consensus": "share", "agents": 2}}
    plain = case.job(case.given(ahead="3h") | SOUND | sharing).blueprint
    network = Bench(Blueprint(plain.roster, plain.model, "share", window * HOUR))
    for rows, end in ((case.step == 0, 1), (case.step > 0, 14)):
        network.observe(case.sensor[rows], case.value[rows], case.time[rows])
        network.everyone(Renew(as_of=START + end * HOUR))
        assert np.isfinite(network.field(0, POINTS).mean).all()
    return network


def test_live_nodes_forecast_by_the_mean_and_keep_its_origin_when_old_steps_go():
    case = cooling()
    network = live(case, FORMULA | {"origin": "2021-03-01T00:00:00Z"}, window=6)
    assert not network.outcomes[0].estimate.notices
    found = network.field(1, POINTS, ahead=3)
    wanted = dense(case.keep(case.step >= 6), POINTS, np.full(3, START + 16 * HOUR))
    np.testing.assert_allclose([found.mean, found.std], [wanted["mean"], wanted["std"]], atol=1e-6)


def test_live_nodes_stop_once_t_has_lost_its_origin():
    case = cooling()
    network = live(case, FORMULA, window=20)
    assert not network.outcomes[0].estimate.notices
    network.observe(case.sensor, case.value, case.time + 28 * HOUR)
    network.observe(case.sensor, case.value, case.time + 40 * HOUR)
    network.everyone(Renew(as_of=START + 54 * HOUR))
    assert "Set mean.origin" in network.outcomes[0].reason
