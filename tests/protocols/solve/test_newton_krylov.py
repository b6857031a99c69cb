"""A user's own equations."""

import math

import numpy as np
import physics_oracle
import pytest

from fieldmesh.model import ImplicitMean, InputError, RunError
from fieldmesh.runner import estimate

KERNEL, NOISE = {"family": "wendland", "variance": 0.01, "support": 0.3}, {"variance": 0.01}
X = np.linspace(0, 1, 12)


def run(plugin, positions, readings, parameters=None, **options):
    options = {"kernel": KERNEL, "noise": NOISE, "network": {"agents": 4}, "solver": {"starts": 4}} | options
    mean = {"kind": "plugin", "plugin": "own", "parameters": parameters}
    return estimate(positions, readings, positions[:1], mean=mean, plugins={"own": plugin}, **options)


def chain(at):
    last = len(at["x"]) - 1
    return [[] if i in (0, last) else [i - 1, i + 1] for i in range(last + 1)]


def nearest(at):
    """Not symmetric."""
    positions = np.column_stack([at[axis] for axis in "xyz" if axis in at])
    return np.argsort(np.linalg.norm(positions[:, None] - positions, axis=2), axis=1)[:, 1:4]


def cooling(at, mu, gamma):
    return mu[1:].sum() - 3 * mu[0] - gamma["c"] * mu[0] ** 3 + np.exp(gamma["k"] * at["x"][0])


def cooling_slopes(at, mu, gamma):
    by_gamma = {"c": -(mu[0] ** 3), "k": at["x"][0] * np.exp(gamma["k"] * at["x"][0])}
    return [-3 - 3 * gamma["c"] * mu[0] ** 2, 1, 1, 1], by_gamma


def central_cooling(positions):
    coupling = -3 * np.eye(len(positions))
    np.put_along_axis(coupling, nearest(dict(zip("xyz", positions.T, strict=False))), 1, axis=1)

    def equations(mu, gamma):
        return coupling @ mu - gamma[0] * mu**3 + np.exp(gamma[1] * positions[:, 0])

    def mean(gamma):
        mu = np.full(len(positions), 3.0)
        for _ in range(25):
            mu = mu - np.linalg.solve(coupling - np.diag(3 * gamma[0] * mu**2), equations(mu, gamma))
        return mu

    return mean, equations


def cooled(dimension):
    positions = np.random.default_rng(dimension).random((16, dimension))
    return positions, physics_oracle.noisy(
        central_cooling(positions)[0]([0.3, 2]), positions, KERNEL, NOISE, 1
    )


BOUNDS = {"c": [0.01, 5], "k": [-4, 4]}


@pytest.mark.parametrize(
    ("dimension", "derivatives", "network"),
    [
        (1, None, {"agents": 3, "consensus": "gossip"}),
        (2, None, {}),
        (2, cooling_slopes, {}),
        (3, None, {"agents": 1}),
    ],
)
def test_a_nonlinear_f_equals_the_central_solver(dimension, derivatives, network):
    positions, readings = cooled(dimension)
    result = run(
        ImplicitMean(nearest, cooling, derivatives=derivatives), positions, readings, BOUNDS, network=network
    )
    mean, equations = central_cooling(positions)
    physics_oracle.assert_solves(result, KERNEL, NOISE, positions, readings, mean, [0.3, 2], equations)


def test_when_a_sensor_dies_the_equations_are_rebuilt():
    positions, readings = cooled(2)
    faults = {"crash": [{"agent": "0", "after_messages": 40}]}
    result = run(
        ImplicitMean(nearest, cooling),
        positions,
        readings,
        BOUNDS,
        network={"radio_range": 0.45},
        faults=faults,
    )
    assert result.summary.lost_sensors == ["0"]
    mean, equations = central_cooling(positions[1:])
    physics_oracle.assert_solves(
        result, KERNEL, NOISE, positions[1:], readings[1:], mean, [0.3, 2], equations
    )
    assert any("rebuilt without the 1 sensor" in warning for warning in result.summary.warnings)


def test_equations_that_cannot_be_rebuilt_say_why():
    def with_both_ends(at):
        if at["x"].min() > 0:
            raise ValueError("the left end is gone")
        return chain(at)

    with pytest.raises(RunError, match=r"cannot be rebuilt on the 11 of 12 sensors .* the left end is gone"):
        run(ImplicitMean(with_both_ends, lambda at, mu, gamma: mu[0]), X, [[], *([1.0],) * 11])


def test_equations_that_leave_out_their_own_sensor_are_solved():
    def mirror(at):
        return [[11 - i] for i in range(12)]

    plugin = ImplicitMean(mirror, lambda at, mu, gamma: mu[1] ** 3 - 1 - at["x"][0])
    np.testing.assert_allclose(run(plugin, X, 1 + X, network={}).sensors.mu, np.cbrt(2 - X))


def test_a_step_that_overshoots_or_leaves_the_domain_is_shortened():
    plugin = ImplicitMean(chain, lambda at, mu, gamma: math.atan(math.log(mu[0]) - at["x"][0]))
    np.testing.assert_allclose(run(plugin, X, np.full(12, 50.0)).sensors.mu, np.exp(X))


