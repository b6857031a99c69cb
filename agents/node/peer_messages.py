"""Messages between nodes that their agents never see. docs/network/wire.md gives the encoding."""

from typing import Annotated, Self, TypeAlias

from pydantic import ConfigDict, Field, JsonValue, PrivateAttr, model_validator

from ...model.notices.node import reworded
from ...model.notices.notice import Notice
from ...model.schema import Record
from ...protocols.messages import Count
from ...transport.wire import decode_record, encode_record

MARK = b"\xc1"  # the one byte with which no msgpack starts, and so no agent's message
NAMED = 1000  # sensors in one list of a bulletin
FAULTS = 20  # in one bulletin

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


class Fault(Record):
    """A notice as it travels: each node words it for itself."""

    code: str
    data: dict[str, JsonValue]
    _notice: Notice = PrivateAttr()

    @classmethod
    def of(cls, notice: Notice) -> Self:
        return cls(code=notice.code, data=notice.model_extra or {})

    @property
    def notice(self) -> Notice:
        return self._notice

    @model_validator(mode="after")
    def _worded(self) -> Self:
        self._notice = reworded(self.code, self.data)
        return self


class Refused(Record):
    """The furthest recent value of a sensor that was outside `valid_range`, or a `mark` for no reading."""

    sensor: str
    reading: float
    mark: bool
    lasts: bool = True  # the sensor has sent no good reading since


class Bulletin(_Open):
    """To the whole network: what is amiss at one node. The higher version wins, and a healthy node sends none."""

    agent: Count
    version: Count = 0
    faults: Annotated[tuple[Fault, ...], Field(max_length=FAULTS)] = ()  # for every result
    refused: Annotated[tuple[Refused, ...], Field(max_length=NAMED)] = ()
    overdue: _Sensors = ()  # that have missed a few of their usual intervals
    resting: _Sensors = ()  # that pause at this time of day, so that their silence is no fault
    unchanging: _Sensors = ()
    awaited: _Sensors = ()  # that have had no time to report since the node came back


class Call(_Open):
    """For a past map, which `key` names from here on: who has kept which of these estimates?"""

    key: Count
    candidates: Annotated[tuple[tuple[_Text, _Seconds], ...], Field(max_length=8)]  # each one's name and time


class Echo(_Open):
    """Of the sender and all agents behind it: whether each has kept each candidate."""

    key: Count
    keeps: tuple[tuple[Count, tuple[bool, ...]], ...]


class Begin(_Open):
    """These agents are to make that candidate once more."""

    key: Count
    choice: Count
    members: tuple[Count, ...]


class PastLetter(_Open):
    """A message between two of them."""

    key: Count
    sender: Count
    to: Count
    payload: bytes


class End(_Open):
    """It cannot go on, as after a link has broken."""

    key: Count


PastMessage: TypeAlias = Call | Echo | Begin | PastLetter | End
PeerMessage: TypeAlias = Beacon | Bulletin | PastMessage


class _Envelope(_Open):
    """One of its fields is set, which has the name of its kind."""

    beacon: Beacon | None = None
    bulletin: Bulletin | None = None
    call: Call | None = None
    echo: Echo | None = None
    begin: Begin | None = None
    letter: PastLetter | None = None
    end: End | None = None


def pack(message: PeerMessage) -> bytes:
    kind = "letter" if isinstance(message, PastLetter) else type(message).__name__.lower()
    return MARK + encode_record({kind: message})


def is_letter(payload: bytes) -> bool:
    """With no decoding: a past map takes thousands, and they change nothing in the node's state."""
    return payload.startswith(MARK + b"\x81\xa6letter")


def unpack(payload: bytes) -> PeerMessage | None:
    """None for a kind that a later release has added."""
    return next((message for _, message in decode_record(_Envelope, payload[1:]) if message), None)
