"""From each agent's table to the rows of the network: dense tracks are averaged, and all learn where the rows lie."""

import hashlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model import limits
from ...model.arrays import Indices, Matrix
from ...model.errors import InputError
from ...model.geometry.roster import Roster
from ...model.geometry.sites import Sites
from ...model.geometry.space import Space, central_longitude, ground_positions, unwrapped
from ...model.layout import Layout
from ...model.mixed.rows import Classes, MixedRows
from ...model.model import Model
from ...model.observations import UNTIMED, WIDTHS, Observations
from ..census import find_timeline
from ..network.neighbourhood import Neighbourhood
from ..network.tree_exchange import TreeExchange

PARTS = 24  # of the span of one map, at most
_ROWS, _PER_ROW = 20_000, 16  # along tracks: so many rows, or else one for so many readings
_FINEST = 2.0**-11  # of the tracks' spread: the shortest stretch that is tried
_BEFORE_1970 = 1 << 30  # half hours


class Announced(NamedTuple):
    rows: MixedRows
    own: Indices
    table: Observations  # a line for each of `own`
    stretch: float  # the side of the cells in which tracks were averaged, or 0

    def without_classes(self, numbers: list[int]) -> "Announced":
        if not numbers:
            return self
        keep = ~np.isin(self.rows.of_class, numbers)
        own = keep[self.own]
        return Announced(
            self.rows[keep], (np.cumsum(keep) - 1)[self.own[own]], self.table.where(own), self.stretch
        )


async def announce(net: Neighbourhood, model: Model, table: Observations, width: int) -> Announced:
    """`table` has steps of `width` milliseconds."""
    layout, settings = net.layout, model.settings
    roster, classes = layout.roster, Classes.of(settings.calibration)
    table = table.where(table.count > 0)
    if not round((await net.sum(np.array([np.count_nonzero(table.quantity == 0)], np.float64)))[0]):
        raise InputError("no sensor has a reading.")
    first = 0
    if settings.time is None:
        table = _with_even_scatter(table)
        table = replace(table, step=await _parts_of_span(net, table.step, width)).pooled()
    else:
        first = (await find_timeline(net, table)).first
    names = settings.reading_covariates(roster.sites.covariates)
    table, stretch = await _in_stretches(net, _completed(table, roster.sites[layout.sensors[net.own]], names))

    counts = np.zeros(len(layout))
    counts[net.own] = np.bincount(table.sensor, minlength=len(net.own))
    sensor = layout.sensors.repeat(np.round(await net.sum(counts)).astype(np.int64))
    limits.require(len(sensor), limits.MIXED_ROWS, "rows of a mixed network", "Make time.step coarser.")
    table = table.where(np.argsort(table.sensor, kind="stable"))
    of_mean = [name for name in names if name in settings.variables()]
    told = np.column_stack(
        [
            table.quantity,
            table.step - first,
            table.position,
            table.covariates[:, [*map(names.index, of_mean)]],
        ]
    )
    among = net_of_rows(net, sensor, np.zeros((len(sensor), 1)))
    known = await TreeExchange(among, among.own, np.arange(len(sensor))).carry(
        net.mailbox.pin(told.astype(np.float64))
    )

    def build() -> MixedRows:
        quantity, step = known[:, :2].T.astype(np.int64)
        coordinates, covariates = np.split(known[:, 2:], [len(roster.sites.axes)], axis=1)
        of_class = classes.of_each(settings.calibration, roster.sensors)[sensor]
        of_class = np.where(quantity > 0, classes.of_sensors - 1 + quantity, of_class)
        sites = Sites(coordinates, roster.sites.axes, dict(zip(of_mean, covariates.T, strict=True)))
        return MixedRows(sensor, of_class, first + step, sites)

    rows = layout.shared(("rows", first, digest(sensor, known)), build)
    return Announced(rows, among.own, table, stretch)


def digest(*arrays: Indices | Matrix) -> bytes:
    return hashlib.blake2b(b"".join(array.tobytes() for array in arrays), digest_size=16).digest()


