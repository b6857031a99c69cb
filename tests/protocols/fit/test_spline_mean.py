"""The penalised tensor spline, against a dense solver built on scipy's B-splines."""

import itertools
from functools import reduce

import numpy as np
import oracle
import pytest
from scipy.interpolate import BSpline

from fieldmesh.model.errors import InputError, LimitError
from fieldmesh.runner import estimate

KERNEL, NOISE = {"family": "wendland", "variance": 0.05, "support": 0.15}, {"variance": 0.02}


def hills(positions):
    return (
        10
        + np.sin(5 * positions[:, 0]) * np.cos(3 * positions[:, -1])
        + 3 * np.sin(3 * positions).prod(axis=1)
    )


def sensors(dimension, size=400):
    random = np.random.default_rng(dimension)
    positions = random.random((size, dimension))
    positions = positions[np.linalg.norm(positions - 0.5, axis=1) > 0.2]
    values = (
        hills(positions)
        + oracle.draw(KERNEL, positions, random)
        + random.normal(0, 0.02**0.5, len(positions))
    )
    return positions, values, random.uniform(0.05, 0.95, (60, dimension))


class Dense:
    def __init__(self, positions, values, knots):
        self.positions, self.values, self.knots = positions, values, knots
        self.low, self.step = positions.min(axis=0), np.ptp(positions, axis=0) / (np.array(knots) - 1)
        self.inverse = np.linalg.inv(oracle.system(KERNEL, NOISE, positions, np.ones(len(values))))
        self.jacobian = self.basis(positions)

    def basis(self, places):
        axes = [
            BSpline.design_matrix(column.clip(0, count - 1), np.arange(-3.0, count + 3), 3).toarray()
            for column, count in zip(((places - self.low) / self.step).T, self.knots, strict=True)
        ]
        product = reduce(lambda a, b: np.einsum("ij,ik->ijk", a, b).reshape(len(a), -1), axes)
        return np.column_stack([product, np.ones(len(places))])

    def precision(self, variance, length, order):
        eyes = [np.eye(count + 2) for count in self.knots]
        differences = [
            reduce(np.kron, [*eyes[:axis], np.diff(eyes[axis], axis=0) / step, *eyes[axis + 1 :]])
            for axis, step in enumerate(self.step)
        ]
        smoother = reduce(np.kron, eyes) + length**2 * sum(each.T @ each for each in differences)
        matrix = np.linalg.matrix_power(smoother, round(order))
        return matrix * np.diag(np.linalg.inv(matrix)).mean() / variance

    def solve(self, *prior):
        """γ, its covariance, and −2 log evidence."""
        penalty, right = self.precision(*prior), self.jacobian.T @ self.inverse @ self.values
        normal = self.jacobian.T @ self.inverse @ self.jacobian + np.pad(penalty, (0, 1))
        gamma = np.linalg.solve(normal, right)
        return (
            gamma,
            np.linalg.inv(normal),
            np.linalg.slogdet(normal)[1] - np.linalg.slogdet(penalty)[1] - right @ gamma,
        )


@pytest.mark.parametrize(
    ("knots", "network"),
    [
        ([9], {"agents": 3}),
        ([6, 9], {"agents": 4}),
        ([6, 9], {"agents": 9, "consensus": "gossip"}),
        ([6, 9], {"agents": 1, "consensus": "gossip"}),
        ([4, 3, 3], {}),
    ],
    ids=str,
)
def test_the_mean_is_the_dense_one_and_the_prior_has_the_best_evidence(knots, network):
    positions, values, points = sensors(len(knots), 400 if network else 120)
    mean = {"kind": "spline", "knots_per_axis": knots}
    result = estimate(positions, values, points, kernel=KERNEL, noise=NOISE, mean=mean, network=network)
    variance, length, order = (
        result.summary.hyperparameters[f"prior_{key}"] for key in ("variance", "length", "order")
    )

    dense = Dense(positions, values, knots)
    gamma, covariance, cost = dense.solve(variance, length, order)
    weights = oracle.covariance(KERNEL, points, positions) @ dense.inverse
    u = dense.basis(points) - weights @ dense.jacobian
    plugin = KERNEL["variance"] - np.einsum("ij,ij->i", weights, oracle.covariance(KERNEL, points, positions))
    assert result.summary.converged
    np.testing.assert_allclose(result.field.mean, weights @ values + u @ gamma, atol=1e-6)
    np.testing.assert_allclose(
        result.field.std, np.sqrt(plugin + np.einsum("ij,ij->i", u @ covariance, u)), rtol=0.01
    )
    for a, b, other in itertools.product((0.25, 1, 4), (0.5, 1), (1, 2, 3)):
        assert cost <= dense.solve(variance * a, length * b, other)[2] + 0.5


def test_it_bridges_a_gap_that_the_support_cannot():
    positions, values, _ = sensors(2)
    gap = 0.5 + 0.1 * np.random.default_rng(0).uniform(-1, 1, (50, 2))
    errors = [
        np.abs(
            estimate(
                positions, values, gap, kernel=KERNEL, noise=NOISE, mean=mean, network={"agents": 2}
            ).field.mean
            - hills(gap)
        ).mean()
        for mean in ({"kind": "spline", "knots_per_axis": [10, 10]}, {"kind": "polynomial"})
    ]
    assert errors[0] < errors[1] / 2


def test_covariates_are_not_penalised_and_a_flat_field_is_no_trouble():
    positions, _, points = sensors(2)
    height = np.random.default_rng(1).random(len(positions))
    result = estimate(
        positions,
        1e9 + 3 * height,
        points,
        covariates={"height": height},
        point_covariates={"height": np.zeros(len(points))},
        kernel=KERNEL,
        noise=NOISE,
        mean={"kind": "spline", "knots_per_axis": [5, 5], "covariates": ["height"]},
        network={"agents": 2},
    )
    assert result.summary.converged
    assert result.summary.hyperparameters["height"] == pytest.approx(3, abs=1e-5)
    np.testing.assert_allclose(result.field.mean, 1e9, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("knots", "error", "words"),
    [([5], InputError, "each coordinate"), ([900, 900], LimitError, "Lower mean.knots")],
)
def test_unsuitable_knots_are_refused(knots, error, words):
    with pytest.raises(error, match=words):
        estimate(*sensors(2), kernel=KERNEL, noise=NOISE, mean={"kind": "spline", "knots_per_axis": knots})
