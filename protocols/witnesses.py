"""Brings each agent its sensors' witnesses, and finds the scale and the rough kernel that suit what they show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..model.arrays import Array, Indices, Mask, Matrix, ShortIndices, Vector
from ..model.fitting.descent import first_best
from ..model.geometry.distances import nearest
from ..model.layout import Layout
from ..model.observations import Observations
from ..model.outliers import DOUBT
from ..model.transform import Transform
from ..model.witnesses import FEWEST_WITNESSES, WITNESSES, Circles, RoughKernel, median_present, rough_kernels
from .census import Timeline
from .network.exchange import Channel, Pattern
from .network.neighbourhood import Neighbourhood

_SURVEYED = 400  # sensors, at most, and five times as many cells
_LOG_SIZE = -0.635  # the mean of log |z| for a standard normal z


def _ground(layout: Layout) -> cKDTree:
    """Witnesses go by true distances, so that a kernel that is given finds those that its fit had."""
    return layout.stretched(None)[1]


def circles_of(layout: Layout, sensors: Indices | slice = slice(None)) -> Indices:
    """A line for each of these sensors: itself, then its witnesses from near to far."""
    return _all_circles(layout)[sensors].astype(np.int64)


def _all_circles(layout: Layout) -> ShortIndices:
    """It is the largest table that follows from the roster."""

    def build() -> ShortIndices:
        found = nearest(_ground(layout), _ground(layout).data, WITNESSES + 1)
        # Another stands at the place of each of these.
        for twin in np.flatnonzero(found[:, 0] != np.arange(len(layout))).tolist():
            found[twin] = [twin, *found[twin][found[twin] != twin][: found.shape[1] - 1]]
        return found.astype(np.int32)

    return layout.shared("circles", build)


def across_borders(layout: Layout) -> Pattern:
    """The witnesses that a sensor's owner does not hold itself."""

    def build() -> Pattern:
        members, owner = _all_circles(layout), layout.owner.astype(np.int32)
        reader, place = np.nonzero(owner[members] != owner[:, None])
        return Pattern(len(layout), reader, members[reader, place].astype(np.int64))

    return layout.shared("witnesses", build)


class Witnesses:
    """`columns` has each own sensor's circle, as places among the channel's sensors."""

    def __init__(self, net: Neighbourhood) -> None:
        self.net, layout = net, net.layout
        self.channel = Channel.of(net, across_borders(layout))
        self.columns = self.channel.places(_all_circles(layout)[net.own]).astype(np.int32)
        self.circles = Circles(_ground(layout).data[self.channel.sensors], self.columns)

    async def of(
        self, table: Observations, timeline: Timeline | None = None, steps: Indices | None = None
    ) -> "Panel":
        """The table's rows in these steps, which rise. With none, it has one row for each sensor."""
        if timeline is None or steps is None:
            return Panel(
                self,
                np.arange(len(table)),
                table.sensor,
                np.zeros_like(table.sensor),
                1,
                len(self.net.layout),
            )
        rows = np.flatnonzero(np.isin(table.step, steps))
        panel = Panel(
            self,
            rows,
            table.sensor[rows],
            np.searchsorted(steps, table.step[rows]),
            len(steps),
            int(timeline.cells[steps - timeline.first].sum()),
        )
        panel.present = await panel.around(np.ones(len(rows))) > 0
        return panel


class Surveyed(NamedTuple):
    """The best rough kernel on each scale, and −2 log of its likelihood."""

    kernels: list[RoughKernel]
    deviances: Vector


