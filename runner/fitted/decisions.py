"""What `[predict]` asks for beyond the map: chances, means over periods, and draws."""

from dataclasses import replace

import numpy as np

from ...agents.answers import nodes_of
from ...agents.events import Estimate
from ...model import limits
from ...model.arrays import Array, Matrix, Vector
from ...model.clock import DAY, Clock, iso, spelled
from ...model.errors import InputError
from ...model.field import AreaTable, AtAreas, Field
from ...model.posterior.areas import Nodes, chance_of_average, in_readings_unit
from ...model.posterior.draws import standard_errors
from ...model.posterior.posterior import Fetch, Functionals, Posterior
from ...model.settings import TransformSettings
from ...model.transform import Transform
from ..job import Job
from ..result import Result

_LINEAR = Transform(TransformSettings(scale="linear"))


def require_decidable(job: Job) -> None:
    """Refuse, before the run, what could not be answered after it."""
    predict, settings = job.config.settings.predict, job.blueprint.model.settings
    if settings.transform.scale == "angle" and predict.threshold is not None:
        raise InputError("predict.threshold: directions lie on a circle, so none is above another.")
    if predict.draws is not None:
        rows = len(job.points) * (job.steps if job.steps and job.times is None else 1)
        require_drawable(job.blueprint.model.transform, predict.draws, rows)
    if predict.period is not None:
        if settings.time is None or settings.time.step is None:
            raise InputError("predict.period needs [time]. One map is the mean over the whole span already.")
        step = settings.time.clock
        whole = DAY if Clock(predict.period).months and not step.months else predict.period
        if round(1000 * whole) % round(1000 * step.step):
            raise InputError(f"predict.period must be a whole number of steps of {spelled(step.step)}.")


def require_drawable(transform: Transform, draws: int, rows: int) -> None:
    if transform.circular:
        raise InputError("directions cannot be drawn: they are two fields. Draw their sine and their cosine.")
    limits.require(draws * rows, limits.DRAWN, "numbers in all draws", "Ask for fewer draws or points.")


def with_chances(result: Result, threshold: float) -> Result:
    field, areas, transform = result.field, result.areas, result.transform
    field = replace(field, chance_above=transform.chance_above(field.level, field.level_std, threshold))
    if areas is not None:
        areas = replace(areas, chance_above=chance_of_average(transform, areas.mean, areas.std, threshold))
    return replace(result, field=field, areas=areas, threshold=threshold)


async def draws_of(
    field: Field, posterior: Posterior, fetch: Fetch, job: Job, transform: Transform, draws: int, seed: int
) -> Matrix:
    """Draws × rows. Each row keeps the field's own level and std, and the posterior adds their correlation."""
    require_drawable(transform, draws, len(field.level))
    known, columns = np.flatnonzero(~np.isnan(field.level)), None
    if field.time is not None:
        time, steps = job.blueprint.model.settings.time, posterior.steps
        assert time is not None and steps is not None
        columns = time.clock.number(field.time[known]) - steps.start
        if ((columns < 0) | (columns >= len(steps))).any():
            first, last = map(iso, time.clock.start([steps[0], steps[-1]]))
            raise InputError(
                f"draws are of the steps from {first} to {last}. For later ones, set time.ahead."
            )
    found = np.full((draws, len(field.level)), np.nan)
    if len(known):
        errors = await standard_errors(posterior, fetch, field.points[known], columns, draws, seed)
        level, std = field.level[known], field.level_std[known]
        for row, error in zip(found, errors.T, strict=True):
            row[known] = transform.back(level + std * error)
    return found


async def over_periods(
    result: Result, posterior: Posterior, fetch: Fetch, job: Job, estimate: Estimate
) -> AreaTable:
    """Each area's mean over the steps that start in each period."""
    settings, time = job.config.settings, job.blueprint.model.settings.time
    assert job.areas and time and settings.predict.period and result.steps is not None
    zone = time.timezone or (settings.data and settings.data.timezone)
    clock, names = Clock(settings.predict.period, zone), tuple(job.areas.polygons.names)
    numbers, period = np.unique(clock.number(result.steps), return_inverse=True)
    shares = np.equal.outer(np.arange(len(numbers)), period) / np.bincount(period)[:, None]
    mean, std = np.full((2, len(numbers), len(names)), np.nan)
    for _, areas in job.areas.batches(estimate):
        nodes = nodes_of(areas, job.blueprint.roster.sites)
        found = await posterior.averages(nodes, result.transform, fetch)
        levels = found if result.transform.straight else await posterior.averages(nodes, _LINEAR, fetch)
        for row, area, averages, on_scale in zip(
            areas.rows[areas.sizes > 0], nodes, found, levels, strict=True
        ):
            mean[:, row], std[:, row] = await _of_one_area(posterior, fetch, shares, area, averages, on_scale)
    values = in_readings_unit(result.transform, mean.ravel(), std.ravel())
    return AreaTable(names * len(numbers), *values, clock.start(numbers).repeat(len(names)))


async def _of_one_area(
    posterior: Posterior, fetch: Fetch, shares: Matrix, nodes: Nodes, averages: Array, levels: Array
) -> tuple[Vector, Vector]:
    """The steps' averages are taken to be correlated as they are on the scale, where that is known exactly."""
    at, on_scale = AtAreas.unpack(averages), AtAreas.unpack(levels)
    in_time = shares * at.std / np.maximum(on_scale.std, 1e-300)
    joint = await posterior.joint(
        Functionals(nodes.sites, np.tile(nodes.shares, (len(shares), 1)), in_time), fetch
    )
    return shares @ at.mean, np.sqrt(np.maximum(joint.covariance.diagonal(), 0))
