"""Finds the sensors whose averages stand for another time than the others' do.

A summary holds no times, so the sensors' shared course cannot be taken out of it. What it would mend is said instead.
"""

from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np

from ...model.arrays import Indices, Vector, runs
from ...protocols.messages import Summaries
from ...protocols.readings.observations import HeldReadings

_MISSED = 0.25  # of the span, in one piece
_COVERED = 0.7  # of the network's span, by one owner's
_SPACINGS = 6  # up to which a gap may just be the sensor's pace
_SERIES = 4  # readings, from which on a sensor's average stands for a span of time


def coverage_of(parts: Sequence[tuple[Indices, HeldReadings]]) -> dict[str, Any]:
    """The fields of a record that say which times its readings cover."""
    times = {
        int(own[row]): np.unique(held.time[at])
        for own, held in parts
        if held.time is not None
        for row, at in runs(held.row)
    }
    if not times:
        return {}
    first, last = min(each[0] for each in times.values()), max(each[-1] for each in times.values())
    brief = tuple(sensor for sensor, own in times.items() if _misses_much(own, first, last))
    return {"start": round(first), "span": round(last - first), "brief": brief}


def _misses_much(times: Vector, first: float, last: float) -> bool:
    pace = np.median(np.diff(times)) if len(times) > 2 else 0.0
    return bool(np.diff([first, *times, last]).max() > max(_MISSED * (last - first), _SPACINGS * pace))


def brief_sensors(used: Sequence[Summaries]) -> list[tuple[int, int]]:
    """Each as its owner and number. All of an owner's are brief if its readings miss much of the network's span."""
    timed = [record for record in used if record.start or record.span]
    if not timed or median([0, *(count for record in timed for count in record.counts)]) < _SERIES:
        return []
    first, last = min(each.start for each in timed), max(each.start + each.span for each in timed)
    return [
        (each.owner, number)
        for each in timed
        for number in (each.sensors if each.span < _COVERED * (last - first) else each.brief)
    ]
