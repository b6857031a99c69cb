"""Runs the network again without some blocks of sensors, and asks it about their places."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...model.arrays import Indices, Mask, Vector
from ...model.geometry.sites import Sites
from ...model.means.linear import LINEAR_KINDS
from ...model.schema import parse
from ..config import Config, RunConfig
from ..fleet.launch import OnProgress, run_job
from ..job import Job, prepare
from ..network import PER_SENSOR_UP_TO
from ..result import Result, Summary
from .blocks import cut_blocks, plan_view, typical_gap
from .scores import plain_mean

_ENOUGH = 20_000  # sensors scored, after which more folds change nothing


class HeldOut(NamedTuple):
    """An entry for each sensor of the result's table. Those that were not scored have NaN."""

    block: Indices
    mean: Vector
    std: Vector  # of the error, with the noise of the sensor's average
    baseline: Vector  # the plain mean of the sensors that were kept
    gap: float


async def hold_out_blocks(job: Job, result: Result, points: Sites | None, on_progress: OnProgress) -> HeldOut:
    """The kernel and the noise stay as they were fitted on all sensors. The mean is fitted anew."""
    table, noise, transform = result.sensors, result.summary.noise, job.blueprint.model.transform
    used = table.sites[table.used]
    positions = plan_view(used, used)
    gap = typical_gap(positions, None if points is None else plan_view(points, used))
    block = np.full(len(table.ids), -1)
    block[table.used] = cut_blocks(positions, gap)
    variance = noise["variance"] / table.count + (0 if table.error is None else table.error)
    mean, std, baseline = np.full((3, len(block)), np.nan)
    folds = _folds(job, block)
    for number, out in enumerate(folds):
        on_progress("blocks", number, len(folds))
        kept = table.used & ~out
        field = (await run_job(_without(job, result, variance, kept, table.sites[out]))).field
        mean[out], baseline[out] = transform.bounded(field.mean), plain_mean(transform, table.average[kept])
        std[out] = np.sqrt(np.square(field.std) + noise["nugget"] + variance[out])
    return HeldOut(block, mean, std, baseline, gap)


def _folds(job: Job, block: Indices) -> list[Mask]:
    """The more folds, the less each thins out the rest. Each costs a run."""
    quick = len(block) <= PER_SENSOR_UP_TO and job.config.settings.mean.kind in LINEAR_KINDS
    count = min(10 if quick else 5, int(block.max()) + 1)
    needed = min(count, math.ceil(_ENOUGH * count / len(block)))
    return [(block >= 0) & (block % count == number) for number in range(needed)]


def _without(job: Job, result: Result, variance: Vector, kept: Mask, points: Sites) -> Job:
    """Each sensor that is kept gives its average as one reading, with the variance that the network found for it."""
    table, least = result.sensors, float(variance.min())
    places = {name: place for place, name in enumerate(job.data.ids)}
    data = replace(
        job.data,
        sensor=np.array([places[table.ids[row]] for row in np.flatnonzero(kept)], dtype=np.int64),
        value=table.average[kept],
        time=None,
        error=np.sqrt(variance[kept] - least),
    )
    noise = {"variance": least, "nugget": result.summary.noise["nugget"]}
    scale = {"scale": "angle"} if result.summary.scale == "angle" else {}
    config = config_with(job, **_kernel_of(job, result.summary), noise=noise, transform=scale)
    return prepare(config, data, points, job.blueprint.model.plugins)


def _kernel_of(job: Job, summary: Summary) -> dict[str, Mapping[str, Any]]:
    solver = job.config.settings.solver.model_dump() | {"method": summary.method}
    return {"kernel": summary.kernel, "solver": solver}


def config_with(job: Job, **sections: Mapping[str, Any]) -> Config:
    """For a run that leaves readings out. Grouping and transport change no answer, so it takes the quickest."""
    settings = job.config.settings
    network = {"agents": 1} if len(job.data.ids) <= PER_SENSOR_UP_TO else {}
    given = {"seed": settings.seed, "mean": settings.mean, "network": network, **sections}
    return replace(job.config, settings=parse(RunConfig, given, job.config.source))
