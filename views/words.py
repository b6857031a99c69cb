"""A scene in plain words. A picture travels without its summary, so it must say itself what it shows."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from ..model.clock import Clock, zone_of
from .scene import Scene, SensorState

_TRENDS = {
    "zero": "Zero.",
    "constant": "One level everywhere.",
    "polynomial": "A polynomial in the coordinates.",
    "spline": "A smooth spline.",
    "formula": "The given formula.",
    "poisson": "The solution of a Poisson equation.",
    "heat": "The solution of the heat equation.",
    "plugin": "The user's own model.",
}
_METHODS = {"exact": "Kriging, solved exactly", "neighbours": "Kriging from each place's nearer sensors"}
_SCALES = {
    "log": "Readings were mapped by their logarithm, so the band is wider above than below.",
    "sqrt": "Readings were mapped by their square root, so the band is wider above than below.",
    "angle": "Readings are directions: 360° is 0°.",
    "decibel": "Readings are sound levels: averages are of their energy.",
}
_SCALE_UNITS = {"log": "on the log scale", "sqrt": "on the square-root scale", "angle": "in sine and cosine"}
_SPACES = {"own": "is each sensor's own", "shared": "is the same everywhere"}
_IN_TIME = {"constant": "stays", "daily": "returns each day"}
_MOST_PARAMETERS = 6
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def moment(seconds: float) -> str:
    when = _EPOCH + timedelta(seconds=round(seconds))
    return f"{when:%Y-%m-%d %H:%M:%S}".removesuffix(":00")


def step_name(scene: Scene, time: float) -> str:
    forecast = scene.ahead is not None and time >= scene.ahead
    name = moment(time)
    if (offset := midnight_offset(scene, time)) is not None:
        name = moment(time + offset)[:10]
    return f"{name}, forecast" if forecast else name


def midnight_offset(scene: Scene, time: float) -> float | None:
    """Where the steps are days or months: the seconds by which their zone is ahead of UTC at that time."""
    if scene.made.time is None or not (clock := Clock.of(scene.made.time)).dated:
        return None
    local = (_EPOCH + timedelta(seconds=time)).astimezone(zone_of(clock.zone))
    return (local.utcoffset() or timedelta()).total_seconds()


def many(count: int, noun: str) -> str:
    return f"{count:,} {noun if count == 1 else noun + 's'}"


def subtitle(scene: Scene) -> str:
    """From how many sensors, and of what time."""
    text = f"From {many(scene.made.sensors_used, 'sensor')}"
    if scene.span is None:
        return text
    first, last = (None if each is None else moment(each) for each in scene.span)
    if first is None or last is None or first == last:
        return f"{text}, as of {last} UTC"
    span = f"{first} to {last.removeprefix(first[:11])} UTC"
    if first[11:] == last[11:] == "00:00" and scene.present is None:  # a table of dates
        span = f"{first[:10]} to {last[:10]}"
    return f"{text}, {span}" if scene.field.time is not None else f"{text}: the mean of {span}"


def caveats(scene: Scene) -> list[str]:
    """The gravest reasons for doubt, in a few words each."""
    made = scene.made
    reasons = {
        "partial: some sensors were lost": made.partial,
        "did not converge": not made.converged,
        "no spatial structure was found": not made.structure,
    }
    return [reason for reason, holds in reasons.items() if holds]


def facts(scene: Scene) -> list[tuple[str, str]]:
    """How the map was made, as terms with their explanations."""
    made, scale = scene.made, scene.model.transform.scale
    agents = f", by {many(len(scene.roster.agents), 'agent')}" if scene.roster else ""
    found = {
        "Method": f"{_method(scene)}{agents}.",
        "Sensors": _sensors(scene),
        "Scale": _SCALES.get(scale, ""),
        "Trend": _trend(scene),
        "Pattern": _terms(scene, made.time) if made.time else _pattern(scene),
        "Noise": _noise(scene),
        "Band": "If the model holds, the true field lies within it at 19 places in 20. A reading scatters more.",
    }
    return [(term, text) for term, text in found.items() if text]


def _method(scene: Scene) -> str:
    made = scene.made
    if made.calibration:
        return "Kriging that allows for each sensor's own errors"
    return "A Kalman smoother" if made.time else _METHODS.get(made.method, made.method)


def _sensors(scene: Scene) -> str:
    at_times = sorted({span.sensor for span in scene.marks.spans})
    counts = np.bincount(np.delete(scene.marks.state, at_times), minlength=len(SensorState))
    parts = [f"{counts[state]:,} {state.label}" for state in list(SensorState)[2:] if counts[state]]
    if at_times:
        parts.append(f"{len(at_times):,} {state_name(scene, at_times[0])}")
    text = f"{scene.made.sensors_used:,} used" + (f"; {', '.join(parts)}." if parts else ".")
    if moving := int(scene.moving.sum()):
        text += f" {moving:,} on the move."
    if references := int(scene.references.sum()):
        text += f" The map is of what a reference would read, by {many(references, 'reference')}."
    return text


def state_name(scene: Scene, sensor: int) -> str:
    label = SensorState(scene.marks.state[sensor]).label
    return f"{label} at times" if any(span.sensor == sensor for span in scene.marks.spans) else label


def _trend(scene: Scene) -> str:
    mean, parameters = scene.model.mean, scene.made.hyperparameters
    text = _TRENDS.get(mean.kind, mean.kind)
    taken = [name for name in mean.candidates or () if name in parameters]
    if covariates := [*(mean.covariates or ()), *taken]:
        return f"{text[:-1]}, with a part that follows {', '.join(covariates)}."
    if mean.kind in ("formula", "poisson", "heat", "plugin") and 0 < len(parameters) <= _MOST_PARAMETERS:
        return (
            f"{text[:-1]}, with {', '.join(f'{name} = {value:.4g}' for name, value in parameters.items())}."
        )
    return text


def _pattern(scene: Scene) -> str:
    kernel = scene.made.kernel
    if not scene.made.structure:
        return "None was found: near sensors are no more alike than far ones."
    if not _reach(scene, kernel):
        return ""
    text = (
        f"The field departs from the trend by about {_spread(scene, kernel['variance'])}. That pattern "
        f"{_reach(scene, kernel)} ({kernel['family']} kernel)."
    )
    if second := kernel.get("second"):
        text += f" A finer pattern of {_spread(scene, second['variance'])} {_reach(scene, second)}."
    stretch = kernel.get("anisotropy") or {}
    if stretch.get("ratio", 1) != 1:
        text += f" That is along the bearing {stretch['angle']:.0f}°; across it, {stretch['ratio']:.2g} times as far."
    if stretch.get("vertical", 1) != 1:
        text += f" Up and down it reaches {stretch['vertical']:.2g} times as far."
    return text


def _terms(scene: Scene, time: dict[str, Any]) -> str:
    def term(part: dict[str, Any]) -> str:
        space = _SPACES.get(part["space"]) or _reach(scene, part)
        lasting = _IN_TIME.get(part["time"]) or f"lasts {_lasting(part['scale'])}"
        return f"• About {_spread(scene, part['variance'])}, which {space} and {lasting}."

    return "\n".join(["Readings depart from the trend by the sum of:", *map(term, time["terms"])])


def _noise(scene: Scene) -> str:
    variance = scene.made.noise.get("variance", 0) + scene.made.noise.get("nugget", 0)
    return (
        f"One reading is off by about {_spread(scene, variance)}."
        if variance
        else "Readings are taken as exact."
    )


def _spread(scene: Scene, variance: float) -> str:
    unit = _SCALE_UNITS.get(scene.model.transform.scale, scene.unit)
    return f"{_rounded(variance**0.5)} {unit}".strip()


def _reach(scene: Scene, kernel: dict[str, Any]) -> str:
    """A kernel ends at its support, or fades with no end over its length."""
    if support := kernel.get("support"):
        return f"reaches a distance of {_length(scene, support)}"
    if length := kernel.get("length"):
        return f"fades over a length of {_length(scene, length)}"
    return ""


def _length(scene: Scene, distance: float) -> str:
    return f"{_rounded(distance)} km" if scene.field.points.geographic else _rounded(distance)


def _lasting(seconds: float) -> str:
    sizes = ((86400, "days"), (3600, "hours"), (60, "minutes"))
    size, unit = next((each for each in sizes if seconds >= 2 * each[0]), (1, "seconds"))
    return f"about {_rounded(seconds / size, 2)} {unit}"


def _rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"
