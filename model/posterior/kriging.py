"""The solvers of one map: the paper's exact one, and the neighbour form.

    mean(s)        = μ(s) − Σ_j K(s, s_j) z_j
    std_plugin²(s) = K(s, s) − kᵀA⁻¹k
    std²(s)        = std_plugin² + uᵀ(JᵀA⁻¹J)⁻¹u,   u = ∂μ(s)/∂γ − JᵀA⁻¹k

In the neighbour form, A and z are those of a tile's sensors alone, and overlapping tiles are blended.

The errors at nearby places are correlated, so their stds do not tell of a weighted sum. But its estimate is a
weighted sum of residuals, Σ λ_j (x̄_j − μ_j), with λ = A⁻¹k̄ and k̄ = Σ_p w_p K(s_p, ·). With c = (w, −λ):

    variance = cᵀKc + λᵀDλ + uᵀ(JᵀA⁻¹J)⁻¹u,   u = Σ_p w_p ∂μ(s_p)/∂γ − Jᵀλ

This holds for any λ, so solving for it piece by piece costs only the square of its error.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Columns, Indices, Matrix, Vector, distinct, in_batches, lookup
from ..field import AtPoints, AtSensors
from ..geometry.sites import Sites
from ..kernels import Covariance
from ..layout import Layout
from ..means.linear import Prior
from .areas import IN_FULL, quadratic_form
from .nearby import Method
from .posterior import Fetch, Functionals, Marginals, Normal, Posterior, Query, Region, batches
from .tiles import Factorised, Tile, Tiling, pieces, reaching, tiles

# The share of its precision that the mean must leave a sensor, for the others to predict it.
_LEFT_OVER = {"exact": 1e-6, "neighbours": 1e-3}
_HELD = 25_000_000  # nodes × sensors, up to which a piece keeps what it has whitened


class SensorParts(NamedTuple):
    """What the owners of some sensors tell an agent that answers for a place near them.

    After the exact solve that is z and the rows of A⁻¹J. In the neighbour form each tile solves for itself, so it is
    the right-hand sides instead: μ − x̄, and the rows of J.
    """

    z: Vector
    noise: Vector  # D
    weights: Matrix
    carried: Matrix  # what an implicit mean needs to interpolate from a sensor

    def pack(self) -> Matrix:
        return np.column_stack(self)


@dataclass(frozen=True, eq=False)
class _AtPlaces(Columns):
    prior_mean: Vector
    mean: Vector
    plugin: Vector  # the variance with γ known
    of_gamma: Vector  # what γ's uncertainty adds to it
    precision: Vector
    z: Vector


class Kriging(Posterior):
    """`of_gamma` is (JᵀA⁻¹J)⁻¹. `parts` are those of any sensors, or of none: they give only the widths."""

    one_average_each = True

    def __init__(
        self,
        layout: Layout,
        covariance: Covariance,
        method: Method,
        prior: Prior,
        of_gamma: Matrix,
        parts: SensorParts,
    ) -> None:
        super().__init__(layout, covariance)
        self.method, self.prior, self.of_gamma = method, prior, of_gamma
        self.nearby = layout.nearby(covariance)
        self.weights, self.carried = parts.weights.shape[1], parts.carried.shape[1]  # counts of columns
        self.row = (2 + self.weights + self.carried,)

    async def _marginals(self, query: Query, fetch: Fetch) -> Marginals:
        """A sensor that is not in use is answered as a point, with a precision of 0."""
        layout, nearby, asked = self.layout, self.nearby, len(query.points)
        sensors = layout.places_of(query.sensors)
        used, sensors = sensors >= 0, sensors[sensors >= 0]
        points = query.points.followed_by(layout.roster.sites[query.sensors[~used]])
        places = points.followed_by(layout.sites[sensors])
        positions = np.vstack([nearby.space.positions(points), nearby.positions[sensors]])
        if self.method == "exact":
            cover = tiles(nearby, positions, len(sensors))
        else:
            cover = Tiling(nearby.levels).cover(positions, len(sensors))
        anchors = self.prior.anchors(places)
        known = await self._known(fetch, [anchors, *(tile.sensors for tile in cover)])
        found = _Tiled(known, places, positions, anchors).at_places(cover, sensors)

        variance = found.plugin + found.of_gamma
        std, reading = np.sqrt(variance), np.sqrt(variance + self.covariance.noise + self.covariance.nugget)
        at_points = AtPoints(found.prior_mean, found.mean, std, np.sqrt(found.plugin), reading).pack()
        rows = np.empty(len(used), dtype=np.int64)
        rows[np.argsort(used, kind="stable")] = np.arange(asked, len(places))
        at_sensors = AtSensors(
            found.prior_mean[rows], found.mean[rows], std[rows], found.precision[rows]
        ).pack()
        return Marginals(at_points[:asked], at_sensors, None if self.method == "exact" else found.z[rows])

    async def _joint(self, functionals: Functionals, fetch: Fetch) -> Normal:
        plan = _Plan(self, functionals.places)
        return _Block(await self._known(fetch, plan.wanted), plan).sums(functionals.in_space)

    async def _visit(
        self, regions: Sequence[Sites], fetch: Fetch, look: Callable[[int, int, Region], None]
    ) -> None:
        plans = [_Plan(self, places) for places in regions]
        known = await self._known(fetch, [sensors for plan in plans for sensors in plan.wanted])
        for number, plan in enumerate(plans):
            look(number, 0, _Block(known, plan))

    async def noise(self, fetch: Fetch) -> Vector:
        return (await self._known(fetch, [np.arange(len(self.layout))])).parts.noise

    async def _known(self, fetch: Fetch, wanted: list[Indices]) -> "_Known":
        sensors = distinct(np.concatenate(wanted))
        rows = await fetch(sensors)
        columns = rows[:, 0], rows[:, 1], *np.split(rows[:, 2:], [self.weights], axis=1)
        return _Known(
            self, lookup(sensors, len(self.layout)), SensorParts(*map(np.ascontiguousarray, columns))
        )


class _Known(NamedTuple):
    """The posterior, with the parts of the sensors that one question needs."""

    posterior: Kriging
    rows: Callable[[Indices], Indices]
    parts: SensorParts

    def of(self, sensors: Indices) -> SensorParts:
        rows = self.rows(sensors)
        return SensorParts(*(table.take(rows, axis=0) for table in self.parts))


class _SolvedTile(NamedTuple):
    """From `sensors` to `weights`, each has a row for each of the tile's reaching sensors."""

    factorised: Factorised
    sensors: Indices
    positions: Matrix
    noise: Vector
    z: Vector
    right: Vector  # Az
    weights: Matrix  # A⁻¹J
    columns: Indices | None  # the parameters that `weights` has a column for, unless it has all


