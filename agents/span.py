"""One map of the span that an agent's readings cover: of a plain field, or of directions as two such fields."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..model.arrays import Matrix, Vector
from ..model.field import AtPoints, AtSensors
from ..model.observations import Observations
from ..model.transform import RADIAN, TURN, direction
from ..protocols import prediction
from ..protocols.estimate import Posterior, estimate
from ..protocols.messages import SECOND_PART, ZQuery, ZReply
from ..protocols.network.membership import View
from ..protocols.network.neighbourhood import Neighbourhood
from ..protocols.readings.averages import take_averages
from ..protocols.readings.directions import Directions, estimate_directions
from ..protocols.readings.observations import HeldReadings
from . import answers
from .blueprint import Blueprint
from .events import Answer, Ask, Estimate, Report

SpanMap: TypeAlias = Posterior | Directions
_ANY_DIRECTION = TURN / 12**0.5  # the std of a direction that is not known at all


async def map_span(
    net: Neighbourhood, blueprint: Blueprint, view: View, held: HeldReadings, hint: dict[str, float]
) -> tuple[SpanMap, Report]:
    model = blueprint.model
    table, notices = await take_averages(net, model, held)
    first = table.of_quantity(0)
    if model.transform.circular:
        found = await estimate_directions(net, model, table, hint)
        report = _report_directions(blueprint, view, found, table)
    else:
        found = await estimate(net, model, first, hint)
        report = answers.report(blueprint, view, found, first)
    said = report.estimate.model_copy(update={"notices": (*notices, *report.estimate.notices)})
    error = first.error[first.count > 0]
    return found, report.model_copy(update={"estimate": said, "error": error if error.any() else None})


def reply(found: SpanMap, query: ZQuery) -> ZReply:
    if isinstance(found, Directions):
        found = found.along if query.request < SECOND_PART else found.across
    return prediction.reply(found, query)


async def answer(found: SpanMap, ask: Ask) -> Answer:
    if not isinstance(found, Directions):
        return await answers.answer(found, ask)
    along = await answers.answer(found.along, ask)
    across = await answers.answer(found.across, ask.model_copy(update={"request": ask.request + SECOND_PART}))
    at_points = _as_directions(found, AtPoints.unpack(along.at_points), AtPoints.unpack(across.at_points))
    at_sensors = _as_directions(
        found, AtSensors.unpack(along.at_sensors), AtSensors.unpack(across.at_sensors)
    )
    update = {"at_points": at_points, "at_sensors": at_sensors}
    if along.local_z is not None and across.local_z is not None:
        update["local_z"], update["east_z"] = found.north_east(along.local_z, across.local_z)
    return along.model_copy(update=update)


def _as_directions(found: Directions, along: AtPoints | AtSensors, across: AtPoints | AtSensors) -> Matrix:
    """Both parts have the same stds. The shorter the vector is, the further such an error turns it."""
    north, east = found.north_east(along.mean, across.mean)
    length = np.hypot(north, east)
    return replace(
        along,
        prior_mean=direction(*found.north_east(along.prior_mean, across.prior_mean)),
        mean=direction(north, east),
        **{name: turning(std, length) for name, std in vars(along).items() if name.startswith("std")},
    ).pack()


def turning(std: Vector, length: Vector) -> Vector:
    """In degrees, of a vector of this length whose parts have this std."""
    return np.minimum(std * RADIAN / np.maximum(length, 1e-9), _ANY_DIRECTION)


def _report_directions(blueprint: Blueprint, view: View, found: Directions, table: Observations) -> Report:
    north, east = table.of_quantity(0), table.of_quantity(1)
    report, active = answers.report(blueprint, view, found.along, north), north.count > 0
    across = np.zeros(len(report.z))
    across[found.along.used] = found.across.fit.z
    vectors = np.array([north.average[active], east.average[active], *found.north_east(report.z, across)])
    average = direction(vectors[0], vectors[1])
    clockwise = vectors[3] * np.cos(average / RADIAN) - vectors[2] * np.sin(average / RADIAN)
    said = _with_both_parts(report.estimate, found)
    return report.model_copy(
        update={"estimate": said, "average": average, "z": clockwise, "vectors": vectors}
    )


def _with_both_parts(said: Estimate, found: Directions) -> Estimate:
    """The mean's parameters, for the north and east parts of a vector of length 1."""
    values: dict[str, float] = {}
    errors: dict[str, float | None] = {}
    for name, along in said.hyperparameters.items():
        parts = found.north_east(np.array(along), np.array(found.across.fit.values[name]))
        error = said.standard_errors[name]
        for side, part in zip(("north", "east"), parts, strict=True):
            values[f"{side}_{name}"], errors[f"{side}_{name}"] = (
                float(part / RADIAN),
                error and error / RADIAN,
            )
    converged = said.converged and found.across.fit.converged
    return said.model_copy(
        update={"hyperparameters": values, "standard_errors": errors, "converged": converged}
    )
