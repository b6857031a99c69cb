"""A node's dealings with devices over MQTT: readings come in from topics, and results go out to one."""

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from zlib import crc32

from ...model.errors import FieldmeshError, InputError, RunError
from ...model.notices import node as say
from ...model.notices.notice import Notice
from ...protocols.log import Log
from ...transport.broker import Session
from ...transport.carrier import Topics, covers, label
from ...transport.connection import Publication
from .intake import DeviceReading, Intake
from .payloads import Absent, Measured
from .results import NodeEstimate, no_result, result_message
from .settings import Source
from .setup import NodeSetup, live_broker
from .store import Receipt, Store

_REPEAT_AFTER = 3600.0  # with no window. Zigbee devices report an unchanged value about that often.
_QUARTER_HOUR = 900.0  # of which the offset of every zone is a multiple
_NEAR = 60.0
_STEADY = 3  # messages with one offset


class Listener:
    """`take` gets each message, and `commit` stores the readings of all since the last time.

    `since` is the latest time up to which all messages have been heard, if that is known.
    """

    def __init__(
        self,
        setup: NodeSetup,
        intake: Intake,
        store: Store,
        clock: Callable[[], float],
        complain: Callable[[str, str, str], None],
    ) -> None:
        self._intake = intake
        self._store = store
        self._clock = clock
        self._complain = complain
        self._window = setup.blueprint.window
        self._settings = setup.settings
        self.follow_sensors()
        self._heard: dict[Source, set[str | None]] = {}  # the quantities and covariates that each has brought
        self._offsets: dict[str, deque[float]] = {}  # of each sensor's last times from their arrival
        self._backdated_at = -math.inf
        self._messages: list[Publication] = []
        self._readings: list[DeviceReading] = []
        # Of each sensor and quantity, the time and the value of the last of these.
        self._latest: dict[tuple[str, str | None], tuple[float, float]] = {}
        self.since: float | None = store.recall(_LISTENED)
        self.refused = 0
        self.backdated = 0

    def follow_sensors(self) -> None:
        self._sources: dict[str, list[Source]] = {}
        for source in self._settings.live.sources_of(
            list(self._intake.sensors), Topics(self._settings.mqtt.prefix)
        ):
            self._sources.setdefault(source.topic, []).append(source)
        self._wild = [topic for topic in self._sources if "+" in topic or "#" in topic]

    def subscriptions(self) -> list[str]:
        """None that another covers: a broker may deliver a message once for each that matches it."""
        return [
            topic
            for topic in self._sources
            if not any(wild != topic and covers(wild, topic) for wild in self._wild)
        ]

    def heard_until(self, time: float) -> None:
        if self._intake.timestamps.trusted:
            now = self._clock()
            self.since = time if self.since is None or self.since > now else max(self.since, time)

    def take(self, message: Publication) -> None:
        self._messages.append(message)

    def commit(self) -> None:
        """Raises RunError if the store fails, and then has taken none of the messages."""
        messages = self._messages
        self._messages = []
        self._readings = []
        self._latest = {}
        now, receipts = self._clock(), list[Receipt]()
        for message in messages:
            receipt = message.packet, crc32(message.payload, crc32(message.topic.encode()))
            # The node may have died between storing a message and giving its receipt.
            if not (message.repeated and self._store.has_taken(receipt)):
                self._read(message, now)
                if message.packet:
                    receipts.append(receipt)
        for reading, error in self._intake.receive(self._readings, receipts):
            self._refuse(reading.topic, error)
        if any(not message.queued and not message.retained for message in messages):
            self.heard_until(now)

    def faults(self, agent: str) -> Iterator[Notice]:
        """For every result, since they bear on the map."""
        shifted = {sensor: offset for sensor in self._offsets if (offset := self._steady_offset(sensor))}
        if shifted:
            yield say.shifted_times(agent, list(shifted), ahead=next(iter(shifted.values())))
        if self._window and time.monotonic() - self._backdated_at < self._window:
            yield say.undated_backlog(agent)

    def _read(self, message: Publication, now: float) -> None:
        filters = [message.topic, *(wild for wild in self._wild if covers(wild, message.topic))]
        for source in (source for topic in filters for source in self._sources.get(topic, ())):
            try:
                readings = source.read(message.payload, now, self._settings.unit)
            except Absent as error:
                # Normal for a device that reports several things, but also how a mistyped path looks.
                if source not in self._heard:
                    self._complain("no reading in message", message.topic, str(error))
            except InputError as error:
                self._refuse(message.topic, error)
            else:
                self._note_heard(source, readings, message.topic)
                for reading in readings:
                    self._take_reading(source.sensor or "", reading, message, now)

    def _note_heard(self, source: Source, readings: list[Measured], topic: str) -> None:
        heard = self._heard.setdefault(source, set())
        if source.covariate_paths or source.secondary_paths:
            heard.update(dict(readings[0].covariates), (each.quantity for each in readings))
            paths = {None: source.path, **(source.covariate_paths or {}), **(source.secondary_paths or {})}
            if never := [path for name, path in paths.items() if path and name not in heard]:
                self._complain("no reading in message", topic, f'the message has no "{never[0]}"')

    def _take_reading(self, sensor: str, reading: Measured, message: Publication, now: float) -> None:
        when = reading.time
        fresh = not (message.retained or message.queued)
        if reading.dated and when is not None and fresh and reading.quantity is None:
            self._offsets.setdefault(sensor, deque(maxlen=_STEADY)).append(when - now)
        if message.retained and not reading.dated:
            # The broker repeats it at each subscription, and nothing tells how old it is.
            self._complain("retained reading skipped", message.topic, "it has no time of its own")
            return
        if message.queued and not reading.dated and self._window:
            self.backdated, self._backdated_at = self.backdated + 1, time.monotonic()
            sure = self._intake.timestamps.trusted
            if self.since is None or (sure and not now - 2 * self._window <= self.since <= now + _NEAR):
                return
            when = (min(self.since, now) if sure else self.since) + (0.0 if when is None else when - now)
        if reading.cached and self._is_repeat(sensor, reading, now if when is None else when):
            return
        self._readings.append(DeviceReading(message.topic, sensor, reading._replace(time=when)))
        self._latest[sensor, reading.quantity] = now if when is None else when, reading.value

    def _is_repeat(self, sensor: str, reading: Measured, when: float) -> bool:
        """A value that stays counts again after half a window, or its sensor would seem silent."""
        latest = self._latest.get((sensor, reading.quantity)) or self._intake.latest(sensor, reading.quantity)
        pause = self._window / 2 if self._window else _REPEAT_AFTER
        return latest is not None and latest[1] == reading.value and abs(when - latest[0]) < pause

    def _steady_offset(self, sensor: str) -> float:
        """One message is enough where the offset is that of a zone."""
        offsets = self._offsets[sensor]
        zone = round(offsets[-1] / _QUARTER_HOUR) * _QUARTER_HOUR
        if not self._window or max(offsets) - min(offsets) > _NEAR:
            return 0.0
        if zone and abs(offsets[-1] - zone) < _NEAR / 4:
            return zone
        steady = len(offsets) == _STEADY and abs(offsets[-1]) > max(self._window / 2, _NEAR)
        return round(offsets[-1] / _NEAR) * _NEAR if steady else 0.0

    def _refuse(self, topic: str, error: InputError) -> None:
        self.refused += 1
        self._complain("reading refused", topic, str(error))


