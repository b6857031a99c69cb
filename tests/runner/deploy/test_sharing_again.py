"""A second `deploy`, after sensors have changed on their sharing gateways."""

import pytest
from deployed import POSITIONS, READINGS, expected, make, nodes, result, said, until, write_config
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.runner.deploy import deploy

SHARE = {"network": {"consensus": "share"}, "live": {"every": 0.5}}


def again(folder, *overrides):
    """With the sensors that `POSITIONS` has now."""
    agents = {agent: [sensor for sensor in POSITIONS if sensor[0] == agent] for agent in "abc"}
    config = write_config(folder, **SHARE | {"network": {"consensus": "share", "agents": agents}})
    return deploy(config, folder / "site", overrides)


@pytest.fixture
async def site(tmp_path):
    """On c, one sensor has been moved and one added, and each has a reading from its new place."""
    site = make(tmp_path, **SHARE)
    async with Node(site / "c") as c:
        c.move_sensor("c1", (3.5, 0.5))
        c.add_sensor("c3", (5, 1))
        c.observe("c1", 1.0)
        c.observe("c3", 2.0)
    return site


def follow(patch):
    patch.setitem(POSITIONS, "c1", (3.5, 0.5))
    patch.setitem(POSITIONS, "c3", (5, 1))


async def assert_map(site, readings):
    async with nodes(site) as (a, _, _):
        field = await result(a, lambda summary: not summary.partial)
    assert_matches(field, expected(readings), tolerance=1e-6)
    return field.summary


async def test_changes_on_a_gateway_outlast_a_deploy_that_does_not_know_them(site, tmp_path, monkeypatch):
    again(tmp_path)
    follow(monkeypatch)
    await assert_map(site, READINGS | {"c1": [1.0], "c3": [2.0]})


async def test_the_config_takes_them_over_with_their_readings_and_then_has_the_last_word(site, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        follow(patch)
        again(tmp_path)
        await assert_map(site, READINGS | {"c1": [1.0], "c3": [2.0]})
    again(tmp_path)
    async with Node(site / "c") as c:
        assert c.sensors == ("c1", "c2")
        c.observe("c1", 3.0)
    await assert_map(site, READINGS | {"c1": [3.0]})


async def test_without_sharing_they_are_named_until_the_config_has_them(site, tmp_path, monkeypatch):
    again(tmp_path, "network.consensus=tree")
    async with nodes(site) as (a, _, _):
        await result(a, lambda summary: said(summary, 'At "c"', "c1, c3", "deploy again"))
        await until(lambda: not a.health().healthy)
    follow(monkeypatch)
    again(tmp_path, "network.consensus=tree")
    assert not said(await assert_map(site, READINGS | {"c1": [1.0], "c3": [2.0]}), "deploy again")
