import numpy as np
import oracle
import physics_oracle
import pytest
from scipy.interpolate import CubicSpline

from fieldmesh.model import InputError, LimitError
from fieldmesh.model.means.formula import Formula
from fieldmesh.runner import estimate

KERNEL, NOISE = {"family": "wendland", "variance": 0.05, "support": 0.4}, {"variance": 0.04, "nugget": 0.01}
X = np.linspace(0, 1, 21)


def run(formula, parameters, values, positions=X, points=(0.5,), **options):
    options = {"kernel": KERNEL, "noise": NOISE, "network": {"agents": 2}} | options
    mean = {"kind": "formula", "formula": formula, "parameters": parameters}
    return estimate(positions, values, points, mean=mean, **options)


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.summary.warnings)


@pytest.mark.parametrize(
    ("dimension", "network"), [(1, {}), (2, {"agents": 5, "consensus": "gossip"}), (3, {"agents": 3})]
)
def test_a_formula_with_a_covariate_equals_the_central_solver(dimension, network):
    random = np.random.default_rng(dimension)
    size = 15 * dimension
    places, height = random.random((size + 20, dimension)), random.random(size + 20)

    def mean(gamma, rows=slice(size)):
        a, w, x0, b = gamma
        return (
            a * np.exp(-((places[rows, 0] - x0) ** 2 + (places[rows, 1:] ** 2).sum(axis=1)) / w**2)
            + height[rows] ** b
        )

    truth, positions, points = np.array([6, 0.6, 0.4, 2]), places[:size], places[size:]
    readings = physics_oracle.noisy(mean(truth), positions, KERNEL, NOISE, 1)
    squares = " + ".join(["(x - x0)**2", "y**2", "z**2"][:dimension])
    result = run(
        f"a * exp(-({squares}) / w**2) + height**b",
        {"a": [0, 20], "w": [0.05, 2], "x0": [0, 1], "b": [0, 20]},
        readings,
        positions,
        points,
        covariates={"height": height[:size]},
        point_covariates={"height": height[size:]},
        network=network,
    )
    gamma = physics_oracle.assert_solves(result, KERNEL, NOISE, positions, readings, mean, truth)
    jets = [(f(gamma), physics_oracle.slopes(f, gamma)) for f in (mean, lambda g: mean(g, slice(size, None)))]
    oracle.assert_matches(result.field, oracle.posterior(KERNEL, NOISE, positions, readings, points, *jets))


