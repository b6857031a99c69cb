"""The size of a node's history of estimates: `python -m benchmarks.network.history [DAYS]`.

A sharing node keeps the rows of all 54 sensors, which each read once a minute. It is given an estimate a minute,
and keeps 30 days. Only the keeping is real: nothing is estimated. It exits with 1 past 100 MB, or if the file
still grows after the 30 days.
"""

import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from fieldmesh.agents.node.history import Head, History
from fieldmesh.agents.node.results import NetworkSummary
from fieldmesh.model.observations import Observations, width_for
from fieldmesh.runner.config import load_config
from fieldmesh.runner.job import build_blueprint, load_data

SENSORS, DAY, KEPT, START = 54, 1440, 30, 30_000_000  # times are in minutes
# The minutes in a window, and in a step where [time] gives that.
CASES = {"window of 10 min": (10, None), "window of 1 h": (60, None), "[time], steps of 10 min": (5120, 10)}
LARGEST, GROWTH = 100e6, 1.02


def sizes(folder: Path, window: int, step: int | None, days: int) -> list[int]:
    """Of the file, at the end of each day."""
    (folder / "run.toml").write_text(
        f'[synthetic]\ntruth = "x"\nnoise = 0.1\nsensors = {SENSORS}\nbounds = [[0, 40], [0, 30]]\n'
    )
    config = load_config(folder / "run.toml", ())
    blueprint, chance = build_blueprint(config, load_data(config)), np.random.default_rng(1)
    width = step * 60_000 if step else width_for(np.array([0]), np.array([(window - 1) * 60_000]))
    rows, found = dict[tuple[int, int], Observations](), list[int]()
    with closing(History(folder / "history.sqlite", KEPT * 86_400)) as history:
        for now in range(START, START + days * DAY):
            # With [time], the steps that no longer change are left out, to save time.
            first = (now // step - 6) * step if step else now - window
            minutes = np.arange(first, now)
            steps, counts = np.unique(minutes * 60_000 // width, return_counts=True)
            keys = zip(steps.tolist(), counts.tolist(), strict=True)
            rows = {key: rows.get(key) or cells(chance, *key) for key in keys}
            history.add(
                now * 60.0,
                str(now),
                blueprint,
                head(chance, now, width),
                Observations.joined([*rows.values()]),
            )
            history.annotate(chance.bytes(20 * SENSORS))  # as the web server does, for its charts
            history.thin((now - KEPT * DAY) * 60.0)
            if (now - START) % DAY == DAY - 1:
                found.append(sum(file.stat().st_size for file in folder.glob("history.sqlite*")))
    return found


def cells(chance: np.random.Generator, step: int, count: int) -> Observations:
    sensor, same = np.arange(SENSORS), np.ones(SENSORS)
    average, scatter = chance.normal(22, 2, SENSORS), chance.random(SENSORS) * (count - 1)
    return Observations(
        sensor, step + 0 * sensor, count * same, average, scatter, 0 * same, 0 * sensor, sensor, same < 0
    )


def head(chance: np.random.Generator, now: int, width: int) -> Head:
    numbers = {name: chance.random() for name in ("constant", "variance", "support", "nugget")}
    summary = NetworkSummary(
        epoch=now,
        as_of=now * 60.0,
        converged=True,
        partial=False,
        lost_agents=[],
        sensors_used=SENSORS,
        hyperparameters=numbers,
        standard_errors={"constant": chance.random()},
        kernel={"family": "spherical", "variance": chance.random(), "support": chance.random()},
        noise={"variance": chance.random(), "nugget": chance.random()},
        warnings=[],
    )
    places, histogram = np.arange(SENSORS), chance.integers(0, 100, 64)
    return Head(
        summary=summary, hint={}, changes=(), width=width, places=places, quantities=1, histogram=histogram
    )


if __name__ == "__main__":
    length, failed = int(sys.argv[1]) if len(sys.argv) > 1 else KEPT + 3, False
    for name, case in CASES.items():
        began = time.process_time()
        with tempfile.TemporaryDirectory() as scratch:
            found = sizes(Path(scratch), *case, length)
        full = found[min(KEPT, length) - 1]
        each = (time.process_time() - began) / (length * DAY) * 1e3
        print(
            f"{name}: {full / 1e6:.1f} MB when full, {found[-1] / 1e6:.1f} MB on day {length}; {each:.1f} ms each"
        )
        failed |= found[-1] > min(LARGEST, GROWTH * full)
    sys.exit(int(failed))
