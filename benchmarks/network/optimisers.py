"""The optimisers, studies and the trace's page at full size: `python -m benchmarks.network.optimisers [PART ...]`."""

import gc
import itertools
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fieldmesh import configs
from fieldmesh.protocols import Algorithm, Participant
from fieldmesh.protocols.algorithms.asynchronous import ASYNCHRONOUS
from fieldmesh.runner import Result, estimate, run, study
from fieldmesh.runner.traces.look import Look

from .. import standard
from ..measure import show

_OPTIMISERS = ("asynchronous", "gradient_tracking", "admm")
_TOLERANCE = 1e-6
_MEUSE = Path(os.environ.get("FIELDMESH_DATA", "../shared/data")) / "meuse" / "readings.csv"
_KERNEL = {"family": "spherical", "variance": standard.VARIANCE, "support": standard.SUPPORT}
_FEW = {"output": {"convergence": True}, "predict": {"grid": [2, 2]}}


def _standard(sensors: int, algorithm: str, **options: Any) -> Result:
    options = {
        "kernel": _KERNEL,
        "noise": {"variance": standard.NOISE},
        "solver": {"algorithm": algorithm},
    } | options
    return estimate(*standard.draw(sensors, 4), output=_FEW["output"], **options)


def _generated(sensors: int) -> dict[str, Any]:
    """As dense as the standard job, with a layout and a field for each seed."""
    synthetic = {"truth": "kernel", "sensors": sensors, "bounds": [[0, sensors**0.5]] * 2}
    return {"synthetic": synthetic, "kernel": _KERNEL, "noise": {"variance": standard.NOISE}}


def _last_error(result: Result) -> float:
    """The worst of any agent's last γ and z. A γ under 1 is held to its absolute error, since it may be 0."""
    table = result.to_frame("convergence").groupby("agent").last()
    size = min(max(map(abs, result.summary.hyperparameters.values())), 1)
    return (
        float(max(table.z_error.max(), size * table.gamma_error.max()))
        if result.summary.converged
        else np.inf
    )


def _to_tolerance(result: Result) -> tuple[int, float]:
    """The round from which every agent stays within the tolerance, and the kB that one has sent by then."""
    table = result.to_frame("convergence")
    rounds = int(table["round"][np.maximum(table.z_error, table.gamma_error) > _TOLERANCE].max()) + 1
    return rounds, float(table[table["round"] <= rounds].groupby("agent").bytes.max().mean() / 1000)


def rounds() -> bool:
    cases = [(name, sensors, 0.0) for name in _OPTIMISERS for sensors in (50, 200)]
    cases += [("asynchronous", 200, 0.3), ("asynchronous", 50, 0.5)]
    rows: list[list[Any]] = []
    for name, sensors, loss in cases:
        result = _standard(sensors, name, faults={"loss": loss})
        rows.append([name, sensors, loss, *_to_tolerance(result), result.summary.rounds, _last_error(result)])
    header = ["optimiser", "agents", "loss", "rounds to 1e-6", "kB an agent", "stops at", "last error"]
    show("On the standard job", header, rows)
    clean, lossy = (row[3] for row in rows if row[:2] == ["asynchronous", 200])
    return clean <= 942 / 3 and lossy <= 2 * clean and max(row[-1] for row in rows) <= _TOLERANCE


def graphs() -> bool:
    meuse = {
        "kernel": {"family": "spherical", "variance": 0.59, "support": 874.0},
        "noise": {"variance": 0.04},
    }
    spline = Path(configs.__file__).with_name("spline.toml")
    jobs: dict[str, tuple[Callable[..., Result], tuple[int, ...]]] = {
        "standard, 20 sensors": (
            lambda solver, **more: _standard(20, solver["algorithm"], **more),
            (1, 4, 20),
        ),
        "standard, 200 sensors": (
            lambda solver, **more: _standard(200, solver["algorithm"], **more),
            (2, 10),
        ),
        "spline": (lambda **options: run(spline, output=_FEW["output"], **options), (1, 3, 12)),
    }
    if _MEUSE.exists():
        jobs["Meuse"] = lambda **options: run(_MEUSE, **meuse, **_FEW, **options), (1, 2, 8)
    rows: list[list[Any]] = []
    for (name, (job, groupings)), algorithm in itertools.product(jobs.items(), _OPTIMISERS):
        results = [
            job(solver={"algorithm": algorithm}, network={"agents": agents, "topology": topology})
            for agents in groupings
            for topology in ("line", "ring", "nearest", "tree", "complete")[: 5 if agents > 2 else 1]
        ]
        most = max(result.summary.rounds for result in results)
        rows.append([name, ", ".join(map(str, groupings)), algorithm, most, max(map(_last_error, results))])
    show("On every topology", ["job", "agents", "optimiser", "most rounds", "worst last error"], rows)
    return max(row[-1] for row in rows) <= _TOLERANCE


async def _with_a_slow_agent(me: Participant) -> None:
    """Agent 1 lets ten usual pauses pass before each of its steps."""
    gather = me.gather

    async def slowly(timeout: float | None = None) -> list[Any]:
        await me.sleep(10 * (timeout or 0))
        return await gather(0)

    if me.id == "1":
        me.gather = slowly
    await ASYNCHRONOUS.run(me)


def layouts() -> bool:
    slow = Algorithm(_with_a_slow_agent, messages=ASYNCHRONOUS.messages, reliable=False)
    rows: list[list[Any]] = []
    for name, algorithm in (("alike", "asynchronous"), ("one is ten times slower", "slow")):
        results = [
            run(
                _generated(8 + seed % 13) | _FEW,
                seed=seed,
                solver={"algorithm": algorithm},
                faults={"loss": seed % 6 / 10},
                plugins={"slow": slow},
            )
            for seed in range(200 if name == "alike" else 24)
        ]
        errors, most = list(map(_last_error, results)), max(result.summary.rounds for result in results)
        rows.append([name, len(results), sum(error <= _TOLERANCE for error in errors), most, max(errors)])
    header = ["agents", "layouts", "within 1e-6", "most rounds", "worst last error"]
    show("Asynchronous gossip among 8 to 20 agents, with 0 to 50% loss", header, rows)
    return all(row[1] == row[2] for row in rows)


def runs() -> bool:
    began, before = time.perf_counter(), os.times()
    (row,) = study(_generated(30), seeds=1000, executor=2).summary
    seconds, cpu = time.perf_counter() - began, sum(os.times()[:4]) - sum(before[:4])
    header = ["seconds", "CPU seconds", "failed", "coverage"]
    show(
        "1,000 runs of 30 sensors, on two processes", header, [[seconds, cpu, row["failed"], row["coverage"]]]
    )
    return seconds < 120 and not row["failed"]


def page() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "trace.jsonl")
        _standard(200, "asynchronous", trace=trace)
        sizes = [
            path.stat().st_size / 1e6
            for path in (trace, Look([trace], (), (), None, None).page(trace.with_suffix(".html")))
        ]
    show("Asynchronous gossip among 200 agents", ["trace, MB", "its page, MB"], [[*sizes]])
    return sizes[1] < 5


if __name__ == "__main__":
    gc.set_threshold(1_000_000, 20, 20)  # as the command line does
    parts = {part.__name__: part for part in (rounds, graphs, layouts, runs, page)}
    if missed := [name for name in sys.argv[1:] or parts if not parts[name]()]:
        sys.exit(f"Past a target: {', '.join(missed)}.")