@pytest.mark.parametrize(
    ("formula", "bounds", "truth"),
    [
        ("a * exp(-k * x) + c", {"a": [-1e9, 1e9], "k": [0, 1e3], "c": [-1e9, 1e9]}, [5, 3, 100]),
        ("a / (1 + exp(-(x - m) / w))", {"a": [0, 1e3], "m": [-5, 5], "w": [1e-3, 10]}, [8, 0.6, 0.05]),
        ("a * sin(k * x + p)", {"a": [0, 10], "k": [1, 60], "p": [0, 6.2832]}, [3, 37, 0.01]),
        ("a * x**k + c", {"a": [0, 1e3], "k": [0, 10], "c": [-1e3, 1e3]}, [50, 0.1, -40]),
        ("a * log(x - m)", {"a": [0, 10], "m": [-1, 3]}, [2, -0.05]),
        ("c + a * abs(x - m)", {"c": [-5, 5], "a": [-9, 9], "m": [0, 1]}, [1, 4, 0.4]),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_hard_formulas_are_recovered_from_wide_bounds(formula, bounds, truth, seed):
    values = Formula(formula)({"x": X, **dict(zip(bounds, truth, strict=True))})
    summary = run(formula, bounds, values, seed=seed, network={"agents": 1}).summary
    assert summary.converged
    np.testing.assert_allclose(list(summary.hyperparameters.values()), truth, atol=1e-6)


@pytest.mark.parametrize(("origin", "level", "unit"), [(5e6, 0, 1), (0, 1e9, 1), (0, 0, 1e-9), (0, 0, 1e9)])
def test_shifted_and_scaled_numbers_give_the_same_answer(origin, level, unit):
    values = 3 * np.exp(-((X - 0.3) ** 2) * 20) + 0.2 * np.sin(40 * X)

    def fitted(origin, level, unit):
        bounds = {"c": [level - 9 * unit, level + 9 * unit], "a": [0, 9 * unit], "m": [origin, origin + 1]}
        kernel, noise = KERNEL | {"variance": 0.05 * unit**2}, {"variance": 0.04 * unit**2}
        result = run(
            "c + a * exp(-20 * (x - m)**2)",
            bounds,
            level + unit * values,
            X + origin,
            kernel=kernel,
            noise=noise,
        )
        assert result.summary.converged and None not in result.summary.standard_errors.values()
        return (np.array(list(result.summary.hyperparameters.values())) - [level, 0, origin]) / [
            unit,
            unit,
            1,
        ]

    np.testing.assert_allclose(fitted(origin, level, unit), fitted(0, 0, 1), atol=1e-5)


def test_a_formula_needs_no_parameters():
    result = run("1 + x**2", None, X, points=X)
    expected = oracle.krige(KERNEL, NOISE, X, X - 1 - X**2, X, oracle.zero)
    assert result.summary.converged and result.summary.hyperparameters == {}
    np.testing.assert_allclose(result.field.mean, 1 + X**2 + expected.mean, atol=1e-7)


def test_parameters_that_only_act_together_are_reported_and_the_field_is_still_right():
    values = 1 + 4 * X + 0.1 * np.sin(30 * X)
    result = run("a * b * x + c", {"a": [0.1, 9], "b": [0.1, 9], "c": [-5, 5]}, values, points=X + 0.01)
    assert result.summary.converged and warned(result, "do not determine a, b:")
    assert [error is None for error in result.summary.standard_errors.values()] == [True, True, False]
    oracle.assert_matches(result.field, oracle.krige(KERNEL, NOISE, X, values, X + 0.01, oracle.plane))


def test_a_parameter_that_is_never_used_is_reported():
    result = run("a * x", {"a": [0, 9], "spare": [0, 1]}, 2 * X)
    assert warned(result, "do not determine spare", "does not depend")
    assert result.summary.hyperparameters["a"] == pytest.approx(2)


def test_a_parameter_that_barely_matters_is_reported():
    result = run("a * x + 0.001 * sin(b * x)", {"a": [0, 9], "b": [1, 4]}, 2 * X + 0.001 * np.sin(3 * X))
    assert warned(result, "do not determine b", "wider than the bounds")


def test_more_parameters_than_sensors_are_reported():
    result = run("a * exp(k * x)", {"a": [1, 9], "k": [0, 2]}, [5.0], [1.0], network={})
    assert warned(result, "do not determine a, k") and result.sensors.mu == pytest.approx(5)


@pytest.mark.parametrize(("bounds", "side", "value"), [([0, 3], "upper", 3), ([5, 9], "lower", 5)])
def test_a_parameter_on_its_bound_is_reported_and_the_others_are_best_for_it(bounds, side, value):
    result = run("a * x + c", {"a": bounds, "c": [-9, 9]}, 4 * X)
    assert result.summary.converged and warned(result, f"a ended on its {side} bound, {value}.")
    level = oracle.krige(KERNEL, NOISE, X, (4 - value) * X, X).gamma[0]
    assert result.summary.hyperparameters == {"a": value, "c": pytest.approx(level, abs=1e-8)}


@pytest.mark.parametrize("seed", range(4))
def test_of_two_aliases_the_slower_is_given_and_the_other_named(seed):
    result = run("3 * cos(k * x)", {"k": [1, 80]}, 3 * np.cos(50 * X), seed=seed)
    assert result.summary.hyperparameters["k"] == pytest.approx(50)
    assert warned(result, "about as well", f"k = {40 * np.pi - 50:.4g}"[:-1])


def test_a_formula_that_is_not_finite_names_the_sensor():
    with pytest.raises(InputError, match=r'"a / \(x - 0.5\)" is not finite at sensor "s10" \(x = 0.5\)'):
        run("a / (x - 0.5)", {"a": [1, 2]}, X, ids=[f"s{i}" for i in range(21)], network={})


def test_a_formula_that_is_not_finite_at_a_point_names_it():
    with pytest.raises(InputError, match="not finite at the point x = -1"):
        run("a * sqrt(x)", {"a": [1, 2]}, X, points=[-1])


def test_a_search_that_ends_against_the_edge_of_the_domain_says_so():
    result = run("x + sqrt(a - x)**2", {"a": [0, 5]}, 0 * X)
    assert not result.summary.converged and warned(result, "did not converge", 'not finite at sensor "20"')


def test_too_few_steps_are_reported():
    result = run("a * exp(k * x)", {"a": [-99, 99], "k": [-9, 9]}, np.sin(9 * X), solver={"steps": 1})
    assert not result.summary.converged and warned(result, "solver.steps")


@pytest.mark.parametrize(
    ("formula", "parameters", "message"),
    [
        ("x", {"x": [0, 1]}, '"x" is also a coordinate'),
        ("pi * x", {"pi": [0, 1]}, "pi is a constant"),
        ("lambda * x", {"lambda": [0, 1]}, '"lambda" is a reserved word'),
        ("amp * x", {"ampl": [0, 1]}, 'unknown name "amp". Did you mean "ampl"'),
        ("a * x", {"a": 3}, r"a needs its bounds, as \[low, high\]"),
        ("a * x", {"a": [1, 1]}, "low < high"),
        ("a * x", {"a": [0, float("inf")]}, "finite"),
        ("a * x", {"a": [-1e308, 1e308]}, "bounds within"),
    ],
)
def test_bad_parameters_are_refused(formula, parameters, message):
    with pytest.raises(InputError, match=message):
        run(formula, parameters, X)


def test_too_many_parameters_are_refused():
    with pytest.raises(LimitError, match=r"101 mean\.parameters"):
        run("x", {f"a{i}": [0, 1] for i in range(101)}, X)


def test_a_spline_with_no_knots_has_one_at_every_sensor():
    x, values, points = np.array([3.0, 0, 1, 1.5, 7]), np.array([2.0, -1, 4, 3, 0]), np.linspace(0, 7, 30)
    result = estimate(x, values, points, kernel=KERNEL | {"support": 3}, noise=NOISE, mean={"kind": "spline"})
    order = np.argsort(x)
    np.testing.assert_allclose(list(result.summary.hyperparameters.values()), values[order], atol=1e-7)
    np.testing.assert_allclose(
        result.field.mean, CubicSpline(x[order], values[order], bc_type="natural")(points), atol=1e-7
    )
