"""What a run says of its steps and of its result."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

from .files import some
from .notice import listed, worded

# Why sensors that stand out may be sound.
Excuse: TypeAlias = Literal["skewed_peaks", "skewed_troughs", "peaks", "troughs", "directions"]
# What would bring points within reach.

_EXCUSES: dict[Excuse, str] = {
    "skewed_peaks": "The readings are skewed, as rain and pollution are, so these may well be real peaks.",
    "skewed_troughs": "The readings are skewed, so these may well be real troughs.",
    "peaks": "A sensor next to them stands out too, so these may well be real peaks.",
    "troughs": "A sensor next to them stands out too, so these may well be real troughs.",
}


@worded
def stray_dates(readings: int, dates: Sequence[str], sensors: Sequence[str], start: str, end: str) -> str:
    return (
        f"Skipped {readings:,} reading(s) with stray dates, {some(dates)}, of sensor(s) {some(sensors)}. The "
        f"others run from {start} to {end}. To keep them, give data.start and data.end."
    )


@worded
def merged_months(steps: int, first: str, second: str) -> str:
    return (
        f"The readings are monthly, but steps are all of one length. So {steps:,} step(s) hold two months, "
        f'first {first} and {second}. For a step of its own for each month, set time.step = "4w".'
    )


@worded
def summer_time(repeated: Sequence[str], missing: Sequence[str]) -> str:
    hours = [f"the hour from {hour} comes twice" for hour in repeated]
    hours += [f"the hour from {hour} is missing" for hour in missing]
    return (
        f"The times look like those of a local clock with summer time: {'; '.join(sorted(hours)[:4])}. They were "
        'taken as UTC. Name their zone, as in data.timezone = "Europe/Berlin".'
    )


@worded
def partial_result(agents: Sequence[str], sensors: int) -> str:
    return (
        f"The answer is partial: it lacks the {sensors:,} sensor(s) of agents that crashed or were cut off: "
        f"{listed(agents)}."
    )


@worded
def suspect_sensors(
    sensors: Sequence[str], left_out: bool, leave_out: bool, excuse: Excuse | None, better_scale: str | None
) -> str:
    """`left_out` is what became of these sensors, and `leave_out` is the setting."""
    lead = "Left out as suspect" if left_out else "Suspect, far from what their neighbours predict"
    sentences = [f"{lead}: sensor(s) {listed(sensors)}."]
    if excuse in _EXCUSES:
        sentences.append(_EXCUSES[excuse])
        if better_scale is not None:
            sentences.append(f'Try transform.scale = "{better_scale}".')
        if leave_out:
            sentences.append("Set suspects.leave_out = false to keep them.")
    elif excuse is None and not leave_out:
        sentences.append("Set suspects.leave_out = true to estimate without them.")
    return " ".join(sentences)


@worded
def suspect_spans(longest: Sequence[tuple[str, str, str]], spans: int, left_out: bool) -> str:
    """`longest` has a sensor, a start and an end for some of the spans."""
    named = [f"sensor {sensor} from {start} to {end}" for sensor, start, end in longest]
    if spans > len(longest):
        named.append(f"and {spans - len(longest):,} shorter spans, in summary.json")
    if left_out:
        return f"Left out as suspect, stuck or far from what the neighbours predict: {'; '.join(named)}."
    return (
        f"Suspect, stuck or far from what the neighbours predict: {'; '.join(named)}. If these are faults and not "
        "local events, set suspects.leave_out = true to estimate without them."
    )


@worded
def points_out_of_reach(
    beyond: int, points: int, sampled: bool, reach: float, axes: Sequence[str], in_km: bool, remedy: str
) -> str:
    remedies: dict[str, str] = {
        "swap_axes": f"Are {' and '.join(axes[:2])} swapped in the points? That way round, they lie among the sensors.",
        "kernel.support": "Lengthen kernel.support, or leave it out to have it fitted.",
        "kernel.length": "Lengthen kernel.length, or leave it out to have it fitted.",
        "time.terms": "Lengthen a support in time.terms, or leave it out to have it fitted.",
        "check_points": "If that is not as meant, check the points' coordinates and their unit.",
    }
    return (
        f"{'About ' if sampled else ''}{beyond:,} of {points:,} points are out of every sensor's reach, which is "
        f"{reach:.4g}{' km' if in_km else ''}. The map there is only the mean. {remedies[remedy]}"
    )


@worded
def areas_without_data(areas: Sequence[str]) -> str:
    return f"The rasters have no data in the area(s) {some(areas)}, whose cells are empty."


@worded
def areas_partly_covered(areas: Sequence[str], lacking: float) -> str:
    return (
        f"The rasters lack up to {lacking:.1%} of the area(s) {some(areas)}. The averages are over the rest."
    )


@worded
def areas_out_of_reach(areas: Sequence[str]) -> str:
    return (
        f"Most of the area(s) {some(areas)} is out of every sensor's reach, so the average there is little more "
        "than the fitted mean."
    )


@worded
def areas_unresolved(areas: Sequence[str], excess: float) -> str:
    return (
        f"The std of the area(s) {some(areas)} may be too large by {excess:.0%} of itself: they hold more detail "
        "than their nodes resolve. Split them into smaller ones."
    )


@worded
def blocks_not_left_out(cause: str) -> str:
    return f"Whole blocks could not be left out: {cause}"
