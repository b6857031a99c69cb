"""One connection to a broker. Only this file reaches into the private attributes of aiomqtt and paho."""

import asyncio
import logging
import math
import socket
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import aiomqtt

from .carrier import Broker
from .tls import expiry_of

_FAREWELL = 0.5
_LAST_RECEIPTS = 3.0  # seconds that the broker gets to confirm them
_TOPICS_AT_ONCE = 8  # in one request, which is the most that AWS IoT takes
_BATCH = 1000  # messages
_LULL = 0.002  # seconds with no message, which end a batch
_LONGEST_BATCH = 0.1  # seconds
_NO_TOPIC = "fieldmesh/none"
_LOGGER = logging.getLogger("fieldmesh.mqtt")
_LOGGER.setLevel(logging.CRITICAL)  # it repeats, packet by packet, what the session reports with its cause

T = TypeVar("T")


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False
    queued: bool = False  # it may have waited at the broker since the last connection
    packet: int = 0  # the number that its receipt must name; none at QoS 0
    repeated: bool = False  # the broker has sent it before, and got no receipt


class Connection:
    """`take` gets the messages that have come, and says whether the broker may have their receipts.

    If `batched`, they gather until there is a lull. Calls have no time limit, since a slow line is no fault. They
    end with the connection, which the keep-alive watches over.
    """

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        take: Callable[[Sequence[Publication]], bool],
        *,
        durable: bool,
        keepalive: int,
        will: Publication | None = None,
        batched: bool = False,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._take = take
        self._will = will
        self._durable = durable
        self._batched = batched
        self._inbox: list[Publication] = []
        self._lull: asyncio.TimerHandle | None = None
        self._leaving = self._gave_receipts = False
        self._client: Any = aiomqtt.Client(
            *broker.address,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            identifier=client_id,
            protocol=aiomqtt.ProtocolVersion.V311,  # all that The Things Stack speaks
            clean_session=not durable,
            keepalive=keepalive,
            will=will and aiomqtt.Will(will.topic, will.payload, retain=will.retained),
            logger=_LOGGER,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self._paho = paho = self._client._client
        paho.manual_ack_set(True)
        self._on_connect, paho.on_connect = paho.on_connect, self._note_session
        paho.on_message, paho.on_log = self._hear, self._note_refusal
        paho.on_socket_register_write = self._want_to_write
        self._read_packet, paho.loop_read = paho.loop_read, self._read
        self.resumed = False  # the broker had kept a session of this id
        self.expires: float | None = None  # the broker's certificate
        self.ended: asyncio.Future[object]

    @asynccontextmanager
    async def open(self) -> AsyncGenerator[None]:
        disconnected = self._client._disconnected
        try:
            await self._client.__aenter__()
            # aiomqtt forgets a hang-up that comes right after the broker's welcome.
            self._client._disconnected = disconnected
            # It raises when the connection ends.
            self.ended = asyncio.ensure_future(anext(self._client.messages))
            try:
                heed_cancellation()
                certificate = getattr(self._paho.socket(), "getpeercert", None)
                self.expires = certificate and expiry_of(certificate(binary_form=True))
                self._client.timeout = math.inf
                yield
            finally:
                await self._leave()
        finally:
            await self._release()

    async def publish(self, message: Publication, qos: int = 0) -> None:
        await self._call(self._client.publish(message.topic, message.payload, qos, message.retained))

    async def subscribe(self, topics: Sequence[str], qos: int) -> list[str]:
        """Gives those that the broker refuses."""
        refused: list[str] = []
        for some in _in_parts(topics):
            granted = await self._call(self._client.subscribe([(topic, qos) for topic in some]))
            refused += [topic for topic, code in zip(some, granted, strict=False) if code.is_failure]
        return refused

    async def unsubscribe(self, topics: Sequence[str]) -> None:
        for some in _in_parts(topics):
            await self._call(self._client.unsubscribe(list(some)))

    async def _call(self, call: Awaitable[T]) -> T:
        waiting = asyncio.ensure_future(call)
        try:
            await asyncio.wait([waiting, self.ended], return_when=asyncio.FIRST_COMPLETED)
            if waiting.done():
                return waiting.result()
            raise aiomqtt.MqttError("the connection ended")
        finally:
            waiting.cancel()
            await asyncio.gather(waiting, return_exceptions=True)

    def _read(self) -> None:
        """In place of paho's own, which reads one packet at each turn of the event loop."""
        held = -1
        while held < len(self._inbox) < _BATCH:
            held = len(self._inbox)
            self._read_packet()
        if not self._batched or len(self._inbox) >= _BATCH:
            self._hand_over()
        elif self._inbox and self._lull is None:
            self._await_lull(0, self._loop.time())

    def _hear(self, _paho: object, _data: object, item: Any) -> None:
        if self._leaving and self._durable and item.qos:
            return  # the broker keeps it for the next connection
        message = Publication(
            item.topic,
            bytes(item.payload),
            bool(item.retain),
            packet=item.mid if item.qos else 0,
            repeated=bool(item.dup),
        )
        self._inbox.append(message)

    def _await_lull(self, held: int, since: float) -> None:
        if len(self._inbox) > held and self._loop.time() - since < _LONGEST_BATCH:
            self._lull = self._loop.call_later(_LULL, self._await_lull, len(self._inbox), since)
        else:
            self._hand_over()

    def _hand_over(self) -> None:
        if self._lull is not None:
            self._lull.cancel()
        messages, self._inbox, self._lull = self._inbox, [], None
        if messages and self._take(messages):
            for message in messages:
                if message.packet:
                    self._paho.ack(message.packet, 1)
                    self._gave_receipts = True

    def _want_to_write(self, paho: Any, _data: object, opened: socket.socket) -> None:
        """In place of aiomqtt's own, which fails if the socket closes before the loop's next turn."""

        def write() -> None:
            try:
                paho.loop_write()
            except Exception as error:
                if not self._client._disconnected.done():
                    self._client._disconnected.set_exception(error)

        def watch() -> None:
            if paho.socket() is opened and opened.fileno() >= 0:
                self._loop.add_writer(opened.fileno(), write)

        self._loop.call_soon_threadsafe(watch)  # paho also calls from the thread that connects

    def _note_refusal(self, _paho: object, _data: object, _level: int, text: str) -> None:
        """Why TLS ends before the broker's welcome, paho only logs. aiomqtt would wait, and then blame the time."""
        _, failed, cause = text.partition("failed to receive on socket: ")
        if failed and not self._client._connected.done():
            self._client._connected.set_exception(aiomqtt.MqttError(cause))

    def _note_session(self, paho: object, data: object, flags: Any, *rest: object) -> None:
        self.resumed, self._paho.on_log = flags.session_present, None
        self._on_connect(paho, data, flags, *rest)

    async def _leave(self) -> None:
        self._hand_over()
        self._client.timeout, self._leaving = _FAREWELL, True
        self._batched = False
        if self._durable and self._gave_receipts and not self.ended.done():
            # A broker that finds the socket closed drops the receipts that it has not read, and delivers those
            # messages again. Its answer to any request shows that it has read them.
            with suppress(aiomqtt.MqttError, OSError):
                await self._client.unsubscribe(_NO_TOPIC, timeout=_LAST_RECEIPTS)
        self.ended.cancel()
        await asyncio.gather(self.ended, return_exceptions=True)
        with suppress(aiomqtt.MqttError, OSError):
            if self._will:  # the broker drops the will of a client that says goodbye
                await self._client.publish(self._will.topic, self._will.payload, 0, self._will.retained)
            await self._client.__aexit__(None, None, None)

    async def _release(self) -> None:
        """Free the socket and the task that aiomqtt leaves behind when connecting fails or is cancelled."""

        def hang_up(_client: object, _data: object, late: socket.socket) -> None:
            late.close()

        # Its thread may still be connecting, and must not touch the loop afterwards.
        client, paho = self._client, self._paho
        paho.on_socket_open, paho.on_log = hang_up, None
        paho.on_socket_close = paho.on_socket_register_write = paho.on_socket_unregister_write = None
        await asyncio.sleep(0)
        if (left := paho.socket()) is not None and left.fileno() >= 0:
            asyncio.get_running_loop().remove_reader(left.fileno())
            asyncio.get_running_loop().remove_writer(left.fileno())
            left.close()
        futures = client._misc_task, client._connected, client._disconnected
        leftovers = [future for future in futures if future is not None]
        for future in leftovers:
            future.cancel()
        await asyncio.gather(*leftovers, return_exceptions=True)


def _in_parts(topics: Sequence[str]) -> list[Sequence[str]]:
    return [topics[first : first + _TOPICS_AT_ONCE] for first in range(0, len(topics), _TOPICS_AT_ONCE)]


def heed_cancellation() -> None:
    # aiomqtt waits with `asyncio.wait_for`, which before Python 3.12 can swallow a cancellation.
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError
