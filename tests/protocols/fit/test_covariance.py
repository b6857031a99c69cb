"""The network estimates what is left out of [kernel] and [noise]."""

import itertools
import tomllib

import numpy as np
import oracle
import pytest
from networks import scenario, simulate
from scipy.optimize import minimize

from fieldmesh.agents.events import Observe
from fieldmesh.model import KernelFamily
from fieldmesh.model.fitting import rows, search
from fieldmesh.model.posterior import nearby
from fieldmesh.runner import estimate
from fieldmesh.runner.cli.report import config_snippet

KEYS = ("kernel.family", "kernel.variance", "kernel.support", "noise.variance", "noise.nugget")


def fit(case, agents=1, consensus="tree", **options):
    network = {"agents": agents, "consensus": consensus}
    return estimate(case.positions, case.readings, case.points, network=network, **options)


def single(case):
    case.readings = [own[:1] for own in case.readings]
    return case


def value(summary, key):
    section, name = key.split(".")
    return getattr(summary, section)[name]


def dense_deviance(case, kernel, noise, basis):
    """−2 log of the exact restricted likelihood, with the prior 1 / support."""
    counts, average = oracle.moments(case.readings)
    matrix, design = oracle.system(kernel, noise, case.positions, counts), basis(case.positions)
    weights = np.linalg.solve(matrix, design)
    residual = average - design @ np.linalg.solve(design.T @ weights, weights.T @ average)
    logs = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(design.T @ weights)[1]
    return logs + residual @ np.linalg.solve(matrix, residual) + 2 * np.log(kernel["support"])


@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize(("kind", "basis"), [("constant", oracle.constant), ("polynomial", oracle.plane)])
def test_the_fit_is_the_optimum_of_the_dense_restricted_likelihood(repeated, kind, basis, monkeypatch):
    monkeypatch.setattr(search, "_SETTLE_NOISE", 0)
    case = scenario(3, 70, family="wendland", support=0.5, nugget=0.2)
    case, last = (case, "nugget") if repeated else (single(case), "variance")
    found = fit(case, kernel={"family": "wendland"}, mean={"kind": kind}).summary

    def deviance(logs):
        variance, support, noise = np.exp(logs)
        kernel = {"family": "wendland", "variance": variance, "support": support}
        return dense_deviance(case, kernel, found.noise | {last: noise}, basis)

    ours = np.log([found.kernel["variance"], found.kernel["support"], found.noise[last]])
    ours[[0, 2]] -= np.log(1 + 2 * 3 / (70 - basis(case.positions).shape[1]))  # for the kernel's uncertainty
    assert deviance(ours) < minimize(deviance, np.log([1.3, 0.5, 0.2]), method="Nelder-Mead").fun + 0.05


def test_with_few_sensors_the_noise_is_its_posterior_mean():
    case = single(scenario(3, 25, noise=0.2))
    found = fit(case, kernel=case.model["kernel"]).summary
    noises = np.linspace(1e-4, 3, 600)
    deviances = [dense_deviance(case, found.kernel, {"variance": each}, oracle.constant) for each in noises]
    mean = np.average(noises, weights=np.exp((min(deviances) - np.array(deviances)) / 2))
    assert found.noise["variance"] == pytest.approx(mean * (1 + 2 / 24), rel=0.1)


def test_any_subset_may_be_left_out_and_the_rest_stays_as_given():
    case = scenario(1, 40, nugget=0.05)
    truth = {key: case.model[key.split(".")[0]][key.split(".")[1]] for key in KEYS}
    for given in itertools.chain(*(itertools.combinations(KEYS, size) for size in range(5))):
        sections = {"kernel": {}, "noise": {}}
        for key in given:
            sections[key.split(".")[0]][key.split(".")[1]] = truth[key]
        result = fit(case, **sections)
        summary = result.summary
        settled = {*given, *["noise.nugget"] * ("noise.variance" in given)}
        of_scale = (
            [] if {"kernel.variance", "noise.variance", "noise.nugget"} & {*given} else ["transform.scale"]
        )
        assert summary.fitted == [key for key in KEYS if key not in settled] + of_scale
        assert all(value(summary, key) == truth[key] for key in given)
        assert np.sqrt(np.mean((result.field.mean - case.oracle().mean) ** 2)) < 0.25, given
        exact = oracle.krige(summary.kernel, summary.noise, case.positions, case.readings, case.points)
        oracle.assert_matches(result.field, exact)