_SUBSCRIBED, _LISTENED, _SESSION = "subscribed", "listened", "broker session"  # notes in the store
_NOTE_EVERY = 60.0
_IN_FLIGHT = 1.0  # seconds that a message may be on its way when the node stops


class Feeds:
    def __init__(
        self,
        setup: NodeSetup,
        intake: Intake,
        store: Store,
        clock: Callable[[], float],
        log: Log,
        complain: Callable[[str, str, str], None],
    ) -> None:
        live = setup.settings.live
        name = label(setup.agent)
        topics = Topics(setup.settings.mqtt.prefix)
        self._setup = setup
        self._intake = intake
        self._store = store
        self._clock = clock
        self._log = log
        self._complain = complain
        self._results = live.results and live.results.replace("{agent}", name)
        self._latest: bytes | None = None
        self._noted = -math.inf
        self.listener = Listener(setup, intake, store, clock, complain)
        broker = live_broker(live, setup.settings.mqtt, setup.base)
        self.address = str(broker.address)
        if broker.password and not broker.tls and not broker.address.loopback:
            log.warning("password sent in clear", broker=self.address, cause="the URL is not mqtts://")
        wanted, former = self.listener.subscriptions(), store.recall(_SUBSCRIBED) or []
        store.remember(_SUBSCRIBED, sorted({*wanted, *former}))
        gone = no_result(setup.agent, say.node_offline(), online=False)
        client = topics.client_id(f"{name}.live")
        # Names the session, if the broker is to keep it while the node is away.
        self._durable = f"{client} at {self.address}" if live.qos > 0 and live.sources else None
        self.expired_at = -math.inf  # when the broker was last found to have dropped it
        self.session = Session(
            broker,
            client,
            wanted,
            qos=live.qos,
            marker=topics.marker(name) if self._durable else None,
            former=former,
            will=Publication(self._results, gone, retained=True) if self._results else None,
            longest_pause=min(5, live.timeout / 8),
        )

    async def run(self, updates: Callable[[], AsyncIterator[NodeEstimate]]) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(
                self.session.run(
                    self.listener.take,
                    self._connected,
                    self._complain,
                    ready=lambda: not self._store.fault,
                    commit=self.listener.commit,
                )
            )
            while self._results:
                try:
                    async for update in updates():
                        self._publish(result_message(self._setup.agent, list(self._intake.sensors), update))
                except FieldmeshError as error:
                    self._complain("no result published", self._results, str(error))
                await asyncio.sleep(self._setup.settings.live.every)

    def follow_sensors(self) -> None:
        """Call when the node's sensors have changed."""
        self.listener.follow_sensors()
        self.session.subscribe(wanted := self.listener.subscriptions())
        with suppress(RunError):
            self._store.remember(_SUBSCRIBED, sorted({*wanted, *(self._store.recall(_SUBSCRIBED) or [])}))

    def tick(self) -> None:
        if self._is_current():
            # A connection that has died is noticed only after two keep-alives.
            self.listener.heard_until(self._clock() - 2 * self.session.keepalive)
            if self.listener.since is not None and time.monotonic() - self._noted > _NOTE_EVERY:
                self._note_contact()

    def withdraw(self, cause: str) -> None:
        """The network has no estimate, so the retained result must not pass for the present one."""
        message = no_result(self._setup.agent, say.estimate_failed(cause), online=True)
        if self._latest not in (None, message):
            self._publish(message)

    def close(self) -> None:
        """Before `run` is cancelled."""
        if self._is_current():
            self.listener.heard_until(self._clock() - _IN_FLIGHT)
        self._note_contact()

    def _is_current(self) -> bool:
        return self.session.online and not self.session.catching_up

    def _note_contact(self) -> None:
        self._noted = time.monotonic()
        with suppress(RunError):  # the node's health tells of it
            self._store.remember(_LISTENED, self.listener.since)

    def _connected(self) -> None:
        subscriptions = self.listener.subscriptions()
        with suppress(RunError):
            self._store.remember(_SUBSCRIBED, subscriptions)
            if self._durable and not self.session.resumed:
                if self._store.recall(_SESSION) == self._durable:
                    self.expired_at = time.monotonic()
                self._store.forget_receipts()  # a new session numbers its messages anew
            self._store.remember(_SESSION, self._durable)
        self._log.info("live topics ready", subscriptions=len(subscriptions))
        if self._latest is not None:
            self._publish(self._latest)

    def _publish(self, message: bytes) -> None:
        self._latest = message
        self.session.publish(self._results or "", message, retained=True)
