import numpy as np
import pytest
from networks import Scenario, simulate

from fieldmesh.agents.events import Observe

X = np.linspace(0, 1, 40)
MODEL = {
    "kernel": {"family": "wendland", "variance": 0.01, "support": 0.1},
    "noise": {"variance": 0.01},
    "mean": {
        "kind": "formula",
        "formula": "a * exp(-((x - m) / 0.08)**2)",
        "parameters": {"a": [0, 50], "m": [0, 1]},
    },
    "network": {"agents": 2},
}


def bump(height, middle):
    return height * np.exp(-(((X - middle) / 0.08) ** 2)) + 0.1 * np.sin(1000 * (X + height))


async def estimates(first, *later):
    """The estimate and its rounds, as each set of readings joins those before."""
    found = []
    async with simulate(Scenario(X, [np.atleast_1d(own) for own in first], X[:1], X[:1], MODEL)) as network:
        for values in (None, *later):
            if values is not None:
                for agent, sensors in enumerate(np.split(np.arange(40), 2)):
                    network.observe(agent, Observe(sensors=sensors, values=values[sensors]))
                await network.renew(0)
            report = (await network.settle())[0]
            found.append((report.estimate.hyperparameters, report.rounds))
    return found


async def test_a_renewal_takes_fewer_rounds_to_the_same_answer():
    _, (warm, warm_rounds) = await estimates(bump(5, 0.3), bump(5.2, 0.31))
    ((cold, cold_rounds),) = await estimates(np.column_stack([bump(5, 0.3), bump(5.2, 0.31)]))
    assert warm == pytest.approx(cold, abs=1e-7) and warm_rounds < cold_rounds


async def test_a_better_minimum_elsewhere_is_found_at_once():
    _, (renewed, _) = await estimates(bump(5, 0.3), bump(9, 0.8))
    assert renewed["m"] == pytest.approx(0.8, abs=0.01)


async def test_every_tenth_estimate_searches_from_all_starts():
    rounds = [rounds for _, rounds in await estimates(*[bump(5, 0.3)] * 12)]
    assert max(*rounds[1:10], rounds[11]) < min(rounds[0], rounds[10])
