"""Folders, stores and running nodes of earlier releases, beside this one."""

import io
import json
import os
import re
import shutil
import subprocess
import tarfile
from contextlib import closing
from pathlib import Path

import pytest
from deployed import (
    FIELDMESH,
    NOISE,
    POSITIONS,
    expected,
    free_port,
    nodes,
    plus,
    process,
    result,
    said,
    settled,
    write_config,
)
from oracle import assert_matches
from sharing import alike

from fieldmesh.agents import migrations
from fieldmesh.agents.blueprint import REVISION, Blueprint, BlueprintRecord
from fieldmesh.agents.node.store import Store
from fieldmesh.model.errors import InputError
from fieldmesh.runner.deploy import deploy

SAMPLE = Path(__file__).parent / "samples" / "site-1"  # less its keys. Sensor c1 has stored a 5.
# A site of release 0.2.0, less its certificates. Its signing keys are for tests only.
SHARING = SAMPLE.with_name("site-2")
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
    assert done.changes[0] == "New sensor(s): a0 (on gateway-1), a00 (on gateway-1)."
    assert len(done.changes) == 2 + moved and done.changes[-1].startswith("Changed: model")  # by its defaults
    assert (site / "_broker" / "acl").read_text().endswith("user grafana\ntopic read out/#\n")
    assert (site / "_broker" / "mosquitto.conf").read_text().endswith("below it.\nlog_type all\n")
    async with nodes(site, addresses) as network:
        readings = {sensor: own for sensor, own in plus(c1=[5]).items() if not (moved and sensor == "c1")}
        assert_matches(await settled(network[0]), expected(readings))


@pytest.mark.parametrize(
    ("variance", "leave_out", "fingerprint"),
    [
        (1.5, False, "ec2c98cb6f6d8681"),
        (1.5, True, "31570bbbee1f1ea5"),
        (2.5e16, False, "c0b044d899b2db7b"),
        (1.25e-05, False, "c991bb6d0dc15a82"),
        (3e-07, False, "27decfd9c482d514"),
        (1e-12, False, "48305eeb3419229a"),
    ],
)
def test_what_a_store_filed_under_an_earlier_fingerprint_is_found_under_todays(
    variance, leave_out, fingerprint
):
    content = json.loads((SAMPLE / "gateway-1" / "network.json").read_text())
    content["model"]["kernel"]["variance"] = variance
    content["model"]["suspects"]["leave_out"] = leave_out
    content["sensors"][0] = 'é "1e-05"'
    blueprint, note = Blueprint.from_record(BlueprintRecord(**content)), "sensor changes of the others"
    with closing(Store(None)) as store:
        for filed, found in ((fingerprint + "02", blueprint.digest.hex()), ("0" * 16, "0" * 16)):
            store.remember(note, {filed: ["a change"]})
            migrations.store_notes(store, blueprint)
            assert store.recall(note) == {found: ["a change"]}


async def test_the_folders_and_stores_of_sharing_nodes_open_whole(tmp_path):
    site = shutil.copytree(SHARING, tmp_path / "site")
    ports = {f":2987{number}": f":{free_port()}" for number in (1, 2, 3)}
    for agent in "abc":
        config = site / agent / "node.toml"
        text = re.sub(r"(?s)\[tcp\.tls\].*?\n\n", "", config.read_text())
        config.write_text(re.sub(r":2987\d", lambda port: ports[port[0]], text))
        (site / agent / "signing-key").chmod(0o600)
    async with nodes(site, "a") as (a,):
        with pytest.raises(InputError, match='agent "c" has a sensor "c3" already'):
            a.add_sensor("c3", [0, 2])
    async with nodes(site) as network:
        field = await alike(network, lambda summary: summary.sensors_used == 7)
    then = json.loads((site / "answer.json").read_text())["points"]
    for column in ("mean", "std"):
        assert getattr(field, column) == pytest.approx([point[column] for point in then], abs=1e-9)
    noise, network = NOISE | {"nugget": 1.5e-05}, {"consensus": "share"}
    again = deploy(write_config(tmp_path, noise=noise, network=network), site)
    assert again.again and again.changes == ["Changed: model."] and "Upgrade fieldmesh" in again.steps[0]


async def test_peers_of_different_releases_answer_apart_and_say_who_runs_what(tmp_path, released):
    site = deployed_by(released, write_config(tmp_path, live={"timeout": 1}))
    with process(*FIELDMESH, "agent", site / "c", env=released, stderr=subprocess.DEVNULL):
        async with nodes(site, "ab") as (a, _):
            field = await result(
                a, lambda summary: summary.lost_agents == ["c"] and said(summary, "revision")
            )
            (notice,) = a.health().problem_notices
    assert notice.model_dump(exclude={"text"}) == {
        "code": "other_revision",
        "agent": "b",
        "peer": "c",
        "theirs": 1,
        "own": REVISION,
    }
    assert said(field.summary, 'Upgrade fieldmesh on "c"')
    assert_matches(field, expected(without="c"))
