"""Named points on a real Mosquitto, as Home Assistant would hear them when it signs in as the operator."""

import asyncio
import json
import re

import pytest
from browsing import MARKUP
from deployed import PATIENCE, POINTS, client, expected, free_port, make, mosquitto, nodes, set_on_fire

from fieldmesh.agents.web.settings import HomeAssistantSettings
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
        data={"unit": "deg C"},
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
            assert {config["suggested_display_precision"] for config in found.values()} == {2}
            assert len({config["unique_id"] for config in found.values()}) == 4
            assert found["Sofa"]["device_class"] == "temperature" and "device_class" not in found["Sofa std"]
            assert all(re.fullmatch(r"[\w/-]+", topic, re.ASCII) for topic in heard)

            heard.clear()
            await home.publish("homeassistant/status", "online", qos=1)  # as it does when it starts
            await hear(home, heard, lambda: entities(heard) == found)
        await hear(home, heard, lambda: heard.get(found["Sofa"]["availability_topic"]) == b"offline")


async def test_an_event_is_on_while_it_lasts(tmp_path):
    port, heard = free_port(), {}
    site = make(
        tmp_path,
        data={"valid_range": [-20, 60]},
        network={"broker": f"mqtts://127.0.0.1:{port}"},
        live={"every": 0.5},
        home_assistant={"points": {"Sofa": POINTS[0]}},
    )
    topic = "homeassistant/binary_sensor/fieldmesh_a/event/config"

    def in_event():
        state = topic in heard and heard.get(json.loads(heard[topic])["state_topic"])
        return json.loads(state)["event_sensors"] if state else None

    async with mosquitto(site, port), client(site, port, "_operator") as home, nodes(site) as (*_, c):
        await home.subscribe("#")
        await hear(home, heard, lambda: in_event() == [])
        set_on_fire(c)
        await hear(home, heard, lambda: in_event() == ["c1", "c2"])
        c.observe("c1", 2.0)
        await hear(home, heard, lambda: in_event() == [])
    assert "value_json.event_sensors" in json.loads(heard[topic])["value_template"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"points": {"Sofa": [1]}}, r"home_assistant\.points\.Sofa.*x,y"),
        ({"points": {"Sofa": [1, 1]}, "agent": "d"}, r"home_assistant\.agent"),
        ({"points": {"Sofa": [1, 1]}, "prefix": "home/#"}, r"home_assistant\.prefix"),
        ({"points": {"Sofa": [1, 1]}, "device_class": "temprature"}, 'Write "temperature"'),
        ({"points": {"Sofa": [1, 1]}, "device_class": "humidity"}, 'takes "humidity" in %, but .* "°C"'),
    ],
)
def test_deploy_refuses_points_that_could_not_be_published(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        make(tmp_path, data={"unit": "C"}, home_assistant=keys)


@pytest.mark.parametrize(
    ("kind", "given", "spelled"),
    [
        ("pm25", "ug/m3", "\u03bcg/m³"),
        ("pm10", "\u00b5g/m3", "\u03bcg/m³"),
        ("temperature", "C", "°C"),
        ("humidity", "%RH", "%"),
        ("pressure", "mb", "mbar"),
        ("wind_speed", "kts", "kn"),
        ("radon", "Bq m-3", "Bq/m³"),
        ("ph", "pH", None),
        (None, "apples", "apples"),
    ],
)
def test_a_unit_is_spelled_as_its_class_needs(kind, given, spelled):
    settings = HomeAssistantSettings(points={"Sofa": (1, 1)}, device_class=kind)
    assert settings.unit_for(given, "linear") == spelled


async def test_a_direction_is_an_angle_and_a_class_that_does_not_suit_costs_no_sensor(tmp_path):
    port, heard = free_port(), {}
    site = make(
        tmp_path,
        transform={"scale": "angle"},
        network={"broker": f"mqtts://127.0.0.1:{port}"},
        home_assistant={"points": {"Vane": POINTS[0]}, "device_class": "wind_direction"},
    )
    config = site / "a" / "node.toml"
    config.write_text(config.read_text().replace("wind_direction", "wind_dir"))
    async with mosquitto(site, port), client(site, port, "_operator") as home:
        await home.subscribe("#")
        async with nodes(site, "a"):
            await hear(home, heard, lambda: len(entities(heard)) == 2)
    vane, std = (entities(heard)[name] for name in ("Vane", "Vane std"))
    assert (vane["state_class"], vane["unit_of_measurement"]) == ("measurement_angle", "°")
    assert "device_class" not in vane and std["state_class"] == "measurement"
