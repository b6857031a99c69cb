"""Awkward layouts and awkward numbers, each with a given kernel and with a fitted one."""

import numpy as np
import oracle
import pytest
from networks import scenario

from fieldmesh.model.errors import InputError
from fieldmesh.runner import estimate

PLANE = {"kind": "polynomial", "degree": 1}
STDS = ("std", "std_plugin", "std_reading")


@pytest.fixture(params=["given", "fitted"])
def run(request):
    """`estimate`, checked to be finite. A given kernel is scaled by `length` and `size`; `noise` is always given."""

    def call(positions, readings, points, length=1.0, size=1.0, kernel=(), agents=3, **options):
        kernel = dict(kernel)
        if request.param == "given":
            kernel = {"family": "spherical", "variance": 1.3 * size**2, "support": 0.4 * length} | kernel
            options.setdefault("noise", {"variance": 0.1 * size**2})
        network = {"agents": min(agents, len(positions))}
        result = estimate(positions, readings, points, kernel=kernel, network=network, **options)
        assert result.summary.converged
        assert all(np.isfinite(column).all() for column in result.field.columns().values())
        assert all((getattr(result.field, name) >= 0).all() for name in STDS)
        return result

    return call


def averages(seed, size, **options):
    case = scenario(seed, size, **options)
    return case.positions, oracle.moments(case.readings)[1], case.points


def exact(result, *given):
    return oracle.krige(result.summary.kernel, result.summary.noise, *given)


def warned(result, words):
    return any(words in warning for warning in result.summary.warnings)


def on_sphere(degrees):
    lon, lat = np.radians(degrees).T
    return 6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@pytest.mark.parametrize("apart", [0, 1e-13, 1e-7])
def test_two_noisy_sensors_at_one_position_both_count(run, apart):
    positions, values, points = averages(1, 30)
    positions[1], values[1] = positions[0] + apart, values[0] + 0.4
    result = run(positions, values, points)
    oracle.assert_matches(result.field, exact(result, positions, values, points))


@pytest.mark.parametrize("family", ["spherical", "wendland"])
@pytest.mark.parametrize("apart", [0, 1e-13])
def test_two_noiseless_sensors_at_one_position_are_averaged(run, apart, family):
    positions, values, points = averages(1, 30, noise=0, family=family)
    twinned = np.vstack([positions, positions[0] + apart])
    readings = np.r_[values[0] - 0.2, values[1:], values[0] + 0.2]
    result = run(twinned, readings, points, kernel={"family": family}, noise={"variance": 0})
    np.testing.assert_allclose(result.field.mean, exact(result, positions, values, points).mean, atol=1e-5)
    assert 0.2 < result.summary.kernel["support"] < 1
    assert warned(result, "share their position")


def test_all_sensors_at_one_position_give_their_mean(run):
    values = np.random.default_rng(0).normal(5, 0.3, 8)
    result = run(np.ones((8, 2)), values, [[1, 1], [9, 9]])
    np.testing.assert_allclose(result.field.mean, values.mean())


@pytest.mark.parametrize("readings", [[4.0], [0.0], [3.0, 4.0, 5.0]])
def test_one_sensor_gives_its_average_with_a_warning(run, readings):
    result = run([[0, 0]], [readings], [[0, 0], [50, 0]])
    np.testing.assert_allclose(result.field.mean, np.mean(readings))
    assert result.field.std[1] > 0.5
    assert warned(result, "Only one sensor")


@pytest.mark.parametrize("size", [2, 3, 4, 6])
def test_a_handful_of_sensors_gives_the_exact_answer_and_says_that_a_fit_is_doubtful(run, size):
    positions, values, points = averages(2, size)
    result = run(positions, values, points)
    oracle.assert_matches(result.field, exact(result, positions, values, points))
    assert warned(result, "few") == bool(result.summary.fitted)


@pytest.mark.parametrize("level", [0, 0.1, 1e9])
@pytest.mark.parametrize("count", [1, 3])
def test_equal_values_give_a_flat_field_with_a_warning(run, level, count):
    positions, _, points = averages(3, 20)
    result = run(positions, np.full((20, count), level), points)
    np.testing.assert_allclose(result.field.mean, level, rtol=1e-13)
    assert warned(result, "flat")
    assert not result.summary.suspects


def test_values_exactly_on_a_plane_give_that_plane(run):
    positions, _, points = averages(3, 20)
    result = run(positions, 3 + positions @ [2, -1], points, mean=PLANE)
    np.testing.assert_allclose(result.field.mean, 3 + points @ [2, -1])
    assert not result.summary.suspects


def test_mostly_zeros_are_a_floor_unless_the_kernel_is_given(run):
    positions, values, points = averages(4, 40)
    values = np.maximum(values - np.quantile(values, 0.8), 0)
    result = run(positions, values, points)
    if result.summary.fitted:
        assert result.field.lower.min() == 0 and not result.summary.left_out
    else:
        oracle.assert_matches(result.field, exact(result, positions, values, points))


def test_a_plane_over_sensors_on_a_line_is_right_on_the_line(run):
    along, values, points = averages(5, 30, dimension=1)
    result = run(along * [0.6, 0.8] + [3, 1], values, points * [0.6, 0.8] + [3, 1], mean=PLANE)
    oracle.assert_matches(result.field, exact(result, along, values, points, oracle.plane))
    assert warned(result, "collinear")


