"""Finds the rows that stand out from their witnesses, from the inside out. Faults leave the map; events stay in it.

One map is a single step. Over time the same test runs within each step, on what is left of a cell beside its
sensor's usual level, and once more on those levels.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..model import outliers
from ..model.arrays import Indices, Mask, Matrix, Vector, distinct, runs
from ..model.layout import Layout
from ..model.observations import Observations
from ..model.outliers import BARS, GROSS, TRUST, Borders, Outliers
from ..model.witnesses import FEWEST_WITNESSES, RoughKernel, median_present
from .census import Timeline, quantile
from .network.neighbourhood import Neighbourhood
from .witnesses import Panel, Witnesses, circles_of

FEWEST = 5  # sensors, below which nobody can be outvoted
SAMPLED_STEPS = 200  # from which the rough kernel and the sensors' levels are taken
_ASIDE, _WITHIN = 2.5, 0.91  # in std; and the variance that a normal distribution has within that
_FAR_FROM_MEAN = 12.0  # std
_ROUNDS = 5  # of letting back and setting aside
_OVER_TIME = 6.0  # in std. Cells have heavy tails, and what is milder the sensors' own terms take up.
_MANY = 0.025  # of the rows
_SETTLED = 0.005  # of the rows: fewer changes than that are not worth another round
_UNTIED = 0.2  # of the sensors: rows that are too few to show a field
_CELLS_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False)
class Verdicts:
    """For each own row. `standard` is its residual in the rough kernel's std, and `score` in that of the place."""

    residual: Vector
    standard: Vector
    score: Vector
    outlier: Mask
    stuck: Mask
    of_gateway: Mask

    @classmethod
    def sound(cls, rows: int) -> "Verdicts":
        (residual, standard, score), flags = np.zeros((3, rows)), np.zeros((3, rows), dtype=np.bool_)
        return cls(residual, standard, score, *flags)

    def put(self, rows: Indices | Mask, found: "Verdicts") -> None:
        for name, column in vars(found).items():
            getattr(self, name)[rows] = column

    def __getitem__(self, rows: Indices | Mask) -> "Verdicts":
        return Verdicts(*(column[rows] for column in vars(self).values()))


class Outset(NamedTuple):
    """Where a test begins: without the rows that are `far` from their witnesses' median."""

    values: Matrix
    size: float  # of the usual difference from that median
    far: Mask
    usable: Mask
    kernel: RoughKernel | None  # None where the rows hold nothing to go by


class _Tally(NamedTuple):
    """Rows beyond each of `BARS`, those of them that were witnesses, and those that change sides at `_ASIDE`."""

    beyond: Vector
    new: Vector
    moved: float
    tied: float  # rows that read just what most of their witnesses do


