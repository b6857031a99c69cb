"""Notices about the readings: their range, their times, and the records in which agents share them."""

from collections.abc import Sequence

from .notice import listed, worded

# The scale and the bounds


@worded
def like_directions(radians: bool = False) -> str:
    if radians:
        return (
            "The readings look like directions in radians. Taken as plain numbers, 6.2 and 0.1 average to 3.15. "
            'If they are directions, convert them to degrees and set transform.scale = "angle".'
        )
    return (
        "The readings look like directions in degrees. Taken as plain numbers, 359 and 1 average to 180. "
        'If they are directions, set transform.scale = "angle".'
    )


@worded
def beyond_a_turn(beyond: int, readings: int) -> str:
    return (
        f"{beyond:,} of {readings:,} readings are beyond a full turn, and count as directions all the same. If they "
        "are codes, as for a variable wind, set data.valid_range = [0, 360]."
    )


@worded
def radians_as_degrees() -> str:
    return 'No reading is beyond 2π, but transform.scale = "angle" takes degrees. Convert radians first.'


@worded
def outside_bounds(outside: int, readings: int, low: float, high: float) -> str:
    return (
        f"{outside:,} of {readings:,} readings lie outside transform.bounds = [{low:g}, {high:g}], where the map is "
        "cut off: check the bounds."
    )


@worded
def below_zero(below: int, points: int, lowest: float, scale: str) -> str:
    root = ', and for skewed readings such as rain also transform.scale = "sqrt"' if scale == "linear" else ""
    return (
        f"No reading is negative, but the map is at {below:,} of {points:,} points, down to {lowest:.3g}. "
        f"If the field cannot be below zero, set transform.bounds = [0, inf]{root}."
    )


@worded
def above_100_percent(above: int, points: int, highest: float) -> str:
    return (
        f"No reading is above 100, but the map is at {above:,} of {points:,} points, up to {highest:.4g}. "
        "If the field is a percentage, set transform.bounds = [0, 100]."
    )


@worded
def below_plain_mean(scale: str, share: float) -> str:
    return (
        f"Each sensor's readings are averaged on the {scale} scale, which gives about {share:.0%} of their plain "
        'mean. So the map shows a typical reading. For a mean or a total, set transform.scale = "linear" and '
        "transform.bounds = [0, inf]."
    )


# One map of readings that have times


@worded
def common_time_effect(share: float) -> str:
    return (
        f"The readings rise and fall together: that makes up {min(share, 0.99):.0%} of their scatter in time. The map "
        'is their mean over the whole span. For a map of each step, add [time] with step = "auto".'
    )


@worded
def records_apart() -> str:
    return (
        "The field changes with time, and some sensors' records end before the others begin. So a difference between "
        "them may be one of time, not of place. Set data.start and data.end to a span that they share."
    )


@worded
def long_break(share: float) -> str:
    return f"No sensor reported for {min(share, 0.99):.0%} of the span. The map's mean leaves that time out."


@worded
def partial_records(partial: int, sensors: int) -> str:
    return (
        f"{partial:,} of {sensors:,} sensors cover only part of the span, and places differ in how they change "
        "with time. So the means of those sensors over the span are rough, and the map may be off where they stand "
        "together. Add [time], or set data.start and data.end to a span that all share."
    )


@worded
def visited_in_turn(share: float) -> str:
    return (
        "The places were visited one after another, and the readings go with their times: those account for "
        f"{min(share, 0.99):.0%} of the variance. If the field changes with time, the map shows that as a "
        "pattern in place. Add a sensor that logs throughout, or set data.start and data.end to a shorter span."
    )


# Shared records


@worded
def stale_records(agents: Sequence[str]) -> str:
    return (
        f"Agent(s) {listed(agents)} have shared nothing of late. Their sensors count with the readings that they "
        "shared last."
    )


@worded
def sensor_id_taken(sensor: str, agent: str) -> str:
    return (
        f'Sensor "{sensor}" of agent "{agent}" is left out, since another agent has a sensor of that id. Remove one '
        "of the two."
    )
