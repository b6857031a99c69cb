"""Records the sample traces of the present revision of the algorithms: python tests/helpers/trace_samples.py

Those of a revision that has been released are kept for ever. --replace is for one that has not.
"""

import math
import shutil
import sys
import tempfile
from pathlib import Path

from traced import LOSSY, SMALL, record

from fieldmesh.agents.blueprint import REVISION

SAMPLES = Path(__file__).parents[1] / "runner" / "traces" / "samples"
_PLANE = {
    "synthetic": {"truth": "sin(x) + cos(y)", "sensors": 12, "bounds": [[0, 4], [0, 3]], "noise": 0.05},
    "network": {"agents": 2},
    "predict": {"grid": 2},
}
_GIVEN = {"kernel": SMALL["kernel"], "noise": SMALL["noise"]}
_POISSON = {
    "kind": "poisson",
    "mesh": "sensors",
    "source": "-a**3",
    "boundary": [3, 2],
    "parameters": {"a": [0.1, 2]},
}
_CELLS = [(sensor, hour) for sensor in range(5) for hour in range(8) if (sensor + hour) % 7]
_LOG = {
    "x": [float(sensor) for sensor, _ in _CELLS],
    "time": [f"2021-03-01T{hour:02}:30:00Z" for _, hour in _CELLS],
    "value": [
        10 + math.sin(sensor / 2 + hour / 3) + math.sin(97 * sensor * hour) / 9 for sensor, hour in _CELLS
    ],
}

# Between them they take each way through the protocols.
CONFIGS = {
    "faults": SMALL | {"faults": LOSSY},
    "gossip": _PLANE | _GIVEN | {"network": {"agents": 3, "consensus": "gossip"}},
    "poisson": SMALL | {"mean": _POISSON, "solver": {"starts": 2}, "network": {"agents": 2}},
    "fitted": _PLANE,
    "neighbours": _PLANE | _GIVEN | {"solver": {"method": "neighbours"}, "network": {"agents": 3}},
    "share": SMALL | {"network": {"radio_range": 1.6, "consensus": "share"}},
    "tensor": _PLANE | _GIVEN | {"mean": {"kind": "spline", "knots_per_axis": [2, 2]}},
    "time": {
        "data": {"readings": _LOG},
        "time": {"step": "1h", "ahead": "1h"},
        "network": {"agents": 2},
        "predict": {"grid": 2},
    },
}


def main():
    folder = SAMPLES / f"revision-{REVISION}"
    if folder.exists() and "--replace" not in sys.argv:
        sys.exit(f"{folder} exists. Raise REVISION in agents/blueprint.py first.\n\n{__doc__}")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for name, config in CONFIGS.items():
        with tempfile.TemporaryDirectory() as scratch:
            trace = record(Path(scratch), config, f"{name}.jsonl.gz")
            shutil.copyfile(trace, folder / trace.name)
            shutil.copyfile(trace.parent / "run" / "field.csv", folder / f"{name}.field.csv")
    print("Wrote", folder)


if __name__ == "__main__":
    main()
