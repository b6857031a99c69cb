"""Each sensor's average over the span, with its scatter and its error."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.model import Model
from ...model.notices.notice import Notice, as_notices
from ...model.observations import Observations
from ..network.neighbourhood import Neighbourhood
from .course import Course, take_out_course
from .errors import noise_beside_errors, weighted_moments
from .observations import HeldReadings


class Averages(NamedTuple):
    table: Observations  # a row for each quantity and own sensor, also for one with no readings
    notices: tuple[Notice, ...]


class _Tally(NamedTuple):
    repeats: float  # readings beyond each sensor's first
    timed_repeats: float
    timed: float
    days: float  # the sum of the times
    with_errors: float  # agents


async def take_averages(net: Neighbourhood, model: Model, held: HeldReadings) -> Averages:
    """With σ² given this is the paper's model, and takes no message."""
    if (given := model.settings.noise.variance) is not None:
        return Averages(_one_table(_moments(held, given)), ())
    net = net.slim()  # the course's sums are long
    tally = await net.sum_parts(_own_tally(held))
    course = await _course(net, held, tally, None)
    noise = await _noise(net, course, tally)
    if course.parameters and tally.with_errors > 0.5:
        course = await _course(net, held, tally, noise)
        noise = await _noise(net, course, tally)
    freedom = round(tally.repeats) - course.parameters
    # The fit pools the scatter by the readings' own degrees of freedom.
    restored = round(tally.repeats) / freedom if course.parameters else 1.0
    components = [
        replace(each, scatter=each.scatter * restored, error=each.error + course.error)
        for each in _moments(course.held, noise)
    ]
    return Averages(_one_table(components), as_notices(course.warnings))


def _one_table(parts: list[Observations]) -> Observations:
    return Observations.joined([replace(part, quantity=part.quantity + at) for at, part in enumerate(parts)])


async def _course(net: Neighbourhood, held: HeldReadings, tally: _Tally, noise: float | None) -> Course:
    if repeats := round(tally.timed_repeats):
        middle = 86400.0 * round(tally.days / tally.timed)
        if found := await take_out_course(net, held.timed(), middle, repeats, noise):
            return found._replace(held=held) if held.time is None else found
    return Course(held, np.zeros(held.sensors), 0, [])


async def _noise(net: Neighbourhood, course: Course, tally: _Tally) -> float:
    """σ² as far as the weights of readings with errors need it."""
    freedom = round(tally.repeats) - course.parameters
    return (
        await noise_beside_errors(net, course.held, freedom) if tally.with_errors > 0.5 and freedom else 0.0
    )


def _moments(held: HeldReadings, noise: float) -> list[Observations]:
    return [
        weighted_moments(held, component, noise) if held.has_errors else held.moments(component)
        for component in range(len(held.values))
    ]


def _own_tally(held: HeldReadings) -> _Tally:
    single = held.total()
    timed = single * (held.time is not None)
    return _Tally(
        repeats=np.maximum(single + held.folded[0].count - 1, 0).sum(),
        timed_repeats=np.maximum(timed - 1, 0).sum(),
        timed=timed.sum(),
        days=0.0 if held.time is None else held.time.sum() / 86400,
        with_errors=held.has_errors,
    )
