"""Which readings do not suit the model, as told by their histogram. No estimate depends on this."""

import re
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
from .transform import TURN

_RADIANS = 6.3  # a full turn, as it is often rounded
_HALF, _EIGHTH, _RIM = TURN / 2, TURN / 8, TURN / 20
# A class ends below each of the first, and with each of the second. So 0 to 360 holds both its ends.
_LOWS = (
    -TURN,
    -_HALF,
    _EIGHTH - _HALF,
    -_EIGHTH,
    -_RADIANS,
    0,
    _HALF - _EIGHTH,
    _HALF - _RIM,
    TURN - _EIGHTH,
    TURN - _RIM,
)
_HIGHS = (_RADIANS, _EIGHTH, 100, _HALF, _HALF + _EIGHTH, TURN)
_CUT = 0.25  # of the readings, beyond the bounds
_DIRECTION = re.compile(
    r"direction|richtung|bearing|azimuth|heading|(?<![a-z])(wd|wdir|winddir|mwd|drct|dir|aspect)(?![a-z])",
    re.I,
)
_OTHER = re.compile(r"radia|irrad|solar|speed|ratio(?![a-z])", re.I)  # as in "dir_radiation"
_PERCENTAGE = re.compile(r"%|percent|humid|(?<![a-z])rh(?![a-z])", re.I)


@lru_cache(8)
def _edges(bounds: tuple[float, float]) -> Vector:
    edges = np.unique([*_LOWS, bounds[0], *np.nextafter([*_HIGHS, bounds[1]], np.inf)])
    return edges[np.isfinite(edges)]


@dataclass(frozen=True, eq=False)
class Histogram:
    """How many readings lie in each of some twenty fixed classes. Those of several agents add up."""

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

    def turn(self) -> float | None:
        """Where the turn starts that holds all readings, if they can be directions in degrees."""
        return next((start for start in (0.0, -_HALF) if self.all_within(start, start + TURN)), None)

    def at_ends(self) -> int:
        """The readings in the first or in the last eighth of that turn, whichever has fewer."""
        if (start := self.turn()) is None:
            return 0
        return min(self.within(start, start + _EIGHTH - 1), self.within(start + TURN - _EIGHTH, start + TURN))


def gathers_at_north(readings: Histogram) -> bool:
    """Whether the readings lie at both ends of a turn, with few in between."""
    if (start := readings.turn()) is None or not readings.within(start + TURN - _RIM, start + TURN):
        return False
    middle = readings.within(start + _HALF - _EIGHTH, start + _HALF + _EIGHTH)
    # Skewed readings that happen to end near 360 thin out towards the top. Directions grow denser there.
    return readings.at_ends() > max(1 + middle, 0.02 * readings.total)


def about_range(readings: Histogram) -> list[Notice]:
    """For readings that the scale or the bounds do not suit."""
    settings, total = readings.settings, readings.total
    if settings.scale == "angle":
        if beyond := total - readings.within(-TURN, TURN):
            return [said.beyond_a_turn(beyond, total)]
        if total > 1 and readings.all_within(-_RADIANS, _RADIANS):
            return [said.radians_as_degrees()]
    elif (outside := total - readings.within(*settings.limits)) > _CUT * total:
        return [said.outside_bounds(outside, total, *settings.limits)]
    return []


def about_map(
    settings: TransformSettings,
    histogram: Sequence[int],
    told: Sequence[Notice],
    name: str,
    unit: str | None,
    mean: Vector,
) -> list[Notice]:
    """What only the one who asked can add to the notices that the agents have `told`.

    It knows what the readings are called, and has the map's `mean` at its points.
    """
    readings = Histogram(settings, np.array(histogram, np.int64))
    if (
        not readings.total
        or settings.scale == "angle"
        or any(each.code == "like_directions" for each in told)
    ):
        return []
    if readings.turn() is not None and _DIRECTION.search(name) and not _OTHER.search(name):
        return [said.like_directions(radians=readings.all_within(-_RADIANS, _RADIANS))]
    mean = mean[np.isfinite(mean)]
    if settings.bounds is not None or not readings.all_within(0, np.inf):
        return []
    above = np.count_nonzero(mean > 100 + 1e-7)
    if above and readings.all_within(0, 100) and _PERCENTAGE.search(f"{name} {unit}"):
        return [said.above_100_percent(int(above), len(mean), float(mean.max()))]
    if below := np.count_nonzero(mean < -1e-9 * mean.max(initial=0)):
        return [said.below_zero(int(below), len(mean), float(mean.min()), settings.scale)]
    return []
