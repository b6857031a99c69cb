"""The terms at some sensors as a linear Gaussian process, its Kalman filter, and the smoother of Bryson and Frazier.

Terms with one kernel in time add up to one *layer*: a value at each sensor, with a slope where that
kernel needs one. The field anywhere else is the layers kriged in space, plus a rest that no reading tells of.
The mean's parameters γ are part of the lasting layer, under a wide prior that `Gamma` takes out again.
Where a column of the basis changes with time, that layer holds its parameter apart, after the sensors' values, and
each cell reads it through the basis of its step.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..arrays import Array, Indices, Mask, Matrix, Vector
from ..errors import RunError
from ..geometry.distances import separation
from ..geometry.sites import Sites
from ..geometry.space import Space
from ..kernels import FAMILIES, LASTING, Covariance, Kernel, Recursion, Term, TimeKernel
from ..means.changing import ChangingPrior
from ..means.linear import LinearPrior

_JUMP = 12.0  # std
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
    far: bool = False  # whether it does so by far more than it varies


class Targets(NamedTuple):
    """Quantities that are `weights` times the head of the state, plus a rest that is independent of it."""

    weights: Matrix
    rest: Vector  # its variance
    rest_with_gamma: Matrix  # its covariance with γ

    def weighted(self, weights: Matrix) -> "Targets":
        """Sums of them, one for each row of weights. The covariance of their rests is left to the caller."""
        return Targets(weights @ self.weights, np.zeros(len(weights)), weights @ self.rest_with_gamma)


class Transition:
    """T, which takes the state one step on. `back` uses Tᵀ.

    It is a diagonal matrix, and a few shears that each add one block of the state to another. So it takes a third of
    the time of a product.
    """

    def __init__(self, recursions: list[Recursion], size: int) -> None:
        sloped = [layer for layer, each in enumerate(recursions) if len(each.stationary) > 1]
        self._recursions, self._size = recursions, size
        self._layer_of = np.array([*range(len(recursions)), *sloped])  # each block
        self._decay = np.array([each.decay for each in recursions])[self._layer_of].repeat(size)
        self._decays = np.outer(self._decay[::size], self._decay)[:, None]
        self._shears: list[tuple[slice, slice, float]] = []  # what gains, from what, and by what factor
        for block, layer in enumerate(sloped, len(recursions)):
            values, slopes = (slice(each * size, (each + 1) * size) for each in (layer, block))
            self._shears.append((values, slopes, 1.0))
            if spring := recursions[layer].spring:
                self._shears.append((slopes, values, -spring))
        self._shears_back = [(source, target, factor) for target, source, factor in reversed(self._shears)]

    def stationary(self, layers: list[Matrix]) -> Matrix:
        """The covariance of the state, from that of each layer's values."""
        found = np.zeros((len(self._decay),) * 2)
        for layer, (recursion, values) in enumerate(zip(self._recursions, layers, strict=True)):
            places = np.flatnonzero(self._layer_of.repeat(self._size) == layer)
            found[np.ix_(places, places)] = np.kron(recursion.stationary, values)
        return found

    def of_columns(self, states: Array, *, back: bool = False) -> Array:
        """T x, for a vector or for each column."""
        moved = (states.T * self._decay).T
        self._shear(moved, back)
        return moved

    def of_covariance(self, covariance: Matrix, *, back: bool = False) -> Matrix:
        """T X Tᵀ"""
        moved = (covariance.reshape(-1, self._size, len(covariance)) * self._decays).reshape(covariance.shape)
        self._shear(moved, back)
        self._shear(moved.T, back)
        return moved

    def _shear(self, rows: Array, back: bool) -> None:
        for target, source, factor in self._shears_back if back else self._shears:
            gaining = rows[target]
            gaining += rows[source] if factor == 1 else factor * rows[source]


