"""Relays that count what nodes send and receive at their sockets. `benchmarks/network/traffic.py` uses them too."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack, suppress
from dataclasses import replace

from fieldmesh.agents.node.setup import NodeSetup

_SEGMENT = 1400


class Meter:
    """Counts the bytes and packets of each node, sent and received together."""

    def __init__(self, stack: AsyncExitStack) -> None:
        self._stack = stack
        self.bytes: Counter[str] = Counter()
        self.packets: Counter[str] = Counter()

    async def relay(self, target: str, *nodes: str) -> str:
        """An address that leads to `target`, and counts for these nodes."""

        async def copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(OSError):
                while data := await reader.read(1 << 16):
                    self.bytes.update(dict.fromkeys(nodes, len(data)))
                    self.packets.update(dict.fromkeys(nodes, -(-len(data) // _SEGMENT)))
                    writer.write(data)
            writer.close()

        async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(OSError, asyncio.CancelledError):
                back, on = await asyncio.open_connection("127.0.0.1", int(target.rpartition(":")[2]))
                await asyncio.gather(copy(reader, on), copy(back, writer))
            writer.close()

        server = await asyncio.start_server(serve, "127.0.0.1")
        self._stack.callback(server.close)
        return f"127.0.0.1:{server.sockets[0].getsockname()[1]}"

    async def around(self, setup: NodeSetup) -> NodeSetup:
        settings, me = setup.settings, setup.agent
        if settings.transport == "mqtt":
            broker = f"mqtts://{await self.relay(settings.mqtt.broker, me)}"
            change = {"mqtt": settings.mqtt.model_copy(update={"broker": broker})}
        else:
            known = settings.tcp.addresses
            relayed = {peer: await self.relay(known[peer], me, peer) for peer in known if peer != me}
            change = {"tcp": settings.tcp.model_copy(update={"addresses": known | relayed})}
        return replace(setup, settings=settings.model_copy(update=change))
