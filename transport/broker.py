"""A lasting session with an MQTT broker, made of short-lived connections."""

import asyncio
import re
import secrets
import time
from asyncio.proactor_events import BaseProactorEventLoop
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from ..model.errors import InputError, RunError
from .carrier import SEND_BUFFER_BYTES, Backoff, Broker, covers
from .connection import Connection, Publication, heed_cancellation
from .tls import hint_for

_QUIET = 3.0  # seconds with no message, after which the queue is taken to be empty
_LONGEST = 120.0
_AGAIN = 10.0  # a full queue drops the marker like any other message


class Backlog:
    """On connecting, the session sends itself a marker, which waits behind all that was queued.

    A broker may withhold the marker. So a pause in the messages also ends the backlog, and a short one if no
    marker has ever come back.
    """

    def __init__(self, topic: str) -> None:
        self.topic = topic
        self.open = False
        self._proven = self._refused = self._unanswered = False
        self._marker = b""
        self._began = self._heard = self._sent = 0.0

    def begin(self, now: float) -> None:
        self.open, self._marker = True, secrets.token_hex(8).encode()
        self._began = self._heard = now
        self._sent = now - _AGAIN
        # Some brokers hang up on a client that writes where it may not.
        self._refused |= self._unanswered and not self._proven
        self._unanswered = False

    def refuse(self) -> None:
        self._refused = True

    def hear(self, message: Publication, now: float) -> None:
        self._heard = now
        if (message.topic, message.payload) == (self.topic, self._marker):
            self.open, self._proven = False, True

    def marker(self, now: float) -> Publication | None:
        """Call it often while the backlog is open. Gives the marker when that is due."""
        quiet, overdue = now - self._heard, now - self._began > _LONGEST
        if quiet > 3 * _AGAIN if self._proven else quiet > _QUIET or overdue:
            self.open = False
        if not self.open or self._refused or now - self._sent < _AGAIN:
            return None
        self._sent, self._unanswered = now, True
        return Publication(self.topic, self._marker)

    def answered(self) -> None:
        """The broker gave a receipt for the marker."""
        self._unanswered = False


KEEPALIVE = 15
_SLOW_LINE = 2000  # bytes a second. A ping waits behind a long message, so the keep-alive must outlast that.
_LONGEST_KEEPALIVE = 600