class Process:
    """The state holds the layers' values, those of the field first, and then the layers' slopes."""

    def __init__(self, model: SpaceTimeModel, sensors: Sites) -> None:
        self.model = model = _with_layer_for_jumps(model, sensors)
        self.sensors = sensors
        self.size = size = len(sensors) + model.prior.changing  # of a layer
        self.changing = slice(len(sensors), size)
        self._positions, basis = model.space.positions(sensors), model.prior.lasting_basis(sensors)
        self._basis = np.vstack([basis, np.eye(model.prior.changing, basis.shape[1])])
        terms, variance = model.covariance.terms, model.covariance.kernel.sill + model.covariance.nugget
        self.width = model.sensors * variance  # of the prior on γ
        self.least_noise = _LEAST_NOISE * variance

        self._of_field = list(dict.fromkeys([LASTING, *(term.time for term in terms if not term.own)]))
        times = list(dict.fromkeys([*self._of_field, *(term.time for term in terms)]))
        self.layers, self._each_layer = len(times), np.ones(len(times))
        first = size * times.index(_STAYING) if _STAYING in times else 0
        self.jumping = slice(first, first + size)  # the layer that takes the jumps
        layers = [self._layer(time) for time in times]
        self._inverses = [
            np.linalg.pinv(each, _NULL, hermitian=True) for each in layers[: len(self._of_field)]
        ]

        self.transition = Transition([time.recursion(model.step) for time in times], size)
        self.stationary = self.transition.stationary(layers)
        self.innovation = self.stationary - self.transition.of_covariance(self.stationary)
        self.gamma = self.width * self._basis.T @ self._inverses[0]  # γ, as weights on the lasting layer

    def read(self, array: Array, sensors: Indices, basis: Matrix | None = None) -> Array:
        """H X: each of these sensors reads the sum of the layers' values, and its row of the basis that changes."""
        layers = array[: self.layers * self.size].reshape(self.layers, -1)
        summed = (self._each_layer @ layers).reshape(self.size, *array.shape[1:])
        rows = summed.take(sensors, 0)
        return rows if basis is None else rows + basis @ summed[self.changing]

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
        weights[:, self.changing] += basis
        return targets._replace(weights=weights)

    def field_at(self, places: Sites) -> Targets:
        """The field, less the first guess, and but for the basis that changes."""
        model = self.model
        positions, basis = model.space.positions(places)[:, None], model.prior.lasting_basis(places)
        across = np.zeros((len(self._of_field), len(places), self.size))
        across[0] = self.width * basis @ self._basis.T
        for term in model.covariance.terms:
            if not term.own:
                layer = self._of_field.index(term.time)
                across[layer, :, : len(self.sensors)] += term.paired(positions, self._positions)
        weights = across @ np.array(self._inverses)
        variance = model.covariance.kernel.sill + self.width * np.square(basis).sum(axis=1)
        rest = variance - np.einsum("lij,lij->i", weights, across)
        return Targets(np.hstack(list(weights)), rest, self.width * basis - across[0] @ self.gamma.T)

    def rests(self, places: Sites, targets: Targets) -> dict[TimeKernel, Matrix]:
        """For each layer of the field, the covariance among the places of what no reading tells."""
        positions, basis = self.model.space.positions(places), self.model.prior.lasting_basis(places)
        rests: dict[TimeKernel, Matrix] = {}
        for layer, time in enumerate(self._of_field):
            block = slice(layer * self.size, (layer + 1) * self.size)
            weights = targets.weights[:, block]
            rests[time] = -weights @ self.stationary[block, block] @ weights.T
        rests[LASTING] += self.width * basis @ basis.T
        for term in self.model.covariance.kernel.terms:
            rests[term.time] += Kernel(term).between(positions, positions)
        return rests

    def jump(self, sensors: Indices, innovation: Vector, variance: Vector) -> Matrix:
        """What the covariance of `jumping` gains in a step in which these sensors are surprised far past the terms.

        The faults are gone by now, so it is real. A sensor with no cell moves as its nearest that has one.
        """
        size = np.sqrt(np.maximum(np.square(innovation) - _JUMP**2 / 4 * variance, 0))
        distance = separation(self._positions[:, None], self._positions)
        size = size[distance[:, sensors].argmin(axis=1)]
        shape = np.exp(-distance / (distance.mean() or 1.0)) + 1e-3 * np.eye(len(size))
        return np.pad(np.outer(size, size) * shape, (0, self.model.prior.changing))

    def _layer(self, time: TimeKernel) -> Matrix:
        terms = [term.among(self._positions) for term in self.model.covariance.terms if term.time == time]
        terms = [np.pad(each, (0, self.model.prior.changing)) for each in terms]
        return sum(terms, self.width * self._basis @ self._basis.T * (time == LASTING))


