"""The table of times: python -m benchmarks.times [JOB ...] [live] [--small] [--alone]"""

import argparse
import importlib.util
import json
import os
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..measure import Cost, Stopped, has_gstat, measure_cpu, show
from . import jobs

_WORK, _ROOT = Path("out/bench/times").absolute(), Path(__file__).absolute().parents[2]
_PEERS = _ROOT / "benchmarks" / "peers"
_LIMIT = 60  # CPU seconds, after which a peer is stopped
_QUICK, _REPEATS = 3, 2  # a command of fewer CPU seconds is run so many times
_MODULES = {
    "GPBoost": "gpboost",
    "PyKrige": "pykrige",
    "GSTools": "gstools",
    "verde": "verde",
    "scikit-learn": "sklearn",
}
# These solve the dense system, whose time grows with the cube of the sensors.
_DENSE, _DENSE_UP_TO = ("PyKrige", "GSTools", "verde", "scikit-learn"), 1_000
_LIVE_SENSORS = (300, 3_000)


class Feature(NamedTuple):
    title: str
    job: Callable[[Path, int], jobs.Job]
    unit: str
    sizes: tuple[int, ...]
    peers: tuple[str, ...] = ()


_FEATURES = (
    Feature("One map", jobs.one_map, "sensors", (300, 1_000, 10_000, 100_000), ("gstat", *_MODULES)),
    Feature("From Python", jobs.python, "sensors", (1_000, 10_000)),
    Feature("With picture and page", jobs.pictures, "sensors", (1_000, 10_000)),
    Feature("A short kernel given", jobs.short_kernel, "sensors", (10_000, 100_000), ("gstat",)),
    Feature("A long kernel given", jobs.long_kernel, "sensors", (1_000, 10_000), ("gstat",)),
    Feature("A covariate", jobs.covariate, "sensors", (1_000, 10_000), ("gstat",)),
    Feature("Areas", jobs.areas, "sensors", (1_000, 10_000), ("gstat",)),
    Feature("`[time]`, 30 sensors", jobs.time_steps, "steps", (100, 1_000), ("GPBoost",)),
    Feature("`[time]`, 50 steps", jobs.time_sensors, "sensors", (50, 500), ("GPBoost",)),
    Feature("Moving sensors", jobs.moving, "readings", (1_000, 10_000), ("GPBoost",)),
    Feature("References", jobs.references, "sensors", (300, 3_000), ("gstat",)),
    Feature("Another quantity", jobs.quantities, "places", (300, 3_000), ("gstat",)),
    Feature("A Poisson mean", jobs.physics, "sensors", (300, 3_000)),
    Feature("Validation", jobs.validation, "sensors", (1_000, 10_000), ("gstat",)),
    Feature("Predicting again", jobs.again, "points", (10_000, 100_000), ("gstat",)),
    Feature("100 draws", jobs.draws, "points", (1_000, 10_000), ("gstat",)),
    Feature("Placing 10 sensors", jobs.placement, "sensors", (1_000, 10_000)),
    Feature("Recording a trace", jobs.traced, "agents", (30, 300)),
    Feature("Replay", jobs.replay, "agents", (30, 300)),
)


class Outcome(NamedTuple):
    cost: Cost
    rmse: float | None


def _installed(tool: str) -> bool:
    return has_gstat() if tool == "gstat" else bool(importlib.util.find_spec(_MODULES[tool]))


def _outcome(job: jobs.Job, folder: Path, limit: int | None = None) -> Outcome:
    costs = [measure_cpu(*job.command, cwd=folder, limit=limit)]
    while len(costs) < _REPEATS and costs[0].seconds < _QUICK:
        costs.append(measure_cpu(*job.command, cwd=folder))
    if job.truth is None:
        return Outcome(min(costs), None)
    error = pd.read_csv(folder / job.answer)["mean"].to_numpy() - job.truth
    return Outcome(min(costs), float(np.sqrt(np.mean(error**2))))


