"""What a node tells its users. docs/live/embedding.md explains each field."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal, Self

import numpy as np
import orjson
import pydantic

from ...model import limits
from ...model.clock import Clock
from ...model.field import VALUES, Field
from ...model.geometry.roster import Roster
from ...model.notices import node as say
from ...model.notices.notice import Notice
from ...model.outliers import FieldEvent
from ...model.schema import Record
from ..events import Estimate

JSON_FORMAT = 1
EVENTS = ("event", "event_everywhere", "event_past_range")  # the codes of their notices


class _Told(Record):
    """A client of this release can read the node of a later one."""

    model_config = pydantic.ConfigDict(extra="ignore")


def _names() -> list[str]:
    return pydantic.Field(default_factory=list[str])


def _notices() -> list[Notice]:
    return pydantic.Field(default_factory=list[Notice])


def texts(notices: Iterable[Notice]) -> list[str]:
    return [notice.text for notice in notices]


class NetworkSummary(_Told):
    """One estimate of the network, or of the piece of it that a node can reach."""

    epoch: int
    as_of: float | None
    converged: bool
    partial: bool
    lost_agents: list[str]
    sensors_used: int
    hyperparameters: dict[str, float]
    standard_errors: dict[str, float | None]
    kernel: dict[str, Any]
    noise: dict[str, float]
    warnings: list[str]
    suspects: list[str] = _names()
    left_out: list[str] = _names()
    silent: list[str] = _names()
    span: tuple[str, str] | None = None  # the window, or with [time] the step, in ISO 8601
    time: dict[str, Any] | None = None  # the [time] section, with its terms
    method: str = "exact"
    scale: str = "linear"
    transform: dict[str, Any] = pydantic.Field(default_factory=dict[str, Any])  # the section that was used
    notices: list[Notice] = _notices()  # whose texts are the warnings
    events: list[FieldEvent] = pydantic.Field(default_factory=list[FieldEvent])
    calibration: dict[str, Any] | None = None  # of a mixed network: its classes and its terms

    def saying(self, *more: Notice) -> Self:
        """The same, with these notices after its own."""
        notices = [*self.notices, *more]
        return self.model_copy(update={"notices": notices, "warnings": texts(notices)})

    def named_by(self, code: str) -> list[str]:
        """The sensors that the notices of one code are about."""
        found = [notice.model_dump()["sensors"] for notice in self.notices if notice.code == code]
        return [sensor for sensors in found for sensor in sensors]

    def event_notices(self) -> list[Notice]:
        """Of the events that last."""
        lasting = [list(event.sensors) for event in self.events]
        return [
            each for each in self.notices if each.code in EVENTS and each.model_dump()["sensors"] in lasting
        ]

    def ahead(self, steps: int) -> Self:
        """The same, for a forecast so many steps on."""
        if not (steps and self.time and self.span):
            return self
        clock, start = Clock.of(self.time), datetime.fromisoformat(self.span[0]).timestamp()
        return self.model_copy(update={"span": span_of_step(clock, int(clock.number(start)) + steps)})


class SensorCalibration(_Told):
    """reading = gain × truth + offset"""

    gain: float
    offset: float
    gain_std: float
    offset_std: float


class Health(_Told):
    format: int = JSON_FORMAT
    agent: str
    state: Literal["estimating", "ready", "degraded", "failed"]
    failure: str | None
    epoch: int
    live_peers: list[str]
    missing_peers: list[str]
    age: float | None  # of the last estimate, in seconds
    readings: int
    readings_used: int
    readings_refused: int
    suspects: list[str]
    summary: NetworkSummary | None  # of the last estimate
    problems: list[str] = _names()  # each with its remedy
    warnings: list[str] = _names()
    held_peers: list[str] = _names()
    peer_releases: dict[str, str] = pydantic.Field(default_factory=dict[str, str])
    clock_offset: float = 0.0  # of the node's own clock from the network's time
    certificate_expires: float | None = None
    readings_backdated: int = 0
    quantity: str = "value"
    unit: str | None = None
    notices: list[Notice] = _notices()  # whose texts are the warnings
    problem_notices: list[Notice] = _notices()  # whose texts are the problems
    events: list[FieldEvent] = pydantic.Field(default_factory=list[FieldEvent])  # that last
    calibration: dict[str, SensorCalibration] = pydantic.Field(default_factory=dict[str, SensorCalibration])

    @property
    def can_answer(self) -> bool:
        """Now, or when the estimate that is under way ends."""
        return self.state != "failed" and self.summary is not None

    @property
    def healthy(self) -> bool:
        partial = self.summary is not None and self.summary.partial
        return self.state not in ("failed", "degraded") and not (
            self.problems or self.missing_peers or partial
        )


@dataclass(frozen=True, eq=False)
class NodeEstimate(Field):
    """The field at some points, and the estimate that it comes from."""

    summary: NetworkSummary

    def as_json(self) -> dict[str, Any]:
        columns = {name: column.tolist() for name, column in self.columns().items()}
        points = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return {"format": JSON_FORMAT, **self.summary.model_dump(), "points": points}


def over_time(steps: Mapping[float, Field]) -> Field:
    """Fields at the same points, each with its time, as one."""
    points = next(iter(steps.values())).points
    columns = {name: np.concatenate([getattr(field, name) for field in steps.values()]) for name in VALUES}
    rows = np.tile(np.arange(len(points)), len(steps))
    return Field(points[rows], **columns, time=np.repeat([*steps], len(points)))


def summarise(estimate: Estimate, roster: Roster) -> NetworkSummary:
    shared = estimate.model_dump(
        include=set(NetworkSummary.model_fields) - {"epoch", "lost_agents", "notices", "transform"}
    )
    shared |= {
        "scale": estimate.transform.scale,
        "transform": estimate.transform.model_dump(exclude_defaults=True),
    }
    lost = [roster.agents[agent] for agent in estimate.lost_agents]
    summary = NetworkSummary(
        epoch=estimate.number, partial=bool(lost), lost_agents=lost, warnings=[], **shared
    )
    return summary.saying(*estimate.notices)


def result_message(agent: str, sensors: Sequence[str], update: NodeEstimate) -> bytes:
    """For the topic `live.results`."""
    content: dict[str, Any] = {"agent": agent, "online": True, **update.as_json()}
    for sensor, point in zip(sensors, content["points"], strict=False):
        point["sensor"] = sensor
    if len(encoded := orjson.dumps(content)) <= limits.FRAME_BYTES:
        return encoded
    summary = update.summary.saying(say.too_many_points())
    return orjson.dumps(content | summary.model_dump() | {"points": []})


def no_result(agent: str, why: Notice, online: bool) -> bytes:
    """What takes the place of a result that is out of date. It has the same keys."""
    nothing = NetworkSummary(
        epoch=0,
        as_of=None,
        converged=False,
        partial=True,
        lost_agents=[agent],
        sensors_used=0,
        hyperparameters={},
        standard_errors={},
        kernel={},
        noise={},
        warnings=[],
    ).saying(why)
    content = {"agent": agent, "online": online, "format": JSON_FORMAT, **nothing.model_dump(), "points": []}
    return orjson.dumps(content)


def span_of_step(clock: Clock, number: int) -> tuple[str, str] | None:
    start, end = clock.start([number, number + 1]).tolist()
    return span_of(end, end - start)


def span_of(as_of: float | None, window: float | None) -> tuple[str, str] | None:
    if as_of is None or window is None:
        return None
    try:
        start, end = (datetime.fromtimestamp(time, UTC) for time in (as_of - window, as_of))
    except (OverflowError, ValueError, OSError):  # no calendar holds it
        return None
    return f"{start:%Y-%m-%dT%H:%M:%SZ}", f"{end:%Y-%m-%dT%H:%M:%SZ}"