def _with_layer_for_jumps(model: SpaceTimeModel, sensors: Sites) -> SpaceTimeModel:
    """A jump reaches other places as its layer is kriged.

    The lasting one does that well only with a linear mean, and it takes a part for the sensors' own offsets.
    """
    if not model.follows or (isinstance(model.prior, LinearPrior) and not model.far):
        return model
    across = float(np.ptp(model.space.positions(sensors), axis=0).max()) or 1.0
    faint = Term(1e-9 * model.covariance.kernel.sill, FAMILIES["exponential"], 100 * across, _STAYING)
    return replace(model, covariance=replace(model.covariance, terms=(*model.covariance.terms, faint)))


_HELD_BYTES, _FEWEST_HELD = 1 << 27, 20  # of the checkpoints, however many steps there are


class StepCells(NamedTuple):
    """One step's cells: which sensors have one, its average less the first guess, and its noise."""

    sensors: Indices
    residual: Vector
    noise: Vector
    basis: Matrix | None = None  # its row of the basis that changes, if there is one


NO_CELLS = StepCells(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


class Cells(NamedTuple):
    """Those of all steps, as tables of steps × sensors."""

    present: Mask
    residual: Matrix
    noise: Matrix
    basis: Array | None = None

    def at(self, step: int) -> StepCells:
        """There are none before the first step, or after the last."""
        if not 0 <= step < len(self.present):
            return NO_CELLS
        (sensors,) = self.present[step].nonzero()
        basis = None if self.basis is None else self.basis[step, sensors]
        return StepCells(sensors, self.residual[step][sensors], self.noise[step][sensors], basis)


class Filtered(NamedTuple):
    """The state x, P given the cells up to one step, and what the smoother needs of that step.

    With S = H P⁻ Hᵀ + R = L Lᵀ, `whiten` is L⁻¹, with a column for every sensor, then L⁻¹ J.
    `gain` is U = L⁻¹ H P⁻, and `surprise` is w = L⁻¹ (y − H x⁻).
    """

    mean: Vector
    covariance: Matrix
    whiten: Matrix
    gain: Matrix
    surprise: Vector
    jumped: bool = False


class Belief(NamedTuple):
    """The state at one step. Its covariance is P − P N P, where N is what later cells add, if there are any."""

    mean: Vector
    covariance: Matrix
    lasting: Matrix  # the lasting layer's block of P − P N P
    filtered: Filtered
    hindsight: Matrix | None = None

    @classmethod
    def at_last(cls, process: Process, state: Filtered) -> "Belief":
        """Where no cells follow."""
        return cls(state.mean, state.covariance, state.covariance[: process.size, : process.size], state)


def advance(process: Process, before: Filtered | None, cells: StepCells) -> Filtered:
    """One step of the filter: x = x⁻ + Uᵀw, and P = P⁻ − UᵀU, which stays symmetric."""
    if before is None:
        mean, covariance = np.zeros(len(process.stationary)), process.stationary.copy()
    else:
        mean, covariance = (
            process.transition.of_columns(before.mean),
            process.transition.of_covariance(before.covariance),
        )
        covariance += process.innovation
    whiten = np.zeros((len(cells.sensors), process.size))
    if not len(cells.sensors):
        return Filtered(mean, covariance, whiten, covariance[:0], cells.residual)
    read = partial(process.read, sensors=cells.sensors, basis=cells.basis)
    innovation = cells.residual - read(mean)
    across = read(covariance)
    among = read(across.T)
    variance = among.diagonal() + cells.noise
    if jumped := process.model.follows and bool((np.square(innovation) > _JUMP**2 * variance).any()):
        covariance[process.jumping, process.jumping] += process.jump(cells.sensors, innovation, variance)
        across = read(covariance)
        among = read(across.T)
    whiten[:, cells.sensors] = inverse = _inverse_factor(among, cells.noise, process.least_noise)
    if cells.basis is not None:
        whiten[:, process.changing] = inverse @ cells.basis
    gain, surprise = inverse @ across, inverse @ innovation
    covariance -= gain.T @ gain
    return Filtered(mean + surprise @ gain, covariance, whiten, gain, surprise, jumped)


def whitened_gram(process: Process, cells: Cells, columns: Matrix) -> Matrix:
    """Xᵀ A⁻¹ X, where A is the covariance of all cells, and X has a row for each, step after step."""
    state, first = None, 0
    means, gram = np.zeros((len(process.stationary), columns.shape[1])), np.zeros((columns.shape[1],) * 2)
    for now in map(cells.at, range(len(cells.present))):
        state = advance(process, state, now)
        rows, first = columns[first : first + len(now.sensors)], first + len(now.sensors)
        surprises = state.whiten[:, now.sensors] @ (rows - process.read(means, now.sensors))
        means = process.transition.of_columns(means + state.gain.T @ surprises)
        gram += surprises.T @ surprises
    return gram


def _inverse_factor(among: Matrix, noise: Vector, least: float) -> Matrix:
    for floor in (least, 1e3 * least, 1e6 * least):
        factor, failed = dpotrf(among + np.diag(np.maximum(noise, floor)), lower=True, clean=True)
        if not failed:
            return dtrtri(factor, lower=True)[0]
    raise RunError("the covariance over space and time is singular. Give noise.variance a small value.")


def smooth(process: Process, cells: Cells, steps: range) -> Iterator[tuple[int, Belief]]:
    """The state at each step given all cells, from the last step to the first. A belief holds until the next.

    r ← Tᵀ (r + Hᵀ L⁻ᵀ (w − U r)),   N ← Tᵀ (Hᵀ S⁻¹ H + Bᵀ N B) T,   B = I − Uᵀ L⁻¹ H
    """
    size, values = len(process.stationary), process.layers * process.size
    pull, hindsight, lasting = np.zeros(size), np.zeros((size, size)), None
    room = max(_HELD_BYTES // hindsight.nbytes, _FEWEST_HELD)
    if len(steps) > 2 * room:  # most steps must be made twice, and this much room does for that
        room = min(room, math.isqrt(2 * len(steps)) + 1)
    for step, state in _backwards(process, cells, steps, room):
        if lasting is None:  # it is the same at all steps from one jump to the next
            rows = state.covariance[: process.size]
            lasting = rows[:, : process.size] - rows @ hindsight @ rows.T
        yield step, Belief(state.mean + state.covariance @ pull, state.covariance, lasting, state, hindsight)
        if state.jumped:
            lasting = None
        if len(state.surprise):
            half = state.gain @ hindsight
            inner = (state.whiten + half @ state.gain.T @ state.whiten) / 2
            half[:, :values].reshape(-1, process.layers, process.size)[...] -= inner[:, None]
            half = state.whiten.T @ half
            hindsight[:values].reshape(process.layers, process.size, size)[...] -= half
            hindsight[:, :values] -= np.tile(half.T, process.layers)
        pull = pulled_back(process, state, pull, state.surprise)
        hindsight = process.transition.of_covariance(hindsight, back=True)


def pulled_back(process: Process, state: Filtered, pull: Array, surprise: Vector | float) -> Array:
    """r from one step to the one before; or each of several rows r."""
    columns, added = pull.T.copy(), ((surprise - pull @ state.gain.T) @ state.whiten).T
    columns[: process.layers * process.size].reshape(process.layers, *added.shape)[...] += added
    return process.transition.of_columns(columns, back=True).T


def _backwards(process: Process, cells: Cells, steps: range, room: int) -> Iterator[tuple[int, Filtered]]:
    """The filter's states in reverse, with at most `room` held. The others are made again from checkpoints."""
    held: list[tuple[int, Filtered]] = []
    for wanted in reversed(steps):
        done, state = held[-1] if held else (steps.start - 1, None)
        while done < wanted:
            stop = done + _stride(wanted - done, room - len(held))
            for step in range(done + 1, stop + 1):
                state = advance(process, state, cells.at(step))
            assert state is not None
            held.append((done := stop, state))
        yield held.pop()


def _stride(steps: int, room: int) -> int:
    """How far on the next checkpoint lies, by Griewank's binomial rule.

    With room for s states, and each step made at most r times, C(s + r, r) − 1 steps can be reversed.
    """
    repeats = 1
    while math.comb(room + repeats, repeats) <= steps:
        repeats += 1
    most, least = math.comb(room + repeats - 1, repeats - 1), math.comb(room + repeats - 2, repeats - 1)
    return max(1, min(most, steps - least + 1))
