"""A lasting session with an MQTT broker, made of aiomqtt's short-lived connections."""

import asyncio
import re
import time
from asyncio.proactor_events import BaseProactorEventLoop
from collections import deque
from collections.abc import Callable, Sequence

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from ...model.errors import InputError, RunError
from .carrier import SEND_BUFFER_BYTES, Backoff, Broker
from .connection import KEEPALIVE, Publication, connection, heed_cancellation
from .topics import covers


class Session:
    """Reconnects with back-off, and subscribes again each time.

    A `durable` session has the broker keep its messages while it is away. `presence` is a topic of the
    session's own, through which it learns of a second client with its id.
    """

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        topics: Sequence[str],
        *,
        qos: int = 0,
        durable: bool = False,
        presence: str | None = None,
        longest_pause: float = 5.0,
    ) -> None:
        if isinstance(asyncio.get_running_loop(), BaseProactorEventLoop):
            raise InputError(
                "MQTT needs the selector event loop. On Windows, start your program with "
                "asyncio.Runner(loop_factory=asyncio.SelectorEventLoop)."
            )
        self._broker = broker
        self._client_id = client_id
        self._topics = [*topics, *([presence] if presence else [])]
        self._qos = qos
        self._durable = durable
        self._presence = presence
        self._backoff = Backoff(0.2, longest_pause)
        self._claim = b"%020d" % time.time_ns()
        self._connections = 0
        self._has_claimed = False
        self._superseded = False
        self._outbox: deque[Publication] = deque()
        self._outbox_bytes = 0
        self._wake = asyncio.Event()
        self.online = False

    def publish(self, topic: str, payload: bytes, retained: bool = False) -> bool:
        """Queue a message, unless the broker is away or too far behind."""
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
    ) -> None:
        """Until cancelled. Raises on what no retry can mend."""
        where = str(self._broker.address)
        brief = 0
        exact, wild = set(self._topics), [topic for topic in self._topics if "+" in topic or "#" in topic]

        def sort(message: Publication) -> None:
            if message.topic not in exact and not any(covers(wanted, message.topic) for wanted in wild):
                return  # of a lasting session's earlier config, or from a broker that is careless
            if message.topic != self._presence:
                deliver(message)
            elif self._is_twin(message.payload):
                complain("two nodes have one id", where, f'another client connected as "{self._client_id}"')

        while True:
            began, before = time.monotonic(), self._connections
            try:
                await self._attend(sort, connected)
            except (aiomqtt.MqttError, OSError) as error:
                self._raise_if_hopeless(error)
                lost = self._connections > before
                brief = brief + 1 if lost and time.monotonic() - began < 2 * KEEPALIVE else 0
                cause = (
                    "the connection was closed" if lost else re.sub(r"^\[.*?\] | \(_ssl.*", "", str(error))
                )
                if brief >= 3:
                    cause += f', again. Does another client have the id "{self._client_id}"?'
                complain("broker lost" if lost else "cannot reach the broker", where, cause)
            await asyncio.sleep(self._backoff.after(time.monotonic() - began))

    async def _attend(self, deliver: Callable[[Publication], None], connected: Callable[[], None]) -> None:
        async with connection(self._broker, self._client_id, self._durable, deliver) as client:
            await self._subscribe(client)
            self._connections += 1
            if self._presence:
                await client.publish(self._presence, self._claim, retain=True)
            ended = asyncio.ensure_future(anext(client.messages))  # raises when the connection ends
            ended.add_done_callback(lambda _: self._wake.set())
            try:
                self.online = True
                connected()
                await self._send_until(ended, client)
            finally:
                self.online = False
                self._outbox.clear()
                self._outbox_bytes = 0
                ended.cancel()
                await asyncio.gather(ended, return_exceptions=True)

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        if not self._topics:
            return
        granted = await client.subscribe([(topic, self._qos) for topic in self._topics])
        for topic, code in zip(self._topics, granted, strict=False):
            if getattr(code, "is_failure", code == 0x80):
                raise RunError(
                    f'The broker at {self._broker.address} refuses a subscription to "{topic}". Check its ACL.'
                )

    async def _send_until(self, ended: asyncio.Future[aiomqtt.Message], client: aiomqtt.Client) -> None:
        while not ended.done() and not self._superseded:
            heed_cancellation()
            if not self._outbox:
                self._wake.clear()
                await self._wake.wait()
                continue
            topic, payload, retained = self._outbox[0]
            sent = asyncio.ensure_future(client.publish(topic, payload, self._qos, retained))
            try:
                # On a dead connection, `publish` would sit out its whole time limit.
                await asyncio.wait([sent, ended], return_when=asyncio.FIRST_COMPLETED)
            finally:
                if not sent.done():
                    sent.cancel()
                    await asyncio.gather(sent, return_exceptions=True)
            if not sent.cancelled():
                sent.result()
            self._outbox_bytes -= len(self._outbox.popleft().payload)
        raise aiomqtt.MqttError("the connection ended")

    def _is_twin(self, claim: bytes) -> bool:
        """Whether another client used our id since we first connected. The one that started first yields."""
        self._has_claimed |= claim == self._claim
        if claim == self._claim or not claim.isdigit() or not self._has_claimed:
            return False
        if claim > self._claim:
            self._superseded = True
            self._wake.set()
        return True

    def _raise_if_hopeless(self, error: Exception) -> None:
        heed_cancellation()
        if self._superseded:
            raise InputError(
                f'Two nodes have one id: another has connected to the broker as "{self._client_id}". '
                "This one stops, so that they do not evict each other forever."
            ) from None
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
