"""What a replay says of a trace, and of the result that it writes from it."""

from .notice import worded


@worded
def cut_off(where: str) -> str:
    return f"{where}. All that comes before the cut was read."


@worded
def missing_stretch(before: str, after: str) -> str:
    return f"A stretch is missing between {before} and {after}."


@worded
def not_recomputed() -> str:
    return "Nothing was recomputed or checked: the result is the recorded one."


@worded
def other_algorithms(trace: str, recorded: int, present: int, release: str) -> str:
    return (
        f"This fieldmesh cannot recompute {trace}: it was recorded with revision {recorded} of the algorithms, "
        f"and this is revision {present}. To check it message by message, install {release}."
    )


@worded
def maps_differ(points: int, typical: float, largest: float, band_ratio: float, written: bool) -> str:
    """`band_ratio` is the width of today's band over that of the recorded one."""
    which = "The result is today's." if written else "The result is the recorded one; --today writes today's."
    return (
        f"On the recorded readings, today's agents give a map that differs from the recorded one by {typical:.3g} "
        f"(root mean square over {points:,} points), and by {largest:.3g} at most. Its 95% band is "
        f"{band_ratio:.3g} times as wide. {which}"
    )


@worded
def not_rerun(cause: str) -> str:
    return f"The result is the recorded one, and today's agents could not be run on its readings: {cause}"


@worded
def part_of_result(reported: int, agents: int, points: int) -> str:
    return (
        f"This is a part of the result: the sensors of {reported:,} of {agents:,} agents, and the {points:,} "
        "points that they were asked about."
    )
