"""A simulation without faults on several cores: forked processes, each a workshop for some of the agents."""

import asyncio
import itertools
import os
import signal
import traceback
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import asynccontextmanager
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, NoReturn

import msgpack

from ...agents.events import Answer, Ask, Outcome, Refusal, Report
from ...agents.hosts.workshop import SHOWN, Workshop, post
from ...model.errors import RunError
from ...protocols.messages import Failure
from ...protocols.network.mailbox import Progress
from ...transport import wire
from ...transport.memory import Traffic
from ..job import Job


class Workers:
    """The fleet, as seen through a pipe to each workshop."""

    def __init__(self, agents: int, pipes: list[Connection], on_progress: Callable[[Progress], None]) -> None:
        self._agents = agents
        self._pipes = pipes
        self._on_progress = on_progress
        self._outcomes: dict[int, Outcome] = {}
        self._answers: dict[int, Answer | Refusal] = {}
        self._counts: list[list[int]] = []

    async def settle(self) -> dict[int, Outcome]:
        await self._until(lambda: len(self._outcomes) == self._agents)
        return dict(sorted(self._outcomes.items()))

    async def ask(self, asks: Sequence[tuple[int, Ask]]) -> list[Answer | Refusal]:
        for agent, ask in asks:
            self._post(agent % len(self._pipes), agent, wire.encode_record(ask))
        await self._until(lambda: len(self._answers) == len(asks))
        return [self._answers.pop(ask.request) for _, ask in asks]

    async def traffic(self) -> Traffic:
        self._counts.clear()
        for number in range(len(self._pipes)):
            self._post(number, number)
        await self._until(lambda: len(self._counts) == len(self._pipes))
        return Traffic(*map(sum, zip(*self._counts, strict=True)))

    def _post(self, number: int, *fields: object) -> None:
        try:
            post(self._pipes[number], *fields)
        except OSError:
            raise _died() from None

    async def _until(self, done: Callable[[], bool]) -> None:
        loop, ready = asyncio.get_running_loop(), asyncio.Event()
        for pipe in self._pipes:
            loop.add_reader(pipe.fileno(), ready.set)
        try:
            while not done():
                await ready.wait()
                ready.clear()
                for pipe in self._pipes:
                    if pipe.poll():
                        self._take(*msgpack.unpackb(pipe.recv_bytes()))
        except (EOFError, OSError):
            raise _died() from None
        finally:
            for pipe in self._pipes:
                loop.remove_reader(pipe.fileno())

    def _take(self, kind: str, *fields: Any) -> None:
        if kind == "Progress":
            self._on_progress(Progress(*fields))
        elif kind == "Error":
            raise RunError(fields[0])
        elif kind == "Traffic":
            self._counts.append(list(fields))
        elif isinstance(shown := wire.decode_record(SHOWN[kind], fields[1]), Report | Failure):
            self._outcomes[fields[0]] = shown
        else:
            self._answers[shown.request] = shown


def _died() -> RunError:
    return RunError("a worker process died, perhaps for want of memory. Try network.processes = 1.")


@asynccontextmanager
async def open_workers(
    job: Job, count: int, on_progress: Callable[[Progress], None], traces: Sequence[Path] = ()
) -> AsyncGenerator[Workers, None]:
    layout = job.blueprint.layout_of(job.blueprint.mesh(0, frozenset()))
    _ = layout.tree, layout.rank  # built before the fork, they are built once and shared
    ends: dict[tuple[int, int], Connection] = {}  # (from, to); the runner has the number `count`
    for a, b in itertools.combinations(range(count + 1), 2):
        ends[a, b], ends[b, a] = Pipe()
    children: list[int] = []
    try:
        for number in range(count):
            children.append(os.fork() or _work(job, number, count, ends, traces))
        pipes = _keep(ends, count)
        yield Workers(
            len(job.blueprint.roster.agents), [pipes[number] for number in range(count)], on_progress
        )
    finally:
        for child in children:
            os.kill(child, signal.SIGKILL)
        for child in children:
            os.waitpid(child, 0)
        for end in ends.values():
            end.close()


def _keep(ends: dict[tuple[int, int], Connection], number: int) -> dict[int, Connection]:
    """Close the ends of all others, so that a process's death shows as the end of its pipes."""
    for (owner, _), end in ends.items():
        if owner != number:
            end.close()
    return {other: end for (owner, other), end in ends.items() if owner == number}


def _work(
    job: Job, number: int, count: int, ends: dict[tuple[int, int], Connection], traces: Sequence[Path]
) -> NoReturn:
    try:
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the runner gets Ctrl-C too, and stops its workers
        pipes = _keep(ends, number)
        runner = pipes.pop(count)
        recorder = None
        if traces:
            from ...agents.traces.recorder import Recorder

            recorder = Recorder(traces[number], job.blueprint)
        Workshop(job.blueprint, number, pipes, runner, recorder).run(job.readings)
    except OSError:
        pass  # the runner or another worker is gone
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)
