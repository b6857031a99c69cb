"""From the lines of a trace back to events, and where a recorded value differs from what it should be."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from ...model.schema import explain
from ...protocols.messages import Message
from ...transport.trace.format import dumps
from ...transport.trace.reader import Line, Trace
from ..events import Checkpoint, Delivery, Event, LinkChange
from .lines import arrays, checksum, two_sums

NOTHING = "nothing"


class Tolerance(NamedTuple):
    """Two numbers agree within own × their size + field × the largest of their field + absolute.

    With all three zero, their bits must be equal. Whole numbers and texts must always be.
    """

    own: float = 0.0
    field: float = 0.0
    absolute: float = 0.0


class Difference(NamedTuple):
    field: str
    recorded: object
    recomputed: object


def first_difference(
    recorded: Any, recomputed: Any, tolerance: Tolerance, field: str = ""
) -> Difference | None:
    """Both are parsed JSON. Within an array, it is the number that is furthest from agreeing."""
    if isinstance(recomputed, dict) and isinstance(recorded, dict):
        # Numbers that stand side by side, such as the parameters of a mean, count as one field.
        largest = max((abs(item) for item in recomputed.values() if type(item) is float), default=0.0)
        beside = tolerance._replace(absolute=tolerance.absolute + tolerance.field * largest)
        for key in recomputed | recorded:
            pair = recorded.get(key, NOTHING), recomputed.get(key, NOTHING)
            name = f"{field}.{key}" if field else key
            if found := first_difference(*pair, beside if type(pair[1]) is float else tolerance, name):
                return found
        return None
    ours, theirs = _numbers(recomputed), _numbers(recorded)
    if ours is not None and theirs is not None:
        return _in_numbers(theirs, ours, tolerance, field)
    if isinstance(recomputed, list) and isinstance(recorded, list) and len(recorded) == len(recomputed):
        found = (
            first_difference(*pair, tolerance, f"{field}[{place}]")
            for place, pair in enumerate(zip(recorded, recomputed, strict=True))
        )
        return next(filter(None, found), None)
    same = type(recorded) is type(recomputed) and recorded == recomputed
    return None if same else Difference(field, recorded, recomputed)


def index_text(flat: int, shape: tuple[int, ...]) -> str:
    """A place in an array as jq names it, such as [2][0]."""
    return "".join(f"[{index}]" for index in np.unravel_index(flat, shape))


def _numbers(value: Any) -> Any:
    if not isinstance(value, float | int | list | np.ndarray):
        return None
    try:
        array = np.asarray(value)
    except ValueError:  # its rows differ in length
        return None
    return array if array.dtype.kind in "fi" else None


def _in_numbers(recorded: Any, recomputed: Any, tolerance: Tolerance, field: str) -> Difference | None:
    if recorded.shape != recomputed.shape:
        return Difference(f"{field} (its shape)", list(recorded.shape), list(recomputed.shape))
    wrong = (recorded != recomputed) & ~(np.isnan(recorded) & np.isnan(recomputed))
    if not wrong.any():
        return None
    allowed = 0.0
    if recomputed.dtype.kind == "f":
        size = np.where(np.isfinite(recomputed), np.abs(recomputed), 0)
        allowed = tolerance.own * size + tolerance.field * size.max() + tolerance.absolute
    with np.errstate(all="ignore"):
        gap = np.nan_to_num(np.abs(recorded - recomputed.astype(np.float64)), nan=np.inf)
        excess = np.where(wrong, gap - allowed, -np.inf)
    worst = int(np.argmax(excess))
    if excess.flat[worst] <= 0:
        return None
    place = field + index_text(worst, recomputed.shape)
    return Difference(place, recorded.flat[worst].item(), recomputed.flat[worst].item())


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
