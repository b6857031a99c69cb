import itertools

import numpy as np
import oracle
import pytest

from fieldmesh.model.kernels import FAMILIES, Kernel, Term


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("family", sorted(FAMILIES))
def test_a_kernel_follows_its_formula_and_is_positive_definite(family, dimension):
    side = np.linspace(0, 3, (200, 24, 8)[dimension - 1])
    places = np.array(list(itertools.product(side, repeat=dimension)))
    kernel = Kernel(Term(2.0, FAMILIES[family], 1.1))
    matrix = kernel.between(places, places)

    expected = oracle.covariance(
        {"family": family, "variance": 2.0, "length" if family in oracle.WITH_NO_SUPPORT else "support": 1.1},
        places,
        places,
    )
    np.testing.assert_allclose(matrix, expected, atol=1e-14)
    np.testing.assert_allclose(kernel.paired(places[:, None], places[None]), expected, atol=1e-14)
    assert np.linalg.eigvalsh(matrix).min() > (-1e-12 if family in ("gaussian", "matern52") else 0)
