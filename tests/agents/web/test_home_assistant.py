"""Named points on a real Mosquitto, as Home Assistant would hear them when it signs in as the operator."""

import asyncio
import json
import re

import pytest
from browsing import MARKUP
from deployed import PATIENCE, POINTS, client, expected, free_port, make, mosquitto, nodes

from fieldmesh.model import InputError

ODD = f"{MARKUP} a/+/#"
# What Home Assistant's documentation allows for the node's and the object's id.
CONFIG = re.compile(r"homeassistant/sensor/[a-zA-Z0-9_-]+/[a-zA-Z0-9_-]+/config")


async def hear(home, heard, until):
    """Keeps the latest message of each topic."""
    async with asyncio.timeout(PATIENCE):
        while not until():
            message = await anext(home.messages)
            heard[message.topic.value] = message.payload


def entities(heard):
    configs = [json.loads(text) for topic, text in heard.items() if CONFIG.fullmatch(topic) and text]
    return {config["name"]: config for config in configs}


def shown(heard, config):
    """The entity's state, or None while it is unavailable or its network is not whole."""
    if heard.get(config["availability_topic"]) != b"online" or config["state_topic"] not in heard:
        return None
    state = json.loads(heard[config["state_topic"]])
    return (
        None
        if state["partial"]
        else state[re.fullmatch(r"{{ value_json\.(\w+) }}", config["value_template"])[1]]
    )


async def test_points_are_discovered_with_value_std_unit_and_availability(tmp_path):
    port, heard = free_port(), {}
    site = make(
        tmp_path,
        data={"unit": "°C"},
        network={"broker": f"mqtts://127.0.0.1:{port}"},
        live={"every": 0.5},
        home_assistant={
            "points": {"Sofa": POINTS[0], ODD: POINTS[1]},
            "agent": "b",
            "device_class": "temperature",
        },
    )
    dropped, truth = "homeassistant/sensor/fieldmesh_b/Cellar_mean/config", expected()
    async with mosquitto(site, port), client(site, port, "_operator") as home:
        async with client(site, port, "b") as earlier:
            await earlier.publish(dropped, b'{"name": "Cellar"}', qos=1, retain=True)
        await home.subscribe("#")
        async with nodes(site):
            await hear(home, heard, lambda: len(entities(heard)) == 4 and heard.get(dropped) == b"")
            found = entities(heard)
            await hear(home, heard, lambda: all(shown(heard, config) for config in found.values()))
            for row, name in enumerate(("Sofa", ODD)):
                assert shown(heard, found[name]) == pytest.approx(truth.mean[row])
                assert shown(heard, found[f"{name} std"]) == pytest.approx(truth.std[row])
            assert {config["unit_of_measurement"] for config in found.values()} == {"°C"}
            assert len({config["unique_id"] for config in found.values()}) == 4
            assert found["Sofa"]["device_class"] == "temperature" and "device_class" not in found["Sofa std"]
            assert all(re.fullmatch(r"[\w/-]+", topic, re.ASCII) for topic in heard)

            heard.clear()
            await home.publish("homeassistant/status", "online", qos=1)  # as it does when it starts
            await hear(home, heard, lambda: entities(heard) == found)
        await hear(home, heard, lambda: heard.get(found["Sofa"]["availability_topic"]) == b"offline")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"points": {"Sofa": [1]}}, r"home_assistant\.points\.Sofa.*x,y"),
        ({"points": {"Sofa": [1, 1]}, "agent": "d"}, r"home_assistant\.agent"),
        ({"points": {"Sofa": [1, 1]}, "prefix": "home/#"}, r"home_assistant\.prefix"),
    ],
)
def test_deploy_refuses_points_that_could_not_be_published(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        make(tmp_path, home_assistant=keys)
