"""A batch of covariances to score, laid out so that what they have in common is worked out once."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Matrix, Vector
from ...geometry.space import stretching
from ...settings import Anisotropy
from ..factor import triangle
from ..kernels import Covariance, Family, Kernel

_JITTER = 1e-10  # of the sill: keeps a block regular whatever the candidate


class Candidates:
    """Each trial is a covariance, followed by itself with one coordinate after another nudged.

    Every block of A is a mix of a few correlation matrices, plus a diagonal that mixes 1, 1/L_i and the sensor's
    error. `mix` and `noise` hold the weights for each trial. `mix_change` and `noise_change` hold what each nudge
    adds to those, and `nudged` says which of their rows are in use.
    """

    def __init__(self, trials: Sequence[Sequence[Covariance]]) -> None:
        shapes: dict[Family, dict[tuple[float, Anisotropy | None], int]] = {}
        for covariance in (each for trial in trials for each in trial):
            for term in _terms(covariance.kernel):
                shapes.setdefault(term.family, {})[term.support, covariance.anisotropy] = 0
        self._families: list[tuple[Family, slice]] = []
        self._lengths: list[tuple[float, Anisotropy | None]] = []
        for family, columns in shapes.items():
            first = len(self._lengths)
            columns.update({shape: first + place for place, shape in enumerate(columns)})
            self._lengths += columns
            self._families.append((family, slice(first, len(self._lengths))))
        self._metrics: Matrix | None = None
        count = len(self._lengths)

        lengths = np.array([len(trial) for trial in trials])
        mix, noise = (np.zeros((len(trials), lengths.max(), width)) for width in (count, 3))
        for number, trial in enumerate(trials):
            for place, covariance in enumerate(trial):
                for term in _terms(covariance.kernel):
                    column = shapes[term.family][term.support, covariance.anisotropy]
                    mix[number, place, column] += term.variance
                noise[number, place] = (
                    covariance.nugget + _JITTER * covariance.kernel.sill,
                    covariance.noise,
                    1,
                )
        self.mix, self.noise = mix[:, 0], noise[:, 0]
        self.count = int(lengths.sum())  # of covariances, nudged or not
        self.nudged = np.arange(1, lengths.max()) < lengths[:, None]
        self.pairs = np.triu(self.nudged[:, :, None] & self.nudged[:, None, :])
        self.mix_change, self.noise_change = (
            (weights[:, 1:] - weights[:, :1]) * self.nudged[..., None] for weights in (mix, noise)
        )

    def __len__(self) -> int:
        return len(self.mix)

    def correlations(self, where: Array) -> Array:
        """The matrices that `mix` weighs, for each row of positions. `where` has the axes first, then the sensors."""
        _, axes, size = where.shape
        pairs = triangle(size)
        offsets = where.take(pairs.first, axis=2) - where.take(pairs.second, axis=2)
        if self._metrics is None:
            self._metrics = np.array([_metric(*shape, axes) for shape in self._lengths])
        one, other = triangle(axes).with_diagonal
        found = self._metrics @ (offsets.take(one, axis=1) * offsets.take(other, axis=1))
        np.sqrt(found, out=found)
        for family, columns in self._families:
            if family.product and axes > 1:
                turns = np.array([_turn(*shape, axes) for shape in self._lengths[columns]])
                found[:, columns] = family.correlation(np.abs(turns @ offsets[:, None])).prod(axis=2)
            else:
                found[:, columns] = family.correlation(found[:, columns])
        return found.take(pairs.places, axis=2)


def _turn(support: float, anisotropy: Anisotropy | None, axes: int) -> Matrix:
    """From an offset to one in supports, along the kernel's axes."""
    if anisotropy is None:
        return np.eye(axes) / support
    return stretching(axes, anisotropy.ratio, anisotropy.angle, anisotropy.vertical) / support


def _metric(support: float, anisotropy: Anisotropy | None, axes: int) -> Vector:
    """r² is a quadratic form in the offset. These are its weights for each product of two coordinates."""
    turn = _turn(support, anisotropy, axes)
    return (turn.T @ turn * (2 - np.eye(axes)))[triangle(axes).with_diagonal]


def _terms(kernel: Kernel) -> tuple[Kernel, ...]:
    return (kernel,) if kernel.second is None else (kernel, kernel.second)
