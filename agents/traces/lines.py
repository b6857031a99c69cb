"""An agent's inputs and outputs as lines of a trace. A recording writes these, and a replay compares them."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from ...model.arrays import Array
from ...model.schema import stated
from ...protocols.messages import Amendment, Inventory, Message, Relay, Share, Step, Summaries
from ...protocols.network.mailbox import Progress, Send
from ...transport.trace.codec import array_text, dumps
from ...transport.trace.format import OPERAND, REJECTION, Json
from ..events import Delivery, Epoch, Event, LinkChange, Output
from .texts import Texts

_FIRST_PHASE = "start"


def sums(record: BaseModel) -> dict[str, tuple[float, float]]:
    """Of each array of an input, which nothing can recompute. They show which number was changed, if one was."""
    return {name: two_sums(array) for name, array in arrays(record) if array.size}


def two_sums(array: Array) -> tuple[float, float]:
    """Σ vᵢ and Σ i vᵢ, with i counted from 1."""
    flat = np.ravel(array).astype(np.float64)
    return float(flat.sum()), float((flat * np.arange(1, len(flat) + 1)).sum())


def arrays(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray):
        yield path[1:], value
    elif isinstance(value, BaseModel | dict):
        for key, item in dict(value).items():
            yield from arrays(item, f"{path}.{key}")


def ending(kind: str, fields: Json) -> bytes:
    """A line from its type on."""
    return dumps({"type": kind, **fields})[1:] + b"\n"


def checked(kind: str, fields: Json) -> bytes:
    """The line of something computed. Its checksum tells a replay whether it has come to the very same bits."""
    return _with_check(kind, dumps(fields))


def _with_check(kind: str, text: bytes) -> bytes:
    return b'"type":"%b","check":"%08x",%b\n' % (kind.encode(), zlib.crc32(text), text[1:])


def operand(values: Array) -> bytes:
    """What an agent puts into an exchange or a sum."""
    return _with_check(OPERAND, b'{"values":%b}' % array_text(values))


def rejection(error: Exception) -> bytes:
    """The agent would not take an input."""
    return checked(REJECTION, {"reason": str(error)})


class Scribe:
    """Writes the lines of one agent, each from its type on."""

    def __init__(self, texts: Texts) -> None:
        self._texts = texts
        self._phase = _FIRST_PHASE

    def input(self, event: Event) -> bytes:
        if isinstance(event, Delivery):
            return self._texts.delivery(event.peer, event.message)
        fields = dict(stated(event))
        if isinstance(event, LinkChange):
            fields["peer"] = self._texts.agents[event.peer]
        if totals := sums(event):
            fields["sums"] = totals
        return ending(type(event).__name__, fields)

    def outputs(self, outputs: Sequence[Output], time: int) -> list[bytes]:
        lines: list[bytes] = []
        phase = self._phase
        for output in outputs:
            if isinstance(output, Send):
                lines.append(self._texts.send(output, _phase_of(output.message, phase), time))
            elif isinstance(output, Progress):
                phase = output.phase
                lines.append(checked("Progress", output._asdict()))
            else:
                phase = _FIRST_PHASE if isinstance(output, Epoch) else phase
                lines.append(checked(type(output).__name__, stated(output)))
        self._phase = phase
        return lines


def _phase_of(message: Message, senders: str) -> str:
    inner = message.message if type(message) is Relay else message
    if type(inner) is Share or isinstance(inner, Step):  # the first test is the quicker
        return senders
    if isinstance(inner, Summaries | Amendment | Inventory):
        return "share"
    return "map" if hasattr(inner, "request") else "membership"
