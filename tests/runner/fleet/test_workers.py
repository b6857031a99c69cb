"""Grouped agents on several cores."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux only")

CONFIG = """
synthetic = { truth = "sin(x / 3) + y / 20", sensors = 600, bounds = [[0, 25], [0, 25]], counts = [1, 3] }
kernel = { family = "spherical", variance = 1, support = 2.5 }
noise = { variance = 0.1 }
network = { agents = 5, radio_range = 2 }
predict = { grid = [30, 30] }
"""


def test_the_number_of_processes_changes_no_byte(cli, tmp_path):
    (tmp_path / "run.toml").write_text(CONFIG)
    for processes in (1, 3):
        done = cli(
            "run", "run.toml", "--no-plot", "--out", processes, "--set", f"network.processes={processes}"
        )
        assert done.returncode == 0, done.stderr
    for name in ("field.csv", "sensors.csv", "summary.json"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "3" / name).read_bytes()


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@pytest.mark.parametrize("victim", ["worker", "runner", "interrupt"])
def test_no_process_outlives_a_run_that_is_cut_short(tmp_path, victim):
    (tmp_path / "run.toml").write_text(CONFIG.replace("[30, 30]", "[1500, 1500]"))
    command = [
        sys.executable,
        "-m",
        "fieldmesh.runner.cli",
        "run",
        "run.toml",
        "--set",
        "network.processes=2",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as runner:
        children = Path(f"/proc/{runner.pid}/task/{runner.pid}/children")
        workers = wait_until(lambda: len(found := children.read_text().split()) == 2 and found)
        target = int(workers[0]) if victim == "worker" else runner.pid
        os.kill(target, signal.SIGINT if victim == "interrupt" else signal.SIGKILL)
        _, errors = runner.communicate(timeout=60)
    wait_until(lambda: not any(map(running, workers)))
    assert runner.returncode != 0 and "Traceback" not in errors
    assert ("a worker process died" in errors) == (victim == "worker")
