"""A node's dealings with devices over MQTT: readings come in from topics, and results go out to one."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

from ....model.errors import FieldmeshError, RunError
from ....protocols.log import Log
from ....transport.carriers.broker import Session
from ....transport.carriers.carrier import label
from ....transport.carriers.connection import Publication
from ....transport.carriers.topics import Topics
from ..config.access import live_broker
from ..config.setup import NodeSetup
from ..results import NodeEstimate, no_result, result_message
from .intake import Intake
from .listener import Listener
from .store import Store

_SUBSCRIBED, _LISTENED = "subscribed", "listened"  # notes in the store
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
        live, name, topics = setup.settings.live, label(setup.agent), Topics(setup.settings.mqtt.prefix)
        self._setup = setup
        self._intake = intake
        self._store = store
        self._clock = clock
        self._log = log
        self._complain = complain
        self._results = live.results and live.results.replace("{agent}", name)
        self._latest: bytes | None = None
        self._noted = -math.inf
        if store.recall(_SUBSCRIBED) is None:
            # Only for a store of the first release, which has no note: `observe` stores readings with no contact.
            store.remember(_LISTENED, store.newest())
        self.listener = Listener(setup, intake, clock, complain, store.recall(_LISTENED))
        broker = live_broker(live, setup.settings.mqtt, setup.base)
        self.address = str(broker.address)
        if broker.password and not broker.tls and not broker.address.loopback:
            log.warning("password sent in clear", broker=self.address, cause="the URL is not mqtts://")
        wanted, former = self.listener.subscriptions(), store.recall(_SUBSCRIBED) or []
        store.remember(_SUBSCRIBED, sorted({*wanted, *former}))
        gone = no_result(setup.agent, "The node has stopped, or has lost the broker.", online=False)
        self.session = Session(
            broker,
            topics.client_id(f"{name}.live"),
            wanted,
            qos=live.qos,
            marker=topics.marker(name) if live.qos > 0 and live.sources else None,
            former=former,
            will=Publication(self._results, gone, retained=True) if self._results else None,
            longest_pause=min(5, live.timeout / 8),
        )

    async def run(self, updates: Callable[[], AsyncIterator[NodeEstimate]]) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(
                self.session.run(
                    self.listener.take, self._connected, self._complain, lambda: not self._store.fault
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
        message = no_result(self._setup.agent, f"The estimate failed: {cause}", online=True)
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
        self._log.info("live topics ready", subscriptions=len(subscriptions))
        if self._latest is not None:
            self._publish(self._latest)

    def _publish(self, message: bytes) -> None:
        self._latest = message
        self.session.publish(self._results or "", message, retained=True)
