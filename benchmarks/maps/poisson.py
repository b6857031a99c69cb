"""How the rounds of a 2-D Poisson mean on the sensors grow with the number of sensors, with an agent for each."""

import math

import numpy as np

from fieldmesh.runner import estimate

from ..measure import show

_SIZES = (100, 1_000)
_SEEDS = (1, 2, 3)
_NEIGHBOURS = 20  # within one support, which is also the reach of a link
_BOUNDARY = "sin(3 * x) * cos(2 * y)"
_MEANS = {
    "known source": {"source": f"-13 * {_BOUNDARY}"},
    "two unknowns": {"source": "-a * sin(k * x) * cos(2 * y)", "parameters": {"a": [0, 50], "k": [1, 6]}},
}


def traffic(mean: dict[str, object], sensors: int, seed: int) -> tuple[int, float]:
    """Rounds, and messages for each agent."""
    random = np.random.default_rng(seed)
    positions = random.random((sensors, 2))
    values = np.sin(3 * positions[:, 0]) * np.cos(2 * positions[:, 1]) + 0.05 * random.standard_normal(
        sensors
    )
    summary = estimate(
        positions,
        values,
        positions[:1],
        seed=seed,
        kernel={
            "family": "wendland",
            "variance": 0.001,
            "support": math.sqrt(_NEIGHBOURS / math.pi / sensors),
        },
        noise={"variance": 0.0025},
        mean={"kind": "poisson", "mesh": "sensors", "boundary": _BOUNDARY, **mean},
    ).summary
    assert summary.converged
    return summary.rounds, summary.messages / sensors


def main() -> None:
    rows: list[list[object]] = []
    for name, mean in _MEANS.items():
        found = [np.mean([traffic(mean, size, seed) for seed in _SEEDS], axis=0) for size in _SIZES]
        rows += [
            [name, size, rounds, rounds / found[0][0], math.sqrt(size / _SIZES[0]), messages]
            for size, (rounds, messages) in zip(_SIZES, found, strict=True)
        ]
    show("2-D Poisson", ["mean", "sensors", "rounds", "growth", "growth of √N", "messages an agent"], rows)


if __name__ == "__main__":
    main()
