import numpy as np
import oracle
import pytest

from fieldmesh.model.kernels import FAMILIES, Kernel, Term
from fieldmesh.model.posterior import areas


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("support", [0.3, 5])
def test_weights_that_nearly_cancel_keep_their_sum(family, support, monkeypatch):
    """As those of an area's nodes and of its sensors do: the sum is a tiny part of its terms."""
    nodes = (np.indices((50, 50)).reshape(2, -1).T + 0.5) / 50
    sensors = np.random.default_rng(1).random((300, 2))
    kernel = {
        "family": family,
        "variance": 1.0,
        FAMILIES[family].length_key: support / FAMILIES[family].range,
    }
    system = oracle.covariance(kernel, sensors, sensors) + 1e-3 * np.eye(300)
    kriging = np.linalg.solve(system, oracle.covariance(kernel, sensors, nodes).mean(axis=1))
    places, weights = np.vstack([nodes, sensors]), np.append(np.full(2500, 1 / 2500), -kriging)
    dense = weights @ oracle.covariance(kernel, places, places) @ weights
    given = Kernel(Term(1.0, FAMILIES[family], support / FAMILIES[family].range)), places, weights[:, None]
    assert areas.quadratic_form(*given)[0, 0] == pytest.approx(dense, abs=1e-13)
    monkeypatch.setattr(areas, "IN_FULL", 0)
    found = areas.quadratic_form(*given)[0, 0]
    assert found == pytest.approx(dense, abs=2e-3 * (dense + 1e-3 * kriging @ kriging))
