"""Picks lines of traces by agent, type and time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from ...model.errors import InputError
from ...transport.trace.reader import Line, Trace

_EARLIEST_DATE, _LATEST_DATE = 10**15, 10**17  # in microseconds: a virtual clock never gets as far as 2001


@dataclass(frozen=True)
class Selection:
    """Empty sets admit all. Types are in lower case, and times in microseconds: since ≤ time < until."""

    agents: frozenset[str] = frozenset()
    types: frozenset[str] = frozenset()
    since: float = -math.inf
    until: float = math.inf

    def lines(self, traces: Sequence[Trace]) -> Iterator[Line]:
        return (line for trace in traces for line in trace.lines() if self.admits(line))

    def admits(self, line: Line) -> bool:
        return (
            bool(line.agent)
            and self.since <= line.time < self.until
            and (not self.agents or line.agent in self.agents)
            and (not self.types or any(name.lower() in self.types for name in types_of(line)))
        )


def types_of(line: Line) -> list[str]:
    """The line's own type, that of its message, and that of the message which a Relay carries."""
    names, message = [line.type], line.fields.get("message")
    while isinstance(message, dict):
        names.append(str(message.get("kind")))
        message = message.get("message")
    return names


def parse_time(text: str, start: int, option: str) -> float:
    """Seconds from `start`, or a date and time, which is in UTC unless it names a zone."""
    try:
        if math.isfinite(seconds := float(text)):
            moment = round(seconds, 6) * 1e6
            return round(moment if moment > _EARLIEST_DATE else start + moment, 0)
    except ValueError:
        pass
    try:
        when = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(
            f'{option} {text}: give seconds from the start of the trace, or a time such as "2026-03-05T23:30".'
        ) from None
    if start < _EARLIEST_DATE:
        raise InputError(f"{option} {text}: a simulation has no dates. Give seconds from its start.")
    return round(when.replace(tzinfo=when.tzinfo or UTC).timestamp() * 1e6)


def time_text(time: int) -> str:
    if not _EARLIEST_DATE < time < _LATEST_DATE:
        return f"{time / 1e6:.3f} s"
    return datetime.fromtimestamp(time / 1e6, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
