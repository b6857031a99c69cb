"""Runs the agents' code again on their recorded inputs, and compares what they do with the record.

Each agent gets what it got then, whatever its peers compute now, so any one of them replays alone.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple, TypeAlias

import numpy as np

from ...model.arrays import Array
from ...model.notices import traces as say
from ...model.notices.notice import Notice
from ...transport.trace import format
from ...transport.trace.format import Json, dumps
from ...transport.trace.reader import Line, Trace, parse
from ..blueprint import Blueprint
from ..events import Checkpoint, Epoch, Event, Output
from ..kinds import AnyAgent, new_agent
from .inputs import NOTHING, Difference, Inputs, Tolerance, first_difference
from .lines import Scribe, Texts, operand, rejection


class Divergence(NamedTuple):
    """Where a replay departs from the record. `effect` is the first message or result that this changes."""

    line: Line
    difference: Difference
    effect: "Divergence | None" = None


@dataclass
class Tally:
    """What was replayed. `inexact` counts the lines that agreed only within the tolerance."""

    agents: set[str] = field(default_factory=set[str])
    inputs: int = 0
    outputs: int = 0
    inexact: int = 0
    gaps: list[Notice] = field(default_factory=list[Notice])


class Allowance(NamedTuple):
    """How far numbers may be off. Zero asks for the same bits."""

    tolerance: float

    def for_copies(self) -> Tolerance:
        """Where the checksum shows that rounding is not the cause, each number is held to its own size."""
        return Tolerance(own=1e-3 * self.tolerance)

    def for_rounding(self, largest_operand: float) -> Tolerance:
        """Rounding errors are in proportion to the terms of a sum, however much of them cancels."""
        return Tolerance(field=self.tolerance, absolute=1e-6 * self.tolerance * largest_operand)


class ReplayedAgent:
    """`unfinished` is set if the record lacks some outputs, which is in order only where a trace is cut off."""

    def __init__(
        self, start: Line, agent: AnyAgent, scribe: Scribe, allowance: Allowance, tally: Tally
    ) -> None:
        self.start = start
        self.agent = agent
        self.unfinished: Divergence | None = None
        self.ended = False  # its file was closed
        self._scribe = scribe
        self._allowance = allowance
        self._tally = tally
        self._largest = 0.0  # of the epoch's operands
        self._input = start
        self._operands: deque[Line] = deque()
        self._found: list[Divergence] = []
        agent.witness = self._witness

    def handle(self, line: Line, event: Event, recorded: list[Line]) -> tuple[list[Output], list[Divergence]]:
        self._input, self._found = line, []
        self._operands.extend(each for each in recorded if each.type == format.OPERAND)
        try:
            outputs = self.agent.handle(event)
            texts = self._scribe.outputs(outputs, line.time)
        except Exception as error:
            outputs, texts = list[Output](), [rejection(error)]
        while self._operands:
            self._agrees(self._operands.popleft(), None)
        for pair in zip_longest((each for each in recorded if each.type != format.OPERAND), texts):
            self._agrees(*pair)
        if outputs and isinstance(outputs[-1], Epoch):
            self._largest = 0.0
        self._tally.inputs += 1
        self._tally.outputs += len(texts)
        return outputs, self._found

    def _witness(self, values: Array) -> Array:
        """Go on from the recorded bits. Its peers' messages do not react to this agent's rounding errors, and
        without their correction an iteration multiplies these at every step."""
        self._largest = max(self._largest, float(np.abs(values).max(initial=0)))
        line, text = self._operands.popleft() if self._operands else None, operand(values)
        if not self._agrees(line, text) or line is None or line.text.endswith(text):
            return values
        if line.fields.get("check") == parse(b"{" + text)["check"]:  # these are the bits that were recorded
            return values
        return np.array(line.fields["values"], dtype=values.dtype).reshape(values.shape)

    def _agrees(self, line: Line | None, text: bytes | None) -> bool:
        if line is None:
            extra = Difference("its next output", NOTHING, _kind(parse(b"{%b" % text)))
            self.unfinished = self.unfinished or Divergence(self._input, extra)
            return False
        if text is not None and line.text.endswith(text):
            return True
        difference = self._difference(line, parse(b"{" + text) if text else {"type": NOTHING})
        if difference is not None:
            self._found.append(Divergence(line, difference))
        return difference is None

    def _difference(self, line: Line, ours: Json) -> Difference | None:
        if (_kind(ours), ours["type"]) != (line.kind, line.type):
            return Difference("type", line.kind, _kind(ours))
        theirs, ours = _unworded({"type": line.type, **line.fields}), _unworded(ours)
        checks = theirs.pop("check", NOTHING), ours.pop("check")
        allowance, same = self._allowance, checks[0] == checks[1]
        tolerance = allowance.for_copies() if same else allowance.for_rounding(self._largest)
        if line.type == "Progress" and not same:
            # A residual is a ratio that falls from one to rounding error.
            tolerance = tolerance._replace(absolute=allowance.tolerance)
        message_first = dict(sorted(ours.items(), key=lambda item: item[0] != "message"))
        difference = first_difference(theirs, message_first, tolerance)
        if difference is None and not same and not allowance.tolerance:
            return Difference("check", *checks)
        self._tally.inexact += not same or first_difference(theirs, ours, Tolerance()) is not None
        return difference


def _unworded(fields: Json) -> Json:
    """A notice is its code and its data. Its text may be reworded from one release to the next."""
    try:
        notices = [notice | {"text": ""} for notice in fields["estimate"]["notices"]]
    except (KeyError, TypeError):
        return fields
    return fields | {"estimate": fields["estimate"] | {"notices": notices}}


def _kind(fields: Json) -> str:
    return fields["message"]["kind"] if "message" in fields else fields["type"]


# Is told of each event or checkpoint that an agent is given, and of what comes of it.
Listener: TypeAlias = Callable[[str, Event | Checkpoint, Sequence[Output]], None]

_LEADING = format.INPUTS | {format.START}
_UNSEEN = frozenset({format.OPERAND, "Progress"})  # by peers and users


class Replay:
    """A `tolerance` of zero asks for the same bits."""

    def __init__(
        self, traces: Sequence[Trace], blueprint: Blueprint, tolerance: float, listener: Listener
    ) -> None:
        self.tally = Tally()
        self._traces = traces
        self._blueprint = blueprint
        self._allowance = Allowance(tolerance)
        self._listener = listener
        self._inputs = Inputs(traces, blueprint.roster.agents, self._allowance.for_copies())
        self._texts = Texts(blueprint.roster.agents)
        self._agents: dict[str, ReplayedAgent] = {}

    def run(self, only: str | None = None) -> Divergence | None:
        """The earliest divergence in the files, of any agent or of `only` that one."""
        found = [divergence for trace in self._traces if (divergence := self._run_file(trace, only))]
        return min(found, key=lambda divergence: divergence.line.time, default=None)

    def _run_file(self, trace: Trace, only: str | None) -> Divergence | None:
        cause: Divergence | None = None
        for lead, recorded in _episodes(trace):
            if only is not None and lead.agent not in (only, ""):
                continue
            for divergence in self._play(lead, recorded):
                given = divergence.line is lead and lead.type in _LEADING
                if not given and divergence.line.type not in _UNSEEN:
                    return divergence if cause is None else cause._replace(effect=divergence)
                if cause is None:  # follow this agent, to see what comes of it
                    cause, only = divergence, lead.agent
        return cause

    def _play(self, lead: Line, recorded: list[Line]) -> list[Divergence]:
        if not lead.agent:
            return self._end(lead) if lead.type == format.END else []
        if lead.type == format.START:
            return self._start(lead)
        agent = self._agents.get(lead.agent)
        if agent is None:
            raise lead.malformed(f'no Start line of agent "{lead.agent}" comes before it.')
        if agent.unfinished is not None:
            return [agent.unfinished]
        if lead.type not in format.INPUTS:
            return [Divergence(lead, Difference("type", lead.kind, NOTHING))]
        event, change = self._inputs.event(lead)
        found = [Divergence(lead, change)] if change else []
        if event is None:
            return found
        outputs, divergences = agent.handle(lead, event, recorded)
        self._listener(lead.agent, event, outputs)
        return found + divergences

    def _start(self, line: Line) -> list[Divergence]:
        checkpoint, change = self._inputs.checkpoint(line)
        if checkpoint is not None:
            self._listener(line.agent, checkpoint, ())
            change = change or self._joins_badly(line)
        agent = new_agent(self._blueprint, self._inputs.number(line.agent, line), checkpoint)
        self._agents[line.agent] = ReplayedAgent(
            line, agent, Scribe(self._texts), self._allowance, self.tally
        )
        self.tally.agents.add(line.agent)
        return [Divergence(line, change)] if change else []

    def _joins_badly(self, line: Line) -> Difference | None:
        """A rotated file must begin in the state that the one before it ends in."""
        before = self._agents.get(line.agent)
        if before is None:
            return None
        earlier, later = before.start.fields, line.fields
        follows = earlier.get("born_us") == later.get("born_us") and isinstance(earlier.get("piece"), int)
        if not (before.ended and follows and later.get("piece") == earlier["piece"] + 1):
            self.tally.gaps.append(say.missing_stretch(str(before.start.path), str(line.path)))
            return None
        state = parse(dumps(before.agent.checkpoint()))
        return first_difference(later["checkpoint"], state, self._allowance.for_rounding(0), "checkpoint")

    def _end(self, line: Line) -> list[Divergence]:
        ending = [
            agent for agent in self._agents.values() if agent.start.path == line.path and not agent.ended
        ]
        for agent in ending:
            agent.ended = True
        return [agent.unfinished for agent in ending if agent.unfinished is not None]


def _episodes(trace: Trace) -> Iterator[tuple[Line, list[Line]]]:
    """Each line that is not an output, with the outputs that follow it."""
    lead: Line | None = None
    outputs: list[Line] = []
    for line in trace.lines():
        if line.type in format.NOTES:
            continue
        if lead and lead.type in format.INPUTS and line.agent == lead.agent and line.type not in _LEADING:
            outputs.append(line)
            continue
        if lead:
            yield lead, outputs
        lead, outputs = line, []
    if lead:
        yield lead, outputs
