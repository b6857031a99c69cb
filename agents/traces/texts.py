"""Messages as JSON, each serialised once however many agents get or relay it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from zlib import crc32

import orjson

from ...protocols.messages import Message, Relay
from ...protocols.network.mailbox import Send
from ...transport import wire
from ...transport.trace.codec import dumps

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
