"""From a belief about the state to the field at places, and to what sensors would read."""

import numpy as np
from scipy.linalg.blas import dtrmm

from ..arrays import Array, Indices, Matrix, Vector
from ..field import AtPoints
from ..geometry.sites import Sites
from ..means.changing import ChangingPrior
from .kalman import Belief, Process, Targets

_UNSEEN = 1e-11  # of the prior's variance: the readings say nothing of γ along a direction that gains less
_BATCH = 1_024


class Gamma:
    """γ given all cells, less the first guess. With `flat`, its prior is taken out: that is least squares.

    Taking out a prior of variance κ is observing γ = 0 with variance −κ. With Σ and ĝ the covariance and the
    mean of γ under the prior, whatever has the covariance C with γ gains C (κ − Σ)⁻¹ ĝ, and C (κ − Σ)⁻¹ Cᵀ.
    A γ that the ML step has found, within its bounds, stays there: that is observing γ = 0 for the means alone.
    """

    def __init__(self, process: Process, last: Belief, *, flat: bool) -> None:
        lasting = slice(process.size)
        gained = process.gamma @ (process.stationary - last.covariance)[lasting, lasting] @ process.gamma.T
        values, vectors = np.linalg.eigh(gained)
        seen = values > _UNSEEN * process.width
        values, vectors = values[seen], vectors[:, seen]
        left = np.maximum(process.width - values, _UNSEEN * process.width)
        self.freed: Matrix = vectors / values @ vectors.T * flat
        self.precision: Matrix = vectors / left @ vectors.T
        mean, covariance = process.gamma @ last.mean[lasting], vectors * left @ vectors.T
        found = isinstance(process.model.prior, ChangingPrior)
        self.pull: Vector = -self.precision @ mean if found else self.freed @ mean
        self.mean: Vector = mean + covariance @ self.pull
        self.covariance: Matrix = covariance + covariance @ self.freed @ covariance


class Readout:
    """One step's answers."""

    def __init__(self, process: Process, parameters: Gamma, belief: Belief) -> None:
        self._process, self._parameters, self.belief = process, parameters, belief
        self._with_gamma = belief.covariance[:, : process.size] @ process.gamma.T
        if belief.hindsight is not None:
            self._with_gamma -= belief.covariance @ (belief.hindsight @ self._with_gamma)

    def with_gamma(self, targets: Targets) -> Matrix:
        """Their covariance with γ, under its wide prior."""
        return targets.rest_with_gamma + targets.weights @ self._with_gamma[: targets.weights.shape[1]]

    def mean(self, targets: Targets) -> Vector:
        """Less the first guess."""
        head = self.belief.mean[: targets.weights.shape[1]]
        return targets.weights @ head + self.with_gamma(targets) @ self._parameters.pull

    def field(self, targets: Targets) -> tuple[Vector, Vector, Vector]:
        """The mean less the first guess, the variance, and the variance with γ known."""
        weights, (mean, covariance, _, hindsight) = targets.weights, self.belief
        head = weights.shape[1]
        if hindsight is None or len(weights) > head:
            among = covariance[:head, :head]
            if hindsight is not None:
                among = among - covariance[:head] @ hindsight @ covariance[:head].T
            variance = _quadratic(among, weights)
        else:
            across = weights @ covariance[:head]
            variance = _dots(across[:, :head], weights) - _dots(across @ hindsight, across)
        with_gamma = self.with_gamma(targets)
        variance += targets.rest
        known = variance - _dots(with_gamma @ self._parameters.precision, with_gamma)
        return *self._freed(weights @ mean[:head], variance, with_gamma), np.maximum(known, 0)

    def between(self, few: Targets, many: Targets) -> Matrix:
        """The covariance of two sets of targets, but for that of their rests."""
        (_, covariance, _, hindsight), head = self.belief, few.weights.shape[1]
        across = few.weights @ covariance[:head]
        among = across[:, :head] - (0 if hindsight is None else across @ hindsight @ covariance[:head].T)
        left, right = self.with_gamma(few), self.with_gamma(many)
        return among @ many.weights.T + left @ self._parameters.freed @ right.T

    def readings(self, sensors: Indices, basis: Matrix) -> tuple[Vector, Vector]:
        """What these sensors would read without noise, less the first guess, and its variance."""
        process, (mean, covariance, _, hindsight) = self._process, self.belief

        def read(array: Array) -> Array:
            summed = process.read(array)
            return summed[sensors] + basis @ summed[process.changing] if basis.size else summed[sensors]

        across = read(covariance)
        variance = read(across.T).diagonal().copy()
        if hindsight is not None:
            variance -= _dots(across @ hindsight, across)
        return self._freed(read(mean), variance, read(self._with_gamma))

    def _freed(self, mean: Vector, variance: Vector, with_gamma: Matrix) -> tuple[Vector, Vector]:
        variance = variance + _dots(with_gamma @ self._parameters.freed, with_gamma)
        return mean + with_gamma @ self._parameters.pull, np.maximum(variance, 0)


class Outlook:
    """The field at some places, step after step."""

    def __init__(self, process: Process, parameters: Gamma, places: Sites) -> None:
        prior, covariance = process.model.prior, process.model.covariance
        self._process, self._targets = process, process.field_at(places)
        self._beyond_guess = prior.lasting_basis(places) @ parameters.mean
        self._of_sensor = covariance.nugget + covariance.noise

    def at(self, readout: Readout, jets: Matrix) -> Matrix:
        """Packed `AtPoints`. `jets` are those of the places at that step."""
        mean, variance, known = readout.field(self._process.with_basis(self._targets, jets[:, 1:]))
        stds = np.sqrt([variance, known, variance + self._of_sensor])
        return AtPoints(jets[:, 0] + self._beyond_guess, jets[:, 0] + mean, *stds).pack()


def _quadratic(symmetric: Matrix, rows: Matrix) -> Vector:
    """wᵀ A w for each row w. On a grid this is most of the work, and one triangle of A halves it."""
    half = symmetric - np.diag(symmetric.diagonal() / 2)
    batches = np.array_split(rows, len(rows) // _BATCH + 1)
    return 2 * np.concatenate([_dots(dtrmm(1.0, half.T, batch.T).T, batch) for batch in batches])


def _dots(a: Array, b: Array) -> Vector:
    return np.einsum("ij,ij->i", a, b)
