"""Precise readings in clusters say little of the variance, so the band between them rests on the remote sensors."""

import numpy as np
import pytest

from fieldmesh.model.fitting import rows
from fieldmesh.model.geometry.levels import Levels
from fieldmesh.runner import estimate


def towns(random):
    return random.random((30, 2)).repeat(25, axis=0) + random.normal(0, 0.005, (750, 2))


def lines(random):
    even = np.column_stack([np.tile(np.linspace(0, 1, 200), 6), np.linspace(0, 1, 6).repeat(200)])
    return even + random.normal(0, 3e-4, even.shape)


def survey(layout, seed, noise=0.0):
    """Sensors, readings and points, and the truth there: a Matérn field of order 5/2, smoother than any family."""
    random = np.random.default_rng(seed)
    sensors, points = layout(random), random.random((300, 2))
    waves = random.normal(0, 1 / 0.15, (2, 400)) / np.sqrt(random.chisquare(5, 400) / 5)
    phases = random.uniform(0, 2 * np.pi, 400)
    values, truth = (np.cos(each @ waves + phases).sum(axis=1) / 200**0.5 for each in (sensors, points))
    return (sensors, values + random.normal(0, noise, len(values)), points), truth


def fit(given, agents=1, **options):
    return estimate(*given, network={"agents": agents}, **options)


def by_likelihood_alone(given):
    return fit(given, band={"calibrate": False})


def covered(result, truth):
    return np.mean((result.field.lower < truth) & (truth < result.field.upper))


@pytest.mark.parametrize("layout", [towns, lines])
@pytest.mark.parametrize("seed", range(2))
def test_the_band_holds_between_clusters_of_precise_readings_and_the_map_stays(layout, seed):
    given, truth = survey(layout, seed)
    result, plain = fit(given), by_likelihood_alone(given)
    assert covered(plain, truth) <= 0.85
    assert covered(result, truth) > 0.87
    assert np.abs(result.field.mean - plain.field.mean).max() < 0.01


def test_the_wider_band_depends_on_neither_the_grouping_nor_loss():
    given, _ = survey(towns, 0)
    np.testing.assert_allclose(
        fit(given, agents=4, faults={"loss": 0.3}).field.std, fit(given).field.std, rtol=1e-6
    )


def test_a_kernel_that_suits_keeps_its_band():
    noisy, _ = survey(towns, 0, noise=0.2)
    np.testing.assert_allclose(fit(noisy).field.std, by_likelihood_alone(noisy).field.std)


def test_one_broken_sensor_in_the_country_widens_nothing_and_is_named():
    (sensors, values, points), _ = survey(lines, 0, noise=0.05)
    result = fit((np.vstack([sensors, [0.5, 0.5]]), np.append(values, 15.0), points))
    assert result.summary.left_out == [str(len(sensors))]
    np.testing.assert_allclose(result.field.std, fit((sensors, values, points)).field.std, rtol=0.1)


@pytest.mark.parametrize("count", range(5, 14))
def test_the_void_between_even_lines_is_a_good_part_of_their_spacing(count):
    sensors = np.column_stack([np.tile(np.linspace(0, 1, 500), count), np.linspace(0, 1, count).repeat(500)])
    levels = Levels(sensors, np.random.default_rng(1).permutation(len(sensors)))
    assert 0.1 < rows.typical_void(levels) * (count - 1) < 0.4
