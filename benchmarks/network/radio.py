"""Rounds, messages and bytes of the ML step, with an agent for each sensor, on the standard job."""

import asyncio
import gc
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fieldmesh.agents.hosts.simulation import Simulation
from fieldmesh.runner.config import load_config
from fieldmesh.runner.fleet.responses import largest_piece
from fieldmesh.runner.job import Job, prepare

from .. import standard
from ..measure import show

_SIZES = {"tree": (50, 200, 1_000, 10_000), "gossip": (50, 200, 1_000)}
_DENSE = 1_000  # sensors up to which the error is measured


class Spent(NamedTuple):
    rounds: int
    messages: int
    bytes: int
    error: float | None  # the largest in z, as a share of the largest z


def on_the_radio(work: Path) -> None:
    found: dict[str, dict[int, Spent]] = {}
    for sensors in _SIZES["tree"]:
        config = standard.write(work, sensors) / "job.toml"
        exact = _dense_z(_job(config, "tree")) if sensors <= _DENSE else None
        for consensus in (name for name, sizes in _SIZES.items() if sensors in sizes):
            found.setdefault(consensus, {})[sensors] = asyncio.run(_simulate(_job(config, consensus), exact))
    rows: list[list[object]] = [
        [name, size, spent.rounds, spent.messages / size, spent.bytes / size / 1000, spent.error or ""]
        for name, line in found.items()
        for size, spent in line.items()
    ]
    show("On the radio", ["method", "agents", "rounds", "messages an agent", "kB an agent", "error"], rows)


def _job(config: Path, consensus: str) -> Job:
    return prepare(load_config(config, ["network.agents=per-sensor", f"network.consensus={consensus}"]))


async def _simulate(job: Job, exact: np.ndarray | None) -> Spent:
    gc.disable()  # as the command line nearly does
    async with Simulation(job.blueprint, job.readings) as network:
        reports = largest_piece(await network.settle())
    gc.enable()
    z, traffic = np.concatenate([report.z for report in reports]), network.network.traffic
    error = None if exact is None else float(np.abs(z - exact).max() / np.abs(exact).max())
    return Spent(max(report.rounds for report in reports), traffic.messages, traffic.bytes, error)


def _dense_z(job: Job) -> np.ndarray:
    positions, data = job.data.sites.coordinates, job.data
    r = np.minimum(cdist(positions, positions) / standard.SUPPORT, 1)
    matrix = standard.VARIANCE * (1 - 1.5 * r + 0.5 * r**3) + standard.NOISE * np.eye(len(r))
    of_one, of_values = np.linalg.solve(
        matrix, np.column_stack([np.ones(len(r)), np.bincount(data.sensor, data.value)])
    ).T
    return of_one * of_values.sum() / of_one.sum() - of_values


if __name__ == "__main__":
    on_the_radio(Path("out/bench").absolute())
