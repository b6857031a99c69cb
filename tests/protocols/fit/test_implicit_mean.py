"""The Poisson mean with the sensors as its mesh, on a line and on a map."""

import numpy as np
import oracle
import physics_oracle
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import ConvexHull

from fieldmesh.model import InputError, RunError
from fieldmesh.runner import estimate

KERNEL, NOISE = {"family": "wendland", "variance": 0.01, "support": 0.3}, {"variance": 0.01}
BAR_X = np.array([0, 0.07, 0.2, 0.24, 0.4, 0.55, 0.6, 0.78, 0.9, 1])
BAR = {
    "source": "-a * exp(k * x)",
    "boundary": ["left", 2],
    "parameters": {"a": [0, 99], "k": [-5, 5], "left": [-9, 9]},
}
BAR_TRUTH = np.array([20, 1.0, 1])
# Both solvers integrate this source exactly, by different rules.
PLATE = {
    "source": "-a * (x - m)**2 * (1 + y)",
    "boundary": "b * exp(k * y) + x",
    "parameters": {"a": [0, 900], "m": [-1, 1], "b": [0, 9], "k": [-3, 3]},
}
PLATE_TRUTH = np.array([200, 0.2, 2, 0.5])
SCATTERED = np.random.default_rng(3).random((36, 2))


def run(mean, positions, readings=None, points=None, **options):
    options = {"kernel": KERNEL, "noise": NOISE, "network": {"agents": 3}} | options
    readings = np.zeros(len(positions)) if readings is None else readings
    return estimate(
        positions,
        readings,
        positions[:1] if points is None else points,
        mean={"kind": "poisson", "mesh": "sensors", **mean},
        **options,
    )


def warned(result, words):
    return any(words in warning for warning in result.summary.warnings)


def linear_system(matrix, right):
    """The mean and its equations."""
    return (lambda gamma: np.linalg.solve(matrix, right(gamma))), (
        lambda mu, gamma: matrix @ mu - right(gamma)
    )


def bar(x):
    return linear_system(physics_oracle.bar(x), lambda g: np.r_[g[2], -g[0] * np.exp(g[1] * x[1:-1]), 2])


def plate(positions):
    matrix, right = physics_oracle.plate(positions)
    return linear_system(
        matrix,
        lambda g: right(
            lambda x, y: -g[0] * (x - g[1]) ** 2 * (1 + y), lambda x, y: g[2] * np.exp(g[3] * y) + x
        ),
    )


def grid(side):
    return np.array([(x, y) for y in np.linspace(0, 1, side) for x in np.linspace(0, 1, side)])


BAR_READINGS = physics_oracle.noisy(bar(BAR_X)[0](BAR_TRUTH), BAR_X, KERNEL, NOISE, 1)
PLATE_READINGS = physics_oracle.noisy(plate(SCATTERED)[0](PLATE_TRUTH), SCATTERED, KERNEL, NOISE, 1)


def test_an_uneven_bar_equals_the_central_solver_between_and_beyond_its_sensors():
    points = np.linspace(-0.2, 1.2, 43)
    result = run(BAR, BAR_X, BAR_READINGS, points, network={})
    mean, equations = bar(BAR_X)
    gamma = physics_oracle.assert_solves(
        result, KERNEL, NOISE, BAR_X, BAR_READINGS, mean, BAR_TRUTH, equations
    )

    def between(g):
        curve = lambda x: -g[0] * np.exp(g[1] * x) / g[1] ** 2  # noqa: E731
        left, rest = np.searchsorted(BAR_X[1:-1], points), mean(g) - curve(BAR_X)
        return curve(points) + rest[left] + (np.diff(rest) / np.diff(BAR_X))[left] * (points - BAR_X[left])

    jets = [(f(gamma), physics_oracle.slopes(f, gamma)) for f in (mean, between)]
    oracle.assert_matches(result.field, oracle.posterior(KERNEL, NOISE, BAR_X, BAR_READINGS, points, *jets))


@pytest.mark.parametrize("network", [{}, {"agents": 1}, {"agents": 4, "consensus": "gossip"}])
def test_a_plate_equals_the_central_solver(network):
    points = np.random.default_rng(1).dirichlet(np.full(36, 0.1), 40) @ SCATTERED
    result = run(PLATE, SCATTERED, PLATE_READINGS, points, network=network)
    mean, equations = plate(SCATTERED)
    gamma = physics_oracle.assert_solves(
        result, KERNEL, NOISE, SCATTERED, PLATE_READINGS, mean, PLATE_TRUTH, equations
    )
    at_sensors = mean(gamma), physics_oracle.slopes(mean, gamma)
    at_points = [LinearNDInterpolator(SCATTERED, part)(points) for part in at_sensors]
    oracle.assert_matches(
        result.field,
        oracle.posterior(KERNEL, NOISE, SCATTERED, PLATE_READINGS, points, at_sensors, at_points),
    )