class Session:
    """Reconnects with back-off, and subscribes again each time.

    Given a `marker`, a topic that it may write and read, the session is durable: the broker keeps its messages
    while it is away, and those come marked as `queued`. `former` are topics that it once subscribed to.
    The broker publishes `will` whenever a connection ends.
    """

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        topics: Sequence[str],
        *,
        qos: int = 0,
        marker: str | None = None,
        former: Collection[str] = (),
        will: Publication | None = None,
        longest_pause: float = 5.0,
        keepalive: int = KEEPALIVE,
    ) -> None:
        if isinstance(asyncio.get_running_loop(), BaseProactorEventLoop):
            raise InputError(
                "MQTT needs the selector event loop. On Windows, start your program with "
                "asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)."
            )
        self._broker = broker
        self._client_id = client_id
        self._qos = qos
        self._backlog = Backlog(marker) if marker else None
        self._will = will
        self._backoff = Backoff(0.2, longest_pause)
        self._connections = 0
        self._outbox: deque[Publication] = deque()
        self._outbox_bytes = self._longest = 0
        self._stalled = False  # some messages could not be committed
        # Since then, at QoS 0, which the broker never repeats.
        self._undelivered: list[Publication] = []
        self._wake = asyncio.Event()
        self._topics: dict[str, None] = {}
        self._former = list(former)
        self.subscribe(topics)
        self._deliver: Callable[[Publication], None]
        self._commit: Callable[[], None] | None = None
        self.keepalive = keepalive
        self.online = False
        self.resumed = False  # the broker had kept the session
        self.fault: str | None = None  # why it is not online
        self.expires: float | None = None  # the broker's certificate

    @property
    def catching_up(self) -> bool:
        return self._backlog is not None and self._backlog.open

    def subscribe(self, topics: Sequence[str]) -> None:
        """To these, in place of the earlier ones."""
        before, self._topics = self._topics, dict.fromkeys(topics)
        self._wild = [topic for topic in self._topics if "+" in topic or "#" in topic]
        self._former = [topic for topic in (*self._former, *before) if topic not in self._topics]
        self._resubscribe = True
        self._wake.set()

    def publish(self, topic: str, payload: bytes, retained: bool = False) -> bool:
        """Queue a message, unless the broker is away or too far behind. A retained one replaces any that waits."""
        for waiting in (
            [each for each in self._outbox if each.retained and each.topic == topic] if retained else ()
        ):
            self._outbox.remove(waiting)
            self._outbox_bytes -= len(waiting.payload)
        if not self.online or self._outbox_bytes + len(payload) > SEND_BUFFER_BYTES:
            return False
        self._outbox.append(Publication(topic, payload, retained))
        self._outbox_bytes += len(payload)
        self._wake.set()
        return True

    async def drain(self) -> None:
        while self._outbox:
            await asyncio.sleep(0.01)

    async def run(
        self,
        deliver: Callable[[Publication], None],
        connected: Callable[[], None],
        complain: Callable[[str, str, str], None],
        ready: Callable[[], bool] = lambda: True,
        commit: Callable[[], None] | None = None,
    ) -> None:
        """Until cancelled. Raises on what no retry can mend.

        With `commit`, messages are delivered in batches, and the broker gets its receipts once that has returned.
        If it raises RunError, the session leaves its messages with the broker until it is `ready` again.
        """
        self._deliver, self._commit = deliver, commit
        brief = 0
        while True:
            began, before, self._longest = time.monotonic(), self._connections, 0
            try:
                if not self._stalled or (ready() and self._recover()):
                    await self._attend(connected)
            except (aiomqtt.MqttError, OSError) as error:
                self._raise_if_hopeless(error)
                lost, needed = self._connections > before, self._longest // _SLOW_LINE
                short = time.monotonic() - began < 2 * KEEPALIVE and needed < KEEPALIVE
                brief = brief + 1 if lost and short else 0
                self.keepalive = max(self.keepalive, min(needed, _LONGEST_KEEPALIVE))
                self.fault = self._cause(error, lost, brief)
                event = "broker lost" if lost else "cannot reach the broker"
                complain(event, str(self._broker.address), self.fault)
            await asyncio.sleep(self._backoff.after(time.monotonic() - began))

    def _cause(self, error: Exception, lost: bool, brief: int) -> str:
        if not lost:
            cause = re.sub(r"^\[.*?\] |\.? \(_ssl.*", "", str(error))
            return cause + hint_for(cause)
        if brief >= 3:
            return f'the connection was closed, again. Does another client have the id "{self._client_id}"?'
        return "the connection was closed"

    async def _attend(self, connected: Callable[[], None]) -> None:
        if self._backlog:
            self._backlog.begin(time.monotonic())
        durable = self._backlog is not None
        connection = Connection(
            self._broker,
            self._client_id,
            self._take,
            durable=durable,
            keepalive=self.keepalive,
            will=self._will,
            batched=self._commit is not None,
        )
        async with connection.open():
            connection.ended.add_done_callback(lambda _: self._wake.set())
            await self._subscribe(connection)
            self._connections += 1
            self.resumed = connection.resumed
            try:
                self.online, self.fault, self.expires = True, None, connection.expires
                connected()
                await self._send(connection)
            finally:
                self.online = False
                self._outbox.clear()
                self._outbox_bytes = 0

    async def _subscribe(self, connection: Connection) -> None:
        if backlog := self._backlog:
            backlog.open &= connection.resumed
            if backlog.open and await connection.subscribe([backlog.topic], 1):
                backlog.refuse()
            await self._mark(connection)
        await self._renew_topics(connection, connection.resumed)

    async def _renew_topics(self, connection: Connection, known: bool) -> None:
        self._resubscribe, former = False, list(self._former)
        if self._topics and (refused := await connection.subscribe(list(self._topics), self._qos)):
            raise RunError(
                f'The broker at {self._broker.address} refuses a subscription to "{refused[0]}". Check its ACL.'
            )
        if former and known:  # a broker may deliver a message once for each that matches
            await connection.unsubscribe(former)
        self._former = [topic for topic in self._former if topic not in former]

    async def _mark(self, connection: Connection) -> None:
        if self._backlog and (marker := self._backlog.marker(time.monotonic())):
            await connection.publish(marker, 1)
            self._backlog.answered()

    async def _send(self, connection: Connection) -> None:
        while not self._stalled:
            heed_cancellation()
            if connection.ended.done():
                raise aiomqtt.MqttError("the connection ended")
            self._wake.clear()
            await self._mark(connection)
            if self._resubscribe:
                await self._renew_topics(connection, True)
            if self._outbox:
                message = self._outbox.popleft()
                self._outbox_bytes -= len(message.payload)
                self._longest = max(self._longest, len(message.payload))
                await connection.publish(message, self._qos)
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(0.25 if self.catching_up else None):
                    await self._wake.wait()

    def _take(self, messages: Sequence[Publication]) -> bool:
        wanted: list[Publication] = []
        for message in messages:
            queued = self.catching_up
            if self._backlog and queued:
                self._backlog.hear(message, time.monotonic())
            if self._wants(message.topic):
                wanted.append(message._replace(queued=True) if queued else message)
        if not self._stalled and self._hand_over(wanted):
            return True
        self._undelivered += [message._replace(queued=True) for message in wanted if not message.packet]
        return False

    def _wants(self, topic: str) -> bool:
        """Not so the marker, a topic of an earlier config, or what a careless broker sends."""
        if self._backlog and topic == self._backlog.topic:
            return False
        return topic in self._topics or any(covers(wanted, topic) for wanted in self._wild)

    def _hand_over(self, messages: Sequence[Publication]) -> bool:
        for message in messages:
            self._deliver(message)
        try:
            if self._commit is not None:
                self._commit()
        except RunError:
            self._stalled = True
            self._wake.set()
            return False
        return True

    def _recover(self) -> bool:
        if self._hand_over(self._undelivered):
            self._undelivered, self._stalled = [], False
        return not self._stalled

    def _raise_if_hopeless(self, error: Exception) -> None:
        heed_cancellation()
        if isinstance(error, MqttConnectError) and error.rc in (134, 135) and not self._connections:
            user = (
                f'the user "{self._broker.username}"' if self._broker.username else "clients with no password"
            )
            raise RunError(
                f"The broker at {self._broker.address} refuses {user}. Check the credentials."
            ) from None


async def probe(broker: Broker, client_id: str) -> None:
    """Connect once, and raise if that fails."""
    reached = asyncio.get_running_loop().create_future()
    running = asyncio.create_task(
        Session(broker, client_id, []).run(lambda _: None, lambda: reached.set_result(None), give_up)
    )
    try:
        await asyncio.wait([reached, running], return_when=asyncio.FIRST_COMPLETED)
        if running.done():
            running.result()
    finally:
        running.cancel()
        await asyncio.gather(running, return_exceptions=True)


def give_up(_event: str, where: str, cause: str) -> None:
    """What a session that must not retry does with a complaint."""
    raise RunError(f"Cannot reach the broker at {where}: {cause}.")
