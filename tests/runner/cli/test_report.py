"""The lines that the summary prints repeat the run."""

import tomllib

import numpy as np
import pytest

from fieldmesh.runner import estimate
from fieldmesh.runner.cli.report import config_snippet

RANDOM = np.random.default_rng(0)
PLACES, POINTS = RANDOM.random((80, 2)), RANDOM.random((20, 2))
X, Y = PLACES.T
WAVE = np.sin(5 * X) * np.cos(4 * Y) + RANDOM.normal(0, 0.1, 80)
BROKEN = np.isin(np.arange(80), [7, 30])
PLUME = np.hypot(X - 0.5, Y - 0.5).argsort().argsort() < 5
HEAVY = [np.random.default_rng(seed).standard_t(2, 80) for seed in (11, 5)]
READINGS = {
    "faults": 20 + WAVE + 15 * BROKEN,
    "an event": WAVE + 30 * PLUME,
    "an event that changes the scale": 20
    + WAVE
    + 0.2 * HEAVY[1]
    + 30 * np.exp(-(np.hypot(X - 0.5, Y - 0.5) ** 2) / 0.012),
    "an event with a sharp edge": 5 + WAVE + 1500 * PLUME,
    "skewed, with faults": np.exp(2 * WAVE + 8 * BROKEN),
    "heavy tails": 3 + WAVE + 0.1 * HEAVY[0],
    "rain": np.square(5 * WAVE.clip(0)),
    "yes or no": ((X > 0.5) ^ BROKEN).astype(float),
    "stripes": np.sin(12 * X) * (1 + 3 * Y) + 0.2 * WAVE + 15 * BROKEN,  # which get an anisotropy
}


@pytest.mark.parametrize("kind", READINGS)
def test_the_printed_lines_repeat_the_run(kind):
    first = estimate(PLACES, READINGS[kind], POINTS, network={"agents": 1})
    printed = tomllib.loads("\n".join(config_snippet(first.summary)))
    again = estimate(PLACES, READINGS[kind], POINTS, network={"agents": 1}, **printed)
    assert first.summary.calibrated and not again.summary.fitted
    for key in ("transform", "calibrated", "left_out", "events"):
        assert getattr(again.summary, key) == getattr(first.summary, key), key
    for name, column in first.field.columns().items():
        np.testing.assert_allclose(again.field.columns()[name], column, rtol=1e-5, atol=1e-6, err_msg=name)
