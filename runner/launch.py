"""Starts the agents of a job on its transport, and collects what they answer."""

from collections.abc import AsyncGenerator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TypeAlias

from ..agents.simulation import Simulation
from ..protocols.post import Progress
from .assembly import assemble
from .fleet import Fleet, harvest
from .job import Job
from .result import Result

# The phase, how far it has come, and its length where that is known.
OnProgress: TypeAlias = Callable[[str, int, int | None], None]


def _silent(phase: str, done: int, total: int | None) -> None: ...


async def run_job(job: Job, trace: Path | None = None, on_progress: OnProgress = _silent) -> Result:
    async with open_fleet(job, trace, on_progress) as fleet:
        found = await harvest(
            fleet, job.blueprint, job.points, lambda done, total: on_progress("map", done, total)
        )
        traffic = await fleet.traffic()
    if trace is not None:
        from .tracing import note_result

        note_result(trace, found, traffic)
    return assemble(job.blueprint, found, traffic, grid=job.grid, data=job.data, warnings=job.warnings)


@asynccontextmanager
async def open_fleet(job: Job, trace: Path | None, on_progress: OnProgress) -> AsyncGenerator[Fleet, None]:
    settings = job.config.settings

    def tell(progress: Progress) -> None:
        if progress.phase != "map":
            on_progress(progress.phase, progress.round, None)

    async with AsyncExitStack() as stack:
        if settings.network.transport != "memory":
            from .processes import open_processes

            yield await stack.enter_async_context(open_processes(job, trace))
            return
        observer = None
        if trace is not None:
            from .tracing import trace_simulation

            observer = stack.enter_context(trace_simulation(job, trace))
        faults = settings.faults if settings.faults.any else None
        yield await stack.enter_async_context(Simulation(job.blueprint, job.readings, faults, observer, tell))
