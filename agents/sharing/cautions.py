"""What a map from shared records must say of itself. Each follows from the records, so all nodes say the same."""

from collections.abc import Iterator, Sequence

from ...protocols.messages import Summaries
from .coverage import brief_sensors
from .roster import PresentRoster

_LISTED = 10
_NO_USE = "If the readings have times, name them with data.time, or add"  # a summary holds none


def cautions(
    said: Sequence[str], present: PresentRoster, used: Sequence[Summaries], stale: Sequence[int]
) -> Iterator[str]:
    """After what the estimate has `said`."""
    yield from (warning.replace(_NO_USE, "Add") for warning in said)
    agents = present.roster.agents
    if stale:
        yield (
            f"Agent(s) {_listed([agents[each] for each in stale])} have shared nothing of late. Their sensors count "
            "with the readings that they shared last."
        )
    for change in present.clashes[:_LISTED]:
        yield (
            f'Sensor "{change.sensor}" of agent "{agents[change.owner]}" is left out, since another agent has a '
            "sensor of that id. Remove one of the two."
        )
    if brief := [
        present.roster.sensors[present.places[key]] for key in brief_sensors(used) if key in present.places
    ]:
        yield (
            f"The readings of sensor(s) {_listed(brief)} miss much of the time that the others' cover. If "
            "the field changed meanwhile, the map is off near them. With [time] it is not."
        )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + (
        f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    )
