"""Records a simulation that estimates again and again: python traces_long_run.py CONFIG TRACE EPOCHS"""

import asyncio
import sys
from pathlib import Path

from fieldmesh.agents.hosts.simulation import Simulation
from fieldmesh.runner.config import load_config
from fieldmesh.runner.job import prepare
from fieldmesh.runner.traces.record import trace_simulation


async def record(config: Path, trace: Path, epochs: int) -> None:
    job = prepare(load_config(config))
    with trace_simulation(job, trace) as observer:
        async with Simulation(job.blueprint, job.readings, observer=observer) as simulation:
            await simulation.settle()
            for _ in range(epochs - 1):
                await simulation.renew(0)
                await simulation.settle()


if __name__ == "__main__":
    asyncio.run(record(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])))
