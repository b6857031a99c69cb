"""The outside check: gstat's universal kriging of the Meuse soil data."""

import numpy as np
import pytest

from fieldmesh.runner import run

GIVEN = {"kernel": {"family": "spherical", "variance": 0.59, "support": 874}, "noise": {"variance": 0.04}}
MODELS = {
    "ok": GIVEN,
    "uk": GIVEN | {"mean": {"kind": "polynomial", "degree": 1}},
    "ked": {
        "kernel": {"family": "spherical", "variance": 0.149, "support": 873},
        "noise": {"variance": 0.0798},
        "mean": {"covariates": ["sqrt(dist)"]},
    },
}


@pytest.mark.parametrize(
    ("model", "network"),
    [
        *((model, {"agents": agents}) for model in MODELS for agents in (1, 7, 155)),
        *((model, {"consensus": "gossip", "agents": 7}) for model in MODELS),
        ("uk", {"consensus": "gossip"}),
        ("ked", {"radio_range": 420}),
    ],
    ids=str,
)
def test_agents_give_gstats_answer(data, model, network):
    folder = data / "meuse"
    files = {"data": {"readings": folder / "readings.csv"}, "predict": {"points": folder / "grid.csv"}}
    result = run(MODELS[model] | files | {"network": network})
    gstat = np.genfromtxt(folder / f"gstat_{model}.csv", delimiter=",", names=True)

    assert result.summary.converged
    assert result.summary.agents == network.get("agents", 155)
    assert len(result.field.mean) == 3103
    np.testing.assert_allclose(result.field.mean, gstat["pred"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(result.field.std_reading, np.sqrt(gstat["var"]), rtol=1e-3)