class Test:
    """Of one panel. `error` is each row's variance beyond the usual, and the rough kernel rests on those `scored`.

    A score below `least` counts for nothing.
    """

    def __init__(self, panel: Panel, error: Vector, scored: Mask, least: float = 0.0) -> None:
        self.panel, self._error, self._scored, self._least = panel, error, scored, least

    async def start(self, values: Matrix, like: Outset | None = None) -> Outset:
        """With the size and the kernel of another start, if one is given."""
        panel, difference = self.panel, self.panel.from_median(values)
        size = float((await panel.usual_sizes([difference]))[0]) if like is None else like.size
        far = panel.far(values, difference, size)
        usable = await panel.usable(far | (self._error > 2 * size**2))
        start = Outset(values, size, far, usable, like and like.kernel)
        return start._replace(kernel=await self._kernel(start, usable)) if like is None else start

    async def run(
        self, start: Outset, refit: bool = True, beyond: Vector | None = None
    ) -> tuple[Verdicts, Outset]:
        """Also where it ended. With a given kernel, each row's residual must also be `beyond` so much."""
        panel, net, out, usable, kernel = self.panel, self.panel.net, start.far, start.usable, start.kernel
        found = Verdicts.sound(len(out))
        if kernel is None or len(net.layout) < FEWEST:
            return found, start
        shift, rows = await _shifted_gateways(panel, start.values), panel.total
        of_gateway = shift != 0
        outvoted = of_gateway & (len(_gateways(net.layout)) > 2)
        left, ties = _ROUNDS, self._ties(start.values)
        while True:
            found, left = await self._scores(start.values, usable, kernel), left - 1
            size = np.abs(found.score)
            if beyond is not None:
                size[np.abs(found.residual) <= beyond] = 0
            size = np.where(outvoted, np.inf, size * (size >= self._least))
            over, moved = size[:, None] > BARS, np.count_nonzero(out != (size > _ASIDE))
            tally = await net.sum_parts(_Tally(over.sum(axis=0), over[~out].sum(axis=0), int(moved), ties))
            if rows - round(tally.tied) <= max(_UNTIED * len(net.layout), 1):
                return self._among_ties(start.values, beyond), start
            bar = outliers.bar(np.round(tally.beyond), rows, len(net.layout))
            # Where outliers are many, milder ones hide behind the roughness that they add. So the doubted wait too.
            many = round(tally.beyond[0]) > max(_MANY * rows, 2)
            changes = round(tally.moved if many else tally.new[bar <= BARS].max(initial=0))
            if not left or changes <= _SETTLED * rows:
                found.residual[of_gateway] = shift[of_gateway]
                found = replace(found, outlier=(size > bar) | of_gateway, of_gateway=of_gateway)
                return found, start._replace(far=out, usable=usable, kernel=kernel)
            out = size > (_ASIDE if many else bar)
            usable = await panel.usable(out | (self._error > 2 * start.size**2))
            if refit and (better := await self._kernel(start, usable)):
                kernel = better._replace(variance=better.variance / (_WITHIN if many else 1))

    def _ties(self, values: Matrix) -> int:
        """Zeros, as of rain, and limits of detection tie by their nature, and do not count."""
        present = self.panel.present[:, 1:]
        same = np.count_nonzero(present & (values[:, 1:] == values[:, :1]), axis=1)
        return int(np.count_nonzero((2 * same > present.sum(axis=1)) & (values[:, 0] != 0) & self._scored))

    def _among_ties(self, values: Matrix, beyond: Vector | None) -> Verdicts:
        """Where nearly all read the very same, a kernel would be made of the faults alone. Rounding is the measure."""
        residual = self.panel.from_median(values)
        score = residual / outliers.resolution(values[:, 0] - residual)
        score *= ~outliers.seconded(values, self.panel.present, residual)
        outlier = np.abs(score) > GROSS if beyond is None else (score != 0) & (np.abs(residual) > beyond)
        return replace(Verdicts.sound(len(score)), residual=residual, score=score, outlier=outlier)

    async def _kernel(self, start: Outset, usable: Mask) -> RoughKernel | None:
        found = await self.panel.survey(
            start.values, np.array([start.size]), usable, self._scored & usable[:, 0]
        )
        return found and found.kernels[0]

    async def _scores(self, values: Matrix, usable: Mask, kernel: RoughKernel) -> Verdicts:
        """Where the witnesses disagree among themselves, as at a wall or in hills, a row may be that much further out.

        Of the witnesses that wait outside, those on the other side stand for all: an event has only one side. The
        worst does not count, for it may be a fault.
        """
        panel, witnesses = self.panel, usable[:, 1:].sum(axis=1)
        (residual,), (variance,) = panel.circles.residuals([kernel], panel.sensor, usable, values)
        residual *= witnesses >= FEWEST_WITNESSES
        standard = residual / np.sqrt(np.maximum(variance, kernel.variance * kernel.noise) + self._error)
        rows, score = np.flatnonzero(np.abs(standard) > _ASIDE), standard.copy()
        roughness = panel.circles.roughness(kernel, panel.sensor[rows], usable[rows], values[rows])
        outside = (await panel.around(standard.clip(-GROSS, GROSS) * ~usable[:, 0]))[rows, 1:]
        opposed = np.square(outside * (outside * standard[rows, None] < 0))
        roughness += 3 * (opposed.sum(axis=1) - opposed.max(axis=1, initial=0))
        score[rows] /= np.sqrt(np.maximum((TRUST + roughness) / (TRUST + witnesses[rows] - 1), 1))
        score[rows] *= ~outliers.seconded(values[rows], usable[rows], residual[rows])
        return replace(Verdicts.sound(len(score)), residual=residual, standard=standard, score=score)


def _gateways(layout: Layout) -> Indices:
    """Those that have sensors."""
    return layout.shared("gateways in use", lambda: distinct(layout.gateway))


