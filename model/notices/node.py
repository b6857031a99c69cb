"""What a live node says of itself, of its peers and of the network's sensors. Each fault comes with its remedy."""

from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from typing import Any, Literal, ParamSpec, TypeAlias, cast

from pydantic import JsonValue, validate_call

from .notice import Notice, listed, worded

P = ParamSpec("P")
StoreTrouble: TypeAlias = Literal["full", "locked", "damaged", "other"]

STORE_REMEDIES: dict[StoreTrouble, str] = {
    "full": "Free some space on its disk",
    "locked": "Close the program that holds it, or give that a copy",
    "damaged": (
        "Stop the node, and move the file aside with its -wal and -shm: the node then starts an empty one. "
        "`sqlite3 FILE .recover` can save what is left"
    ),
    "other": "Check that its disk has space and is sound, and that this user may write the file and its folder",
}
_FAULTS: dict[str, Callable[..., str]] = {}


def _fault(words: Callable[P, str]) -> Callable[P, Notice]:
    """Declares a notice that a node floods to the others as its code and data, and that each words for itself."""
    _FAULTS[words.__name__] = words
    return worded(words)


def reworded(code: str, data: Mapping[str, JsonValue]) -> Notice:
    """A fault that another node has told of. Raises ValueError if there is no such fault with these data."""
    if code not in _FAULTS:
        raise ValueError(f"no fault has the code {code!r:.60}")
    try:
        return Notice(code=code, text=_checked(code)(**data), **cast(dict[str, Any], data))
    except OverflowError:
        raise ValueError(f"the fault {code} holds a number past all limits") from None


@cache
def _checked(code: str) -> Callable[..., str]:
    return validate_call(_FAULTS[code])


def spoken(seconds: float) -> str:
    """A length of time in round terms."""
    units = (("years", 365.25 * 86_400), ("days", 86_400), ("hours", 3600), ("minutes", 60))
    name, size = next((unit for unit in units if abs(seconds) >= 1.99 * unit[1]), ("seconds", 1))
    digits = 1 if name == "hours" else 0
    return f"{round(abs(seconds) / size, digits):g} {name}"


def moment(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%SZ}"


# Faults of one node, which bear on every result


@_fault
def store_failed(agent: str, path: str, cause: str, trouble: StoreTrouble) -> str:
    return f'At "{agent}": {path}: the store of readings failed: {cause}. {STORE_REMEDIES[trouble]}.'


@_fault
def store_was_empty(agent: str, path: str) -> str:
    return (
        f'At "{agent}": the store {path} was found cut to zero bytes, so the readings that it held are lost and '
        "the node began anew. Check its disk, and restore the file from a backup if you have one."
    )


@_fault
def broker_out_of_reach(agent: str, broker: str, cause: str) -> str:
    return f'At "{agent}": the broker of its readings and results, {broker}, is out of reach: {cause}.'


@_fault
def changes_not_deployed(agent: str, sensors: Sequence[str]) -> str:
    return (
        f'At "{agent}": sensor(s) {listed(sensors)} were added or moved while it shared, and the map has them '
        "only as the config does. Put their positions into the config, and deploy again."
    )


@_fault
def wrong_clock(agent: str, ahead: int) -> str:
    return (
        f'At "{agent}": its clock is {spoken(ahead)} {"ahead of" if ahead > 0 else "behind"} the others\', so it '
        "keeps their time instead. Set that clock."
    )


@_fault
def clocks_differ(agent: str, peers: Sequence[str]) -> str:
    return (
        f'At "{agent}": its clock and that of {listed(peers)} differ, with no third to say which is right. '
        "Check both."
    )


@_fault
def crash_loop(agent: str, peers: Sequence[str], held_off: bool) -> str:
    then = "is held off until it stays up" if held_off else "nobody waits for it"
    return f'At "{agent}": {listed(peers)} keeps going down, as in a crash loop, and {then}. Its log gives the cause.'


@_fault
def twin(agent: str, twin_of: str) -> str:
    return (
        f'At "{agent}": two nodes have the id "{twin_of}". The first keeps its place, and its twin, started later from '
        "a copy of its folder, was told to stop. Give each gateway a folder of its own."
    )


@_fault
def other_revision(agent: str, peer: str, theirs: int, own: int) -> str:
    older = peer if theirs < own else agent
    return (
        f'At "{agent}": no link to "{peer}", which runs revision {theirs} of the algorithms, while "{agent}" runs '
        f'revision {own}. Upgrade fieldmesh on "{older}".'
    )


@_fault
def other_model(agent: str, peer: str) -> str:
    return (
        f'At "{agent}": no link to "{peer}", which has a different model or roster. Give every node its folder '
        "of the latest deploy."
    )


