"""A replay needs nothing but the trace, and writes what the run wrote."""

import os
import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from deployed import FIELDMESH
from traced import LOSSY, SMALL, files, files_of, find, read, record, replay, write

from fieldmesh import configs
from fieldmesh.model.errors import InputError
from fieldmesh.runner import run

EXAMPLES = Path(configs.__file__).parent


def assert_replays(trace):
    replayed = replay(trace, tolerance=0.0)
    assert files_of(replayed, trace.parent) == files(trace.parent / "run")
    assert not replayed.notices
    return replayed


def test_the_commands_give_the_same_files_and_the_same_picture(cli, tmp_path):
    shutil.copy(EXAMPLES / "spline.toml", tmp_path)
    assert cli("run", "spline.toml", "--trace", "night.jsonl.gz").returncode == 0
    (tmp_path / "spline.toml").unlink()
    done = cli("replay", "night.jsonl.gz", "--exact", "--out", "again")
    assert (done.returncode, done.stderr) == (0, "")
    assert "of 12 agent(s)" in done.stdout
    assert "bit for bit" in done.stdout
    assert files(tmp_path / "again") == files(tmp_path / "out")
    assert (tmp_path / "again" / "field.png").read_bytes() == (tmp_path / "out" / "field.png").read_bytes()


def test_the_temperature_scenario_replays_to_the_byte(tmp_path):
    assert_replays(record(tmp_path, EXAMPLES / "temperature.toml"))


def test_meuse_replays_to_the_byte_after_its_files_are_gone(data, tmp_path):
    inputs = shutil.copytree(data / "meuse", tmp_path / "meuse", copy_function=shutil.copyfile)
    config = {
        "data": {"readings": inputs / "readings.csv"},
        "kernel": {"family": "spherical", "variance": 0.149, "support": 873},
        "noise": {"variance": 0.0798},
        "mean": {"covariates": ["sqrt(dist)"]},
        "predict": {"points": inputs / "grid.csv"},
    }
    trace = record(tmp_path, config, "meuse.jsonl.gz")
    inputs.chmod(0o700)
    shutil.rmtree(inputs)
    assert len(assert_replays(trace).tally.agents) == 155


@pytest.mark.parametrize(
    "faults",
    [
        LOSSY,
        {"loss": 0.2, "crash": [{"agent": "1", "after_messages": 20, "restart_after": 3}]},
        {"partition": [{"agents": ["1", "2"], "start": 0.05}]},
    ],
    ids=["crash", "restart", "partition"],
)
def test_a_run_with_faults_replays_to_the_byte(tmp_path, faults):
    trace = record(tmp_path, SMALL | {"faults": faults})
    assert_replays(trace)
    assert find(read(trace), "LinkChange", up=False)


@pytest.mark.parametrize("transport", ["tcp", "mqtt"])
def test_a_run_in_several_processes_leaves_one_trace_that_replays_to_the_byte(small, tmp_path, transport):
    network = SMALL["network"] | {"transport": transport, "processes": 2}
    trace = record(tmp_path, SMALL | {"network": network}, "trace.jsonl.gz")
    assert {path.name for path in tmp_path.iterdir()} == {"trace.jsonl.gz", "run"}
    assert_replays(trace)
    assert files(tmp_path / "run")["field.csv"] == files(small.parent / "run")["field.csv"]
    assert "127.0.0.1" not in str(read(trace))


def test_grouped_agents_on_several_cores_leave_one_trace_that_replays_to_the_byte(cli, tmp_path):
    synthetic = {"truth": "sin(x)", "sensors": 2000, "bounds": [[0, 900]]}
    config = SMALL | {"synthetic": synthetic, "network": {"agents": 2, "processes": 2}}
    (tmp_path / "job.toml").write_text(tomli_w.dumps(config))
    assert cli("run", "job.toml", "--trace", "trace.jsonl", "--out", "run", "--no-plot").returncode == 0
    assert not list(tmp_path.glob("*.part*"))
    assert_replays(tmp_path / "trace.jsonl")


def test_the_parts_that_a_killed_runner_leaves_replay_together(small, tmp_path, monkeypatch):
    def killed(parts):
        raise SystemExit

    monkeypatch.setattr("fieldmesh.runner.traces.record._merged", killed)
    with pytest.raises(SystemExit):
        record(tmp_path, SMALL | {"network": SMALL["network"] | {"transport": "tcp", "processes": 2}})
    left = sorted(tmp_path.iterdir())
    assert [path.name for path in left] == ["trace.jsonl", "trace.part1.jsonl", "trace.part2.jsonl"]
    for paths in (left, left[1:]):
        replayed = replay(*paths, tolerance=0.0)
        assert files_of(replayed, tmp_path)["field.csv"] == files(small.parent / "run")["field.csv"]


