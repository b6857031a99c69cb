"""The colours of a map: their scales, the values that they span, and where the map fades."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..model.arrays import Array, Vector
from ..model.field import BAND
from ..model.settings import TransformSettings
from ..model.transform import Transform
from .frames import thinned
from .scene import Scene, SensorState

# All but the last change steadily in lightness, so they read alike to every eye and in grey print. Directions
# need a ring: it has one light and one dark point, and blue and orange tell its two sides apart.
RAMPS = {
    "mean": ("#2f1a5e", "#35478f", "#25729b", "#1f9a94", "#4fbd77", "#a8d64f", "#f8e531"),
    "std": ("#fbf4d8", "#f9c783", "#ef8d62", "#cf566a", "#96337a", "#55226d", "#1d1440"),
    "chance": ("#d6e9f5", "#ddd0ae", "#eca95b", "#dc7430", "#b3421f", "#74161c"),
    "angle": (
        "#eadfa8",
        "#7fb4d4",
        "#3f6fc0",
        "#3b3187",
        "#2b1533",
        "#7c2440",
        "#bd552f",
        "#e39c4e",
        "#eadfa8",
    ),
}
FAINTEST = 0.12
_FADE = (0.65, 0.98)  # shares of the std that is left with no sensor near
_LOST_BEARING = 60.0  # a std in degrees, at which the band takes in most of the compass
_SAMPLE = 50_000


@dataclass(frozen=True)
class Shading:
    transform: TransformSettings
    low: float
    high: float
    std_high: float
    # The `level_std` at which fading starts and ends; None if no place fades.
    fade: tuple[float, float] | None

    @classmethod
    def of(cls, scene: Scene, mean: Array, std: Array, level_std: Array) -> Self:
        """For these values of the scene's field."""
        transform, known = scene.model.transform, np.isfinite(mean) & np.isfinite(std)
        mean, std, level_std = mean[known], std[known], level_std[known]
        if not len(mean):
            return cls(transform, 0.0, 1.0, 1.0, None)
        blind = _blind_std(scene)
        fade = (_FADE[0] * blind, _FADE[1] * blind) if 0 < _FADE[0] * blind < level_std.max() else None
        if transform.scale == "angle":
            return cls(transform, 0.0, 360.0, float(std.max()) or 1.0, fade)
        # What is faded must not use up the colours, as a trend does far from the sensors.
        clear = level_std < np.mean(fade or np.inf)
        clear = clear if clear.mean() > 0.02 else np.ones(len(std), bool)
        low, high = _span(scene, to_scale(transform, mean[clear]), float(np.median(level_std[clear])))
        low, high = from_scale(transform, np.array([low, high])).tolist()
        return cls(transform, low, high, float(std.max()) or 1.0, fade)

    @property
    def ramps(self) -> dict[str, tuple[str, ...]]:
        mean = RAMPS["angle" if self.transform.scale == "angle" else "mean"]
        return {"mean": mean, "std": RAMPS["std"], "chance": RAMPS["chance"]}

    def strength(self, level_std: Array) -> Array:
        """1 where the sensors say much, falling to nearly 0 where they say nothing."""
        if self.fade is None:
            return np.ones_like(level_std)
        return np.interp(np.nan_to_num(level_std), self.fade, (1, FAINTEST))


def to_scale(transform: TransformSettings, values: Array) -> Array:
    """Colours are spaced evenly on the model's scale. A value below its domain gets the lowest colour."""
    return Transform(transform).forward(values)


def from_scale(transform: TransformSettings, levels: Array) -> Array:
    return levels if transform.scale == "angle" else Transform(transform).unbounded(levels)


def _blind_std(scene: Scene) -> float:
    """The std at which the sensors have said nothing.

    That is the prior's; but less if the readings themselves spread less, and more where a trend says much.
    """
    if scene.model.transform.scale == "angle":
        return _LOST_BEARING
    kernel, time = scene.made.kernel, scene.made.time
    prior = kernel.get("variance", 0) + (kernel.get("second") or {}).get("variance", 0)
    if time is not None:
        prior = sum(term["variance"] for term in time["terms"] if term["space"] not in ("own", "shared"))
    trend = _sample(to_scale(scene.model.transform, scene.field.prior_mean))
    spread = np.ptp(np.quantile(trend, [0.16, 0.84])) / 2 if len(trend) else 0
    blind = float(np.sqrt(prior + spread**2 / 10)) if prior else 0.0
    readings = _readings(scene)
    if time is not None or len(readings) < min(max(0.8 * scene.made.sensors_used, 10), 1_000):
        return blind
    return float(np.clip(readings.std(), 0.6 * np.sqrt(prior), blind))


def _span(scene: Scene, levels: Vector, std: float) -> tuple[float, float]:
    """The range of the colours, on the model's scale. Differences that mean nothing must not look large.

    So it is never narrower than a typical band, and with no spatial structure it spans the readings.
    """
    low, high = levels.min(), levels.max()
    # A peak shows, but a few wild values may not squeeze all others into a few colours.
    if len(levels) > 2_000:
        least, most = np.quantile(_sample(levels), [0.001, 0.999])
        low, high = max(low, 2 * least - most), min(high, 2 * most - least)
    readings = _readings(scene)
    if not scene.made.structure and len(readings):
        least, most = np.quantile(readings, [0.025, 0.975])
        low, high = min(low, least), max(high, most)
    middle = (low + high) / 2
    half = max((high - low) / 2, BAND * std)
    if half <= 1e-12 * abs(middle):  # a flat field that is known exactly: do not paint its rounding errors
        half = 0.01 * abs(middle) or 1
    return float(min(middle - half, low)), float(max(middle + half, high))


def _readings(scene: Scene) -> Vector:
    """On the model's scale. A node knows only some."""
    marks = scene.marks
    return _sample(to_scale(scene.model.transform, marks.reading[marks.state == SensorState.USED]))


def _sample(values: Vector) -> Vector:
    some = values[thinned(len(values), _SAMPLE)]
    return some[np.isfinite(some)]
