import asyncio
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from datetime import UTC, datetime

import numpy as np
import pytest
import structlog
from deployed import (
    PATIENCE,
    POINTS,
    READINGS,
    expected,
    free_port,
    make,
    nodes,
    plus,
    settled,
    until,
    write_config,
)
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.agents import agent as agent_module
from fieldmesh.agents.agent import Agent
from fieldmesh.agents.events import Timer
from fieldmesh.model.errors import InputError, RunError
from fieldmesh.runner import run_async
from fieldmesh.runner.deploy import node_setup

ALONE = {"agents": {"a": ["a1", "a2", "b1", "b2", "c1", "c2"]}}


def alone(folder, readings=READINGS, **sections):
    return (
        make(folder, readings, network=ALONE, deploy={"addresses": {}, "port": free_port()}, **sections) / "a"
    )


async def test_every_node_gives_the_simulators_answer_to_the_bit(tmp_path):
    (tmp_path / "points.csv").write_text("x,y\n" + "".join(f"{x},{y}\n" for x, y in POINTS))
    async with nodes(make(tmp_path, predict={"points": "points.csv"})) as network:
        fields = [await settled(node) for node in network]
        health = network[1].health()
    simulated = await run_async(tmp_path / "run.toml")
    for field in fields:
        assert_matches(field, expected())
        assert field.summary.hyperparameters == simulated.summary.hyperparameters
    assert (health.state, health.live_peers, health.readings, health.readings_used) == (
        "ready",
        ["a", "c"],
        3,
        3,
    )


async def test_an_estimate_counts_what_was_observed_before_it(tmp_path):
    async with nodes(make(tmp_path)) as (a, _, c):
        before = await settled(a)
        assert (await a.estimate(POINTS)).summary.epoch == before.summary.epoch
        a.observe("a1", [4.0, 5.0])
        assert_matches(await a.estimate(POINTS, fresh=False), expected())
        assert_matches(await a.estimate(POINTS), expected(plus(a1=[4, 5])))
        await asyncio.to_thread(c.observe, "c2", 7.0, datetime.now(UTC))
        assert_matches(await a.estimate(POINTS, fresh=True), expected(plus(a1=[4, 5], c2=[7])))


async def test_a_network_starts_with_no_readings_and_an_agent_without_any_relays(tmp_path):
    async with nodes(make(tmp_path, readings={})) as (a, b, c):
        with pytest.raises(RunError, match="no sensor has a reading"):
            await a.estimate(POINTS)
        assert a.health().state == "failed"
        a.observe("a1", 1.0)
        c.observe("c2", 2.0)
        field = await b.estimate(POINTS, fresh=True)
    assert field.summary.sensors_used == 2
    assert_matches(field, expected({"a1": [1.0], "c2": [2.0]}))


async def test_nodes_start_in_any_order_leave_and_rejoin(tmp_path):
    site = make(tmp_path, live={"timeout": 1})
    async with Node(site / "c") as c:
        assert_matches(await settled(c, lost="ab"), expected(without="ab"))
        async with Node(site / "a") as a:
            async with Node(site / "b") as b:
                b.observe("b1", 9.0)
                await b.renew()
                assert_matches(await settled(a), expected(plus(b1=[9])))
            field = await settled(a, lost="bc")
            assert field.summary.partial and a.health().missing_peers == ["b"]
            assert_matches(field, expected(without="bc"))
            async with Node(site / "b"):
                assert_matches(await settled(c), expected(plus(b1=[9])))


async def test_a_node_that_stops_says_so_and_nobody_waits_for_the_time_limit(tmp_path):
    site = make(tmp_path, live={"timeout": 10 * PATIENCE})
    async with nodes(site, "ab") as (a, _):
        async with Node(site / "c"):
            await settled(a)
        assert_matches(await settled(a, lost="c"), expected(without="c"))


async def test_updates_follow_the_periodic_estimates_and_end_with_the_node(tmp_path):
    async with nodes(make(tmp_path, live={"every": 0.1})) as (a, _, c):
        updates = c.updates(POINTS)
        assert_matches(await anext(updates), expected())
        a.observe("a2", 6.0)

        async def moved():
            field = await anext(updates)
            return field if field.mean[0] > expected().mean[0] + 0.01 else None

        assert_matches(await until(moved), expected(plus(a2=[6])))
    assert [field async for field in updates] == []


async def test_a_call_to_estimate_again_gives_every_agent_the_last_parameters_to_start_from(
    tmp_path, monkeypatch
):
    hints, estimate = [], agent_module.estimate_from
    monkeypatch.setattr(
        agent_module, "estimate_from", lambda *given: hints.append(given[2].renewal.hint) or estimate(*given)
    )
    async with nodes(make(tmp_path)) as (a, _, _):
        cold = (await settled(a)).summary
        await a.renew()
        warm = [hint.get("mean.intercept") for hint in hints]
    assert warm == [None] * 3 + [cold.hyperparameters["intercept"]] * 3