def test_one_seed_gives_one_trace_and_recording_changes_no_result(small, tmp_path):
    assert record(tmp_path).read_bytes() == small.read_bytes()
    run(SMALL, out=tmp_path / "unrecorded", plot=False)
    assert files(tmp_path / "unrecorded") == files(small.parent / "run")


def test_one_agent_replays_alone_from_the_whole_trace_or_from_its_own_lines(small, lines, tmp_path):
    agent = find(lines, "Answer")[1]["agent"]
    own = write(tmp_path / "own.jsonl", [line for line in lines if line.get("agent", agent) == agent])
    whole = replay(small).result.field
    for replayed in (replay(small, agent=agent, tolerance=0.0), replay(own, agent=agent, tolerance=0.0)):
        assert replayed.tally.agents == {agent}
        assert replayed.result.sensors.ids == (agent,)
        assert "a part of the result" in replayed.result.summary.warnings[0]
        assert len(replayed.result.field.mean)
        assert np.isin(replayed.result.field.mean, whole.mean).all()
    with pytest.raises(InputError, match='no agent "9"'):
        replay(small, agent="9")


def test_the_trace_of_a_failed_run_replays_and_tells_of_the_failure(tmp_path):
    mean = {"kind": "formula", "formula": "log(x - a)", "parameters": {"a": [10, 20]}}
    with pytest.raises(InputError) as failure:
        record(tmp_path, SMALL | {"mean": mean})
    replayed = replay(tmp_path / "trace.jsonl", tolerance=0.0)
    assert (replayed.divergence, replayed.result, replayed.failure) == (None, None, str(failure.value))


def test_a_plug_in_is_only_named_and_its_code_must_come_from_the_command_line(cli, tmp_path):
    shutil.copy(EXAMPLES / "rod.toml", tmp_path)
    (tmp_path / "rod.py").write_text((EXAMPLES / "rod.py").read_text() + "\nprint('rod.py has run')\n")
    trace = record(tmp_path, tmp_path / "rod.toml", overrides=["network.agents=2", "solver.starts=2"])
    assert b"rod.py" not in trace.read_bytes()
    refused = cli("replay", trace)
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "--plugin" in refused.stderr
    assert (
        files_of(replay(trace, tolerance=None), tmp_path)["field.csv"] == files(tmp_path / "run")["field.csv"]
    )
    assert cli("replay", trace, "--plugin", "rod=rod.py:rod", "--exact", "--no-plot").returncode == 0
    assert files(tmp_path / "replayed") == files(tmp_path / "run")


@pytest.mark.parametrize(
    "change",
    [
        lambda header, path: header["blueprint"]["model"].update(plugins={"bait": f"{path}:run"}),
        lambda header, path: header["blueprint"]["model"]["kernel"].update(family=f"{path}:run"),
        lambda header, path: header["run"].update(truth=f"exec(open('{path}').read())"),
    ],
)
def test_code_that_a_trace_names_is_never_run(lines, tmp_path, change):
    bait = tmp_path / "bait.py"
    bait.write_text(f"open({str(tmp_path / 'taken')!r}, 'w')")
    change(lines[0], bait)
    with pytest.raises(InputError, match="line 1"):
        replay(write(tmp_path / "edited.jsonl", lines))
    assert not (tmp_path / "taken").exists()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="chooses among the x86 kernels of OpenBLAS")
def test_a_gateway_replays_on_a_machine_that_rounds_otherwise(tmp_path):
    synthetic = {"truth": "sin(x / 3)", "sensors": 400, "bounds": [[0, 9], [0, 9]]}
    kernel = SMALL["kernel"] | {"support": 1.5}
    trace = record(tmp_path, SMALL | {"synthetic": synthetic, "kernel": kernel, "network": {"agents": 4}})
    done = subprocess.run(
        [*FIELDMESH, "replay", trace, "--agent", find(read(trace), "Report")[1]["agent"], "--no-plot"],
        env=os.environ | {"OPENBLAS_CORETYPE": "Nehalem"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    if "bit for bit" in done.stdout:
        pytest.skip("this BLAS rounds no differently when asked to")
    assert "within the tolerance" in done.stdout
