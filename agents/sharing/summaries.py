"""An agent's table of observations as records, and the table that some records add up to.

A record holds only the steps that have changed. On a sliding window those are the newest and the oldest, so each
step in between crosses the network once.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, chain, pairwise
from typing import Any

import numpy as np

from ...model import limits
from ...model.arrays import Array, Indices, Matrix, Vector, runs
from ...model.cautions import Histogram
from ...model.errors import InputError, PeerError
from ...model.geometry.sites import Sites
from ...model.model import Model
from ...model.observations import UNTIMED, WIDTHS, HeldReadings, Observations
from ...model.spikes import Jump
from ...protocols.messages import Summaries
from ...protocols.readings.averages import in_steps
from ..blueprint import Blueprint
from ..events import UNKNOWN
from .roster import PresentRoster

_NUMBERS = 4  # of a row, for each part of a direction: average, scatter, error, and 1 if it is censored

# From a table to a record


def summarised(model: Model, held: HeldReadings, width: int | None = None) -> HeldReadings:
    """As few rows as give the same estimate. For one map, `width` is that of the steps in use so far.

    The rows of a track stand in the order in which they were read, so that the last tells where its sensor is.
    """
    table = held.table
    if not table.position.size:
        return _pooled(model, held, width)
    # Each reading's turn is averaged along with its covariates.
    turn = np.argsort(np.argsort(table.step, kind="stable"))
    with_turns = np.column_stack([*table.covariates.T, turn]).astype(np.float64)
    held = _pooled(model, replace(held, table=replace(table, covariates=with_turns)), width)
    table = held.table
    covariates, turn = table.covariates[:, :-1], table.covariates[:, -1]
    table = replace(table, covariates=covariates if covariates.size else np.zeros((0, 0)))
    return replace(held, table=table.where(np.lexsort((turn, table.step, table.sensor, table.quantity))))


def _pooled(model: Model, held: HeldReadings, width: int | None) -> HeldReadings:
    if model.settings.time is not None:
        return in_steps(model, held)
    noise = model.reading_noise
    widest = held.coarsened(held.width_needed(), noise)
    if width is None or width >= widest.width:
        return widest
    # To change the width is to send all steps again. So that must pay, and not be undone when the window moves on.
    finer = held.coarsened(width, noise)
    pays = len(finer.table) > 1.5 * len(widest.table)
    return widest if pays and held.width_needed(spare=1) > width else finer


def record_of(model: Model, held: HeldReadings, steps: Sequence[int] | None = None, **head: Any) -> Summaries:
    """These steps of `summarised` readings, or all. `head` has the owner, the versions, `now` and `call`."""
    table, scatter = scatter_apart(model, held.table)
    since = head.pop("since", int(table.step.min()) if len(table) else 0)
    named = np.unique(table.step) if steps is None else np.array(steps, dtype=np.int64)
    numbers = _numbers(table, model.transform.quantities)
    first = table.of_quantity(0) if model.transform.circular else table
    order = np.argsort(first.step, kind="stable")
    order = order[np.isin(first.step[order], named)]
    # Columns of zeros, such as the errors of readings that state none, stay at home.
    columns = np.flatnonzero(numbers[:, order].any(axis=(0, 1)))
    classes, sent = np.flatnonzero(held.histogram), first.where(order)
    return Summaries(
        width=held.width,
        since=since,
        steps=tuple((named - since).tolist()),
        sizes=tuple(np.bincount(named.searchsorted(sent.step), minlength=len(named)).tolist()),
        places=tuple(sent.place.tolist()),
        counts=tuple(sent.count.astype(np.int64).tolist()),
        columns=tuple(columns.tolist()),
        values=numbers[:, order][..., columns].ravel(),
        scatter=_upper_bits(scatter if scatter.any() else scatter[:0]),
        rows=len(first),
        histogram=tuple(np.column_stack([classes, held.histogram[classes]]).ravel().tolist()),
        jumps=held.jumps,
        positions=_for_the_wire(sent.position),
        quantities=tuple(sent.quantity.tolist()) if sent.quantity.any() else (),
        covariates=_for_the_wire(sent.covariates),
        **head,
    )


def _for_the_wire(columns: Matrix) -> Matrix | None:
    lacking = np.isnan(columns)
    return None if lacking.all() else np.where(lacking, UNKNOWN, columns)


def _numbers(table: Observations, parts: int) -> Array:
    columns = np.column_stack([table.average, table.scatter, table.error, table.censored.astype(np.float64)])
    return columns.reshape(parts, len(table) // parts, _NUMBERS)


def _alike(table: Observations) -> tuple[Indices, Indices]:
    """The rows with times and no error, limit or position, and where each quantity's and place's start among them."""
    plain = (table.step != UNTIMED) & (table.error == 0) & ~table.censored
    if table.position.size:
        plain &= np.isnan(table.position[:, 0])
    rows = np.flatnonzero(plain)
    fresh = (np.diff(table.place[rows], prepend=-1) != 0) | (np.diff(table.quantity[rows], prepend=-1) != 0)
    return rows, np.flatnonzero(fresh)


def scatter_apart(model: Model, table: Observations) -> tuple[Observations, Vector]:
    """One map needs the scatter of such rows only as a sum for each sensor, and that is shorter."""
    rows, starts = _alike(table)
    if model.settings.time is not None or not len(rows):
        return table, np.zeros(0)
    rest = table.scatter.copy()
    rest[rows] = 0
    return replace(table, scatter=rest), np.add.reduceat(table.scatter[rows], starts)


def _upper_bits(values: Vector) -> Indices:
    """Six digits. A scatter of a million readings is good to three, and this halves its bytes."""
    return (values.view(np.int64) + (1 << 31)) >> 32


def _from_upper_bits(bits: Indices) -> Vector:
    return (bits << 32).view(np.float64)


# From records to a table


def check(blueprint: Blueprint, record: Summaries) -> None:
    """Raises PeerError for a record that no owner would write."""
    model = blueprint.model
    size, columns, time = len(record.places), record.columns, model.settings.time
    if (
        (len(record.counts), sum(record.sizes)) != (size, size)
        or len(record.sizes) != len(record.steps)
        or record.values.shape != (model.transform.quantities * size * len(columns),)
        or len(record.histogram) % 2
    ):
        raise PeerError("the record's columns differ in length")
    classes = len(Histogram.of(model.settings.transform).counts)
    if (
        list(columns) != sorted(set(columns) & set(range(_NUMBERS)))
        or max(record.histogram[::2], default=0) >= classes
        or record.width not in (WIDTHS if time is None else [round((time.step or 0) * 1000)])
    ):
        raise PeerError("the record has a column, a class or a width of steps that the model lacks")
    if record.base > record.version or any(a >= b for a, b in pairwise(record.steps)):
        raise PeerError("the record's versions or steps are out of order")
    numbers = _unpacked(record, model.transform.quantities)
    largest = np.array([limits.MAGNITUDE**2.5])
    if (
        (np.abs(numbers) > largest).any()
        or (record.scatter > _upper_bits(largest)).any()
        or (numbers[..., 1:] < 0).any()
    ):
        raise PeerError("the record holds a number past all limits, or a negative variance")
    if any(max(abs(each.reading), abs(each.usual)) > 2 * limits.MAGNITUDE for each in record.jumps):
        raise PeerError("the record tells of a reading past all limits")
    _check_particulars(blueprint, record)
    keys = [record.places, np.repeat(record.steps, record.sizes), numbers[0, :, 2], _quantities(record)]
    keys += [columns for columns in (record.positions, record.covariates) if columns is not None]
    rows = np.column_stack(keys)
    if not np.diff(rows[np.lexsort(rows.T)], axis=0).any(axis=1).all():
        raise PeerError("the record holds a row twice")


def _check_particulars(blueprint: Blueprint, record: Summaries) -> None:
    settings, sites, size = blueprint.model.settings, blueprint.roster.sites, len(record.places)
    others = len(settings.calibration.quantities)
    if len(record.quantities) not in (0, size) or max(record.quantities, default=0) > others:
        raise PeerError("the record's quantities do not fit its rows, or the model")
    covariates = settings.reading_covariates(sites.covariates)
    for columns, names in ((record.positions, sites.axes), (record.covariates, covariates)):
        if columns is None:
            continue
        if columns.shape != (size, len(names)) or not columns.size:
            raise PeerError("the record's positions or covariates do not fit its rows, or the model")
        if (np.abs(columns[columns != UNKNOWN]) > 2 * limits.MAGNITUDE).any():
            raise PeerError("the record holds a position or a covariate past all limits")
    if record.positions is not None:
        given = record.positions[(record.positions != UNKNOWN).any(axis=1)]
        try:
            Sites.of(given, geographic=sites.geographic, what="the record's positions")
        except InputError as error:
            raise PeerError(str(error)) from None


def _quantities(record: Summaries) -> tuple[int, ...]:
    return record.quantities or (0,) * len(record.places)


def _unpacked(record: Summaries, parts: int) -> Array:
    numbers = np.zeros((parts, len(record.places), _NUMBERS))
    numbers[..., list(record.columns)] = record.values.reshape(*numbers.shape[:2], len(record.columns))
    return numbers


def table_of(records: Sequence[Summaries], parts: int) -> Observations:
    """Of one owner's records, the oldest first. `sensor` repeats `place`."""
    steps = [record.since + step for record in records for step in record.steps]
    last = {step: block for block, step in enumerate(steps) if step >= records[-1].since}
    sizes, place, count = (
        np.fromiter(chain.from_iterable(getattr(record, name) for record in records), np.int64)
        for name in ("sizes", "places", "counts")
    )
    step = np.repeat(np.array(steps, np.int64), sizes)
    rows = np.flatnonzero(np.repeat(np.isin(np.arange(len(steps)), [*last.values()]), sizes))
    quantity = np.fromiter(chain.from_iterable(map(_quantities, records)), np.int64)
    rows = rows[np.lexsort((step[rows], place[rows], quantity[rows]))]
    numbers = np.concatenate([_unpacked(record, parts) for record in records], axis=1)
    average, scatter, error, censored = numbers[:, rows].reshape(-1, _NUMBERS).T.copy()
    part, rows = np.repeat(np.arange(parts), len(rows)), np.tile(rows, parts)
    return Observations(
        sensor=place[rows],
        step=step[rows],
        count=count[rows].astype(np.float64),
        average=average,
        scatter=scatter,
        error=error,
        quantity=quantity[rows] + part,
        place=place[rows],
        censored=censored > 0,
        position=_from_the_wire(records, "positions", rows),
        covariates=_from_the_wire(records, "covariates", rows),
    )