def test_equation_neighbours_beyond_the_support_are_reached_by_relay():
    mean = {"source": "-200 * (x - 0.2)**2 * (1 + y)", "boundary": "2 * exp(0.5 * y) + x"}
    result = run(mean, SCATTERED, kernel=KERNEL | {"support": 0.01}, network={})
    np.testing.assert_allclose(result.sensors.mu, plate(SCATTERED)[0](PLATE_TRUTH), atol=1e-9)


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_the_error_falls_at_second_order(jitter):
    truth = "sin(3 * x) * cos(2 * y) + x**2 * y"
    mean, errors = {"source": "-13 * sin(3 * x) * cos(2 * y) + 2 * y", "boundary": truth}, []
    for cells in (8, 16, 32):
        positions = grid(cells + 1)
        inside = (positions > 0) & (positions < 1)
        positions += inside * np.random.default_rng(cells).uniform(-jitter, jitter, positions.shape) / cells
        x, y = positions.T
        mu = run(mean, positions, kernel=KERNEL | {"support": 0.04}).sensors.mu
        errors.append(np.sqrt(np.mean((mu - np.sin(3 * x) * np.cos(2 * y) - x**2 * y) ** 2)))
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.3)


def test_rounds_grow_no_faster_than_the_root_of_the_number_of_sensors():
    def rounds(size):
        positions = np.random.default_rng(size).random((size, 2))
        kernel = KERNEL | {"support": (3 / size) ** 0.5}
        return run({"source": 1, "boundary": 0}, positions, kernel=kernel, network={}).summary.rounds

    assert rounds(200) <= 2 * rounds(50)


@pytest.mark.parametrize("gap", [0, 1e-13, 1e-8, 1e-5])
@pytest.mark.parametrize("positions", [BAR_X[:, None], grid(5)], ids=["bar", "plate"])
def test_twins_share_their_mean(positions, gap):
    mean, twins = {"source": 4, "boundary": "2 * x**2"}, [0, 7]
    places = np.vstack([positions, positions[twins] + gap])
    mu = run(mean, places).sensors.mu
    np.testing.assert_allclose(mu[-2:], mu[twins], atol=1e-8 + 10 * gap)
    np.testing.assert_allclose(mu, 2 * places[:, 0] ** 2, atol=0.03)


@pytest.mark.parametrize("depth", [1e-12, 1e-7, 1e-5, 1e-3])
def test_slivers_at_the_hull_keep_a_plane_exact(depth):
    positions = grid(6)
    positions[1:5, 1] += depth * np.array([1, 3, 2, 1])
    mu = run({"source": 0, "boundary": "1 + x - 2 * y"}, positions).sensors.mu
    np.testing.assert_allclose(mu, 1 + positions @ [1, -2], atol=1e-9)


def test_utm_coordinates_and_large_values_give_the_same_answer():
    values = 3 * np.sin(3 * grid(5)).prod(axis=1)

    def fitted(origin, level):
        mean = {
            "source": f"-a * (x - {origin})",
            "boundary": "b",
            "parameters": {"a": [0, 900], "b": [level - 9, level + 9]},
        }
        result = run(mean, grid(5) + origin, values + level)
        assert result.summary.converged
        return result.sensors.mu - level

    np.testing.assert_allclose(fitted(5e6, 1e9), fitted(0, 0), atol=1e-5)


@pytest.mark.parametrize("west", [10, 175])
def test_longitude_and_latitude_give_the_laplacian_on_the_sphere_per_square_km(west):
    positions = grid(12) * 10 + [west, 45]
    positions[:, 0] = (positions[:, 0] + 180) % 360 - 180
    harmonic = "cos(lat * pi / 180) * sin((lon - 100) * pi / 180)"
    mean = {"source": f"-2 * {harmonic} / 6371**2", "boundary": harmonic}
    lon, lat = np.radians(positions - [100, 0]).T
    truth = np.cos(lat) * np.sin(lon)
    errors = [
        np.abs(run(mean | change, positions, geographic=True).sensors.mu - truth).max()
        for change in ({}, {"source": 0})
    ]
    assert errors[0] < 0.01 * errors[1]


@pytest.mark.parametrize("positions", [BAR_X[:, None], grid(5)], ids=["bar", "plate"])
def test_a_covariate_may_be_the_source(positions):
    points = positions[:4] + 0.03
    options = {"covariates": {"heat": 1 + positions[:, 0]}, "point_covariates": {"heat": 1 + points[:, 0]}}
    given = run({"source": "heat", "boundary": "heat"}, positions, points=points, **options)
    spelled = run({"source": "1 + x", "boundary": "1 + x"}, positions, points=points)
    np.testing.assert_allclose(given.field.prior_mean, spelled.field.prior_mean, atol=1e-12)


def test_the_order_of_sensors_does_not_matter():
    order = np.random.default_rng(0).permutation(10)
    shuffled = run(BAR, BAR_X[order], [BAR_READINGS[i] for i in order])
    np.testing.assert_allclose(
        shuffled.sensors.mu, run(BAR, BAR_X, BAR_READINGS).sensors.mu[order], atol=1e-7
    )


