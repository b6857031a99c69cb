"""What a host sees of an agent's estimate: its report, and its answers."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..model.arrays import Array, Vector, distinct
from ..model.clock import TimeSettings
from ..model.errors import InputError
from ..model.field import AtPoints, AtSensors
from ..model.geometry.sites import Sites
from ..model.notices.notice import Notice
from ..model.outliers import spans, told
from ..model.posterior.areas import Nodes
from ..model.posterior.placement import Aims, Choices, choose_new, choose_spare
from ..model.posterior.posterior import Fetch, Marginals, Posterior, Query
from ..model.posterior.smoothing import Smoothing
from ..model.posterior.tracker import Tracker
from ..model.spikes import jump_of_most, spikes_told
from ..model.transform import Transform
from ..protocols import queries
from ..protocols.directions import estimate_directions
from ..protocols.estimate import Estimated, Solution, estimate
from ..protocols.fit.classes import of_classes
from ..protocols.network.membership import View
from ..protocols.network.neighbourhood import Neighbourhood
from ..protocols.readings.averages import take_averages
from .blueprint import Blueprint
from .events import Answer, Areas, Ask, Estimate, Placing, Report
from .live_steps import present_step, require_origin, steps_answered
from .readings import ReadingSource


async def estimate_from(
    net: Neighbourhood, blueprint: Blueprint, view: View, readings: ReadingSource
) -> Estimated:
    model, renewal = blueprint.model, view.renewal
    held = readings.observations(renewal.as_of)
    found = None
    of_quantities = list[Notice]()
    averages = await take_averages(net, model, held)
    if averages.width is not None:
        from ..protocols.mixed.estimate import estimate_mixed  # which most nodes do without

        found, of_quantities = await estimate_mixed(net, model, averages.table, averages.width)
        if found is None:
            model = model.without_quantities()
            held = replace(held, table=held.table.of_quantity(0), quantities=1)
            averages = await take_averages(net, model, held)
    if found is None and model.transform.circular:
        found = await estimate_directions(net, model, averages.table, renewal.hint)
    elif found is None:
        found = await estimate(net, model, averages.table, renewal.hint, averages.level)
    notices = [*averages.notices, *of_quantities, *found.notices]
    if not model.transform.circular:
        notices += await of_classes(net, averages.table, found.outliers.faults()[0])
    require_origin(blueprint, renewal.as_of, found.solution.posterior.steps)
    return replace(found, notices=notices, histogram=averages.histogram, jumps=averages.jumps)


def report(blueprint: Blueprint, view: View, found: Estimated) -> Report:
    """A sensor's rows count as one: its score is that of the worst. On a live node, only its latest steps count."""
    rows = found.observed
    sensors = found.sensors
    used = found.used
    score = found.verdicts.score
    outlier = found.fault
    present = present_step(blueprint, view.renewal.as_of)
    latest = recent = np.full(len(rows), True)
    if present is not None:
        latest = np.diff(rows.sensor, append=-1) != 0
        recent = latest | (rows.step >= present - 1)  # the present step is unfinished

    def total(terms: Array) -> Vector:
        return np.bincount(rows.sensor, terms, len(sensors)).astype(np.float64)

    count, time = total(rows.count), blueprint.model.settings.time
    worst = np.lexsort((np.abs(score), recent, rows.sensor))[np.cumsum(np.bincount(rows.sensor)) - 1]
    z, outlying, trusted = None, None, used
    if found.solution.z is not None:
        z = np.zeros(len(sensors))
        z[used] = found.solution.z
    if time is not None and time.step is not None:
        each = spans(rows.sensor, rows.step, outlier)
        outlying = (
            np.column_stack([sensors[each[:, 0]], time.clock.start(each[:, 1:])]).astype(np.float64).ravel()
        )
        trusted = latest & ~(outlier & blueprint.model.settings.suspects.leave_out)
    return Report(
        estimate=_estimate(blueprint, view, found),
        rounds=found.rounds,
        sensors=sensors,
        count=count.astype(np.int64),
        average=total(rows.count / count[rows.sensor] * rows.average),
        z=z,
        score=score[worst],
        suspects=sensors[total((outlier & recent).astype(np.float64)) > 0],
        left_out=sensors[total(trusted.astype(np.float64)) == 0],
        strays=outlying,
        error=rows.error if time is None and rows.error.any() else None,
        vectors=found.vectors,
        corrections=found.corrections,
        stand_in=found.stand_in if time is None and rows.censored.any() else None,
        present_sensors=None if present is None else sensors[rows.sensor[rows.step == present]],
        present_average=None if present is None else rows.average[rows.step == present],
    )


