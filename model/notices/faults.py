"""Sensors that stand out from their neighbours: faults, and events."""

from collections.abc import Sequence
from typing import NamedTuple

from .notice import listed, worded

NAMED = 5  # faults or events that a notice words one by one


class Excursion(NamedTuple):
    """Of one sensor, at its worst. With `[time]`, from `start` until `end`."""

    sensor: str
    reading: float
    expected: float
    stuck: bool
    start: str | None
    end: str | None


@worded
def faulty_sensors(sensors: Sequence[str], worst: Sequence[Excursion], count: int, left_out: bool) -> str:
    """`count` is that of all excursions, of which those are the worst."""
    told = [
        f"sensor {each.sensor} is stuck at {each.reading:.4g}{_when(each.start, each.end)}"
        if each.stuck
        else f"sensor {each.sensor} reads {each.reading:.4g} where its neighbours give {each.expected:.4g}"
        f"{_when(each.start, each.end)}"
        for each in worst
    ]
    if count > len(worst):
        told.append(f"and {count - len(worst):,} more, in summary.json")
    text = f"{'Left out as faulty' if left_out else 'Suspect, and still used'}: {'; '.join(told)}."
    if not all(each.stuck for each in worst):
        text += " One sensor alone cannot tell a fault from something real at that spot, such as a fire: check it."
    return text


class Spike(NamedTuple):
    sensor: str
    reading: float
    usual: float
    time: str | None


@worded
def spikes(sensors: Sequence[str], latest: Sequence[Spike], count: int, left_out: bool) -> str:
    """`latest` has the last spike of a few of the sensors."""
    told = [
        f"sensor {each.sensor} read {each.reading:.4g}{f' at {each.time}' if each.time else ''} where it usually "
        f"reads {each.usual:.4g}"
        for each in latest
    ]
    if count > len(latest):
        told.append(f"and {count - len(latest):,} more")
    return (
        f"{'Left out as spikes' if left_out else 'Spikes, and still used'}: {'; '.join(told)}. Such a reading is "
        "taken as real once the sensor's next one bears it out."
    )


class Run(NamedTuple):
    """A sensor's latest run of one value, with its `repeats` in all its runs."""

    sensor: str
    reading: float
    start: str
    repeats: int


@worded
def stuck_readings(sensors: Sequence[str], runs: Sequence[Run], left_out: bool) -> str:
    told = [
        f"{each.repeats:,} readings of sensor {each.sensor}, which stuck at {each.reading:.4g} from {each.start}"
        for each in runs
    ]
    if len(sensors) > len(runs):
        told.append(f"and those of {len(sensors) - len(runs):,} more")
    return f"{'Left out as repeats' if left_out else 'Repeats, and still used'}: {'; '.join(told)}."


@worded
def faulty_gateway(
    agent: str, sensors: Sequence[str], off: float, start: str | None, end: str | None, left_out: bool
) -> str:
    return (
        f'All sensors of gateway "{agent}" read about {abs(off):.3g} {"above" if off > 0 else "below"} those next to '
        f"them{_when(start, end)}: {listed(sensors)}. That follows the wiring and not the map, so they are "
        f"{'left out' if left_out else 'suspect, and still used'}. Check its unit, its firmware and its power."
    )


@worded
def gateways_disagree(agents: Sequence[str], off: float, start: str | None, end: str | None) -> str:
    return (
        f'All sensors of gateway "{agents[0]}" read about {off:.3g} above those of "{agents[1]}" next to them'
        f"{_when(start, end)}. With only two gateways neither can be outvoted, so both stay in the map. Unless a wall "
        "parts them, check the unit, the firmware and the power of each."
    )


@worded
def event(sensors: Sequence[str], reading: float, expected: float, start: str | None, end: str | None) -> str:
    """The reading is that of the sensor that stands out most."""
    return (
        f"An event{_when(start, end)}: the adjacent sensors {listed(sensors)} read far "
        f"{'above' if reading > expected else 'below'} those around them, up to {reading:.4g} for {expected:.4g}. "
        "Faults would seldom stand together, so it stays in the map, with a wider band."
    )


@worded
def event_everywhere(sensors: Sequence[str], reading: float, expected: float, start: str) -> str:
    return (
        f"An event since {start}: {len(sensors):,} sensors, which is most, have jumped from about {expected:.4g} to "
        f"about {reading:.4g}, and the map follows them. If that cannot be, check their gateway's unit and power."
    )


@worded
def more_events(count: int) -> str:
    return f"There are {count:,} more events, in summary.json."


def _when(start: str | None, end: str | None) -> str:
    return "" if start is None else f" from {start} to {end}"
