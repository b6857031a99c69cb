"""The square-root scale, and bounds."""

import numpy as np
import pytest
from logs import SAMPLES

from fieldmesh.model import InputError
from fieldmesh.model.observations import Observations
from fieldmesh.model.settings import ModelSettings, TransformSettings
from fieldmesh.model.transform import Transform
from fieldmesh.runner import estimate, run
from fieldmesh.runner.traces.replay import replay_traces

RAIN = np.loadtxt(SAMPLES / "rain.csv", delimiter=",", skiprows=1)
GIVEN = {"kernel": {"family": "wendland", "variance": 2.0, "support": 3e4}, "noise": {"variance": 0.01}}


def on_rain(values=RAIN[:, 2], **options):
    return estimate(RAIN[:, :2], values, network={"agents": 2}, predict={"grid": 20}, **GIVEN, **options)


def test_the_square_root_scale_maps_roots_and_squares_the_map():
    roots = on_rain(np.sqrt(RAIN[:, 2] + 1)).field
    rain = on_rain(transform={"scale": "sqrt", "offset": 1}).field
    assert roots.lower.min() < 0 and np.array_equal(rain.level_std, roots.std)
    for name in ("prior_mean", "median", "lower", "upper", "reading_lower", "reading_upper"):
        np.testing.assert_allclose(getattr(rain, name), np.maximum(getattr(roots, name), 0) ** 2 - 1)


@pytest.mark.parametrize("bounds", [None, [0, np.inf], [0.5, 4], [-np.inf, 3]])
@pytest.mark.parametrize(
    ("scale", "offset"), [("linear", 0), ("log", 0), ("log", 1), ("sqrt", 0), ("sqrt", 0.5)]
)
def test_mean_and_std_are_those_of_the_value_in_the_readings_unit(scale, offset, bounds):
    level, std = (each.ravel() for each in np.meshgrid([-30, -1, 0, 0.7, 2, 6], [0, 1e-3, 0.3, 1.5]))
    z = np.linspace(-12, 12, 24_001)
    weight, normal = np.exp(-(z**2) / 2), level[:, None] + std[:, None] * z
    values = {"linear": normal, "log": np.exp(normal), "sqrt": np.maximum(normal, 0) ** 2}[scale] - offset
    values = values.clip(*(bounds or (-np.inf, np.inf)))
    mean = np.average(values, axis=1, weights=weight)
    spread = np.sqrt(np.average((values - mean[:, None]) ** 2, axis=1, weights=weight))
    found = Transform(TransformSettings(scale=scale, offset=offset, bounds=bounds)).moments(level, std)
    np.testing.assert_allclose(found, [mean, spread], rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("scale", ["linear", "sqrt"])
def test_bounds_hold_in_the_map_and_at_the_sensors_and_change_nothing_within(scale, tmp_path):
    free = on_rain(transform={"scale": scale})
    kept = on_rain(transform={"scale": scale, "bounds": [0, 25]}, trace=tmp_path / "t.jsonl")
    for name in ("median", "lower", "upper"):
        assert np.array_equal(getattr(kept.field, name), getattr(free.field, name).clip(0, 25))
    for mean in (kept.field.mean, kept.sensors.mean):
        assert mean.min() >= 0 and 20 < mean.max() <= 25
    assert np.array_equal(
        replay_traces([tmp_path / "t.jsonl"], tolerance=None).result.field.mean, kept.field.mean
    )


def test_an_open_bound_survives_json():
    settings = ModelSettings(transform={"bounds": [0, np.inf]})
    assert ModelSettings.model_validate_json(settings.model_dump_json()).transform.limits == (0, np.inf)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        ({"bounds": [1, 1]}, "lowest < highest"),
        ({"bounds": 0}, r"such as \[0, inf\]"),
        ({"bounds": [np.nan, 1]}, "finite"),
        ({"bounds": [0, 360], "scale": "angle"}, "go round"),
        ({"bounds": [-5, 0], "scale": "log"}, "reach above 0"),
        ({"scale": "sqrt", "offset": -1}, "no square root. Set transform.offset to at least 0"),
    ],
)
def test_settings_that_cannot_hold_are_refused(transform, message):
    with pytest.raises(InputError, match=message):
        on_rain(transform=transform)


@pytest.mark.parametrize("scale", ["log", "sqrt"])
def test_a_readings_error_on_the_scale_is_that_of_the_transformed_reading(scale):
    transform = Transform(TransformSettings(scale=scale, offset=2))
    drawn = transform.forward(np.random.default_rng(0).normal(40, 3, 100_000))
    row = transform.observed(Observations.by_sensor(*np.array([[100.0], [40], [99 * 9], [9]])))
    assert row.average[0] == pytest.approx(np.median(drawn), rel=1e-3)
    assert (row.error[0], row.scatter[0] / 99) == pytest.approx([drawn.var()] * 2, rel=0.03)


@pytest.mark.parametrize("overrides", [[], ["transform.bounds=[0, inf]"], ["transform.scale=sqrt"]])
def test_rain_stays_above_zero_and_keeps_its_storm(overrides):
    result = run(SAMPLES / "rain.csv", overrides=["network.agents=2", "predict.grid=20", *overrides])
    assert result.field.lower.min() == 0 and result.field.mean.max() > 25
    assert not result.summary.left_out