def test_with_no_sensor_inside_the_source_is_not_determined():
    mean = {"source": "a", "boundary": "b", "parameters": {"a": [0, 1], "b": [0, 9]}}
    result = run(mean, grid(2), np.full(4, 3.0))
    assert warned(result, "All sensors lie on the boundary") and warned(result, "do not determine a:")
    assert result.summary.hyperparameters["b"] == pytest.approx(3)


def test_a_long_edge_of_the_hull_with_no_sensor_on_it_is_reported():
    positions = np.vstack([grid(2), 0.1 + 0.8 * grid(12)])
    assert warned(run({"source": 0, "boundary": "x**2"}, positions), "only at the 4 sensors on the hull")
    assert not warned(run({"source": 0, "boundary": 1}, positions), "on the hull")


def crash(sensor):
    return {
        "network": {},
        "solver": {"starts": 6},
        "faults": {"crash": [{"agent": str(sensor), "after_messages": 30}]},
    }


def test_when_an_inner_sensor_of_a_bar_dies_the_equations_are_rebuilt():
    x, readings = np.delete(BAR_X, 3), BAR_READINGS[:3] + BAR_READINGS[4:]
    result, (mean, equations) = run(BAR, BAR_X, BAR_READINGS, **crash(3)), bar(x)
    physics_oracle.assert_solves(result, KERNEL, NOISE, x, readings, mean, BAR_TRUTH, equations)


def test_when_an_end_sensor_dies_its_end_value_still_holds_there():
    result = run(BAR, BAR_X, BAR_READINGS, [0.0], **crash(0))
    gamma = physics_oracle.assert_solves(
        result, KERNEL, NOISE, BAR_X[1:], BAR_READINGS[1:], lambda g: bar(BAR_X)[0](g)[1:], BAR_TRUTH
    )
    assert result.field.prior_mean == pytest.approx(gamma[2]) and warned(
        result, 'end of the bar at sensor "0"'
    )


def test_one_sensor_between_two_ends_without_readings_is_enough():
    result = run({"source": 2, "boundary": [0, 1]}, np.array([0, 0.3, 1]), [[], [5.0], []], [0.1, 0.8])
    np.testing.assert_allclose(result.field.prior_mean, [0.01, 0.64])


def test_when_a_sensor_on_the_hull_dies_the_boundary_moves_and_the_result_says_where_to():
    hull = ConvexHull(SCATTERED).vertices
    dead = next(i for i in hull if len(ConvexHull(np.delete(SCATTERED, i, axis=0)).vertices) >= len(hull))
    alive = np.delete(np.arange(36), dead)
    result, (mean, equations) = run(PLATE, SCATTERED, PLATE_READINGS, **crash(dead)), plate(SCATTERED[alive])
    readings = [PLATE_READINGS[i] for i in alive]
    physics_oracle.assert_solves(
        result, KERNEL, NOISE, SCATTERED[alive], readings, mean, PLATE_TRUTH, equations
    )
    moved = min(set(alive[ConvexHull(SCATTERED[alive]).vertices]) - set(hull))
    assert warned(result, "mean.boundary now also holds at sensor") and warned(result, f'"{moved}"')


def test_when_only_a_line_of_sensors_is_left_the_error_says_so():
    with pytest.raises(
        RunError, match=r"cannot be rebuilt on the 3 of 4 sensors that remain: .* not on one line"
    ):
        run({"source": 0, "boundary": 0}, [[0, 0], [1, 0], [2, 0], [1, 1]], [[1.0], [1.0], [1.0], []])


@pytest.mark.parametrize(
    ("positions", "source", "boundary", "message"),
    [
        (
            BAR_X,
            "1 / (x - 0.4)",
            0,
            r'mean.source: "1 / \(x - 0.4\)" is not finite at sensor "4" \(x = 0.4\)\.',
        ),
        (BAR_X, 0, [0, "log(1 - x)"], r'mean.boundary: "log\(1 - x\)" is not finite at sensor "9"'),
        (grid(3), "1 / (x - 0.5)", 0, r'mean.source: .* is not finite at sensor "4" \(x = 0.5, y = 0.5\)'),
        (grid(3), 0, "log(x)", r'mean.boundary: .* is not finite at sensor "0" .* and 2 more'),
        (grid(3), 0, [0, 1], "two end values suit a line"),
        (BAR_X, 0, [0, 1, 2], "a list of two"),
        (np.outer(BAR_X, [1, 2]), 0, 0, "three sensors that are not on one line"),
        ([1.0, 1.0, 1.0], 0, [0, 1], "two places or more"),
        (np.eye(4, 3), 0, 0, "three coordinates"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_the_cause(positions, source, boundary, message):
    with pytest.raises(InputError, match=message):
        run({"source": source, "boundary": boundary}, positions)


def test_sensors_around_a_pole_are_refused():
    with pytest.raises(InputError, match="project them"):
        run({"source": 0, "boundary": 0}, [[0, 80], [120, 81], [-120, 82], [40, 88]], geographic=True)
