"""From a belief about the state to the field at places, and to what sensors would read."""

from functools import partial

import numpy as np
from scipy.linalg.blas import dtrmm

from ..arrays import Array, Indices, Matrix, Vector
from ..field import AtPoints
from ..geometry.sites import Sites
from ..means.changing import ChangingPrior
from .kalman import Belief
from .process import Process, Targets

_UNSEEN = 1e-11  # of the prior's variance: the readings say nothing of γ along a direction that gains less
_BATCH = 1_024


class Gamma:
    """γ given all cells, less the first guess. With `flat`, its prior is taken out: that is least squares.

    Taking out a prior of variance κ is observing γ = 0 with variance −κ. With Σ and ĝ the covariance and the
    mean of γ under the prior, whatever has the covariance C with γ gains C (κ − Σ)⁻¹ ĝ, and C (κ − Σ)⁻¹ Cᵀ.
    A γ that the ML step has found, within its bounds, stays there: that is observing γ = 0 for the means alone.
    """

    def __init__(self, process: Process, last: Belief, *, flat: bool) -> None:
        lasting = process.lasting
        gained = process.gamma @ (process.stationary[lasting, lasting] - last.lasting) @ process.gamma.T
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
        self._process, self.parameters, self.belief = process, parameters, belief
        across = process.gamma @ belief.covariance[process.lasting]
        self._with_gamma = across.T[: len(belief.covariance)]
        if belief.hindsight is not None:
            self._with_gamma = self._with_gamma - belief.covariance @ (across @ belief.hindsight).T

    def with_gamma(self, targets: Targets) -> Matrix:
        """Their covariance with γ, under its wide prior."""
        return targets.rest_with_gamma + targets.weights @ self._with_gamma[: targets.weights.shape[1]]

    def mean(self, targets: Targets) -> Vector:
        """Less the first guess."""
        head = self.belief.mean[: targets.weights.shape[1]]
        return targets.weights @ head + self.with_gamma(targets) @ self.parameters.pull

    def field(self, targets: Targets) -> tuple[Vector, Vector, Vector]:
        """The mean less the first guess, the variance, and the variance with γ known."""
        weights, head = targets.weights, targets.weights.shape[1]
        if self.belief.hindsight is None or 3 * len(weights) > 2 * head:  # then this takes fewer products
            variance = _quadratic(self._among_head(), weights)
        else:
            across = weights @ self.belief.covariance[:head]
            variance = np.vecdot(across[:, :head], weights) - _quadratic(self.belief.hindsight, across)
        with_gamma = self.with_gamma(targets)
        variance += targets.rest
        known = variance - np.vecdot(with_gamma @ self.parameters.precision, with_gamma)
        return *self._freed(weights @ self.belief.mean[:head], variance, with_gamma), np.maximum(known, 0)

    def between(self, few: Targets, many: Targets) -> Matrix:
        """The covariance of two sets of targets, but for that of their rests."""
        covariance, hindsight, head = self.belief.covariance, self.belief.hindsight, few.weights.shape[1]
        across = few.weights @ covariance[:head]
        among = across[:, :head] - (0 if hindsight is None else across @ hindsight @ covariance[:head].T)
        left, right = self.with_gamma(few), self.with_gamma(many)
        return among @ many.weights.T + left @ self.parameters.freed @ right.T

    def readings(self, sensors: Indices, basis: Matrix | None = None) -> tuple[Vector, Vector]:
        """What these sensors would read without noise, less the first guess, and its variance."""
        process, belief = self._process, self.belief
        variance = np.full(len(process.sensors), np.nan)
        variance[belief.filtered.cells.sensors] = belief.at_cells()
        variance = variance[sensors]
        if len(gaps := np.flatnonzero(np.isnan(variance))):
            read = partial(process.read, sensors=sensors[gaps], basis=None if basis is None else basis[gaps])
            across = read(belief.covariance)
            variance[gaps] = read(across.T).diagonal()
            if belief.hindsight is not None:
                variance[gaps] -= np.vecdot(across @ belief.hindsight, across)
        read = partial(process.read, sensors=sensors, basis=basis)
        return self._freed(read(belief.mean), variance, read(self._with_gamma))

    def _among_head(self) -> Matrix:
        """The covariance of the head of the state."""
        belief, head, lasting = self.belief, self._process.head, self._process.lasting
        if belief.hindsight is None:
            return belief.covariance[:head, :head]
        passing = self._process.passing
        among, rows = np.empty((head, head)), belief.covariance.take(passing, axis=0)
        among[passing] = rows = rows[:, :head] - rows @ belief.hindsight @ belief.covariance[:head].T
        among[lasting, passing], among[lasting, lasting] = rows[:, lasting].T, belief.lasting
        return among

    def _freed(self, mean: Vector, variance: Vector, with_gamma: Matrix) -> tuple[Vector, Vector]:
        variance = variance + np.vecdot(with_gamma @ self.parameters.freed, with_gamma)
        return mean + with_gamma @ self.parameters.pull, np.maximum(variance, 0)


class Outlook:
    """The field at some places, step after step."""

    def __init__(self, process: Process, places: Sites) -> None:
        self._process, self._targets = process, process.field_at(places)
        self._basis = process.model.prior.lasting_basis(places)

    def at(self, readout: Readout, jets: Matrix) -> Matrix:
        """Packed `AtPoints`. `jets` are those of the places at that step."""
        return self.packed(readout.parameters, np.array(self.moments(readout, jets)), jets)

    def moments(self, readout: Readout, jets: Matrix) -> tuple[Vector, Vector, Vector]:
        """As `Readout.field`."""
        return readout.field(self._process.with_basis(self._targets, jets[:, 1:]))

    def packed(self, parameters: Gamma, moments: Array, jets: Array) -> Array:
        """Packed `AtPoints`, from the `moments` and the jets of one step, or of a row of steps."""
        (mean, variance, known), guess = moments, jets[..., 0]
        covariance = self._process.model.covariance
        found = AtPoints(
            prior_mean=guess + self._basis @ parameters.mean,
            mean=guess + mean,
            std=np.sqrt(variance),
            std_plugin=np.sqrt(known),
            std_reading=np.sqrt(variance + covariance.nugget + covariance.noise),
        )
        return found.pack()


def _quadratic(symmetric: Matrix, rows: Matrix) -> Vector:
    """wᵀ A w for each row w. That is most of the work, and A's lower triangle does it in half the products."""
    half = symmetric.copy()
    half.ravel()[:: len(half) + 1] /= 2
    found = np.empty(len(rows))
    for first in range(0, len(rows), _BATCH):
        batch = rows[first : first + _BATCH]
        found[first : first + _BATCH] = np.vecdot(dtrmm(2.0, half.T, batch.T).T, batch)
    return found
