"""The estimate from a set of records: the ordinary protocols, run by a network of one agent.

It follows from the records alone, so equal records give equal bits. Agents in one process that hold equal records
therefore share one.
"""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakValueDictionary

from ...model.errors import InputError
from ...model.observations import HeldReadings
from ...model.posterior.tracker import Tracker
from ...protocols.estimate import Solution
from ...protocols.fit.remembered import of_covariance
from ...protocols.messages import Failure, Summaries
from ..agent import Agent
from ..events import Answer, Ask, Outcome, Refusal, Renew, Report, Timer
from ..live_steps import has_live_steps, steps_held
from ..readings import GivenReadings
from .records import digest
from .roster import PresentRoster
from .summaries import readings_in, without_empty_columns


class LocalEstimate:
    """`outcome` is the report on all sensors, or why there is none."""

    def __init__(
        self, present: PresentRoster, held: HeldReadings, end: float | None, hint: dict[str, float]
    ) -> None:
        self.present = present  # held on to, since the key of this estimate names its blueprint
        self.held = held
        self._agent = agent = Agent(present.as_one_agent, 0, source=GivenReadings(held))
        agent.hint = hint
        outputs = agent.handle(Renew(as_of=end))
        while agent.unsettled:
            outputs += agent.handle(Timer())
        self.outcome: Outcome = next(out for out in outputs if isinstance(out, Report | Failure))

    @property
    def solution(self) -> Solution | None:
        return self._agent.solution

    def answer(self, ask: Ask, tracker: Tracker | None = None) -> Answer | Refusal:
        """`tracker` brings the filter's state from earlier estimates. It changes no bit of the answer."""
        self._agent.tracker = tracker or self._agent.tracker
        return next(out for out in self._agent.handle(ask) if isinstance(out, Answer | Refusal))


_SOLVED: WeakValueDictionary[tuple[object, ...], LocalEstimate] = WeakValueDictionary()


def solve(
    present: PresentRoster, records: Sequence[Summaries], end: float | None, last: LocalEstimate | None
) -> LocalEstimate:
    """For the window that ends at `end`. Raises InputError if there is nothing to estimate from.

    The `last` estimate may spare the fit of the covariance.
    """
    blueprint, held, steps = present.deployed, readings_in(records, present), None
    if has_live_steps(blueprint) and end is not None:
        steps, step = steps_held(blueprint, end)[1], held.table.step
        held = replace(held, table=held.table.where((step >= steps[0]) & (step <= steps[-1])))
    if blueprint.window and not len(held.table):
        raise InputError(
            "no sensor has a reading in the window. A new one counts from the next multiple of live.every."
        )
    held = replace(held, table=without_empty_columns(held.table))
    content = digest(b"".join(column.tobytes() for column in (held.histogram, *vars(held.table).values())))
    key = id(blueprint), repr(present.changes), steps, held.width, content
    if (found := _SOLVED.get(key)) is None:
        hint = of_covariance(last.solution.hint) if last and last.solution else {}
        found = _SOLVED[key] = LocalEstimate(present, held, end, hint)
    return found
