"""Named points as sensors in Home Assistant, through its MQTT discovery."""

import asyncio
import math
import time
from importlib.metadata import version
from typing import Any

import orjson

from ...model.errors import FieldmeshError, InputError
from ...transport.broker import Session
from ...transport.carrier import Topics, covers, label
from ...transport.connection import Publication
from ...transport.endpoint import Complaints
from ..node.results import NodeEstimate
from ..node.setup import live_broker
from .settings import HomeAssistantSettings, PointTopics
from .view import NodeView

_SUBSCRIBING = 3.0  # seconds that Home Assistant gets to turn a discovery message into a subscription
_RETRY = 60.0  # after a refusal by the broker


class Discovery:
    def __init__(self, view: NodeView, settings: HomeAssistantSettings) -> None:
        setup, node = view.setup, view.setup.settings
        self._view = view
        self._settings = settings
        self._points = settings.sites(view.roster.sites)
        self._topics = topics = PointTopics(settings.prefix, node.mqtt.prefix, setup.agent)
        self._scale = view.model.settings.transform.scale
        try:
            self._unit = settings.unit_for(node.unit, self._scale)
        except InputError as error:  # `deploy` refuses it, but a folder may be older or edited
            view.log.warning("points published with no device class", cause=str(error))
            self._settings = settings.model_copy(update={"device_class": None})
            self._unit = self._settings.unit_for(node.unit, self._scale)
        self._decimals = 2
        self._states: dict[str, bytes] = {}
        self._dropped: set[str] = set()  # the configs of points that an earlier deployment had
        self._stated_at = -math.inf
        self._announced = asyncio.Event()
        self._session = Session(
            live_broker(node.live, node.mqtt, setup.base),
            Topics(node.mqtt.prefix).client_id(f"{label(setup.agent)}.points"),
            [topics.birth, topics.config("+")],
            will=Publication(topics.availability, b"offline", retained=True),
            keepalive=60,
        )

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._view.follow(lambda: self._points, self._take))
            tasks.create_task(self._repeat_after_announcing())
            complain = Complaints(self._view.log)
            while True:
                try:
                    await self._session.run(self._hear, self._announce, complain)
                except FieldmeshError as error:  # the network can do without Home Assistant
                    complain("points not published", self._topics.discovery, str(error))
                await asyncio.sleep(_RETRY)

    def _configs(self) -> dict[str, bytes]:
        of_points = {
            self._topics.config(f"{label(name)}_{column}"): orjson.dumps(self._config(name, column))
            for name in self._settings.points
            for column in ("mean", "std")
        }
        return of_points | {self._topics.event_config: orjson.dumps(self._event_config())}

    def _event_config(self) -> dict[str, Any]:
        """Every point's state tells of the network's events."""
        state = self._topics.state(label(next(iter(self._settings.points))))
        return self._common() | {
            "name": "Event",
            "unique_id": f"{self._topics.device}_event",
            "state_topic": state,
            "value_template": "{{ 'ON' if value_json.event_sensors else 'OFF' }}",
            "device_class": "problem",
            "json_attributes_topic": state,
            "json_attributes_template": "{{ {'sensors': value_json.event_sensors} | tojson }}",
        }

    def _common(self) -> dict[str, Any]:
        topics, quantity = self._topics, self._view.setup.settings.quantity
        return {
            "availability_topic": topics.availability,
            "expire_after": math.ceil(self._view.stale_after),
            "device": {"identifiers": [topics.device], "name": f"{quantity} map", "model": "fieldmesh"},
            "origin": {"name": "fieldmesh", "sw_version": version("fieldmesh")},
        }

    def _config(self, name: str, column: str) -> dict[str, Any]:
        topics = self._topics
        config = self._common() | {
            "name": name if column == "mean" else f"{name} std",
            "unique_id": f"{topics.device}_{label(name)}_{column}",
            "state_topic": topics.state(label(name)),
            "value_template": f"{{{{ value_json.{column} }}}}",
            "unit_of_measurement": self._unit,
            "suggested_display_precision": self._decimals,
            "state_class": "measurement",
        }
        if column == "mean":
            # Only here: Home Assistant would convert a std in °C to °F as it does a temperature, adding 32.
            config |= {
                "device_class": self._settings.device_class,
                "json_attributes_topic": config["state_topic"],
            }
            if self._scale == "angle":  # or its statistics would average 359° and 1° to south
                config["state_class"] = "measurement_angle"
        return {key: value for key, value in config.items() if value}

    def _announce(self) -> None:
        self._clear_dropped()
        for topic, config in self._configs().items():
            self._session.publish(topic, config, retained=True)
        self._session.publish(self._topics.availability, b"online", retained=True)
        self._announced.set()

    def _hear(self, message: Publication) -> None:
        if message.topic == self._topics.birth and message.payload == b"online":
            self._announce()
        elif (
            covers(self._topics.config("+"), message.topic)
            and message.payload
            and message.topic not in self._configs()
        ):
            self._dropped.add(message.topic)
            self._clear_dropped()

    def _clear_dropped(self) -> None:
        """An empty config removes an entity. The broker tells of old ones before the session may publish."""
        self._dropped = {
            topic for topic in self._dropped if not self._session.publish(topic, b"", retained=True)
        }

    def _take(self, found: NodeEstimate) -> None:
        size = float(abs(found.mean).max() + abs(found.upper - found.lower).max())
        if 0 < size < 10.0 ** (1 - self._decimals):  # a small value must show two digits, and not 0.00
            self._decimals = 1 - math.floor(math.log10(size))
            self._announce()
        about = found.summary.model_dump(include={"converged", "partial", "sensors_used"})
        about["event_sensors"] = sorted(
            {sensor for event in found.summary.events for sensor in event.sensors}
        )
        for row, name in enumerate(self._settings.points):
            values = {
                column: float(getattr(found, column)[row]) for column in ("mean", "std", "lower", "upper")
            }
            self._states[self._topics.state(label(name))] = orjson.dumps(values | about)
        self._stated_at = time.monotonic()
        self._publish_states()

    def _publish_states(self) -> None:
        """Not retained: the broker would hand an old value to a restarted Home Assistant as if it were new."""
        for topic, state in self._states.items():
            self._session.publish(topic, state)

    async def _repeat_after_announcing(self) -> None:
        while await self._announced.wait():
            await asyncio.sleep(_SUBSCRIBING)
            self._announced.clear()
            if time.monotonic() - self._stated_at < self._view.stale_after:
                self._publish_states()