def test_out_of_every_sensors_reach_the_answer_is_the_prior(run):
    positions, values, _ = averages(6, 30)
    positions[0] = [40, 40]
    points = np.array([[40.05, 40], [-900, 0]])
    result = run(positions, values, points, agents=30)
    oracle.assert_matches(result.field, exact(result, positions, values, points))
    field, summary = result.field, result.summary
    assert field.mean[1] == field.prior_mean[1]
    prior = summary.kernel["variance"] + summary.standard_errors["intercept"] ** 2
    assert field.std[1] ** 2 == pytest.approx(prior)


@pytest.mark.parametrize("family", ["spherical", "wendland"])
def test_on_a_noiseless_sensor_the_answer_is_its_reading(run, family):
    positions, values, _ = averages(7, 30, noise=0, family=family)
    result = run(positions, values, positions, kernel={"family": family}, noise={"variance": 0})
    np.testing.assert_allclose(result.field.mean, values, atol=1e-6)
    assert result.field.std.max() < 1e-4


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("noise", [{}, {"noise": {"variance": 0}}], ids=["noise free to fit", "no noise"])
def test_a_perfectly_smooth_field_is_interpolated(run, dimension, noise):
    positions, _, points = averages(8, 120, dimension=dimension)
    points = 0.2 + 0.5 * points
    result = run(positions, np.sin(3 * positions).sum(axis=1), points, length=3, size=0.1, **noise)
    np.testing.assert_allclose(result.field.mean, np.sin(3 * points).sum(axis=1), atol=0.03)


def test_utm_coordinates_with_a_trend_give_the_answer_of_small_ones(run):
    positions, values, points = averages(9, 40)
    values, mean = values + 4 * positions[:, 0] ** 2, {"kind": "polynomial", "degree": 2}
    near = run(positions, values, points, mean=mean).field
    origin = np.array([500_000, 5_700_000])
    far = run(origin + 100 * positions, values, origin + 100 * points, length=100, mean=mean).field
    for name in ("mean", *STDS):
        np.testing.assert_allclose(getattr(far, name), getattr(near, name), rtol=1e-6)


@pytest.mark.parametrize(("shift", "size"), [(1e9, 1), (0, 1e9), (0, 1e-9), (1e-6, 1e-9)])
def test_huge_and_tiny_values_give_the_answer_of_plain_ones(run, shift, size):
    case = scenario(10, 40)
    plain = run(case.positions, case.readings, case.points).field
    moved = run(case.positions, [shift + size * own for own in case.readings], case.points, size=size).field
    np.testing.assert_allclose((moved.mean - shift) / size, plain.mean, atol=1e-5)
    np.testing.assert_allclose(moved.std / size, plain.std, rtol=1e-5)


@pytest.mark.parametrize(
    "wrap", [lambda lon: lon, lambda lon: (lon + 180) % 360 - 180], ids=["0 to 360", "±180"]
)
def test_the_date_line_is_no_special_place(run, wrap):
    positions, values, points = averages(11, 40)

    def around(longitude, wrap):
        here, there = (np.c_[wrap(longitude - 1 + 2 * p[:, 0]), 2 * p[:, 1]] for p in (positions, points))
        return run(here, values, there, length=220, geographic=True, mean=PLANE).field

    across, plain = around(180, wrap), around(20, lambda lon: lon)
    np.testing.assert_allclose(across.mean, plain.mean, rtol=1e-6)
    np.testing.assert_allclose(across.std, plain.std, rtol=1e-3)


def test_distances_are_right_around_a_pole(run):
    positions, values, points = averages(12, 40)
    points[0] = 0.5  # the pole itself
    here, there = (
        np.c_[np.degrees(np.arctan2(*(p - 0.5).T)), 90 - np.hypot(*(p - 0.5).T)] for p in (positions, points)
    )
    result = run(here, values, there, length=111, geographic=True)
    oracle.assert_matches(result.field, exact(result, on_sphere(here), values, on_sphere(there)))


def test_a_latitude_past_the_pole_suggests_the_swap(run):
    with pytest.raises(InputError, match="swapped"):
        run([[37.5, -122.0], [37.7, -122.3]], [1, 2], [[37.6, -122.1]], geographic=True)


def test_on_the_log_scale_the_bounds_are_transformed_back(run):
    positions, values, points = averages(13, 40)
    plain = run(positions, values - 5, points).field
    logged = run(positions, np.exp(values - 5), points, transform={"scale": "log"}).field
    np.testing.assert_allclose(logged.mean, np.exp(plain.mean + plain.std**2 / 2), rtol=1e-6)
    for name in ("median", "lower", "upper", "reading_lower", "reading_upper"):
        np.testing.assert_allclose(getattr(logged, name), np.exp(getattr(plain, name)), rtol=1e-6)
    with pytest.raises(InputError, match="no logarithm"):
        run(positions, values - 5, points, transform={"scale": "log"})


def test_anisotropy_changes_distances_but_not_the_trend(run):
    stretched, values, points = averages(14, 50)
    sine, cosine = np.sin(np.radians(30)), np.cos(np.radians(30))
    # Across, then along, 30° east of north.
    to_ground = np.array([[0.25 * cosine, -0.25 * sine], [sine, cosine]])
    values = values + stretched @ to_ground @ [20, -10]
    kernel = {"anisotropy": {"ratio": 0.25, "angle": 30}}
    result = run(stretched @ to_ground, values, points @ to_ground, kernel=kernel, mean=PLANE)
    expected = exact(result, stretched @ to_ground, values, points @ to_ground, oracle.plane)
    oracle.assert_matches(result.field, expected)
    np.testing.assert_allclose(list(result.summary.hyperparameters.values()), expected.gamma, rtol=1e-6)
    assert 0.2 < result.summary.kernel["support"] < 0.8
