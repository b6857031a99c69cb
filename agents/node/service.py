"""Requests to a running node from a client such as `fieldmesh query`: the node's end and the client's."""

from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ...model import limits
from ...model.errors import FieldmeshError, InputError, PeerError, RunError
from ...model.field import VALUES
from ...model.geometry.sites import Sites
from ...model.posterior.placement import Action, Advice
from ...model.schema import Floats, Record
from ...transport.wire import decode_record, encode_record
from .results import Health, NetworkSummary, NodeEstimate

LONGEST_WAIT = 3600.0
_FIRST_COLUMNS = 7  # of `VALUES`: those that every release knows
POINTS = 8192  # in one request, so that its reply fits a frame
_ATTEMPTS = 5


class Request(Record):
    """With no points, it asks for the node's health."""

    version: Literal[2] = 2
    points: Floats | None = None
    covariates: dict[str, Floats] = Field(default_factory=dict[str, Floats])
    renew: Literal["never", "if-stale", "always"] = "never"
    timeout: Annotated[float, Field(gt=0, le=LONGEST_WAIT)] = 60.0
    ahead: float = 0.0
    at: float | None = None  # the time of a past map
    history: tuple[float, float] | None = None  # with no points: the span whose past maps to list
    action: Action | None = None  # then `count` sensors are placed, and any points are the candidates
    count: int = 0

    @property
    def fresh(self) -> bool | None:
        return {"never": False, "if-stale": None, "always": True}[self.renew]


class _Summary(NetworkSummary):
    """The later columns travel here, where a client that does not know them passes them over."""

    more_values: Floats | None = None


class _Advice(Record):
    coordinates: Floats
    sensors: tuple[str, ...]
    variance: Floats


class Reply(Record):
    version: Literal[1] = 1
    error: str | None = None
    bad_input: bool = False
    health: Health | None = None
    axes: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    summary: _Summary | None = None
    values: Floats | None = None  # a row for each of the first columns
    times: Floats | None = None  # of past maps
    advice: _Advice | None = None


def reply_with_advice(advice: Advice) -> Reply:
    told = _Advice(coordinates=advice.sites.coordinates, sensors=advice.sensors, variance=advice.variance)
    return Reply(axes=advice.sites.axes, advice=told)


def reply_with(found: NodeEstimate) -> Reply:
    first, later = np.split(np.array([getattr(found, name) for name in VALUES]), [_FIRST_COLUMNS])
    return Reply(summary=_Summary(**dict(found.summary), more_values=later), values=first)


def _unpacked(reply: Reply, points: int) -> tuple[NetworkSummary, Floats]:
    """A row for each of `VALUES`. Those that the node does not know are NaN."""
    if reply.summary is not None and reply.values is not None:
        summary, shape = dict(reply.summary), (len(VALUES) - _FIRST_COLUMNS, points)
        if (later := summary.pop("more_values")) is None:
            later = np.full(shape, np.nan)
        if (reply.values.shape, later.shape) == ((_FIRST_COLUMNS, points), shape):
            return NetworkSummary(**summary), np.vstack([reply.values, later])
    raise RunError("The node's reply does not match the points asked.")


async def serve(respond: Callable[[Request], Awaitable[Reply]], data: bytes) -> bytes:
    try:
        reply = await respond(decode_record(Request, data))
    except FieldmeshError as error:
        reply = Reply(error=str(error), bad_input=isinstance(error, InputError | PeerError))
    if len(encoded := encode_record(reply)) > limits.FRAME_BYTES:
        return encode_record(Reply(error="The reply does not fit in one frame."))
    return encoded


class Client:
    """`ask` takes a request to a node, and gives its reply."""

    def __init__(self, ask: Callable[[bytes], Awaitable[bytes]]) -> None:
        self._ask = ask

    async def describe(self) -> tuple[Health, tuple[str, ...], tuple[str, ...]]:
        """The node's health, and the coordinates and covariates that a point needs."""
        reply = await self._call(Request())
        if reply.health is None:
            raise RunError("The node's reply holds no health.")
        return reply.health, reply.axes, reply.covariates

    async def history(self, start: float, end: float) -> list[float]:
        """The times of the past maps that the node has kept."""
        times = (await self._call(Request(history=(start, end)))).times
        return [] if times is None else times.tolist()

    async def estimate(
        self, points: Sites, fresh: bool, timeout: float, ahead: float = 0.0, at: float | None = None
    ) -> NodeEstimate:
        """Many points go in parts, which must all come from one estimate."""
        size = min(POINTS, _fitting(points))
        renew = "always" if fresh else "if-stale"
        for _ in range(_ATTEMPTS):
            parts: list[tuple[NetworkSummary, Floats]] = []
            for first in range(0, max(len(points), 1), size):
                part = points[first : first + size]
                covariates = dict(part.covariates)
                request = Request(
                    points=part.coordinates,
                    covariates=covariates,
                    renew=renew,
                    timeout=timeout,
                    ahead=ahead,
                    at=at,
                )
                reply, renew = await self._call(request), "never"
                parts.append(_unpacked(reply, len(part)))
                if _estimate_of(parts[-1][0]) != _estimate_of(parts[0][0]):
                    break
            else:
                columns = dict(zip(VALUES, np.hstack([values for _, values in parts]), strict=True))
                return NodeEstimate(points=points, summary=parts[0][0], **columns)
        raise RunError("The network estimates again before all points are answered. Ask for fewer at once.")

    async def advise(self, action: Action, count: int, candidates: Sites | None, timeout: float) -> Advice:
        request = Request(action=action, count=count, timeout=timeout)
        if candidates is not None:
            limits.require(len(candidates), _fitting(candidates), "candidates for a node", "Thin them out.")
            places = {"points": candidates.coordinates, "covariates": dict(candidates.covariates)}
            request = request.model_copy(update=places)
        reply = await self._call(request)
        if (told := reply.advice) is None:
            raise RunError("The node's reply holds no advice.")
        return Advice(action, Sites(told.coordinates, reply.axes), told.sensors, told.variance)

    async def _call(self, request: Request) -> Reply:
        reply = decode_record(Reply, await self._ask(encode_record(request)))
        if reply.error is not None:
            raise (InputError if reply.bad_input else RunError)(reply.error)
        return reply


def _fitting(points: Sites) -> int:
    """How many such points a request has room for."""
    return limits.FRAME_BYTES // 16 // (len(points.axes) + len(points.covariates))


def _estimate_of(summary: NetworkSummary) -> dict[str, Any]:
    """News of faults can come while one estimate stands."""
    return summary.model_dump(exclude={"warnings", "notices", "suspects", "left_out", "silent"})
