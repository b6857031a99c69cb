"""The solver of a map for each step: the Kalman smoother, on the cells of the sensors that a patch reads."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array, Columns, Indices, Mask, Matrix, Vector, distinct, runs
from ..field import AtCells, AtPoints, AtSensors
from ..geometry.sites import Sites
from ..layout import Layout
from ..means.linear import LinearPrior
from .biases import Biases, find_biases
from .kalman import CellTable, pulled_back, smooth
from .patches import Patches, Portion
from .posterior import Fetch, Functionals, Marginals, Normal, Posterior, Query, Region
from .process import Process, SpaceTimeModel, Targets
from .readout import Gamma, Outlook, Readout
from .screening import needed

_MOMENTS_AT_ONCE = 5_000
_LEAP = 8.0  # std of the field


@dataclass(frozen=True, eq=False)
class CellParts(Columns):
    """What the owner of a sensor tells of each of its steps. A count of 0 is a gap."""

    count: Array
    average: Array
    error: Array
    outlier: Array  # 1 in a span in which the sensor is faulty
    reading: Array  # the average as it was read; where that is censored, `average` stands in for it


class Smoothing(Posterior):
    """With `leave_out`, outliers count as gaps."""

    steps: range
    recorded: range

    def __init__(
        self,
        layout: Layout,
        model: SpaceTimeModel,
        patches: Patches,
        recorded: range,
        ahead: int,
        leave_out: bool,
    ) -> None:
        super().__init__(layout, model.covariance)
        self.model, self.patches, self.leave_out = model, patches, leave_out
        self.recorded = recorded  # pyright: ignore[reportIncompatibleVariableOverride]
        self.method = "exact" if patches.exact else "neighbours"
        self.row = len(recorded), CellParts.width()
        self.steps = range(recorded.start, recorded.stop + ahead)  # pyright: ignore[reportIncompatibleVariableOverride]

    async def _marginals(self, query: Query, fetch: Fetch) -> Marginals:
        layout, patches, points = self.layout, self.patches, query.points
        self._check(query)
        of_sensors = patches.of_places(layout.space.positions(layout.roster.sites[query.sensors]))
        places = layout.places_of(query.sensors)
        of_sensors[places >= 0] = patches.of_sensor[places[places >= 0]]
        portions, sensors = patches.shares(layout.space.positions(points)), dict(runs(of_sensors))

        answer, none = _Answer(self, query), Portion(of_sensors[:0], np.zeros(0))
        for patch in sorted({*portions, *sensors}):
            sweep = _Sweep(self, *await self.of_patch(patch, fetch))
            answer.add(sweep, portions.get(patch, none), sensors.get(patch, none.places))
        return answer.marginals()

    async def _joint(self, functionals: Functionals, fetch: Fetch) -> Normal:
        """With P and N of `Belief`, the errors at steps s < t have the covariance P_s Φ (I − N_t P_t).

        Φ is what `pulled_back` applies on the way from t to s, so the sum over later steps is carried along.
        """
        places, in_space, in_time = functionals
        assert in_time is not None
        reads = self._reads(places)
        sweep, size = _Sweep(self, reads, await fetch(reads)), len(in_space)
        process = sweep.process
        nodes = _Nodes(process, places, self.steps)
        summed, head = nodes.targets.weighted(in_space), nodes.targets.weights.shape[1]
        mean = np.zeros(size)
        covariance, later = np.zeros((size, size)), np.zeros((size, len(process.stationary)))
        with_gamma = np.zeros(summed.rest_with_gamma.shape)
        used, begun = np.flatnonzero(in_time.any(axis=0)), np.zeros(0, dtype=np.int64)
        for column, readout in sweep.readouts(range(len(self.steps))):
            belief, state = readout.belief, readout.belief.filtered
            if column < used.min(initial=len(self.steps)):
                break
            if len(now := np.flatnonzero(in_time[:, column])):  # a point has a share in one step only
                share, jets = in_time[now, column, None], in_space[now] @ nodes.jets[column]
                sums = process.with_basis(Targets(*(part[now] for part in summed)), jets[:, 1:])
                across = share * sums.weights @ belief.covariance[:head]
                assert belief.hindsight is not None
                own = -across @ belief.hindsight
                own[:, :head] += share * sums.weights
                covariance[:, now] += later @ across.T
                later[now] += own
                covariance[now] += across @ later.T
                mean[now] += share[:, 0] * (jets[:, 0] + sums.weights @ belief.mean[:head])
                with_gamma[now] += share * readout.with_gamma(sums)
                begun = np.union1d(begun, now)
            if len(begun):
                later[begun] = pulled_back(process, state, state.whitening(process), later[begun], 0.0)
        lags = np.abs(used[:, None] - used) * self.model.step
        for time, rest in process.rests(places, nodes.targets).items():
            covariance += (
                in_space @ rest @ in_space.T * (in_time[:, used] @ time.at(lags) @ in_time[:, used].T)
            )
        gamma = sweep.gamma
        return Normal(mean + with_gamma @ gamma.pull, covariance + with_gamma @ gamma.freed @ with_gamma.T)

    async def _visit(
        self, regions: Sequence[Sites], fetch: Fetch, look: Callable[[int, int, Region], None]
    ) -> None:
        """Regions that read the same sensors share a run of the smoother."""
        sharing: dict[bytes, list[int]] = {}
        for number, places in enumerate(regions):
            sharing.setdefault(self._reads(places).tobytes(), []).append(number)
        for key, numbers in sharing.items():
            reads = np.frombuffer(key, np.int64).copy()
            sweep = _Sweep(self, reads, await fetch(reads))
            nodes = {number: _Nodes(sweep.process, regions[number], self.steps) for number in numbers}
            for column, readout in sweep.readouts(range(len(self.steps))):
                for number in numbers:
                    look(number, column, _Step(nodes[number], readout, nodes[number].jets[column]))

    async def noise(self, fetch: Fetch) -> Vector:
        rows = await fetch(np.arange(len(self.layout)))
        cells = CellParts(*np.moveaxis(rows[..., : CellParts.width()], -1, 0))
        each, present = self.covariance.of_average(np.maximum(cells.count, 1)) + cells.error, cells.count > 0
        return (each * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)

    async def of_patch(self, patch: int, fetch: Fetch) -> tuple[Indices, Array]:
        """The sensors in its filter, and their packed `CellParts`."""
        patches, reads = self.patches, self.patches.reads(patch)
        cells = await fetch(reads)
        if not patches.crowded:
            return reads, cells
        kept = needed(
            self.covariance,
            self.model.step,
            sensors=self.layout.positions[reads],
            spots=patches.spots(patch, reads),
            cells=self._taken(CellParts(*cells.T)),
            kept=patches.of_sensor[reads] == patch,
        )
        return reads[kept], cells[kept]

    def observed(self, cells: CellParts, jets: Array) -> CellTable:
        """What a filter takes of the recorded cells. They and the mean's `jets` are laid out as steps × sensors."""
        present, noise = self._taken(cells)
        basis = jets[..., 1:] if self.model.prior.changing else None
        return CellTable(present, cells.average - jets[..., 0], noise, basis)

    def leaps(self, cells: CellParts) -> bool:
        """Whether some sensor moves, from one cell to its next, by several times what the whole field varies."""
        covariance, taken = self.covariance, self._taken(cells)[0].T
        changes = np.diff(cells.average.T[taken])[np.diff(taken.nonzero()[0]) == 0]
        usual = covariance.kernel.sill + covariance.nugget + covariance.noise
        return bool((np.square(changes) > _LEAP**2 * usual).any())

    def _taken(self, cells: CellParts) -> tuple[Mask, Matrix]:
        """Which cells count, and the noise of each."""
        present = cells.count > 0
        if self.leave_out:
            present &= cells.outlier == 0
        return present, self.covariance.noise / np.maximum(cells.count, 1) + cells.error

    def _reads(self, places: Sites) -> Indices:
        """The errors in a region's patches are correlated, so one filter must take all their sensors."""
        touched = distinct(self.patches.of_places(self.layout.space.positions(places)))
        reads = distinct(np.concatenate([self.patches.reads(patch) for patch in touched.tolist()]))
        what = "sensors in and around one area, or the points of one draw"
        advice = "With [time], take a smaller region at a time."
        limits.require(len(reads), limits.EXACT_SENSORS, what, advice)
        return reads


