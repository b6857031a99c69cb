"""A node's web server: it checks each request, finds its route, and sends the answer at the client's own pace."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple, TypeAlias

import orjson
from aiohttp import web

from ...model import limits
from ...model.clock import TimeSettings, parse_moment
from ...model.errors import FieldmeshError, InputError, RunError
from ...model.posterior.placement import Action
from ...model.schema import parse
from ...transport import tcp
from ...transport.carrier import Address
from ...views.backdrop import Backdrop
from ...views.documents import make_document
from ...views.page import advice_content
from ..node.results import JSON_FORMAT
from .guard import Guard
from .metrics import CONTENT_TYPE, Metrics
from .present import Busy, LiveMap, Shared, status
from .recent import RecentEstimates
from .settings import WebSettings, points_like
from .view import PATIENCE, NodeView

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


Parameters: TypeAlias = Sequence[tuple[str, str]]


class Body(NamedTuple):
    content: bytes
    kind: str = "application/json"
    status: int = 200
    lasting: bool = False  # a browser may keep it


def as_json(content: object, status: int = 200) -> Body:
    return Body(orjson.dumps(content, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE), status=status)


class WebServer:
    def __init__(self, view: NodeView, settings: WebSettings, address: Address) -> None:
        base, axes = view.setup.base, view.roster.sites.axes
        self._view = view
        self._address = address
        self._guard = Guard(settings, address, base)
        self._recent = RecentEstimates(view)
        self._routes = Routes(view, self._recent, settings.backdrop(base, axes))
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
            scheme = "https" if secure else "http"
            self._view.log.info("web server ready", address=f"{scheme}://{self._address}/")
            try:
                yield
            finally:
                listening.close()
                self._connections.close()
                await self._server.shutdown(0.1)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._recent.run())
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
        if body.lasting:
            headers["Cache-Control"] = "private, max-age=31536000, immutable"
        response = web.StreamResponse(status=body.status, headers=headers)
        response.content_length = len(body.content)
        if refusal is not None:
            response.force_close()  # with whatever else that client has sent ahead
        with suppress(ConnectionError):
            await response.prepare(request)
            content = b"" if request.method == "HEAD" else body.content
            for first in range(0, len(content), _CHUNK):
                await response.write(content[first : first + _CHUNK])
                if refusal is None:  # a large answer on a slow link takes longer than a client may idle
                    self._connections.progressed(request.protocol)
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
            self._view.log.error("unexpected error", exc_info=error)
            return _error(500, "The node met an unexpected error. Its log has the cause.")


def _error(status: int, cause: str) -> Body:
    return as_json({"error": cause.encode(errors="replace").decode()}, status)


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


class Routes:
    def __init__(self, view: NodeView, recent: RecentEstimates, backdrop: Backdrop) -> None:
        self._view = view
        self._recent = recent
        self._plan = backdrop.plan
        self._present = LiveMap(view, recent, backdrop)
        self.answered: Counter[int] = Counter()  # by status
        self._metrics = Shared(Metrics(view, recent, self.answered).text)
        self._overview = Shared(lambda: orjson.dumps(status(view, recent)))
        self.document = make_document(view.setup.settings.quantity, backdrop, None)
        self.table: dict[str, Callable[[Parameters], Awaitable[Body]]] = {
            "/": self._page,
            "/api/field": self._field,
            "/api/health": self._health,
            "/api/placement": self._placement,
            "/api/plan": self._floor_plan,
            "/api/scene": self._scene,
            "/api/status": self._status,
            "/field.png": self._picture,
            "/metrics": self._prometheus,
        }

    async def _page(self, _: Parameters) -> Body:
        return Body(self.document.html, "text/html; charset=utf-8")

    async def _field(self, parameters: Parameters) -> Body:
        sensors = self._view.roster.sites
        form = f"at={','.join((*sensors.axes, *sensors.covariates))}"
        if unknown := [name for name, _ in parameters if name not in ("at", "ahead", "time")]:
            raise InputError(f'There is no parameter "{unknown[0]:.60}". Give {form}, once for each point.')
        points = [text for name, text in parameters if name == "at"]
        length, then = _once(parameters, "ahead"), _time(parameters)
        ahead = 0.0 if length is None else parse(TimeSettings, {"ahead": length}, "The request").ahead
        if not points:
            raise InputError(f"Give {form}, once for each point.")
        limits.require(len(points), limits.WEB_POINTS, "points", "Ask in parts, or use `fieldmesh query`.")
        rows = [(f"at={text:.60}", _numbers(text)) for text in points]
        sites = points_like(sensors, rows)
        if then is None:
            return as_json((await self._present.field_at(sites, ahead)).as_json())
        return as_json((await self._present.field_then(then, sites, ahead)).as_json())

    async def _placement(self, parameters: Parameters) -> Body:
        form = f"Give add=N or remove=N, or both, with N from 1 to {limits.WEB_ADVICE}."
        actions: list[Action] = [action for action in ("add", "remove") if _once(parameters, action)]
        allowed = {str(count + 1) for count in range(limits.WEB_ADVICE)}
        if (
            not actions
            or len(actions) < len(parameters)
            or any(text not in allowed for _, text in parameters)
        ):
            raise InputError(form)
        advice = [await self._present.advice(action, int(dict(parameters)[action])) for action in actions]
        return as_json({"format": JSON_FORMAT, **advice_content(advice, limits.WEB_ADVICE)})

    async def _health(self, _: Parameters) -> Body:
        health = self._view.node.health()
        return as_json(health.model_dump(), 200 if health.can_answer else 503)

    async def _floor_plan(self, _: Parameters) -> Body:
        if self._plan is None:
            return _error(404, "This node has no web.plan.")
        return Body(self._plan.image, self._plan.kind, lasting=True)

    async def _scene(self, parameters: Parameters) -> Body:
        if (then := _time(parameters)) is not None:
            return Body(await self._present.content_then(then))
        try:
            return Body(await self._present.content.get())
        except RunError:
            if self._recent.failure is None:
                raise
            # The estimate failed after the page was told of it; its status says why.
            return Body(b"", status=204)

    async def _status(self, _: Parameters) -> Body:
        return Body(await self._overview.get())

    async def _picture(self, _: Parameters) -> Body:
        """A picture gets copied and shown where no notice goes with it, so a stale one is not given out."""
        if self._recent.count and (stale := self._recent.why_stale(self._view.node.health())):
            raise RunError(stale.text)
        return Body(await self._present.picture.get(), "image/png")

    async def _prometheus(self, _: Parameters) -> Body:
        return Body(await self._metrics.get(), CONTENT_TYPE)


def _once(parameters: Parameters, wanted: str) -> str | None:
    given = [text for name, text in parameters if name == wanted]
    if len(given) > 1:
        raise InputError(f"Give {wanted} only once.")
    return given[0] if given else None


def _time(parameters: Parameters) -> float | None:
    text = _once(parameters, "time")
    return None if text is None else parse_moment(text, "time")


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(word) for word in text.replace(",", " ").split())
    except ValueError:
        return ()
