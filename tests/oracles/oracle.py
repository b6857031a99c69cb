"""The dense central solver. It shares no code with fieldmesh."""

from types import SimpleNamespace

import numpy as np

PROFILES = {
    "melkumyan": lambda r: (2 + np.cos(2 * np.pi * r)) / 3 * (1 - r) + np.sin(2 * np.pi * r) / (2 * np.pi),
    "wendland": lambda r: (1 - r) ** 4 * (4 * r + 1),
    "spherical": lambda r: 1 - 1.5 * r + 0.5 * r**3,
    "askey": lambda r: (1 - r) ** 2,
}
WITH_NO_SUPPORT = {
    "exponential": lambda u: np.exp(-u),
    "matern32": lambda u: (1 + 3**0.5 * u) * np.exp(-(3**0.5) * u),
    "matern52": lambda u: (1 + 5**0.5 * u + 5 * u**2 / 3) * np.exp(-(5**0.5) * u),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
}


def rows(positions):
    positions = np.asarray(positions, dtype=float)
    return positions[:, None] if positions.ndim == 1 else positions


def stretched(anisotropy, positions):
    """Across the main direction, along it, and down."""
    x, y, *z = positions.T
    angle = np.radians(anisotropy.get("angle", 0))
    across, along = x * np.cos(angle) - y * np.sin(angle), x * np.sin(angle) + y * np.cos(angle)
    down = [each / anisotropy.get("vertical", 1) for each in z]
    return np.column_stack([across / anisotropy.get("ratio", 1), along, *down])


def covariance(kernel, a, b):
    """`kernel` is a dict with the config's keys."""
    if "anisotropy" in kernel:
        a, b = (stretched(kernel["anisotropy"], each) for each in (a, b))
    second = covariance({"family": kernel["family"]} | kernel["second"], a, b) if "second" in kernel else 0
    if "length" in kernel:
        u = np.linalg.norm(rows(a)[:, None] - rows(b)[None], axis=2) / kernel["length"]
        return second + kernel["variance"] * WITH_NO_SUPPORT[kernel["family"]](u)
    offsets = np.abs(rows(a)[:, None] - rows(b)[None]) / kernel["support"]
    r = offsets if kernel["family"] == "melkumyan" else np.linalg.norm(offsets, axis=2, keepdims=True)
    return second + kernel["variance"] * np.where(r < 1, PROFILES[kernel["family"]](r), 0).prod(axis=2)


def system(kernel, noise, positions, counts):
    """A = K + D"""
    diagonal = noise.get("nugget", 0) + noise["variance"] / np.asarray(counts, dtype=float)
    return covariance(kernel, positions, positions) + np.diag(diagonal)


def constant(positions):
    return np.ones((len(positions), 1))


def plane(positions):
    return np.column_stack([np.ones(len(positions)), positions])


def zero(positions):
    return np.zeros((len(positions), 0))


def posterior(kernel, noise, positions, readings, points, at_sensors, at_points):
    """The MAP step. `at_sensors` and `at_points` are each (μ, ∂μ/∂γ) at γ*."""
    (mu, jacobian), (prior_mean, gradient) = at_sensors, at_points
    counts, average = moments(readings)
    inverse = np.linalg.inv(system(kernel, noise, positions, counts))
    k = covariance(kernel, points, positions)
    z = inverse @ (mu - average)
    of_gamma = np.linalg.inv(jacobian.T @ inverse @ jacobian)
    u = gradient - k @ inverse @ jacobian
    sill = kernel["variance"] + kernel.get("second", {}).get("variance", 0)
    plugin = np.maximum(sill - np.einsum("ij,ij->i", k @ inverse, k), 0)
    variance = plugin + np.einsum("ij,ij->i", u @ of_gamma, u)
    return SimpleNamespace(
        z=z,
        mu=mu,
        errors=np.sqrt(np.diag(of_gamma)),
        prior_mean=prior_mean,
        mean=prior_mean - k @ z,
        std=np.sqrt(variance),
        std_plugin=np.sqrt(plugin),
        std_reading=np.sqrt(variance + noise["variance"] + noise.get("nugget", 0)),
    )


def krige(kernel, noise, positions, readings, points, basis=constant):
    """Both steps, for the mean basis(s) · γ. `readings` has a number or a list for each sensor."""
    counts, average = moments(readings)
    jacobian, gradient = basis(rows(positions)), basis(rows(points))
    weights = np.linalg.solve(system(kernel, noise, positions, counts), jacobian)
    gamma = np.linalg.solve(jacobian.T @ weights, weights.T @ average)
    found = posterior(
        kernel, noise, positions, readings, points, (jacobian @ gamma, jacobian), (gradient @ gamma, gradient)
    )
    found.gamma = gamma
    return found


def moments(readings):
    return np.array([np.size(own) for own in readings]), np.array([np.mean(own) for own in readings])


def draw(kernel, positions, random):
    """A field with mean zero, drawn from the model."""
    matrix = covariance(kernel, positions, positions) + 1e-10 * kernel["variance"] * np.eye(len(positions))
    return np.linalg.cholesky(matrix) @ random.standard_normal(len(positions))


def assert_matches(field, expected, tolerance=1e-7):
    """The mean is exact. The stds leave out far sensors, so they may be a little too large, and never too small."""
    scale = np.abs(expected.mean).max() + expected.std.max()
    for name in ("prior_mean", "mean"):
        np.testing.assert_allclose(
            getattr(field, name), getattr(expected, name), rtol=0, atol=tolerance * scale
        )
    for name in ("std", "std_plugin", "std_reading"):
        found, exact = getattr(field, name), getattr(expected, name)
        np.testing.assert_allclose(found, exact, rtol=1e-3, atol=1e-6 * exact.max())
        assert (found >= exact * (1 - 1e-5) - 1e-6 * exact.max()).all()
