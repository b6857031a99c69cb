"""The posterior that a run's agents handed over, and the questions that users put to it."""

from collections.abc import Coroutine, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ...agents.answers import answer_by
from ...agents.events import Answer, Ask, Outcome, Refusal
from ...model.arrays import Array, Indices, Matrix
from ...model.errors import InputError
from ...model.field import Field
from ...model.machine import one_blas_thread
from ...model.posterior.placement import Advice, Aims, choose_new, choose_spare, most_candidates, sample_of
from ...model.posterior.posterior import Posterior
from ...model.schema import whole
from ...model.transform import Transform
from ...protocols.handover import Handover, restore
from ...transport.memory import Traffic
from ...views.pictures import draw
from ..fleet.assembly import assemble, assemble_field
from ..fleet.responses import Responses, collect
from ..predict.choice import Chosen, choose_points
from ..python.arguments import read_asked_points
from ..result import Result
from ..scene import scene_of
from .advice import complete
from .decisions import draws_of, over_periods, require_decidable, with_chances
from .file import KeptRun, read_field, write_field

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


class FittedField(KeptRun):
    """A field that can be asked again with no new fit. `load` returns one, and each `Result` holds one."""

    def predict(self, points: Any, covariates: Any = None, times: Any = None) -> Field:
        """The field at other points, as `Result.field` has it.

        Args:
            points: A row of coordinates for each; or a frame, or GeoPandas points.
            covariates: A dict or a frame, with a number for each point. Default: the columns of `points`.
            times: With `[time]`: one for each point, or one for all. Default: every step.
        """
        field = self.field_at(self._chosen(points, covariates, times))
        if (threshold := self.job.config.settings.predict.threshold) is None:
            return field
        return replace(
            field, chance_above=self.transform.chance_above(field.level, field.level_std, threshold)
        )

    def sample(
        self, points: Any, draws: int, seed: int = 1, covariates: Any = None, times: Any = None
    ) -> Matrix:
        """Draws of the field given the readings, in their unit: draws × the rows that `predict` gives.

        Args:
            points, covariates, times: As for `predict`.
            draws: How many.
            seed: The same seed and points give the same draws.
        """
        draws, seed = whole("draws", draws, 1), whole("seed", seed, 0)
        return self._draws(self.field_at(self._chosen(points, covariates, times)), draws, seed)

    def place(self, add: int, candidates: Any = None) -> Matrix:
        """The positions for more sensors, best first: they leave the run's areas, or else its points, least variance.

        Args:
            add: How many.
            candidates: The places that may be chosen, as the points of `predict`. Default: the run's points.
        """
        chosen = None if candidates is None else self._chosen(candidates, None, None)
        return self.to_add(whole("add", add, 1), chosen).sites.coordinates

    def save(self, path: str | PathLike[str]) -> None:
        """Write it to a file for `load`. The file holds the sensors' positions and summaries.

        Args:
            path: The file. One that exists is replaced.
        """
        write_field(self, Path(path))

    def plot(self) -> "Figure":
        """The picture of field.png, at the run's points."""
        return self.result().plot()

    def result(self) -> Result:
        """The run's tables again, from the posterior alone."""
        job, fleet = self.job, _KeptFleet(self)
        require_decidable(job)
        found = at_once(collect(fleet, job.blueprint, job.points, times=job.times, areas=job.areas))
        result = assemble(
            job.blueprint,
            found,
            Traffic(),
            grid=job.grid,
            data=job.data,
            notices=job.notices,
            blank=job.blank,
        )
        summary = result.summary.model_copy(update={"span": self.span})
        polygons = job.areas.polygons if job.areas else None
        return self.completed(replace(result, summary=summary, polygons=polygons))

    def completed(self, result: Result) -> Result:
        """A result of this field, with what `[predict]` asks for beyond the map."""
        settings = self.job.config.settings
        result, predict = replace(result, fitted=self), settings.predict
        if predict.period is not None:
            periods = over_periods(result, self.posterior, self.fetch, self.job, self.estimate)
            result = replace(result, areas=at_once(periods))
        if predict.draws is not None:
            result = replace(result, draws=self._draws(result.field, predict.draws, settings.seed))
        return result if predict.threshold is None else with_chances(result, predict.threshold)

    def picture_of(self, result: Result) -> "Figure":
        if not len(result.field.mean):
            raise InputError("the run had no points, so there is no picture.")
        return draw(scene_of(result))

    def to_add(self, count: int, candidates: Chosen | None = None) -> Advice:
        among = candidates or self.job
        sites = complete(among.points, among.blank)
        if candidates is None:
            sites = sites[sample_of(len(sites), most_candidates(timed=self.posterior.steps is not None))]
        return Advice.to_add(
            sites, at_once(choose_new(self.posterior, self.fetch, self.aims(), sites, count))
        )

    def to_spare(self, count: int) -> Advice:
        choices = at_once(choose_spare(self.posterior, self.fetch, self.aims(), count))
        return Advice.to_spare(self.posterior.layout.roster, choices)

    def aims(self) -> Aims:
        """What placement is to know better."""
        if self.area_aims is not None:
            return self.area_aims
        if not len(points := complete(self.job.points, self.job.blank)):
            raise InputError("the run had no points, so there is no map to improve. Run again with points.")
        return Aims.of_points(points)

    def _draws(self, field: Field, draws: int, seed: int) -> Matrix:
        return at_once(draws_of(field, self.posterior, self.fetch, self.job, self.transform, draws, seed))

    def field_at(self, chosen: Chosen) -> Field:
        points, each_step = chosen.points, self.estimate.time is not None and chosen.times is None
        ask = Ask(
            request=0,
            coordinates=points.coordinates,
            covariates=dict(points.covariates),
            rows=np.arange(len(points)),
            times=chosen.times,
            each_step=each_step,
        )
        responses = Responses(self.reports, [(ask, at_once(self.answer(ask)))])
        return assemble_field(self.job.blueprint, responses, points, chosen.blank)

    @property
    def transform(self) -> Transform:
        return Transform(self.estimate.transform)

    @cached_property
    def posterior(self) -> Posterior:
        blueprint, estimate = self.job.blueprint, self.estimate
        model = blueprint.model.on_scale(self.transform)
        covariance = model.covariance_of(estimate.kernel, estimate.noise, estimate.time)
        return restore(self.handover, blueprint.layout(self.handover.sensors), model, covariance)

    async def fetch(self, sensors: Indices) -> Array:
        return self.handover.rows[sensors]

    async def answer(self, ask: Ask) -> Answer:
        time = self.job.blueprint.model.settings.time
        found = await answer_by(self.posterior, self.fetch, self.transform, time, ask)
        return Answer(request=ask.request, epoch=self.estimate.epoch, **found)

    def _chosen(self, points: Any, covariates: Any, times: Any) -> Chosen:
        config, data = self.job.config, self.job.data
        return choose_points(config, data, read_asked_points(config, data, points, covariates, times))

    def __getstate__(self) -> dict[str, Any]:
        """A result can go to another process. Users' own code often cannot, so it stays behind."""
        blueprint = copy(self.job.blueprint)
        blueprint.model = replace(blueprint.model, plugins={})
        state = {name: value for name, value in vars(self).items() if name != "posterior"}
        return state | {"job": replace(self.job, blueprint=blueprint)}

    def __repr__(self) -> str:
        return f"<FittedField: {self.job.data.label} from {self.estimate.sensors_used:,} sensors>"


