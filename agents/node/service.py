"""Requests to a running node from a client such as `fieldmesh query`: the node's end and the client's."""

from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ...model import limits
from ...model.errors import FieldmeshError, InputError, PeerError, RunError
from ...model.geometry.sites import Sites
from ...model.schema import Floats, Record
from ...transport.wire import decode_record, encode_record
from .results import Health, NetworkSummary, NodeEstimate

LONGEST_WAIT = 3600.0
COLUMNS = ("prior_mean", "mean", "std", "std_plugin", "std_reading", "lower", "upper")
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

    @property
    def fresh(self) -> bool | None:
        return {"never": False, "if-stale": None, "always": True}[self.renew]


class Reply(Record):
    version: Literal[1] = 1
    error: str | None = None
    bad_input: bool = False
    health: Health | None = None
    axes: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    summary: NetworkSummary | None = None
    values: Floats | None = None  # a row for each of COLUMNS
    times: Floats | None = None  # of past maps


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
        size = min(POINTS, limits.FRAME_BYTES // 16 // (len(points.axes) + len(points.covariates)))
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
                values = reply.values
                if reply.summary is None or values is None or values.shape != (len(COLUMNS), len(part)):
                    raise RunError("The node's reply does not match the points asked.")
                parts.append((reply.summary, values))
                if _estimate_of(reply.summary) != _estimate_of(parts[0][0]):
                    break
            else:
                columns = dict(zip(COLUMNS, np.hstack([values for _, values in parts]), strict=True))
                return NodeEstimate(points=points, summary=parts[0][0], **columns)
        raise RunError("The network estimates again before all points are answered. Ask for fewer at once.")

    async def _call(self, request: Request) -> Reply:
        reply = decode_record(Reply, await self._ask(encode_record(request)))
        if reply.error is not None:
            raise (InputError if reply.bad_input else RunError)(reply.error)
        return reply


def _estimate_of(summary: NetworkSummary) -> dict[str, Any]:
    """News of faults can come while one estimate stands."""
    return summary.model_dump(exclude={"warnings", "notices", "suspects", "left_out", "silent"})
