"""The ML step for the mean with `[time]`: a guess for the test of faults and the fit of the terms, and then γ.

The smoother finds a linear mean's γ with its answers. Any other is searched for as in one map, in three stages that
weigh the cells ever better: alike, alike but for the wild ones, and by the Kalman filter, which is exact.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np

from ...model import limits
from ...model.arrays import Array, Indices, Matrix, Vector, distinct
from ...model.errors import InputError
from ...model.layout import Layout
from ...model.means.changing import ChangingPrior, ExpressionOverTime, TimedExpression
from ...model.means.least_squares import Search, uncertainty
from ...model.means.linear import LINEAR_KINDS, LinearPrior
from ...model.means.nonlinear import Parameters
from ...model.model import Model, count_starts
from ...model.notices.notice import Notice
from ...model.observations import Observations
from ...model.posterior.kalman import CellTable, whitened_gram
from ...model.posterior.patches import Patches
from ...model.posterior.process import Process, SpaceTimeModel
from ..census import Timeline, guess_mean, quantile
from ..network.exchange import Channel, Pattern
from ..network.neighbourhood import Neighbourhood
from .linear_mean import linear_mean, undetermined
from .nonlinear_mean import Basins, RoughFit, explicit_expression, grams, misfit, take_step

_SAMPLED_CELLS, _FEWEST_STEPS, _MOST_STEPS = 10_000, 32, 256  # of the first two stages
_WILD = 20.0  # times the size that three cells in four stay under
# That of a solution on a mesh; and the squared distance, in standard errors, that may be left to go.
_PRECISION = 1e-12


@dataclass(frozen=True, eq=False)
class FittedOverTime:
    prior: LinearPrior | ChangingPrior
    values: dict[str, float]  # γ, in the user's units
    errors: dict[str, float | None]
    converged: bool
    notices: list[Notice]
    hint: dict[str, float] = field(default_factory=dict[str, float])


class MeanOverTime(Protocol):
    flat: bool  # whether it is the same everywhere and always
    prior: LinearPrior | ChangingPrior  # the last guess

    async def guess(self, cells: Observations) -> Vector:
        """μ at these own cells, roughly. A few wild ones hardly move it."""
        ...

    async def fit(self, model: SpaceTimeModel, patches: Patches, cells: Observations) -> FittedOverTime:
        """`model` has the last guess, which was for the same cells."""
        ...


def mean_over_time(
    net: Neighbourhood, model: Model, timeline: Timeline, hint: Mapping[str, float]
) -> MeanOverTime:
    if model.settings.mean.kind in LINEAR_KINDS:
        return _Linear(net, model, timeline)
    return _Nonlinear(net, model, timeline, hint)


class _Linear:
    prior: LinearPrior | ChangingPrior

    def __init__(self, net: Neighbourhood, model: Model, timeline: Timeline) -> None:
        self._net, self._mean = net, linear_mean(net, model.settings.mean)
        self._settled = timeline.settled.steps.stop
        self.flat = len(self._mean.names) <= 1

    async def guess(self, cells: Observations) -> Vector:
        level, gamma = await guess_mean(self._net, self._mean, cells.where(cells.step < self._settled))
        self.prior = prior = LinearPrior(self._mean, gamma, level)
        return prior.value(self._net.layout.sites[self._net.own])[cells.sensor]

    async def fit(self, model: SpaceTimeModel, patches: Patches, cells: Observations) -> FittedOverTime:
        assert isinstance(self.prior, LinearPrior)
        notices = undetermined(self._mean, len(self._net.layout))
        return FittedOverTime(self.prior, self.prior.values(), errors={}, converged=True, notices=notices)


def expression_over_time(
    layout: Layout, model: Model, parameters: Parameters, *, rough: bool
) -> ExpressionOverTime:
    settings, time = model.settings.mean, model.settings.time
    assert time is not None and time.step is not None
    if settings.kind != "heat":
        expression = explicit_expression(layout, model, parameters, rough=rough)
        return TimedExpression(expression, time.step, changes=model.settings.mean_changes)
    from ...model.means.heat import Heat  # 9 MB, which most nodes do without

    build = partial(Heat, settings, parameters, layout.roster.sites, time.step, rough=rough)
    return layout.shared(("heat", id(settings), rough), build)


class _Cells:
    """The `MeanAtRows` of some own cells, which lie in these steps."""

    def __init__(
        self,
        net: Neighbourhood,
        expressions: list[ExpressionOverTime],
        cells: Observations,
        steps: Indices,
        origin: int,
    ) -> None:
        self._net, (self._rough, self._fine) = net, expressions
        self._cells, self._steps, self._origin = cells, steps, origin

    async def evaluate(self, gammas: Matrix, near: Matrix | None) -> Array:
        return self.jets(gammas, rough=near is None)

    def jets(self, gammas: Matrix, *, rough: bool = False) -> Array:
        layout, cells, expression = self._net.layout, self._cells, self._rough if rough else self._fine
        sensors, steps = self._net.own[cells.sensor], self._steps[:, None] - self._origin
        if not expression.costly:
            sites = layout.sites[sensors]
            return np.stack(
                [expression.jets(sites, cells.step - self._origin, each) for each in gammas], axis=1
            )
        # The agents of one process ask for the same γ one after another, so one solves it for all their sensors.
        last = layout.shared(("solved", expression), dict[tuple[bytes, bytes], Array])
        if (table := last.get(key := (gammas.tobytes(), steps.tobytes()))) is None:
            table = np.stack([expression.jets(layout.sites, steps, each) for each in gammas], axis=2)
            last.clear()
            last[key] = table
        return table[np.searchsorted(self._steps, cells.step), sensors]

    def fault(self, gamma: Vector, sensor: int) -> str:
        return f"{self._fine.label} is not finite"


class _Nonlinear:
    flat = False
    prior: LinearPrior | ChangingPrior

    def __init__(
        self, net: Neighbourhood, model: Model, timeline: Timeline, hint: Mapping[str, float]
    ) -> None:
        settings, time = model.settings, model.settings.time
        assert time is not None and time.step is not None
        self._net, self._model, self._timeline, self._hint = net, model, timeline, hint
        self._parameters = Parameters(settings.mean.parameters)
        self._expressions = [
            expression_over_time(net.layout, model, self._parameters, rough=each) for each in (True, False)
        ]
        origin = settings.mean.origin
        self._origin = timeline.first if origin is None else int(time.clock.number(origin.timestamp()))
        if settings.mean.kind == "heat":
            advice = "Move mean.origin closer to the readings, or make time.step coarser."
            limits.require(
                timeline.steps.stop - self._origin, limits.STEPS, "steps of the heat equation", advice
            )
        self._guessed = -1  # the number of cells that the last guess was for

    async def guess(self, cells: Observations) -> Vector:
        net, timeline = self._net, self._timeline
        count = round(float((await net.sum(np.array([float(len(cells))])))[0]))
        if count != self._guessed:
            self._guessed = count
            self._finalists = await self._search_sample(cells)
        gamma, size = self._finalists[0], len(self._parameters)
        self.prior = prior = ChangingPrior(
            self._expressions[1], self._parameters, self._origin, gamma, np.zeros((size, 0))
        )
        every = _Cells(net, self._expressions, cells, np.array(timeline.steps), self._origin)
        mu = every.jets(gamma[None])[:, 0, 0]
        if not np.isfinite(mu).all():
            prior.jets(net.layout.sites[net.own[cells.sensor]], cells.step)  # says where
        return mu

    async def _search_sample(self, cells: Observations) -> Matrix:
        """The first two stages. Returns the few γ that may be the best, the likeliest first."""
        net, solver = self._net, self._model.settings.solver
        size = int(np.clip(_SAMPLED_CELLS // len(net.layout), _FEWEST_STEPS, _MOST_STEPS))
        steps = distinct(self._timeline.sample(size))
        cells = cells.where(np.isin(cells.step, steps))
        mean = _Cells(net, self._expressions, cells, steps, self._origin)

        _, usual = await quantile(net, np.abs(cells.average), 0.75)
        average = cells.average.clip(-_WILD * usual, _WILD * usual)
        total, count = (await net.sum(np.array([average.sum(), len(average)]))).tolist()
        level, least = total / max(round(count), 1), _PRECISION * usual + 1e-100
        spread = (await quantile(net, np.abs(average - level), 0.75))[1] + least

        async def whiten(columns: Matrix) -> Matrix:
            return columns / spread

        self._rough = rough = RoughFit(
            net=net,
            mean=mean,
            parameters=self._parameters,
            sensor=net.own[cells.sensor],
            average=average.clip(level - _WILD * spread, level + _WILD * spread),
            level=level,
            whiten=whiten,
            floor=count * (least / spread) ** 2,
            steps=solver.steps,
            hint=self._hint,
        )
        starts = self._parameters.starts(count_starts(self._model), self._model.settings.seed)
        self._basins: Basins = await rough.warm() or await rough.full(starts)
        finalists = self._basins.search.finalists()
        left = np.abs(self._basins.jets[:, finalists[0], 0] - average)
        scatter = (await quantile(net, left, 0.75))[1] + least

        def own_part(gammas: Matrix) -> tuple[Array, Vector]:
            """The misfit counts by its asinh, which grows like a logarithm beyond twice the usual."""
            columns, wrong = misfit(mean.jets(gammas), average)
            halves = columns[:, :, :1] / (2 * scatter)
            softened = [2 * np.arcsinh(halves), columns[:, :, 1:] / scatter / np.hypot(1, halves)]
            return grams(np.concatenate(softened, axis=2)), wrong

        starts, floor = self._basins.search.best.gamma[finalists], count * (least / scatter) ** 2
        search = Search(self._parameters, starts, floor, rough=True, probing=False)
        await self._descend(search, own_part)
        return search.best.gamma[search.finalists()]

    async def fit(self, model: SpaceTimeModel, patches: Patches, cells: Observations) -> FittedOverTime:
        prior, parameters, net = self.prior, self._parameters, self._net
        assert isinstance(prior, ChangingPrior)
        if not parameters:
            return FittedOverTime(prior, values={}, errors={}, converged=True, notices=[])
        blocks = await _gather_blocks(net, model, patches, self._timeline, cells)

        def own_part(gammas: Matrix) -> tuple[Array, Vector]:
            gram = np.zeros((len(gammas), 1 + len(parameters), 1 + len(parameters)))
            wrong = np.zeros(len(gammas))
            for block in blocks:
                block.add_to(gram, wrong, prior, gammas)
            return gram, wrong

        least = model.covariance.noise + 1e-4 * model.covariance.kernel.sill
        floor = _PRECISION + self._guessed * (_PRECISION * self._rough.level) ** 2 / least
        search = Search(parameters, self._finalists, floor, rough=False, probing=False)
        await self._descend(search, own_part)
        ranked = search.best[search.ranking()]
        root, errors, cautions = uncertainty(parameters, ranked)
        failures = await self._rough.shortfall(search, self._rough.average[:, None])
        values = {name: parameters.named(ranked.gamma[0])[name] for name in parameters.given}
        memory = {} if failures or cautions else await self._rough.memory(self._basins)
        return FittedOverTime(
            prior=replace(prior, gamma=ranked.gamma[0], root=root),
            values=values,
            errors=errors,
            converged=not failures,
            notices=failures + cautions,
            hint={f"mean.{name}": value for name, value in values.items()} | memory,
        )

    async def _descend(self, search: Search, own_part: Callable[[Matrix], tuple[Array, Vector]]) -> None:
        first = search.trial[0]
        for _ in range(1 + self._rough.steps):
            if not len(search.running):
                break
            self._net.note("refine", search.distance())
            await take_step(self._net, search, *own_part(search.trial))
        if not len(search.ranking()):
            raise InputError(await self._rough.fault(first, self._rough.average[:, None]))


class _Block:
    """The count, average and error of some sensors' cells, each as steps × sensors. It counts with `sign`."""

    def __init__(self, process: Process, steps: range, cells: Array, sign: int) -> None:
        count, average, error = cells
        self._process, self._sign = process, sign
        self._steps, self._present = np.array(steps)[:, None], count > 0
        self._average = average[self._present]
        # The filter sees jumps in the guess's residual, so the weights are the same for every trial.
        residual = average - process.jets(process.sensors, self._steps)[..., 0]
        noise = process.model.covariance.noise / np.maximum(count, 1) + error
        self._cells = CellTable(self._present, residual, noise)

    def add_to(self, gram: Array, wrong: Vector, guess: ChangingPrior, gammas: Matrix) -> None:
        sensors, steps, (trials, width, _) = self._process.sensors, self._steps - guess.origin, gram.shape
        jets = [guess.expression.jets(sensors, steps, each)[self._present] for each in gammas]
        columns, failed = misfit(np.stack(jets, axis=1), self._average)
        whole = whitened_gram(self._process, self._cells, columns.reshape(len(columns), trials * width))
        gram += self._sign * np.einsum("sisj->sij", whole.reshape(trials, width, trials, width))
        wrong += failed


