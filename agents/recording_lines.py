"""An agent's inputs and outputs as lines of a trace. A recording writes these, and a replay compares them."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import orjson
from pydantic import BaseModel

from ..model.arrays import Array
from ..protocols.messages import Message, Relay, Step
from ..protocols.post import Progress, Send
from ..transport import wire
from ..transport.trace.codec import dumps
from ..transport.trace.format import OPERAND, REJECTION, Json
from .events import Delivery, Epoch, Event, LinkChange, Output

_FIRST_PHASE = "start"


def checksum(payload: bytes) -> str:
    """Of a message in the wire format. It also ties a delivery to the line that sent it."""
    return f"{zlib.crc32(payload):08x}"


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
    text = dumps(fields)
    return b'"type":"%b","check":"%08x",%b\n' % (kind.encode(), zlib.crc32(text), text[1:])


def operand(values: Array) -> bytes:
    """What an agent puts into an exchange or a sum."""
    return checked(OPERAND, {"values": values})


def rejection(error: Exception) -> bytes:
    """The agent would not take an input."""
    return checked(REJECTION, {"reason": str(error)})


class Texts:
    """Names and messages as JSON, shared by the agents of one trace.

    In the simulator the very object that was sent is delivered one tick later, to many agents. So the texts of
    two ticks are kept, and a message is serialised once.
    """

    def __init__(self, agents: Sequence[str]) -> None:
        self.agents = agents
        self.quoted = [orjson.dumps(agent) for agent in agents]
        self._time = 0
        # Holding the message keeps its id from being used again.
        self._sent: dict[int, tuple[Message, bytes]] = {}
        self._sent_before: dict[int, tuple[Message, bytes]] = {}

    def delivery(self, delivery: Delivery) -> bytes:
        peer, message = delivery
        known = self._sent_before.get(id(message)) or self._sent.get(id(message))
        text = known[1] if known else self._message(message, wire.encode(message))
        return b'"type":"Delivery","from":%b,%b' % (self.quoted[peer], text)

    def send(self, send: Send, phase: str, time: int) -> bytes:
        if time != self._time:
            self._time, self._sent_before, self._sent = time, self._sent, {}
        peers, message = send
        payload = wire.encode(message)
        text = self._message(message, payload)
        self._sent[id(message)] = message, text
        to = b",".join([self.quoted[peer] for peer in peers])
        about = to, orjson.dumps(phase), len(payload), text
        return b'"type":"Send","to":[%b],"phase":%b,"bytes":%d,%b' % about

    def _message(self, message: Message, payload: bytes) -> bytes:
        return b'"check":"%b","message":%b}\n' % (checksum(payload).encode(), dumps(message))


class Scribe:
    """Writes the lines of one agent, each from its type on."""

    def __init__(self, texts: Texts) -> None:
        self._texts = texts
        self._phase = _FIRST_PHASE

    def input(self, event: Event) -> bytes:
        if isinstance(event, Delivery):
            return self._texts.delivery(event)
        fields = dict(event)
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
                lines.append(checked(type(output).__name__, dict(output)))
        self._phase = phase
        return lines


def _phase_of(message: Message, senders: str) -> str:
    inner = message.message if isinstance(message, Relay) else message
    if isinstance(inner, Step):
        return senders
    return "map" if hasattr(inner, "request") else "membership"
