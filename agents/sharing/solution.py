"""The estimate from a set of records: the ordinary protocols, run by a network of one agent.

It starts from no earlier estimate, so equal records give equal bits. Agents in one process that hold equal
records therefore share one.
"""

from weakref import WeakValueDictionary

import numpy as np

from ...model.observations import Observations
from ...protocols.messages import Failure
from ...protocols.readings.observations import HeldReadings
from ...protocols.readings.summaries import SummaryFormat
from ..agent import Agent
from ..events import Answer, Ask, Outcome, Refusal, Report, Timer
from .roster import PresentRoster
from .signatures import digest
from .tables import SummaryTable


class _SharedReadings:
    """Stands in for the `Readings` of an agent that owns every sensor."""

    def __init__(self, present: PresentRoster, table: SummaryTable) -> None:
        self._present, self._table = present, table

    def observations(self, as_of: float | None) -> HeldReadings:
        rows = np.zeros((len(self._present.numbers), self._table.rows.shape[1]))
        rows[self._table.sensors] = self._table.rows
        return SummaryFormat.of(self._present.deployed.model).unpack(rows)

    def history(self, as_of: float | None) -> Observations:
        sensors, steps, rows = self._table
        return Observations(sensors, steps, *rows.T[[0, 1, 3, 2]], quantity=0 * sensors, place=sensors)


class Alone:
    def __init__(self, present: PresentRoster, table: SummaryTable) -> None:
        self.present = present
        self._agent = Agent(present.alone, 0, source=_SharedReadings(present, table))
        self.outcome: Outcome = next(
            out for out in self._agent.handle(Timer()) if isinstance(out, Report | Failure)
        )

    def answer(self, ask: Ask) -> Answer | Refusal:
        return next(out for out in self._agent.handle(ask) if isinstance(out, Answer | Refusal))


_SOLVED: WeakValueDictionary[tuple[int, str, int], Alone] = WeakValueDictionary()


def solve(present: PresentRoster, table: SummaryTable) -> Alone:
    key = id(present.deployed), repr(present.changes), digest(b"".join(part.tobytes() for part in table))
    if (found := _SOLVED.get(key)) is None:
        found = _SOLVED[key] = Alone(present, table)
    return found
