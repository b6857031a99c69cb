"""Starts the agents of a job on its transport, and collects what they answer."""

import os
import sys
import threading
from collections.abc import AsyncGenerator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ...agents.hosts.iterates import IterateLog, Reported
from ...agents.hosts.simulation import Simulation
from ...model import limits
from ...model.errors import RunError
from ...model.machine import keep_freed_memory
from ...protocols.handover import joined
from ...protocols.network.mailbox import Progress
from ..fitted.decisions import require_decidable
from ..job import Job
from ..result import Result
from .assembly import assemble
from .responses import Fleet, SharingFleet, collect

# The phase, how far it has come, and its length where that is known.
OnProgress: TypeAlias = Callable[[str, int, int | None], None]
_WORTH_A_PROCESS = 1_000  # sensors for each agent


def _silent(phase: str, done: int, total: int | None) -> None: ...


async def run_job(
    job: Job, trace: Path | None = None, on_progress: OnProgress = _silent, *, keep: bool = False
) -> Result:
    """With `keep`, the result holds the fitted field, and what `[predict]` asks for beyond the map."""
    if keep:
        require_decidable(job)
    keep_freed_memory()
    iterates: list[Reported] = []
    async with open_fleet(job, trace, on_progress, iterates) as fleet:
        found = await collect(
            fleet,
            job.blueprint,
            job.points,
            lambda done, total: on_progress("map", done, total),
            job.times,
            job.areas,
        )
        traffic = await fleet.traffic()
        owners = np.setdiff1d(job.blueprint.roster.owner, found.estimate.lost_agents)
        handover = joined(await fleet.hand_over(owners.tolist())) if keep else None
    if trace is not None:
        from ..traces.record import note_result

        note_result(trace, found, traffic)
    result = assemble(
        job.blueprint,
        found,
        traffic,
        grid=job.grid,
        data=job.data,
        notices=job.notices,
        blank=job.blank,
    )
    result = replace(result, polygons=job.areas.polygons if job.areas else None)
    if handover is not None:
        from ..fitted.field import FittedField

        # The blueprint remembers much that only the fit needed, and a result may live long.
        bare = replace(job, readings={}, blueprint=copy(job.blueprint))
        kept = FittedField(bare, found.reports, handover, result.summary.span)
        result = kept.completed(result)
    elif keep and job.config.settings.predict.beyond_the_map:
        raise RunError("a process was lost as the run ended, with its part of the field. Run again.")
    if not job.config.settings.output.convergence:
        return result
    from ..lab.convergence import convergence_table

    return replace(result, convergence=convergence_table(job.blueprint, result, found.reports, iterates))


@asynccontextmanager
async def open_fleet(
    job: Job, trace: Path | None, on_progress: OnProgress, iterates: list[Reported]
) -> AsyncGenerator[Fleet, None]:
    """With `output.convergence`, the agents' iterates join `iterates` as the fleet closes."""
    settings = job.config.settings

    def tell(progress: Progress) -> None:
        if progress.phase != "map":
            on_progress(progress.phase, progress.round, None)

    def as_one(fleet: Fleet) -> Fleet:
        return SharingFleet(fleet) if job.blueprint.consensus == "share" else fleet

    async with AsyncExitStack() as stack:
        in_memory = settings.network.transport == "memory"
        if (forks := processes_for(job) if in_memory else 0) != 1:
            from .processes import open_processes

            async with open_processes(job, trace, tell, forks) as processes:
                yield as_one(processes)
            iterates += processes.iterates
            return
        observer = None
        if trace is not None:
            from ..traces.record import trace_simulation

            observer = stack.enter_context(trace_simulation(job, trace))
        faults = settings.faults if settings.faults.any else None
        logs: dict[int, IterateLog] | None = {} if settings.output.convergence else None
        simulation = Simulation(job.blueprint, job.readings, faults, observer, tell, logs)
        yield as_one(await stack.enter_async_context(simulation))
        iterates += (row for log in (logs or {}).values() for row in log.rows)


def processes_for(job: Job) -> int:
    """How many processes share the agents of a simulation. The result does not depend on it."""
    settings, roster = job.config.settings, job.blueprint.roster
    # Faults and an algorithm's timeouts need one clock. Forking is safe only on Linux and with no other thread.
    one_clock = settings.faults.any or not settings.solver.direct
    if one_clock or sys.platform != "linux" or threading.active_count() > 1:
        return 1
    grouped = len(roster.sensors) >= _WORTH_A_PROCESS * len(roster.agents)
    cores = len(os.sched_getaffinity(0)) if grouped else 1
    return min(settings.network.processes or cores, len(roster.agents), limits.FORKS)
