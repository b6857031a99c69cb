"""What the roster costs one real node as the network grows.

Every node holds all positions, owners and links, and works out the spatial index and the tree of sums alone.
Agents in a simulation share that work, so its figures hide it. Run it with `python -m benchmarks.network.roster`.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from fieldmesh.agents.agent import Agent
from fieldmesh.agents.blueprint import Blueprint, BlueprintRecord
from fieldmesh.agents.events import Observe, Timer
from fieldmesh.runner.config import load_config
from fieldmesh.runner.job import prepare

from .. import standard
from ..measure import show

SIZES = ((100, 100), (1_000, 1_000), (10_000, 10_000), (100_000, 1_000), (1_000_000, 1_000))


def one_node(file: Path) -> None:
    """In a process of its own: read the roster, and work until the first message of an estimate is out."""
    before, start = psutil.Process().memory_info().rss, time.process_time()
    blueprint = Blueprint.from_record(BlueprintRecord.model_validate_json(file.read_bytes()))
    agent, own = Agent(blueprint, 0), blueprint.roster.owned[0]
    agent.handle(Observe(sensors=own, values=np.ones(len(own))))
    agent.handle(Timer())
    layout = blueprint.layout_of(blueprint.mesh(0, frozenset()))
    assert blueprint.fingerprint and layout.tree.n == len(layout.rank)
    print(time.process_time() - start, (psutil.Process().memory_info().rss - before) / 1e6)


def main() -> None:
    rows: list[list[object]] = []
    with tempfile.TemporaryDirectory() as work:
        for sensors, agents in SIZES:
            folder = standard.write(Path(work), sensors)
            job = prepare(load_config(folder / "job.toml", [f"network.agents={agents}"]))
            file = folder / "network.json"
            file.write_text(job.blueprint.record().model_dump_json())
            said = subprocess.check_output(
                [sys.executable, "-m", "benchmarks.network.roster", file], text=True
            )
            rows.append([sensors, agents, file.stat().st_size / 1e6, *map(float, said.split())])
    show("The roster at one node", ["sensors", "agents", "MB on disk", "CPU seconds", "MB of memory"], rows)


if __name__ == "__main__":
    one_node(Path(sys.argv[1])) if sys.argv[1:] else main()
