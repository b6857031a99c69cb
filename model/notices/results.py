"""What a run says of its steps and of its result."""

from collections.abc import Sequence

from .files import some
from .notice import listed, worded


@worded
def stray_dates(readings: int, dates: Sequence[str], sensors: Sequence[str], start: str, end: str) -> str:
    return (
        f"Skipped {readings:,} reading(s) with stray dates, {some(dates)}, of sensor(s) {some(sensors)}. The "
        f"others run from {start} to {end}. To keep them, give data.start and data.end."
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


@worded
def not_left_out(test: str, cause: str) -> str:
    return f"No {test} could be left out: {cause}"


@worded
def out_of_rounds(algorithm: str, rounds: int, error: float) -> str:
    return (
        f'The algorithm "{algorithm}" did not converge in {rounds:,} rounds. The map is that of its last iterate, '
        f'whose z is off by {error:.2g} of its size. Raise solver.rounds, or set solver.algorithm = "direct".'
    )


@worded
def inexact_algorithm(algorithm: str, error: float) -> str:
    return (
        f'The algorithm "{algorithm}" ended with a z that is off by {error:.2g} of its size. The map is that of its '
        "last iterate."
    )