def _estimate(blueprint: Blueprint, view: View, found: Estimated) -> Estimate:
    solution, agents = found.solution, len(blueprint.roster.agents)
    posterior, members = solution.posterior, solution.net.mesh.members
    steps, settings = posterior.steps, blueprint.model.settings
    clock = settings.time.clock if settings.time and settings.time.step else None
    roster, learnt, leave_out = blueprint.roster, solution.transform.settings, settings.suspects.leave_out
    (faulty, when), as_of = found.outliers.faults(), view.renewal.as_of
    if (present := present_step(blueprint, as_of)) is not None:
        steps, faulty = steps_answered(blueprint, present), faulty[when >= present - 1]
    events, of_outliers = told(found.outliers, posterior.layout, clock, leave_out, present)
    of_outliers += spikes_told(found.jumps, roster.sensors, leave_out)
    if blueprint.window is not None and as_of is not None:
        everywhere, of_jumps = jump_of_most(found.jumps, roster.sensors, len(posterior.layout), as_of)
        events, of_outliers = everywhere + events, of_jumps + of_outliers
    suspects = tuple(roster.sensors[sensor] for sensor in distinct(faulty).tolist())
    of_scale = [
        key for key in ("scale", "bounds") if getattr(learnt, key) != getattr(settings.transform, key)
    ]
    return Estimate(
        epoch=view.key,
        number=view.number,
        as_of=view.renewal.as_of,
        converged=solution.converged,
        hyperparameters=solution.values,
        standard_errors=solution.errors,
        transform=learnt,
        **blueprint.model.spelled(posterior.covariance),
        fitted=(
            *solution.kernel.fitted,
            *(f"transform.{key}" for key in of_scale if blueprint.model.learns_scale),
        ),
        sensors_used=len(posterior.layout),
        lost_agents=() if len(members) == agents else tuple(sorted(set(range(agents)) - set(members))),
        notices=(*of_outliers, *found.notices),
        events=tuple(events),
        suspects=suspects,
        left_out=suspects if leave_out else (),
        silent=tuple(roster.sensors[sensor] for sensor in found.silent.tolist()),
        calibrated=posterior.widening is not None if found.calibration else blueprint.model.calibrated,
        calibration=found.calibration,
        steps=None if steps is None else (steps.start, steps.stop),
        method=posterior.method,
        structure=solution.kernel.structure,
        histogram=found.histogram,
    )


async def answer(
    solution: Solution, blueprint: Blueprint, as_of: float | None, tracker: Tracker, ask: Ask
) -> Answer:
    """With live steps, points that name no time are asked about at the present step, or `ask.ahead` steps on."""
    _require_covariates(ask.areas or ask.placing or ask, blueprint)
    posterior, fetch = solution.posterior, partial(queries.fetch, solution, ask.request)
    present = present_step(blueprint, as_of)
    only_points = ask.times is None and not (ask.areas or ask.placing or ask.each_step or len(ask.sensors))
    if present is not None and only_points:
        step = min(present + ask.ahead, steps_answered(blueprint, present)[-1])
        points = points_of(ask, blueprint.roster.sites)
        if isinstance(posterior, Smoothing):
            at_points = await tracker.at(posterior, fetch, points, step)
        else:
            query = Query(points, ask.sensors, np.full(len(points), step))
            at_points = (await posterior.marginals(query, fetch)).at_points
        found = _finite(ask, vars(Marginals(at_points, np.zeros((0, AtSensors.width())))))
    else:
        found = await answer_by(posterior, fetch, solution.transform, blueprint.model.settings.time, ask)
    return Answer(request=ask.request, epoch=solution.net.mailbox.epoch, **found)


async def answer_by(
    posterior: Posterior, fetch: Fetch, transform: Transform, time: TimeSettings | None, ask: Ask
) -> dict[str, Any]:
    """The arrays of an `Answer`."""
    roster = posterior.layout.roster
    if ask.sensors.max(initial=0) >= len(roster.sensors):
        raise InputError("the query names a sensor that is not in the roster.")
    found = vars(Marginals(np.zeros((0, AtPoints.width())), np.zeros((0, AtSensors.width()))))
    if ask.placing is not None:
        found |= (await _choices(posterior, fetch, ask.placing))._asdict()
    elif ask.areas is not None:
        found["at_areas"] = await posterior.averages(nodes_of(ask.areas, roster.sites), transform, fetch)
    else:
        steps = None if time is None or ask.times is None else time.clock.number(ask.times)
        query = Query(points_of(ask, roster.sites), ask.sensors, steps, ask.each_step)
        found = vars(await posterior.marginals(query, fetch))
    return _finite(ask, found)


async def _choices(posterior: Posterior, fetch: Fetch, placing: Placing) -> Choices:
    places = points_of(placing, posterior.layout.roster.sites)
    if not 0 < placing.aims <= len(places):
        raise InputError("placement needs points, at which the variance is to be lowered.")
    aims = Aims.of_points(places[: placing.aims])
    if placing.action == "remove":
        return await choose_spare(posterior, fetch, aims, placing.count)
    return await choose_new(posterior, fetch, aims, places[placing.aims :], placing.count)


def _finite(ask: Ask, found: dict[str, Any]) -> dict[str, Any]:
    if not all(each is None or np.isfinite(each).all() for each in found.values()):
        where = "at some of the points" if ask.areas is None else "in some of the areas"
        raise InputError(f"the mean is not finite {where}. Are they far outside the sensors' range?")
    return found


def points_of(ask: Ask | Areas | Placing, sensors: Sites) -> Sites:
    if not ask.coordinates.size:
        return sensors[:0]
    points = Sites.of(ask.coordinates, ask.covariates, geographic=sensors.geographic, what="points")
    if points.axes != sensors.axes:
        raise InputError(f"each point needs the coordinates {', '.join(sensors.axes)}.")
    return points


def _require_covariates(places: Ask | Areas | Placing, blueprint: Blueprint) -> None:
    """The roster may hold further columns, which are only scored."""
    if places.coordinates.size:
        for name in blueprint.model.settings.variables():
            if name in blueprint.roster.sites.covariates and name not in places.covariates:
                raise InputError(f'the mean needs the covariate "{name}" at each point.')


def nodes_of(areas: Areas, sensors: Sites) -> list[Nodes]:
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
