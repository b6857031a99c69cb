"""From a config to all that a run needs. Bad input is refused here, before any agent starts."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ..agents.blueprint import Blueprint
from ..agents.events import Observe
from ..agents.plugins import load_plugins
from ..model import limits
from ..model.arrays import Indices, Vector, runs
from ..model.errors import InputError
from ..model.geometry.sites import Sites
from ..model.model import Model
from ..model.time.terms import check_time
from .config import Config
from .inputs.dataset import Dataset
from .inputs.formats.files import find_files
from .inputs.points import load_points, read_points
from .inputs.readings import load_dataset
from .inputs.synthetic import generate
from .network import build_roster
from .outputs.gis.formats import check_output
from .points import make_grid
from .time.steps import settle_steps


@dataclass(frozen=True, eq=False)
class Job:
    config: Config
    blueprint: Blueprint
    data: Dataset
    readings: dict[int, Observe]  # of each agent that has any
    points: Sites
    grid: tuple[int, ...] | None
    warnings: tuple[str, ...]
    times: Vector | None = None  # of the points, if each has its own


def prepare(
    config: Config,
    data: Dataset | None = None,
    points: Sites | None = None,
    plugins: Mapping[str, object] | None = None,
    times: Vector | None = None,
) -> Job:
    """`data` and `points` stand in for those that the config names. `plugins` add to its own."""
    data = load_data(config) if data is None else data
    if not len(data.value):
        raise InputError(f"{config.source}: there are no readings to estimate from. Give data.readings.")
    stepped = config.settings.time and settle_steps(config, data)
    if stepped is not None:
        config, data = stepped.config, stepped.data
    blueprint = build_blueprint(config, data, plugins=plugins)
    blueprint.model.to_scale(data.value)
    settings, grid, warnings = config.settings, None, data.warnings
    covariates = list(data.sites.covariates)
    if points is None and settings.predict.points is not None:
        source = config.base / settings.predict.points, settings.data, data.sites.axes, covariates
        points = load_points(*source)
        times = None if stepped is None else read_points(*source, timed=True).time
    elif points is None:
        points, grid = make_grid(settings.predict, data.sites, stepped and stepped.grid_points())
        if covariates:
            warnings += (
                f"On the grid, the covariate(s) {', '.join(covariates)} were interpolated from the sensors, and "
                "the std does not allow for that. Give predict.points with their true values.",
            )
    limits.require(len(points), limits.POINTS, "points", "Split predict.points into several runs.")
    if stepped is not None:
        stepped.require_room(len(points), times)
    return Job(config, blueprint, data, _deal(blueprint, data), points, grid, warnings, times)


def check_outputs(job: Job, out: Path) -> None:
    """Refuse, before the run, output that could not be written or would replace an input."""
    config, data = job.config, job.config.settings.data
    check_output(config.settings.output, job.points, job.grid)
    named = [*(data.readings if data else ()), data and data.sensors, config.settings.predict.points]
    inputs = find_files([name for name in named if name], config.base).values()
    for target in (
        out / "field.csv",
        out / "sensors.csv",
        *[out / "series.csv"] * bool(config.settings.time),
    ):
        if any(os.path.realpath(target) == os.path.realpath(path) for path in inputs):
            raise InputError(
                f"{target} is an input, and the result would replace it. Choose another folder with --out."
            )
    nearest = next(folder for folder in (out, *out.absolute().parents) if os.path.exists(folder))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        cause = "is read-only" if nearest.is_dir() else "is a file"
        raise InputError(f"{out} cannot be written: {nearest} {cause}. Choose another folder with --out.")


def load_data(config: Config) -> Dataset:
    settings = config.settings
    if settings.data is not None:
        return load_dataset(
            settings.data, config.base, settings.mean.variables(), timed=settings.time is not None
        )
    if settings.synthetic is None:
        raise InputError(f"{config.source}: data.readings is required, or else a [synthetic] section.")
    with config.blamed():
        return generate(settings.synthetic, settings.seed, settings.noise.variance)


def build_blueprint(
    config: Config, data: Dataset, window: float | None = None, plugins: Mapping[str, object] | None = None
) -> Blueprint:
    settings = config.settings
    with config.blamed():
        model = Model(settings.model(), {**load_plugins(settings.plugins, config.base), **(plugins or {})})
        if settings.time is not None:
            check_time(model)
        roster = build_roster(data.ids, data.sites, model, settings.network)
    return Blueprint(roster, model, settings.network.consensus, window)


def _deal(blueprint: Blueprint, data: Dataset) -> dict[int, Observe]:
    return {agent: batch_of(data, rows) for agent, rows in runs(blueprint.roster.owner[data.sensor])}


def batch_of(data: Dataset, rows: Indices, timed: bool = True) -> Observe:
    return Observe(
        sensors=data.sensor[rows],
        values=data.value[rows],
        times=data.time[rows] if timed and data.time is not None else None,
        errors=None if data.error is None else data.error[rows],
    )
