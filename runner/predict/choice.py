"""From `[predict]` to the places that the agents are asked about."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...files.inputs.dataset import Dataset
from ...files.inputs.formats.table import Table
from ...files.inputs.points import read_points
from ...files.places.systems import span, system_advice, system_of
from ...model import limits
from ...model.arrays import Indices, Vector
from ...model.errors import InputError
from ...model.extras import require_extra
from ...model.geometry.grid import DEFAULT_POINTS, grid_of
from ...model.geometry.sites import Sites
from ..config import Config
from .covariates import CovariateSource, rasters_of
from .grids import grid_axes

if TYPE_CHECKING:
    from ...files.places.mask import Outline
    from ...files.places.polygons import Polygons
    from .areas import AreaQuestions

_SPARSEST = 0.01  # of its box: a mask that fills less gets fewer points, not a still larger grid


@dataclass(frozen=True, eq=False)
class Chosen:
    """`blank` lists the points that lack a covariate. They are asked with a stand-in, and their answers erased."""

    points: Sites
    grid: tuple[int, ...] | None = None
    times: Vector | None = None
    blank: Indices | None = None
    warnings: tuple[str, ...] = ()
    areas: "AreaQuestions | None" = None


def choose_places(config: Config, data: Dataset, given: Chosen | None, count: int | None) -> Chosen:
    """`given` stands in for `predict.points`. The default grid has about `count` points."""
    chosen, (areas, warnings) = _points(config, data, given, count), _areas(config, data)
    return replace(chosen, areas=areas, warnings=(*chosen.warnings, *warnings))


def _points(config: Config, data: Dataset, given: Chosen | None, count: int | None) -> Chosen:
    settings = config.settings.predict
    if given is not None and not len(given.points):
        return given
    covariates, outline, warnings = CovariateSource(data.sites, rasters_of(config, data)), None, ()
    if settings.mask is not None:
        polygons = _polygons(config, data, "mask", settings.mask)
        from ...files.places.mask import Outline

        outline, warnings = Outline(polygons), polygons.warnings
    if given is None:
        given = _listed(config, data, covariates) if settings.points else _grid(config, data, outline, count)
    limits.require(len(given.points), limits.POINTS, "points", "Split predict.points into several runs.")
    chosen = replace(given, warnings=given.warnings + warnings)
    return _with_covariates(chosen if outline is None else _inside(chosen, outline, config, data), covariates)


def _areas(config: Config, data: Dataset) -> "tuple[AreaQuestions | None, list[str]]":
    """With the warnings about them."""
    settings = config.settings
    if settings.predict.areas is None:
        return None, []
    if len(data.sites.axes) == 3:
        raise InputError(
            "predict.areas: a polygon is flat, but this field also varies along z. Map one level at a time: "
            'select it with data.where, and set data.z = "".'
        )
    if settings.transform.scale == "angle":
        raise InputError(
            "predict.areas: directions have no plain average. Map their east and north parts, each with its areas."
        )
    polygons = _polygons(config, data, "areas", settings.predict.areas, settings.predict.area_name)
    covariates = CovariateSource(data.sites, rasters_of(config, data))
    from .areas import AreaQuestions

    questions = AreaQuestions(polygons, covariates)
    if settings.time is not None:
        questions.require_one_filter()
    return questions, [*polygons.warnings, *_guessed("In the areas", covariates.guessed)]


def _polygons(config: Config, data: Dataset, key: str, name: str, name_from: str | None = None) -> "Polygons":
    require_extra("shapely", f"predict.{key}")
    from ...files.places.polygons import read_polygons

    source = config.held[name] if name in config.held else config.path(name)
    return read_polygons(source, f"{name} (predict.{key})", data.sites, data.crs, name_from)


def _listed(config: Config, data: Dataset, covariates: CovariateSource) -> Chosen:
    name = config.settings.predict.points or ""
    found = read_points(
        tables_of(config).get(name, config.path(name)),
        config.settings.data,
        data.sites.axes,
        list(data.sites.covariates),
        crs=data.crs,
        optional=list(covariates.rasters),
        timed=config.settings.time is not None,
    )
    return Chosen(found.sites, times=found.time, warnings=tuple(found.warnings))


def tables_of(config: Config) -> Mapping[str, Table]:
    return {name: held for name, held in config.held.items() if isinstance(held, Table)}


def _grid(config: Config, data: Dataset, outline: "Outline | None", count: int | None) -> Chosen:
    settings = config.settings.predict
    if outline is not None and not settings.bounds:
        count = round((count or DEFAULT_POINTS[len(data.sites.axes)]) / max(outline.share, _SPARSEST))
    axes = grid_axes(settings, data.sites, count, outline and outline.box)
    return Chosen(grid_of(axes, data.sites.geographic), tuple(map(len, axes)))


def _inside(chosen: Chosen, outline: "Outline", config: Config, data: Dataset) -> Chosen:
    inside, mask = outline.holds(chosen.points), config.settings.predict.mask
    if not inside.any():
        fine = chosen.grid is not None and not config.settings.predict.bounds
        advice = system_advice(system_of(data.sites, data.crs) is not None)
        raise InputError(
            f"{mask} (predict.mask) holds none of the points. It spans {span(outline.box.T)}, and they span "
            f"{span(chosen.points.coordinates)}. {'Make predict.cell or predict.grid finer.' if fine else advice}"
        )
    if inside.all():
        return chosen
    left_out = (
        f"Left out {np.count_nonzero(~inside):,} of the {len(inside):,} points, which lie outside {mask}."
    )
    return Chosen(
        chosen.points[inside],
        times=None if chosen.times is None else chosen.times[inside],
        warnings=chosen.warnings + (left_out,) * (chosen.grid is None),
    )


def _with_covariates(chosen: Chosen, covariates: CovariateSource) -> Chosen:
    guessed = [name for name in covariates.guessed if name not in chosen.points.covariates]
    points, warnings = covariates.at(chosen.points), [*chosen.warnings, *_guessed("On the grid", guessed)]
    for name, column in points.covariates.items():
        if name in covariates.rasters and np.isnan(column).all():
            raise covariates.rasters[name].elsewhere(points.coordinates, "points")
        if holes := np.count_nonzero(np.isnan(column)):
            warnings.append(
                f'{holes:,} of the {len(points):,} points have no "{name}", so their cells are empty.'
            )
    if not len(blank := np.flatnonzero(~covariates.known(points))):
        return replace(chosen, points=points, warnings=tuple(warnings))
    if len(blank) == len(points):
        raise InputError(f"no point has all of the covariates {', '.join(points.covariates)}.")
    columns = {
        name: np.where(np.isnan(column), covariates.sensors.covariates[name][0], column)
        for name, column in points.covariates.items()
    }
    return replace(chosen, points=replace(points, covariates=columns), blank=blank, warnings=tuple(warnings))


def _guessed(where: str, names: list[str]) -> list[str]:
    advice = "predict.rasters" + ", or predict.points with their true values" * (where == "On the grid")
    return [
        f"{where}, the covariate(s) {', '.join(names)} were interpolated from the sensors, and the std does not "
        f"allow for that. Give {advice}."
    ] * bool(names)