async def _gather_blocks(
    net: Neighbourhood, model: SpaceTimeModel, patches: Patches, timeline: Timeline, cells: Observations
) -> list[_Block]:
    """One exchange brings each patch's cells to the owner of its middle sensor.

    With several patches, the cost is a sum over them: each given what it reads of the patches before it.
    """
    layout = net.layout

    def plan() -> tuple[dict[int, Indices], Pattern]:
        reads = {patch: patches.reads(patch) for patch in distinct(patches.of_sensor).tolist()}
        reads = {
            patches.centre(patch): each[patches.of_sensor[each] <= patch] for patch, each in reads.items()
        }
        readers = np.repeat(list(reads), [len(each) for each in reads.values()])
        return reads, Pattern(len(layout), readers, np.concatenate(list(reads.values())))

    reads, pattern = layout.shared(("blocks", patches), plan)
    channel, table = Channel.of(net, pattern), np.column_stack([cells.count, cells.average, cells.error])
    known = await channel.exchange(cells.spread(table, np.arange(len(net.own)), np.array(timeline.steps)))
    blocks: list[_Block] = []
    for centre, sensors in reads.items():
        before = sensors[patches.of_sensor[sensors] < patches.of_sensor[centre]]
        for members, sign in ((sensors, 1), (before, -1)):
            if layout.owner[centre] == net.me and len(members):
                values = known[channel.places(members)].T
                blocks.append(_Block(Process(model, layout.sites[members]), timeline.steps, values, sign))
    return blocks
