"""What the readings' name, unit and values settle, and averages that are taken before the scale."""

import numpy as np
import pytest

from fieldmesh.agents import answers
from fieldmesh.files.inputs.dataset import Dataset
from fieldmesh.model import InputError
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.model.observations import Observations
from fieldmesh.runner import estimate, run, validate
from fieldmesh.runner.config import Config, RunConfig
from fieldmesh.runner.scales import settle_scale
from fieldmesh.runner.traces.replay import replay_traces

PLACES = np.random.default_rng(0).random((80, 2))
X, Y = PLACES.T
ONE = {"network": {"agents": 1}}
GIVEN = ONE | {"kernel": {"family": "askey", "variance": 1.0, "support": 0.5}, "noise": {"variance": 1e-6}}


def settled(values, name="value", unit="", **sections):
    size = len(values)
    data = Dataset(
        tuple(map(str, range(80))), Sites.of(PLACES), np.arange(size), values, name=name, unit=unit
    )
    config, data = settle_scale(Config(RunConfig(**sections), ".", "run.toml"), data)
    transform = config.settings.transform
    assert bool(data.notes) == (transform.scale in ("angle", "decibel") or transform.bounds is not None)
    return transform.bounds or transform.scale


@pytest.mark.parametrize(
    ("draw", "scale"),
    [
        (lambda rng: rng.normal(0, 15, 60) % 360, "angle"),
        (lambda rng: rng.normal(335, 30, 60) % 360, "angle"),
        (lambda rng: rng.normal(20, 25, 60) % 360, "angle"),
        (lambda rng: rng.normal(0, 20, 60) % 360 - 180, "angle"),
        (lambda rng: np.degrees(np.arctan2(X - 0.5, Y - 0.5)) % 360, "angle"),
        (lambda rng: 360 * X, "auto"),
        (lambda rng: rng.uniform(0, 360, 60), "auto"),
        (lambda rng: np.append(rng.exponential(50, 59).clip(0, 340), 355), "auto"),
        (lambda rng: rng.normal(20, 8, 60), "auto"),
        (lambda rng: rng.normal(20, 2, 80) + 300 * (X < 0.1), "auto"),
        (lambda rng: rng.normal(20, 2, 80) + 325 * (X < 0.1), "auto"),
        (lambda rng: rng.choice([350.0, 0.0], 60), "angle"),
    ],
)
def test_directions_are_known_by_their_values_at_north(draw, scale):
    for seed in range(5):
        values = draw(np.random.default_rng(seed))
        assert (settled(values), settled(values, unit="ppb")) == (scale, "auto"), seed


@pytest.mark.parametrize(
    ("name", "unit", "values", "found"),
    [
        ("wind_dir", "", 200 * X, "angle"),
        ("WD", "deg", np.append(200 * X[1:], 990), "angle"),
        ("wdir", "", X[:0], "angle"),
        ("dir_radiation", "", 200 * X, "auto"),
        ("depth", "", 6.2 * X, "auto"),
        ("LAeq", "", 40 + 30 * X, "decibel"),
        ("value", "dB", 40 + 30 * X, "decibel"),
        ("value", "dB(A)", X[:0], "decibel"),
        ("noise", "", X, "auto"),
        ("SNR", "dB", 12 + 20 * X, "linear"),
        ("value", "dBm", X - 90, "linear"),
        ("value", "degC", 30 * X, "linear"),
        ("pH", "", 6 + X, "linear"),
        ("phosphate", "", X, "auto"),
        ("value", "%", 100 * X, (0, 100)),
        ("rh", "", 100 * X, (0, 100)),
        ("humidity", "%RH", X[:0], (0, 100)),
        ("canopy_cover", "", X, (0, 1)),
        ("wind", "°", 22.5 * (5 * X).round(), "angle"),
        ("growth", "%", X - 0.5, "auto"),
        ("oxygen", "%", X[:0], "auto"),
    ],
)
def test_the_name_and_the_unit_settle_what_they_tell(name, unit, values, found):
    assert settled(values, name, unit) == found
    assert settled(values, name, unit, transform={"scale": "linear"}) == "linear"


