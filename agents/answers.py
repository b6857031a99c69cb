"""What a host sees of an agent's estimate: its report, and its answers."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..model.arrays import Array, Vector
from ..model.clock import Clock
from ..model.errors import InputError
from ..model.field import AtPoints, AtSensors
from ..model.geometry.sites import Sites
from ..model.notices.notice import as_notices
from ..model.outliers import spans
from ..model.posterior.areas import Nodes
from ..model.posterior.posterior import Fetch, Marginals, Posterior, Query
from ..model.transform import Transform
from ..protocols import queries
from ..protocols.directions import estimate_directions
from ..protocols.estimate import Estimated, Solution, estimate
from ..protocols.network.membership import View
from ..protocols.network.neighbourhood import Neighbourhood
from ..protocols.readings.averages import take_averages
from .blueprint import Blueprint
from .events import Answer, Areas, Ask, Estimate, Report
from .readings import ReadingSource


async def estimate_from(
    net: Neighbourhood, blueprint: Blueprint, view: View, readings: ReadingSource
) -> Estimated:
    model, renewal = blueprint.model, view.renewal
    if model.settings.time is not None:
        return await estimate(net, model, readings.history(renewal.as_of), renewal.hint)
    observed, notices = await take_averages(net, model, readings.observations(renewal.as_of))
    found = await (estimate_directions if model.transform.circular else estimate)(
        net, model, observed, renewal.hint
    )
    return replace(found, notices=[*as_notices(notices), *found.notices])


def report(blueprint: Blueprint, view: View, found: Estimated) -> Report:
    """A sensor's rows count as one: its score is that of the worst."""
    rows, sensors, (used, score, outlier) = found.observed, found.sensors, found.verdicts

    def total(terms: Array) -> Vector:
        return np.bincount(rows.sensor, terms, len(sensors)).astype(np.float64)

    count, time = total(rows.count), blueprint.model.settings.time
    worst = np.lexsort((np.abs(score), rows.sensor))[np.cumsum(np.bincount(rows.sensor)) - 1]
    z, outlying, trusted = None, None, used
    if found.solution.z is not None:
        z = np.zeros(len(sensors))
        z[used] = found.solution.z
    if time is not None and time.step is not None:
        each = spans(rows.sensor, rows.step, outlier)
        outlying = (
            np.column_stack([sensors[each[:, 0]], Clock(time.step).start(each[:, 1:])])
            .astype(np.float64)
            .ravel()
        )
        trusted = ~(outlier & blueprint.model.settings.suspects.leave_out)
    return Report(
        estimate=_estimate(blueprint, view, found),
        rounds=found.rounds,
        sensors=sensors,
        count=count.astype(np.int64),
        average=total(rows.count / count[rows.sensor] * rows.average),
        z=z,
        score=score[worst],
        suspects=sensors[total(outlier.astype(np.float64)) > 0],
        left_out=sensors[total(trusted.astype(np.float64)) == 0],
        strays=outlying,
        error=rows.error if time is None and rows.error.any() else None,
        vectors=found.vectors,
    )


def _estimate(blueprint: Blueprint, view: View, found: Estimated) -> Estimate:
    solution, agents = found.solution, len(blueprint.roster.agents)
    posterior, members = solution.posterior, solution.net.mesh.members
    return Estimate(
        epoch=view.key,
        number=view.number,
        as_of=view.renewal.as_of,
        converged=solution.converged,
        hyperparameters=solution.values,
        standard_errors=solution.errors,
        **blueprint.model.spelled(posterior.covariance),
        fitted=tuple(solution.kernel.fitted),
        sensors_used=len(posterior.layout),
        lost_agents=() if len(members) == agents else tuple(sorted(set(range(agents)) - set(members))),
        notices=tuple(found.notices),
        steps=None if posterior.steps is None else (posterior.steps.start, posterior.steps.stop),
        method=posterior.method,
        structure=solution.kernel.structure,
    )


async def answer(solution: Solution, transform: Transform, ask: Ask) -> Answer:
    found = await answer_by(solution.posterior, partial(queries.fetch, solution, ask.request), transform, ask)
    return Answer(request=ask.request, epoch=solution.net.mailbox.epoch, **found)


async def answer_by(posterior: Posterior, fetch: Fetch, transform: Transform, ask: Ask) -> dict[str, Any]:
    """The arrays of an `Answer`."""
    roster = posterior.layout.roster
    if ask.sensors.max(initial=0) >= len(roster.sensors):
        raise InputError("the query names a sensor that is not in the roster.")
    if ask.areas is None:
        query = Query(points_of(ask, roster.sites), ask.sensors, ask.times, ask.each_step)
        found = vars(await posterior.marginals(query, fetch))
    else:
        nothing = Marginals(np.zeros((0, AtPoints.width())), np.zeros((0, AtSensors.width())))
        found = vars(nothing) | {
            "at_areas": await posterior.averages(_nodes(ask.areas, roster.sites), transform, fetch)
        }
    if not all(each is None or np.isfinite(each).all() for each in found.values()):
        where = "at some of the points" if ask.areas is None else "in some of the areas"
        raise InputError(f"the mean is not finite {where}. Are they far outside the sensors' range?")
    return found


def points_of(ask: Ask | Areas, sensors: Sites) -> Sites:
    if not ask.coordinates.size:
        return sensors[:0]
    points = Sites.of(ask.coordinates, ask.covariates, geographic=sensors.geographic, what="points")
    if points.axes != sensors.axes:
        raise InputError(f"each point needs the coordinates {', '.join(sensors.axes)}.")
    for name in sensors.covariates:
        if name not in points.covariates:
            raise InputError(f'the mean needs the covariate "{name}" at each point.')
    return points


def _nodes(areas: Areas, sensors: Sites) -> list[Nodes]:
    """Of those areas that have any."""
    sites = points_of(areas, sensors)
    if (
        areas.shares.shape != (len(sites),)
        or areas.sizes.sum() != len(sites)
        or areas.spacings.shape != areas.sizes.shape
    ):
        raise InputError("the query needs a share for each node, and a size and a spacing for each area.")
    rows = [slice(end - size, end) for end, size in zip(np.cumsum(areas.sizes), areas.sizes, strict=True)]
    return [
        Nodes(sites[each], areas.shares[each], spacing)
        for each, spacing in zip(rows, areas.spacings.tolist(), strict=True)
        if each.stop > each.start
    ]