class _Tiled:
    """Each of some places by itself. `positions` are those of `places` as the kernel sees them."""

    def __init__(self, known: _Known, places: Sites, positions: Matrix, anchors: Indices) -> None:
        self._known, self._posterior = known, known.posterior
        self._places, self._positions = places, positions
        self._anchors = anchors, known.of(anchors).carried

    def at_places(self, cover: list[Tile], sensors: Indices) -> _AtPlaces:
        """The places end with `sensors`, of which each has one tile. A point that has none is out of all reach."""
        values = np.zeros((len(self._places), _AtPlaces.width()))
        first_sensor = len(values) - len(sensors)
        at_sensors, unreached = values[first_sensor:], np.full(first_sensor, True)
        for tile in cover:
            solved, points = self._solved(tile), int(tile.members.searchsorted(first_sensor))
            for batch in batches(points):
                members = tile.members[:points][batch]
                found = self._at_points(solved, members).pack()
                values[members] += found if tile.share is None else tile.share[:points][batch, None] * found
                unreached[members] = False
            if len(numbers := tile.members[points:] - first_sensor):
                at_sensors[numbers] = self._at_sensors(solved, sensors[numbers]).pack()
        beyond = np.flatnonzero(unreached)
        for batch in batches(len(beyond)):
            values[beyond[batch]] = self._prior_alone(beyond[batch]).pack()
        (prior_mean, mean, *_), places = at_sensors.T, np.arange(first_sensor, len(values))
        for batch in batches(len(sensors)):
            prior_mean[batch], _ = self._prior(places[batch])
        mean += prior_mean
        return _AtPlaces.unpack(values)

    def _solved(self, tile: Tile) -> _SolvedTile:
        posterior, parts, near = self._posterior, self._known.of(tile.sensors), slice(-tile.reaching, None)
        factorised, sensors = Factorised(posterior.nearby, tile, parts.noise), tile.sensors[near]
        columns, basis = None, None
        if posterior.weights < len(posterior.of_gamma):  # then the rows are too wide to travel
            local = posterior.prior.local_basis(
                posterior.layout.sites[tile.sensors], self._places[tile.members]
            )
            columns, basis = local or (None, None)
        if posterior.method == "exact":
            z, right = parts.z[near], factorised.times(parts.z)[near]
            weights = parts.weights[near] if basis is None else factorised.solve(basis)
        else:
            both = factorised.solve(np.column_stack([parts.z, parts.weights if basis is None else basis]))
            z, right, weights = both[:, 0], parts.z, both[:, 1:]
        positions = posterior.nearby.positions.take(sensors, axis=0)
        return _SolvedTile(factorised, sensors, positions, parts.noise[near], z, right, weights, columns)

    def _at_points(self, tile: _SolvedTile, members: Indices) -> _AtPlaces:
        kernel, none = self._posterior.covariance.kernel, np.zeros(len(members))
        k = kernel.between(self._positions[members], tile.positions)
        prior_mean, gradient = self._prior(members)
        if tile.columns is not None:
            gradient = gradient[:, tile.columns]
        of_gamma = self._of_gamma(gradient - k @ tile.weights, tile.columns)
        plugin = np.maximum(kernel.sill - tile.factorised.explained(k), 0)
        return _AtPlaces(prior_mean, prior_mean - k @ tile.z, plugin, of_gamma, none, none)

    def _at_sensors(self, tile: _SolvedTile, sensors: Indices) -> _AtPlaces:
        """Without the prior mean. Here k = (A − D) e_i, so the variance follows from (A⁻¹)_ii with no cancellation."""
        posterior, order = self._posterior, np.argsort(tile.sensors)
        at = order[tile.sensors[order].searchsorted(sensors)]
        inverse, noise, z = tile.factorised.inverse_diagonal(at), tile.noise[at], tile.z[at]
        of_gamma = self._of_gamma(tile.weights[at], tile.columns)
        left = inverse - of_gamma
        return _AtPlaces(
            prior_mean=np.zeros(len(at)),
            mean=noise * z - tile.right[at],
            plugin=np.maximum(noise * (1 - noise * inverse), 0),
            of_gamma=np.square(noise) * of_gamma,
            precision=np.where(left > _LEFT_OVER[posterior.method] * inverse, left, 0),
            z=z,
        )

    def _prior_alone(self, members: Indices) -> _AtPlaces:
        prior_mean, gradient = self._prior(members)
        columns, none = np.flatnonzero(gradient.any(axis=0)), np.zeros(len(members))
        sill = none + self._posterior.covariance.kernel.sill
        return _AtPlaces(
            prior_mean, prior_mean, sill, self._of_gamma(gradient[:, columns], columns), none, none
        )

    def _prior(self, members: Indices) -> tuple[Vector, Matrix]:
        return self._posterior.prior.at(self._places[members], *self._anchors)

    def _of_gamma(self, u: Matrix, columns: Indices | None) -> Vector:
        """uᵀ(JᵀA⁻¹J)⁻¹u for each row u, given in those columns."""
        covariance = self._posterior.of_gamma
        if columns is not None:
            covariance = covariance[columns[:, None], columns]
        return np.maximum(np.einsum("ij,ij->i", u @ covariance, u), 0)