class _Sweep:
    """One run of the smoother, over the sensors that a patch reads. `cells` has their packed `CellParts`."""

    gamma: Gamma  # from the first readout on

    def __init__(self, posterior: Smoothing, reads: Indices, cells: Array) -> None:
        self._posterior, self.cells = posterior, CellParts(*cells.T)
        self.sensors = posterior.layout.sensors[reads]
        self.process = Process(
            posterior.model, posterior.layout.sites[reads], leaps=posterior.leaps(self.cells)
        )
        self.jets = self.process.jets(self.process.sensors, np.array(posterior.steps)[:, None])
        self.observed = posterior.observed(self.cells, self.jets[: len(posterior.recorded)])

    def readouts(self, columns: range) -> Iterator[tuple[int, Readout]]:
        """From the last to the first. Column 0 is the posterior's first step, and others may lie beyond its ends."""
        for column, belief in smooth(self.process, self.observed, columns):
            if column == columns[-1]:
                self.gamma = Gamma(self.process, belief, flat=self._posterior.patches.exact)
            yield column, Readout(self.process, self.gamma, belief)


class _Answer:
    """The patches' parts add up to it. A blend's std is at most the blend of the stds, so those are blended too."""

    def __init__(self, posterior: Smoothing, query: Query) -> None:
        self._posterior, self._query, steps = posterior, query, len(posterior.steps)
        points, sensors = len(query.points), len(query.sensors)
        self._due = posterior.columns(query)
        self._at_points = np.zeros((steps if query.each_step else 1, points, AtPoints.width()))
        self._at_cells = np.zeros((sensors, steps, AtCells.width()))
        self._prior_mean, self._biases = np.zeros(sensors), np.zeros((sensors, Biases.width()))
        self._gamma: Gamma | None = None

    def add(self, sweep: _Sweep, portion: Portion, sensors: Indices) -> None:
        """One patch's part: a portion of the points, and some of the sensors."""
        posterior, query, process, steps = self._posterior, self._query, sweep.process, self._posterior.steps
        none = portion.places[:0]
        every_step, timed = (portion.places, none) if query.each_step else (none, portion.places)
        due = dict(runs(self._due[timed]))
        span = range(min([0, *due]), max([len(steps) - 1, *due]) + 1)
        limits.require(len(span), limits.STEPS, "steps up to the times asked for", "Are they right?")
        jets_when_due = process.jets(query.points[timed], steps.start + self._due[timed])

        series = _Series(sweep, query.sensors[sensors])
        places = query.points[every_step].followed_by(posterior.layout.roster.sites[query.sensors[sensors]])
        outlook, jets = Outlook(process, places), process.jets(places, np.array(steps)[:, None])
        moments = np.empty((3, len(steps), len(places)))
        for column, readout in sweep.readouts(span):
            for first in range(0, len(due.get(column, ())), _MOMENTS_AT_ONCE):
                batch = due[column][first : first + _MOMENTS_AT_ONCE]
                values = Outlook(process, query.points[timed[batch]]).at(readout, jets_when_due[batch])
                self._at_points[0, timed[batch]] += portion.weight[batch, None] * values
            if len(places) and 0 <= column < len(steps):
                moments[:, column] = outlook.moments(readout, jets[column])
                series.read(column, readout)

        at_points, at_sensors = np.split(
            outlook.packed(sweep.gamma, moments, jets), [len(every_step)], axis=1
        )
        if query.each_step:
            at_points *= portion.weight[:, None]
            self._at_points[:, every_step] += at_points
        field = AtPoints(*at_sensors.T)
        self._prior_mean[sensors] = field.prior_mean[:, : len(posterior.recorded)].mean(axis=1)
        self._at_cells[sensors] = series.cells(field).pack()
        self._biases[sensors[series.heard]] = series.biases()
        self._gamma = sweep.gamma if posterior.patches.exact else None

    def marginals(self) -> Marginals:
        """At a sensor, the mean and the std are those over the recorded steps."""
        query, recorded = self._query, len(self._posterior.recorded)
        cells = AtCells(*np.moveaxis(self._at_cells[:, :recorded], -1, 0))
        usual_std = np.sqrt(np.square(cells.std).mean(axis=1))
        return Marginals(
            at_points=self._at_points[recorded - 1 if query.each_step else 0].copy(),
            at_sensors=AtSensors(self._prior_mean, cells.mean.mean(axis=1), usual_std, 0 * usual_std).pack(),
            at_steps=self._at_points if query.each_step and len(query.points) else None,
            at_cells=self._at_cells if len(query.sensors) else None,
            biases=self._biases if len(query.sensors) else None,
            gamma=self._parameters(),
        )

    def _parameters(self) -> Matrix | None:
        """In the user's units, and under them their standard errors: −1 where the layout leaves one open."""
        prior = self._posterior.model.prior
        if self._gamma is None or not isinstance(prior, LinearPrior) or not prior.mean.names:
            return None
        values = replace(prior, gamma=prior.gamma + self._gamma.mean).values().values()
        errors = prior.errors(self._gamma.covariance).values()
        return np.array([[*values], [-1 if error is None else error for error in errors]])


