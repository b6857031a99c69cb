"""Messages between nodes that their agents never see. docs/network/wire.md gives the encoding."""

from typing import Annotated

from pydantic import ConfigDict, Field

from ...model.schema import Record
from ...protocols.messages import Count
from ...transport.wire import decode_record, encode_record

MARK = b"\xc1"  # the one byte with which no msgpack starts, and so no agent's message
NAMED = 1000  # sensors in one list of a notice

_Text = Annotated[str, Field(max_length=500)]
_Sensors = Annotated[tuple[str, ...], Field(max_length=NAMED)]
_Seconds = Annotated[float, Field(gt=-1e13, lt=1e13)]


class _Open(Record):
    """A later release may add fields."""

    model_config = ConfigDict(extra="ignore")


class Beacon(_Open):
    """To one peer: the first message on a link, and one step in comparing clocks."""

    clock: _Seconds  # as the sender's own clock reads
    jumps: Count = 0  # of that clock
    echo: tuple[_Seconds, Count] | None = None  # `clock` and `jumps` of the beacon that this one answers
    answer: bool = False  # is wanted
    offset: _Seconds = 0.0  # from the sender's clock to the time that most of those around it keep
    votes: Count = 1  # how many keep that time
    steady: bool = True  # the sender's clock has not just jumped, nor been outvoted
    holds: bool = False  # the sender holds the receiver off
    release: _Text | None = None


class Bulletin(_Open):
    """To the whole network: what is amiss at one node. The higher version wins, and a healthy node sends none."""

    agent: Count
    version: Count = 0
    faults: Annotated[tuple[_Text, ...], Field(max_length=20)] = ()  # sentences for every result
    suspects: _Sensors = ()
    wild: _Sensors = ()  # whose readings were kept out of the map
    unchanging: _Sensors = ()
    uneven: _Sensors = ()  # that reported for only part of the window


class _Envelope(_Open):
    beacon: Beacon | None = None
    notice: Bulletin | None = None


def pack(message: Beacon | Bulletin) -> bytes:
    kind = "beacon" if isinstance(message, Beacon) else "notice"
    return MARK + encode_record({kind: message.model_dump(exclude_defaults=True)})


def unpack(payload: bytes) -> Beacon | Bulletin | None:
    """None for a kind that a later release has added."""
    found = decode_record(_Envelope, payload[1:])
    return found.beacon or found.notice