class _Plan:
    """Whom to ask about some places that are to be answered together."""

    def __init__(self, posterior: Kriging, places: Sites) -> None:
        nearby, exact = posterior.nearby, posterior.method == "exact"
        self.places, self.positions = places, nearby.space.positions(places)
        self.pieces = pieces(nearby, self.positions)
        # The exact mean needs z of every sensor in reach, however many those are.
        self.sources = [
            np.union1d(reaching(nearby, self.positions[each.members]), each.sensors)
            if exact
            else each.sensors
            for each in self.pieces
        ]
        self.sensors = distinct(np.concatenate([piece.sensors for piece in self.pieces]))
        self.anchors = posterior.prior.anchors(places.followed_by(posterior.layout.sites[self.sensors]))
        self.wanted = [self.sensors, self.anchors, *self.sources]


class _Block:
    """A `Region`, by block kriging."""

    def __init__(self, known: _Known, plan: _Plan) -> None:
        self.known, self.plan = known, plan
        self._anchors = plan.anchors, known.of(plan.anchors).carried
        self._only = [_SolvedPiece(self, 0)] if len(plan.pieces) == 1 else None

    def prior(self, sites: Sites) -> tuple[Vector, Matrix]:
        return self.known.posterior.prior.at(sites, *self._anchors)

    def parts(self) -> Iterator["_SolvedPiece"]:
        """Each piece's factor is large, so of several only one is held at a time."""
        yield from self._only or (_SolvedPiece(self, number) for number in range(len(self.plan.pieces)))

    def sums(self, weights: Matrix) -> Normal:
        plan, posterior, kernel = self.plan, self.known.posterior, self.known.posterior.covariance.kernel
        if self._only and len(plan.positions) <= IN_FULL:  # then λ is exact, and nothing is approximated
            mean, half, u = self._only[0].summed(weights)
            covariance = quadratic_form(kernel, plan.positions, weights.T) - half.T @ half
            return Normal(mean, covariance + u @ posterior.of_gamma @ u.T)
        mean, kriging = np.zeros(len(weights)), np.zeros((len(weights), len(plan.sensors)))
        u = np.zeros((len(weights), len(posterior.of_gamma)))
        for piece in self.parts():
            part, half, of_gamma = piece.summed(weights[:, piece.nodes])
            kriging[:, np.searchsorted(plan.sensors, piece.sensors)] += piece.factorised.onwards(half).T
            mean, u = mean + part, u + of_gamma
        places = np.vstack([plan.positions, posterior.nearby.positions[plan.sensors]])
        covariance = quadratic_form(kernel, places, np.hstack([weights, -kriging]).T)
        covariance += kriging * self.known.of(plan.sensors).noise @ kriging.T + u @ posterior.of_gamma @ u.T
        return Normal(mean, covariance)


