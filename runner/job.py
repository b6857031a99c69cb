"""From a config to all that a run needs. Bad input is refused here, before any agent starts."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..agents.blueprint import Blueprint, check_algorithm
from ..agents.events import UNKNOWN, Observe
from ..agents.plugins import load_plugins
from ..files.crs import settled_system
from ..files.inputs.dataset import Dataset
from ..files.inputs.disk import find_files
from ..files.inputs.synthetic import generate
from ..files.outputs.formats import check_output
from ..model.arrays import Indices, Vector, runs
from ..model.errors import InputError
from ..model.geometry.sites import Sites
from ..model.model import Model
from ..model.notices.notice import Notice
from ..views.backdrop import Backdrop
from .calibration import may_be_mixed, settle_calibration
from .config import Config
from .network import GROUPED_FROM, PER_SENSOR_UP_TO, NetworkSettings, build_roster
from .predict.choice import Chosen, choose_places, with_candidates
from .predict.covariates import with_rasters
from .scales import require_admitted, settle_scale
from .steps import Stepped, settle_steps

if TYPE_CHECKING:
    from .predict.areas import AreaQuestions


@dataclass(frozen=True, eq=False)
class Job:
    config: Config
    blueprint: Blueprint
    data: Dataset
    readings: dict[int, Observe]  # of each agent that has any
    points: Sites
    grid: tuple[int, ...] | None
    notices: tuple[Notice, ...]
    times: Vector | None = None  # of the points, if each has its own
    blank: Indices | None = None  # the points that lack a covariate
    steps: int = 0  # of [time]
    areas: "AreaQuestions | None" = None

    def backdrop(self) -> Backdrop:
        return self.config.settings.web.backdrop(self.config.base, self.points.axes)


def prepare(
    config: Config,
    data: Dataset | None = None,
    points: Sites | Chosen | None = None,
    plugins: Mapping[str, object] | None = None,
    times: Vector | None = None,
    *,
    quick: bool = False,
) -> Job:
    """`data` and `points` stand in for those that the config names. `plugins` add to its own.

    Bare sites are asked as they are, whatever `[predict]` says. A `quick` job may group its sensors.
    """
    data = load_data(config, plugins) if data is None else data
    if not len(data.value):
        raise InputError(f"{config.source}: there are no readings to estimate from. Give data.readings.")
    config, data = with_system(config, data)
    stepped = config.settings.time and settle_steps(config, data)
    if stepped is not None:
        config, data = stepped.config, stepped.data
    config, data = _with_enough_tracks(config, data)
    config, data = settle_scale(_grouped(config, len(data.ids)) if quick else config, data)
    config, data = settle_calibration(config, data)
    if isinstance(points, Sites) and len(points):
        data = replace(data, candidates={})
    config, data = with_candidates(config, data, listed=not isinstance(points, Chosen))
    # The roster also holds the columns that are only scored. A run that builds on this job's data goes without.
    memberships = {each.name: members.astype(np.float64) for each, members in data.memberships.items()}
    scored = replace(data.sites, covariates={**data.sites.covariates, **data.candidates, **memberships})
    data = replace(data, candidates={}, memberships={})
    blueprint = build_blueprint(config, replace(data, sites=scored), plugins=plugins)
    require_admitted(config, data)
    if config.settings.output.convergence:
        from .lab.convergence import check_convergence

        with config.blamed():
            check_convergence(blueprint)
    chosen = places_for(config, data, points, times, stepped)
    return Job(
        config=config,
        blueprint=blueprint,
        data=data,
        readings=_deal(blueprint, data),
        points=chosen.points,
        grid=chosen.grid,
        notices=(*data.notices, *chosen.notices),
        times=chosen.times,
        blank=chosen.blank,
        steps=len(stepped.steps) if stepped else 0,
        areas=chosen.areas,
    )


def _grouped(config: Config, sensors: int) -> Config:
    """A run that is not about the network has the same map from two agents, many times sooner."""
    settings = config.settings
    about_network = settings.model_fields_set & {"network", "faults", "synthetic"}
    if (
        about_network
        or settings.solver.algorithm != "direct"
        or not GROUPED_FROM < sensors <= PER_SENSOR_UP_TO
    ):
        return config
    return replace(config, settings=settings.model_copy(update={"network": NetworkSettings(agents=2)}))


def _with_enough_tracks(config: Config, data: Dataset) -> tuple[Config, Dataset]:
    """A track has one owner, however many places it has."""
    network, sensors = config.settings.network, len(data.ids)
    if data.position is None or not isinstance(network.agents, int) or network.agents <= sensors:
        return config, data
    settings = config.settings.model_copy(update={"network": network.model_copy(update={"agents": sensors})})
    note = f"A track has one owner, so {sensors:,} of the {network.agents:,} agents run."
    return replace(config, settings=settings), replace(data, notes=(*data.notes, note))


def with_system(config: Config, data: Dataset) -> tuple[Config, Dataset]:
    """The data take the coordinate system that `output.crs` names, and GIS files that of the data."""
    output = config.settings.output
    crs = settled_system(output.crs, data.crs)
    if output.formats:
        settings = config.settings.model_copy(update={"output": output.model_copy(update={"crs": crs})})
        config = replace(config, settings=settings)
    return config, replace(data, crs=crs)


def places_for(
    config: Config,
    data: Dataset,
    points: Sites | Chosen | None,
    times: Vector | None,
    stepped: Stepped | None,
) -> Chosen:
    if isinstance(points, Sites):
        chosen = Chosen(points, times=times)
    else:
        chosen = choose_places(config, data, points, stepped and stepped.grid_points())
    if stepped is not None:
        stepped.require_room(len(chosen.points), chosen.times)
        stepped.require_room(len(chosen.areas or ()), None)
    return chosen


def check_outputs(job: Job, out: Path, save: Path | None = None) -> None:
    """Refuse, before the run, output that could not be written or would replace an input."""
    config = job.config
    check_output(config.settings.output, job.points, job.grid, job.steps if job.times is None else None)
    job.backdrop()
    targets = [
        out / name for name in ("field.csv", "sensors.csv", "summary.json", *config.settings.output.files())
    ]
    calibration = job.blueprint.model.settings.calibration
    if calibration.mixed or calibration.known or job.data.position is not None:
        targets.append(out / "calibration.csv")
    if config.settings.time:
        targets.append(out / "series.csv")
    if job.areas:
        targets.append(out / "areas.csv")
    if config.settings.predict.draws:
        targets.append(out / "draws.csv")
    if save is not None and os.path.realpath(save) in _inputs(config):
        raise InputError(
            f"{save} is an input, and the fitted field would replace it. Give --save another name."
        )
    require_no_inputs(_inputs(config), targets)
    check_folder(out)


def check_validation_outputs(config: Config, out: Path) -> None:
    """The same for `validate`."""
    require_no_inputs(_inputs(config), [out / "validation.csv", out / "validation.json"])
    check_folder(out)


def _inputs(config: Config) -> set[str]:
    named = [name for name in config.settings.input_files() if name not in config.held]
    return {os.path.realpath(path) for path in find_files(named, config.base).values()}


def require_no_inputs(inputs: set[str], targets: list[Path]) -> None:
    """`inputs` are real paths."""
    for target in targets:
        if os.path.realpath(target) in inputs:
            raise InputError(
                f"{target} is an input, and the result would replace it. Choose another folder with --out."
            )


def check_folder(out: Path) -> None:
    """Refuse a folder that could not be written."""
    nearest = next(folder for folder in (out, *out.absolute().parents) if os.path.exists(folder))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        cause = "is read-only" if nearest.is_dir() else "is a file"
        raise InputError(f"{out} cannot be written: {nearest} {cause}. Choose another folder with --out.")


def load_data(config: Config, plugins: Mapping[str, object] | None = None) -> Dataset:
    settings = config.settings
    if settings.data is not None:
        from ..files.inputs.readings import load_dataset  # only a run that reads a table loads Arrow

        keys = settings.data
        if keys.line is None and not may_be_mixed(config):
            keys = keys.model_copy(update={"line": ""})
        data = load_dataset(
            keys,
            config.base,
            settings.variables(),
            tables=config.held,
            optional=list(settings.predict.rasters),
            calibration=settings.calibration.covariates,
            timed=settings.time is not None,
            step=settings.time and settings.time.step,
        )
    elif settings.synthetic is None:
        raise InputError(f"{config.source}: data.readings is required, or else a [synthetic] section.")
    else:
        with config.blamed():
            data = generate(settings.synthetic, _model(config, plugins))
    return with_rasters(config, data)


def build_blueprint(
    config: Config, data: Dataset, window: float | None = None, plugins: Mapping[str, object] | None = None
) -> Blueprint:
    settings = config.settings
    with config.blamed():
        model = _model(config, plugins)
        check_algorithm(model, settings.network.consensus)
        roster = build_roster(data.ids, data.sites, model, settings.network, config.base)
    return Blueprint(roster, model, settings.network.consensus, window)


def _model(config: Config, plugins: Mapping[str, object] | None) -> Model:
    settings = config.settings
    return Model(settings.model(), {**load_plugins(settings.plugins, config.base), **(plugins or {})})


def _deal(blueprint: Blueprint, data: Dataset) -> dict[int, Observe]:
    data = data.stacked()
    return {agent: batch_of(data, rows) for agent, rows in runs(blueprint.roster.owner[data.sensor])}


def batch_of(data: Dataset, rows: Indices, timed: bool = True) -> Observe:
    """Other quantities are among the rows of `data.stacked()`."""
    covariates = {name: np.nan_to_num(column[rows], nan=UNKNOWN) for name, column in data.covariates.items()}
    return Observe(
        sensors=data.sensor[rows],
        values=data.value[rows],
        times=data.time[rows] if timed and data.time is not None else None,
        errors=None if data.error is None else data.error[rows],
        censored=None if data.censored is None else data.censored[rows].astype(np.int64),
        positions=None if data.position is None else data.position[rows],
        covariates=covariates,
        quantities=None if data.quantity is None else data.quantity[rows],
    )
