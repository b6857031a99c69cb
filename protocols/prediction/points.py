"""The field at points and at sensors.

    mean(s)        = μ(s) − Σ_j K(s, s_j) z_j
    std_plugin²(s) = K(s, s) − kᵀA⁻¹k
    std²(s)        = std_plugin² + uᵀ(JᵀA⁻¹J)⁻¹u,   u = ∂μ(s)/∂γ − JᵀA⁻¹k

In the neighbour form, A and z are those of a tile's sensors alone, and overlapping tiles are blended.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.arrays import Columns, Indices, Matrix, Vector
from ...model.field import AtPoints, AtSensors
from ...model.geometry.sites import Sites
from ..estimate import Posterior
from .local import SolvedTile, Surroundings, batches

# The share of its precision that the mean must leave a sensor, for the others to predict it.
_LEFT_OVER = {"exact": 1e-6, "neighbours": 1e-3}


class Predicted(NamedTuple):
    """Packed `AtPoints` and `AtSensors`. `z` is that of the sensors' tiles, which goes with their precision."""

    at_points: Matrix
    at_sensors: Matrix
    z: Vector


@dataclass(frozen=True, eq=False)
class _Terms(Columns):
    prior_mean: Vector
    mean: Vector
    plugin: Vector  # the variance with γ known
    of_gamma: Vector  # what γ's uncertainty adds to it
    precision: Vector
    z: Vector


async def predict(posterior: Posterior, request: int, points: Sites, sensors: Indices) -> Predicted:
    """For points, and for sensors that are in use."""
    nearby = posterior.nearby
    places = points.followed_by(posterior.layout.sites[sensors])
    positions = np.vstack([nearby.space.positions(points), nearby.positions[sensors]])
    found = _terms(await Surroundings.of(posterior, request, places, positions), sensors)
    variance = found.plugin + found.of_gamma
    std, reading = np.sqrt(variance), np.sqrt(variance + nearby.covariance.noise + nearby.covariance.nugget)
    at_points = AtPoints(found.prior_mean, found.mean, std, np.sqrt(found.plugin), reading)
    at_sensors = AtSensors(found.prior_mean, found.mean, std, found.precision)
    first = len(points)
    return Predicted(at_points.pack()[:first], at_sensors.pack()[first:], found.z[first:])


def _terms(around: Surroundings, sensors: Indices) -> _Terms:
    """The places end with `sensors`."""
    values = np.zeros((len(around.places), _Terms.width()))
    unreached, first_sensor = np.full(len(values), True), len(values) - len(sensors)
    for tile in around.tiles:
        solved = around.solved(tile)
        unreached[tile.members] = False
        for batch in batches(len(tile.members)):
            members = tile.members[batch]
            found = _in_tile(
                around, solved, members, sensors[members[members >= first_sensor] - first_sensor]
            )
            if tile.share is None:
                values[members] = found.pack()
            else:
                values[members] += tile.share[batch, None] * found.pack()
    beyond = np.flatnonzero(unreached)
    for batch in batches(len(beyond)):
        values[beyond[batch]] = _prior_alone(around, beyond[batch]).pack()
    return _Terms.unpack(values)


def _in_tile(around: Surroundings, tile: SolvedTile, members: Indices, sensors: Indices) -> _Terms:
    """The members end with `sensors`."""
    kernel, points = around.posterior.nearby.kernel, len(members) - len(sensors)
    k = kernel.between(around.positions[members], tile.positions)
    prior_mean, gradient = around.prior(members)
    u = gradient[:, tile.columns] - k @ tile.weights
    plugin, precision, z = np.zeros((3, len(k)))
    if points:
        plugin[:points] = kernel.sill - tile.factorised.explained(k[:points])
    if len(sensors):
        # At sensor i, k = (A − D) e_i, so everything follows from (A⁻¹)_ii with no cancellation.
        order = np.argsort(tile.sensors)
        at = order[np.searchsorted(tile.sensors, sensors, sorter=order)]
        inverse, noise = tile.factorised.inverse_diagonal(at), tile.noise[at]
        plugin[points:] = noise * (1 - noise * inverse)
        u[points:] = noise[:, None] * tile.weights[at]
        left = inverse - around.of_gamma(tile.weights[at], tile.columns)
        precision[points:] = np.where(left > _LEFT_OVER[around.posterior.method] * inverse, left, 0)
        z[points:] = tile.z[at]
    of_gamma = around.of_gamma(u, tile.columns)
    return _Terms(prior_mean, prior_mean - k @ tile.z, np.maximum(plugin, 0), of_gamma, precision, z)


def _prior_alone(around: Surroundings, members: Indices) -> _Terms:
    prior_mean, gradient = around.prior(members)
    columns, none = np.flatnonzero(gradient.any(axis=0)), np.zeros(len(members))
    of_gamma = around.of_gamma(gradient[:, columns], columns)
    return _Terms(prior_mean, prior_mean, none + around.posterior.nearby.kernel.sill, of_gamma, none, none)
