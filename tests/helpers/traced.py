"""Makes, edits and replays traces, for the tests."""

import gzip
import json

from fieldmesh.runner import run
from fieldmesh.runner.cli.replay import TOLERANCE
from fieldmesh.runner.traces.replay import replay_traces
from fieldmesh.runner.writing import write_result

FILES = ("field.csv", "sensors.csv", "summary.json")
SMALL = {
    "synthetic": {"truth": "3 + sin(x)", "positions": [0, 1, 2, 3, 4.5], "counts": [3, 1, 2]},
    "kernel": {"family": "wendland", "variance": 1.0, "support": 2.5},
    "noise": {"variance": 0.1},
    "network": {"radio_range": 1.6},
    "predict": {"grid": 7},
}
LOSSY = {
    "loss": 0.3,
    "duplicate": 0.05,
    "delay": [0.001, 0.05],
    "crash": [{"agent": "5", "after_messages": 9}],
}


def record(folder, config=SMALL, name="trace.jsonl", **options):
    """Runs the config. Its files go into the folder "run", beside the trace."""
    run(config, trace=folder / name, out=folder / "run", plot=False, **options)
    return folder / name


def replay(*paths, tolerance=TOLERANCE, **options):
    return replay_traces(paths, tolerance=tolerance, **options)


def files(folder):
    return {name: (folder / name).read_bytes() for name in FILES}


def files_of(replayed, folder):
    assert replayed.divergence is None
    write_result(replayed.result, folder / "replayed", replayed.output, plot=False)
    return files(folder / "replayed")


def read(path):
    data = path.read_bytes()
    return [
        json.loads(line) for line in (gzip.decompress(data) if path.suffix == ".gz" else data).splitlines()
    ]


def write(path, lines):
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


def find(lines, type, kind=None, skip=0, **fields):
    """The number and the content of a line of that type, with a message of that kind, and those fields."""
    found = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.get("type") == type
        and kind in (None, line.get("message", {}).get("kind"))
        and fields.items() <= line.items()
    ]
    return found[skip]
