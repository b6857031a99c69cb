"""The trace of `fieldmesh run`: what the agents did, and what it takes to write the run's files again."""

import dataclasses
import heapq
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from operator import itemgetter
from pathlib import Path

from ...agents.traces.lines import ending
from ...agents.traces.recorder import Recorder, header
from ...files.outputs.formats import OutputSettings
from ...model.errors import InputError, RunError
from ...model.notices.notice import Notice
from ...model.schema import Record
from ...model.settings import FormulaText
from ...transport.memory import Traffic
from ...transport.trace import format
from ...transport.trace.format import Json
from ...transport.trace.reader import Trace
from ...transport.trace.writer import TraceWriter, numbered
from ..fleet.responses import Responses
from ..job import Job

_OPENING = b'{"time_us":'


class RunRecord(Record):
    """The header's `run`. It names no file, host or credential."""

    points: int
    grid: tuple[int, ...] | None
    quantity: str
    truth: FormulaText | None
    notes: tuple[str, ...]
    notices: tuple[Notice, ...]
    output: OutputSettings
    unit: str = ""
    cleaned: dict[str, int] = {}  # noqa: RUF012  (pydantic copies it)
    blank: tuple[int, ...] = ()
    areas: int = 0


def _run_record(job: Job) -> Json:
    settings = job.config.settings
    record = RunRecord(
        points=len(job.points),
        grid=job.grid,
        quantity=job.data.name,
        truth=job.data.truth,
        notes=job.data.notes,
        notices=tuple(job.notices),
        output=settings.output,
        unit=job.data.unit,
        cleaned=dict(job.data.cleaned),
        blank=() if job.blank is None else tuple(job.blank.tolist()),
        areas=len(job.areas or ()),
    )
    return record.model_dump()


@contextmanager
def trace_simulation(job: Job, path: Path) -> Generator[Recorder]:
    _spare_other_files(path)
    with Recorder(path, job.blueprint, run=_run_record(job)) as recorder:
        yield recorder
    if recorder.failure is not None:
        raise RunError(recorder.failure)


@contextmanager
def trace_processes(job: Job, path: Path, count: int) -> Generator[list[Path]]:
    """A file for the Recorder of each process. Leave once all have ended: their files then become one."""
    _spare_other_files(path)
    name = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    parts = [numbered(name, f"part{number}") for number in range(1, count + 1)]
    _write(TraceWriter(path), [header(job.blueprint, _run_record(job))])  # its thread ends before any fork
    for part in parts:
        part.unlink(missing_ok=True)
    try:
        yield parts
    finally:
        _append(path, _merged(parts))
        for part in parts:
            part.unlink(missing_ok=True)


def note_result(path: Path, responses: Responses, traffic: Traffic) -> None:
    """Add to a closed trace which of its epochs the run gave as its result, and what crossed the links."""
    estimate = responses.estimate
    requests = [ask.request for ask, _ in responses.answers]
    fields = {
        "epoch": estimate.epoch,
        "lost_agents": estimate.lost_agents,
        "first_request": min(requests, default=0),
        "traffic": dataclasses.asdict(traffic),
    }
    _append(path, [b"{" + ending(format.RESULT, fields)])


def _spare_other_files(path: Path) -> None:
    """In `run --trace a.csv b.csv`, the first table would be lost."""
    if path.suffix.lower() in (".jsonl", ".gz") or not path.is_file() or not path.stat().st_size:
        return
    try:
        Trace(path)
    except InputError:
        raise InputError(
            f"--trace {path} would replace a file that is no trace. Choose another name."
        ) from None


def _append(path: Path, lines: Iterable[bytes]) -> None:
    _write(TraceWriter(path, append=True), lines)


def _write(writer: TraceWriter, lines: Iterable[bytes]) -> None:
    with closing(writer):
        for line in lines:
            writer.write(line)
    if writer.failure is not None:
        raise RunError(writer.failure)


def _merged(parts: list[Path]) -> Iterator[bytes]:
    """The processes share a clock, so in the order of time each message is sent before it is delivered."""
    end, ended = b"{" + ending(format.END, {}), set[Path]()

    def lines(part: Path) -> Iterator[tuple[int, bytes]]:
        time = 0
        with part.open("rb", buffering=1 << 20) as file:
            for line in file:
                if line == end:
                    ended.add(part)
                elif line.startswith(_OPENING) and line.endswith(b"\n"):
                    # Another thread may note one amid the lines of an event, which must stay together.
                    if b'"type":"Retransmission"' not in line[:1000]:
                        time = int(line[len(_OPENING) : line.index(b",")])
                    yield time, line

    merged = heapq.merge(*(lines(part) for part in parts if part.is_file()), key=itemgetter(0))
    yield from map(itemgetter(1), merged)
    if len(ended) == len(parts):
        yield end