@_fault
def peer_refused(agent: str, peer: str, cause: str) -> str:
    return f'At "{agent}": no link to "{peer}": {cause.rstrip(".")}.'


@_fault
def shifted_times(agent: str, sensors: Sequence[str], ahead: float) -> str:
    return (
        f'At "{agent}": the times of sensor(s) {listed(sensors)} are steadily {spoken(ahead)} '
        f"{'ahead of' if ahead > 0 else 'behind'} their arrival, so their readings miss their window. "
        "Give the source a zone, set the device's clock, or drop time_path."
    )


@_fault
def undated_backlog(agent: str) -> str:
    return (
        f'At "{agent}": a backlog of readings with no time of their own came from the broker. They count as of the '
        "node's last contact with it, and not at all if that is before the window. A time_path dates them."
    )


# A node's own health


@worded
def missing_peers(peers: Sequence[str]) -> str:
    return f"No link to {listed(peers)}. See whether each runs, and what its log says."


@worded
def certificate_ends(owner: str, end: float, expired: bool) -> str:
    return (
        f"The certificate of {owner} {'expired' if expired else 'expires'} on "
        f"{datetime.fromtimestamp(end, UTC):%Y-%m-%d}. Run `fieldmesh deploy` again, copy that folder "
        "out and restart its service. The others can follow later."
    )


@worded
def session_expired(broker: str) -> str:
    return (
        f"The broker {broker} has not kept this node's session, so what devices sent while the node was away is "
        "lost. Have the broker keep sessions for longer, and over its own restarts."
    )


@worded
def history_failed(cause: str) -> str:
    return f"This node keeps no past maps at present. {cause}"


@worded
def clock_jumped() -> str:
    return "This node's clock has jumped, and no peer has confirmed it."


# An estimate and its sensors


@worded
def untimely_window() -> str:
    return "A node with a wrong clock chose this window, so the readings are not the present ones."


@worded
def past_window() -> str:
    return "A program asked for this window, which is a past one, so the map is not the present one."


@worded
def past_map_incomplete(agents: Sequence[str]) -> str:
    return (
        f"This is not the map that was served then: it lacks the readings of {listed(agents)}, which cannot be "
        "reached now, or has not kept them."
    )


@worded
def no_estimate_then(age: int) -> str:
    return f"This node made no estimate near that time. The map is its last before, which was {spoken(age)} old then."


def _of(sensors: Sequence[str], one: str, several: str) -> str:
    return f"Sensor {sensors[0]} {one}" if len(sensors) == 1 else f"Sensors {listed(sensors)} {several}"


@worded
def marks_sent(sensors: Sequence[str], marks: Sequence[float]) -> str:
    said = f"sent {listed([f'{mark:.10g}' for mark in marks])}, which devices send when they have no reading."
    remedy = "If it is real, give a data.valid_range that holds it."
    return f"{_of(sensors, said, said)} That is kept out of the map. {remedy}"


@worded
def out_of_range(sensors: Sequence[str], reading: float) -> str:
    said = f"read outside data.valid_range, as far as {reading:g}. That is kept out of the map."
    return (
        f"{_of(sensors, said, said)} One sensor alone cannot tell a fault from something real at that spot, such as "
        "a fire: check it."
    )


@worded
def event_past_range(sensors: Sequence[str], reading: float) -> str:
    return (
        f"An event: the adjacent sensors {listed(sensors)} read outside data.valid_range, as far as {reading:g}. "
        "Those readings are refused, so the field there is unknown, and its band is wide. Check for something real, "
        "such as a fire."
    )


@worded
def stuck_sensors(sensors: Sequence[str]) -> str:
    return _of(
        sensors,
        "repeats one value while the others change, and may be stuck. Check it.",
        "repeat one value while the others change, and may be stuck. Check them.",
    )


@worded
def silent_sensors(sensors: Sequence[str]) -> str:
    return _of(
        sensors,
        "is silent: it has sent no reading of late. Check the device and its topic.",
        "are silent: they have sent no reading of late. Check the devices and their topics.",
    )


@worded
def many_silent(silent: int, sensors: int) -> str:
    return (
        f"{silent:,} of {sensors:,} sensors have stopped reporting, so the map there rests on old readings. Check "
        "what they share: their power, their radio and their broker."
    )


@worded
def awaited_sensors(sensors: Sequence[str]) -> str:
    return _of(
        sensors,
        "is not in the map yet, since its gateway has only just come back.",
        "are not in the map yet, since their gateway has only just come back.",
    )


# The topic `live.results`


@worded
def node_offline() -> str:
    return "The node has stopped, or has lost the broker."


@worded
def estimate_failed(reason: str) -> str:
    return f"The estimate failed: {reason}"


@worded
def too_many_points() -> str:
    return "The agent has too many sensors for one message. Use `fieldmesh query`."
