"""A quick first pass through traces, to choose the epoch whose result a replay writes."""

from collections.abc import Sequence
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
_ESTIMATED, _ASKED, _GIVEN = 1, 2, 3  # an epoch's claim to be the one, rising


class Choice(Record):
    """An epoch, and a piece of the network in it. A run's Result line has these fields."""

    epoch: Count
    lost_agents: tuple[Count, ...]
    first_request: Count = 0
    traffic: Traffic | None = None


class Survey:
    """`choice` is the epoch that a run gave as its result; else the last in which a query was answered; else
    the last of those that lost the fewest agents. With `number`, only epochs of that number count."""

    def __init__(self, traces: Sequence[Trace], only: str | None, number: int | None) -> None:
        self.choice: Choice | None = None
        self.agents: set[str] = set()  # that the files hold
        self.cuts: list[str] = []
        self.failure: str | None = None  # why the last epoch that came to an end has no estimate
        self._number = number
        self._claim: tuple[int, ...] = ()
        self._latest: dict[str, Choice] = {}
        self._outcome_time = 0
        for trace in traces:
            for line in trace.lines(b'"Report"', b'"Answer"', b'"Failure"'):
                if line.type == format.START:
                    self.agents.add(line.agent)
                elif line.type == format.RESULT and number is None:
                    self._offer(lenient(Choice, line.fields, line), _GIVEN)
                elif only in (None, line.agent):
                    self._see(line)
            self.cuts += [trace.cut] if trace.cut else []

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
                self._offer(choice, _ESTIMATED, -len(choice.lost_agents), line.time)
        elif line.type == "Answer" and line.agent in self._latest:
            self._offer(self._latest[line.agent], _ASKED, line.time)

    def _offer(self, choice: Choice, *claim: int) -> None:
        if claim > self._claim:
            self._claim, self.choice = claim, choice


def lenient(kind: type[R], fields: object, line: Line) -> R:
    """A record of any release: fields that this one does not know are passed over."""
    return record_of(kind, _known(kind, fields), line)


def _known(kind: object, fields: Any) -> Any:
    if not (isinstance(kind, type) and issubclass(kind, BaseModel) and isinstance(fields, dict)):
        return fields
    wanted = kind.model_fields
    return {name: _known(wanted[name].annotation, item) for name, item in fields.items() if name in wanted}
