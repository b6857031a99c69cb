"""An agent's own readings, and the records that it writes of them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...model.arrays import Array, Indices, runs
from ...model.clock import Clock
from ...model.errors import InputError
from ...model.observations import Observations
from ...protocols.messages import SensorChange, Summaries
from ...protocols.readings.summaries import SummaryFormat
from ..blueprint import Blueprint
from ..events import Holdings, Observe, SharingState
from ..readings import Readings
from .coverage import coverage_of
from .records import RecordSet
from .roster import number_of
from .steps import is_followed, steps_held
from .tables import SummaryTable, joined, table_of

CELL_WIDTH = 4  # count, average, error and scatter
_DEPLOYED = -1


def width_of(blueprint: Blueprint) -> int:
    return CELL_WIDTH if blueprint.model.settings.time else SummaryFormat.of(blueprint.model).width


class Author:
    """The deployed sensors share one `Readings`. Each that came later has its own, which goes when it goes."""

    def __init__(self, blueprint: Blueprint, index: int, state: SharingState) -> None:
        self._blueprint, self._index = blueprint, index
        self._width = width_of(blueprint)
        self._numbers: set[int] = set(blueprint.roster.owned[index].tolist())
        self._readings = {part: self._new(part, held) for part, held in state.holdings} or {
            _DEPLOYED: self._new(_DEPLOYED)
        }
        self._written = set(state.written)  # the steps that it has had readings of

    def state(self) -> dict[str, Any]:
        holdings = tuple((part, readings.holdings()) for part, readings in self._readings.items())
        return {"holdings": holdings, "written": tuple(sorted(self._written))}

    def own(self, changes: Sequence[SensorChange]) -> None:
        roster, changed = self._blueprint.roster, {change.sensor for change in changes}
        kept = {place for place in roster.owned[self._index].tolist() if roster.sensors[place] not in changed}
        self._numbers = numbers = kept | {number_of(each) for each in changes if each.position is not None}
        later = sorted(number for number in numbers if number >= len(self._blueprint.roster.sensors))
        self._readings = {part: self._readings.get(part) or self._new(part) for part in (_DEPLOYED, *later)}

    def add(self, batch: Observe) -> None:
        deployed = len(self._blueprint.roster.sensors)
        if batch.replace:
            self._readings = {part: self._new(part) for part in self._readings}
        if batch.sensors.max(initial=0) < deployed:
            self._readings[_DEPLOYED].add(batch)
            return
        for part, rows in runs(np.where(batch.sensors < deployed, 0, batch.sensors + 1)):
            # A sensor may have moved while this reading was on its way.
            if (readings := self._readings.get(part - 1)) is not None:
                some = {name: column[rows] for name, column in batch if isinstance(column, np.ndarray)}
                readings.add(batch.model_copy(update=some))

    def write(
        self, records: RecordSet, now: float | None, call: int, pin: Callable[[Array], Array]
    ) -> list[Summaries]:
        """What must be written so that the own records say what the readings do. Raises InputError if it cannot."""
        table, coverage = self._summarise(now)
        table = table._replace(rows=pin(table.rows))
        end = now or 0.0
        head = records.newest[self._index].record if self._index in records.newest else None
        if is_followed(self._blueprint) and now is not None:
            steps = steps_held(self._blueprint, now)
            since, until, wanted = (
                float(steps[0]),
                float(steps[-1]),
                dict(self._by_step(table, steps, records)),
            )
        else:
            # A peer whose clock is a little behind still needs the window before.
            before = (
                end
                if head is None or not self._blueprint.window
                else head.since
                if head.end == end
                else head.end
            )
            since, until, wanted = min(before, end), end, {end: table}
        held = records.summaries[self._index]
        due = {
            key: new
            for key, new in wanted.items()
            if key not in held or not self._says(held[key].record, new)
        }
        if head is None or (head.now, head.call, head.more) != (end, call, False):
            due.setdefault(until, wanted[until])
        shared: dict[str, Any] = {
            "owner": self._index,
            "now": end,
            "call": call,
            "since": since,
            "until": until,
        }
        first = records.next_version(self._index)
        return [
            Summaries(
                version=first + n, end=key, more=n < len(due) - 1, **shared, **coverage, **due[key].fields()
            )
            for n, key in enumerate(sorted(due))
        ]

    def _by_step(
        self, table: SummaryTable, steps: range, records: RecordSet
    ) -> Iterator[tuple[float, SummaryTable]]:
        """After a lost store, the peers still hold the steps that the node has no readings of. Those stand."""
        held, found = records.summaries[self._index], dict(runs(table.steps - steps[0]))
        self._written = {step for step in self._written if step >= steps[0]}
        for step in map(float, steps):
            if (rows := found.get(int(step) - steps[0])) is not None:
                self._written.add(step)
                yield step, table.where(rows)
            elif step in held and step not in self._written:
                yield step, table_of(held[step].record, self._width)
            elif step in held or step == steps[-1]:
                yield step, joined([], self._width)

    def _says(self, record: Summaries, table: SummaryTable) -> bool:
        return all(map(np.array_equal, table_of(record, self._width), table))

    def _summarise(self, now: float | None) -> tuple[SummaryTable, dict[str, Any]]:
        """Also the span of the readings, and the sensors that miss much of it."""
        parts = [(self._sensors(part), each.observations(now)) for part, each in self._readings.items()]
        if self._blueprint.model.settings.time:
            tables, coverage = [self._cells(part, now) for part in self._readings], {}
        else:
            form = SummaryFormat.of(self._blueprint.model)
            tables = [SummaryTable(own, np.zeros_like(own), form.pack(held)) for own, held in parts]
            coverage = coverage_of(parts) if self._blueprint.model.settings.noise.variance is None else {}
        table = joined(tables, self._width)
        return table.where((table.rows[:, 0] > 0) & np.isin(table.sensors, list(self._numbers))), coverage

    def _cells(self, part: int, now: float | None) -> SummaryTable:
        time = self._blueprint.model.settings.time
        assert time is not None and time.step is not None
        rows, values, times, errors = self._readings[part].timed(None)
        if len(rows) and not len(times):
            raise InputError("[time] needs the time of each reading.")
        clock, kept = Clock(time.step), np.full(len(rows), True)
        if now is not None and self._blueprint.window:
            kept = (times < now) & (clock.number(times) >= steps_held(self._blueprint, now)[0])
        cells = Observations.of(
            clock, rows[kept], values[kept], times[kept], None if errors is None else errors[kept]
        )
        columns = np.column_stack([cells.count, cells.average, cells.error, cells.scatter])
        return SummaryTable(self._sensors(part)[cells.sensor], cells.step, columns)

    def _sensors(self, part: int) -> Indices:
        return self._blueprint.roster.owned[self._index] if part == _DEPLOYED else np.array([part])

    def _new(self, part: int, holdings: Holdings | None = None) -> Readings:
        return Readings(self._blueprint, self._index, holdings, own=self._sensors(part))
