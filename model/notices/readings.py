"""Notices about the readings: their range, their times, and the records in which agents share them."""

from collections.abc import Sequence

from .notice import listed, worded

# The scale and the bounds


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
def below_zero(below: int, points: int, lowest: float) -> str:
    return (
        f"No reading is negative, but the map is at {below:,} of {points:,} points, down to {lowest:.3g}. "
        "If the field cannot be below zero, set transform.bounds = [0, inf]."
    )


@worded
def averages_not_admitted(averages: int, scale: str) -> str:
    lacks = "logarithm" if scale == "log" else "square root"
    return (
        f"{averages:,} average(s) of a sensor's readings have no {lacks}, and are left out. Raise transform.offset, "
        'or set transform.scale = "auto".'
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