def _from_the_wire(records: Sequence[Summaries], name: str, rows: Indices) -> Matrix:
    """These rows of all the records' in turn, of the field with that name."""
    given: list[Matrix | None] = [getattr(record, name) for record in records]
    if not (width := max((part.shape[1] for part in given if part is not None), default=0)):
        return np.zeros((0, 0))
    filled = [
        np.full((len(record.places), width), UNKNOWN) if part is None else part
        for record, part in zip(records, given, strict=True)
    ]
    columns = np.concatenate(filled)[rows]
    return np.where(columns == UNKNOWN, np.nan, columns)


def without_empty_columns(table: Observations) -> Observations:
    """So that a table does not show what rows it once had, which differs from node to node."""
    empty = [name for name in ("position", "covariates") if np.isnan(getattr(table, name)).all()]
    return replace(table, **dict.fromkeys(empty, np.zeros((0, 0))))


def readings_in(records: Sequence[Summaries], present: PresentRoster) -> HeldReadings:
    """As if one agent had all sensors of the present roster. Rows of other sensors are left out.

    Each owner's records must be those that stand, the oldest first.
    """
    model, width = present.deployed.model, max((record.width for record in records), default=1)
    parts, histogram = model.transform.quantities, Histogram.of(model.settings.transform).counts
    places = np.arange(len(present.numbers))
    tables, jumps = [Observations.blank(places[:0], parts)], list[Jump]()
    for owner, ranks in runs(np.array([record.owner for record in records], np.int64)):
        own = [records[rank] for rank in ranks.tolist()]
        table, newest = table_of(own, parts), own[-1]
        rows, starts = _alike(table)
        if len(newest.scatter) == len(starts):  # or else there is none
            table.scatter[rows[starts]] = _from_upper_bits(newest.scatter)
        numbers, rank = np.unique(table.place, return_inverse=True)
        place = np.array([present.places.get((owner, each), -1) for each in numbers.tolist()], np.int64)[rank]
        table = replace(table, sensor=place, place=place).where(place >= 0)
        tables.append(table.in_wider_steps(newest.width, width))
        histogram[list(newest.histogram[::2])] += np.array(newest.histogram[1::2], np.int64)
        jumps += [
            each.model_copy(update={"place": present.places[owner, each.place]})
            for each in newest.jumps
            if (owner, each.place) in present.places
        ]
    return HeldReadings(Observations.joined(tables), width, places, model.quantities, histogram, tuple(jumps))


def by_step(table: Observations) -> dict[int, bytes]:
    """What a record would say of each step."""
    order = np.argsort(table.step, kind="stable")
    rows = np.column_stack([table.place, table.quantity, table.count, _numbers(table, 1)[0]])[order] + 0.0
    particulars = [columns[order] for columns in (table.position, table.covariates) if columns.size]

    def content(start: int, end: int) -> bytes:
        sent = (_for_the_wire(columns[start:end]) for columns in particulars)
        return b"".join(part.tobytes() for part in (rows[start:end], *sent) if part is not None)

    steps, sizes = np.unique(table.step, return_counts=True)
    spans = pairwise(accumulate(sizes.tolist(), initial=0))
    return {step: content(start, end) for step, (start, end) in zip(steps.tolist(), spans, strict=True)}
