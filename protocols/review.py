"""What the readings must be taken for before a model is fitted to them: their scale, their faults, their limits.

All of it comes from one circle of witnesses for each sensor. docs/model/faults.md and readings.md give the method.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.arrays import Indices, Mask, Matrix, Vector, distinct
from ..model.fitting.search import price
from ..model.observations import Observations
from ..model.outliers import resolution, unchanging
from ..model.transform import Transform
from ..model.witnesses import Level, RoughKernel, stand_in, uncensored_level
from .census import Timeline
from .faults import SAMPLED_STEPS, Test, Verdicts, chunks_of, over_time
from .network.neighbourhood import Neighbourhood
from .witnesses import Panel, Witnesses

_PILED, _PILED_SHARE = 3, 0.02  # readings of exactly zero, from which on zero is a floor
_PLAUSIBLE = 0.1  # of the readings: so many that a scale does not admit may still all be faults
_LINEAR = 6.0  # times the price of a parameter: what a curved scale must gain
_NOTICEABLE = 2.0  # times its resolution: a sound sensor follows a field that moves by such a std
_SWEEPS = 4  # of expectation propagation


class _Counts(NamedTuple):
    """Of rows, by their averages."""

    rows: float
    negative: float
    zero: float
    one: float
    above_one: float

    @classmethod
    def of(cls, average: Vector) -> "_Counts":
        kinds = average < 0, average == 0, average == 1, average > 1
        return cls(len(average), *(int(np.count_nonzero(each)) for each in kinds))

    def piled(self, count: float) -> bool:
        return max(_PILED, _PILED_SHARE * self.rows) <= round(count) < round(self.rows) and not round(
            self.negative
        )

    @property
    def yes_or_no(self) -> bool:
        return self.piled(self.zero) and self.piled(self.one) and not round(self.above_one)

    def scales(self, allowed: float) -> list[str]:
        """Those that admit all rows but so many."""
        refused = {"linear": 0, "sqrt": round(self.negative), "log": round(self.negative + self.zero)}
        return [scale for scale, count in refused.items() if count <= allowed]


class _Totals(NamedTuple):
    """Of all the network's rows, in one sum."""

    counts: Vector  # the fields of `_Counts`
    shares: float  # the sum of 1 / L_i
    repeats: float  # readings beyond each row's first


class _Scales(NamedTuple):
    """What a panel's rows show on the scales that may suit them."""

    counts: _Counts
    values: Matrix  # in the readings' unit
    sizes: dict[str, float]  # on each scale, the usual difference from the witnesses' median
    far: Mask  # from that median, on every scale


