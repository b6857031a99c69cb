"""The central solver for nonlinear means. It is dense, and shares no code with fieldmesh.

A mean here is a function from γ to μ at the sensors. It must take complex γ, which gives exact slopes.
"""

import numpy as np
import oracle
from scipy.optimize import least_squares
from scipy.spatial import ConvexHull, Delaunay


def slopes(mean, gamma):
    return np.column_stack([mean(gamma + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(gamma))])


def fit(kernel, noise, positions, readings, mean, start):
    """γ*, from a start in its basin."""
    counts, average = oracle.moments(readings)
    white = np.linalg.inv(np.linalg.cholesky(oracle.system(kernel, noise, positions, counts)))
    residual, jacobian = (lambda g: white @ (mean(g) - average)), (lambda g: white @ slopes(mean, g))
    gamma = least_squares(residual, start, jacobian, x_scale="jac", xtol=1e-14, ftol=1e-14).x
    for _ in range(20):
        gamma = gamma - np.linalg.lstsq(jacobian(gamma), residual(gamma))[0]
    return gamma


def assert_solves(result, kernel, noise, positions, readings, mean, start, equations=None):
    """γ, μ, z and the errors are the central ones, and the paper's three forms of the ML problem agree."""
    gamma = fit(kernel, noise, positions, readings, mean, np.array(start, dtype=float))
    counts, average = oracle.moments(readings)
    matrix, jacobian = oracle.system(kernel, noise, positions, counts), slopes(mean, gamma)
    found = np.array(list(result.summary.hyperparameters.values()))
    mu, z = result.sensors.mu, result.sensors.z_ml
    assert result.summary.converged
    np.testing.assert_allclose(found, gamma, rtol=0, atol=1e-6)
    np.testing.assert_allclose(mu, mean(gamma), rtol=0, atol=1e-6)
    np.testing.assert_allclose(z, np.linalg.solve(matrix, mean(gamma) - average), rtol=0, atol=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ np.linalg.solve(matrix, jacobian))))
    np.testing.assert_allclose(list(result.summary.standard_errors.values()), errors, rtol=1e-5)

    cost = (mean(gamma) - average) @ np.linalg.solve(matrix, mean(gamma) - average)
    own_noise = noise.get("nugget", 0) + noise["variance"] / counts
    coupled = oracle.covariance(kernel, positions, positions) @ z
    np.testing.assert_allclose(matrix @ z, mu - average, rtol=0, atol=1e-6)
    np.testing.assert_allclose(own_noise * z + average + coupled, mu, rtol=0, atol=1e-6)  # g_i(z) = μ_i
    np.testing.assert_allclose([z @ matrix @ z, np.sum(own_noise * z**2 + z * coupled)], cost, rtol=1e-6)
    np.testing.assert_allclose(equations(mu, found) if equations else mu - mean(found), 0, atol=1e-6)
    return gamma


def bar(x):
    """The three-point rule on rising x, with the two ends held."""
    matrix = np.eye(len(x))
    for i in range(1, len(x) - 1):
        left, right = x[i] - x[i - 1], x[i + 1] - x[i]
        matrix[i, i - 1 : i + 2] = np.array([1 / left, -1 / left - 1 / right, 1 / right]) * 2 / (left + right)
    return matrix


def plate(positions):
    """Linear finite elements: the matrix, and a function from source(x, y) and boundary(x, y) to the right side."""
    size, hull = len(positions), ConvexHull(positions).vertices
    nodes, weights = np.polynomial.legendre.leggauss(5)
    u, v = (axis.ravel() for axis in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    hats = np.column_stack([1 - u, u * (1 - v), u * v])  # the unit square, folded onto a triangle
    shares = np.outer(weights, weights).ravel() * u / 2
    triangles = Delaunay(positions).simplices
    affine = np.dstack([np.ones(triangles.shape), positions[triangles]])
    areas, matrix = np.abs(np.linalg.det(affine)) / 2, np.zeros((size, size))
    for corners, area, gradients in zip(triangles, areas, np.linalg.inv(affine)[:, 1:], strict=True):
        matrix[np.ix_(corners, corners)] -= area * gradients.T @ gradients
    matrix[hull] = np.eye(size)[hull]

    def right(source, boundary):
        loads = areas[:, None] * (source(*np.moveaxis(hats @ positions[triangles], 2, 0)) * shares @ hats)
        held = boundary(*positions[hull].T)
        vector = np.zeros(size, dtype=np.result_type(loads, held))
        np.add.at(vector, triangles, loads)
        vector[hull] = held
        return vector

    return matrix, right


def noisy(mu, positions, kernel, noise, seed):
    """One to three readings for each sensor, drawn from the model."""
    random = np.random.default_rng(seed)
    field = mu + oracle.draw(kernel, positions, random)
    return [
        value + noise["variance"] ** 0.5 * random.standard_normal(random.integers(1, 4)) for value in field
    ]
