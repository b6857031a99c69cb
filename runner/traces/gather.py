"""Chooses one epoch of a trace, gathers what agents said in it, and makes the same result of that as a run does."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from ...agents import migrations
from ...agents.blueprint import Blueprint
from ...agents.events import (
    UNKNOWN,
    Answer,
    Ask,
    Checkpoint,
    Event,
    Observe,
    Outcome,
    Output,
    Refusal,
    Report,
)
from ...agents.hosts.dispatch import Dispatcher
from ...agents.sharing.roster import PresentRoster
from ...agents.traces.inputs import record_of
from ...files.inputs.dataset import Dataset
from ...model.errors import InputError
from ...model.field import AtPoints, AtSensors
from ...model.notices import traces as say
from ...model.notices.notice import Notice
from ...model.schema import Record
from ...protocols.messages import Count
from ...protocols.network.mailbox import Send
from ...transport import wire
from ...transport.memory import Traffic
from ...transport.trace import format
from ...transport.trace.reader import Line, Trace
from ..fleet.assembly import assemble
from ..fleet.responses import Responses
from ..result import Result
from .record import RunRecord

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


_GIVEN = {"Ask": Ask, "Observe": Observe}
_SHOWN = {"Report": Report, "Answer": Answer, "Refusal": Refusal}
_COLUMNS = (
    "values",
    "quantities",
    "count",
    "average",
    "z",
    "score",
)  # that have a row for each of a record's `sensors`


class Gatherer(Dispatcher):
    """Holds only the chosen epoch's reports and answers, and the queries that are open."""

    def __init__(self, blueprint: Blueprint, choice: Choice | None, run: RunRecord | None) -> None:
        super().__init__()
        self._blueprint, self._shares = blueprint, blueprint.consensus == "share"
        self.choice = choice
        self._run = run
        self._open: dict[tuple[str, int], Ask] = {}
        self._inside: set[str] = set()  # the agents whose latest report is of the chosen epoch
        self._reports: dict[str, Report] = {}
        self._answers: dict[str, list[tuple[Ask, Answer]]] = {}
        self._readings: dict[str, Observe] = {}
        self._traffic = Traffic()

    def hear(self, agent: str, given: Event | Checkpoint | None, outputs: Sequence[Output]) -> None:
        """What an agent was given in a replay, and what it did."""
        if isinstance(given, Ask | Checkpoint):
            asks = (given,) if isinstance(given, Ask) else given.asks
            self._open |= {(agent, ask.request): ask for ask in asks}
        elif isinstance(given, Observe) and self._run is not None:
            self._readings[agent] = given  # a run gives each agent one batch, at each of its starts
        self._agent = agent
        for output in outputs:
            self.dispatch(0, output)  # which goes by its name here

    def read(self, traces: Sequence[Trace], only: str | None) -> None:
        """The same from the record alone, with nothing recomputed."""
        for line in (line for trace in traces for line in trace.lines() if only in (None, line.agent)):
            if line.type in _GIVEN:
                self.hear(line.agent, self._fitting(lenient(_GIVEN[line.type], line.fields, line), line), ())
            elif line.type in _SHOWN:
                fields = migrations.trace_line(line.type, line.fields, self._blueprint)
                self.hear(line.agent, None, [self._fitting(lenient(_SHOWN[line.type], fields, line), line)])
            elif line.type == "Send":
                self._count(len(line.get("to", list)), line.get("bytes", int))
            elif line.type == format.START and "checkpoint" in line.fields:
                for ask in line.get("checkpoint", dict).get("asks") or ():
                    self.hear(line.agent, self._fitting(lenient(Ask, ask, line), line), ())

    def like(self, blueprint: Blueprint, choice: Choice) -> "Gatherer":
        """One for another estimate from the same readings."""
        other = Gatherer(blueprint, choice, self._run)
        other._readings = self._readings
        return other

    def asks(self, agent: str) -> list[Ask]:
        """Those that the agent answered in the chosen epoch."""
        return [ask for ask, _ in self._answers.get(agent, ())]

    @property
    def as_of(self) -> float | None:
        return next(iter(self._reports.values())).estimate.as_of

    @property
    def points(self) -> int:
        return sum(len(answer.at_points) for answers in self._answers.values() for _, answer in answers)

    @property
    def whole(self) -> bool:
        """True if every agent of the chosen piece has reported, and a run's points are all answered."""
        agents = len(self._blueprint.roster.agents) - len(self.choice.lost_agents if self.choice else ())
        reported = bool(self._reports) if self._shares else len(self._reports) == agents
        asks = (ask for answers in self._answers.values() for ask, _ in answers)
        found = self.points, sum(len(ask.areas.names) for ask in asks if ask.areas)
        return reported and (self._run is None or found == (self._run.points, self._run.areas))

    def result(self, said: Sequence[Notice]) -> Result | None:
        if self.choice is None or not self._reports:
            return None
        run, agents = self._run, self._blueprint.roster.agents
        reports = [self._reports[agent] for agent in agents if agent in self._reports]
        blueprint = self._blueprint
        if self._shares:  # each report covers the whole network
            reports, blueprint = reports[:1], PresentRoster(blueprint, reports[0].changes).blueprint
        notices = [*(run.notices if run else ()), *said]
        if not self.whole:
            notices.append(say.part_of_result(len(reports), len(agents), self.points))
        answers = [pair for agent in agents for pair in self._answers.get(agent, ())]
        result = assemble(
            blueprint,
            Responses(reports, _in_rows(answers, len(self._blueprint.roster.sites.axes))),
            (self.whole and self.choice.traffic) or self._traffic,
            grid=run.grid if run and self.whole else None,
            data=self._dataset(run) if run else None,
            notices=notices,
            blank=np.array(run.blank) if run and run.blank and self.whole else None,
        )
        # With the roster, pictures would call the sensors of the other agents silent.
        return result if self.whole else replace(result, roster=None)

    def _fitting(self, record: R, line: Line) -> R:
        """No agent vouches for a record that is only read."""
        roster, sensors = self._blueprint.roster, getattr(record, "sensors", np.zeros(0))
        if self._shares and isinstance(record, Report):
            roster = PresentRoster(self._blueprint, record.changes).roster
        elif self._shares and self._run is None and isinstance(record, Observe | Ask):
            return record  # a node's readings, of which only a run's are used
        if isinstance(record, Answer) and not _answers(record, self._open.get((line.agent, record.request))):
            raise line.malformed("it does not have a row for each place that was asked about.")
        columns = [column for name in _COLUMNS if (column := getattr(record, name, None)) is not None]
        if isinstance(record, Observe):
            columns += record.covariates.values()
            if record.positions is not None and record.positions.shape != (
                len(sensors),
                len(roster.sites.axes),
            ):
                raise line.malformed("it does not have a position for each reading.")
        lost = record.estimate.lost_agents if isinstance(record, Report) else ()
        if any(column.shape != sensors.shape for column in columns):
            raise line.malformed("its columns differ in length.")
        if sensors.max(initial=0) >= len(roster.sensors) or max(lost, default=0) >= len(roster.agents):
            raise line.malformed("it names a sensor or an agent that is not in the roster.")
        return record

    def _count(self, peers: int, size: int) -> None:
        self._traffic.messages += peers
        self._traffic.bytes += peers * size

    def on_send(self, agent: int, output: Send) -> None:
        self._count(len(output.peers), len(wire.encode(output.message)))

    def on_outcome(self, agent: int, output: Outcome) -> None:
        if isinstance(output, Report):
            name, estimate, choice = self._agent, output.estimate, self.choice
            self._inside.discard(name)
            if choice and (estimate.epoch, estimate.lost_agents) == (choice.epoch, choice.lost_agents):
                self._inside.add(name)
                self._reports[name], self._answers[name] = output, []

    def on_answer(self, agent: int, output: Answer | Refusal) -> None:
        name, choice = self._agent, self.choice
        ask = self._open.pop((name, output.request), None)
        if choice is None or ask is None or isinstance(output, Refusal) or name not in self._inside:
            return
        if output.request >= choice.first_request:
            self._answers[name].append((ask, output))

    def _dataset(self, run: RunRecord) -> Dataset:
        roster, batches = self._blueprint.roster, list(self._readings.values())
        calibration = self._blueprint.model.settings.calibration

        def joined(columns: Sequence[Any]) -> Any:
            """A run gives all agents the same columns."""
            return np.concatenate(columns) if columns and all(each is not None for each in columns) else None

        names = batches[0].covariates if batches else ()
        covariates = {name: joined([batch.covariates.get(name) for batch in batches]) for name in names}
        data = Dataset(
            roster.sensors,
            roster.sites,
            np.concatenate([np.zeros(0, dtype=np.int64), *(batch.sensors for batch in batches)]),
            np.concatenate([np.zeros(0), *(batch.values for batch in batches)]),
            joined([batch.times for batch in batches]),
            name=run.quantity,
            notes=run.notes,
            unit=run.unit,
            cleaned=run.cleaned,
            truth=run.truth if self.whole else None,
            position=joined([batch.positions for batch in batches]),
            covariates={
                name: np.where(column == UNKNOWN, np.nan, column)
                for name, column in covariates.items()
                if column is not None
            },
            references=calibration.references,
            classes=calibration.classes,
        )
        if (quantity := joined([batch.quantities for batch in batches])) is None:
            return data
        secondary = {
            name: replace(data.take(quantity == number), name=name, unit="")
            for number, name in enumerate(calibration.quantities, 1)
        }
        return replace(data.take(quantity == 0), secondary=secondary)


def _answers(answer: Answer, ask: Ask | None) -> bool:
    if ask is None:
        return True
    shapes = (len(ask.coordinates), AtPoints.width()), (len(ask.sensors), AtSensors.width())
    even = answer.local_z is None or answer.local_z.shape == ask.sensors.shape
    return even and (answer.at_points.shape, answer.at_sensors.shape) == shapes


def _in_rows(answers: list[tuple[Ask, Answer]], axes: int) -> list[tuple[Ask, Answer]]:
    """Give the points rows without gaps: in the run's order, or for a node's queries in the order asked."""
    sizes = [len(answer.at_points) for _, answer in answers]
    noted = [
        ask.rows if len(ask.rows) == size else np.zeros(size)
        for (ask, _), size in zip(answers, sizes, strict=True)
    ]
    rows = np.argsort(np.argsort(np.concatenate([[], *noted]), kind="stable"))
    return [
        (ask.model_copy(update={"rows": part, "coordinates": ask.coordinates.reshape(-1, axes)}), answer)
        for (ask, answer), part in zip(answers, np.split(rows, np.cumsum(sizes)), strict=False)
    ]