class _SolvedPiece:
    """A `Part`."""

    sample = 400

    def __init__(self, block: _Block, number: int) -> None:
        known, plan, posterior = block.known, block.plan, block.known.posterior
        piece, sources, nearby = plan.pieces[number], plan.sources[number], posterior.nearby
        self.nodes, self.sensors = piece.members, piece.sensors
        self._prior, self._kernel, self._of_gamma = block.prior, nearby.kernel, posterior.of_gamma
        self._places, self._positions = plan.places[self.nodes], plan.positions[self.nodes]
        self._read, self._sources = nearby.positions[self.sensors], nearby.positions[sources]
        self._among_sources = sources.searchsorted(self.sensors)
        self._jacobian = block.prior(posterior.layout.sites[self.sensors])[1]
        self.factorised = Factorised(nearby, piece, known.of(self.sensors).noise)
        z = known.of(sources).z
        self._z = z if posterior.method == "exact" else self.factorised.solve(z[:, None])[:, 0]
        self._held: dict[int, tuple[Matrix, Matrix]] = {}

    @cached_property
    def mean(self) -> Vector:
        def at(rows: slice) -> Vector:
            return (
                self._prior(self._places[rows])[0]
                - self._kernel.between(self._positions[rows], self._sources) @ self._z
            )

        return np.concatenate([at(rows) for rows in batches(len(self.nodes))])

    def summed(self, weights: Matrix) -> tuple[Vector, Matrix, Matrix]:
        """For each row of weights: the mean, L⁻¹k̄ in a column, and u."""
        mean, k = np.zeros(len(weights)), np.zeros((len(weights), len(self._sources)))
        gradient = np.zeros((len(weights), len(self._of_gamma)))
        for rows in batches(len(self.nodes)):
            prior_mean, jacobian = self._prior(self._places[rows])
            mean += weights[:, rows] @ prior_mean
            gradient += weights[:, rows] @ jacobian
        for rows in in_batches(len(self.nodes), len(self._sources) // len(weights)):
            k += weights[:, rows] @ self._kernel.between(self._positions[rows], self._sources)
        half = self.factorised.halfway(k.T[self._among_sources])
        return mean - k @ self._z, half, gradient - half.T @ self._whitened_jacobian

    def moments(self) -> tuple[Vector, Vector]:
        sill, variance = self._kernel.sill, np.empty(len(self.nodes))
        for rows in batches(len(self.nodes)):
            half, u = self._whitened_batch(rows)
            variance[rows] = sill - np.square(half).sum(axis=0) + (u @ self._of_gamma * u).sum(axis=1)
        return self.mean, np.sqrt(np.maximum(variance, 1e-12 * sill))

    def covariances(self, picks: Indices) -> Iterator[tuple[slice, Matrix]]:
        half, u = self._whitened(picks)
        for rows in batches(len(self.nodes)):
            their_half, their_u = self._whitened_batch(rows)
            prior = self._kernel.between(self._positions[picks], self._positions[rows])
            yield rows, prior + u @ self._of_gamma @ their_u.T - half.T @ their_half

    def _whitened_batch(self, rows: slice) -> tuple[Matrix, Matrix]:
        found = self._held.get(rows.start) or self._whitened(rows)
        if len(self.nodes) * len(self.sensors) <= _HELD:
            self._held[rows.start] = found
        return found

    def _whitened(self, nodes: slice | Indices) -> tuple[Matrix, Matrix]:
        """L⁻¹k in a column for each node, and u in a row."""
        half = self.factorised.halfway(self._kernel.between(self._positions[nodes], self._read).T)
        return half, self._prior(self._places[nodes])[1] - half.T @ self._whitened_jacobian

    @cached_property
    def _whitened_jacobian(self) -> Matrix:
        return self.factorised.halfway(self._jacobian)
