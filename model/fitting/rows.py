"""The rows of the likelihood: which sensors are scored, and on which predecessors. It follows from the roster."""

from typing import NamedTuple

import numpy as np

from ..arrays import Indices, Matrix, Vector
from ..geometry.distances import separation
from ..geometry.levels import Levels
from ..posterior.factor import PREDECESSORS


class Sample(NamedTuple):
    """The first so many rows, each with so many of its nearest predecessors."""

    rows: int
    predecessors: int


SURVEY = Sample(400, 12)  # enough to come close
ROUGH = Sample(1_200, 20)  # and to tell the forms apart
FINE = Sample(6_000, PREDECESSORS)  # the cost of a fit stops growing here
CELLS = Sample(FINE.rows, 40)  # over time: about so many, each with all that it is given
ROUGH_CELLS = Sample(1_500, CELLS.predecessors)
MIXED = Sample(2_400, 40)  # of a mixed network
_COARSE = 24
_GOLDEN = 2654435769  # 2³² / φ: its multiples spread evenly, however many are taken


def scored_rows(levels: Levels) -> Indices:
    """A row for each scored sensor: its nearest predecessors, then itself. Gaps hold −1.

    The rows are dealt from the levels in turn, so any first part of them has as many of one level as of another,
    as far as those go. By their true numbers the finest levels would drown the long range, which fills gaps.
    """
    turn = np.empty(len(levels), dtype=np.int64)
    for start, end in levels.spans.values():
        turn[start + np.argsort(np.arange(end - start) * _GOLDEN & 0xFFFFFFFF)] = np.arange(end - start)
    sensors = levels.order[np.argsort(turn, kind="stable")[: FINE.rows]]
    count = min(PREDECESSORS, len(levels) - 1)
    return np.column_stack([levels.predecessors(sensors, count), sensors]) if count else sensors[:, None]


def typical_gap(positions: Matrix, rows: Indices) -> float:
    """The median distance from a sensor to its nearest predecessor at another place."""
    distance = separation(positions[rows], positions[rows[:, -1:]])
    apart = (rows >= 0) & (distance > 1e-3 * np.where(rows >= 0, distance, 0).max(axis=1, keepdims=True))
    nearest = np.where(apart, distance, np.inf).min(axis=1)[apart.any(axis=1)]
    return float(np.median(nearest)) if len(nearest) else 1.0


def nearest_predecessor(positions: Matrix, rows: Indices) -> Vector:
    """Its distance, for each row."""
    distance = separation(positions[rows[:, :-1]], positions[rows[:, -1:]])
    return np.where(rows[:, :-1] >= 0, distance, np.inf).min(axis=1, initial=np.inf)


def typical_void(levels: Levels) -> float:
    """The median distance to the nearest sensor, from places between two coarse ones.

    They lie at the golden section: on evenly spaced survey lines, half way is often on another line.
    """
    coarse = levels.positions[levels.order[:_COARSE]]
    first, second = np.triu_indices(len(coarse))
    between = coarse[first] + (coarse[second] - coarse[first]) * (_GOLDEN / 2**32)
    return float(np.median(levels.tree((0, len(levels))).query(between)[0]))