class Panel:
    """Some of an agent's `rows`, each beside its witnesses' rows of the same step. `step` counts within the panel."""

    def __init__(
        self, witnesses: Witnesses, rows: Indices, sensor: Indices, step: Indices, steps: int, total: int
    ) -> None:
        self.net, self.circles, self._witnesses = witnesses.net, witnesses.circles, witnesses
        self.rows, self.sensor, self.step, self.steps = rows, sensor, step, steps
        self.known = witnesses.channel.sensors  # of the layout, as the circles number them
        self.total = total  # the rows of the whole network
        self.present: Mask = np.broadcast_to(True, (len(rows), witnesses.columns.shape[1]))

    async def around(self, values: Array | Mask) -> Array:
        """Give a value for each row, and get a line of the circle's. One exchange."""
        grid = np.zeros((len(self.net.own), self.steps, *values.shape[1:]))
        grid[self.sensor, self.step] = values
        known = await self._witnesses.channel.exchange(grid)
        cells = self._witnesses.columns.take(self.sensor, axis=0)
        if self.steps > 1:
            cells = cells * np.int64(self.steps) + self.step[:, None]
        return known.reshape(-1, *values.shape[1:]).take(cells, axis=0)

    async def usable(self, out: Mask) -> Mask:
        """The witnesses that are present, and not among the rows that their owners say are `out`."""
        return self.present & (await self.around(out) == 0)

    def from_median(self, values: Array) -> Array:
        """Each row less the median of its witnesses; 0 where they are too few."""
        present = self.present[:, 1:]
        median = median_present(values[..., 1:], np.broadcast_to(present, values[..., 1:].shape))
        return (values[..., 0] - median) * (present.sum(axis=1) >= FEWEST_WITNESSES)

    def far(self, values: Matrix, difference: Vector, size: float) -> Mask:
        """The rows far `from_median`: beside the usual `size`, and beside a slope at whose end they may stand."""
        far = np.abs(difference) > DOUBT * size
        spread = np.abs(values[far, 1:] - (values[far, 0] - difference[far])[:, None])
        slope = median_present(spread, self.present[far, 1:]) * self.circles.one_sidedness(self.sensor[far])
        far[far] = np.abs(difference[far]) > DOUBT * slope
        return far

    async def usual_sizes(self, differences: Sequence[Vector]) -> Vector:
        """The std of each kind of difference, by the mean of their logarithms, which a few wild ones hardly move."""
        sizes = [np.abs(each[each != 0]) for each in differences]
        logs, counts = await self.net.sum(np.array([(np.log(each).sum(), len(each)) for each in sizes]).T)
        return np.exp(logs / np.maximum(np.round(counts), 1) - _LOG_SIZE)

    async def survey(
        self, values: Matrix, sizes: Vector, usable: Mask, scored: Mask, scales: Sequence[Transform] = ()
    ) -> Surveyed | None:
        """By the likelihood of a sample of the `scored` rows, each given its witnesses. None if there are none.

        It scores the `values` on each of `scales`, or else as they are. `sizes` has the usual difference on each.
        """
        net, layout = self.net, self.net.layout
        kernels = layout.shared("rough kernels", lambda: rough_kernels(_ground(layout)))
        sampled = min(_SURVEYED, len(layout))
        stride = -(-self.steps * sampled // (5 * _SURVEYED))
        rank = layout.rank[net.own[self.sensor]]
        rows = np.flatnonzero(scored & (rank < sampled) & ((self.step + rank) % stride == 0))
        # A tie would be infinitely likely.
        varies = (usable[rows] & (values[rows] != values[rows, :1])).any(axis=1)
        rows = rows[varies & (usable[rows, 1:].sum(axis=1) >= FEWEST_WITNESSES)]
        tables = np.array([scale.forward(values[rows]) for scale in scales] or [values[rows]])
        jacobian = np.array([scale.log_slope(values[rows, 0]).sum() for scale in scales] or [0.0])
        residual, variance = self.circles.residuals(kernels, self.sensor[rows], usable[rows], tables)
        # Gossip adds up only numbers of one size well.
        squares = (np.square(residual / sizes[:, None, None]) / variance).sum(axis=-1)
        total = await net.sum_parts(_Sums(len(rows), np.log(variance).sum(axis=1), squares, jacobian))
        if not (count := round(total.rows)):
            return None
        variances = np.maximum(total.squares, 1e-20) / count * np.square(sizes)[:, None]
        deviances = total.logs + count * np.log(variances) - 2 * total.jacobian[:, None]
        best = [first_best(each) for each in deviances]
        found = [
            kernels[place]._replace(variance=float(f"{variances[scale, place]:.6g}"))
            for scale, place in enumerate(best)
        ]
        return Surveyed(found, deviances[np.arange(len(best)), best])


class _Sums(NamedTuple):
    rows: float
    logs: Vector
    squares: Matrix
    jacobian: Vector
