"""The terms at some sensors as a linear Gaussian process, which the Kalman filter follows.

Terms with one kernel in time add up to one *layer*: a value at each sensor, or one for all if they share it, with a
slope where that kernel needs one. The field anywhere else is the layers kriged in space, plus a rest that no reading
tells of. The mean's parameters γ are part of the lasting layer, under a wide prior that `Gamma` takes out again.
Where a column of the basis changes with time, that layer holds its parameter apart, before the sensors' values, and
each cell reads it through the basis of its step.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Matrix, Vector
from ..geometry.distances import separation
from ..geometry.sites import Sites
from ..geometry.space import Space
from ..kernels import FAMILIES, LASTING, Covariance, Kernel, Term, TimeKernel
from ..means.changing import ChangingPrior
from ..means.linear import LinearPrior

JUMP = 12.0  # std
_STAYING = TimeKernel("exponential", 1e30)  # it lasts, in a layer of its own
_NULL = 1e-13  # of the largest eigenvalue: below it lies only rounding
_LEAST_NOISE = 1e-13  # of the variance, so that two sensors at one place with no noise are averaged


@dataclass(frozen=True, eq=False)
class SpaceTimeModel:
    """The whole model with its numbers. The filter sees readings less `prior`, a first guess of the mean."""

    covariance: Covariance
    prior: LinearPrior | ChangingPrior
    space: Space
    step: float
    sensors: int  # on which the mean's basis is orthonormal
    follows: bool = False  # whether the field may jump where the terms would not let it


class Targets(NamedTuple):
    """Quantities that are `weights` times the head of the state, plus a rest that is independent of it."""

    weights: Matrix
    rest: Vector  # its variance
    rest_with_gamma: Matrix  # its covariance with γ

    def weighted(self, weights: Matrix) -> "Targets":
        """Sums of them, one for each row of weights. The covariance of their rests is left to the caller."""
        return Targets(weights @ self.weights, np.zeros(len(weights)), weights @ self.rest_with_gamma)


class _Layer(NamedTuple):
    time: TimeKernel
    values: slice  # of the state
    covariance: Matrix  # of those


class _Shear(NamedTuple):
    target: slice
    source: slice
    factor: float = 1.0


class Transition:
    """T, which takes the state one step on. `back` uses Tᵀ. The slopes follow the values of all layers.

    It is a diagonal matrix, and a few shears that each add one block of the state to another. That is quicker than
    a product.
    """

    def __init__(self, layers: list[_Layer], step: float) -> None:
        recursions = [layer.time.recursion(step) for layer in layers]
        size = sum(
            len(each.stationary) * len(layer.covariance)
            for each, layer in zip(recursions, layers, strict=True)
        )
        self.stationary, self._decay = np.zeros((size, size)), np.empty(size)
        moves, springs = list[_Shear](), list[_Shear]()
        end = layers[-1].values.stop
        for (_, values, covariance), (decay, stationary, spring) in zip(layers, recursions, strict=True):
            slopes = slice(end, end := end + (len(stationary) - 1) * len(covariance))
            both = np.r_[values, slopes]
            self.stationary[np.ix_(both, both)], self._decay[both] = np.kron(stationary, covariance), decay
            if len(stationary) > 1:
                move = _Shear(values, slopes)
                if moves and moves[-1].target.stop == values.start:  # one long addition is quicker than two
                    before = moves.pop()
                    move = _Shear(slice(before.target.start, values.stop), slice(before.source.start, end))
                moves.append(move)
            if spring:
                springs.append(_Shear(slopes, values, -spring))
        self._shears = moves + springs
        self._shears_back = [_Shear(source, target, factor) for target, source, factor in springs + moves]
        self._decays = np.outer(self._decay, self._decay)

    def of_columns(self, states: Array, *, back: bool = False) -> Array:
        """T x, for a vector or for each column."""
        moved = (states.T * self._decay).T
        self._shear(moved, back)
        return moved

    def of_covariance(self, covariance: Matrix, *, back: bool = False) -> Matrix:
        """T X Tᵀ"""
        moved = covariance * self._decays
        self._shear(moved, back)
        self._shear(moved.T, back)
        return moved

    def _shear(self, rows: Array, back: bool) -> None:
        for target, source, factor in self._shears_back if back else self._shears:
            gaining = rows[target]
            gaining += rows[source] if factor == 1 else factor * rows[source]


class Process:
    """The state holds the values of the shared layers, the lasting one, the field's others, and the sensors' own.

    Then come the slopes. Its *head* is all that the field depends on. With `leaps`, the field jumps by far more than
    it varies.
    """

    def __init__(self, model: SpaceTimeModel, sensors: Sites, *, leaps: bool = False) -> None:
        if model.follows and (leaps or not isinstance(model.prior, LinearPrior)):
            model = _with_layer_for_jumps(model, sensors)
        self.model, self.sensors, self._positions = model, sensors, model.space.positions(sensors)
        basis, changing = model.prior.lasting_basis(sensors), model.prior.changing
        self._basis = np.vstack([np.eye(changing, basis.shape[1]), basis])
        terms, variance = model.covariance.terms, model.covariance.kernel.sill + model.covariance.nugget
        self.width = model.sensors * variance  # of the prior on γ
        self.least_noise = _LEAST_NOISE * variance

        of_field = dict.fromkeys([LASTING, *(term.time for term in terms if not term.own)])
        varied = {LASTING, *(term.time for term in terms if term.local or term.own)}
        self._shared = [time for time in of_field if time not in varied]
        layers: list[_Layer] = []
        for time in dict.fromkeys([*self._shared, *of_field, *(term.time for term in terms)]):
            layers.append(self._layer(time, layers[-1].values.stop if layers else 0))
        self._of_field = layers[: len(of_field)]
        self._inverses = [np.linalg.pinv(each.covariance, _NULL, hermitian=True) for each in self._of_field]
        self.transition = Transition(layers, model.step)
        self.stationary = self.transition.stationary
        self.innovation = self.stationary - self.transition.of_covariance(self.stationary)

        shared, size = len(self._shared), len(sensors)
        self._size = size
        self.lasting, self._changing = layers[shared].values, slice(shared, shared + changing)
        self.gamma = self.width * self._basis.T @ self._inverses[shared]  # γ, as weights on the lasting layer
        self.head, self.values = self._of_field[-1].values.stop, layers[-1].values.stop
        self.passing = np.r_[:shared, self.lasting.stop : self.head]  # the rest of the head
        self._common, self._each_layer = shared + changing, np.ones(len(layers) - shared)
        # A sensor reads its values in all layers alike, so H is told by the common columns, and one for each sensor.
        self.columns = np.r_[: self._common, self._common + np.arange(self.values - self._common) % size]
        end = next((layer.values for layer in layers if layer.time == _STAYING), self.lasting).stop
        self.jumping = slice(end - size, end)  # the values that take the jumps

    def read(self, array: Array, sensors: Indices, basis: Matrix | None = None) -> Array:
        """H X: each of these sensors reads the sum of the layers' values, and its row of the basis that changes."""
        layers = array[self._common : self.values].reshape(len(self._each_layer), -1)
        rows = (self._each_layer @ layers).reshape(self._size, *array.shape[1:]).take(sensors, 0)
        for layer in range(len(self._shared)):
            rows += array[layer]
        if basis is not None and basis.size:
            rows += basis @ array[self._changing]
        return rows

    def reading(self, weights: Matrix, sensors: Indices, basis: Matrix | None) -> Matrix:
        """W H, for the H of `read`. Its column for each value of the state is the one that `columns` names."""
        found = np.zeros((len(weights), self._common + self._size))
        found[:, self._common :][:, sensors] = weights
        if self._shared:
            found[:, : len(self._shared)] = weights.sum(axis=1, keepdims=True)
        if basis is not None:
            found[:, self._changing] = weights @ basis
        return found

    def jets(self, places: Sites, steps: Indices) -> Array:
        """The first guess, then the basis that changes: at a step for each place, or for all at a column of steps.

        The basis is scaled so that the prior on its parameters is as wide as what the ML step left open.
        """
        jets = self.model.prior.jets(places, steps)
        if self.model.prior.changing:
            jets[..., 1:] /= math.sqrt(self.width)
        return jets

    def with_basis(self, targets: Targets, basis: Matrix) -> Targets:
        """At a step in which they have these rows of the basis that changes."""
        if not basis.size:
            return targets
        weights = targets.weights.copy()
        weights[:, self._changing] += basis
        return targets._replace(weights=weights)

    def field_at(self, places: Sites) -> Targets:
        """The field, less the first guess, and but for the basis that changes."""
        model = self.model
        positions, basis = model.space.positions(places)[:, None], model.prior.lasting_basis(places)
        across, weights = np.zeros((len(places), self.head)), np.empty((len(places), self.head))
        across[:, self.lasting] = self.width * basis @ self._basis.T
        for (time, values, _), inverse in zip(self._of_field, self._inverses, strict=True):
            held = self._held(time)
            for term in model.covariance.terms:
                if term.time == time and not term.own:
                    across[:, values.stop - len(held) : values.stop] += term.paired(positions, held)
            weights[:, values] = across[:, values] @ inverse
        variance = model.covariance.kernel.sill + self.width * np.square(basis).sum(axis=1)
        with_gamma = self.width * basis - across[:, self.lasting] @ self.gamma.T
        return Targets(weights, variance - np.vecdot(weights, across), with_gamma)

    def rests(self, places: Sites, targets: Targets) -> dict[TimeKernel, Matrix]:
        """For each layer of the field, the covariance among the places of what no reading tells."""
        positions, basis = self.model.space.positions(places), self.model.prior.lasting_basis(places)
        rests: dict[TimeKernel, Matrix] = {}
        for time, values, covariance in self._of_field:
            rests[time] = -targets.weights[:, values] @ covariance @ targets.weights[:, values].T
        rests[LASTING] += self.width * basis @ basis.T
        for term in self.model.covariance.kernel.terms:
            rests[term.time] += Kernel(term).between(positions, positions)
        return rests

    def jump(self, sensors: Indices, innovation: Vector, variance: Vector) -> Matrix:
        """What the covariance of `jumping` gains in a step in which these sensors are surprised far past the terms.

        The faults are gone by now, so it is real. A sensor with no cell moves as its nearest that has one.
        """
        size = np.sqrt(np.maximum(np.square(innovation) - JUMP**2 / 4 * variance, 0))
        distance = separation(self._positions[:, None], self._positions)
        size = size[distance[:, sensors].argmin(axis=1)]
        shape = np.exp(-distance / (distance.mean() or 1.0)) + 1e-3 * np.eye(len(size))
        return np.outer(size, size) * shape

    def _held(self, time: TimeKernel) -> Matrix:
        """The positions at which a layer has values."""
        return self._positions[:1] if time in self._shared else self._positions

    def _layer(self, time: TimeKernel, start: int) -> _Layer:
        held = self._held(time)
        terms = (term.among(held) for term in self.model.covariance.terms if term.time == time)
        covariance = sum(terms, np.zeros((len(held), len(held))))
        if time == LASTING:
            covariance = (
                np.pad(covariance, (self.model.prior.changing, 0)) + self.width * self._basis @ self._basis.T
            )
        return _Layer(time, slice(start, start + len(covariance)), covariance)


def _with_layer_for_jumps(model: SpaceTimeModel, sensors: Sites) -> SpaceTimeModel:
    """A jump reaches other places as its layer is kriged.

    The lasting one does that well only with a linear mean, and it takes a part for the sensors' own offsets.
    """
    across = float(np.ptp(model.space.positions(sensors), axis=0).max()) or 1.0
    faint = Term(1e-9 * model.covariance.kernel.sill, FAMILIES["exponential"], 100 * across, _STAYING)
    return replace(model, covariance=replace(model.covariance, terms=(*model.covariance.terms, faint)))
