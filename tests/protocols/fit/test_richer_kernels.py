"""With no settings, uneven layouts get a map near the best, and a richer kernel only where the field has one."""

import tomllib

import numpy as np
import oracle
import pytest

from fieldmesh.runner import estimate
from fieldmesh.runner.cli.report import config_snippet

POINTS = 300
PLAIN = {"family": "spherical", "variance": 1.0, "support": 0.5}


def towns(random):
    sensors = random.random((4, 2)).repeat(70, axis=0) + random.normal(0, 0.004, (280, 2))
    return np.vstack([sensors, random.random((80 + POINTS, 2))]), PLAIN


def plots(random):
    sensors = random.random((25, 2)).repeat(10, axis=0) + random.uniform(0, 0.01, (250, 2))
    second = {"family": "spherical", "variance": 0.25, "support": 0.008}
    kernel = {"family": "wendland", "variance": 1.0, "support": 0.9, "second": second}
    return np.vstack([sensors, random.random((POINTS, 2))]), kernel


def profiles(random):
    places = random.uniform(0, 2000, (20, 2)).repeat(10, axis=0)
    sensors = np.column_stack([places, np.tile(np.arange(10.0) * 3, 20)])
    stretch = {"ratio": 1.0, "angle": 0.0, "vertical": 0.008}
    kernel = {"family": "wendland", "variance": 1.0, "support": 2000, "anisotropy": stretch}
    return np.vstack([sensors, random.random((POINTS, 3)) * [2000, 2000, 27]]), kernel


def valley(random, angle=None):
    stretch = {"ratio": 0.2, "angle": random.uniform(0, 180) if angle is None else angle}
    return random.random((220 + POINTS, 2)), PLAIN | {"support": 0.9, "anisotropy": stretch}


def uniform(random):
    return random.random((150 + POINTS, 2)), PLAIN


def draw(layout, seed, **options):
    """The sensors, their readings and the points; the true field there, and kriging with the true kernel."""
    random = np.random.default_rng(seed)
    places, kernel = layout(random, **options)
    matrix = oracle.covariance(kernel, places, places) + 1e-9 * np.eye(len(places))
    field = np.linalg.cholesky(matrix) @ random.standard_normal(len(places))
    values = field[:-POINTS] + random.normal(0, 0.15, len(places) - POINTS)
    given = places[:-POINTS], values[:, None], places[-POINTS:]
    return given, field[-POINTS:], oracle.krige(kernel, {"variance": 0.15**2}, *given).mean


def fit(given, agents=1, **options):
    return estimate(*given, network={"agents": agents}, **options)


@pytest.mark.parametrize(
    ("layout", "parts"),
    [
        (towns, set()),
        (plots, {"second"}),
        (profiles, {"anisotropy"}),
        (valley, {"anisotropy"}),
        (uniform, set()),
    ],
)
def test_the_error_is_near_that_with_the_true_kernel_and_the_band_covers(layout, parts):
    ours, best, covered = [], [], []
    for seed in range(3):
        given, truth, kriged = draw(layout, seed)
        result = fit(given)
        assert result.summary.kernel.keys() - PLAIN.keys() == parts, seed
        ours.append(result.field.mean - truth)
        best.append(kriged - truth)
        covered.append((result.field.lower < truth) & (truth < result.field.upper))
    assert np.linalg.norm(ours) < 1.15 * np.linalg.norm(best)
    assert 0.9 < np.mean(covered) < 0.99


@pytest.mark.parametrize("angle", [0, 55, 90, 160])
def test_the_direction_and_the_ratio_are_found(angle):
    summary = fit(draw(valley, angle, angle=angle)[0]).summary
    found = summary.kernel["anisotropy"]
    assert abs((found["angle"] - angle + 90) % 180 - 90) < 6
    assert 0.12 < found["ratio"] < 0.33
    assert "kernel.anisotropy" in summary.fitted


def test_on_the_globe_the_angle_is_from_north():
    (sensors, values, points), *_ = draw(valley, 1, angle=40)
    degrees = [[10, 60] + (places - 0.5) * [2, 1] for places in (sensors, points)]  # square on the ground
    found = fit((degrees[0], values, degrees[1]), geographic=True).summary.kernel["anisotropy"]
    assert found["angle"] == pytest.approx(40, abs=6)


@pytest.mark.parametrize(("layout", "part"), [(plots, "second"), (valley, "anisotropy")])
def test_a_part_is_not_fitted_if_it_is_turned_off_or_the_support_is_given(layout, part):
    given, *_ = draw(layout, 0)
    assert part not in fit(given, kernel={part: "none"}).summary.kernel
    assert part not in fit(given, kernel={"support": 0.5}).summary.kernel


@pytest.mark.parametrize("layout", [plots, profiles])
def test_neither_the_grouping_nor_pasting_the_printed_kernel_changes_the_map(layout):
    given, *_ = draw(layout, 0)
    alone, shared = fit(given), fit(given, agents=5)
    again = fit(given, **tomllib.loads("\n".join(config_snippet(alone.summary))))
    assert shared.summary.kernel == alone.summary.kernel
    np.testing.assert_allclose(shared.field.mean, alone.field.mean, atol=1e-8)
    np.testing.assert_array_equal(again.field.mean, alone.field.mean)
