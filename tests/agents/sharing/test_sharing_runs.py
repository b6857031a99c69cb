"""Batch runs with `consensus = "share"`."""

import numpy as np
import pytest
from networks import scenario

from fieldmesh.runner.fleet.launch import run_job


@pytest.mark.parametrize("agents", [1, 4, "per-sensor"])
@pytest.mark.parametrize("faults", [{}, {"loss": 0.2, "delay": [0.01, 0.05]}])
async def test_a_run_gives_the_dense_answer(agents, faults):
    case = scenario(1, 20)
    found = await run_job(case.job(network={"consensus": "share", "agents": agents}, faults=faults))
    np.testing.assert_allclose(found.field.mean, case.oracle().mean, atol=1e-7)
    np.testing.assert_allclose(found.field.std, case.oracle().std, atol=1e-7)
    assert not found.summary.partial
