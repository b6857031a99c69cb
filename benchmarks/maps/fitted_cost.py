"""What a run with no settings costs: python -m benchmarks.maps.fitted_cost [first] [scale] [radio] [--other PYTHON]

With --other, the first maps are also timed with another release's Python.
"""

import argparse
import asyncio
import json
import sys
from pathlib import Path

import numpy as np

from fieldmesh.agents.hosts.simulation import Simulation
from fieldmesh.runner.config import load_config
from fieldmesh.runner.fleet.responses import collect
from fieldmesh.runner.job import prepare

from .. import standard
from ..measure import FIELDMESH, Cost, measure_cpu, show

WORK = Path("out/bench").absolute()
_FIELDS = {
    "smooth": lambda x, y: np.sin(3 * x) + np.cos(4 * y),
    "ridges": lambda x, y: np.sin(30 * x) + y**2,
}


def write(field: str, sensors: int) -> Path:
    """Readings at random places in a unit square with noise of std 0.1, or the standard job or its readings."""
    if field == "given":
        return standard.write(WORK, sensors) / "job.toml"
    if field == "standard":
        return standard.write(WORK, sensors) / "readings.csv"
    random, path = np.random.default_rng(sensors), WORK / f"{field}-{sensors}.csv"
    x, y = random.random((2, sensors))
    table = np.column_stack([x, y, _FIELDS[field](x, y) + random.normal(0, 0.1, sensors)])
    np.savetxt(path, table, fmt="%.7f", delimiter=",", header="x,y,value", comments="")
    return path


def run(readings: Path, *flags: str, python: str = sys.executable) -> tuple[Cost, str | None]:
    """The cost and the method."""
    cost = measure_cpu(python, *FIELDMESH[1:], "run", readings, "--no-plot", "--out=fitted", *flags, cwd=WORK)
    return cost, json.loads((WORK / "fitted/summary.json").read_text()).get("method")


def first_maps(other: str | None) -> None:
    rows: list[list[object]] = []
    for sensors in (300, 1_900):
        for field in ("standard", "ridges"):
            readings = write(field, sensors)
            (cost, method), (grouped, _) = run(readings, "--set=network.agents=per-sensor"), run(readings)
            rows.append([field, sensors, method, cost.seconds, grouped.seconds])
            if other:
                theirs = run(readings, python=other)[0].seconds
                rows[-1] += [theirs, grouped.seconds / theirs]
    header = ["field", "sensors", "method", "per sensor", "two agents"]
    if other:
        header += ["the other", "ratio"]
    show("A first map, in CPU seconds", header, rows)


def at_scale() -> None:
    for field in ("ridges", "standard", "given"):
        runs = {sensors: run(write(field, sensors)) for sensors in (100_000, 1_000_000)}
        first = runs[100_000][0]
        rows: list[list[object]] = [
            [field, sensors, method, *cost, cost.seconds / first.seconds, cost.megabytes / first.megabytes]
            for sensors, (cost, method) in runs.items()
        ]
        header = ["field", "sensors", "method", "CPU seconds", "MB", "time ratio", "memory ratio"]
        show("At scale", header, rows)


async def _traffic(field: str, sensors: int) -> list[object]:
    job = prepare(load_config(write(field, sensors), ["network.agents=per-sensor"]))
    async with Simulation(job.blueprint, job.readings) as simulation:
        reports = (await collect(simulation, job.blueprint, job.points)).reports
    sent = np.array(simulation.network.bytes_sent) / 1000
    rounds, messages = max(report.rounds for report in reports), simulation.network.traffic.messages
    spent = rounds, messages / sensors, sent.mean(), sent.max(), sent.max() / sent.mean()
    return [field, sensors, reports[0].estimate.method, *spent]


def on_the_radio() -> None:
    jobs = [("smooth", 50), ("smooth", 150), ("smooth", 200), ("smooth", 1_000), ("standard", 200)]
    header = ["field", "agents", "method", "rounds", "messages an agent", "kB an agent", "busiest", "ratio"]
    show("On the radio, with the kernel fitted", header, [asyncio.run(_traffic(*job)) for job in jobs])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["first", "scale", "radio"])
    parser.add_argument("--other", type=lambda path: str(Path(path).absolute()))
    given = parser.parse_args()
    parts = {"first": lambda: first_maps(given.other), "scale": at_scale, "radio": on_the_radio}
    if unknown := set(given.parts) - set(parts):
        parser.error(f"unknown: {', '.join(unknown)}")
    WORK.mkdir(parents=True, exist_ok=True)
    for part in given.parts:
        parts[part]()
