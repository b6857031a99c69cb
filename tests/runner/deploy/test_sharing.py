"""What `deploy` does for `consensus = "share"`."""

import json
import shutil

import pytest
from deployed import (
    PATIENCE,
    client,
    free_port,
    listening_to_devices,
    make,
    mosquitto,
    nodes,
    result,
)

from fieldmesh.agents import Node
from fieldmesh.agents.sharing.signatures import SigningKey
from fieldmesh.model.errors import InputError
from fieldmesh.runner.deploy import deploy

SHARE = {"consensus": "share"}


def public_keys(site):
    return json.loads((site / "a" / "network.json").read_text()).get("keys")


async def test_each_gateway_signs_with_a_key_of_its_own_that_lasts_until_it_is_retired(tmp_path):
    site, config = make(tmp_path, network=SHARE), tmp_path / "run.toml"
    files, first = [site / agent / "signing-key" for agent in "abc"], public_keys(site)
    assert [SigningKey(file.read_text()).public for file in files] == first and len(set(first)) == 3
    assert {file.stat().st_mode & 0o777 for file in files} == {0o600}
    assert deploy(config, site).steps == [] and public_keys(site) == first

    stolen = shutil.copy(files[2], tmp_path)
    assert "answer apart" in deploy(config, site, retire=["c"]).steps[0]
    assert [old == new for old, new in zip(first, public_keys(site), strict=True)] == [True, True, False]
    shutil.copy(stolen, files[2])
    with pytest.raises(InputError, match='is not the key of agent "c"'):
        await Node(site / "c").__aenter__()

    deploy(config, site, ["network.consensus=tree"])
    assert not public_keys(site) and not any(file.exists() for file in files)


async def test_the_broker_lets_in_the_readings_of_a_sensor_that_is_added_with_no_deploy(tmp_path):
    port = free_port()
    network = SHARE | {"transport": "mqtt", "broker": f"mqtts://127.0.0.1:{port}"}
    site = make(tmp_path, network=network, live={"sources": [{"topic": "in/t-{sensor}/now"}], "every": 0.5})
    async with mosquitto(site, port), nodes(site) as (a, b, _), client(site, port, "_devices") as device:
        await listening_to_devices(b)
        b.add_sensor("new", (3, 3))
        await result(a, lambda summary: summary.silent == ["new"])
        await device.publish("in/t-new/now", "2.5", qos=1, timeout=PATIENCE)
        await result(a, lambda summary: summary.sensors_used == 7)
