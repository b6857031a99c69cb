"""An agent makes one map of a span or, with `[time]`, one for each step. This tells the two apart."""

from typing import TypeAlias

from ..model.errors import InputError
from ..protocols.messages import CellReply, ZQuery, ZReply
from ..protocols.network.membership import View
from ..protocols.network.neighbourhood import Neighbourhood
from ..protocols.time.estimate import Chronicle
from ..protocols.time.smoothing import reply_with_cells
from . import span
from .areas import answer_areas
from .blueprint import Blueprint
from .events import Answer, Ask, Report
from .over_time import answer_over_time, map_steps
from .readings import ReadingSource

Estimated: TypeAlias = span.SpanMap | Chronicle


async def estimate(
    net: Neighbourhood, blueprint: Blueprint, view: View, readings: ReadingSource
) -> tuple[Estimated, Report]:
    as_of = view.renewal.as_of
    if blueprint.model.settings.time is not None:
        return await map_steps(net, blueprint, view, readings.history(as_of))
    return await span.map_span(net, blueprint, view, readings.observations(as_of), view.renewal.hint)


def reply(found: Estimated, query: ZQuery) -> ZReply | CellReply:
    return reply_with_cells(found, query) if isinstance(found, Chronicle) else span.reply(found, query)


async def answer(blueprint: Blueprint, found: Estimated, ask: Ask) -> Answer:
    if ask.areas is not None:
        if isinstance(found, span.Directions):
            raise InputError("directions have no average over an area.")
        return await answer_areas(found, ask.request, ask.areas, blueprint.model.transform)
    return await (answer_over_time(found, ask) if isinstance(found, Chronicle) else span.answer(found, ask))
