"""A copy of a gateway's folder is switched on beside the gateway."""

import asyncio
import shutil
from contextlib import AsyncExitStack

import pytest
from deployed import PATIENCE, POINTS, expected, free_port, make, mosquitto, nodes, settled, until
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.model.errors import InputError


def bench_copy(site, agent, folder):
    """On another machine, so that its port is free."""
    config = shutil.copytree(site / agent, folder) / "node.toml"
    listen = f'[tcp]\nlisten = "127.0.0.1:{free_port()}"\n\n[tcp.addresses]'
    config.write_text(config.read_text().replace("[tcp.addresses]", listen))
    return folder


@pytest.mark.parametrize(("transport", "mode"), [("tcp", "tree"), ("tcp", "share"), ("mqtt", "tree")])
async def test_the_first_keeps_its_place_and_all_name_the_twin(tmp_path, transport, mode):
    port = free_port()
    network = {"consensus": mode, "transport": transport, "broker": f"mqtts://127.0.0.1:{port}"}
    site = make(tmp_path, network=network, live={"timeout": PATIENCE})
    async with AsyncExitStack() as stack:
        if transport == "mqtt":
            await stack.enter_async_context(mosquitto(site, port))
        network = await stack.enter_async_context(nodes(site))
        await settled(network[0])
        await until(lambda: all(node.health().healthy for node in network))
        epochs = [node.health().epoch for node in network]
        with pytest.raises(InputError, match="Two nodes have one id"):
            async with Node(bench_copy(site, "a", tmp_path / "bench")) as twin, asyncio.timeout(PATIENCE):
                twin.observe("a1", [30.0] * 50)
                await twin.serve_forever()
        assert mode == "share" or [node.health().epoch for node in network] == epochs
        for node in network:
            named = await until(lambda node=node: node.health().problem_notices)
            assert {(notice.code, notice.twin_of) for notice in named} == {("twin", "a")}
            field = await node.estimate(POINTS, fresh=True)
            assert_matches(field, expected())
            assert not field.summary.partial and "twin" in " ".join(field.summary.warnings)


async def test_a_copy_that_starts_once_the_first_has_stopped_takes_its_place(tmp_path):
    site = make(tmp_path)
    async with nodes(site, "bc") as (b, _):
        async with Node(site / "a"):
            await settled(b)
        await settled(b, lost="a")
        async with Node(bench_copy(site, "a", tmp_path / "spare")):
            assert_matches(await settled(b), expected())
            await until(lambda: b.health().healthy)
