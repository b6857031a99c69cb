"""The MAP step: any agent answers for any point, by asking the owners of nearby sensors for z.

mean(s)        = μ(s) − Σ_j K(s, s_j) z_j
std_plugin²(s) = K(s, s) − kᵀA⁻¹k
std²(s)        = std_plugin² + uᵀ(JᵀA⁻¹J)⁻¹u,   u = ∂μ(s)/∂γ − JᵀA⁻¹k
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.arrays import Columns, Indices, Matrix, Vector, distinct, runs
from ..model.covariance.tiles import Factorised, Tile, tiles
from ..model.errors import PeerError
from ..model.field import AtPoints, AtSensors
from ..model.geometry.sites import Sites
from .estimate import Posterior
from .messages import SECOND_PART, ZQuery, ZReply
from .network.mailbox import Fanout

_BATCH = 2048  # points in one product with a tile's sensors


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
    return ZReply(
        epoch=query.epoch,
        request=query.request,
        z=fit.z[rows],
        noise=posterior.noise[rows],
        weights=fit.weights[rows],
        carried=fit.carried[rows],
    )


def box_of(request: int) -> int:
    return -1 - request % SECOND_PART


async def predict(
    posterior: Posterior, request: int, points: Sites, sensors: Indices
) -> tuple[Matrix, Matrix]:
    """The field at points, and at sensors that are in use: `AtPoints` and `AtSensors`, packed."""
    nearby, layout = posterior.nearby, posterior.layout
    places = points.followed_by(layout.sites[sensors])
    positions = np.vstack([layout.space.positions(points), nearby.positions[sensors]])
    plan = tiles(nearby, positions)
    anchors = posterior.fit.prior.anchors(places)
    known = await _fetch(
        posterior, request, distinct(np.concatenate([anchors, *(tile.sensors for tile in plan)]))
    )
    step = _MapStep(posterior, known, anchors, places, positions, sensors)
    for tile in plan:
        step.fill(tile)
    step.fill_unreached()
    found = _Terms.unpack(step.values)
    variance = found.plugin + found.of_gamma
    std, reading = np.sqrt(variance), np.sqrt(variance + nearby.covariance.noise + nearby.covariance.nugget)
    at_points = AtPoints(found.prior_mean, found.mean, std, np.sqrt(found.plugin), reading)
    at_sensors = AtSensors(found.prior_mean, found.mean, std, found.precision)
    return at_points.pack()[: len(points)], at_sensors.pack()[len(points) :]


async def _fetch(posterior: Posterior, request: int, sensors: Indices) -> Known:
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


@dataclass(frozen=True, eq=False)
class _Terms(Columns):
    prior_mean: Vector
    mean: Vector
    plugin: Vector  # the variance with γ known
    of_gamma: Vector  # what γ's uncertainty adds to it
    precision: Vector


class _MapStep:
    """Fills `values` with the `_Terms` of each place."""

    def __init__(
        self,
        posterior: Posterior,
        known: Known,
        anchors: Indices,
        places: Sites,
        positions: Matrix,
        sensors: Indices,
    ) -> None:
        self._nearby = posterior.nearby
        self._sites = posterior.layout.sites
        self._fit = posterior.fit
        self._known = known
        self._anchors = anchors, known.carried[np.searchsorted(known.sensors, anchors)]
        self._places = places
        self._positions = positions
        self._points = len(places) - len(sensors)
        self._sensors = sensors
        self._unreached = np.ones(len(places), dtype=np.bool_)
        self.values = np.zeros((len(places), _Terms.width()))

    def fill(self, tile: Tile) -> None:
        known, kernel = self._known, self._nearby.kernel
        rows = np.searchsorted(known.sensors, tile.sensors)
        factorised = Factorised(self._nearby, tile, known.noise[rows])
        reaching, rows = tile.sensors[-tile.reaching :], rows[-tile.reaching :]
        columns, weights = self._weights(tile, factorised, rows)
        sources, z = self._nearby.positions[reaching], known.z[rows]
        self._unreached[tile.members] = False
        for members in _batches(tile.members):
            k = kernel.between(self._positions[members], sources)
            prior_mean, gradient = self._fit.prior.at(self._places[members], *self._anchors)
            points = int(np.searchsorted(members, self._points))
            plugin, u, precision = np.empty(len(k)), gradient[:, columns] - k @ weights, np.zeros(len(k))
            if points:
                plugin[:points] = kernel.variance - factorised.explained(k[:points])
            if points < len(k):
                # At sensor i, k = (A − D) e_i, so everything follows from (A⁻¹)_ii with no cancellation.
                order = np.argsort(reaching)
                at = order[
                    np.searchsorted(reaching, self._sensors[members[points:] - self._points], sorter=order)
                ]
                inverse, noise = factorised.inverse_diagonal(at), known.noise[rows[at]]
                plugin[points:] = noise * (1 - noise * inverse)
                u[points:] = noise[:, None] * weights[at]
                left = inverse - self._of_gamma(weights[at], columns)
                precision[points:] = np.where(left > 1e-6 * inverse, left, 0)
            of_gamma = self._of_gamma(u, columns)
            found = _Terms(prior_mean, prior_mean - k @ z, np.maximum(plugin, 0), of_gamma, precision)
            self.values[members] = found.pack()

    def fill_unreached(self) -> None:
        for members in _batches(np.flatnonzero(self._unreached)):
            prior_mean, gradient = self._fit.prior.at(self._places[members], *self._anchors)
            columns, none = np.flatnonzero(gradient.any(axis=0)), np.zeros(len(members))
            plugin, of_gamma = (
                none + self._nearby.kernel.variance,
                self._of_gamma(gradient[:, columns], columns),
            )
            self.values[members] = _Terms(prior_mean, prior_mean, plugin, of_gamma, none).pack()

    def _weights(self, tile: Tile, factorised: Factorised, rows: Indices) -> tuple[Indices, Matrix]:
        """The parameters that matter in a tile, and A⁻¹J for those at its reaching sensors."""
        local = self._fit.prior.local_basis(self._sites[tile.sensors], self._places[tile.members])
        if local is None:
            return np.arange(len(self._fit.covariance)), self._known.weights[rows]
        columns, basis = local
        return columns, factorised.solve(basis)

    def _of_gamma(self, u: Matrix, columns: Indices) -> Vector:
        return np.maximum(np.einsum("ij,ij->i", u @ self._fit.covariance[columns[:, None], columns], u), 0)


def _batches(members: Indices) -> list[Indices]:
    return [members[first : first + _BATCH] for first in range(0, len(members), _BATCH)]
