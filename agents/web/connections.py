"""Keeps clients that are slow, silent or many from holding the node's sockets and memory."""

import asyncio
import time

from aiohttp import web

from ...model import limits


class Connections:
    """Makes aiohttp's handler for each new connection, and hangs up on those that get nothing done.

    Until its TLS handshake is over, a connection is asyncio's, which ends it after `HANDSHAKE` seconds.
    """

    HANDSHAKE = 5.0

    def __init__(self, server: web.Server) -> None:
        self._server = server
        self._active: dict[web.RequestHandler, float] = {}  # when each last got something done

    def accept(self) -> web.RequestHandler:
        self._sweep()
        return self._server()

    def progressed(self, handler: web.RequestHandler) -> None:
        self._active[handler] = time.monotonic()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._sweep()

    def close(self) -> None:
        for handler in self._server.connections:
            _hang_up(handler)

    def _sweep(self) -> None:
        """The idlest make room, so that clients which only hold connections open shut nobody out."""
        now = time.monotonic()
        open_ones = [handler for handler in self._server.connections if handler.transport is not None]
        self._active = {handler: self._active.get(handler, now) for handler in open_ones}
        for rank, handler in enumerate(sorted(open_ones, key=lambda each: -self._active[each])):
            if rank >= limits.WEB_CONNECTIONS or now - self._active[handler] > limits.WEB_IDLE:
                _hang_up(handler)


def _hang_up(handler: web.RequestHandler) -> None:
    if handler.transport is not None:
        handler.transport.abort()