class Review:
    """`observed` has the own rows in the readings' unit."""

    def __init__(self, net: Neighbourhood, observed: Observations, timeline: Timeline | None) -> None:
        self._net, self._observed, self._timeline = net, observed, timeline
        self._kernel: RoughKernel | None = None
        self._two_valued: bool | None = None
        self._panel: Panel | None = None
        self._scales: _Scales | None = None
        self._totals: _Totals | None = None

    @cached_property
    def witnesses(self) -> Witnesses:
        return Witnesses(self._net)

    async def _sample(self) -> Panel:
        """All rows of one map, or those of a sample of the steps."""
        timeline = self._timeline
        steps = None if timeline is None else distinct(timeline.sample(SAMPLED_STEPS))
        self._panel = self._panel or await self.witnesses.of(self._observed, timeline, steps)
        return self._panel

    async def _add_up(self) -> _Totals:
        if self._totals is None:
            average, count = self._observed.average, self._observed.count
            own = _Totals(np.array(_Counts.of(average)), (1 / count).sum(), (count - 1).sum())
            self._totals = await self._net.sum_parts(own)
        return self._totals

    async def _try_scales(self, asked: Transform, panel: Panel) -> _Scales:
        average = self._observed.average[panel.rows]
        values, counts = await panel.around(average), _Counts(*(await self._add_up()).counts)
        tried = counts.scales(_PLAUSIBLE * counts.rows)
        differences = [panel.from_median(asked.on(scale).forward(values)) for scale in tried]
        sizes = dict(zip(tried, (await panel.usual_sizes(differences)).tolist(), strict=True))
        far = np.full(len(average), not counts.yes_or_no)
        for scale, difference in zip(tried, differences, strict=True):
            far &= panel.far(asked.on(scale).forward(values), difference, sizes[scale])
        return _Scales(counts, values, sizes, far)

    async def choose_scale(self, asked: Transform, out: Mask | None = None) -> Transform:
        """The scale on which the witnesses predict the readings best, and the ends at which readings pile up.

        It rests on the rows that are not `out`: by default, those that are not far from their witnesses on every scale.
        """
        net, panel = self._net, await self._sample()
        rows = self._observed.where(panel.rows)
        self._scales = self._scales or await self._try_scales(asked, panel)
        counts, values, sizes, far = self._scales
        out = far if out is None else out
        if round(counts.negative + counts.zero) or self._timeline:
            kept = np.full(len(self._observed), True)
            kept[panel.rows[out]] = False
            # A negative one there is rare, and so a fault.
            unseen = np.delete(self._observed.average, panel.rows)
            counts = await net.sum_parts(_Counts.of(np.append(rows.average[~out], unseen[unseen >= 0])))
        self._two_valued, bounds = counts.yes_or_no, asked.settings.bounds
        if bounds is None and counts.piled(counts.zero):
            asked = asked.within(0.0, 1.0 if counts.yes_or_no else None)

        admitted = ["linear"] if counts.yes_or_no else [scale for scale in counts.scales(0) if scale in sizes]
        scales, usable = [asked.on(scale) for scale in admitted], await panel.usable(out)
        scored = ~out & ~self._at_floor(asked, rows, counts)
        found = await panel.survey(
            values, np.array([sizes[scale] for scale in admitted]), usable, scored, scales
        )
        if found is None:
            return asked.on("linear")
        # The likelihood of each row given all its witnesses counts the evidence twice. The linear scale wins a tie.
        best = int(
            np.argmin(found.deviances + _LINEAR * price(len(net.layout)) * (np.arange(len(admitted)) > 0))
        )
        return scales[best]

    @staticmethod
    def _at_floor(asked: Transform, rows: Observations, counts: _Counts) -> Mask:
        """The root's slope is infinite there, so no scale is scored on such rows."""
        return rows.censored | ((rows.average == 0) & (not counts.yes_or_no) & (not round(counts.negative)))

    async def test(
        self, rows: Observations, baseline: Vector | None, beyond: Vector | None = None
    ) -> Verdicts:
        """`rows` are on the scale. `baseline` is the mean at each, unless it is level. For `beyond`, see `Test.run`."""
        if self._two_valued is None:  # the scale was given
            self._two_valued = _Counts(*(await self._add_up()).counts).yes_or_no
        if self._two_valued:  # a lone yes among noes is no fault
            return Verdicts.sound(len(rows))
        values = rows.average if baseline is None else rows.average - baseline
        error = await self._errors(rows)
        if self._timeline is not None:
            found, self._kernel = await over_time(
                self.witnesses, rows, values, error, ~rows.censored, self._timeline
            )
            return found
        panel = await self._sample()
        test = Test(panel, error, ~rows.censored)
        found, end = await test.run(await test.start(await panel.around(values)), beyond=beyond)
        self._kernel, read = end.kernel, self._observed
        # The error of such a row is how much the other sensors moved meanwhile.
        stuck = unchanging(read.count, read.average, read.scatter) & ~read.censored
        stuck &= np.sqrt(read.error) > _NOTICEABLE * resolution(read.average)
        return replace(found, stuck=stuck, outlier=found.outlier | stuck)

    async def _errors(self, rows: Observations) -> Vector:
        """What each row's variance has beyond the usual: by its readings' own errors, and by being of few readings."""
        counts, shares, repeats = await self._add_up()
        if repeats < 0.5:
            return rows.error
        several = rows.count > 1
        (noise,) = await (await self._sample()).usual_sizes(
            [np.sqrt(rows.scatter[several] / (rows.count[several] - 1))]
        )
        return rows.error + min(noise, 1e100) ** 2 / 2 * np.maximum(
            1 / rows.count - shares / _Counts(*counts).rows, 0
        )

    async def with_stand_ins(self, rows: Observations, used: Mask) -> Observations:
        """A row that is only known to be at most a limit becomes a reading with an error, for the solvers."""
        self._scales = None  # the scale is settled, and the fit needs the memory
        net, censored, plain = self._net, rows.censored & used, ~rows.censored & used
        own = [censored.sum(), rows.average[censored].sum(), plain.sum(), rows.average[plain].sum()]
        below, limits, above, values = (await net.sum(np.array(own, dtype=np.float64))).tolist()
        if below < 0.5 or above < 0.5:
            return rows
        if self._kernel is None:
            await self.test(rows, None)
        if (kernel := self._kernel) is None or (excess := values / above - limits / below) <= 0:
            return rows
        level = uncensored_level(below / (below + above), limits / below, excess)
        average, error = rows.average.copy(), rows.error.copy()
        for steps in chunks_of(net, self._timeline) if self._timeline else [None]:
            panel = await self.witnesses.of(rows, self._timeline, steps)
            at = panel.rows
            average[at], error[at] = await _propagated(
                panel, kernel, level, rows.where(at), censored[at], used[at]
            )
        return replace(rows, average=average, error=error)


async def _propagated(
    panel: Panel, kernel: RoughKernel, level: Level, rows: Observations, censored: Mask, used: Mask
) -> tuple[Vector, Vector]:
    """Expectation propagation: each censored row in turn stands in for what its limit adds to its witnesses' word."""
    at: Indices = np.flatnonzero(censored)
    average = rows.average.copy()
    error = rows.error.copy()
    limit = rows.average[at]
    usable = await panel.usable(~used)
    # All move at once, and so would all claim the same news. They start as one of many would stand.
    average[at], error[at] = stand_in(np.full(len(at), level.mean), np.full(len(at), level.variance), limit)
    for _ in range(_SWEEPS):
        values, errors = np.moveaxis((await panel.around(np.column_stack([average, error])))[at], -1, 0)
        value, variance = stand_in(
            *panel.circles.cavities(kernel, level, panel.sensor[at], usable[at], values, errors), limit
        )
        precision = (1 / error[at] + 1 / variance) / 2
        average[at], error[at] = (average[at] / error[at] + value / variance) / 2 / precision, 1 / precision
    return average, error + rows.error * censored
