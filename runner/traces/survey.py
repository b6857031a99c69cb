"""A quick first pass through traces, to choose the epoch whose result a replay writes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pydantic import BaseModel

from ...agents.traces.inputs import record_of
from ...model.errors import InputError
from ...model.schema import Record
from ...protocols.messages import Count
from ...transport.memory import Traffic
from ...transport.trace import format
from ...transport.trace.reader import Line, Trace

R = TypeVar("R", bound=BaseModel)


class Choice(Record):
    """An epoch, and a piece of the network in it. A run's Result line has these fields."""

    epoch: Count
    lost_agents: tuple[Count, ...]
    first_request: Count = 0
    traffic: Traffic | None = None


@dataclass
class _Claim:
    reporters: set[str] = field(default_factory=set[str])
    asked: bool = False
    time: int = 0


class Survey:
    """`choice` is the epoch that a run gave as its result; else the last of the most whole, of which those
    that answered a query go first. Nodes that stop one by one leave epochs that are not whole.

    With `number`, only epochs of that number count.
    """

    def __init__(self, traces: Sequence[Trace], only: str | None, number: int | None) -> None:
        self.choice: Choice | None = None
        self.agents: set[str] = set()  # that the files hold
        self.cuts: list[str] = []
        self.failure: str | None = None  # why the last epoch that came to an end has no estimate
        self._number = number
        self._claims: dict[Choice, _Claim] = {}
        self._latest: dict[str, Choice] = {}
        self._outcome_time = 0
        for trace in traces:
            for line in trace.lines(b'"Report"', b'"Answer"', b'"Failure"'):
                if line.type == format.START:
                    self.agents.add(line.agent)
                elif line.type == format.RESULT and number is None:
                    self.choice = self.choice or lenient(Choice, line.fields, line)
                elif only in (None, line.agent):
                    self._see(line)
            self.cuts += [trace.cut] if trace.cut else []
        self.choice = self.choice or max(self._claims, key=self._rank, default=None)

    def _see(self, line: Line) -> None:
        if line.type in ("Report", "Failure") and line.time >= self._outcome_time:
            self._outcome_time = line.time
            self.failure = str(line.fields.get("reason")) if line.type == "Failure" else None
        if line.type == "Report":
            self._latest.pop(line.agent, None)
            estimate: Any = line.fields.get("estimate")
            try:
                number, choice = estimate["number"], lenient(Choice, estimate, line)
            except (InputError, KeyError, TypeError):
                return  # the replay will say what is wrong with the line
            if self._number in (None, number):
                self._latest[line.agent] = choice
                claim = self._claims.setdefault(choice, _Claim())
                claim.reporters.add(line.agent)
                claim.time = max(claim.time, line.time)
        elif line.type == "Answer" and line.agent in self._latest:
            self._claims[self._latest[line.agent]].asked = True

    def _rank(self, choice: Choice) -> tuple[int, ...]:
        claim = self._claims[choice]
        return -len(choice.lost_agents), len(claim.reporters), claim.asked, claim.time


def lenient(kind: type[R], fields: object, line: Line) -> R:
    """A record of any release: fields that this one does not know are passed over."""
    return record_of(kind, _known(kind, fields), line)


def _known(kind: object, fields: Any) -> Any:
    if not (isinstance(kind, type) and issubclass(kind, BaseModel) and isinstance(fields, dict)):
        return fields
    wanted = kind.model_fields
    return {name: _known(wanted[name].annotation, item) for name, item in fields.items() if name in wanted}
