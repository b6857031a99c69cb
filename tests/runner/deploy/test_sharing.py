"""What `deploy` does for `consensus = "share"`."""

import json
import shutil
from contextlib import AsyncExitStack

import numpy as np
import pytest
from deployed import (
    PATIENCE,
    POINTS,
    client,
    free_port,
    listening_to_devices,
    make,
    mosquitto,
    nodes,
    result,
    until,
    write_config,
)
from metering import Meter
from sharing import alike, close

from fieldmesh.agents import Node
from fieldmesh.agents.node.setup import load_setup
from fieldmesh.agents.sharing.records import SigningKey
from fieldmesh.model.errors import InputError
from fieldmesh.runner import estimate_async
from fieldmesh.runner.deploy import deploy
from fieldmesh.runner.deploy.traffic import forecast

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


def test_sharing_is_recommended_where_it_suits_with_the_traffic_that_it_will_have(tmp_path, cli):
    config, site = write_config(tmp_path, {}, deploy={"addresses": {}}), tmp_path / "site"
    said = cli("deploy", config, "--out", site).stdout
    assert 'network.consensus = "share"' in said and "each node learns every sensor's" in said
    shared = deploy(config, site, ["network.consensus=share"]).advice
    assert "Recommended" not in shared and shared.removeprefix("Traffic: ") in said
    places = np.random.default_rng(0).uniform(0, 100, (1001, 2))
    (tmp_path / "sensors.csv").write_text(
        "sensor,x,y\n" + "".join(f"{n},{x},{y}\n" for n, (x, y) in enumerate(places))
    )
    assert deploy(config, tmp_path / "large", ["network.agents=4"]).advice is None


def all_acknowledged(network):
    hosts = [node._lifecycle.host for node in network]
    links = [link for host in hosts for link in host.endpoint._links._links.values()]
    return until(
        lambda: all(host.worker.idle_for > 0.3 for host in hosts) and not any(link.queue for link in links)
    )


@pytest.mark.parametrize("transport", ["tcp", "mqtt"])
async def test_the_forecast_for_54_sensors_on_four_gateways_is_near_what_the_sockets_carry(
    tmp_path, transport
):
    """Also: with a fitted kernel, every node has the same bits, and they are the batch answer."""
    port, now, random = free_port(), [1.8e9], np.random.default_rng(0)
    places, names = random.uniform(0, 40, (54, 2)), [f"gateway-{number}" for number in range(1, 5)]
    network = SHARE | {"agents": 4, "transport": transport, "broker": f"mqtts://127.0.0.1:{port}"}
    addresses = {name: f"127.0.0.1:{free_port()}" for name in names}
    live = {"window": 3600, "every": 300}
    config = write_config(
        tmp_path, {}, kernel=None, noise=None, network=network, live=live, deploy={"addresses": addresses}
    )
    (tmp_path / "sensors.csv").write_text(
        "sensor,x,y\n" + "".join(f"{n},{x},{y}\n" for n, (x, y) in enumerate(places.tolist()))
    )
    folders = deploy(config, tmp_path / "site").folders
    values = 20 + 2 * np.sin(places[:, :1] / 7) + 0.3 * random.standard_normal((54, 60))
    times = now[0] - 3600 + 60 * np.arange(60) + random.uniform(0, 60, (54, 1))
    async with AsyncExitStack() as stack:
        if transport == "mqtt":
            await stack.enter_async_context(mosquitto(tmp_path / "site", port))
        meter, running = Meter(stack), []
        for folder in folders.values():
            node = Node(await meter.around(load_setup(folder)), clock=lambda: now[0])
            running.append(await stack.enter_async_context(node))
            for sensor in node.sensors:
                node.observe(sensor, values[int(sensor), :-5], times[int(sensor), :-5])
        await running[0].renew()
        await alike(running, lambda summary: summary.sensors_used == 54)
        await all_acknowledged(running)
        meter.bytes.clear()
        for node in running:  # the last five minutes
            for sensor in node.sensors:
                node.observe(sensor, values[int(sensor), -5:], times[int(sensor), -5:])
        epoch = (await running[0].renew()).epoch
        found = await alike(running, lambda summary: summary.epoch == epoch)
        await all_acknowledged(running)
        carried = max(meter.bytes.values())
    batch = await estimate_async(places, list(values), POINTS, times=times, network={"agents": 1})
    close(found, batch.field)
    assert carried <= 4000
    assert forecast(load_setup(folders[names[0]])).estimate == pytest.approx(carried, rel=0.15)
