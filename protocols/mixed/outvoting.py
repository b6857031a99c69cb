"""Faults that only other sensors can show.

Along a track, a row's nearest witnesses are its sensor's own, so a broken vehicle bears itself out. And references
are too few to outvote each other. So here the witnesses are other sensors' rows of any class, each class in units of
its own spread. That is rough, and finds only what is gross.
"""

from typing import NamedTuple

import numpy as np

from ...model.arrays import Indices, Mask, Vector, distinct
from ...model.mixed.regression import RowParts
from ...model.mixed.rows import Classes
from ...model.outliers import GROSS
from ...model.witnesses import FEWEST_WITNESSES, median_present
from ..census import quantile
from .fit import ConditionedRows
from .screening import moments

_WITNESSES = 8
_TRIMS, _TRIMMED = 3, 2.0  # rounds, each of which drops the rows beyond so many std of their class
_ENOUGH = 20  # rows, with fewer of which a class takes the units of the largest
_WILD = 3.0  # spreads of the whole field, that a sensor must be off by
_REPEATS = 12  # rows with the very same average, which are then judged together


class Outvoted(NamedTuple):
    """Of the own rows."""

    doubted: Mask  # each by itself, so that the fitted model may yet expect it
    sure: Mask  # with many others of its sensor


async def outvoted(own: ConditionedRows, classes: Classes, parts: RowParts) -> Outvoted:
    """A reference is judged row by row, and a moving sensor as a whole or by a value that it repeats.

    A true peak that only one track crosses is therefore never taken for a fault here.
    """
    net, rows = own.net, own.around.rows[own.net.own]
    none, mapped = np.full(len(rows), False), rows.of_class < classes.of_sensors
    if len(distinct(own.around.rows.sensor)) < FEWEST_WITNESSES:
        return Outvoted(none, none)
    centres, spreads = await _bulk(own, classes, parts.average, mapped & (parts.used > 0))
    value, around, present = own.witnesses(centres, spreads, classes.of_sensors, _WITNESSES)
    tested, usual = mapped & (present.sum(axis=1) >= FEWEST_WITNESSES), median_present(around, present)
    off = np.abs(value - usual) * tested
    seconded = (present & (np.abs(around - value[:, None]) < off[:, None] / 2)).sum(axis=1) > 1
    _, size = await quantile(net, off[tested], 0.68)
    trusted = classes.anchored & (rows.of_class == 0)
    far = ~seconded & (off > np.maximum(GROSS * size, np.where(trusted, GROSS, _WILD)))

    series = np.unique(rows.sensor * len(classes.names) + rows.of_class, return_inverse=True)[1]
    repeated = np.unique(np.column_stack([series, parts.as_read]), axis=0, return_inverse=True)[1].ravel()
    repeats = _totals(repeated, ~none)
    together = (repeats >= _REPEATS) & _mostly(repeated, far, tested)
    together |= _mostly(series, far & ~together, tested & ~together)
    doubted, sure = trusted & far, together & np.isin(rows.sensor, own.around.rows.moving)

    count = np.maximum(_totals(series, tested), 1)
    varying = _totals(series, tested * np.square(usual - _totals(series, tested * usual) / count)) > count / 4
    # A sensor that never changes while its witnesses do is stuck.
    # At a floor, a ceiling or a limit of detection, others read the very same.
    shared = _totals(series, (present & (around == value[:, None])).any(axis=1)) > count / 10
    constant = (repeats >= _REPEATS) & (repeats == _totals(series, ~none))
    sure |= constant & varying & ~shared & (parts.as_read == parts.average)
    # Where most of a class is off, the units are more likely wrong than the sensors.
    out = np.bincount(rows.of_class, doubted | sure, len(classes.names)).astype(np.float64)
    sizes = np.bincount(own.around.rows.of_class, minlength=len(out))
    few = (2 * np.round(await net.sum(out)) < sizes)[rows.of_class]
    return Outvoted(doubted & few, sure & few)


async def _bulk(own: ConditionedRows, classes: Classes, average: Vector, used: Mask) -> tuple[Vector, Vector]:
    """The mean and the std of each class, without its wild rows."""
    rows, size = own.around.rows, len(classes.names)
    member = used[:, None] & (rows.of_class[own.net.own, None] == np.arange(size))
    values = average[:, None].repeat(size, axis=1)
    _, centres, spreads = await moments(own.net, values, member)
    for _ in range(_TRIMS):
        within = np.abs(values - centres) <= _TRIMMED * spreads
        _, centres, spreads = await moments(own.net, values, member & within)
    counts = np.bincount(rows.of_class, minlength=size)
    largest = counts[: classes.of_sensors].argmax()
    like = np.where((counts >= _ENOUGH) & (spreads > 0), np.arange(size), largest)
    return centres[like], np.where(spreads[like] > 0, spreads[like], np.inf)


def _totals(group: Indices, terms: Vector | Mask) -> Vector:
    """For each row, over its group."""
    return np.bincount(group, terms).astype(np.float64)[group]


def _mostly(group: Indices, far: Mask, tested: Mask) -> Mask:
    return 2 * _totals(group, far) > np.maximum(_totals(group, tested), FEWEST_WITNESSES)
