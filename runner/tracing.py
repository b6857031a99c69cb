"""The trace of `fieldmesh run`: what the agents did, and what it takes to write the run's files again."""

import dataclasses
import heapq
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path

from ..agents.agent import Agent
from ..agents.events import Handler
from ..agents.hosts import Observer
from ..agents.recording import Recorder, header
from ..agents.recording_lines import ending
from ..model.errors import RunError
from ..model.schema import Record
from ..model.settings import FormulaText
from ..transport.memory import Traffic
from ..transport.trace import format
from ..transport.trace.format import Json
from ..transport.trace.rotation import numbered
from ..transport.trace.writer import TraceWriter
from .fleet import Harvest
from .job import Job
from .outputs.settings import OutputSettings

_OPENING = b'{"time_us":'


class RunRecord(Record):
    """The header's `run`. It names no file, host or credential."""

    points: int
    grid: tuple[int, ...] | None
    quantity: str
    truth: FormulaText | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    output: OutputSettings


def _run_record(job: Job) -> Json:
    settings = job.config.settings
    record = RunRecord(
        points=len(job.points),
        grid=job.grid,
        quantity=job.data.name,
        truth=settings.synthetic.truth if settings.synthetic and job.data.truth else None,
        notes=job.data.notes,
        warnings=job.warnings,
        output=settings.output,
    )
    return record.model_dump()


class _Recording(Observer):
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def wrap(self, agent: int, handler: Handler, clock: Callable[[], float]) -> Handler:
        assert isinstance(handler, Agent)
        return self._recorder.wrap(handler, clock)

    def retransmitted(self, agent: int, peer: int) -> None:
        self._recorder.retransmitted(agent, peer)

    def crashed(self, agent: int) -> None:
        self._recorder.crashed(agent)


@contextmanager
def trace_simulation(job: Job, path: Path) -> Generator[Observer]:
    with Recorder(path, job.blueprint, run=_run_record(job)) as recorder:
        yield _Recording(recorder)
    if recorder.failure is not None:
        raise RunError(recorder.failure)


@contextmanager
def trace_processes(job: Job, path: Path, count: int) -> Generator[list[Path]]:
    """A file for the Recorder of each process. Leave once all have ended: their files then become one."""
    name = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    parts = [numbered(name, f"part{number}") for number in range(1, count + 1)]
    writer = TraceWriter(path)
    try:
        for part in parts:
            part.unlink(missing_ok=True)
        writer.write(header(job.blueprint, _run_record(job)))
        yield parts
    finally:
        _join(parts, writer)
    if writer.failure is not None:
        raise RunError(writer.failure)


def note_result(path: Path, harvest: Harvest, traffic: Traffic) -> None:
    """Add to a closed trace which of its epochs the run gave as its result, and what crossed the links."""
    estimate = harvest.reports[0].estimate
    requests = [ask.request for ask, _ in harvest.answers]
    fields = {
        "epoch": estimate.epoch,
        "lost_agents": estimate.lost_agents,
        "first_request": min(requests, default=0),
        "traffic": dataclasses.asdict(traffic),
    }
    writer = TraceWriter(path, append=True)
    writer.write(b"{" + ending(format.RESULT, fields))
    writer.close()
    if writer.failure is not None:
        raise RunError(writer.failure)


def _join(parts: list[Path], writer: TraceWriter) -> None:
    """The processes share a clock, so in the order of time each message is sent before it is delivered."""
    end, ended = b"{" + ending(format.END, {}), set[Path]()

    def lines(part: Path) -> Iterator[tuple[int, bytes]]:
        time = 0
        with part.open("rb") as file:
            for line in file:
                if line == end:
                    ended.add(part)
                elif line.startswith(_OPENING) and line.endswith(b"\n"):
                    # Another thread may note one amid the lines of an event, which must stay together.
                    if b'"type":"Retransmission"' not in line:
                        time = int(line[len(_OPENING) : line.index(b",")])
                    yield time, line

    found = [part for part in parts if part.is_file()]
    try:
        for _, line in heapq.merge(*map(lines, found), key=itemgetter(0)):
            writer.write(line)
        if len(ended) == len(parts):
            writer.write(end)
    finally:
        writer.close()
    if writer.failure is None:
        for part in found:
            part.unlink()
