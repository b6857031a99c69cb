"""The estimate from a set of records: the ordinary protocols, run by a network of one agent.

It follows from the records alone, so equal records give equal bits. Agents in one process that hold equal records
therefore share one.
"""

from dataclasses import replace
from weakref import WeakValueDictionary

from pydantic import Field

from ...model.errors import InputError
from ...model.observations import HeldReadings
from ...model.posterior.tracker import Tracker
from ...model.schema import Record
from ...protocols.messages import Failure, SensorChange, Summaries
from ..agent import Agent
from ..blueprint import Blueprint
from ..events import Answer, Ask, Outcome, Refusal, Renew, Report, Timer
from ..live_steps import has_live_steps, steps_held
from .records import digest
from .roster import PresentRoster
from .summaries import readings_in


class Evidence(Record):
    """All that an estimate was made from. Each owner's records are those that stand, the oldest first."""

    records: tuple[Summaries, ...]
    changes: tuple[SensorChange, ...] = ()
    end: float | None = None  # of the window
    hint: dict[str, float] = Field(default_factory=dict[str, float])  # where the fit started from


class LocalEstimate:
    """`outcome` is the report on all sensors, or why there is none."""

    def __init__(self, present: PresentRoster, held: HeldReadings, evidence: Evidence) -> None:
        self.present = present  # held on to, since the key of this estimate names its blueprint
        self._agent = agent = Agent(present.as_one_agent, 0, source=_Given(held))
        agent.hint = evidence.hint
        outputs = agent.handle(Renew(as_of=evidence.end))
        while agent.unsettled:
            outputs += agent.handle(Timer())
        self.outcome: Outcome = next(out for out in outputs if isinstance(out, Report | Failure))

    def answer(self, ask: Ask, tracker: Tracker | None = None) -> Answer | Refusal:
        """`tracker` brings the filter's state from earlier estimates. It changes no bit of the answer."""
        self._agent.tracker = tracker or self._agent.tracker
        return next(out for out in self._agent.handle(ask) if isinstance(out, Answer | Refusal))


class _Given:
    def __init__(self, held: HeldReadings) -> None:
        self._held = held

    def observations(self, as_of: float | None) -> HeldReadings:
        return self._held


_SOLVED: WeakValueDictionary[tuple[object, ...], LocalEstimate] = WeakValueDictionary()


def solve(present: PresentRoster, evidence: Evidence) -> LocalEstimate:
    """`present` must have the evidence's changes. Raises InputError if there is nothing to estimate from."""
    blueprint, held, steps = present.deployed, readings_in(evidence.records, present), None
    if has_live_steps(blueprint) and evidence.end is not None:
        steps = steps_held(blueprint, evidence.end)[1]
        held = replace(
            held, table=held.table.where((held.table.step >= steps[0]) & (held.table.step <= steps[-1]))
        )
    if blueprint.window and not len(held.table):
        raise InputError(
            "no sensor has a reading in the window. A new one counts from the next multiple of live.every."
        )
    content = digest(b"".join(column.tobytes() for column in (held.histogram, *vars(held.table).values())))
    key = id(blueprint), repr((present.changes, evidence.hint)), steps, held.width, content
    if (found := _SOLVED.get(key)) is None:
        found = _SOLVED[key] = LocalEstimate(present, held, evidence)
    return found


def recall(blueprint: Blueprint, evidence: Evidence) -> LocalEstimate:
    """An earlier estimate once more. `blueprint` is the deployed one."""
    return solve(PresentRoster(blueprint, evidence.changes), evidence)
