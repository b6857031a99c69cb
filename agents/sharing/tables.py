"""Summaries as a table with a row for each sensor, or with `[time]` for each cell, to and from their records."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Matrix
from ...model.errors import PeerError
from ...protocols.messages import Summaries
from .roster import PresentRoster


class SummaryTable(NamedTuple):
    """The first column of `rows` is the count. `steps` is all zero without `[time]`."""

    sensors: Indices
    steps: Indices
    rows: Matrix

    def where(self, keep: Any) -> "SummaryTable":
        return SummaryTable(self.sensors[keep], self.steps[keep], self.rows[keep])

    def fields(self) -> dict[str, Any]:
        """Of a record. Columns of zeros, such as the errors of readings that state none, stay at home."""
        columns = np.flatnonzero(self.rows[:, 1:].any(axis=0)) + 1
        return {
            "sensors": tuple(self.sensors.tolist()),
            "steps": tuple(self.steps.tolist()) if self.steps.any() else (),
            "counts": tuple(self.rows[:, 0].astype(np.int64).tolist()),
            "columns": tuple(columns.tolist()),
            "values": self.rows[:, columns].ravel(),
        }


def joined(tables: Sequence[SummaryTable], width: int) -> SummaryTable:
    none = SummaryTable(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, width)))
    return SummaryTable(*map(np.concatenate, zip(none, *tables, strict=True)))


def table_of(record: Summaries, width: int) -> SummaryTable:
    size = len(record.sensors)
    rows = np.zeros((size, width))
    rows[:, 0], rows[:, list(record.columns)] = (
        record.counts,
        record.values.reshape(size, len(record.columns)),
    )
    return SummaryTable(
        np.array(record.sensors, np.int64), np.array(record.steps or [0] * size, np.int64), rows
    )


def placed(records: Sequence[Summaries], present: PresentRoster, width: int) -> SummaryTable:
    """With the sensors by their places in the present roster, rising. Those that it lacks are left out."""
    table = joined([table_of(record, width) for record in records], width)
    found = [present.places.get((each.owner, number), -1) for each in records for number in each.sensors]
    table = table._replace(sensors=np.array(found, np.int64))
    table = table.where(table.sensors >= 0)
    return table.where(np.lexsort((table.steps, table.sensors)))


def check(record: Summaries, width: int, of_one_step: bool) -> None:
    size, columns = len(record.sensors), record.columns
    if (
        len(record.counts) != size
        or len(record.steps) not in (0, size)
        or record.values.shape != (size * len(columns),)
    ):
        raise PeerError("the record's columns differ in length")
    if not set(columns) <= set(range(1, width)) or not record.since <= record.end <= record.until:
        raise PeerError("the record has a column that the model lacks, or lies outside its own span")
    steps = record.steps or (0,) * size
    if len(set(zip(record.sensors, steps, strict=True))) < size or (
        of_one_step and set(steps) - {record.end}
    ):
        raise PeerError("the record holds a sensor twice, or another step than its own")
    if np.abs(record.values).max(initial=0) > limits.MAGNITUDE**2.5:
        raise PeerError("the record holds a number past all limits")