class _Series:
    """Of some sensors of the roster. One that the sweep does not read has no readings, and counts as a new one."""

    def __init__(self, sweep: _Sweep, sensors: Indices) -> None:
        self._sweep = sweep
        self.heard = np.flatnonzero(np.isin(sensors, sweep.sensors))
        self._rows = np.searchsorted(sweep.sensors, sensors[self.heard])
        self._jets = sweep.jets[:, self._rows]
        self._readings = np.empty((2, len(sweep.jets), len(self._rows)))

    def read(self, column: int, readout: Readout) -> None:
        """Keeps what the sensors would read in that step."""
        if len(self._rows):
            self._readings[:, column] = readout.readings(self._rows, self._jets[column, :, 1:])

    def cells(self, field: AtPoints) -> AtCells:
        """Once all steps are read. These tables, and those of the field at the sensors, are sensors × steps."""
        own = CellParts(*(table[:, self._rows].T for table in vars(self._sweep.cells).values()))
        count, average, strayed = (np.zeros(field.mean.shape) for _ in range(3))
        known = self.heard, slice(own.count.shape[1])
        count[known], average[known], strayed[known] = own.count, own.reading, own.outlier
        plain = own.count * (own.reading == own.average)  # the error of a stand-in is not the sensor's
        usual_error = np.vecdot(plain, own.error) / np.maximum(np.count_nonzero(plain, axis=1), 1)
        noise = self._sweep.process.model.covariance.noise + usual_error
        filled, filled_std, (mean, variance) = field.mean.copy(), field.std_reading.copy(), self._readings
        filled[self.heard] = (self._jets[..., 0] + mean).T
        filled_std[self.heard] = np.sqrt(variance + noise).T
        return AtCells(count, average, strayed, field.mean, field.std, filled, filled_std)

    def biases(self) -> Matrix:
        sweep, model = self._sweep, self._sweep.process.model
        present = sweep.cells.count.T > 0
        positions = model.space.positions(sweep.process.sensors)
        sound = present & (sweep.cells.outlier.T == 0)
        return find_biases(model, positions, sweep.observed.residual.T, present, sound, self._rows)