def test_directions_that_cannot_be_mapped_as_such_stop_the_run_with_the_choices():
    with pytest.raises(InputError, match=r'radians.*"linear"'):
        settled(6.2 * X, "wind_dir")
    with pytest.raises(InputError, match=r'\[time\].*"linear"'):
        settled(200 * X, "wind_dir", time={"step": "1h"})


def test_a_wind_from_the_north_is_mapped_across_north():
    truth = 40 * (X - 0.5)
    result = estimate(PLACES, truth % 360, PLACES, name="wdir", **ONE)
    assert result.summary.scale == "angle"
    assert np.abs((result.field.mean - truth + 180) % 360 - 180).max() < 1


def test_sound_levels_give_the_mean_of_the_energy_also_from_a_part_of_the_day(tmp_path):
    hour, base = np.arange(96), 45 + 25 * X[:30]
    level = (
        base[:, None] + np.where(hour % 24 < 12, 10, 0) + np.random.default_rng(0).normal(0, 0.3, (30, 96))
    )
    rows = [
        f"s{sensor},{X[sensor]},{Y[sensor]},{np.datetime64('2024-06-01T00:00') + 60 * at},{level[sensor, at]:.2f}"
        for sensor in range(30)
        for at in hour
        if sensor % 5 or at % 24 < 12
    ]
    (tmp_path / "in.csv").write_text("\n".join(["sensor,x,y,time,LAeq (dB)", *rows]))
    result = run(tmp_path / "in.csv", overrides=["network.agents=2", "predict.grid=3"])
    assert result.summary.scale == "decibel"
    np.testing.assert_allclose(result.sensors.average, base + 10 * np.log10(5.5), atol=0.3)
    np.testing.assert_allclose(result.sensors.mean, base + 10 * np.log10(5.5), atol=0.3)


def test_an_areas_sound_level_is_that_of_its_mean_energy():
    square = {
        "type": "Polygon",
        "coordinates": [[[0.2, 0.2], [0.8, 0.2], [0.8, 0.8], [0.2, 0.8], [0.2, 0.2]]],
    }
    options = GIVEN | {"mean": {"kind": "polynomial", "degree": 1}, "unit": "dBA"}
    areas = estimate(PLACES, 40 + 50 * X, PLACES[:1], predict={"areas": square}, **options).areas
    energy = np.mean(10 ** (np.linspace(50, 80, 10_001) / 10))
    assert areas.mean[0] == pytest.approx(10 * np.log10(energy), abs=0.1) and 0 < areas.std[0] < 1


@pytest.mark.parametrize("scale", ["log", "sqrt"])
def test_a_daily_mean_is_the_arithmetic_one_on_every_scale(scale):
    day = np.tile([-1.0, 1, 2, 10], 6)  # whose mean is 3
    means = np.outer(1 + X[:8], [10, 12, 9, 11, 10])
    values, times = np.kron(means / 3, day), 86400 * 20_000 + 3600.0 * np.arange(120)
    terms = [{"variance": 1.0, "space": "askey", "support": 0.5, "time": "exponential", "scale": "2d"}]
    options = ONE | {"transform": {"scale": scale}, "noise": {"variance": 1e-8}}
    series = estimate(
        PLACES[:8], values, PLACES[:1], times=times, time={"step": "1d", "terms": terms}, **options
    ).series
    for table in (series.average, series.mean, series.filled, series.filled_median):
        np.testing.assert_allclose(table, means, rtol=1e-5)


def test_an_average_that_the_scale_does_not_admit_is_refused():
    with pytest.raises(InputError, match="an average of -1 has no logarithm"):
        estimate(PLACES[:2], [[2, 3], [1, -3]], PLACES[:1], transform={"scale": "log"}, **GIVEN)


