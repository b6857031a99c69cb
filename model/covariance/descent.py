"""Newton's method on a stencil of points, for a function that is dear to call but cheap to call in batches."""

import itertools
from functools import cache

import numpy as np

from ..arrays import Matrix, Vector

_TIE = 1e-6  # values this close are equal: rounding in a sum must not pick the winner
_LATTICE = 32  # steps are whole multiples of width / 32, so rounding in a sum does not move them
_REACH = 2.5  # the longest step, in widths
_WIDEST = 1.5


def first_best(values: Vector) -> int:
    return int(np.argmax(values <= values.min() + _TIE))


@cache
def _stencil(size: int) -> Matrix:
    """The centre, then steps forwards along each axis and each pair of axes, then the same backwards."""
    axes = np.eye(size)
    steps = [*axes, *(a + b for a, b in itertools.combinations(axes, 2))]
    return np.array([np.zeros(size), *steps, *(-step for step in steps)])


class Descent:
    """Minimises within a box. Evaluate `points`, give the values to `advance`, and repeat until `done`.

    The stencil starts wide, which smooths over the small dips that a spherical kernel's likelihood has.
    It may reach past the box; `best` never does.
    """

    def __init__(self, start: Vector, width: Vector, low: Vector, high: Vector, tolerance: float) -> None:
        self.best = self._centre = np.clip(start, low, high)
        self.value = np.inf
        self.done = False
        self._width, self._low, self._high = width, low, high
        self._tolerance = tolerance
        self._settled = False

    @property
    def width(self) -> float:
        return float(self._width.max(initial=0))

    @property
    def points(self) -> Matrix:
        return self._centre + self._width * _stencil(len(self._centre))

    def advance(self, values: Vector) -> int | None:
        """Move on. Gives the number of the point that is the new `best`, if there is one."""
        points = self.points
        inside = ((points >= self._low) & (points <= self._high)).all(axis=1)
        winner = first_best(np.where(inside, values, np.inf))
        gained, overshot = self.value - values[winner], values[winner] > self.value + _TIE
        if gained > _TIE:
            self.best, self.value = points[winner], float(values[winner])
        step, hope = self._newton(values)
        settled = max(gained, 0 if overshot else hope) < self._tolerance
        self.done = (settled and self._settled) or np.ptp(values) < self._tolerance
        self._settled = settled
        if overshot:
            self._centre, self._width = self.best, self._width / 2
        else:
            self._centre = np.clip(self._centre + self._width * step, self._low, self._high)
            self._width = np.minimum(self._width * np.clip(np.abs(step), 0.4, 1.5), _WIDEST)
        return winner if gained > _TIE else None

    def _newton(self, values: Vector) -> tuple[Vector, float]:
        """The step, in widths, that the quadratic through the values suggests, and the gain that it promises."""
        size = len(self._centre)
        forwards, backwards = (values[1:] - values[0]).reshape(2, -1)
        slope, bend = (forwards - backwards)[:size] / 2, forwards + backwards
        hessian = np.diag(bend[:size])
        for pair, (i, j) in enumerate(itertools.combinations(range(size), 2), size):
            hessian[i, j] = hessian[j, i] = (bend[pair] - bend[i] - bend[j]) / 2
        free = np.where(slope > 0, self._centre > self._low, self._centre < self._high)
        curvature, axes = np.linalg.eigh(hessian * np.outer(free, free))
        along = (slope * free) @ axes
        step = -axes @ (along / np.maximum(curvature, np.abs(along) / _REACH + 1e-3))
        room = ((edge - self._centre) / self._width for edge in (self._low, self._high))
        step = np.round(step * _LATTICE) / _LATTICE
        possible = np.clip(step, *room)
        return step, float(-slope @ possible - possible @ hessian @ possible / 2)
