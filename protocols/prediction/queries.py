"""What the owner of a sensor tells an agent that answers for a point near it.

After the exact solve that is z and its row of A⁻¹J. In the neighbour form each tile solves for itself, so it
is the right-hand sides instead: μ − x̄, and the row of J.
"""

from typing import NamedTuple

import numpy as np

from ...model.arrays import Indices, Matrix, Vector, runs
from ...model.errors import PeerError
from ..estimate import Posterior
from ..messages import SECOND_PART, ZQuery, ZReply
from ..network.mailbox import Fanout


class Known(NamedTuple):
    """What the replies said, with a row for each of `sensors`."""

    sensors: Indices
    z: Vector
    noise: Vector
    weights: Matrix
    carried: Matrix


def reply(posterior: Posterior, query: ZQuery) -> ZReply:
    own, fit = posterior.net.own, posterior.fit
    rows = np.searchsorted(own, query.sensors)
    if not len(rows) or rows.max() >= len(own) or (own[rows] != query.sensors).any():
        raise PeerError("the query is for sensors that this agent does not own")
    exact = posterior.method == "exact"
    return ZReply(
        epoch=query.epoch,
        request=query.request,
        z=fit.z[rows] if exact else fit.mu[rows] - posterior.average[rows],
        noise=posterior.noise[rows],
        weights=(fit.weights if exact else fit.jacobian)[rows],
        carried=fit.carried[rows],
    )


def box_of(request: int) -> int:
    return -1 - request % SECOND_PART


async def fetch(posterior: Posterior, request: int, sensors: Indices) -> Known:
    """Ask the owners of these sensors, which must rise. One request may have one fetch under way."""
    net, fit = posterior.net, posterior.fit
    places = dict(runs(net.layout.owner[sensors]))
    queries = {
        agent: ZQuery(epoch=net.mailbox.epoch, request=request, sensors=sensors[rows])
        for agent, rows in places.items()
    }
    replies = {net.me: reply(posterior, queries.pop(net.me))} if net.me in queries else {}
    for agent, route in net.mesh.routes(net.me, queries).items():
        Fanout([route]).send(queries[agent], net.mailbox.out)
    widths = [(), (), fit.weights.shape[1:], fit.carried.shape[1:]]

    shapes = [tuple((len(places[agent]), *width) for width in widths) for agent in queries]
    replies |= zip(
        queries, await net.mailbox.collect(box_of(request), list(queries), ZReply, shapes), strict=True
    )
    tables = [np.empty((len(sensors), *width)) for width in widths]
    for agent, rows in places.items():
        got = replies[agent]
        for table, part in zip(tables, (got.z, got.noise, got.weights, got.carried), strict=True):
            table[rows] = part
    return Known(sensors, *tables)
