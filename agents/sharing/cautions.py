"""What a map from shared records must say of itself. Each follows from the records, so all nodes say the same."""

from collections.abc import Iterator, Sequence
from statistics import median

from ...protocols.messages import Summaries
from .roster import PresentRoster

_LISTED = 10
_SERIES = 4  # readings, from which on a sensor's average stands for a span of time


def cautions(present: PresentRoster, used: Sequence[Summaries], stale: Sequence[int]) -> Iterator[str]:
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
    if brief := _brief(present, used):
        yield (
            f"The readings of sensor(s) {_listed(brief)} cover less than half of the time that the others' do. If "
            "the field changed meanwhile, the map is off near them. With [time] it is not."
        )


def _brief(present: PresentRoster, used: Sequence[Summaries]) -> list[str]:
    counts = [count for record in used for count in record.counts]
    if not counts or median(counts) < _SERIES:
        return []
    longest = max(record.span for record in used)
    numbers = [
        (each.owner, n) for each in used for n in (each.sensors if 2 * each.span < longest else each.brief)
    ]
    return [present.roster.sensors[present.places[key]] for key in numbers if key in present.places]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + (
        f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    )