def net_of_rows(net: Neighbourhood, sensor: Indices, positions: Matrix) -> Neighbourhood:
    """The same agents, with rows of these sensors in the place of sensors. No row is of a gateway that can be off."""
    layout = net.layout

    def build() -> Layout:
        sites, roster = Sites(positions, ("",) * positions.shape[1]), layout.roster
        rows = Roster(
            ("",) * len(sensor), sites, roster.agents, roster.owner[sensor], roster.links, 0 * sensor
        )
        return Layout(rows, Space(sites, None), layout.seed, np.arange(len(sensor)))

    shared = layout.shared(("net of rows", digest(sensor, positions)), build)
    return Neighbourhood(net.mailbox, net.mesh, shared, net.consensus)


async def _parts_of_span(net: Neighbourhood, step: Indices, width: int) -> Indices:
    """The part of each step, where the time that has readings is cut into at most `PARTS` of equal length."""
    in_half_hour = int(WIDTHS[-1]) // width
    half_hour, within = np.divmod(np.where(step == UNTIMED, 0, step), in_half_hour)
    label = half_hour + _BEFORE_1970
    labels = await net.union(np.unique(label), bound=2 * _BEFORE_1970)
    if len(labels) < PARTS and in_half_hour > 1:
        label = labels.searchsorted(label) * in_half_hour + within
        labels = await net.union(np.unique(label), bound=PARTS * in_half_hour)
    return labels.searchsorted(label) * min(PARTS, len(labels)) // len(labels)


def _with_even_scatter(table: Observations) -> Observations:
    """Each fixed sensor's rows share its scatter by their degrees of freedom: a sharing record has only the sum."""
    fixed = np.isnan(table.position[:, 0]) if table.position.size else np.full(len(table), True)
    series = table.quantity * (table.sensor.max(initial=0) + 1) + table.sensor
    freedom = fixed * (table.count - 1)
    variance = np.bincount(series, fixed * table.scatter) / np.maximum(np.bincount(series, freedom), 1)
    return replace(table, scatter=np.where(fixed, freedom * variance[series], table.scatter))


def _completed(table: Observations, sensors: Sites, names: list[str]) -> Observations:
    """With what the roster says, where a reading does not."""
    unknown = np.full(len(sensors), np.nan)
    columns = [sensors.covariates.get(name, unknown) for name in names]
    covariates = np.reshape(columns, (len(names), len(sensors)))
    filled = {
        name: np.where(np.isnan(own), usual[table.sensor], own) if own.size else usual[table.sensor]
        for name, own, usual in (
            ("position", table.position, sensors.coordinates),
            ("covariates", table.covariates, covariates.T),
        )
    }
    return replace(table, **filled)


async def _in_stretches(net: Neighbourhood, table: Observations) -> tuple[Observations, float]:
    """Where tracks are dense, a row takes one sensor's readings of one step in one cell of a grid.

    The cells are the finest of a series of halvings that leaves few enough rows.
    """
    sites, axes = net.layout.roster.sites, table.position.shape[1]
    table = table.pooled()
    ground = ground_positions(Sites(table.position, sites.axes))
    changes = np.diff(np.column_stack([table.quantity, table.sensor, table.step]), axis=0, prepend=-1)
    changes = np.count_nonzero(changes, axis=1) > 0
    along = ~changes | ~np.append(changes[1:], True)  # the rows that share their step with another
    own = [len(table), changes.sum(), table.count[along].sum()]
    rows, cells, readings = np.round(await net.sum(np.array(own, dtype=np.float64))).tolist()
    allowed = cells + max(_ROWS, readings / _PER_ROW)
    if rows <= allowed:
        return table, 0.0
    away = np.linalg.norm(ground - ground_positions(sites).mean(axis=0), axis=1)
    (spread,) = await net.sum(away.sum(keepdims=True)) / rows
    side = 2.0 ** math.floor(math.log2(spread * _FINEST))
    longitude = central_longitude(sites) if sites.geographic else 0.0
    carried = np.hstack([unwrapped(Sites(table.position, sites.axes), longitude), table.covariates])
    table = replace(table, position=np.floor(ground / side), covariates=carried).pooled()
    while (await net.sum(np.array([len(table)], dtype=np.float64)))[0] > allowed + 0.5 and side < 8 * spread:
        table, side = replace(table, position=np.floor(table.position / 2)).pooled(), 2 * side
    position, covariates = np.split(table.covariates, [axes], axis=1)
    usual = sites.coordinates[net.layout.sensors[net.own[table.sensor]]]
    # An average of equal numbers may differ in its last digit, and that must not make a sensor move.
    position = np.where(np.isclose(position, usual, rtol=1e-14, atol=0), usual, position)
    return replace(table, position=position, covariates=covariates), side
