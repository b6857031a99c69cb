import numpy as np
import pytest
from scipy.stats import multivariate_normal

from fieldmesh.model.fitting import starts
from fieldmesh.model.fitting.guesses import NUDGE, Lengths, Unknowns
from fieldmesh.model.fitting.likelihood import BlockPlaces, Blocks, Candidates, Deviances, Likelihood
from fieldmesh.model.kernels import FAMILIES

HOUR = 3600.0
UNKNOWNS = Unknowns(1.0, 0.2, Lengths(0.2, 0.2, 30.0), noise=None, rows=30, step=HOUR, steps=110)
TERMS = starts.usual_terms(FAMILIES["askey"], HOUR, 110)
START = starts.over_time({str(place): term for place, term in enumerate(TERMS)}, UNKNOWNS, 1.0)


def scores(likelihood, trial, parameters=0):
    candidates = Candidates([trial], 1.0)
    return Deviances.of(likelihood.sums(candidates), candidates, np.zeros((parameters, parameters)))


@pytest.mark.parametrize(("robust", "parameters"), [(True, 0), (False, 2)])
def test_the_slope_is_that_of_the_deviance(robust, parameters):
    random, shape = np.random.default_rng(0), (70, 9)
    count = np.column_stack([random.integers(0, 3, (70, 8)), np.ones(70)])
    time = HOUR * np.argsort(random.random((70, 40)))[:, :9]
    columns = random.standard_normal((*shape, parameters + 1)) * (count > 0)[..., None]
    blocks = Blocks(random.integers(0, 5, shape), time, count, random.random(shape) / 9, columns)
    likelihood = Likelihood(blocks, BlockPlaces(random.random((5, 2)), np.arange(5)), robust)

    def deviance(point):
        return scores(likelihood, [UNKNOWNS.covariance(START.at(point))], parameters).value[0]

    point = np.array([*START.point.values()])
    slopes = [(deviance(point + each) - deviance(point - each)) / 2e-5 for each in 1e-5 * np.eye(len(point))]
    assert len(slopes) == 18
    found = scores(likelihood, UNKNOWNS.trial(START), parameters).slope[0] / NUDGE
    np.testing.assert_allclose(found, slopes, rtol=3 * NUDGE, atol=1e-3)


def test_given_all_earlier_rows_it_is_the_dense_density_also_for_a_sensor_that_moves():
    random, size = np.random.default_rng(1), 12
    positions, sensor, time = random.random((size, 2)), np.arange(size) % 3, HOUR * random.permutation(size)
    values, covariance = random.standard_normal(size), UNKNOWNS.covariance(START)
    dense = covariance.noise * np.eye(size)
    for term in covariance.terms:
        joined = sensor[:, None] == sensor if term.own else 1
        dense += (
            term.paired(positions[:, None], positions) * term.time.at(np.abs(time[:, None] - time)) * joined
        )

    place = np.arange(size)[:, None] + np.arange(1 - size, 1)
    count, place = (place >= 0) * 1.0, place.clip(0)
    blocks = Blocks(place, time[place], count, 0 * count, (values[place] * count)[..., None])
    found = scores(Likelihood(blocks, BlockPlaces(positions, sensor), robust=False), [covariance]).value[0]
    assert found + size * np.log(2 * np.pi) == pytest.approx(
        -2 * multivariate_normal(cov=dense).logpdf(values)
    )
