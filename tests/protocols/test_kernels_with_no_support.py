"""The exponential, Matérn and Gaussian kernels: given and fitted, for one map and over time."""

import tomllib

import numpy as np
import oracle
import pytest
from networks import scenario
from scipy.special import gamma, kv
from time_logs import HOUR, START, log

from fieldmesh.model import InputError
from fieldmesh.model.kernels import FAMILIES, Term
from fieldmesh.runner import estimate
from fieldmesh.runner.cli.report import config_snippet

NOISE = {"variance": 0.1}


@pytest.mark.parametrize(("family", "order"), [("exponential", 0.5), ("matern32", 1.5), ("matern52", 2.5)])
def test_a_matern_kernel_is_that_of_the_bessel_function(family, order):
    distance = np.linspace(0.01, 9, 50)
    u = (2 * order) ** 0.5 * distance / 1.7
    expected = 2 ** (1 - order) / gamma(order) * u**order * kv(order, u)
    np.testing.assert_allclose(Term(1.0, FAMILIES[family], 1.7).at(distance), expected, rtol=1e-12)


@pytest.mark.parametrize("family", oracle.WITH_NO_SUPPORT)
@pytest.mark.parametrize(("length", "agents"), [(0.2, 40), (0.01, 3)])
def test_given_it_gives_the_dense_answer(family, length, agents):
    case, kernel = scenario(1, 40), {"family": family, "variance": 1.3, "length": length}
    given = case.positions, case.readings, case.points
    result = estimate(*given, kernel=kernel, noise=NOISE, network={"agents": agents})
    assert (result.summary.kernel, result.summary.method) == (kernel, "exact")
    oracle.assert_matches(result.field, oracle.krige(kernel, NOISE, *given))


@pytest.mark.parametrize(("length", "method"), [(0.1, "neighbours"), (0.001, "exact")])
def test_given_among_thousands_of_sensors_it_is_exact_only_where_that_is_cheap(length, method):
    random, kernel = np.random.default_rng(0), {"family": "exponential", "variance": 1.0, "length": length}
    places, points = random.random((2_001, 2)), random.random((20, 2))
    values = oracle.draw(kernel, places, random) + random.normal(0, 0.3, len(places))
    result = estimate(places, values, points, kernel=kernel, noise=NOISE, suspects={"leave_out": False})
    dense = oracle.krige(kernel, NOISE, places, values[:, None], points)
    assert result.summary.method == method
    assert np.all(np.abs(result.field.mean - dense.mean) < 0.05 * dense.std)


def test_it_may_be_a_second_term_beside_one_with_a_support():
    case, second = scenario(2, 50), {"family": "exponential", "variance": 0.3, "length": 0.02}
    given, kernel = (case.positions, case.readings, case.points), case.model["kernel"] | {"second": second}
    result = estimate(*given, kernel=kernel, noise=NOISE, network={"agents": 2})
    oracle.assert_matches(result.field, oracle.krige(kernel, NOISE, *given))


@pytest.mark.parametrize("family", oracle.WITH_NO_SUPPORT)
def test_its_length_is_fitted_and_the_printed_lines_repeat_the_map(family):
    random = np.random.default_rng(3)
    places = random.random((200, 2))
    values = oracle.draw({"family": family, "variance": 1.0, "length": 0.1}, places, random)
    given = places, values + random.normal(0, 0.1, 200), places[:5] + 0.01
    first = estimate(*given, kernel={"family": family}, network={"agents": 1})
    assert 0.05 < first.summary.kernel["length"] < 0.2
    assert "kernel.length" in first.summary.fitted and "support" not in first.summary.kernel
    again = estimate(*given, network={"agents": 1}, **tomllib.loads("\n".join(config_snippet(first.summary))))
    np.testing.assert_array_equal(again.field.mean, first.field.mean)


def test_over_time_it_gives_the_dense_answer():
    terms = [{"variance": 2.0, "space": "matern32", "length": 0.4, "time": "exponential", "scale": 9_000.0}]
    case, points = log(1, 8, 10, terms), np.array([[0.2, 0.3], [0.9, 0.5]])
    times = START + HOUR * np.array([2.0, 7.0])
    result = case.run(case.given(), points, times)
    assert result.summary.time["terms"] == terms
    np.testing.assert_allclose(result.field.mean, case.oracle(points, times).mean, atol=1e-6)
    np.testing.assert_allclose(result.field.std, case.oracle(points, times).std, atol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ({"family": "gaussian", "support": 1}, "has no support. Give length"),
        ({"family": "askey", "length": 1}, "length goes with the families exponential"),
        ({"length": 1}, "Name one of those"),
        ({"second": {"variance": 1}}, "support is required, or length"),
    ],
)
def test_a_length_and_a_support_are_not_taken_for_each_other(kernel, message):
    with pytest.raises(InputError, match=message):
        estimate([0, 1, 2], [1, 2, 3], kernel=kernel)
