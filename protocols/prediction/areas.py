"""Block kriging: the field's average over an area, with the variance of its error.

The errors at nearby points are correlated, so their stds do not tell. But the average's estimate is a weighted
sum of residuals, Σ λ_j (x̄_j − μ_j), with λ = A⁻¹k̄ and k̄ = Σ_p w_p K(s_p, ·) over the nodes. With c = (w, −λ):

    variance = cᵀKc + λᵀDλ + uᵀ(JᵀA⁻¹J)⁻¹u,   u = Σ_p w_p ∂μ(s_p)/∂γ − Jᵀλ

This holds for any λ, so solving for it piece by piece costs only the square of its error.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from ...model.areas.expansion import beyond_linear, coefficients, is_straight, sample_by_size
from ...model.areas.nodes import Nodes
from ...model.areas.pieces import Piece, pieces, reaching
from ...model.areas.summation import quadratic_form
from ...model.areas.table import AtAreas
from ...model.arrays import Indices, Matrix, Vector, distinct
from ...model.covariance.factor import not_positive_definite
from ...model.geometry.sites import Sites
from ...model.transform import Transform
from ..estimate import Posterior
from .queries import Known, fetch

_BATCH = 1024  # nodes in one product with a piece's sensors
_SAMPLE = 400  # nodes of an area that stand for all in the terms beyond the linear one


async def average(posterior: Posterior, request: int, areas: Sequence[Nodes], transform: Transform) -> Matrix:
    """`AtAreas`, packed."""
    plans = [_Plan(posterior, nodes) for nodes in areas]
    known = await fetch(posterior, request, distinct(np.concatenate([plan.wanted for plan in plans])))
    return np.vstack([_Block(posterior, known, plan).answer(transform).pack() for plan in plans])


class _Plan:
    """Whom to ask about an area."""

    def __init__(self, posterior: Posterior, nodes: Nodes) -> None:
        nearby, exact = posterior.nearby, posterior.method == "exact"
        self.nodes, self.positions = nodes, nearby.space.positions(nodes.sites)
        self.pieces = pieces(nearby, self.positions)
        # The exact mean needs z of every sensor in reach, however many those are.
        self.reaching = [
            reaching(nearby, self.positions[part.nodes]) if exact else None for part in self.pieces
        ]
        self.sensors = distinct(np.concatenate([part.sensors for part in self.pieces]))
        self.anchors = posterior.fit.prior.anchors(
            nodes.sites.followed_by(posterior.layout.sites[self.sensors])
        )
        self.wanted = np.concatenate(
            [self.sensors, self.anchors, *(r for r in self.reaching if r is not None)]
        )


class _Sums(NamedTuple):
    """What a piece adds to its area. `weights` are the w of its nodes, and `kriging` the λ of its sensors."""

    mean: float
    weights: Vector
    kriging: Vector
    u: Vector
    beyond_linear: float


class _Block:
    def __init__(self, posterior: Posterior, known: Known, plan: _Plan) -> None:
        self.posterior, self.known, self.plan = posterior, known, plan
        self._anchors = plan.anchors, known.carried[self.rows(plan.anchors)]

    def rows(self, sensors: Indices) -> Indices:
        return np.searchsorted(self.known.sensors, sensors)

    def prior(self, sites: Sites) -> tuple[Vector, Matrix]:
        return self.posterior.fit.prior.at(sites, *self._anchors)

    def answer(self, transform: Transform) -> AtAreas:
        plan, nearby, of_gamma = self.plan, self.posterior.nearby, self.posterior.fit.covariance
        weights, kriging = np.zeros(len(plan.positions)), np.zeros(len(plan.sensors))
        mean, variance, u = 0.0, 0.0, np.zeros(len(of_gamma))
        for piece, sources in zip(plan.pieces, plan.reaching, strict=True):
            solved = _SolvedPiece(self, piece, sources)
            sums = solved.straight() if is_straight(transform) else solved.curved(transform)
            weights[piece.nodes] = sums.weights
            kriging[np.searchsorted(plan.sensors, piece.sensors)] += sums.kriging
            mean, variance, u = mean + sums.mean, variance + sums.beyond_linear, u + sums.u
        places = np.vstack([plan.positions, nearby.positions[plan.sensors]])
        variance += quadratic_form(nearby.kernel, places, np.append(weights, -kriging))
        variance += np.square(kriging) @ self.known.noise[self.rows(plan.sensors)] + u @ of_gamma @ u
        excess = plan.nodes.roughness(nearby.kernel) * (weights @ weights)
        found = mean, np.sqrt(max(variance, 0.0)), self._reached(), excess / max(variance, excess, 1e-300)
        return AtAreas.unpack(np.array(found))

    def _reached(self) -> float:
        nearby, plan = self.posterior.nearby, self.plan
        nearest, _ = nearby.tree.query(
            plan.positions, p=nearby.norm, distance_upper_bound=nearby.kernel.support
        )
        return float(plan.nodes.shares @ np.isfinite(nearest))


class _SolvedPiece:
    def __init__(self, block: _Block, piece: Piece, sources: Indices | None) -> None:
        nearby, known, plan, rows = block.posterior.nearby, block.known, block.plan, block.rows(piece.sensors)
        self._block, self._kernel, self._of_gamma = block, nearby.kernel, block.posterior.fit.covariance
        self._sites, self._shares = plan.nodes.sites[piece.nodes], plan.nodes.shares[piece.nodes]
        self._positions, self._sensors = plan.positions[piece.nodes], nearby.positions[piece.sensors]
        self._jacobian = block.prior(block.posterior.layout.sites[piece.sensors])[1]
        matrix = self._kernel.among(self._sensors) + np.diag(known.noise[rows])
        self._factor, info = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if info:
            raise not_positive_definite()
        if sources is None:
            self._sources, self._z = self._sensors, self._solve(known.z[rows])
        else:
            self._sources, self._z = nearby.positions[sources], known.z[block.rows(sources)]

    def straight(self) -> _Sums:
        mean = np.concatenate([self._mean(batch) for batch in self._batches()])
        return self._sums(float(self._shares @ mean), self._shares, 0.0)

    def curved(self, transform: Transform) -> _Sums:
        """The linear term is an average on the scale, with other weights. See `model.areas.expansion`."""
        std = np.concatenate([self._std(batch) for batch in self._batches()])
        terms = np.vstack(
            [coefficients(transform, self._mean(batch), std[batch]) for batch in self._batches()]
        )
        terms *= self._shares[:, None]
        return self._sums(float(terms[:, 0].sum()), terms[:, 1] / std, self._beyond_linear(terms, std))

    def _sums(self, mean: float, weights: Vector, beyond: float) -> _Sums:
        k, gradient = np.zeros(len(self._sensors)), np.zeros(len(self._of_gamma))
        for batch in self._batches():
            k += weights[batch] @ self._kernel.between(self._positions[batch], self._sensors)
            gradient += weights[batch] @ self._block.prior(self._sites[batch])[1]
        kriging = self._solve(k)
        return _Sums(mean, weights, kriging, gradient - kriging @ self._jacobian, beyond)

    def _beyond_linear(self, terms: Matrix, std: Vector) -> float:
        picks, counts = sample_by_size(terms, max(32, round(_SAMPLE * self._shares.sum())))
        if not len(picks):
            return 0.0
        half, u = self._whitened(picks)
        total = np.zeros(len(picks))
        for batch in self._batches():
            their_half, their_u = self._whitened(batch)
            covariance = self._kernel.between(self._positions[picks], self._positions[batch])
            covariance += u @ self._of_gamma @ their_u.T - half.T @ their_half
            correlation = (covariance / np.outer(std[picks], std[batch])).clip(-1, 1)
            total += beyond_linear(terms[picks], terms[batch], correlation)
        return max(float(counts @ total), 0.0)

    def _mean(self, batch: slice) -> Vector:
        k = self._kernel.between(self._positions[batch], self._sources)
        return self._block.prior(self._sites[batch])[0] - k @ self._z

    def _std(self, batch: slice) -> Vector:
        half, u = self._whitened(batch)
        variance = self._kernel.sill - np.square(half).sum(axis=0) + (u @ self._of_gamma * u).sum(axis=1)
        return np.sqrt(np.maximum(variance, 1e-12 * self._kernel.sill))

    def _whitened(self, nodes: slice | Indices) -> tuple[Matrix, Matrix]:
        """L⁻¹k in a column for each node, and u in a row."""
        half = self._halfway(self._kernel.between(self._positions[nodes], self._sensors).T)
        return half, self._block.prior(self._sites[nodes])[1] - half.T @ self._whitened_jacobian

    @cached_property
    def _whitened_jacobian(self) -> Matrix:
        return self._halfway(self._jacobian)

    def _halfway(self, right: Matrix) -> Matrix:
        return solve_triangular(self._factor, right, lower=True, check_finite=False)

    def _solve(self, right: Vector) -> Vector:
        return cho_solve((self._factor, True), right, check_finite=False)

    def _batches(self) -> Iterator[slice]:
        return (slice(first, first + _BATCH) for first in range(0, len(self._shares), _BATCH))
