"""Scores a model by leaving out each sensor and whole blocks of them; with `[time]`, stations and stretches."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...files.inputs.dataset import Dataset
from ...files.outputs.atomic import replacing
from ...files.outputs.table import Column, write_table
from ...model.covariance.kernels import Covariance
from ...model.covariance.variogram import variogram
from ...model.errors import InputError, RunError
from ...model.geometry.space import Space
from ...model.transform import Transform
from ..config import Config
from ..fleet.compass import like_directions
from ..fleet.launch import OnProgress, run_job
from ..job import Job, load_data, prepare
from ..result import Result, SensorTable
from .holdout import HeldOut, hold_out_blocks
from .scores import Accuracy, BlockAccuracy, Validation, VariogramBin, crps, mean_of_the_others, score
from .time_scores import TimeTrials, try_over_time
from .verdict import grade_of, verdict, verdict_over_time

_FROM_SUMMARY = {"converged", "scale", "kernel", "noise", "fitted", "suspects"}


@dataclass(frozen=True, eq=False)
class Validated:
    validation: Validation
    result: Result  # of all sensors, at no points
    table: dict[str, Column]  # the columns of validation.csv
    covariance: Covariance | None = None  # of one map
    trials: TimeTrials | None = None  # over time


async def validate_job(
    config: Config,
    data: Dataset | None = None,
    plugins: Mapping[str, object] | None = None,
    on_progress: OnProgress = lambda phase, done, total: None,
) -> Validated:
    data = load_data(config) if data is None else data
    # The points show how wide the map's gaps are, which only the blocks need.
    predict = config.settings.predict
    listed = (predict.points or predict.mask) and config.settings.time is None
    job = prepare(config, data, None if listed else data.sites[:0], plugins)
    result = await run_job(
        Job(job.config, job.blueprint, job.data, job.readings, job.points[:0], None, job.data.notices),
        None,
        on_progress,
    )
    return await (_in_space if result.series is None else _over_time)(job, result, on_progress)


async def _in_space(job: Job, result: Result, on_progress: OnProgress) -> Validated:
    model, points = job.blueprint.model, job.points
    sensors, summary, transform = result.sensors, result.summary, model.transform
    single, scored = _leave_one_out(result, transform), np.isfinite(sensors.loo_std)
    warnings = list(summary.warnings)
    try:
        held = await hold_out_blocks(job, result, points or None, on_progress)
    except (InputError, RunError) as error:
        held = None
        warnings.append(f"Whole blocks could not be left out: {error}")
    blocks = held and _block_scores(sensors, held, transform)
    directions = not transform.circular and like_directions(job.data) is not None
    covariance = model.covariance_of(summary.kernel, summary.noise)
    validation = Validation(
        **dict(single),
        **summary.model_dump(include=_FROM_SUMMARY),
        sensors_scored=int(scored.sum()),
        sensors_not_scored=[sensors.ids[row] for row in np.flatnonzero(~scored)],
        variogram=_variogram(sensors, Space(job.data.sites, covariance.anisotropy), covariance, transform),
        warnings=warnings,
        blocks=blocks,
        grade="poor" if directions else grade_of(blocks or single),
        verdict=verdict(single, blocks, summary.scale, directions),
    )
    return Validated(validation, result, _table(sensors, held, transform), covariance)


async def _over_time(job: Job, result: Result, on_progress: OnProgress) -> Validated:
    trials, summary = await try_over_time(job, result, on_progress), result.summary
    stations, stretches = trials.accuracy()
    validation = Validation(
        **stations.model_dump(include=set(Accuracy.model_fields)),
        **summary.model_dump(include={*_FROM_SUMMARY, "warnings", "time"}),
        sensors_scored=int(trials.scored.sum()),
        sensors_not_scored=[job.data.ids[row] for row in np.flatnonzero(~trials.scored)],
        variogram=[],
        stations=stations,
        stretches=stretches,
        grade=grade_of(stations),
        verdict=verdict_over_time(stations, stretches, summary.scale),
    )
    return Validated(validation, result, trials.table(summary.suspects), trials=trials)


def write_validated(found: Validated, out: Path, *, plot: bool) -> list[Path]:
    written = [write_table(out / "validation.csv", found.table), out / "validation.json"]
    with replacing(written[-1]) as draft:
        draft.write_bytes(found.validation.model_dump_json(indent=2).encode() + b"\n")
    if plot and found.trials is not None:
        from .time_plot import plot_over_time  # matplotlib is slow to import

        written.append(plot_over_time(found.validation, found.trials, out / "validation.png"))
    elif plot and found.covariance is not None:
        from .plot import plot_validation

        written.append(
            plot_validation(found.validation, found.result, found.covariance, out / "validation.png")
        )
    return written


def _leave_one_out(result: Result, transform: Transform) -> Accuracy:
    sensors, summary = result.sensors, result.summary
    scored = np.isfinite(sensors.loo_std)
    if scored.sum() < 2:
        raise InputError(
            f"nothing can be left out: the mean's {len(summary.hyperparameters):,} parameter(s) need the "
            f"{summary.sensors_used:,} sensor(s). Choose a mean with fewer, or add sensors."
        )
    average = sensors.average[scored]
    residual = transform.difference(average, sensors.loo_mean[scored])
    return score(
        residual,
        sensors.loo_std[scored],
        transform.difference(average, mean_of_the_others(transform, average)),
    )


def _block_scores(sensors: SensorTable, held: HeldOut, transform: Transform) -> BlockAccuracy:
    scored = np.isfinite(held.mean)
    average, sizes = sensors.average[scored], np.bincount(held.block[scored])
    residual, baseline = (transform.difference(average, each[scored]) for each in (held.mean, held.baseline))
    scores = score(residual, held.std[scored], baseline, 1 / sizes[held.block[scored]])
    return BlockAccuracy(
        **dict(scores), blocks=int(np.count_nonzero(sizes)), sensors_scored=len(average), gap=held.gap
    )


def _variogram(
    sensors: SensorTable, space: Space, covariance: Covariance, transform: Transform
) -> list[VariogramBin]:
    used = sensors.used
    residual = transform.difference(sensors.average, sensors.mu)[used]
    bins = variogram(
        space.positions(sensors.sites[used]), residual, sensors.count[used].astype(np.float64), covariance
    )
    added = 0.0 if sensors.error is None else float(sensors.error[used].mean())
    return [VariogramBin(**each._replace(expected=each.expected + added)._asdict()) for each in bins]


def _table(sensors: SensorTable, held: HeldOut | None, transform: Transform) -> dict[str, Column]:
    residual, nothing = (
        transform.difference(sensors.average, sensors.loo_mean),
        np.full(len(sensors.ids), np.nan),
    )
    return {
        "sensor": sensors.ids,
        **dict(zip(sensors.sites.axes, sensors.sites.coordinates.T, strict=True)),
        **{name: getattr(sensors, name) for name in ("count", "average", "loo_mean", "loo_std")},
        "residual": residual,
        "standardized": residual / sensors.loo_std,
        "crps": crps(residual, sensors.loo_std),
        "suspect": sensors.suspect,
        "block": held.block + 1 if held else np.zeros(len(nothing), dtype=np.int64),
        "block_mean": held.mean if held else nothing,
        "block_std": held.std if held else nothing,
    }
