"""Whole-process time and peak memory."""

import contextlib
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil

FIELDMESH = (sys.executable, "-m", "fieldmesh.runner.cli")
_REPEATS, _ENOUGH_SECONDS = 5, 20


class Cost(NamedTuple):
    seconds: float
    megabytes: float


class Stopped(Exception):
    """The command reached its limit of CPU time."""


def measure(*command: object, cwd: Path) -> Cost:
    """The quickest of up to five runs, and the highest peak. A slow command is run once."""
    costs: list[Cost] = []
    while len(costs) < _REPEATS and sum(cost.seconds for cost in costs) < _ENOUGH_SECONDS:
        costs.append(_once([str(part) for part in command], cwd))
    return Cost(min(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))


def measure_cpu(*command: object, cwd: Path, limit: int | None = None) -> Cost:
    """One run. Its seconds are those of the CPU in all its processes, which hold on a busy machine too.

    After `limit` of them in one process, it raises `Stopped`.
    """
    before = os.times()
    megabytes = _once([str(part) for part in command], cwd, limit).megabytes
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return Cost(seconds, megabytes)


def _once(command: list[str], cwd: Path, limit: int | None = None) -> Cost:
    """The peaks of all its processes are added up, so pages that they share count more than once."""

    def set_limit() -> None:
        if limit:
            resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))

    peaks: dict[int, int] = {}
    with (cwd / "log.txt").open("w") as log:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=cwd, stdout=log, stderr=log, preexec_fn=set_limit)
        while process.poll() is None:
            for pid in _family(process.pid):
                peaks[pid] = _peak_kilobytes(pid) or peaks.get(pid, 0)
            time.sleep(min(0.01 + (time.perf_counter() - start) / 500, 0.1))
        seconds = time.perf_counter() - start
    if limit and process.returncode == -signal.SIGKILL and seconds >= limit:
        raise Stopped
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{(cwd / 'log.txt').read_text()}")
    return Cost(seconds, sum(peaks.values()) / 1000)


def _family(pid: int) -> list[int]:
    with contextlib.suppress(OSError):  # psutil would scan every process, and take time from the one measured
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return [pid, *(member for child in children for member in _family(int(child)))]
    with contextlib.suppress(psutil.Error):
        return [pid, *(child.pid for child in psutil.Process(pid).children(recursive=True))]
    return []


def _peak_kilobytes(pid: int) -> int:
    with contextlib.suppress(OSError, IndexError):
        return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    with contextlib.suppress(psutil.Error):  # where there is no /proc
        return psutil.Process(pid).memory_info().rss // 1000
    return 0


def has_gstat() -> bool:
    probe = ["Rscript", "-e", "library(gstat)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(probe, capture_output=True, check=False).returncode
    )


def show(title: str, header: list[str], rows: list[list[object]]) -> None:
    """Print a table in Markdown."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
