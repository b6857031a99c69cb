import numpy as np

from fieldmesh.model.covariance.kernels import FAMILIES
from fieldmesh.model.time.likelihood import CellBlocks, Likelihood
from fieldmesh.model.time.unknowns import Extents, TermSearch, usual_terms


def test_the_gradient_is_the_slope_of_the_deviance():
    random, shape = np.random.default_rng(0), (30, 9)
    count = np.column_stack([random.integers(0, 3, (30, 8)), np.ones(30)])
    steps = np.argsort(random.random((30, 40)))[:, :9]
    residual, error = random.standard_normal(shape) * (count > 0), random.random(shape) / 9
    likelihood = Likelihood(
        CellBlocks(random.integers(0, 5, shape), steps, count, residual, error), random.random((5, 2)), 3600
    )
    extents = Extents(1.0, None, 0.2, 1.0, 3600.0, 4e5)
    search = TermSearch(usual_terms(FAMILIES["askey"], extents), None, extents)

    def score(point):
        return likelihood.score(*search.at(point))

    nudges = 1e-5 * np.eye(len(search.start))
    slopes = [
        (score(search.start + each).deviance - score(search.start - each).deviance) / 2e-5 for each in nudges
    ]
    assert len(slopes) == 18
    np.testing.assert_allclose(score(search.start).gradient, slopes, rtol=1e-4, atol=1e-6)