def test_values_of_gamma_with_no_solution_are_stepped_around():
    def bratu(at, mu, gamma):  # it has no solution above about 3.5
        return (
            mu[0] if len(mu) == 1 else (mu[1] - 2 * mu[0] + mu[2]) * 121 + gamma.get("a", 3) * math.exp(mu[0])
        )

    mu = run(ImplicitMean(chain, bratu), X, 0 * X).sensors.mu
    summary = run(ImplicitMean(chain, bratu), X, mu, {"a": [0, 10]}).summary
    assert summary.converged and summary.hyperparameters["a"] == pytest.approx(3, abs=1e-6)


def test_wrong_derivatives_do_not_pass_for_convergence():
    plugin = ImplicitMean(
        chain,
        lambda at, mu, gamma: mu[0] - gamma["a"],
        derivatives=lambda at, mu, gamma: (np.eye(len(mu))[0], {"a": 1}),
    )
    summary = run(plugin, X, 0 * X + 30, {"a": [0, 100]}).summary
    assert not summary.converged and any("derivatives" in warning for warning in summary.warnings)


@pytest.mark.parametrize(
    ("neighbours", "residual", "message"),
    [
        (
            chain,
            lambda at, mu, g: mu[0] ** 2 + (1 if at["x"][0] == X[7] else -1),
            r'has no solution .* at sensor "7" ',
        ),
        (
            chain,
            lambda at, mu, g: 1.0 if at["x"][0] == X[7] else mu[0],
            r'(no solution|singular).* at sensor "7" ',
        ),
        (
            chain,
            lambda at, mu, g: mu[0] - math.log(1 - at["x"][0]),
            r'is not finite at sensor "11" \(x = 1\)',
        ),
        (nearest, lambda at, mu, g: mu[1:].sum() - 3 * mu[0], r"boundary condition missing.* at sensor"),
        (
            chain,
            lambda at, mu, g: g["typo"],
            r'failed at sensor "\d+": KeyError: .typo. \(test_newton_krylov.py, line',
        ),
        (chain, lambda at, mu, g: None, "failed at sensor .* TypeError"),
        (lambda at: [[]], None, "lists neighbours for 1 sensors, and there are 12"),
        (lambda at: [[12]] * 12, None, r"gives sensor number 0 the neighbours \[12\]"),
        (lambda at: [[0.5]] * 12, None, "failed to list the neighbours"),
    ],
)
def test_equations_that_cannot_be_solved_name_the_sensor_and_the_cause(neighbours, residual, message):
    with pytest.raises(InputError, match=message):
        run(ImplicitMean(neighbours, residual), X, 2 + X)


def seeded(neighbours, residual, seed, derivatives=None):
    """Even positions or random ones, and readings of three sizes: the rounding differs from seed to seed."""
    rng = np.random.default_rng(seed)
    size = rng.integers(8, 30)
    positions = np.linspace(0, 1, size) if seed % 4 else np.sort(rng.random(size))
    readings = (2, 300, 1e9)[seed % 3] + 0.3 * rng.normal(size=size)
    plugin = ImplicitMean(neighbours, residual, derivatives=derivatives)
    network = {"agents": 1 if seed % 10 else 3, "consensus": "tree" if seed % 20 else "gossip"}
    return run(plugin, positions, readings, network=network, solver={})


def first_two_paired(at):
    return [[1], [0], *([[]] * (len(at["x"]) - 2))]


@pytest.mark.parametrize(
    ("seeds", "neighbours", "residual", "derivatives"),
    [
        (240, nearest, lambda at, mu, g: mu[1:].sum() - 3 * mu[0], None),
        (30, nearest, lambda at, mu, g: 0.1 * mu[1:].sum() - 0.3 * mu[0] + at["x"][0], None),
        (30, nearest, lambda at, mu, g: mu[1:].sum() - 3 * mu[0], lambda at, mu, g: ([-3, 1, 1, 1], {})),
        (30, nearest, lambda at, mu, g: (mu[1:] ** 2).sum() - 3 * mu[0] ** 2, None),
        (30, nearest, lambda at, mu, g: ((mu[1:] - mu[0]) ** 3).sum(), None),
        (30, first_two_paired, lambda at, mu, g: 0.1 * mu[0] - 0.1 * mu[1:].sum(), None),
    ],
)
def test_singular_equations_are_refused_whatever_the_rounding(seeds, neighbours, residual, derivatives):
    for seed in range(seeds):
        with pytest.raises(InputError, match="is singular"):
            seeded(neighbours, residual, seed, derivatives)
            pytest.fail(f"seed {seed} gave a map")


@pytest.mark.parametrize(("seeds", "weight"), [(120, 3.001), (30, 3.00001)])
def test_ill_conditioned_equations_are_solved(seeds, weight):
    def residual(at, mu, gamma):
        return mu[1:].sum() - weight * mu[0] + 5 * (weight - 3)

    for seed in range(seeds):
        np.testing.assert_allclose(
            seeded(nearest, residual, seed).sensors.mu, 5, atol=1e-3, err_msg=str(seed)
        )


def test_a_long_chain_is_not_taken_for_singular():
    def rod(at, mu, gamma):
        return mu[0] - 300 if len(mu) == 1 else (mu[1] - 2 * mu[0] + mu[2]) * 1499**2 - np.sinh(mu[0] - 300)

    x = np.linspace(0, 1, 1500)
    kernel = KERNEL | {"support": 0.002}
    result = run(ImplicitMean(chain, rod), x, 300.1 + 0 * x, kernel=kernel, network={"agents": 1})
    np.testing.assert_allclose(result.sensors.mu, 300, atol=1e-6)
