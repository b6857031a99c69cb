"""What a node tells its users. docs/embedding.md explains each field."""

from dataclasses import dataclass
from typing import Any, Literal

from ...model.field import Field
from ...model.geometry.roster import Roster
from ...model.schema import Record
from ..events import Estimate

JSON_FORMAT = 1


class NetworkSummary(Record):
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


class Health(Record):
    format: int = JSON_FORMAT
    agent: str
    state: Literal["estimating", "ready", "failed"]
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


@dataclass(frozen=True, eq=False)
class NodeEstimate(Field):
    """The field at some points, and the estimate that it comes from."""

    summary: NetworkSummary

    def as_json(self) -> dict[str, Any]:
        columns = {name: column.tolist() for name, column in self.columns().items()}
        points = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return {"format": JSON_FORMAT, **self.summary.model_dump(), "points": points}


def summarise(estimate: Estimate, roster: Roster) -> NetworkSummary:
    shared = estimate.model_dump(include=set(NetworkSummary.model_fields) - {"epoch", "lost_agents"})
    lost = [roster.agents[agent] for agent in estimate.lost_agents]
    return NetworkSummary(epoch=estimate.number, partial=bool(lost), lost_agents=lost, **shared)
