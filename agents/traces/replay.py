"""Runs the agents' code again on their recorded inputs, and compares what they do with the record.

Each agent gets what it got then, whatever its peers compute now, so any one of them replays alone.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from ...transport.trace import format
from ...transport.trace.codec import dumps
from ...transport.trace.reader import Line, Trace, parse
from ..blueprint import Blueprint
from ..events import Checkpoint, Event, Output
from ..kinds import new_agent
from .compare import NOTHING, Difference, first_difference
from .inputs import Inputs
from .lines import Scribe
from .replayed import Allowance, Divergence, ReplayedAgent, Tally
from .texts import Texts

# Is told of each event or checkpoint that an agent is given, and of what comes of it.
Listener: TypeAlias = Callable[[Line, Event | Checkpoint, Sequence[Output]], None]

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
        self._listener(lead, event, outputs)
        return found + divergences

    def _start(self, line: Line) -> list[Divergence]:
        checkpoint, change = self._inputs.checkpoint(line)
        if checkpoint is not None:
            self._listener(line, checkpoint, ())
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
            self.tally.gaps.append(f"A stretch is missing between {before.start.path} and {line.path}.")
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