def _peer(tool: str, name: str, job: jobs.Job, folder: Path) -> Outcome | None:
    """None if it was stopped."""
    if tool == "gstat":
        command = ("Rscript", str(_PEERS / "times_gstat.R"), name)
    else:
        command = (sys.executable, str(_PEERS / "times_python.py"), _MODULES[tool])
    try:
        return _outcome(jobs.Job(command, job.truth, "peer.csv"), folder, _LIMIT)
    except Stopped:
        return None


def _cells(found: Outcome) -> list[object]:
    return [*found.cost, "" if found.rmse is None else f"{found.rmse:.3f}"]


def _beside(ours: Outcome, tool: str, theirs: Outcome | None) -> list[object]:
    if theirs is None:
        return [tool, f"over {_LIMIT}", "", "", f"over {_LIMIT / ours.cost.seconds:.2g}"]
    return [tool, *_cells(theirs), f"{theirs.cost.seconds / ours.cost.seconds:.2f}"]


def _growth(small: Cost | None, large: Cost) -> str:
    if small is None:
        return ""
    return f"{large.seconds / small.seconds:.1f}, {large.megabytes / small.megabytes:.1f}"


def _folder(name: str) -> Path:
    shutil.rmtree(_WORK / name, ignore_errors=True)
    (_WORK / name).mkdir(parents=True)
    return _WORK / name


def _rows(feature: Feature) -> list[list[object]]:
    """For each size a row, with the quickest peer. Further peers get rows below it."""
    rows: list[list[object]] = []
    name, costs = feature.job.__name__, dict[int, Cost]()
    for size in feature.sizes:
        print(f"{name}, {size:,} {feature.unit}", file=sys.stderr)
        folder = _folder(f"{name}-{size}")
        job = feature.job(folder, size)
        ours = _outcome(job, folder)
        costs[size] = ours.cost
        tools = [tool for tool in feature.peers if tool not in _DENSE or size <= _DENSE_UP_TO]
        peers = {tool: _peer(tool, name, job, folder) for tool in tools if _installed(tool)}
        ranked = sorted(peers.items(), key=lambda pair: pair[1].cost.seconds if pair[1] else _LIMIT)
        first, *others = [_beside(ours, tool, theirs) for tool, theirs in ranked] or [[""] * 5]
        title = feature.title if size == feature.sizes[0] else ""
        own = [title, f"{size:,} {feature.unit}", *_cells(ours), _growth(costs.get(size // 10), ours.cost)]
        rows += [own + first, *([""] * len(own) + other for other in others)]
    return rows


def _live(sizes: tuple[int, ...]) -> None:
    rows: list[list[object]] = []
    for sensors in sizes:
        folder = _folder(f"live-{sensors}")
        cost = measure_cpu(sys.executable, "-m", "benchmarks.times.node", sensors, cwd=folder)
        found = json.loads((folder / "seconds.json").read_text())
        rows.append([sensors, *found.values(), cost.megabytes])
    if len(rows) == 2:
        small, large = (np.array(row[1:]) for row in rows)
        rows.append(["growth", *(f"{ratio:.1f}" for ratio in large / small)])
    show("On live nodes, in CPU seconds", ["sensors", *found, "MB"], rows)


def main() -> None:
    features = {feature.job.__name__: feature for feature in _FEATURES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=[*features, "live"])
    parser.add_argument("--small", action="store_true", help="only the smallest input of each job")
    parser.add_argument("--alone", action="store_true", help="no other tools")
    given = parser.parse_args()
    if unknown := set(given.jobs) - {*features, "live"}:
        parser.error(f"unknown: {', '.join(unknown)}. The jobs are {', '.join(features)} and live.")
    # Threads that wait would add to every tool's CPU time.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", PYTHONPATH=str(_ROOT))
    taken = slice(1) if given.small else slice(None)
    rows: list[list[object]] = []
    for feature in (features[name] for name in given.jobs if name != "live"):
        rows += _rows(
            feature._replace(sizes=feature.sizes[taken], peers=() if given.alone else feature.peers)
        )
    if rows:
        ours, theirs = ["CPU s", "MB", "RMSE", "growth"], ["peer", "CPU s", "MB", "RMSE", "time ratio"]
        show("Every feature", ["feature", "input", *ours, *theirs], rows)
    if "live" in given.jobs:
        _live(_LIVE_SENSORS[taken])


if __name__ == "__main__":
    main()