def test_validation_is_in_the_readings_unit(tmp_path):
    rng = np.random.default_rng(0)
    values = np.exp(2 + 2 * np.sin(5 * X) * np.cos(4 * Y) + rng.normal(0, 0.2, 80))
    np.savetxt(tmp_path / "in.csv", np.c_[PLACES, values], delimiter=",", header="x,y,value", comments="")
    options = ["transform.scale=log", "network.agents=1", "suspects.leave_out=false"]
    found = validate(tmp_path / "in.csv", overrides=options)
    table = run(tmp_path / "in.csv", overrides=options).sensors
    level, std = table.loo_mean, table.loo_std
    lower, upper = np.exp(level - 1.96 * std), np.exp(level + 1.96 * std)
    missed = np.maximum(lower - values, 0) + np.maximum(values - upper, 0)
    draws = np.exp(level + std * rng.normal(size=(2, 5000, 1)))
    assert found.rmse == pytest.approx(np.sqrt(np.mean((values - np.exp(level + std**2 / 2)) ** 2)))
    assert found.median_mae == pytest.approx(np.abs(values - np.exp(level)).mean())
    assert found.interval_score == pytest.approx(np.mean(upper - lower + 40 * missed))
    assert found.high_coverage == pytest.approx(np.mean(missed[np.argsort(level)[-16:]] == 0))
    crps = np.abs(draws[0] - values).mean() - np.abs(draws[0] - draws[1]).mean() / 2
    assert found.crps == pytest.approx(crps, rel=0.05)
    assert 0.5 * found.rmse < found.blocks.rmse < found.blocks.baseline_rmse


def test_a_row_is_censored_only_if_all_its_readings_are_however_they_are_pooled():
    values, below = np.array([2.0, 4, 2, 2, 7]), np.array([True, True, True, True, False])
    sensor, step, none = np.array([0, 0, 1, 1, 1]), np.array([0, 1, 0, 0, 1]), np.zeros(5)
    readings = Observations(sensor, step, none + 1, values, none, none, 0 * sensor, sensor, below)
    by_step = readings.pooled()
    assert (by_step.average.tolist(), by_step.censored.tolist()) == ([2, 4, 2, 7], [True, True, True, False])
    for table in (readings, by_step):
        whole = table.in_wider_steps(1, 10).pooled()
        assert (whole.average.tolist(), whole.censored.tolist()) == ([3, 3], [True, False])
        assert whole.scatter[1] == pytest.approx(24)


@pytest.mark.parametrize("consensus", ["tree", "share"])
@pytest.mark.parametrize("time", ["", "time.step=2h"])
def test_limits_of_detection_reach_the_estimate_also_in_a_replay(tmp_path, monkeypatch, consensus, time):
    cells = [["<2", "<4", "<2", "<4"], ["<2", "7", "<2", "<2"], *[["5", "6", "6", "5"]] * 6]
    rows = [
        f"s{sensor},{X[sensor]},2024-06-01 0{hour}:00,{cell}"
        for sensor, own in enumerate(cells)
        for hour, cell in enumerate(own * 2)
    ]
    (tmp_path / "in.csv").write_text("\n".join(["sensor,x,time,As", *rows]))
    seen, usual = set(), answers.estimate

    async def watched(net, model, table, *more):
        below = table.where(table.censored)
        seen.update(zip(below.place.tolist(), below.average.tolist(), strict=True))
        return await usual(net, model, table, *more)

    monkeypatch.setattr(answers, "estimate", watched)
    options = ["network.agents=2", f"network.consensus={consensus}", "predict.grid=3", *filter(None, [time])]
    run(tmp_path / "in.csv", overrides=options, trace=tmp_path / "t.jsonl")
    expected = {(0, 3), (1, 2)} if time else {(0, 3)}
    assert seen == expected
    seen.clear()
    assert replay_traces([tmp_path / "t.jsonl"], tolerance=0).divergence is None and seen == expected


def test_a_prediction_below_a_limit_of_detection_is_no_miss(tmp_path):
    values = np.exp(2 + 2 * np.sin(5 * X) * np.cos(4 * Y) + np.random.default_rng(0).normal(0, 0.1, 80))
    rows = [f"{x},{y},{value if value > 8 else '<8'}" for x, y, value in zip(X, Y, values, strict=True)]
    (tmp_path / "in.csv").write_text("\n".join(["x,y,As", *rows]))
    blocks = validate(tmp_path / "in.csv", overrides=["network.agents=1"]).blocks
    assert blocks.coverage > 0.88 and blocks.standardized_rmse < 1.3
