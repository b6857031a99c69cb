import asyncio

import pytest
from deployed import MODES, PATIENCE, POINTS, expected, make, nodes, result, said, settled, until
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.agents.node.peers import Damping
from fieldmesh.transport.endpoint import Endpoint


@pytest.mark.parametrize("mode", MODES)
async def test_a_node_in_a_crash_loop_is_held_off_and_named_until_it_stays_up(
    tmp_path, monkeypatch, caplog, mode
):
    site = make(tmp_path, network={"consensus": mode}, live={"timeout": 10 * PATIENCE, "every": 0.5})

    async def vanish(*_):
        """Like a process that is killed, it says no farewell."""

    async def crash_loop():
        while True:
            async with Node(site / "c") as c:
                c._lifecycle.host.worker._work = lambda _: []  # it never gets as far as an estimate
                await until(lambda: c.health().live_peers)
                await asyncio.sleep(0.2)

    monkeypatch.setattr(Endpoint, "_leave", vanish)
    async with nodes(site, "ab") as (a, b):
        looping = asyncio.create_task(crash_loop())
        try:
            await result(a, lambda summary: said(summary, "c keeps going down"))
            for _ in range(5):
                field = await a.estimate(POINTS, fresh=True, timeout=PATIENCE)
                assert_matches(field, expected(without="c"), tolerance=1e-6)
                assert field.summary.lost_agents == ["c"]
            # On a busy machine one life may last long enough to end the hold, until the next fall.
            await until(lambda: b.health().held_peers == ["c"] and not a.health().healthy)
        finally:
            looping.cancel()
            await asyncio.gather(looping, return_exceptions=True)
        async with Node(site / "c") as c:
            for node in (c, a):
                assert_matches(await settled(node), expected(), tolerance=1e-6)
            await until(lambda: a.health().healthy)
    assert "crash loop" in caplog.text


@pytest.mark.parametrize(("period", "held"), [(5, True), (60, True), (150, False)])
def test_a_peer_is_held_for_as_long_as_it_falls_often(period, held):
    damping, seen = Damping(timeout=20), set()
    for now in range(3000):
        if now % period == 0:
            damping.turn(1, False, now)
            damping.turn(1, True, now)
        damping.release(now)
        if now > 2 * period:
            seen.add(1 in damping.held)
    assert seen == {held}
    damping.release(3000 + 2 * period)
    assert not damping.held