class _Nodes:
    """What all steps of a region share."""

    def __init__(self, process: Process, places: Sites, steps: range) -> None:
        self.process, self._places = process, places
        self.targets, self.jets = process.field_at(places), process.jets(places, np.array(steps)[:, None])
        self._last: tuple[Matrix, Targets, Matrix] | None = None

    @cached_property
    def rest(self) -> Matrix:
        """The covariance, within one step, of what no reading tells."""
        return np.sum([*self.process.rests(self._places, self.targets).values()], axis=0)

    def sums(self, weights: Matrix) -> tuple[Targets, Matrix]:
        """With the covariance of their rests. Weights that serve step after step are worked out once."""
        if self._last is None or self._last[0] is not weights:
            self._last = weights, self.targets.weighted(weights), weights @ self.rest @ weights.T
        return self._last[1:]


class _Step(NamedTuple):
    """A `Region`, and its only `Part`."""

    region: _Nodes
    readout: Readout
    jets: Matrix

    @property
    def nodes(self) -> Indices:
        return np.arange(len(self.jets))

    @property
    def sample(self) -> int:
        return 64

    def sums(self, weights: Matrix) -> Normal:
        targets, rest = self.region.sums(weights)
        targets = self.region.process.with_basis(targets, weights @ self.jets[:, 1:])
        mean = weights @ self.jets[:, 0] + self.readout.mean(targets)
        return Normal(mean, self.readout.between(targets, targets) + rest)

    def _targets(self) -> Targets:
        return self.region.process.with_basis(self.region.targets, self.jets[:, 1:])

    def parts(self) -> list["_Step"]:
        return [self]

    def moments(self) -> tuple[Vector, Vector]:
        change, variance, _ = self.readout.field(self._targets())
        return self.jets[:, 0] + change, np.sqrt(np.maximum(variance, self.region.process.least_noise))

    def covariances(self, picks: Indices) -> Iterator[tuple[slice, Matrix]]:
        targets = self._targets()
        sampled = Targets(*(part[picks] for part in targets))
        yield slice(None), self.readout.between(sampled, targets) + self.region.rest[picks]
