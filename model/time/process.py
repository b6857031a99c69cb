"""The terms at some sensors as a linear Gaussian process, whose state holds all that links past and future.

Terms with one kernel in time add up to one *layer*: a value at each sensor, with a second number where that
kernel needs one. The field anywhere else is the layers kriged in space, plus a rest that no reading tells of.
The mean's parameters γ are part of the lasting layer, under a wide prior that `Gamma` takes out again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Matrix, Vector
from ..geometry.sites import Sites
from ..geometry.space import Space
from ..means.linear import LinearMean
from .terms import LASTING, Term, TimeKernel

_NULL = 1e-13  # of the largest eigenvalue: below it lies only rounding
_LEAST_NOISE = 1e-13  # of the variance, so that two sensors at one place with no noise are averaged


@dataclass(frozen=True, eq=False)
class Law:
    """The whole model with its numbers. The filter sees readings less a first guess, `level` + basis · `gamma`."""

    terms: tuple[Term, ...]
    noise: float
    step: float
    space: Space
    mean: LinearMean
    level: float
    gamma: Vector
    sensors: int  # on which the mean's basis is orthonormal

    def guess(self, sites: Sites) -> Vector:
        return self.level + self.mean.basis(sites) @ self.gamma

    def variance(self, *, own: bool) -> float:
        return sum(term.variance for term in self.terms if term.own == own)


class Targets(NamedTuple):
    """Quantities that are `weights` times the head of the state, plus a rest that is independent of it."""

    weights: Matrix
    rest: Vector  # its variance
    rest_with_gamma: Matrix  # its covariance with γ


class Process:
    """The state holds the layers' values, those of the field first, and then the layers' second numbers."""

    def __init__(self, law: Law, sensors: Sites) -> None:
        self.law = law
        self.sensors = sensors
        self.size = size = len(sensors)
        self._positions, self._basis = law.space.positions(sensors), law.mean.basis(sensors)
        variance = law.variance(own=False) + law.variance(own=True)
        self.width = law.sensors * variance  # of the prior on γ
        self.least_noise = _LEAST_NOISE * variance
        self._of_field = list(dict.fromkeys([LASTING, *(term.course for term in law.terms if not term.own)]))
        courses = list(dict.fromkeys([*self._of_field, *(term.course for term in law.terms)]))
        self.layers = len(courses)
        layers = [self._layer(course) for course in courses]
        self._inverses = [
            np.linalg.pinv(each, _NULL, hermitian=True) for each in layers[: len(self._of_field)]
        ]

        self._transition, layer_of = _transition(courses, law.step)
        self.stationary = np.zeros((len(layer_of) * size,) * 2)
        for place, layer in enumerate(layer_of):
            block = slice(place * size, (place + 1) * size)
            self.stationary[block, block] = layers[layer]
        self.innovation = self.stationary - self.moved(self.stationary)
        self.gamma = self.width * self._basis.T @ self._inverses[0]  # γ, as weights on the lasting layer

    def moved(self, array: Array, *, back: bool = False) -> Array:
        """T x for a vector, and T X Tᵀ for a matrix, where T takes the state one step on. `back` uses Tᵀ."""
        transition = self._transition.T if back else self._transition
        left = (transition @ array.reshape(len(transition), -1)).reshape(array.shape)
        if array.ndim == 1:
            return left
        return (transition @ left.reshape(len(array), -1, self.size)).reshape(array.shape)

    def read(self, array: Array) -> Array:
        """H X: what each sensor reads is the sum of the layers' values."""
        return array[: self.layers * self.size].reshape(self.layers, self.size, *array.shape[1:]).sum(axis=0)

    def field_at(self, places: Sites) -> Targets:
        """The field, less the first guess."""
        positions, basis = self.law.space.positions(places)[:, None], self.law.mean.basis(places)
        across = np.zeros((len(self._of_field), len(places), self.size))
        across[0] = self.width * basis @ self._basis.T
        for term in self.law.terms:
            if not term.own:
                across[self._of_field.index(term.course)] += term.paired(positions, self._positions)
        weights = across @ np.array(self._inverses)
        variance = self.law.variance(own=False) + self.width * np.square(basis).sum(axis=1)
        rest = variance - np.einsum("lij,lij->i", weights, across)
        return Targets(np.hstack(list(weights)), rest, self.width * basis - across[0] @ self.gamma.T)

    def _layer(self, course: TimeKernel) -> Matrix:
        terms = [term.among(self._positions) for term in self.law.terms if term.course == course]
        return sum(terms, self.width * self._basis @ self._basis.T * (course == LASTING))


def _transition(courses: list[TimeKernel], step: float) -> tuple[Matrix, list[int]]:
    """How the numbers of one sensor's state move in a step, and the layer that each belongs to."""
    blocks = [course.transition(step) for course in courses]
    layer_of = [*range(len(blocks)), *(layer for layer, block in enumerate(blocks) if len(block) > 1)]
    transition = np.zeros((len(layer_of), len(layer_of)))
    for layer, block in enumerate(blocks):
        places = np.flatnonzero(np.array(layer_of) == layer)
        transition[np.ix_(places, places)] = block
    return transition, layer_of
