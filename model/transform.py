"""From readings to the scale that the model describes, and back."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, Vector
from .errors import InputError
from .field import BAND
from .settings import TransformSettings

TURN = 360.0
RADIAN = TURN / (2 * np.pi)  # directions are vectors of this length, so that a small step is a degree


@dataclass(frozen=True)
class Transform:
    settings: TransformSettings

    @property
    def circular(self) -> bool:
        return self.settings.scale == "angle"

    @property
    def quantities(self) -> int:
        """How many `components` a reading has."""
        return 2 if self.circular else 1

    def admits(self, reading: float) -> bool:
        shifted = reading + self.settings.offset
        return {"log": shifted > 0, "sqrt": shifted >= 0}.get(self.settings.scale, True)

    def forward(self, readings: Vector) -> Vector:
        """Readings on the scale. Directions stay in degrees."""
        scale = self.settings.scale
        if scale in ("linear", "angle"):
            return readings
        if len(readings) and not self.admits(lowest := readings.min()):
            lacks, bound = ("logarithm", "above") if scale == "log" else ("square root", "to at least")
            raise InputError(
                f"a reading of {lowest:g} has no {lacks}. Set transform.offset {bound} {0 - lowest:g}, "
                "or leave such readings out with data.valid_range."
            )
        return (np.log if scale == "log" else np.sqrt)(readings + self.settings.offset)

    def components(self, readings: Vector) -> list[Vector]:
        """What may be averaged: the readings on the scale, or the north and east parts of directions."""
        if not self.circular:
            return [self.forward(readings)]
        return [RADIAN * np.cos(readings / RADIAN), RADIAN * np.sin(readings / RADIAN)]

    def errors(self, readings: Vector, errors: Vector) -> Vector:
        """Each reading's own std on the scale: e / x for a logarithm, e / 2√x for a root, and finite near x = 0."""
        shifted = readings + self.settings.offset
        if self.settings.scale == "log":
            return np.sqrt(2 * np.log(np.hypot(shifted, errors) / shifted))
        if self.settings.scale == "sqrt":
            return errors / np.sqrt(np.hypot(4 * shifted, 2 * errors) + 1e-300)
        return errors

    def back(self, level: Array) -> Array:
        """In the user's units, within the bounds."""
        values, bounds = self.unbounded(level), self.settings.limits
        return values if self.settings.bounds is None else values.clip(*bounds)

    def unbounded(self, level: Array) -> Array:
        scale, offset = self.settings.scale, self.settings.offset
        if scale == "log":
            return np.exp(level) - offset
        if scale == "sqrt":
            return np.square(np.maximum(level, 0)) - offset
        return on_compass(level) if self.circular else level

    def band(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """The 95% band in the user's units. That of a direction may pass 0 or 360, so that it holds the mean."""
        if self.circular:
            half = np.minimum(BAND * std, TURN / 2)
            return on_compass(mean) - half, on_compass(mean) + half
        return self.back(mean - BAND * std), self.back(mean + BAND * std)

    def bounded(self, level: Vector) -> Vector:
        """Still on the scale, and within the bounds."""
        if self.settings.bounds is None:
            return level
        low, high = (
            self.forward(np.array([bound]))[0] if self.admits(bound) else -np.inf
            for bound in self.settings.limits
        )
        return level.clip(low, high)

    def difference(self, a: Vector, b: Vector) -> Vector:
        """a − b on the scale: for directions, the shorter way round."""
        return (a - b + TURN / 2) % TURN - TURN / 2 if self.circular else a - b


def on_compass(degrees: Array) -> Array:
    """From 0 up to 360. One remainder would round a tiny negative angle to 360 itself."""
    return degrees % TURN % TURN


def direction(north: Array, east: Array) -> Array:
    return on_compass(RADIAN * np.arctan2(east, north))