async def _shifted_gateways(panel: Panel, values: Matrix) -> Vector:
    """For each row, by how much its whole gateway is off in that step, or 0.

    Such a group follows the wiring and not the geometry. Its neighbours seem off too, but along less of a border.
    Of only two gateways it gives either.
    """
    net, layout, shifted = panel.net, panel.net.layout, np.zeros(len(values))
    sizes = layout.shared("gateways", lambda: np.bincount(layout.gateway))
    if len(_gateways(layout)) < 2 or sizes.max() < FEWEST_WITNESSES:
        return shifted
    lines, gateway = np.arange(len(values)), layout.gateway[net.own[panel.sensor]]
    gateways = layout.gateway[panel.known]
    borders = Borders.of(gateways, panel.circles)
    inner, outer = (column[panel.sensor] * panel.present[lines, column[panel.sensor]] for column in borders)
    (usual,) = await panel.usual_sizes([values[:, 0] - values[lines, inner]])
    codes, group = np.unique(gateway * panel.steps + panel.step, return_inverse=True)
    # A slope may run across the border, so each row goes by the steepest way within its own gateway too.
    rows, usual = np.flatnonzero(outer), np.full(len(values), usual)
    reach = borders.reach(gateways, panel.circles, panel.sensor[rows]) * panel.present[rows]
    usual[rows] = np.maximum(usual[rows], (np.abs(values[rows] - values[rows, :1]) * reach).max(axis=1) / 2)
    jump, border = outliers.shifted_groups(group, values[:, 0], values[lines, outer], outer > 0, usual)
    off = (jump != 0) & ((2 * sizes[codes // panel.steps] < len(layout)) | (len(_gateways(layout)) == 2))
    if not len(named := await net.union(codes[off], bound=len(sizes) * panel.steps)):
        return shifted
    lengths = np.zeros(len(named))
    lengths[named.searchsorted(codes[off])] = border[off]
    lengths = np.round(await net.sum(lengths))
    worst = [named[rows[lengths[rows].argmax()]] for _, rows in runs(named % panel.steps)]
    return (jump * np.isin(codes, worst))[group]


async def over_time(
    witnesses: Witnesses, cells: Observations, values: Vector, error: Vector, scored: Mask, timeline: Timeline
) -> tuple[Verdicts, RoughKernel | None]:
    """A sensor may stick, or leave its usual place among its neighbours, or that place may be amiss."""
    net, found = witnesses.net, Verdicts.sound(len(cells))
    if len(net.layout) < FEWEST:
        return found, None
    sample = await witnesses.of(cells, timeline, distinct(timeline.sample(SAMPLED_STEPS)))
    sensors = await witnesses.of(Observations.by_sensor(*np.ones((4, len(net.own)))))
    level = await _levels(sample, sensors, values[sample.rows])
    passing, levels = values - level[cells.sensor], await sensors.around(level)
    test = Test(sample, error[sample.rows], scored[sample.rows], _OVER_TIME)
    of_sample, like = await test.run(await test.start(await sample.around(passing[sample.rows])))

    lively, chunks = np.zeros(len(cells)), chunks_of(net, timeline)
    as_read, least = values is cells.average, outliers.smallest_moves(cells.sensor, cells.average)
    for steps in chunks:
        if len(steps) == sample.steps and len(chunks) == 1:
            panel, verdicts, around = sample, of_sample, like.values
        else:
            panel = await witnesses.of(cells, timeline, steps)
            test = Test(panel, error[panel.rows], scored[panel.rows], _OVER_TIME)
            around = await panel.around(passing[panel.rows])
            verdicts, _ = await test.run(await test.start(around, like), refit=False)
        found.put(panel.rows, verdicts)
        # What is left beside a mean that changes in time changes too, though the readings stand still.
        read = around + levels[panel.sensor] if as_read else await panel.around(cells.average[panel.rows])
        # At a ceiling or a floor all read the same, whatever their usual levels are.
        alike = (np.isclose(read, read[:, :1], rtol=1e-9, atol=1e-12) | ~panel.present).all(axis=1)
        found.outlier[panel.rows[alike & ~verdicts.of_gateway]] = False
        lively[panel.rows] = outliers.liveliness(panel.sensor, read, panel.present, least[panel.rows])
    found.stuck[:] = outliers.stuck(cells.sensor, cells.average, lively)
    found.outlier[:] = outliers.spanned(cells.sensor, found.score, found.outlier) | found.stuck

    test = Test(sensors, np.full(len(level), like.size**2), np.full(len(level), True), _OVER_TIME)
    lasting = (await test.run(await test.start(levels)))[0][cells.sensor]
    found.put(lasting.outlier, replace(lasting, standard=found.standard)[lasting.outlier])
    return found, like.kernel


async def against_mean(
    net: Neighbourhood, cells: Observations, residual: Vector, timeline: Timeline
) -> Verdicts:
    """Where sensors are too few to outvote one, a mean that follows the field in time is the witness.

    A cell is an outlier if it is very far from that mean, and the two or more others of its step are not.
    """
    found, step = Verdicts.sound(len(cells)), cells.step - timeline.first
    _, usual = await quantile(net, np.abs(residual), 0.68)
    score = residual / np.maximum(usual, 1e-6 * np.abs(cells.average) + 1e-100)
    far = np.abs(score) > _FAR_FROM_MEAN
    in_step = np.round(await net.sum(np.bincount(step[far], minlength=len(timeline)).astype(np.float64)))
    lone = far & (in_step[step] == 1) & (timeline.cells[step] > 2)
    return replace(found, residual=residual, score=score, outlier=outliers.spanned(cells.sensor, score, lone))


def chunks_of(net: Neighbourhood, timeline: Timeline) -> list[Indices]:
    """The steps that have cells, so many at a time that their tables stay small."""
    occupied = timeline.first + np.flatnonzero(timeline.cells)
    size = int(np.clip(_CELLS_AT_ONCE // np.bincount(net.layout.owner).max(), 1, 5 * SAMPLED_STEPS))
    return np.split(occupied, range(size, len(occupied), size))


async def _levels(sample: Panel, sensors: Panel, values: Vector) -> Vector:
    """Each own sensor's usual level: first beside the whole network's in the same steps, then beside its witnesses'."""

    def medians(each: Vector) -> Vector:
        table = np.zeros((len(sensors.rows), sample.steps))
        present = np.zeros((len(sensors.rows), sample.steps), np.bool_)
        table[sample.sensor, sample.step], present[sample.sensor, sample.step] = each, True
        return median_present(table, present)

    around = await sample.around(values)
    local = median_present(around, sample.present)
    totals, counts = await sample.net.sum(
        np.array([np.bincount(sample.step, each, sample.steps) for each in (local, None)], dtype=np.float64)
    )
    level = medians(values - (totals / np.maximum(np.round(counts), 1))[sample.step])
    level += medians(sample.from_median(around - (await sensors.around(level))[sample.sensor]))
    # One that has no cell in the sample is taken to be like its witnesses.
    sampled = np.bincount(sample.sensor, minlength=len(level)) > 0
    theirs, known = np.moveaxis(
        await sensors.around(np.column_stack([level, sampled.astype(np.float64)])), -1, 0
    )
    return np.where(sampled, level, median_present(theirs, known > 0))


async def name_outliers(
    net: Neighbourhood, rows: Observations, found: Verdicts, expected: Vector, timeline: Timeline | None
) -> tuple[Outliers, Mask]:
    """Also which own rows are faults. `rows` and `expected` are in the readings' unit."""
    first, steps = (timeline.first, len(timeline)) if timeline else (0, 1)
    own = np.flatnonzero(found.outlier)
    codes = net.own[rows.sensor[own]] * steps + rows.step[own] - first
    named = await net.union(codes, bound=len(net.layout) * steps)
    told, places = np.zeros((5, len(named))), named.searchsorted(codes)
    # Gossip adds up only numbers of one size well.
    told[:, places] = (
        np.arcsinh(rows.average[own]),
        np.arcsinh(expected[own]),
        np.sign(found.residual[own]),
        found.stuck[own],
        found.of_gateway[own],
    )
    reading, predicted, sign, stuck, of_gateway = await net.sum(told) if len(named) else told
    sensor, step = np.divmod(named, steps)
    stuck, of_gateway, sign = stuck > 0.5, of_gateway > 0.5, np.round(sign)

    def events() -> Indices:
        event, open_ = np.full(len(named), -1), np.flatnonzero(~stuck & ~of_gateway)
        for number, among in runs(step[open_]):
            if len(among := open_[among]) > 1:
                present = int(timeline.cells[number]) if timeline else len(net.layout)
                event[among] = outliers.events_among(
                    sensor[among], sign[among], circles_of(net.layout, sensor[among])[:, 1:], present
                )
        if len(_gateways(net.layout)) == 2:  # neither can be outvoted, so both stay
            event[of_gateway] = len(named)
        return event

    event = net.layout.shared(
        ("events", named.tobytes(), sign.tobytes(), (stuck | of_gateway).tobytes()), events
    )
    fault = found.outlier.copy()
    fault[own] = event[places] < 0
    return Outliers(
        net.layout.sensors[sensor],
        step + first,
        np.sinh(reading),
        np.sinh(predicted),
        stuck,
        of_gateway,
        event,
    ), fault
