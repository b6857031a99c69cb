"""This code beside another release: are the files the same, and what do the same jobs cost?

`python -m benchmarks.release OTHER/.venv/bin/python`, where OTHER is a checkout in which `make demo` has run.
It exits with 1 if a run with the kernel and noise given writes other bytes.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from fieldmesh import configs

from . import standard
from .measure import show

DATA = Path(os.environ.get("FIELDMESH_DATA", "../shared/data")).absolute()
EXAMPLES = Path(configs.__file__).parent
_GIVEN = ("kernel.family=spherical", "kernel.variance=0.59", "kernel.support=897", "noise.variance=0.05")
_REPEATS = 3


def cpu_seconds(python: str, *arguments: object) -> float:
    """Of the command and its processes. Unlike the time on the clock, it holds on a busy machine."""

    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    start = spent()
    command = [python, "-m", "fieldmesh.runner.cli", *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, cwd=tempfile.gettempdir())
    return spent() - start


def same_files(other: str, work: Path, source: Path, *settings: str) -> bool:
    """A later release may add columns, but only after the old ones."""
    flags = [part for setting in settings for part in ("--set", setting)]
    for python, out in ((sys.executable, "ours"), (other, "theirs")):
        cpu_seconds(python, "run", source, "--no-plot", "--out", work / out, *flags)
    return all(
        ours == theirs or ours.startswith(theirs + b",")
        for name in ("field.csv", "sensors.csv")
        for ours, theirs in zip(
            (work / "ours" / name).read_bytes().splitlines(),
            (work / "theirs" / name).read_bytes().splitlines(),
            strict=True,
        )
    )


def compare_files(other: str, work: Path) -> bool:
    listed = subprocess.check_output([other, "-m", "fieldmesh.runner.cli", "example"], text=True, cwd=work)
    names = [line.split()[0] for line in listed.splitlines()]
    jobs = {name: (EXAMPLES / f"{name}.toml",) for name in names}
    meuse = (DATA / "meuse/readings.csv",)
    jobs |= {"meuse, fitted": meuse, "meuse, given": (*meuse, *_GIVEN)}
    transports = ("memory", "tcp", "mqtt")
    same = {
        name: [same_files(other, work, *job, f"network.transport={transport}") for transport in transports]
        for name, job in jobs.items()
    }
    rows = [[name, *("same" if each else "differs" for each in found)] for name, found in same.items()]
    show("field.csv and sensors.csv", ["run", *transports], rows)
    return all(same["meuse, given"])


def compare_costs(other: str, work: Path) -> None:
    jobs = {"--help": ("--help",)} | {
        f"standard job, {size:,} sensors": (
            "run",
            standard.write(work, size) / "job.toml",
            "--no-plot",
            "--out",
            work / "out",
        )
        for size in (500, 50_000)
    }
    rows: list[list[object]] = []
    for name, arguments in jobs.items():
        turns = [[cpu_seconds(each, *arguments) for each in (sys.executable, other)] for _ in range(_REPEATS)]
        ours, theirs = map(min, zip(*turns, strict=True))
        rows.append([name, ours, theirs, ours / theirs])
    show("CPU seconds, the least of three", ["job", "this code", "the other", "ratio"], rows)


def main(other: str) -> None:
    with tempfile.TemporaryDirectory() as work:
        same = compare_files(other, Path(work))
        compare_costs(other, Path(work))
    if not same:
        sys.exit("With the kernel and noise given, the files differ.")


if __name__ == "__main__":
    main(str(Path(sys.argv[1]).absolute()))
