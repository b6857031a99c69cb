"""A node's web server: it checks each request, finds its route, and sends the answer at the client's own pace."""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import asynccontextmanager, suppress

from aiohttp import web

from ...model import limits
from ...model.errors import FieldmeshError, InputError, RunError
from ...transport.carriers import tcp
from ...transport.carriers.carrier import Address
from .connections import Connections
from .guard import Guard
from .history import History
from .pace import Busy
from .routes import Body, Routes, as_json
from .settings import WebSettings
from .subject import PATIENCE, Subject

_CHUNK = 1 << 16  # all that waits in memory for a slow reader
_HOLD = 0.25  # seconds before a 429. Refused at once, a client asks again at once, and takes the node's whole core
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "strict-origin",  # servers of map tiles want to know who asks
    "Server": "fieldmesh",
    "X-Content-Type-Options": "nosniff",
}
_BY_STATUS = {
    401: {"WWW-Authenticate": 'Basic realm="fieldmesh: any name, and the token as the password"'},
    405: {"Allow": "GET, HEAD"},
    429: {"Retry-After": "1"},
}
_QUIET = logging.getLogger("fieldmesh.http")
_QUIET.setLevel(logging.CRITICAL)  # it would log a traceback for each malformed request


class WebServer:
    def __init__(self, subject: Subject, settings: WebSettings, address: Address) -> None:
        base, axes = subject.setup.base, subject.roster.sites.axes
        self._subject = subject
        self._address = address
        self._guard = Guard(settings, address, base)
        self._history = History(subject)
        self._routes = Routes(subject, self._history, settings.backdrop(base, axes))
        self._server = web.Server(
            self._handle,
            logger=_QUIET,
            access_log=None,
            lingering_time=0,
            auto_decompress=False,
            max_line_size=limits.WEB_LINE_BYTES,
            max_field_size=limits.WEB_LINE_BYTES,
        )
        self._connections = Connections(self._server)

    @asynccontextmanager
    async def listening(self) -> AsyncGenerator[None]:
        secure = self._guard.tls
        try:
            listener = tcp.listen(self._address, secure is not None)
        except RunError as error:
            raise RunError(f"web.listen: {error} If not, choose another port.") from None
        with listener:
            listening = await asyncio.get_running_loop().create_server(
                self._connections.accept,
                sock=listener,
                backlog=limits.WEB_CONNECTIONS,
                ssl=secure,
                ssl_handshake_timeout=secure and Connections.HANDSHAKE,
            )
            self._subject.log.info("web server ready", address=f"http{'s' * bool(secure)}://{self._address}/")
            try:
                yield
            finally:
                listening.close()
                self._connections.close()
                await self._server.shutdown(0.1)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._history.run())
            tasks.create_task(self._connections.run())

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        refusal = self._refusal(request)
        if refusal is None:
            self._connections.progressed(request.protocol)
        body = refusal or await self._answer(request)
        if body.status == 429:
            await asyncio.sleep(_HOLD)
        self._routes.answered[body.status] += 1
        headers = _HEADERS | _BY_STATUS.get(body.status, {}) | {"Content-Type": body.kind}
        if body.content is self._routes.document.html:
            headers["Content-Security-Policy"] = f"{self._routes.document.policy}; frame-ancestors 'none'"
        response = web.StreamResponse(status=body.status, headers=headers)
        response.content_length = len(body.content)
        if refusal is not None:
            response.force_close()  # with whatever else that client has sent ahead
        with suppress(ConnectionError):
            await response.prepare(request)
            for first in range(0, len(body.content) * (request.method != "HEAD"), _CHUNK):
                await response.write(body.content[first : first + _CHUNK])
        return response

    def _refusal(self, request: web.BaseRequest) -> Body | None:
        guard, route = self._guard, request.path if request.path in self._routes.table else ""
        own = (request.get_extra_info("sockname") or [""])[0]
        if not guard.allows(request.remote or "", route):
            return _error(
                429, f"Too many requests: a client may send {limits.WEB_RATE} a second to one route."
            )
        if not guard.admits(request.headers.get("Authorization", "")):
            return _error(
                401, "This node needs its token, as `Authorization: Bearer TOKEN` or as the password."
            )
        if not guard.knows_host(host := request.headers.get("Host", ""), own):
            return _error(
                400, f'This node does not go by the Host "{host:.100}". If it should, add it to web.hosts.'
            )
        if request.method not in ("GET", "HEAD"):
            return _error(405, "This server only reads. Use GET.")
        if request.body_exists:
            return _error(413, "A request to this server has no body.")
        if not route:
            return _error(404, f"There is no such route. Known: {', '.join(self._routes.table)}.")
        return None

    async def _answer(self, request: web.BaseRequest) -> Body:
        try:
            async with asyncio.timeout(PATIENCE + 2):
                return await self._routes.table[request.path](list(request.query.items()))
        except InputError as error:
            return _error(400, str(error))
        except Busy as error:
            return _error(429, str(error))
        except (FieldmeshError, TimeoutError) as error:
            return _error(503, str(error) or "The node gave no answer in time.")
        except Exception as error:  # whatever a request has led to, it must not cost the node
            self._subject.log.error("unexpected error", exc_info=error)
            return _error(500, "The node met an unexpected error. Its log has the cause.")


def _error(status: int, cause: str) -> Body:
    return as_json({"error": cause.encode(errors="replace").decode()}, status)
