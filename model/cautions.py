"""Which readings do not suit the model, as told by their histogram. No estimate depends on this."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Indices, Vector
from .notices import readings as said
from .notices.notice import Notice
from .settings import TransformSettings
from .transform import RADIANS_IN_A_TURN, TURN

# A class ends below each of the first, and with each of the second. So 0 to 360 holds both its ends.
_LOWS, _HIGHS = (-TURN, -RADIANS_IN_A_TURN, 0), (RADIANS_IN_A_TURN, TURN)
_CUT = 0.25  # of the readings, beyond the bounds


@lru_cache(8)
def _edges(bounds: tuple[float, float]) -> Vector:
    edges = np.unique([*_LOWS, bounds[0], *np.nextafter([*_HIGHS, bounds[1]], np.inf)])
    return edges[np.isfinite(edges)]


@dataclass(frozen=True, eq=False)
class Histogram:
    """How many readings lie in each of a few fixed classes. Those of several agents add up."""

    settings: TransformSettings
    counts: Indices

    @classmethod
    def of(cls, settings: TransformSettings, readings: ArrayLike = ()) -> Self:
        edges = _edges(settings.limits)
        return cls(settings, np.bincount(edges.searchsorted(readings, "right"), minlength=len(edges) + 1))

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def within(self, low: float, high: float) -> int:
        """The readings from `low` to `high`, which must be ends of classes."""
        first, last = _edges(self.settings.limits).searchsorted([low, high], "right")
        return int(self.counts[first : last + 1].sum())

    def all_within(self, low: float, high: float) -> bool:
        return self.within(low, high) == self.total


def about_range(readings: Histogram) -> list[Notice]:
    """For readings that the scale or the bounds do not suit."""
    settings, total = readings.settings, readings.total
    if settings.scale == "angle":
        if beyond := total - readings.within(-TURN, TURN):
            return [said.beyond_a_turn(beyond, total)]
        if total > 1 and readings.all_within(-RADIANS_IN_A_TURN, RADIANS_IN_A_TURN):
            return [said.radians_as_degrees()]
    elif (outside := total - readings.within(*settings.limits)) > _CUT * total:
        return [said.outside_bounds(outside, total, *settings.limits)]
    return []


def about_map(settings: TransformSettings, histogram: Sequence[int], mean: Vector) -> list[Notice]:
    """What only the one who asked can tell, since it has the map's `mean` at its points.

    A floor that was learnt holds the map up. Without one, the readings cannot tell a temperature from an amount.
    """
    readings = Histogram(settings, np.array(histogram, np.int64))
    mean = mean[np.isfinite(mean)]
    if settings.bounds is not None or not readings.total or not readings.all_within(0, np.inf):
        return []
    if below := np.count_nonzero(mean < -1e-9 * mean.max(initial=0)):
        return [said.below_zero(int(below), len(mean), float(mean.min()))]
    return []
