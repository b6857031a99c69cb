"""What each address of a node's web server answers. docs/live/web.md lists them."""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple, TypeAlias

import orjson

from ...model import limits
from ...model.errors import InputError, RunError
from ...model.schema import parse
from ...model.time.settings import TimeSettings
from ...views.page.document import make_document
from ...views.page.settings import Backdrop
from .history import History
from .metrics import CONTENT_TYPE, Metrics
from .pace import Shared
from .present import Present
from .settings import points_like
from .status import status
from .subject import Subject

Parameters: TypeAlias = Sequence[tuple[str, str]]


class Body(NamedTuple):
    content: bytes
    kind: str = "application/json"
    status: int = 200


def as_json(content: object, status: int = 200) -> Body:
    return Body(orjson.dumps(content, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE), status=status)


class Routes:
    def __init__(self, subject: Subject, history: History, backdrop: Backdrop) -> None:
        self._subject = subject
        self._history = history
        self._present = Present(subject, history, backdrop)
        self.answered: Counter[int] = Counter()  # by status
        self._metrics = Shared(Metrics(subject, history, self.answered).text)
        self._overview = Shared(lambda: orjson.dumps(status(subject, history)))
        self.document = make_document(subject.setup.settings.quantity, backdrop, None)
        self.table: dict[str, Callable[[Parameters], Awaitable[Body]]] = {
            "/": self._page,
            "/api/field": self._field,
            "/api/health": self._health,
            "/api/scene": self._scene,
            "/api/status": self._status,
            "/field.png": self._picture,
            "/metrics": self._prometheus,
        }

    async def _page(self, _: Parameters) -> Body:
        return Body(self.document.html, "text/html; charset=utf-8")

    async def _field(self, parameters: Parameters) -> Body:
        sensors = self._subject.roster.sites
        form = f"at={','.join((*sensors.axes, *sensors.covariates))}"
        if unknown := [name for name, _ in parameters if name not in ("at", "ahead")]:
            raise InputError(f'There is no parameter "{unknown[0]:.60}". Give {form}, once for each point.')
        points = [text for name, text in parameters if name == "at"]
        lengths = [text for name, text in parameters if name == "ahead"]
        if len(lengths) > 1:
            raise InputError("Give ahead only once.")
        ahead = parse(TimeSettings, {"ahead": lengths[0]}, "The request").ahead if lengths else 0.0
        if not points:
            raise InputError(f"Give {form}, once for each point.")
        limits.require(len(points), limits.WEB_POINTS, "points", "Ask in parts, or use `fieldmesh query`.")
        rows = [(f"at={text:.60}", _numbers(text)) for text in points]
        return as_json((await self._present.field_at(points_like(sensors, rows), ahead)).as_json())

    async def _health(self, _: Parameters) -> Body:
        health = self._subject.node.health()
        return as_json(health.model_dump(), 200 if health.can_answer else 503)

    async def _scene(self, _: Parameters) -> Body:
        return Body(await self._present.content.get())

    async def _status(self, _: Parameters) -> Body:
        return Body(await self._overview.get())

    async def _picture(self, _: Parameters) -> Body:
        """A picture gets copied and shown where no notice goes with it, so a stale one is not given out."""
        if self._history.count and (cause := self._history.why_stale(self._subject.node.health())):
            raise RunError(cause)
        return Body(await self._present.picture.get(), "image/png")

    async def _prometheus(self, _: Parameters) -> Body:
        return Body(await self._metrics.get(), CONTENT_TYPE)


def _numbers(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(word) for word in text.replace(",", " ").split())
    except ValueError:
        return ()
