"""One algorithm on one graph, here and in DISROPT: `python -m benchmarks.network.frameworks [PYTHON]`.

PYTHON is an interpreter that has DISROPT, by default this one. It needs Open MPI: `apt-get install openmpi-bin`.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from fieldmesh.protocols import Algorithm, Floats, Message, Participant
from fieldmesh.runner import estimate

from ..measure import show

_AGENTS, _ROUNDS, _STEP = 20, 300, 0.02
_TARGET = 10


class State(Message):
    x: Floats
    tracker: Floats


def in_fieldmesh() -> tuple[float, float]:
    """The seconds of the rounds alone, and the first agent's last x."""
    moments, last = [], {}

    async def tracking(me: Participant) -> None:
        x, tracker = np.zeros(1), -2.0 * me.sensors
        moments.append(time.perf_counter())
        for _ in range(_ROUNDS):
            left, right = await me.exchange(State(x=x, tracker=tracker))
            before, x = x, (x + left.x + right.x) / 3 - _STEP * tracker
            tracker = (tracker + left.tracker + right.tracker) / 3 + 2 * (x - before)
        moments.append(time.perf_counter())
        last[me.sensors[0]] = x.item()
        me.report(x, [0.0])

    estimate(
        np.arange(float(_AGENTS)),
        np.arange(float(_AGENTS)),
        kernel={"family": "spherical", "variance": 1.0, "support": 0.5},
        noise={"variance": 0.1},
        network={"topology": "ring"},
        solver={"algorithm": "tracking"},
        plugins={"tracking": Algorithm(tracking, messages=[State])},
    )
    return max(moments) - min(moments), last[0]


def in_disropt(python: str) -> tuple[float, float]:
    # With more processes than cores, those that wait must give way.
    options = ["--oversubscribe", "--allow-run-as-root", "--mca", "mpi_yield_when_idle", "1"]
    script = Path(__file__).parents[1] / "peers" / "tracking_disropt.py"
    command = ["mpirun", *options, "-np", _AGENTS, python, script, _ROUNDS, _STEP]
    seconds, x = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=True).stdout.split()
    return float(seconds), float(x)


def main() -> None:
    found = {
        "fieldmesh": in_fieldmesh(),
        "DISROPT": in_disropt(sys.argv[1] if sys.argv[1:] else sys.executable),
    }
    rows: list[list[object]] = [
        [name, _ROUNDS / seconds, f"{x:.12f}"] for name, (seconds, x) in found.items()
    ]
    show(
        f"Gradient tracking on a ring of {_AGENTS}",
        ["framework", "rounds a second", "the first agent's x"],
        rows,
    )
    if found["DISROPT"][0] < _TARGET * found["fieldmesh"][0]:
        sys.exit(f"Under {_TARGET} times DISROPT's rate.")


if __name__ == "__main__":
    main()
