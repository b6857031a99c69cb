"""A user's own algorithm, on every host."""

import asyncio
import inspect
import re
import shlex
from contextlib import nullcontext
from pathlib import Path

import deployed
import numpy as np
import pytest
from traced import SMALL, read
from typer.testing import CliRunner

from fieldmesh.model import FieldmeshError, InputError, RunError
from fieldmesh.protocols import Algorithm, Floats, Message
from fieldmesh.protocols.messages import Letter
from fieldmesh.protocols.network.mailbox import Send
from fieldmesh.runner import run
from fieldmesh.runner.cli import app, console

TUTORIAL = (Path(__file__).parents[3] / "docs/network/laboratory.md").read_text("utf-8")
(MINE,) = re.findall(r"```python\n(.*?)```", TUTORIAL, re.S)


class Note(Message):
    number: int
    pair: tuple[str, float] = ("a", 1.0)
    values: Floats = np.zeros(1)


def with_own(function, reliable=True, trace=None, **sections):
    plugins = {"own": Algorithm(function, messages=[Note], reliable=reliable)}
    options = {"solver": {"algorithm": "own"}} | sections
    return run(SMALL, plugins=plugins, trace=trace, **options)


def done(me):
    me.report(me.start, np.zeros(len(me.sensors)))


def test_messages_come_in_order_as_they_were_sent_and_timeouts_pass():
    seen = {}

    async def own(me):
        values = np.arange(2.0)
        if me.id == "2":
            me.broadcast(Note(number=1, pair=("b", 0.1), values=values))
            values[:] = 7
            me.send("3", Note(number=2))
        seen[me.id] = [await me.receive(timeout=100) for _ in range(2)], me.neighbours, await me.sum([1, 2])
        done(me)

    result = with_own(own)
    ((sender, first), (_, second)), neighbours, total = seen["3"]
    assert (sender, first.pair, first.values.tolist(), second.number) == ("2", ("b", 0.1), [0, 1], 2)
    assert neighbours == ("2", "4") and total.tolist() == [5, 10] and seen["5"][0] == [None, None]
    assert 200 < result.summary.seconds < 205 and result.summary.rounds == 1
    assert "inexact_algorithm" in [notice.code for notice in result.summary.notices]


@pytest.mark.parametrize(("reliable", "fewest", "most"), [(True, 100, 100), (False, 35, 65)])
def test_only_an_unreliable_message_stays_lost(reliable, fewest, most):
    numbers = []

    async def own(me):
        for number in range(100 if me.id == "1" else 0):
            me.broadcast(Note(number=number))
        while heard := await me.receive(timeout=5):
            numbers.append(heard[1].number)
        done(me)

    with_own(own, reliable, faults={"loss": 0.5})
    assert fewest <= len(numbers) <= most


def test_a_message_of_another_class_or_shape_is_dropped(caplog):
    heard = []

    async def own(me):
        for name, fields in (("os.system", {}), ("Note", {"number": "x"}), ("Note", {"number": 3})):
            if me.id == "1":
                me._mailbox.out.append(
                    Send((1,), Letter(epoch=0, reliable=True, name=name, fields=fields, arrays={}))
                )
        heard.extend(await me.gather(timeout=1))
        done(me)

    with_own(own)
    assert [message.number for _, message in heard] == [3] and caplog.text.count("message refused") == 2


async def raises(me):
    await me.sum(1 / (int(me.id) - 3))


async def waits(me):
    await (me.receive() if me.id == "3" else me.sleep(1)) or done(me)


async def sums_alone(me):
    await (me.sum(np.zeros(5)) if me.id == "3" else me.sleep(1)) or done(me)


async def sleeps(me):
    await (asyncio.sleep(1) if me.id == "3" else me.sleep(1))


async def sends_too_far(me):
    await (me.send("5", Note(number=1)) if me.id == "3" else me.sleep(1))


async def diverges(me):
    await (me.report([np.nan], [0]) if me.id == "3" else me.sleep(1))


@pytest.mark.parametrize(
    ("function", "faults", "said"),
    [
        (raises, {}, "ZeroDivisionError"),
        (waits, {}, "deadlock"),
        (waits, {"duplicate": 0.1}, "deadlock"),
        (sums_alone, {}, "deadlock"),
        (sleeps, {}, "may await only"),
        (sends_too_far, {}, "not among the neighbours"),
        (diverges, {}, "not finite"),
    ],
)
def test_a_fault_is_named_with_the_agent_and_the_line(function, faults, said):
    with pytest.raises(FieldmeshError, match=said) as caught:
        with_own(function, faults=faults)
    line = inspect.getsourcelines(function)[1] + 1
    assert "agent 3" in str(caught.value) and f"test_interface.py, line {line}" in str(caught.value)


