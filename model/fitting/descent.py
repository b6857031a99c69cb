"""Fisher scoring within a trust region, for a function that is dear to call."""

import numpy as np

from ..arrays import Matrix, Vector

_TIE = 1e-6  # values this close are equal: rounding in a sum must not pick the winner
_LATTICE = 256  # points are whole multiples of 1 / 256, so rounding in a sum does not move them
_FIRST_REACH, _LONGEST_REACH = 1.5, 3.0
_DAMPINGS = 2.0 ** np.arange(-20, 40, 0.25)


def first_best(values: Vector) -> int:
    return int(np.argmax(values <= values.min() + _TIE))


def on_lattice(point: Vector) -> Vector:
    return np.round(point * _LATTICE) / _LATTICE


class Descent:
    """Minimises within a box. Evaluate `trial`, give the outcome to `advance`, and repeat while there is `hope`."""

    def __init__(self, start: Vector, low: Vector, high: Vector) -> None:
        self.best = self.trial = np.clip(start, low, high)
        self.value = np.inf
        self.hope = np.inf  # what the next step is expected to gain
        self._low, self._high = low, high
        self._reach = _FIRST_REACH
        self._slope, self._curvature = np.zeros(len(start)), np.zeros((len(start), len(start)))

    def advance(self, value: float, slope: Vector, curvature: Matrix) -> bool:
        """`curvature` is the expected one. True if the trial is the new `best`."""
        step, gain = self.trial - self.best, self.value - value
        length, better = float(np.linalg.norm(step)), gain > _TIE
        if gain < self.hope / 4:
            self._reach = length / 2 if better else length / 3
        elif length > self._reach / 2:
            self._reach = min(2 * self._reach, _LONGEST_REACH)
        if better:
            self._curvature = _with_secant(curvature, step, slope - self._slope)
            self.best, self.value, self._slope = self.trial, value, slope
        self.trial = np.clip(on_lattice(self.best + self._step()), self._low, self._high)
        step = self.trial - self.best
        self.hope = float(-self._slope @ step - step @ self._curvature @ step / 2)
        return better

    def _step(self) -> Vector:
        """The least damped Newton step within reach. A coordinate that would leave the box stops at its side."""
        step, free = np.zeros(len(self.best)), np.full(len(self.best), True)
        while free.any():
            bends, axes = np.linalg.eigh(self._curvature[np.ix_(free, free)])
            slope = (self._slope + self._curvature @ (step * ~free))[free]
            steps = -(slope @ axes) / (bends.clip(0) + _DAMPINGS[:, None])
            step[free] = axes @ steps[np.argmax(np.linalg.norm(steps, axis=1) <= self._reach)]
            inside = step.clip(self._low - self.best, self._high - self.best)
            if (inside == step).all():
                break
            free, step = free & (inside == step), inside
        return step


def _with_secant(curvature: Matrix, step: Vector, change: Vector) -> Matrix:
    """Where the model is wrong, so is the expected curvature. A short step shows the true one along itself."""
    image = curvature @ step
    expected, found = float(step @ image), float(step @ change)
    if step @ step > 1 or not 0.1 * expected < found < 10 * expected:
        return curvature
    return curvature - np.outer(image, image) / expected + np.outer(change, change) / found