def test_the_noise_of_a_reading_is_pooled_from_the_scatter_within_sensors():
    case = scenario(2, 60)
    scatter = sum(np.var(own) * len(own) for own in case.readings)
    pooled = scatter / sum(len(own) - 1 for own in case.readings)
    assert fit(case).summary.noise["variance"] == pytest.approx(pooled, rel=1e-7)


def test_with_one_reading_each_all_noise_is_that_of_a_reading():
    summary = fit(single(scenario(2, 60))).summary
    assert summary.noise["nugget"] == 0 < summary.noise["variance"]
    assert "noise.nugget" not in summary.fitted


def test_one_repeated_reading_does_not_set_the_noise_of_all():
    case = single(scenario(4, 120, family="wendland", noise=0.05))
    case.readings[0] = case.readings[0] + np.array([-0.9, 0.9])  # pooled alone, σ² would be 1.62
    assert fit(case).summary.noise["variance"] < 0.2


@pytest.mark.parametrize("network", [{"agents": 5}, {"agents": 5, "consensus": "gossip"}, {"agents": 45}])
def test_the_fit_depends_on_neither_the_grouping_nor_the_kind_of_sum(network):
    case = scenario(5, 45, nugget=0.1)
    case.readings[7] = case.readings[7][:0]  # its agent still takes part in every step
    alone, shared = fit(case), fit(case, **network)
    assert [value(shared.summary, key) for key in KEYS] == [value(alone.summary, key) for key in KEYS]
    np.testing.assert_allclose(shared.field.mean, alone.field.mean, rtol=1e-8)


def test_the_printed_snippet_gives_the_same_map():
    case = scenario(6, 50, nugget=0.1)
    first = fit(case)
    again = fit(case, **tomllib.loads("\n".join(config_snippet(first.summary))))
    assert not again.summary.fitted
    np.testing.assert_array_equal(again.field.mean, first.field.mean)
    np.testing.assert_array_equal(again.field.std_reading, first.field.std_reading)


@pytest.mark.parametrize("family", ["spherical", "wendland"])
def test_on_draws_from_the_model_the_numbers_are_recovered_and_the_band_covers(family):
    ratios, covered, named = [], [], []
    for seed in range(10):
        case = scenario(seed, 150, family=family, support=0.3, noise=0.2, points=150)
        result = fit(case)
        ratios.append([value(result.summary, key) for key in KEYS[1:4]] / np.array([1.3, 0.3, 0.2]))
        covered.append(np.abs(result.field.mean - case.truth) < 1.96 * result.field.std)
        named.append(result.summary.kernel["family"] == family)
    np.testing.assert_allclose(np.exp(np.log(ratios).mean(axis=0)), 1, atol=0.15)
    assert 0.92 < np.mean(covered) < 0.98
    assert sum(named) >= 7


def test_swiss_rainfall_with_no_settings_is_as_good_as_an_experts_fit(data):
    train, test = (
        np.loadtxt(data / "sic97" / name, delimiter=",", skiprows=1) for name in ("train.csv", "test.csv")
    )
    field = estimate(train[:, 1:3], train[:, 3], test[:, :2]).field
    assert np.sqrt(np.mean((field.mean - test[:, 2]) ** 2)) <= 1.05 * 55.08
    assert 0.88 <= np.mean(np.abs(field.mean - test[:, 2]) <= 1.96 * field.std_reading) <= 0.99


