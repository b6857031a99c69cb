"""From readings to the scale that the model describes, and back.

On that scale a value is normal, with a `level` and a `std`. In the readings' unit it is skewed, and cut at the bounds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .arrays import Array, Mask, Vector
from .field import BAND, AtPoints, Field
from .geometry.sites import Sites
from .observations import Observations
from .settings import TransformSettings

TURN = 360.0
RADIAN = TURN / (2 * np.pi)  # directions are vectors of this length, so that a small step is a degree
RADIANS_IN_A_TURN = 6.3  # as it is often rounded
DECIBEL = np.log(10) / 10  # the step that one makes in the logarithm of an energy
_LOUDEST = 900.0  # decibels either way: the energy of a wild reading must stay finite
_REACH = 9.0  # stds, beyond which a normal distribution has no weight that a float could show
_AT_ONCE = 30_000  # values that are cut at a bound: each takes some thirty numbers on the way
_LARGEST_LOG = 150.0  # far from the sensors a trend may run away, and the numbers must stay finite


class Moments(NamedTuple):
    """In the readings' unit."""

    mean: Array
    std: Array


@dataclass(frozen=True)
class Transform:
    """Until an estimate has chosen a scale, "auto" acts as the linear one."""

    settings: TransformSettings

    def on(self, scale: str) -> "Transform":
        """The same offset and bounds, with another scale."""
        return Transform(self.settings.model_copy(update={"scale": scale}))

    def within(self, low: float, high: float | None) -> "Transform":
        return Transform(self.settings.model_copy(update={"bounds": (low, high)}))

    @property
    def circular(self) -> bool:
        return self.settings.scale == "angle"

    @property
    def curved(self) -> bool:
        """Whether the scale has another unit than the readings."""
        return self.settings.scale in ("log", "sqrt")

    @property
    def of_energy(self) -> bool:
        return self.settings.scale == "decibel"

    @property
    def straight(self) -> bool:
        """Whether what is normal on the scale is so in the readings' unit too, and in what is averaged."""
        return not (self.curved or self.of_energy) and self.settings.limits == (-np.inf, np.inf)

    # To the scale

    @property
    def quantities(self) -> int:
        """How many `components` a reading has."""
        return 2 if self.circular else 1

    def components(self, readings: Vector) -> list[Vector]:
        """What is averaged: the readings, their energy, or the north and east parts of directions."""
        if self.circular:
            return [RADIAN * np.cos(readings / RADIAN), RADIAN * np.sin(readings / RADIAN)]
        return [np.exp(DECIBEL * readings.clip(-_LOUDEST, _LOUDEST)) if self.of_energy else readings]

    def variances(self, readings: Vector, errors: Vector) -> Vector:
        """Of the `components` of readings that have these stds."""
        if not self.of_energy:
            return np.square(errors)
        return np.square(self.components(readings)[0]) * np.expm1(np.square(DECIBEL * errors.clip(max=40)))

    def observed(self, rows: Observations) -> Observations:
        """Rows of averaged `components` on the scale. The slope at the average carries their scatter and error over.

        That is 1 / x for a logarithm and 1 / 2√x for a root, flattened where x is no larger than its own error.
        """
        if not (self.curved or self.of_energy):
            return rows
        shifted = np.maximum(rows.average + self.settings.offset, 1e-100)
        variance = rows.error + rows.scatter / np.square(np.maximum(rows.count, 1))
        if self.settings.scale == "sqrt":
            gain = 1 / np.hypot(4 * shifted, 2 * np.sqrt(variance))
        else:
            relative = np.clip(np.sqrt(variance) / shifted, 1e-50, 1e50) ** 2
            gain = np.log1p(relative) / relative / np.square(shifted)
        if self.of_energy:
            level, gain = np.log(shifted) / DECIBEL, gain / DECIBEL**2
        else:
            level = self.forward(rows.average)
        return replace(
            rows,
            average=np.where(rows.count > 0, level, 0),
            scatter=gain * rows.scatter,
            error=gain * rows.error,
        )

    def admits(self, values: Array) -> Mask:
        shifted = values + self.settings.offset
        return shifted > 0 if self.settings.scale == "log" else (shifted >= 0) | (not self.curved)

    def forward(self, values: Array) -> Array:
        """From the readings' unit to the scale. What that does not admit counts as at its very end."""
        if self.settings.scale == "log":
            return np.log(np.maximum(values + self.settings.offset, 1e-100))
        return np.sqrt(np.maximum(values + self.settings.offset, 0)) if self.curved else values

    def log_slope(self, values: Vector) -> Vector:
        """Of `forward`, at these values."""
        if not self.curved:
            return np.zeros(len(values))
        logarithm = np.log(np.maximum(values + self.settings.offset, 1e-100))
        return -np.log(2) - logarithm / 2 if self.settings.scale == "sqrt" else -logarithm

    def difference(self, a: Array, b: Array) -> Array:
        """a − b: for directions, the shorter way round."""
        return (a - b + TURN / 2) % TURN - TURN / 2 if self.circular else a - b

    # Back to the readings' unit

    def field(self, points: Sites, values: Array) -> Field:
        """From an agent's packed `AtPoints`."""
        at = AtPoints.unpack(values)
        mean, std = self.moments(at.mean, at.std)
        lower, upper = self.band(at.mean, at.std)
        reading_lower, reading_upper = self.band(at.mean, at.std_reading)
        return Field(
            points=points,
            prior_mean=self.unbounded(at.prior_mean),
            mean=mean,
            std=std,
            std_plugin=self.moments(at.mean, at.std_plugin).std,
            std_reading=self.moments(at.mean, at.std_reading).std,
            lower=lower,
            upper=upper,
            median=self.back(at.mean),
            reading_lower=reading_lower,
            reading_upper=reading_upper,
            level=at.mean,
            level_std=at.std,
        )

    def back(self, level: Array) -> Array:
        """Within the bounds. It takes each quantile to the same quantile, and so `level` to the median."""
        values = self.unbounded(level)
        return values if self.settings.bounds is None else values.clip(*self.settings.limits)

    def unbounded(self, level: Array) -> Array:
        scale, offset = self.settings.scale, self.settings.offset
        if scale == "log":
            return np.exp(np.minimum(level, 2 * _LARGEST_LOG)) - offset
        if scale == "sqrt":
            return np.square(np.maximum(level, 0)) - offset
        return on_compass(level) if self.circular else level

    def band(self, level: Array, std: Array) -> tuple[Array, Array]:
        """The 95% band. That of a direction may pass 0 or 360, so that it holds the mean."""
        if self.circular:
            half = np.minimum(BAND * std, TURN / 2)
            return on_compass(level) - half, on_compass(level) + half
        return self.back(level - BAND * std), self.back(level + BAND * std)

    def chance_above(self, level: Array, std: Array, threshold: float) -> Array:
        """That `back` of a normal value exceeds the threshold. NaN stays NaN."""
        low, high = self.settings.limits
        if threshold >= high or threshold < low or not self.admits(np.array(threshold)):
            return np.where(np.isnan(level), np.nan, float(threshold < high))
        with np.errstate(over="ignore"):
            return ndtr((level - self.forward(np.array(threshold))) / np.maximum(std, 1e-300))

    def moments(self, level: Array, std: Array) -> Moments:
        """The expected value and the std of `back` of a normal value. Every `mean` of a result comes from here."""
        if self.straight:
            return Moments(self.unbounded(level), std)
        scale, offset, (low, high) = self.settings.scale, self.settings.offset, self.ends
        reach = _REACH * std
        if scale == "log":
            level = np.minimum(level, 2 * _LARGEST_LOG)
            std = np.minimum(std, _LARGEST_LOG**0.5 / 2)
            size = np.exp(level + np.square(std) / 2)
            mean, spread = size - offset, size * np.sqrt(np.expm1(np.square(std)))
            reach = reach + 2 * np.square(std)  # the upper tail weighs more
        elif scale == "sqrt":
            mean = np.square(level) + np.square(std) - offset
            spread = std * np.sqrt(4 * np.square(level) + 2 * np.square(std))
        else:
            mean, spread = level.copy(), std.copy()
        cut = np.flatnonzero((level - reach < low) | (level + reach > high))
        for rows in np.split(cut, range(_AT_ONCE, len(cut), _AT_ONCE)):
            mean.flat[rows], spread.flat[rows] = self._cut_moments(level.flat[rows], std.flat[rows])
        return Moments(mean, spread)

    @property
    def ends(self) -> tuple[float, float]:
        """The levels beyond which `back` no longer changes."""
        start = 0.0 if self.settings.scale == "sqrt" else -np.inf
        bounds = np.array(self.settings.limits)
        low, high = np.where(self.admits(bounds), self.forward(bounds), start).tolist()
        return low, high

    def _cut_moments(self, level: Vector, std: Vector) -> Moments:
        """With the weight beyond each end put on that end. The sums are about the median, which spares digits."""
        with np.errstate(over="ignore"):
            below, above = (((end - level) / np.maximum(std, 1e-300)).clip(-40, 40) for end in self.ends)
        median, offset = self.back(level), self.settings.offset
        if self.settings.scale == "log":
            # ∫ exp(k s z) φ(z) dz = exp(k² s² / 2) Φ(z − k s)
            whole, once, twice = (
                np.exp(k * level + np.square(k * std) / 2) * _between(below - k * std, above - k * std)
                for k in range(3)
            )
            centre = median + offset
            first = once - centre * whole
            second = twice - 2 * centre * once + np.square(centre) * whole
        else:
            powers = [level - median, std]  # of z, in the value less the median
            if self.settings.scale == "sqrt":
                powers = [np.square(level) - offset - median, 2 * level * std, np.square(std)]
            parts = _partial_moments(below, above, 2 * len(powers) - 1)
            first = np.sum([a * parts[i] for i, a in enumerate(powers)], axis=0)
            second = np.sum(
                [a * b * parts[i + j] for i, a in enumerate(powers) for j, b in enumerate(powers)], axis=0
            )
        for end, weight in zip(self.ends, (ndtr(below), ndtr(-above)), strict=True):
            if np.isfinite(end):
                gap = self.back(np.array(end)) - median
                first, second = first + weight * gap, second + weight * np.square(gap)
        mean = (median + first).clip(*self.back(np.array(self.ends)))
        return Moments(mean, np.sqrt(np.maximum(second - np.square(first), 0)))


def _between(low: Vector, high: Vector) -> Vector:
    """Φ(high) − Φ(low), from the nearer tail."""
    side = np.where(low > 0, -1.0, 1.0)
    return side * (ndtr(side * high) - ndtr(side * low))


def _partial_moments(low: Vector, high: Vector, count: int) -> list[Vector]:
    """∫ zᵏ φ(z) dz from `low` to `high`, for k = 0, 1, ... By parts, each follows from the last but one."""
    at_low, at_high = (np.exp(-np.square(end) / 2) / np.sqrt(2 * np.pi) for end in (low, high))
    found = [_between(low, high), at_low - at_high]
    for power in range(2, count):
        at_low, at_high = at_low * low, at_high * high
        found.append((power - 1) * found[-2] + at_low - at_high)
    return found


def on_compass(degrees: Array) -> Array:
    """From 0 up to 360. One remainder would round a tiny negative angle to 360 itself."""
    return degrees % TURN % TURN


def direction(north: Array, east: Array) -> Array:
    return on_compass(RADIAN * np.arctan2(east, north))
