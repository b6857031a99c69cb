"""Chooses lines of a trace, and counts them: messages and bytes, epochs, and the course of convergence."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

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


KEPT_EPOCHS = 1000  # the latest; --since and --until reach the others


@dataclass
class Volume:
    """A message counts once for each peer that it was sent to."""

    messages: int = 0
    bytes: int = 0


@dataclass
class EpochRow:
    """One outcome of an epoch. The pieces of a parted network have one each."""

    key: int
    number: int | None
    time_us: int  # of the first agent's outcome
    agents: int = 0  # that came to this outcome
    rounds: int = 0
    sensors_used: int | None = None
    lost_agents: list[int] = field(default_factory=list[int])
    outcome: str = ""


class Overview:
    """Give it each line with `add`. Its size depends on the number of agents, not on the number of lines."""

    def __init__(self) -> None:
        self.first: int | None = None
        self.last: int | None = None
        self.lines: Counter[str] = Counter()
        self.by_type: defaultdict[str, Volume] = defaultdict(Volume)
        self.by_phase: defaultdict[str, Volume] = defaultdict(Volume)
        self.by_agent: defaultdict[str, Volume] = defaultdict(Volume)
        self.received: Counter[str] = Counter()
        self.retransmissions: Counter[str] = Counter()
        self.crashes: Counter[str] = Counter()
        self.epochs_begun: Counter[str] = Counter()
        self._epochs: dict[tuple[Any, ...], EpochRow] = {}
        self._numbers: dict[str, int] = {}

    @property
    def epochs(self) -> list[EpochRow]:
        return sorted(self._epochs.values(), key=lambda row: row.time_us)

    def add(self, line: Line) -> None:
        self.first = line.time if self.first is None else min(self.first, line.time)
        self.last = line.time if self.last is None else max(self.last, line.time)
        self.lines[line.type] += 1
        sent = self.by_agent[line.agent]
        match line.type:
            case "Delivery":
                self.received[line.agent] += 1
            case "Send":
                self._count(line, sent)
            case "Retransmission":
                self.retransmissions[line.agent] += 1
            case "Crash":
                self.crashes[line.agent] += 1
            case "Start" if "checkpoint" not in line.fields:
                self._begin(line.agent, 0)
            case "Epoch":
                self._begin(line.agent, line.get("number", int))
            case "Report" | "Failure":
                self._conclude(line)
            case _:
                pass

    def _count(self, line: Line, sent: Volume) -> None:
        peers, size = len(line.get("to", list)), line.get("bytes", int)
        for volume in (
            sent,
            self.by_type[" of ".join(types_of(line)[1:])],
            self.by_phase[line.get("phase", str)],
        ):
            volume.messages += peers
            volume.bytes += peers * size

    def _begin(self, agent: str, number: int) -> None:
        self.epochs_begun[agent] += 1
        self._numbers[agent] = number

    def _conclude(self, line: Line) -> None:
        found = _failure(line, self._numbers.get(line.agent)) if line.type == "Failure" else _estimate(line)
        row = self._epochs.setdefault((found.key, line.type, *found.lost_agents), found)
        row.agents += 1
        row.rounds, row.time_us = max(row.rounds, found.rounds), min(row.time_us, line.time)
        if len(self._epochs) > KEPT_EPOCHS:
            del self._epochs[min(self._epochs, key=lambda name: self._epochs[name].time_us)]


def _failure(line: Line, number: int | None) -> EpochRow:
    return EpochRow(line.get("epoch", int), number, line.time, outcome=f"failed: {line.get('reason', str)}")


def _estimate(line: Line) -> EpochRow:
    estimate = line._replace(fields=line.get("estimate", dict))
    return EpochRow(
        key=estimate.get("epoch", int),
        number=estimate.get("number", int),
        time_us=line.time,
        rounds=line.get("rounds", int),
        sensors_used=estimate.get("sensors_used", int),
        lost_agents=[agent for agent in estimate.get("lost_agents", list) if type(agent) is int],
        outcome="converged" if estimate.get("converged", bool) else "did not converge",
    )


class Point(NamedTuple):
    """The latest round and the largest residual that any agent noted at one step."""

    phase: str
    round: int
    residual: float | None


def convergence(lines: Iterable[Line], epoch: int) -> list[Point]:
    """The course of the epoch with that key, step by step."""
    noted: defaultdict[str, list[Line]] = defaultdict(list)  # an agent names its epoch only at the end
    steps: dict[tuple[int, str], Point] = {}
    for line in lines:
        if line.type == "Progress":
            noted[line.agent].append(line)
        elif line.type in ("Start", "Epoch"):
            noted.pop(line.agent, None)
        elif line.type in ("Report", "Failure"):
            key = (_estimate(line) if line.type == "Report" else _failure(line, None)).key
            if key == epoch:
                for note in noted.pop(line.agent, []):
                    _merge(steps, note)
    return [steps[step] for step in sorted(steps, key=lambda step: step[0])]


def _merge(steps: dict[tuple[int, str], Point], note: Line) -> None:
    phase, residual = note.get("phase", str), note.fields.get("residual")
    step = note.get("step", int), phase
    known = steps.get(step, Point(phase, 0, None))
    residuals = [value for value in (known.residual, residual) if isinstance(value, int | float)]
    steps[step] = Point(phase, max(known.round, note.get("round", int)), max(residuals, default=None))
