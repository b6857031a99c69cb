"""The MAP step: any agent answers for any place, by fetching from their owners the parts of the sensors around it."""

import math

import numpy as np

from ..model.arrays import Array, Indices, runs
from ..model.errors import PeerError
from .estimate import Solution
from .messages import ZQuery, ZReply
from .network.mailbox import Fanout

_NUMBERS = 8_000_000  # in one reply


def box_of(request: int) -> int:
    return -1 - request


def reply(solution: Solution, query: ZQuery) -> ZReply:
    own = solution.net.own
    rows = np.searchsorted(own, query.sensors)
    if not len(rows) or rows.max() >= len(own) or (own[rows] != query.sensors).any():
        raise PeerError("the query is for sensors that this agent does not own")
    if len(rows) > _in_one_reply(solution):
        raise PeerError("the query is for more sensors than a reply holds")
    return ZReply(epoch=query.epoch, request=query.request, values=solution.part(rows))


async def fetch(solution: Solution, request: int, sensors: Indices) -> Array:
    """Ask the owners of these sensors, which must rise. One request may have one fetch under way."""
    net, row, most = solution.net, solution.posterior.row, _in_one_reply(solution)
    found = np.empty((len(sensors), *row))
    for first in range(0, len(sensors), most):
        places = {
            agent: first + rows for agent, rows in runs(net.layout.owner[sensors[first : first + most]])
        }
        queries = {
            agent: ZQuery(epoch=net.mailbox.epoch, request=request, sensors=sensors[rows])
            for agent, rows in places.items()
        }
        if net.me in queries:
            found[places[net.me]] = reply(solution, queries.pop(net.me)).values
        for agent, route in net.mesh.routes(net.me, queries).items():
            Fanout([route]).send(queries[agent], net.mailbox.out)
        shapes = [(len(places[agent]), *row) for agent in queries]
        replies = await net.mailbox.collect(box_of(request), list(queries), ZReply, shapes)
        for agent, each in zip(queries, replies, strict=True):
            found[places[agent]] = each.values
    return found


def _in_one_reply(solution: Solution) -> int:
    return max(1, _NUMBERS // math.prod(solution.posterior.row))
