"""A batch of covariances to score, laid out so that what they have in common is worked out once."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Matrix
from ...geometry.distances import separation
from ...geometry.space import stretching
from ...settings import Anisotropy
from ..kernels import Covariance, Family, Kernel

_JITTER = 1e-10  # of the sill: keeps a block regular whatever the candidate


class Candidates:
    """Each trial is a covariance, followed by itself with one coordinate after another nudged.

    Every block of A is a mix of a few correlation matrices, plus a diagonal that mixes 1, 1/L_i and the sensor's
    error. `mix` and `noise` hold the weights for each trial. `mix_change` and `noise_change` hold what each nudge
    adds to those, and `nudged` says which of their rows are in use.
    """

    def __init__(self, trials: Sequence[Sequence[Covariance]]) -> None:
        supports: dict[Anisotropy | None, dict[Family, dict[float, int]]] = {}
        for covariance in (each for trial in trials for each in trial):
            for term in _terms(covariance.kernel):
                supports.setdefault(covariance.anisotropy, {}).setdefault(term.family, {})[term.support] = 0
        count = 0
        for columns in (each for families in supports.values() for each in families.values()):
            columns.update({support: count + place for place, support in enumerate(columns)})
            count += len(columns)
        self._shapes = {
            anisotropy: [
                (Kernel(family, 1.0, 1.0), np.array([*each])[:, None, None]) for family, each in kinds.items()
            ]
            for anisotropy, kinds in supports.items()
        }
        self._stretches: dict[Anisotropy, Matrix] = {}

        lengths = np.array([len(trial) for trial in trials])
        mix, noise = (np.zeros((len(trials), lengths.max(), width)) for width in (count, 3))
        for number, trial in enumerate(trials):
            for place, covariance in enumerate(trial):
                for term in _terms(covariance.kernel):
                    mix[number, place, supports[covariance.anisotropy][term.family][term.support]] += (
                        term.variance
                    )
                noise[number, place] = (
                    covariance.nugget + _JITTER * covariance.kernel.sill,
                    covariance.noise,
                    1,
                )
        self.mix, self.noise = mix[:, 0], noise[:, 0]
        self.nudged = np.arange(1, lengths.max()) < lengths[:, None]
        self.pairs = np.triu(self.nudged[:, :, None] & self.nudged[:, None, :])
        self.mix_change, self.noise_change = (
            (weights[:, 1:] - weights[:, :1]) * self.nudged[..., None] for weights in (mix, noise)
        )

    def __len__(self) -> int:
        return len(self.mix)

    def correlations(self, where: Array) -> Array:
        """For each row of positions, the matrices that `mix` weighs."""
        found: list[Array] = []
        for anisotropy, shapes in self._shapes.items():
            stretched = where if anisotropy is None else where @ self._stretch(anisotropy, where.shape[-1])
            a, b = stretched[:, None, :, None], stretched[:, None, None, :]
            distance = separation(a, b)
            for unit, supports in shapes:
                if unit.product and where.shape[-1] > 1:
                    found.append(unit.paired(a / supports[..., None], b / supports[..., None]))
                else:
                    found.append(unit.family.correlation(distance / supports))
        return np.concatenate(found, axis=1)

    def _stretch(self, anisotropy: Anisotropy, size: int) -> Matrix:
        if anisotropy not in self._stretches:
            self._stretches[anisotropy] = stretching(
                size, anisotropy.ratio, anisotropy.angle, anisotropy.vertical
            ).T
        return self._stretches[anisotropy]


def _terms(kernel: Kernel) -> tuple[Kernel, ...]:
    return (kernel,) if kernel.second is None else (kernel, kernel.second)
