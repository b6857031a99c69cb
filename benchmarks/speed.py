"""The standard job beside PyKrige, GSTools and gstat, and from ten thousand to a million sensors."""

import sys
from pathlib import Path

import numpy as np

from . import standard
from .measure import FIELDMESH, Cost, has_gstat, measure, show

_PEERS = Path(__file__).parent / "peers"
_MODEL = (standard.VARIANCE, standard.SUPPORT, standard.NOISE)
_GSTOOLS_UP_TO = 1_000  # sensors; at 5,000 it takes many minutes
Costs = dict[str, dict[int, Cost]]


def fieldmesh(folder: Path, *settings: str) -> Cost:
    return measure(
        *FIELDMESH, "run", "job.toml", "--no-plot", *(f"--set={each}" for each in settings), cwd=folder
    )


def beside_peers(work: Path) -> Costs:
    peers = {
        "PyKrige": (sys.executable, _PEERS / "krige_pykrige.py", *_MODEL, "peer.csv"),
        "GSTools": (sys.executable, _PEERS / "krige_gstools.py", *_MODEL, "peer.csv"),
    }
    if has_gstat():
        peers["gstat, 40 nearest"] = ("Rscript", _PEERS / "krige_gstat.R", *_MODEL, "peer.csv", 40)
    costs: Costs = {}
    rows: list[list[object]] = []
    for sensors in (1_000, 5_000, 10_000):
        folder = standard.write(work, sensors)
        ours = fieldmesh(folder, "network.agents=2")
        field = _answer(folder)
        found = {"fieldmesh, grouped": (ours, field)}
        found["fieldmesh, per sensor"] = fieldmesh(folder, "network.agents=per-sensor"), _answer(folder)
        for name, command in peers.items():
            if name == "GSTools" and sensors > _GSTOOLS_UP_TO:
                continue
            cost = measure(*command, cwd=folder)
            mean, variance = np.loadtxt(folder / "peer.csv", delimiter=",", skiprows=1).T
            found[name] = cost, (mean, np.sqrt(variance))
        for name, (cost, (mean, std)) in found.items():
            errors = float(np.abs(mean - field[0]).max()), float(np.abs(field[1] / std - 1).max())
            if "gstat" not in name and not (errors[0] < 1e-6 and errors[1] < 1e-3):
                sys.exit(f"{name} disagrees at {sensors} sensors: {errors}")
            costs.setdefault(name, {})[sensors] = cost
            rows.append(
                [sensors, name, *cost, cost.seconds / ours.seconds, cost.megabytes / ours.megabytes, *errors]
            )
    header = ["sensors", "tool", "seconds", "MB", "time ratio", "memory ratio", "mean differs", "std differs"]
    show("Beside other tools", header, rows)
    return costs


def at_scale(work: Path) -> Costs:
    costs = {sensors: fieldmesh(standard.write(work, sensors)) for sensors in (10_000, 100_000, 1_000_000)}
    first = costs[10_000]
    rows: list[list[object]] = [
        [sensors, *cost, cost.seconds / first.seconds, cost.megabytes / first.megabytes]
        for sensors, cost in costs.items()
    ]
    show("At scale", ["sensors", "seconds", "MB", "time ratio", "memory ratio"], rows)
    return {"fieldmesh, grouped": costs}


def _answer(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    field = np.genfromtxt(folder / "out/field.csv", delimiter=",", names=True)
    return field["mean"], field["std_reading"]
