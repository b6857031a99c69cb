"""Everything that one agent can say to another. docs/network/wire.md gives the encoding.

Agents are named by their place in the roster. Sensors are named by their place among those that take part in
the epoch.
"""

from typing import Annotated, Any, Literal, TypeAlias

from pydantic import Field

from ..model.schema import Floats, Integers, Record
from ..model.spikes import Jump

Count = Annotated[int, Field(ge=0, lt=1 << 53, strict=True)]


class Step(Record):
    """Part of a collective operation. All agents count the steps of an epoch alike."""

    epoch: Count
    step: Count
    round: Count  # the length of the chain of messages that this one waited for, and itself


class Share(Step):
    """`exchange`: a row for each of the sender's sensors that the receiver needs."""

    kind: Literal["Share"] = "Share"
    values: Floats


class Partial(Step):
    """`sum`: a subtree's sum on its way up, the total on its way down, or one iterate of gossip."""

    kind: Literal["Partial"] = "Partial"
    values: Floats


class Members(Step):
    """`union`: a set of sensors."""

    kind: Literal["Members"] = "Members"
    values: Integers


class ZQuery(Record):
    """Asks the owner of some sensors for their part of the MAP step."""

    kind: Literal["ZQuery"] = "ZQuery"
    epoch: Count
    request: Count
    sensors: Integers


class ZReply(Record):
    """A row for each sensor asked for: `SensorParts` for one map, and `CellParts` for each step with `[time]`."""

    kind: Literal["ZReply"] = "ZReply"
    epoch: Count
    request: Count
    values: Floats


class Letter(Record):
    """A message of an algorithm. `name` is that of its class, which the receiver must have been given."""

    kind: Literal["Letter"] = "Letter"
    epoch: Count
    reliable: bool
    name: Annotated[str, Field(max_length=200)]
    fields: dict[str, Any]
    arrays: dict[str, Floats]  # those of its fields that are


class Halt(Record):
    """An agent has ended the algorithm for all, or else has used up its own rounds."""

    kind: Literal["Halt"] = "Halt"
    epoch: Count
    converged: bool


Routed: TypeAlias = Letter | Share | ZQuery | ZReply


class Relay(Record):
    """Carries a message past the reach of one link.

    `trail` lists the agents that it passed before this link's sender, the origin first. Each of `routes`
    lists the hops left after this link; an empty one means that the receiver is a destination.
    """

    kind: Literal["Relay"] = "Relay"
    trail: tuple[Count, ...]
    routes: tuple[tuple[Count, ...], ...]
    message: Annotated[Routed, Field(discriminator="kind")]


class Standing(Record):
    """What one agent says of its links. The higher version wins."""

    agent: Count
    version: Count
    down: tuple[Count, ...]


class Renewal(Record):
    """A call to estimate again, on the window that ends at `as_of`, starting from the last answer."""

    number: Count = 0
    caller: Count = 0
    as_of: float | None = None
    hint: dict[str, float] = Field(default_factory=dict[str, float])


class News(Record):
    """Changes to the view of the network. Each change starts an epoch."""

    kind: Literal["News"] = "News"
    standings: tuple[Standing, ...]
    renewal: Renewal | None


class Failure(Record):
    """An agent cannot go on with this epoch, so nobody can."""

    kind: Literal["Failure"] = "Failure"
    epoch: Count
    bad_input: bool
    reason: Annotated[str, Field(max_length=2000)]


_Signed = Annotated[int, Field(gt=-(1 << 53), lt=1 << 53, strict=True)]


class SensorChange(Record):
    """An owner has put a sensor at a new position, or with none has removed it. The later `time` wins."""

    owner: Count
    sensor: Annotated[str, Field(min_length=1, max_length=1000)]
    position: tuple[float, ...] | None
    covariates: dict[str, float]
    time: float


class Amendment(Record):
    """`share`: how one owner's sensors differ from the deployed ones. The higher version wins."""

    kind: Literal["Amendment"] = "Amendment"
    owner: Count
    version: Count
    changes: tuple[SensorChange, ...]
    signature: str = ""


class Summaries(Record):
    """`share`: steps of one owner's table of observations. Each replaces that step of the owner's earlier records.

    The owner wrote it at the window's end `now`, for that window's `call`. Records before the version `base`, and
    steps before `since`, are void. agents/sharing/summaries.py writes and reads the rest.
    """

    kind: Literal["Summaries"] = "Summaries"
    owner: Count
    version: Count
    base: Count
    now: float
    call: Count
    width: Count  # of a step, in milliseconds
    since: _Signed
    steps: tuple[Count, ...]  # counted from `since`, and rising
    sizes: tuple[Count, ...]  # the rows of each step
    places: tuple[Count, ...]  # of each row
    counts: tuple[Annotated[Count, Field(ge=1)], ...]
    # Those of average, scatter, error and censored that `values` holds. The others are zero.
    columns: tuple[Count, ...]
    values: Floats  # parts × rows × columns. A direction has two parts, and all else one.
    scatter: Integers  # of whole sensors, where the rows give none: the upper 32 bits of each float
    rows: Count  # of the whole table
    histogram: tuple[Count, ...]  # of all its readings: each class that holds any, and its count
    jumps: tuple[Jump, ...] = ()  # all of the owner's
    signature: str = ""
    # Each of these is left out unless a row needs it. A row that lacks a number has `events.UNKNOWN` for it.
    positions: Floats | None = None  # rows × coordinates
    quantities: tuple[Count, ...] = ()  # of each row
    covariates: Floats | None = None  # rows × the covariates that a reading may bring


class Inventory(Record):
    """`share`: the peers that the sender has lost, and a digest of each record that it holds."""

    kind: Literal["Inventory"] = "Inventory"
    down: tuple[Count, ...]
    digests: tuple[Count, ...]


Owned: TypeAlias = Amendment | Summaries
# The order gives each its tag on the wire: only append.
Message: TypeAlias = (
    Share | Partial | Members | ZQuery | ZReply | Relay | News | Failure | Owned | Inventory | Letter | Halt
)
