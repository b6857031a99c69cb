"""One agent in a replay, from a Start line on: it is given each input again, and held to what it did then."""

from collections import deque
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ...model.arrays import Array
from ...transport.trace import format
from ...transport.trace.format import Json
from ...transport.trace.reader import Line, parse
from ..events import Epoch, Event, Output
from ..kinds import AnyAgent
from .compare import NOTHING, Difference, Tolerance, first_difference
from .lines import Scribe, operand, rejection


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
    gaps: list[str] = field(default_factory=list[str])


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
        theirs = {"type": line.type, **line.fields}
        checks = theirs.pop("check", NOTHING), ours.pop("check")
        allowance, same = self._allowance, checks[0] == checks[1]
        tolerance = allowance.for_copies() if same else allowance.for_rounding(self._largest)
        if (
            line.type == "Progress" and not same
        ):  # a residual is a ratio that falls from one to rounding error
            tolerance = tolerance._replace(absolute=allowance.tolerance)
        message_first = dict(sorted(ours.items(), key=lambda item: item[0] != "message"))
        difference = first_difference(theirs, message_first, tolerance)
        if difference is None and not same and not allowance.tolerance:
            return Difference("check", *checks)
        self._tally.inexact += not same or first_difference(theirs, ours, Tolerance()) is not None
        return difference


def _kind(fields: Json) -> str:
    return fields["message"]["kind"] if "message" in fields else fields["type"]
