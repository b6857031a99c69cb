"""Real nodes, of which one has a wrong clock."""

import asyncio
import time
from contextlib import AsyncExitStack, asynccontextmanager

import pytest
from deployed import (
    AGENTS,
    MODES,
    PATIENCE,
    POINTS,
    READINGS,
    expected,
    make,
    plus,
    result,
    said,
    stored,
    until,
)
from oracle import assert_matches

from fieldmesh.agents import Node

HOURS = 3 * 3600.0


@asynccontextmanager
async def network(folder, mode, errors):
    """`errors` may be changed while it runs. Each node stamps its readings as soon as it has started."""
    site = make(folder, {}, network={"consensus": mode}, live={"window": 600, "every": 0.5})
    async with AsyncExitStack() as stack:
        started = {}
        for agent, sensors in AGENTS.items():
            node = Node(site / agent, clock=lambda agent=agent: time.time() + errors.get(agent, 0))
            started[agent] = await stack.enter_async_context(node)
            for sensor in sensors:
                node.observe(sensor, READINGS[sensor])
        yield started


def whole(summary):
    return summary.sensors_used == 6 and not summary.partial


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("wrong", "error"), [("a", HOURS), ("b", -time.time()), ("c", -HOURS)], ids="abc")
async def test_a_wrong_clock_costs_no_sensor_and_is_named_everywhere(tmp_path, caplog, mode, wrong, error):
    async with network(tmp_path, mode, {wrong: error}) as nodes:
        for node in nodes.values():
            field = await result(
                node, lambda summary: whole(summary) and said(summary, f'"{wrong}"', "Set that clock")
            )
            assert_matches(field, expected(), tolerance=1e-6)
            assert field.summary.as_of == pytest.approx(time.time(), abs=30)
            await until(lambda node=node: len(node.health().problems) == 1)
        nodes[wrong].observe(f"{wrong}1", 2.0, time.time() - 5)
        health = await until(lambda: (found := nodes[wrong].health()).state == "degraded" and found)
        assert health.clock_offset == pytest.approx(error, abs=30) and not health.healthy
    assert "Set that clock" in caplog.text
    assert all(abs(when - time.time()) < 100 for _, when, _ in stored(tmp_path / "site" / wrong))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("error", [HOURS, -time.time()], ids=["ahead", "1970"])
async def test_a_glitch_deletes_nothing_and_the_next_estimate_is_right(tmp_path, mode, error):
    errors = {}
    async with network(tmp_path, mode, errors) as nodes:
        await result(nodes["c"], whole)
        errors["a"] = error
        nodes["a"].observe("a2", 3.0)
        await asyncio.sleep(0.6 * (mode == "share"))  # where it counts from the next multiple of `every`
        for _ in range(2):
            for node in nodes.values():
                field = await node.estimate(POINTS, fresh=True)
                if mode == "share" and field.summary.partial:  # it has just left a window that no peer shared
                    field = await result(node, whole)
                assert_matches(field, expected(plus(a2=[3])), tolerance=1e-6)
            errors.clear()
        await until(lambda: all(node.health().healthy for node in nodes.values()))
    assert len(stored(tmp_path / "site" / "a")) == 4


async def test_a_window_far_ahead_is_overruled_and_costs_no_reading(tmp_path):
    """As a node of the first release calls it, which compares no clocks."""
    async with network(tmp_path, "tree", {}) as nodes:
        await result(nodes["c"], whole)
        epoch = nodes["c"].health().epoch
        nodes["a"]._lifecycle.host.renew(time.time() + HOURS)
        await until(lambda: nodes["c"].health().epoch > epoch)
        assert_matches(await nodes["c"].estimate(POINTS, fresh=False), expected())


async def test_a_node_that_restarts_with_its_clock_set_back_is_let_in_at_once(tmp_path, monkeypatch):
    site = make(tmp_path, live={"timeout": 10 * PATIENCE})
    async with Node(site / "a"), Node(site / "b"):
        async with Node(site / "c") as c:
            await result(c, whole)
        monkeypatch.setattr(time, "time_ns", lambda: int((time.time() - HOURS) * 1e9))
        async with Node(site / "c") as c:
            assert_matches(await result(c, whole), expected())