async def test_a_node_leaves_the_host_program_as_it_found_it(tmp_path):
    def state():
        return (
            asyncio.all_tasks(),
            [thread for thread in threading.enumerate() if thread.name.startswith("fieldmesh")],
            [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
            (logging.root.level, list(logging.root.handlers), structlog.is_configured()),
        )

    async def serve():
        async with Node(site / "b") as node:
            await node.serve_forever()

    site, before = make(tmp_path), state()
    async with nodes(site) as network:
        await settled(network[0])
        assert state()[2:] == before[2:]
    assert state() == before
    for turns in (0, 1, 3, 10, 100, 1000):  # cancelled while it starts, or soon after
        task = asyncio.create_task(serve())
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
        assert task.cancelled()
        assert state() == before


THREADS = """
import asyncio, sys
from threadpoolctl import threadpool_info
from fieldmesh.agents import Node
from fieldmesh.agents.agent import Agent

def threads():
    return {library["num_threads"] for library in threadpool_info()}

async def main():
    a, b, c = (Node(f"{sys.argv[1]}/{agent}") for agent in "abc")
    async with a, b, c:
        await a.estimate()

handle, at_work, before = Agent.handle, set(), threads()
Agent.handle = lambda agent, event: at_work.update(threads()) or handle(agent, event)
asyncio.run(main())
print(at_work, threads() == before)
"""


def test_nodes_compute_on_one_blas_thread_and_restore_the_hosts_number(tmp_path):
    command, threads = [sys.executable, "-c", THREADS, make(tmp_path)], {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(command, env=os.environ | threads, capture_output=True, text=True, timeout=PATIENCE)
    assert done.stdout == "{1} True\n", done.stderr


async def test_long_work_blocks_neither_the_loop_nor_the_links(tmp_path, monkeypatch):
    release, handle = threading.Event(), Agent.handle

    def slow(agent, event):
        if agent.index == 1 and isinstance(event, Timer):
            release.wait(PATIENCE)
        return handle(agent, event)

    monkeypatch.setattr(Agent, "handle", slow)
    async with nodes(make(tmp_path, live={"timeout": 3})) as (a, _, _):
        with pytest.raises(RunError, match="no estimate in 4 s"):
            await a.estimate(POINTS, timeout=4)
        release.set()
        assert (await settled(a)).summary.epoch == 0


async def test_bad_readings_and_points_are_refused_and_nothing_of_them_is_kept(tmp_path):
    folder = alone(
        tmp_path, readings={}, data={"valid_range": [-5, 50]}, live={"window": 60}, transform={"scale": "log"}
    )
    async with Node(folder) as node:
        for reading, cause in [
            (("a11", 1.0), 'owns no sensor "a11". Did you mean "a1"'),
            (("a1", [1.0, np.nan]), "must be finite"),
            (("a1", None), "must be finite"),
            (("a1", "warm"), "must be numbers"),
            (("a1", [1.0, 51.0]), "51 is outside valid_range"),
            (("a1", [1.0, 2.0], [1.0, 2.0, 3.0]), "one time, or one each"),
            (("a1", 1.0, 1e9), "more than two windows old"),
            (("a1", 1.0, time.time() * 1000), "ahead of the node's clock"),
        ]:
            with pytest.raises(InputError, match=cause):
                node.observe(*reading)
        for points in ([[1, 2, 3]], [[np.inf, 0]], [1, 2, 3]):
            with pytest.raises(InputError, match="point"):
                await node.estimate(points)
        with pytest.raises(InputError, match="within one window"):
            await node.renew(0)
        node.observe("a1", 2.0)
        assert (await node.estimate([0, 0])).median == pytest.approx([2.0])
        assert len((await node.estimate([])).mean) == 0
    async with Node(folder) as node:
        assert node.health().readings == 1


async def test_a_node_that_is_not_running_says_so_and_can_start_again(tmp_path):
    node = Node(alone(tmp_path) / "node.toml")
    with pytest.raises(RunError, match="not running"):
        node.observe("a1", 1.0)
    for _ in range(2):
        async with node:
            with pytest.raises(RunError, match="Is this agent running already"):
                await Node(tmp_path / "site" / "a").__aenter__()
            assert_matches(await node.estimate(POINTS), expected())


async def test_a_node_runs_straight_from_the_config_of_a_run(tmp_path):
    config = write_config(tmp_path)
    a, b, c = (Node(node_setup(config, agent)) for agent in "abc")
    async with a, b, c:
        assert_matches(await settled(b), expected())
    assert (tmp_path / "run.state" / "b.sqlite").exists()
