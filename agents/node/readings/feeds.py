"""A node's dealings with devices over MQTT: readings come in from topics, and results go out to one."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Any

import orjson

from ....model import limits
from ....model.errors import FieldmeshError, InputError, RunError
from ....protocols.log import Log
from ....transport.carriers.broker import Session
from ....transport.carriers.carrier import label
from ....transport.carriers.connection import Publication
from ....transport.carriers.topics import Topics, covers
from ..config.access import live_broker
from ..config.live import Source
from ..config.setup import NodeSetup
from ..results import NodeEstimate
from .intake import Intake
from .payloads import Absent


class Feeds:
    def __init__(
        self,
        setup: NodeSetup,
        intake: Intake,
        clock: Callable[[], float],
        log: Log,
        complain: Callable[[str, str, str], None],
    ) -> None:
        live, name = setup.settings.live, label(setup.agent)
        self._setup = setup
        self._intake = intake
        self._clock = clock
        self._log = log
        self._complain = complain
        self._sources: dict[str, list[Source]] = {}
        for source in live.sources_of(list(setup.sensors())):
            self._sources.setdefault(source.topic, []).append(source)
        self._wild = [topic for topic in self._sources if "+" in topic or "#" in topic]
        self._results = live.results and live.results.replace("{agent}", name)
        self._latest: bytes | None = None
        self._heard: set[Source] = set()
        self.refused = 0
        broker = live_broker(live, setup.settings.mqtt, setup.base)
        if broker.password and not broker.tls and not broker.address.loopback:
            log.warning("password sent in clear", broker=str(broker.address), cause="the URL is not mqtts://")
        client = Topics(setup.settings.mqtt.prefix).client_id(f"{name}.live")
        durable = live.qos > 0 and bool(self._sources)
        pause = min(5, live.timeout / 8)
        self._session = Session(
            broker, client, self._subscriptions(), qos=live.qos, durable=durable, longest_pause=pause
        )

    async def run(self, updates: Callable[[], AsyncIterator[NodeEstimate]]) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._session.run(self._take, self._connected, self._complain))
            while self._results:
                try:
                    async for update in updates():
                        self._latest = self._encode(update)
                        self._publish()
                except FieldmeshError as error:
                    self._complain("no result published", self._results, str(error))
                await asyncio.sleep(self._setup.settings.live.every)

    def _subscriptions(self) -> list[str]:
        """None that another covers: a broker may deliver a message once for each that matches it."""
        return [
            topic
            for topic in self._sources
            if not any(wild != topic and covers(wild, topic) for wild in self._wild)
        ]

    def _connected(self) -> None:
        self._log.info("live topics ready", subscriptions=len(self._sources))
        self._publish()

    def _publish(self) -> None:
        if self._results and self._latest:
            self._session.publish(self._results, self._latest, retained=True)

    def _encode(self, update: NodeEstimate) -> bytes:
        content: dict[str, Any] = {"agent": self._setup.agent, **update.as_json()}
        for sensor, point in zip(self._setup.sensors(), content["points"], strict=True):
            point["sensor"] = sensor
        if len(encoded := orjson.dumps(content)) <= limits.FRAME_BYTES:
            return encoded
        content["points"] = []
        content["warnings"].append("The agent has too many sensors for one message. Use `fieldmesh query`.")
        return orjson.dumps(content)

    def _take(self, message: Publication) -> None:
        filters = [message.topic, *(wild for wild in self._wild if covers(wild, message.topic))]
        for source in (source for topic in filters for source in self._sources.get(topic, ())):
            try:
                self._read(source, message)
            except Absent as error:
                # Normal for a device that reports several things, but also how a mistyped path looks.
                if source not in self._heard:
                    self._complain("no reading in message", message.topic, str(error))
            except InputError as error:
                self._refuse(message, error)
            except RunError as error:
                self._complain("reading not stored", message.topic, str(error))
                raise  # so that the broker gets no receipt, and sends it again

    def _read(self, source: Source, message: Publication) -> None:
        readings = source.read(message.payload, self._clock())
        self._heard.add(source)
        for value, time, dated in readings:
            if message.retained and not dated:
                # The broker repeats it at each subscription, and nothing tells how old it is.
                self._complain("retained reading skipped", message.topic, "it has no time of its own")
                continue
            try:
                self._intake.observe(source.sensor or "", value, time, once=dated)
            except InputError as error:
                self._refuse(message, error)

    def _refuse(self, message: Publication, error: InputError) -> None:
        self.refused += 1
        self._complain("reading refused", message.topic, str(error))
