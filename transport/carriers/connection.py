"""One connection to a broker. Only this file reaches into aiomqtt's private attributes."""

import asyncio
import logging
import socket
from collections.abc import AsyncGenerator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

import aiomqtt

from .carrier import Broker

KEEPALIVE = 15
_LOGGER = logging.getLogger("fieldmesh.mqtt")
_LOGGER.setLevel(logging.CRITICAL)  # it repeats, packet by packet, what the session reports with its cause


class Publication(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False


def heed_cancellation() -> None:
    # aiomqtt waits with `asyncio.wait_for`, which before Python 3.12 can swallow a cancellation.
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError


@asynccontextmanager
async def connection(
    broker: Broker, client_id: str, durable: bool, deliver: Callable[[Publication], None]
) -> AsyncGenerator[aiomqtt.Client]:
    class Handover(asyncio.Queue[aiomqtt.Message]):
        """Holds nothing, so it cannot grow, and a reading is stored before the broker gets its receipt."""

        def put_nowait(self, item: aiomqtt.Message) -> None:
            deliver(Publication(item.topic.value, bytes(item.payload), item.retain))

    client = aiomqtt.Client(
        *broker.address,
        username=broker.username,
        password=broker.password,
        tls_context=broker.tls,
        identifier=client_id,
        protocol=aiomqtt.ProtocolVersion.V311,  # all that The Things Stack speaks
        clean_session=not durable,
        keepalive=KEEPALIVE,
        queue_type=Handover,
        logger=_LOGGER,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    try:
        await client.__aenter__()
        try:
            heed_cancellation()
            yield client
        finally:
            client.timeout = 0.5
            with suppress(aiomqtt.MqttError, OSError):
                await client.__aexit__(None, None, None)
    finally:
        await _release(client)


async def _release(client: Any) -> None:
    """Free the socket and the task that aiomqtt leaves behind when connecting fails or is cancelled."""

    def hang_up(_client: object, _data: object, late: socket.socket) -> None:
        late.close()

    # Its thread may still be connecting, and must not touch the loop afterwards.
    paho = client._client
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
