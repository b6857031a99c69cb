"""Folders, stores and running nodes of the first release, beside this one."""

import asyncio
import io
import json
import os
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest
from deployed import (
    FIELDMESH,
    PATIENCE,
    POINTS,
    POSITIONS,
    expected,
    free_port,
    nodes,
    plus,
    process,
    result,
    said,
    settled,
    until,
    write_config,
)
from oracle import assert_matches

from fieldmesh.agents.blueprint import Blueprint, BlueprintRecord
from fieldmesh.runner.deploy import deploy
from fieldmesh.runner.deploy.querying import ask_node, describe_health, find_node

SAMPLE = Path(__file__).parent / "samples" / "site-1"  # less its keys. Sensor c1 has stored a 5.
FIRST_RELEASE = "40b13b1"


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The environment in which `FIELDMESH` is the first release, from the project's history."""
    folders = ["agents", "configs", "model", "protocols", "runner", "transport"]
    command = ["git", "archive", "--prefix=fieldmesh/", FIRST_RELEASE, *folders]
    found = shutil.which("git") and subprocess.run(
        command, cwd=Path(__file__).parents[3], capture_output=True
    )
    if not found or found.returncode:
        pytest.skip(f"needs commit {FIRST_RELEASE} in the history")
    root = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
        archive.extractall(root, filter="data")
    return os.environ | {"PYTHONPATH": str(root)}


def deployed_by(released, config):
    site = config.parent / "site"
    subprocess.run(
        [*FIELDMESH, "deploy", config, "--out", site], env=released, check=True, capture_output=True
    )
    assert not (site / "_authority" / "ledger.json").exists()
    return site


@pytest.mark.parametrize(("moved", "mode"), [(False, "tree"), (True, "tree"), (False, "share")])
async def test_a_site_of_the_first_release_is_deployed_again_with_its_owners_readings_and_users(
    tmp_path, monkeypatch, moved, mode
):
    site = shutil.copytree(SAMPLE, tmp_path / "site")
    with (
        (site / "_broker" / "acl").open("a") as acl,
        (site / "_broker" / "mosquitto.conf").open("a") as config,
    ):
        acl.write("user grafana\ntopic read out/#\n")
        config.write("log_type all\n")
    for sensor, position in {"a0": (-1, 0), "a00": (-1, 1), "c1": (4 - moved, 0)}.items():
        monkeypatch.setitem(POSITIONS, sensor, position)
    addresses = {f"gateway-{number}": f"127.0.0.1:{free_port()}" for number in (1, 2, 3)}
    network = {"agents": 3, "consensus": mode}
    done = deploy(write_config(tmp_path, network=network, deploy={"addresses": addresses}), site)
    assert done.changes[0] == "New sensor(s): a0 (on gateway-1), a00 (on gateway-1)." and len(
        done.changes
    ) == 1 + moved + (mode == "share")
    assert (site / "_broker" / "acl").read_text().endswith("user grafana\ntopic read out/#\n")
    assert (site / "_broker" / "mosquitto.conf").read_text().endswith("below it.\nlog_type all\n")
    async with nodes(site, addresses) as network:
        readings = {sensor: own for sensor, own in plus(c1=[5]).items() if not (moved and sensor == "c1")}
        assert_matches(await settled(network[0]), expected(readings))


@pytest.mark.parametrize(
    ("variance", "fingerprint"),
    [
        (1.5, "ec2c98cb6f6d8681"),
        (2.5e16, "c0b044d899b2db7b"),
        (1.25e-05, "c991bb6d0dc15a82"),
        (3e-07, "27decfd9c482d514"),
        (1e-12, "48305eeb3419229a"),
    ],
)
def test_a_fingerprint_is_that_of_the_first_release_however_a_library_spells_numbers(variance, fingerprint):
    content = json.loads((SAMPLE / "gateway-1" / "network.json").read_text())
    content["model"]["kernel"]["variance"] = variance
    content["sensors"][0] = 'é "1e-05"'
    assert Blueprint.from_record(BlueprintRecord(**content)).fingerprint.hex() == fingerprint


async def test_with_a_given_kernel_old_and_new_nodes_and_clients_work_together(tmp_path, released):
    site = deployed_by(released, write_config(tmp_path, live={"timeout": PATIENCE}))
    with process(*FIELDMESH, "agent", site / "b", env=released, stderr=subprocess.DEVNULL):
        async with nodes(site, "ac") as (a, c):
            c.observe("c1", 5.0)
            assert_matches(await result(a, lambda summary: not summary.partial), expected(plus(c1=[5])))
            assert "b runs 0.1.0" in describe_health(a.health())
            old = find_node(str(site), "b", None, ())
            field = await ask_node(old, [f"{x},{y}" for x, y in POINTS], False, PATIENCE)
            assert_matches(field, expected(plus(c1=[5])))
            query = [*FIELDMESH, "query", site, "--id", "a", "--at", "1,1", "--json"]
            shown = await asyncio.to_thread(
                subprocess.run, query, env=released, capture_output=True, text=True
            )
    assert json.loads(shown.stdout)["sensors_used"] == 6, shown.stderr


async def test_with_a_fitted_kernel_they_answer_apart_and_say_which_peer_runs_what(tmp_path, released):
    agents = {"a": ["a1", "a2", "b1", "b2", "c1"], "b": ["c2"]}
    addresses = {agent: f"127.0.0.1:{free_port()}" for agent in agents}
    config = write_config(
        tmp_path,
        kernel=None,
        network={"agents": agents},
        deploy={"addresses": addresses},
        live={"timeout": 1},
    )
    site = deployed_by(released, config)
    with process(*FIELDMESH, "agent", site / "b", env=released, stderr=subprocess.DEVNULL):
        async with nodes(site, "a") as (a,):
            await until(lambda: "revision 1" in " ".join(a.health().problems))
            summary = (await settled(a, lost="b")).summary
    assert said(summary, '"b"', "revision 1 of the algorithms (fieldmesh 0.1.0)", "Upgrade the peer")


async def test_nodes_that_have_begun_to_share_name_a_peer_that_has_not(tmp_path, released):
    config = write_config(tmp_path, live={"timeout": 1, "every": 0.5})
    old = shutil.copytree(site := deployed_by(released, config), tmp_path / "old")
    assert "Upgrade fieldmesh" in deploy(config, site, ["network.consensus=share"]).steps[0]
    with process(*FIELDMESH, "agent", old / "c", env=released, stderr=subprocess.DEVNULL):
        async with nodes(site, "ab") as (a, _):
            field = await result(a, lambda summary: said(summary, 'no link to "c"', "different model"))
    assert field.summary.lost_agents == ["c"]
    assert_matches(field, expected(without="c"), tolerance=1e-6)