def test_a_large_network_scores_a_sample_and_bounds_the_support_only_for_the_exact_solve(monkeypatch):
    monkeypatch.setattr(rows, "FINE", rows.Sample(150, 30))
    for name, smaller in {"_PAIRS": 0, "_NEIGHBOURS": 25}.items():
        monkeypatch.setattr(nearby, name, smaller)
    case, plain = scenario(7, 450, support=0.6), {"second": "none", "anisotropy": "none"}
    summary = fit(case, agents=3, kernel=plain, solver={"method": "exact"}).summary
    within = np.linalg.norm(case.positions[:, None] - case.positions, axis=2) < summary.kernel["support"]
    assert within.sum(axis=1).mean() - 1 == pytest.approx(25, abs=1)
    assert any("at its bound" in warning and "solver.method" in warning for warning in summary.warnings)
    free = fit(case, kernel=plain).summary
    assert (free.method, free.warnings) == ("neighbours", [])
    assert free.kernel["support"] > 0.4


def test_a_nonlinear_mean_does_not_end_up_in_the_kernel():
    case = single(scenario(8, 90, support=0.2))
    hill = 30 * np.exp(-((case.positions - 0.5) ** 2).sum(axis=1) / 0.3**2)
    case.readings = [own + rise for own, rise in zip(case.readings, hill, strict=True)]
    formula = "c + a * exp(-((x - 0.5)**2 + (y - 0.5)**2) / w**2)"
    mean = {"kind": "formula", "formula": formula, "parameters": {"c": [0, 9], "a": [0, 50], "w": [0.1, 1]}}
    summary = fit(case, mean=mean).summary
    assert 0.6 < summary.kernel["variance"] < 2.6
    assert summary.hyperparameters["w"] == pytest.approx(0.3, abs=0.03)


def test_a_spline_through_every_sensor_keeps_the_kernel_of_a_constant_mean():
    case = scenario(9, 25, dimension=1)
    assert fit(case, mean={"kind": "spline"}).summary.kernel == fit(case).summary.kernel


def test_a_users_own_family_is_fitted():
    case = scenario(10, 60, family="askey")
    own = fit(case, kernel={"family": "mine"}, plugins={"mine": KernelFamily(lambda r: (1 - r) ** 2)})
    shipped = fit(case, kernel={"family": "askey"})
    assert own.summary.kernel == shipped.summary.kernel | {"family": "mine"}


def test_readings_that_rise_and_fall_together_get_a_warning():
    case = single(scenario(11, 80, family="wendland", support=0.6))
    steady = fit(scenario(11, 80, family="wendland", support=0.6)).summary
    case.readings = [own + np.array([-3, 0, 3]) for own in case.readings]
    assert any("changes with time" in warning for warning in fit(case).summary.warnings)
    assert not steady.warnings


async def renewals(case, batches):
    """The estimate at the start, and after each further batch of readings, with the rounds that it took."""
    found = []
    async with simulate(case, kernel={}, noise={}, network={"agents": 2}) as simulation:
        owned = simulation.blueprint.roster.owned[0]
        for batch in [None, *batches]:
            if batch is not None:
                simulation.observe(
                    0, Observe(sensors=owned[: len(batch)], values=np.array(batch, dtype=float))
                )
                await simulation.renew(0)
            report = (await simulation.settle())[0]
            found.append((report.estimate.kernel, report.rounds))
    return owned, found


async def test_a_live_network_with_no_new_readings_keeps_its_kernel_without_a_search():
    _, found = await renewals(scenario(12, 50, nugget=0.1), [[]] * 2)
    kernels, rounds = zip(*found, strict=True)
    assert all(kernel == kernels[0] for kernel in kernels)
    assert max(rounds[1:]) <= rounds[0] - 10


@pytest.mark.parametrize("batch", [np.linspace(0, 12, 20), [5.0]], ids=["much", "little"])
async def test_a_live_network_whose_field_has_changed_gives_the_batch_answer(batch):
    case = scenario(12, 50, nugget=0.1)
    owned, ((before, _), (after, _)) = await renewals(case, [batch])
    for sensor, reading in zip(owned, batch, strict=False):
        case.readings[sensor] = np.append(case.readings[sensor], reading)
    assert before != after == fit(case).summary.kernel
