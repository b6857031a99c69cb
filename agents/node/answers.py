"""How a running node answers: whether the network first estimates again, and what it adds to the agent's answer."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from ...model import limits
from ...model.arrays import Matrix
from ...model.cautions import about_map
from ...model.errors import FieldmeshError, InputError, RunError
from ...model.geometry.sites import Sites, numbers
from ...model.posterior.placement import Action, Advice, Choices
from ...model.transform import Transform
from ...protocols.messages import Failure
from ..events import Placing, Refusal, Report
from ..live_steps import steps_ahead
from ..web.view import map_grid
from .findings import with_unknown
from .lifecycle import Lifecycle
from .past import Served
from .results import NetworkSummary, NodeEstimate
from .setup import NodeSetup

Covariates = Mapping[str, ArrayLike] | None
_PLACING_POINTS = 700  # fewer than its map has, since the memory for advice grows with their square


class NodeAnswers:
    """Its methods wait for as long as it takes. `Node` sets the time limits."""

    def __init__(self, setup: NodeSetup, lifecycle: Lifecycle) -> None:
        self._setup = setup
        self._lifecycle = lifecycle
        self._called: float | None = None  # the end of the last window that `renew` asked for

    async def present(
        self, points: ArrayLike | None, covariates: Covariates, fresh: bool | None, ahead: float
    ) -> NodeEstimate:
        sites = self.sites(points, covariates)
        steps = steps_ahead(self._setup.blueprint, float(numbers(ahead, "ahead")))
        given = self._lifecycle.intake.given
        await self._settle()
        if fresh or self._is_anothers_past() or (fresh is None and self._stale(given)):
            await self._renew(self._now(), everyone=bool(fresh))
        answer, report = await self._lifecycle.host.ask(sites, steps)
        if isinstance(answer, Refusal):
            raise error_of(answer)
        assert report is not None
        return self.field(sites, answer.at_points, report, steps)

    async def past(
        self, at: float, points: ArrayLike | None, covariates: Covariates, ahead: float
    ) -> tuple[NodeEstimate, Served]:
        def question(then: Served) -> tuple[Sites, int]:
            steps = steps_ahead(then.blueprint, float(numbers(ahead, "ahead")))
            roster = then.blueprint.roster
            if points is None:
                return then.sites[roster.owned[roster.agents.index(self._setup.agent)]], steps
            return _checked_points(points, covariates, roster.sites), steps

        found, sites, answer = await self._lifecycle.past.answer(at, question)
        return _field(sites, answer.at_points, found, steps_ahead(found.blueprint, ahead)), found

    async def advice(
        self, action: Action, count: int, candidates: ArrayLike | None, covariates: Covariates
    ) -> Advice:
        host = self._lifecycle.host
        await self._settle()
        if not isinstance(host.outcome, Report) or self._is_anothers_past():
            await self._renew(self._now(), everyone=False)
        assert host.report is not None
        sensors = host.roster_of(host.report).sites
        aims = map_grid(sensors, self._setup, self._lifecycle.whereabouts, _PLACING_POINTS)
        among = aims if candidates is None else self.sites(candidates, covariates)
        places = aims.followed_by(among)
        placing = Placing(
            action=action,
            count=count,
            coordinates=places.coordinates,
            covariates=dict(places.covariates),
            aims=len(aims),
        )
        answer, report = await host.ask(aims[:0], placing=placing)
        if isinstance(answer, Refusal):
            raise error_of(answer)
        assert report is not None and answer.chosen is not None and answer.variance is not None
        choices = Choices(answer.chosen, answer.variance)
        if action == "add":
            return Advice.to_add(among, choices)
        return Advice.to_spare(host.roster_of(report), choices)

    async def renew(self, as_of: float | None) -> NetworkSummary:
        await self._settle()
        self._called = as_of
        report = await self._renew(self._now() if as_of is None else as_of, everyone=True)
        return self._lifecycle.diagnosis.summary(report)

    def sites(self, points: ArrayLike | None, covariates: Covariates) -> Sites:
        """The points of a question. With none, where the node's own sensors are."""
        if points is None:
            return self._lifecycle.intake.whereabouts()
        return _checked_points(points, covariates, self._setup.blueprint.roster.sites)

    def field(self, sites: Sites, values: Matrix, report: Report, ahead: int = 0) -> NodeEstimate:
        """The agent's answer in the readings' unit, with all that the node says of that estimate."""
        blueprint = self._lifecycle.host.blueprint_of(report)
        summary = self._lifecycle.diagnosis.summary(report)
        served = Served(blueprint, report, summary, self._lifecycle.whereabouts.of(blueprint.roster))
        return _field(sites, values, served, ahead)

    def _now(self) -> float:
        return self._lifecycle.clock.now()

    async def _settle(self) -> None:
        """Wait for the present estimate, and for the peers' word on a clock that has just jumped."""
        host = self._lifecycle.host
        self._lifecycle.review()
        await host.until(lambda: host.settled and not host.watch.deciding)

    def _is_anothers_past(self) -> bool:
        """Only the program that called for a past window may take it for the present estimate."""
        as_of = self._lifecycle.host.as_of
        return as_of != self._called and self._lifecycle.timekeeper.is_past(as_of)

    def _stale(self, given: int) -> bool:
        host = self._lifecycle.host
        if not isinstance(host.outcome, Report) or host.counted < given or host.is_behind(self._now()):
            return True
        as_of = host.outcome.estimate.as_of
        return as_of is not None and as_of <= self._lifecycle.intake.newest < self._now()

    async def _renew(self, as_of: float, everyone: bool) -> Report:
        host = self._lifecycle.host
        host.renew(as_of, everyone)
        await host.until(lambda: host.settled)
        if isinstance(host.outcome, Failure):
            raise error_of(host.outcome)
        assert host.outcome is not None
        return host.outcome


def _field(sites: Sites, values: Matrix, found: Served, ahead: int) -> NodeEstimate:
    model, estimate = found.blueprint.model, found.report.estimate
    transform, roster = Transform(estimate.transform), found.blueprint.roster
    field = transform.field(sites, with_unknown(values, sites, found.summary.notices, roster, transform))
    of_map = about_map(model.settings.transform, estimate.histogram, field.mean)
    return NodeEstimate(**vars(field), summary=found.summary.ahead(ahead).saying(*of_map))


def _checked_points(points: ArrayLike, covariates: Covariates, sensors: Sites) -> Sites:
    coordinates = numbers(points, "points").copy()  # the worker reads it later
    if coordinates.ndim < 2 and coordinates.size in (0, len(sensors.axes)):
        coordinates = coordinates.reshape(-1, len(sensors.axes))
    given = {name: numbers(column, name).flatten() for name, column in (covariates or {}).items()}
    sites = Sites.of(coordinates, given, geographic=sensors.geographic, what="points")
    if sites.axes != sensors.axes:
        raise InputError(f"each point needs the coordinates {', '.join(sensors.axes)}.")
    if missing := [name for name in sensors.covariates if name not in given]:
        raise InputError(f'the mean needs the covariate "{missing[0]}" at each point.')
    limits.require(len(sites), limits.POINTS, "points", "Ask in parts.")
    return Sites(sites.coordinates, sites.axes, {name: given[name] for name in sensors.covariates})


def error_of(fault: Failure | Refusal) -> FieldmeshError:
    """A failed epoch is no fault of the caller's: with other readings, the next one may succeed."""
    if isinstance(fault, Failure):
        return RunError(f"The estimate failed: {fault.reason}")
    return (InputError if fault.bad_input else RunError)(fault.reason)