def load(
    path: str | PathLike[str], *, plugins: Mapping[str, object] | None = None, overrides: Sequence[str] = ()
) -> FittedField:
    """Open a fitted field that `Result.save` or `fieldmesh run --save` wrote. The file runs no code.

    Args:
        path: The file.
        plugins: Your own kernels and means, by name, if the run had any.
        overrides: As for `--set`, such as ["predict.threshold=75"]. The model's sections are settled.

    Raises:
        InputError: The file is no fitted field, is damaged, or is of a later version.
    """
    fitted = FittedField(**vars(read_field(Path(path), plugins or {}, overrides)))
    # This builds the spatial index, so that the first answer is as quick as any.
    if fitted.estimate.time is None:
        fitted.field_at(Chosen(fitted.job.blueprint.roster.sites[:1]))
    return fitted


class _KeptFleet:
    """Stands for the agents, so that a kept field is asked just as they were."""

    def __init__(self, fitted: FittedField) -> None:
        self._fitted = fitted

    async def settle(self) -> dict[int, Outcome]:
        return dict(enumerate(self._fitted.reports))

    async def ask(self, asks: Sequence[tuple[int, Ask]]) -> list[Answer | Refusal] | None:
        return [await self._fitted.answer(ask) for _, ask in asks]

    async def traffic(self) -> Traffic:
        return Traffic()

    async def hand_over(self, agents: Sequence[int]) -> list[Handover]:
        return [self._fitted.handover]


def at_once(question: Coroutine[Any, Any, T]) -> T:
    """A kept field waits for nobody, so it needs no event loop. One thread gives the run's own bits."""
    with one_blas_thread():
        try:
            question.send(None)
        except StopIteration as done:
            return done.value
    raise AssertionError("a question to a kept field waited")
