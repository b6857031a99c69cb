"""The plate example: where the heater is found, the error beside a constant mean's, and what a warm start saves."""

import asyncio
import tomllib
from importlib.resources import as_file, files

import numpy as np

from fieldmesh.agents.hosts.simulation import Simulation
from fieldmesh.model.means.formula import Formula
from fieldmesh.runner import run
from fieldmesh.runner.config import load_config
from fieldmesh.runner.fleet.responses import largest_piece
from fieldmesh.runner.job import prepare

from ..measure import show

_HEATER = np.array([0.62, 0.37])
_HALF_SPACING = 1 / 18


async def renewal() -> list[list[object]]:
    """The ML step with an agent for each sensor: cold, then warm after a second batch of readings."""
    with as_file(files("fieldmesh.configs") / "plate.toml") as path:
        first, second = (prepare(load_config(path, [f"seed={seed}"])) for seed in (1, 2))
    rows: list[list[object]] = []
    async with Simulation(first.blueprint, first.readings) as network:
        sent = 0
        for name in ("cold", "warm"):
            if name == "warm":
                for agent, batch in second.readings.items():
                    network.observe(agent, batch)
                await network.renew(0)
            rounds = max(report.rounds for report in largest_piece(await network.settle()))
            total = (await network.traffic()).bytes
            rows.append([name, rounds, (total - sent) / 1e6])
            sent = total
    return rows


def main() -> None:
    plate = tomllib.loads((files("fieldmesh.configs") / "plate.toml").read_text("utf-8"))
    plate |= {
        "network": {"agents": 1},
        "predict": {"grid": [50, 50]},
    }  # the grouping does not change the answer
    truth, rows = Formula(plate["synthetic"]["truth"]), []
    for name, change in {
        "poisson, kernel given": {},
        "poisson, kernel fitted": {"kernel": {}},
        "constant, kernel fitted": {"kernel": {}, "mean": {}},
    }.items():
        results = [run(plate | change | {"seed": seed}) for seed in range(1, 21)]
        errors = np.array([result.field.mean - truth.at(result.field.points) for result in results])
        covered = np.abs(errors) <= 1.96 * np.array([result.field.std for result in results])
        rows.append([name, float(np.sqrt(np.square(errors).mean())), float(covered.mean()), "", ""])
        if "mean" not in change:
            found = [[result.summary.hyperparameters[axis] for axis in ("x0", "y0")] for result in results]
            misses = np.linalg.norm(found - _HEATER, axis=1)
            rows[-1][3:] = int((misses <= _HALF_SPACING).sum()), float(misses.max())
    show("The plate", ["mean", "RMSE", "band covers", "heaters within half a spacing", "largest miss"], rows)
    show("A renewal", ["start", "rounds", "MB"], asyncio.run(renewal()))


if __name__ == "__main__":
    main()