def test_one_that_never_reports_or_is_no_coroutine_is_refused():
    with pytest.raises(InputError, match="never called report"):
        with_own(lambda me: me.sleep(0))
    with pytest.raises(InputError, match="async def"):
        with_own(lambda me: None)


def test_the_trace_has_iterates_and_messages_by_their_names(tmp_path):
    async def own(me):
        await me.exchange(Note(number=1))
        done(me)

    result = with_own(own, trace=tmp_path / "trace.jsonl")
    lines = read(tmp_path / "trace.jsonl")
    iterate = next(line for line in lines if line.get("type") == "Iterate")
    assert iterate["gamma"] == pytest.approx(result.summary.hyperparameters) and iterate["round"] == 1
    assert any(line.get("message", {}).get("name") == "Note" for line in lines)


def test_the_tutorial_runs_as_it_is_written(tmp_path, monkeypatch):
    assert len(MINE.splitlines()) < 40 and re.findall(r"from (\S+)", MINE) == ["fieldmesh.protocols"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(console, "batch_process", nullcontext)
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/mine.py").write_text(MINE)
    # The first figure has a test of its own, and takes long.
    for command in re.findall(
        r"fieldmesh ((?:example spline|run lab/spline|trace|study) ?[^&\n]*)", TUTORIAL
    ):
        more = ["--workers", "1", "--seeds", "1"] if command.startswith("study") else []
        assert (
            CliRunner().invoke(app.build(), shlex.split(command) + more, catch_exceptions=False).exit_code
            == 0
        )
    for name in ("gossip/convergence.png", "gossip.html", "study/study.pdf"):
        assert (tmp_path / "lab" / name).stat().st_size > 5000
    rows = np.genfromtxt(
        tmp_path / "lab/study/runs.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
    )
    assert len(rows) == 6 and rows["converged"].all()
    assert np.ptp(rows["rmse"]) < 1e-6


@pytest.mark.parametrize(("transport", "algorithm"), [("tcp", "asynchronous"), ("mqtt", "mine")])
def test_it_runs_in_several_processes(tmp_path, transport, algorithm):
    (tmp_path / "mine.py").write_text(MINE)
    config = deployed.write_config(
        tmp_path, plugins={"mine": "mine.py:mine"}, solver={"algorithm": algorithm}
    )
    result = run(config, network={"transport": transport, "processes": 2}, output={"convergence": True})
    np.testing.assert_allclose(
        result.field.mean, run(config, solver={"algorithm": "direct"}).field.mean, atol=1e-6
    )
    last = result.to_frame("convergence").groupby("agent").last()
    assert len(last) == 3 and last.z_error.max() < 1e-6 and last.bytes.min() > 0


def test_a_deadlock_over_tcp_is_named_too(tmp_path):
    (tmp_path / "mine.py").write_text(
        MINE.replace("    while size", "    await me.receive()\n    while size")
    )
    config = deployed.write_config(tmp_path, plugins={"mine": "mine.py:mine"}, solver={"algorithm": "mine"})
    with pytest.raises(RunError, match=r"deadlock: it waits at mine\.py, line 15"):
        run(config, overrides=["network.transport=tcp", "network.processes=1", "live.watchdog=1"])


@pytest.mark.parametrize("algorithm", ["mine", "asynchronous"])
async def test_it_runs_on_deployed_nodes(tmp_path, algorithm):
    (tmp_path / "mine.py").write_text(MINE)
    site = deployed.make(tmp_path, plugins={"mine": "mine.py:mine"}, solver={"algorithm": algorithm})
    async with deployed.nodes(site) as running:
        found = await deployed.settled(running[0])
    np.testing.assert_allclose(found.mean, deployed.expected().mean, atol=1e-6)


async def test_a_deadlock_on_nodes_is_named_in_the_log(tmp_path, caplog):
    (tmp_path / "mine.py").write_text(
        MINE.replace("    while size", "    await me.receive()\n    while size")
    )
    sections = {"plugins": {"mine": "mine.py:mine"}, "solver": {"algorithm": "mine"}, "live": {"watchdog": 1}}
    async with deployed.nodes(deployed.make(tmp_path, **sections)):
        await deployed.until(lambda: "deadlock: it waits at mine.py, line 15" in caplog.text)
