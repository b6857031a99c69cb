"""One connection to a broker. Only this file reaches into aiomqtt's private attributes."""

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
_NO_TOPIC = "fieldmesh/none"
_LOGGER = logging.getLogger("fieldmesh.mqtt")
_LOGGER.setLevel(logging.CRITICAL)  # it repeats, packet by packet, what the session reports with its cause

T = TypeVar("T")


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False
    queued: bool = False  # it may have waited at the broker since the last connection


class Connection:
    """`take` gets each message with its QoS, and says whether the broker may have its receipt.

    Calls have no time limit, since a slow line is no fault. They end with the connection, which the keep-alive
    watches over.
    """

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        take: Callable[[Publication, int], bool],
        *,
        durable: bool,
        keepalive: int,
        will: Publication | None = None,
    ) -> None:
        hear = self._hear

        class Handover(asyncio.Queue[aiomqtt.Message]):
            """Holds nothing, so it cannot grow, and a reading is stored before the broker gets its receipt."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                hear(item)

        self._take, self._will, self._durable = take, will, durable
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
            queue_type=Handover,
            logger=_LOGGER,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self._paho = paho = self._client._client
        paho.manual_ack_set(True)
        self._on_connect, paho.on_connect = paho.on_connect, self._note_session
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
            self.ended = asyncio.ensure_future(
                anext(self._client.messages)
            )  # raises when the connection ends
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
        granted = await self._call(self._client.subscribe([(topic, qos) for topic in topics]))
        return [topic for topic, code in zip(topics, granted, strict=False) if code.is_failure]

    async def unsubscribe(self, topics: Sequence[str]) -> None:
        await self._call(self._client.unsubscribe(list(topics)))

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

    def _hear(self, item: aiomqtt.Message) -> None:
        if self._leaving and self._durable and item.qos:
            return  # the broker keeps it for the next connection
        if self._take(Publication(item.topic.value, bytes(item.payload), item.retain), item.qos):
            self._paho.ack(item.mid, item.qos)
            self._gave_receipts |= item.qos > 0

    def _note_session(self, paho: object, data: object, flags: Any, *rest: object) -> None:
        self.resumed = flags.session_present
        self._on_connect(paho, data, flags, *rest)

    async def _leave(self) -> None:
        self._client.timeout, self._leaving = _FAREWELL, True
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
        paho.on_socket_open = hang_up
        paho.on_socket_close = paho.on_socket_register_write = paho.on_socket_unregister_write = None
        await asyncio.sleep(0)
        if (left := paho.socket()) is not None and left.fileno() >= 0:
            asyncio.get_running_loop().remove_reader(left.fileno())
            asyncio.get_running_loop().remove_writer(left.fileno())
            left.close()
        leftovers = [future for future in (client._misc_task, client._disconnected) if future is not None]
        for future in leftovers:
            future.cancel()
        await asyncio.gather(*leftovers, return_exceptions=True)


def heed_cancellation() -> None:
    # aiomqtt waits with `asyncio.wait_for`, which before Python 3.12 can swallow a cancellation.
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError
