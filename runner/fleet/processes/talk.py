"""What a run and its processes say to each other over their pipes. No agent's message goes this way."""

from collections.abc import Iterator
from typing import IO, TypeVar

from pydantic import Field

from ....agents.blueprint import BlueprintRecord
from ....agents.events import Answer, Ask, Observe, Refusal, Report
from ....agents.node.config.settings import AccessSettings
from ....model.schema import Integers, Record
from ....protocols.messages import Failure
from ....transport.wire import decode_record, encode_record


class Start(Record):
    """The first order. `home` has the process of each agent, and `readings` only those of this one's."""

    number: int
    home: Integers
    blueprint: BlueprintRecord
    readings: tuple[tuple[int, Observe], ...]
    plugins: dict[str, str]
    base: str
    access: AccessSettings
    token: bytes
    timeout: float
    trace: str | None
    verbose: bool


class Order(Record):
    """The process confirms `number` once it has acted on the order."""

    number: int = 0
    start: Start | None = None
    ports: tuple[int, ...] | None = None  # of all processes: now the links can come up
    lost: tuple[int, ...] = ()  # processes that died
    asks: tuple[tuple[int, Ask], ...] = ()


class Shown(Record):
    """An agent's output. With none of the four, it has begun a new epoch."""

    agent: int
    report: Report | None = None
    failure: Failure | None = None
    answer: Answer | None = None
    refusal: Refusal | None = None


class Status(Record):
    port: int | None = None
    confirmed: int = 0
    shown: list[Shown] = Field(default_factory=list[Shown])
    progress: tuple[str, int] | None = None
    traffic: tuple[int, int] | None = None  # messages and bytes that its agents have sent
    error: str | None = None
    bad_input: bool = False


R = TypeVar("R", Order, Status)


def name_of(process: int) -> str:
    return f"process-{process + 1}"


def write(pipe: IO[bytes], record: Order | Status) -> None:
    data = encode_record(record)
    pipe.write(len(data).to_bytes(8, "big") + data)
    pipe.flush()


def read(pipe: IO[bytes], kind: type[R]) -> Iterator[R]:
    """Until the other end closes the pipe or dies."""
    while len(head := pipe.read(8)) == 8:
        size = int.from_bytes(head, "big")
        if len(data := pipe.read(size)) < size:
            return
        yield decode_record(kind, data)
