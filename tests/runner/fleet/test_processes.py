import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from deployed import FIELDMESH, PATIENCE, POINTS, expected, free_port, process, until, write_config
from oracle import assert_matches

from fieldmesh import configs
from fieldmesh.model.errors import InputError, RunError
from fieldmesh.runner import run, run_async
from fieldmesh.runner.config import load_config
from fieldmesh.runner.fleet import broker, processes
from fieldmesh.runner.fleet.assembly import assemble
from fieldmesh.runner.fleet.processes import open_processes
from fieldmesh.runner.fleet.responses import collect
from fieldmesh.runner.job import prepare

needs_proc = pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="lists processes through /proc")


def assert_same(found, wanted):
    for name, column in wanted.field.columns().items():
        assert found.field.columns()[name].tobytes() == column.tobytes(), name
    assert found.sensors.z_ml.tobytes() == wanted.sensors.z_ml.tobytes()
    assert found.summary == wanted.summary


@pytest.fixture(scope="module")
def meuse(data):
    config = {
        "data": {"readings": data / "meuse" / "readings.csv"},
        "kernel": {"family": "spherical", "variance": 0.59, "support": 874},
        "noise": {"variance": 0.04},
        "predict": {"points": data / "meuse" / "grid.csv"},
    }
    return config, run(config, network={"agents": "per-sensor"})


@pytest.fixture
def small(tmp_path):
    (tmp_path / "points.csv").write_text("x,y\n" + "".join(f"{x},{y}\n" for x, y in POINTS))
    return write_config(tmp_path, predict={"points": "points.csv"})


@pytest.mark.parametrize("transport", ["tcp", "mqtt"])
def test_meuse_in_four_processes_equals_the_simulator_to_the_bit(meuse, transport):
    config, simulated = meuse
    assert simulated.summary.agents == 155
    assert_same(run(config | {"network": {"transport": transport, "processes": 4}}), simulated)


def test_a_users_own_mean_with_a_fitted_kernel_runs_over_tcp():
    config, settings = Path(configs.__file__).with_name("rod.toml"), ["kernel={}", "network.agents=2"]
    simulated = run(config, overrides=settings)
    assert "kernel.support" in simulated.summary.fitted
    assert_same(run(config, overrides=[*settings, "network.transport=tcp"]), simulated)


def test_without_mosquitto_a_run_starts_amqtt(small, monkeypatch):
    monkeypatch.setattr(broker, "find_mosquitto", lambda: None)
    assert_matches(run(small, overrides=["network.transport=mqtt", "network.processes=2"]).field, expected())


async def test_each_process_gets_only_its_own_readings_and_the_others_outlive_one(small, monkeypatch):
    given, write = [], processes.write
    monkeypatch.setattr(
        processes,
        "write",
        lambda pipe, sent: given.append(getattr(sent, "assignment", None)) or write(pipe, sent),
    )
    job = prepare(load_config(small, ["network.transport=tcp", "network.processes=3"]))
    async with open_processes(job) as fleet:
        await fleet.settle()
        os.kill(fleet.pids[2], signal.SIGKILL)
        result = assemble(
            job.blueprint, await collect(fleet, job.blueprint, job.points), await fleet.traffic()
        )
    owned = [[np.unique(batch.sensors).tolist() for _, batch in start.readings] for start in given if start]
    assert owned == [[[0, 1]], [[2, 3]], [[4, 5]]]
    assert result.summary.lost_agents == ["c"]
    assert_matches(result.field, expected(without="c"))


def stat(pid):
    """The state and the parent of a process."""
    try:
        state, above = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:2]
    except OSError:
        return "X", 0
    return state, int(above)


def descendants(pid):
    children = [int(name) for name in os.listdir("/proc") if name.isdigit() and stat(name)[1] == pid]
    return [*children, *(each for child in children for each in descendants(child))]


@needs_proc
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda stop: stop.name)
async def test_a_run_that_is_stopped_leaves_no_process_behind(small, tmp_path, stop):
    long = ["network.transport=mqtt", "network.processes=1", "predict={grid=[1500,1500]}"]
    command = [
        *FIELDMESH,
        "run",
        small,
        "--no-plot",
        *(word for setting in long for word in ("--set", setting)),
    ]
    count = 2 + bool(broker.find_mosquitto())
    with process(*command, cwd=tmp_path, stderr=subprocess.PIPE, start_new_session=True) as running:
        started = await until(lambda: len(found := descendants(running.pid)) >= count and found, pause=0.1)
        os.killpg(running.pid, stop)  # as a terminal does
        assert running.wait(PATIENCE) != 0
        await until(lambda: all(stat(pid)[0] in "XZ" for pid in started))
        assert b"Traceback" not in running.stderr.read()


async def test_what_cannot_work_is_refused_before_any_process_starts(small, monkeypatch):
    monkeypatch.setattr(processes.Processes, "start", None)
    mqtt = ["network.transport=mqtt"]
    with pytest.raises(RunError, match="Cannot reach the broker"):
        await run_async(small, overrides=[*mqtt, f"network.broker=mqtt://127.0.0.1:{free_port()}"])
    with pytest.raises(InputError, match="no broker URL"):
        await run_async(small, overrides=[*mqtt, "network.broker=localhost"])
    with pytest.raises(InputError, match="passed as an object"):
        await run_async(small, overrides=mqtt, plugins={"mine": object()})
    monkeypatch.setattr(broker, "find_mosquitto", lambda: None)
    monkeypatch.setattr(broker, "find_spec", lambda _: None)
    with pytest.raises(InputError, match="needs a broker"):
        await run_async(small, overrides=mqtt)
