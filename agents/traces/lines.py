"""An agent's inputs and outputs as lines of a trace. A recording writes these, and a replay compares them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from zlib import crc32

import numpy as np
import orjson
from pydantic import BaseModel

from ...model.arrays import Array
from ...model.schema import stated
from ...protocols.messages import Amendment, Halt, Inventory, Letter, Message, Relay, Share, Step, Summaries
from ...protocols.network.mailbox import Progress, Send
from ...transport import wire
from ...transport.trace.format import OPERAND, REJECTION, Json, array_text, dumps
from ..events import UNKNOWN, Delivery, Epoch, Event, LinkChange, Output, Report

_ENVELOPES = 100_000


@dataclass(slots=True)
class _Text:
    message: Message  # held, so that its id is not used again
    json: bytes
    size: int  # on the wire
    crc: int
    tail: bytes  # how its lines end


def checksum(message: Message) -> str:
    """Of a message's numbers as bits, not as text. It also ties a delivery to the line that sent it."""
    if isinstance(message, Relay):
        return f"{crc32(_opening(message), crc32(wire.encode(message.message))):08x}"
    return f"{crc32(wire.encode(message)):08x}"


class Texts:
    """Shared by the agents of one trace.

    In the simulator the very object that was sent is delivered one tick later, so the texts of two ticks are
    kept. A relay's envelope is the same at every step.
    """

    def __init__(self, agents: Sequence[str]) -> None:
        self.agents = agents
        self._quoted = [orjson.dumps(agent) for agent in agents]
        self._from = [b'"type":"Delivery","from":%b,' % name for name in self._quoted]
        self._addressed = lru_cache(_ENVELOPES)(self._address)
        self._envelopes: dict[tuple[Any, ...], tuple[bytes, int]] = {}
        self._time = 0
        self._sent: dict[int, _Text] = {}
        self._sent_before: dict[int, _Text] = {}

    def delivery(self, peer: int, message: Message) -> bytes:
        text = self._sent_before.get(id(message)) or self._text(message, {})
        return self._from[peer] + text.tail

    def send(self, send: Send, phase: str, time: int) -> bytes:
        if time != self._time:
            self._time, self._sent_before, self._sent = time, self._sent, {}
        text = self._text(send.message, self._sent)
        return b"%b%d,%b" % (self._addressed(send.peers, phase), text.size, text.tail)

    def _address(self, peers: tuple[int, ...], phase: str) -> bytes:
        to = b",".join([self._quoted[peer] for peer in peers])
        return b'"type":"Send","to":[%b],"phase":%b,"bytes":' % (to, orjson.dumps(phase))

    def _text(self, message: Message, keep: dict[int, _Text]) -> _Text:
        key = id(message)
        text = self._sent.get(key) or self._sent_before.get(key)
        if text is None:
            json, size, crc = self._relay(message, keep) if type(message) is Relay else _plain(message)
            text = _Text(message, json, size, crc, b'"check":"%08x","message":%b}\n' % (crc, json))
        keep[key] = text
        return text

    def _relay(self, relay: Relay, keep: dict[int, _Text]) -> tuple[bytes, int, int]:
        inner, key = self._text(relay.message, keep), tuple(relay.__dict__.values())[:-1]
        if (envelope := self._envelopes.get(key)) is None:
            if len(self._envelopes) >= _ENVELOPES:
                self._envelopes.clear()
            envelope = self._envelopes[key] = _opening(relay), len(wire.encode(relay)) - inner.size
        opening, size = envelope
        return b"%b%b}" % (opening, inner.json), size + inner.size, crc32(opening, inner.crc)


def _plain(message: Message) -> tuple[bytes, int, int]:
    payload = wire.encode(message)
    return dumps(message), len(payload), crc32(payload)


def _opening(relay: Relay) -> bytes:
    """Its JSON up to the message that it carries, which is its last field."""
    return orjson.dumps(relay.__dict__ | {"message": None}).removesuffix(b"null}")


_FIRST_PHASE = "start"


def sums(record: BaseModel) -> dict[str, tuple[float, float]]:
    """Of each array of an input, which nothing can recompute. They show which number was changed, if one was."""
    return {name: two_sums(array) for name, array in arrays(record) if array.size}


def two_sums(array: Array) -> tuple[float, float]:
    """Σ vᵢ and Σ i vᵢ, with i counted from 1. What a reading lacks would swamp the rest, so it counts as 0."""
    flat = np.ravel(array).astype(np.float64)
    flat[np.abs(flat) == abs(UNKNOWN)] = 0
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


def _with_check(kind: str, text: bytes, counted: bytes | None = None) -> bytes:
    return b'"type":"%b","check":"%08x",%b\n' % (kind.encode(), crc32(counted or text), text[1:])


def _report(report: Report) -> bytes:
    """Its check leaves out the texts of notices, which may be reworded from one release to the next."""
    text = counted = dumps(report)
    for notice in report.estimate.notices:
        counted = counted.replace(dumps(notice.text), b"", 1)
    return _with_check("Report", text, counted)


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
            elif isinstance(output, Report):
                lines.append(_report(output))
            else:
                phase = _FIRST_PHASE if isinstance(output, Epoch) else phase
                lines.append(checked(type(output).__name__, stated(output)))
        self._phase = phase
        return lines


def _phase_of(message: Message, senders: str) -> str:
    inner = message.message if type(message) is Relay else message
    if type(inner) is Share or isinstance(inner, Step | Letter | Halt):  # the first test is the quicker
        return senders
    if isinstance(inner, Summaries | Amendment | Inventory):
        return "share"
    return "map" if hasattr(inner, "request") else "membership"
