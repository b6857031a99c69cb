"""What a run and its processes say to each other over their pipes. No agent's message goes this way."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, Self, TypeVar

from ....agents.blueprint import BlueprintRecord
from ....agents.events import Ask, Observe
from ....agents.hosts.group import Shown
from ....agents.node.config.settings import AccessSettings
from ....model.errors import FieldmeshError, InputError
from ....model.schema import Integers, Record
from ....transport.wire import decode_record, encode_record


class Assignment(Record):
    """A process's part of a run. `home` has the process of each agent, and `readings` only this one's."""

    number: int
    home: Integers
    readings: tuple[tuple[int, Observe], ...]
    trace: str | None


class Start(Record):
    """What a spawned process is told first, and a forked one has inherited."""

    assignment: Assignment
    blueprint: BlueprintRecord
    plugins: dict[str, str]
    base: str
    access: AccessSettings
    token: bytes
    timeout: float
    verbose: bool


class Order(Record):
    """The process confirms `number` once it has acted on the order."""

    number: int = 0
    ports: tuple[int, ...] = ()  # of all processes: now the links can come up
    lost: tuple[int, ...] = ()  # processes that died
    asks: tuple[tuple[int, Ask], ...] = ()
    last: bool = False


class Status(Record):
    port: int | None = None
    confirmed: int = 0
    shown: Sequence[tuple[int, Shown]] = ()
    progress: tuple[str, int] | None = None
    traffic: tuple[int, int] = (0, 0)  # messages and bytes that its agents have sent
    error: str | None = None
    bad_input: bool = False

    @classmethod
    def of(cls, error: BaseException) -> Self:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        kind = (
            ""
            if isinstance(error, FieldmeshError)
            else f"a process met an unexpected {type(error).__name__}: "
        )
        return cls(error=f"{kind}{error}", bad_input=isinstance(error, InputError))


R = TypeVar("R", Start, Order, Status)


def name_of(process: int) -> str:
    return f"process-{process + 1}"


def write(pipe: IO[bytes], record: Start | Order | Status) -> None:
    """Any thread may call this. If the other end is gone, the end of what it sends will say so."""
    data = encode_record(record)
    with suppress(OSError, ValueError):
        pipe.write(len(data).to_bytes(8, "big") + data)
        pipe.flush()


def read(pipe: IO[bytes], kind: type[R]) -> Iterator[R]:
    """Until the other end closes the pipe or dies."""
    while len(head := pipe.read(8)) == 8:
        size = int.from_bytes(head, "big")
        if len(data := pipe.read(size)) < size:
            return
        yield decode_record(kind, data)
