"""From the lines of a trace back to events, with a check that nobody has changed them since."""

from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from ...model.schema import explain
from ...protocols.messages import Message
from ...transport.trace.codec import dumps
from ...transport.trace.reader import Line, Trace
from ..events import Checkpoint, Delivery, Event, LinkChange
from .compare import Difference, Tolerance, first_difference, index_text
from .lines import arrays, two_sums
from .texts import checksum

# A trace can name these and nothing else.
_MESSAGES: dict[str, type[Message]] = {kind.__name__: kind for kind in get_args(Message)}
_EVENTS: dict[str, Any] = {kind.__name__: kind for kind in get_args(Event)}
_REMEMBERED_BYTES = 1 << 18
_ROUNDING = 1e-13  # of a sum, against the sum of its terms' sizes

R = TypeVar("R", bound=BaseModel)


def record_of(kind: type[R], fields: object, line: Line) -> R:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        raise line.malformed(explain(error)) from None


class Inputs:
    """Each method gives what the line holds, and how that differs from what was once recorded, if it does."""

    def __init__(self, traces: Sequence[Trace], agents: Sequence[str], tolerance: Tolerance) -> None:
        self._traces = traces
        self._numbers = {agent: number for number, agent in enumerate(agents)}
        self._tolerance = tolerance
        self._rounding = _ROUNDING if any(tolerance) else 0.0
        self._sent_by = cache(self._find_sent)
        self._intact: dict[str, tuple[bytes, Message]] = {}  # by their checks
        self._intact_bytes = 0

    def number(self, agent: object, line: Line) -> int:
        if not isinstance(agent, str) or agent not in self._numbers:
            raise line.malformed(f"the roster has no agent {agent!r:.60}.")
        return self._numbers[agent]

    def event(self, line: Line) -> tuple[Event | None, Difference | None]:
        kind = _EVENTS[line.type]
        if kind is Delivery:
            return self._delivery(line)
        fields = {key: value for key, value in line.fields.items() if key != "sums"}
        if kind is LinkChange:
            fields["peer"] = self.number(fields.get("peer"), line)
        event = record_of(kind, fields, line)
        return event, self._changed_array(event, line)

    def checkpoint(self, line: Line) -> tuple[Checkpoint | None, Difference | None]:
        if "checkpoint" not in line.fields:
            return None, None
        checkpoint = record_of(Checkpoint, line.fields["checkpoint"], line)
        return checkpoint, self._changed_array(checkpoint, line, "checkpoint.")

    def _delivery(self, line: Line) -> tuple[Delivery | None, Difference | None]:
        peer, check = self.number(line.fields.get("from"), line), str(line.fields.get("check"))
        known = self._intact.get(check)
        if known is not None and line.text.endswith(known[0]):
            return Delivery(peer, known[1]), None
        message = _message(line)
        found = None if isinstance(message, str) else checksum(message)
        if isinstance(message, str) or found != check:
            return self._changed_delivery(line, peer, message, Difference("check", check, found))
        self._remember(line, check, message)
        return Delivery(peer, message), None

    def _remember(self, line: Line, check: str, message: Message) -> None:
        """Most messages are delivered to many agents in a row, and need to be validated only once."""
        if self._intact_bytes > _REMEMBERED_BYTES:
            self._intact, self._intact_bytes = {}, 0
        self._intact[check] = line.text[max(0, line.text.find(b'"message"')) :], message
        self._intact_bytes += len(line.text)

    def _changed_delivery(
        self, line: Line, peer: int, message: Message | str, mismatch: Difference
    ) -> tuple[Delivery | None, Difference | None]:
        """If the traces hold the line that sent the message, they show what it was."""
        sent = self._sent_by(line.fields["from"]).get(str(mismatch.recorded))
        delivery = None if isinstance(message, str) else Delivery(peer, message)
        if sent is None or isinstance(original := _message(sent), str):
            if isinstance(message, str):
                raise line.malformed(message)
            return delivery, mismatch
        pair = line.fields.get("message"), sent.fields["message"]
        difference = first_difference(*pair, self._tolerance, "message")
        return (delivery, difference) if difference else (Delivery(peer, original), None)

    def _find_sent(self, agent: str) -> dict[str, Line]:
        """Only a changed delivery costs this second pass."""
        lines = (line for trace in self._traces for line in trace.lines(dumps(agent)))
        return {
            str(line.fields.get("check")): line
            for line in lines
            if (line.agent, line.type) == (agent, "Send")
        }

    def _changed_array(self, record: BaseModel, line: Line, prefix: str = "") -> Difference | None:
        kept = line.fields.get("sums", {})
        for name, array in arrays(record):
            try:
                total, moment = map(float, kept.get(name, (0, 0)))
            except (AttributeError, TypeError, ValueError):
                raise line.malformed(f"sums.{name} must be two numbers.") from None
            found, sizes = two_sums(array), two_sums(np.abs(array))
            gaps = np.subtract(found, (total, moment))
            if not (np.abs(gaps) > self._rounding * np.array(sizes)).any():
                continue
            # If one number was changed, the ratio of the two gaps is its place.
            place = gaps[1] / gaps[0] if gaps[0] else 0
            if 0.5 < place < array.size + 0.5 and abs(place - round(place)) < 0.01:
                flat = round(place) - 1
                value = array.flat[flat].item()
                before = total if array.size == 1 else float(f"{value - gaps[0]:.12g}")
                return Difference(prefix + name + index_text(flat, array.shape), value, before)
            return Difference(f"sums.{name}", [total, moment], list(found))
        return None


def _message(line: Line) -> Message | str:
    """The message of a line, or what is wrong with it."""
    kind = _MESSAGES.get(line.kind)
    if kind is None:
        return "it holds no message of a known kind."
    try:
        return kind.model_validate(line.fields["message"])
    except ValidationError as error:
        return f"message.{explain(error)}"
