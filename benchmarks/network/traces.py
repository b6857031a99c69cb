"""What recording adds to a run's time, and whether memory grows with a trace's length.

Run it with `python -m benchmarks.network.traces`. It exits with 1 if a figure is past its target.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from fieldmesh import configs

from .. import standard
from ..measure import FIELDMESH, measure, show

TURNS = 5
TIME_TARGET = 2.0
MEMORY_TARGET = 1.1
EXAMPLES = Path(configs.__file__).parent
LONG_RUN = Path(__file__).with_name("traces_long_run.py")


def in_turns(commands: list[tuple[object, ...]], work: Path) -> list[float]:
    """The first command's seconds, and the ratio of each other one to it, as medians over the turns.

    A ratio is taken within one turn, since a shared machine changes its speed from one minute to the next.
    """

    def once(command: tuple[object, ...]) -> float:
        start = time.perf_counter()
        subprocess.run(list(map(str, command)), cwd=work, capture_output=True, check=True)
        return time.perf_counter() - start

    turns = [list(map(once, commands)) for _ in range(TURNS)]
    figures = [[first, *(other / first for other in others)] for first, *others in turns]
    return list(map(statistics.median, zip(*figures, strict=True)))


def recording_cost(work: Path) -> float:
    """Prints each run's time, and its ratio with a trace. Gives the highest ratio."""
    small, large = (standard.write(work, sensors) / "job.toml" for sensors in (500, 20_000))
    jobs = {
        "temperature": [EXAMPLES / "temperature.toml"],
        "spline, 50% loss": [EXAMPLES / "spline.toml", "--set", "faults.loss=0.5"],
        "meadow (relayed)": [EXAMPLES / "meadow.toml"],
        "500 agents": [small],
        "50 agents, TCP": [small, "--set", "network.transport=tcp", "--set", "network.agents=50"],
        "20,000 sensors, grouped": [large],
    }
    rows: list[list[object]] = []
    ratios: list[float] = []
    for name, arguments in jobs.items():
        command = (*FIELDMESH, "run", *arguments, "--no-plot")
        traces = work / "trace.jsonl", work / "trace.jsonl.gz"
        bare, *traced = in_turns([command, *((*command, "--trace", trace) for trace in traces)], work)
        rows.append([name, bare])
        ratios += traced
        for trace, ratio in zip(traces, traced, strict=True):
            rows[-1] += [ratio, trace.stat().st_size / 1e6]
    show("Recording", ["run", "seconds", "× with a trace", "MB", "× with gzip", "MB"], rows)
    return max(ratios)


def memory_growth(work: Path) -> float:
    """Prints peak memory at one and at ten times the length. Gives the highest ratio."""
    config, trace = standard.write(work, 200) / "job.toml", work / "long.jsonl"
    peaks: list[list[float]] = []
    rows: list[list[object]] = []
    for epochs in (1, 10):
        peaks.append([measure(sys.executable, LONG_RUN, config, trace, epochs, cwd=work).megabytes])
        peaks[-1] += [
            measure(*FIELDMESH, command, trace, cwd=work).megabytes for command in ("replay", "trace")
        ]
        rows.append([epochs, trace.stat().st_size / 1e6, *peaks[-1]])
    show("Peak memory in MB, 200 agents", ["epochs", "trace", "recording", "replay", "trace command"], rows)
    return max(long / short for short, long in zip(*peaks, strict=True))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        slower, larger = recording_cost(Path(folder)), memory_growth(Path(folder))
    print(f"\nTime with a trace: at most {slower:.2f} times (target {TIME_TARGET}).")
    print(f"Memory at ten times the length: at most {larger:.2f} times (target {MEMORY_TARGET}).")
    sys.exit(slower > TIME_TARGET or larger > MEMORY_TARGET)


if __name__ == "__main__":
    main()
