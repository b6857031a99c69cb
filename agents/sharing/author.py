"""The writer of one agent's records: which steps of its table have changed since the last one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...model import limits
from ...model.arrays import Array
from ...model.observations import HeldReadings, Observations
from ...protocols.messages import SensorChange, Summaries
from ..blueprint import Blueprint
from ..events import Holdings, Observe, SharingState
from ..live_steps import has_live_steps, steps_held
from ..readings import Readings, some_of
from .records import Held, RecordSet, digest_of
from .roster import number_of
from .summaries import by_step, record_of, scatter_apart, summarised, table_of

_DEPLOYED = -1


class Author:
    """An agent's own readings, and the records that it writes of them.

    The deployed sensors share one `Readings`. Each that came later has its own, which goes when it goes.
    """

    def __init__(self, blueprint: Blueprint, index: int, state: SharingState) -> None:
        self._blueprint, self._model, self._index = blueprint, blueprint.model, index
        self._numbers: set[int] = set(blueprint.roster.owned[index].tolist())
        self._readings = {part: self._new(part, held) for part, held in state.holdings} or {
            _DEPLOYED: self._new(_DEPLOYED)
        }
        self._written = set(state.written)  # the live steps that it has had readings of
        self._last_digest = state.last_digest  # of the last record that it wrote

    def state(self) -> dict[str, Any]:
        holdings = tuple((part, readings.holdings()) for part, readings in self._readings.items())
        return {
            "holdings": holdings,
            "written": tuple(sorted(self._written)),
            "last_digest": self._last_digest,
        }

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
        parts = np.where(batch.sensors < deployed, _DEPLOYED, batch.sensors)
        for part in np.unique(parts).tolist():
            # A sensor may have moved while this reading was on its way.
            if (readings := self._readings.get(part)) is not None:
                readings.add(some_of(batch, parts == part))

    def draft(
        self, records: RecordSet, now: float | None, call: int, pin: Callable[[Array], Array]
    ) -> Summaries | None:
        """What makes the own records say what the readings do, if any is due. May raise InputError."""
        standing = records.standing(self._index)
        newest = standing[-1].record if standing else None
        held = summarised(self._model, self._held(now), newest and newest.width)
        advice = 'Set a shorter live.window, spread the sensors over more agents, or use consensus = "tree".'
        limits.require(len(held.table), limits.SHARED_ROWS, "rows that one agent shares", advice)
        average, scatter, error = pin(np.array([held.table.average, held.table.scatter, held.table.error]))
        held = replace(held, table=replace(held.table, average=average, scatter=scatter, error=error))
        parts = self._model.transform.quantities
        shared = table_of([each.record for each in standing], parts) if standing else None
        since = int(held.table.step.min()) if len(held.table) else 0
        if has_live_steps(self._blueprint) and now is not None:
            since = steps_held(self._blueprint, now)[1][0]
            held = self._with_lost_steps(held, shared, since)
        version = newest.version + 1 if newest else 1
        head: dict[str, Any] = {
            "owner": self._index,
            "version": version,
            "now": now or 0.0,
            "call": call,
            "since": since,
        }
        if newest is None or shared is None or not self._builds_on(standing, held.width, since):
            return record_of(self._model, held, base=version, **head)

        old, new = by_step(shared), by_step(scatter_apart(self._model, held.table)[0])
        changed = sorted(step for step in old | new if step >= since and old.get(step) != new.get(step))
        record = record_of(self._model, held, changed, base=newest.base, **head)
        same = all(
            getattr(record, name) == getattr(newest, name) for name in ("now", "call", "rows", "jumps")
        )
        return None if same and not changed and np.array_equal(record.scatter, newest.scatter) else record

    def has_written(self, record: Summaries) -> None:
        self._last_digest = digest_of(record)

    def _builds_on(self, standing: list[Held[Summaries]], width: int, since: int) -> bool:
        """Otherwise the next record holds all steps. After a restart, the peers may hold other records than it does."""
        newest = standing[-1]
        return (
            newest.digest == self._last_digest
            and newest.record.width == width
            and newest.record.since <= since
            and len(standing) < limits.SHARED_STEPS
        )

    def _with_lost_steps(self, held: HeldReadings, shared: Observations | None, since: int) -> HeldReadings:
        """After a lost store, the peers still hold the steps that the node has no readings of. Those stand."""
        self._written = {step for step in self._written if step >= since} | set(held.table.step.tolist())
        if shared is None:
            return held
        lost = shared.where((shared.step >= since) & ~np.isin(shared.step, list(self._written)))
        table = Observations.joined([held.table, lost])
        return replace(held, table=table.where(np.lexsort((table.step, table.place, table.quantity))))

    def _held(self, now: float | None) -> HeldReadings:
        parts = [readings.observations(now) for readings in self._readings.values()]
        places = np.array(sorted(self._numbers), np.int64)
        table = Observations.joined([each.table for each in parts])
        table = table.where(np.isin(table.place, places))
        histogram = np.sum([each.histogram for each in parts], axis=0)
        table = replace(table, sensor=places.searchsorted(table.place))
        jumps = tuple(jump for each in parts for jump in each.jumps if jump.place in self._numbers)
        return replace(parts[0], table=table, places=places, histogram=histogram, jumps=jumps)

    def _new(self, part: int, holdings: Holdings | None = None) -> Readings:
        own = self._blueprint.roster.owned[self._index] if part == _DEPLOYED else np.array([part])
        return Readings(self._blueprint, self._index, holdings, own=own)
