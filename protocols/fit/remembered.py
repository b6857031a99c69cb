"""The outcome of a kernel's fit, as the hint carries it to the next estimate: in named numbers."""

from typing import NamedTuple, Self

from ...model.covariance.kernels import Covariance, Family, Kernel
from ...model.settings import Anisotropy


class Remembered(NamedTuple):
    """A family is its place among those tried. What the covariance lacks is −1."""

    digest: float  # of the readings that it holds for
    structure: float
    bound: float
    family: float
    support: float
    variance: float
    noise: float
    nugget: float
    second_family: float = -1
    second_variance: float = -1
    second_support: float = -1
    ratio: float = -1
    angle: float = -1
    vertical: float = -1
    refuted: float = -1  # 1 if the averages ruled out the σ² pooled within sensors

    @classmethod
    def of(cls, hint: dict[str, float]) -> Self:
        return cls._make(hint.get(f"kernel.{name}", -1.0) for name in cls._fields)

    def hint(self) -> dict[str, float]:
        return {f"kernel.{name}": float(value) for name, value in self._asdict().items() if value != -1}

    def holds(self, digest: float, families: tuple[Family, ...]) -> bool:
        whole = min(self.support, self.variance, self.noise, self.nugget, self.family) >= 0
        return digest == self.digest and whole and max(self.family, self.second_family) < len(families)

    def covariance(self, families: tuple[Family, ...]) -> Covariance:
        """With the digits that the summary prints, and no more."""
        kept = self._make(float(f"{value:.8g}") for value in self)
        second, anisotropy = None, None
        if kept.second_family >= 0:
            second = Kernel(families[int(kept.second_family)], kept.second_variance, kept.second_support)
        if kept.ratio > 0:
            vertical = kept.vertical if kept.vertical > 0 else None
            anisotropy = Anisotropy(ratio=kept.ratio, angle=kept.angle, vertical=vertical)
        kernel = Kernel(families[int(kept.family)], kept.variance, kept.support, second)
        return Covariance(kernel, kept.noise, kept.nugget, anisotropy)
