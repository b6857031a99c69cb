"""From `[predict]` to the places that the agents are asked about."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...files.crs import span, system_advice, system_of
from ...files.inputs.dataset import Dataset
from ...model import limits
from ...model.arrays import Indices, Vector
from ...model.errors import InputError
from ...model.extras import require_extra
from ...model.geometry.grid import DEFAULT_POINTS, grid_of
from ...model.geometry.sites import Sites
from ...model.notices import places as say
from ...model.notices.notice import Notice
from ..config import Config
from .covariates import CovariateSource, takes_candidates
from .grids import far_off, grid_axes

if TYPE_CHECKING:
    from ...files.inputs.points import PointList
    from ...files.places.polygons import Outline, Polygons
    from .areas import AreaQuestions

_SPARSEST = 0.01  # of its box: a mask that fills less gets fewer points, not a still larger grid


@dataclass(frozen=True, eq=False)
class Chosen:
    """`blank` lists the points that lack a covariate. They are asked with a stand-in, and their answers erased."""

    points: Sites
    grid: tuple[int, ...] | None = None
    times: Vector | None = None
    blank: Indices | None = None
    notices: tuple[Notice, ...] = ()
    areas: "AreaQuestions | None" = None


def with_candidates(config: Config, data: Dataset, *, listed: bool) -> tuple[Config, Dataset]:
    """The data's other columns become `mean.candidates` where all places have them. The rest can only be scored.

    `listed` says whether `predict.points` counts.
    """
    if not data.candidates or not takes_candidates(config):
        return config, replace(data, candidates={})
    predict = config.settings.predict
    known = {name: column for name, column in data.candidates.items() if name in predict.rasters}
    others = [name for name in data.candidates if name not in known]
    if others and listed and predict.points and not predict.areas:
        with suppress(InputError):  # a column that was not asked for must not stop the run
            at_points = _read_points(config, data, [], others).sites.covariates
            known |= {name: data.candidates[name] for name in others if not np.isnan(at_points[name]).any()}
    mean = config.settings.mean.model_copy(update={"candidates": tuple(known) or None})
    config = replace(config, settings=config.settings.model_copy(update={"mean": mean}))
    sites = replace(data.sites, covariates={**data.sites.covariates, **known})
    rest = {name: column for name, column in data.candidates.items() if name not in known}
    return config, replace(data, sites=sites, candidates=rest)


def choose_places(config: Config, data: Dataset, given: Chosen | None, count: int | None) -> Chosen:
    """`given` stands in for `predict.points`. The default grid has about `count` points."""
    chosen, (areas, notices) = _points(config, data, given, count), _areas(config, data)
    return replace(chosen, areas=areas, notices=(*chosen.notices, *notices))


def choose_points(config: Config, data: Dataset, given: Chosen) -> Chosen:
    """Just these, whatever the mask, with the covariates that the rasters add."""
    limits.require(len(given.points), limits.POINTS, "points", "Ask for fewer at a time.")
    if not len(given.points):
        return given
    return _with_covariates(given, CovariateSource.of(config, data))


def _points(config: Config, data: Dataset, given: Chosen | None, count: int | None) -> Chosen:
    settings = config.settings.predict
    if given is not None and not len(given.points):
        return given
    covariates, outline, notices = CovariateSource.of(config, data), None, ()
    if settings.mask is not None:
        polygons = _polygons(config, data, "mask", settings.mask)
        from ...files.places.polygons import Outline

        outline, notices = Outline(polygons), polygons.notices
    if given is None:
        given = _listed(config, data, covariates) if settings.points else _grid(config, data, outline, count)
    limits.require(len(given.points), limits.POINTS, "points", "Split predict.points into several runs.")
    chosen = replace(given, notices=given.notices + notices)
    return _with_covariates(chosen if outline is None else _inside(chosen, outline, config, data), covariates)


def _areas(config: Config, data: Dataset) -> "tuple[AreaQuestions | None, list[Notice]]":
    """With the notices about them."""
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
    covariates = CovariateSource.of(config, data)
    from .areas import AreaQuestions

    questions = AreaQuestions(polygons, covariates)
    if settings.time is not None:
        questions.require_one_filter()
    return questions, [*polygons.notices, *_guessed(covariates.guessed, in_areas=True)]


def _polygons(config: Config, data: Dataset, key: str, name: str, name_from: str | None = None) -> "Polygons":
    require_extra("shapely", f"predict.{key}")
    from ...files.places.polygons import read_polygons

    source = config.held[name] if name in config.held else config.path(name)
    return read_polygons(
        source, f"{config.path(name).name} (predict.{key})", data.visited[0], data.crs, name_from
    )


def _listed(config: Config, data: Dataset, covariates: CovariateSource) -> Chosen:
    found = _read_points(config, data, list(data.sites.covariates), list(covariates.rasters))
    return Chosen(found.sites, times=found.time, notices=found.notices)


def _read_points(
    config: Config, data: Dataset, needed: Sequence[str], optional: Sequence[str]
) -> "PointList":
    from ...files.inputs.points import read_points  # only a run that reads a table loads Arrow

    name, settings = config.settings.predict.points or "", config.settings
    source, timed = config.held.get(name, config.path(name)), settings.time is not None
    return read_points(
        source,
        settings.data,
        data.sites.axes,
        [*needed, *optional],
        crs=data.crs,
        optional=optional,
        timed=timed,
    )


def _grid(config: Config, data: Dataset, outline: "Outline | None", count: int | None) -> Chosen:
    settings, mean = config.settings.predict, config.settings.mean
    if mean.domain is not None and outline is None and not settings.bounds:
        from ...model.means.conduction import domain_of

        settings = settings.model_copy(update={"bounds": domain_of(mean, data.sites).bounds})
    if outline is not None and not settings.bounds:
        count = round((count or DEFAULT_POINTS[len(data.sites.axes)]) / max(outline.share, _SPARSEST))
    (sensors, owner), notices = data.visited, ()
    if outline is None and not settings.bounds and (far := far_off(sensors)).any():
        names = [data.ids[at] for at in np.unique(owner[far]).tolist()]
        sensors, notices = sensors[~far], (say.grid_serves_the_bulk(len(names), names[:5]),)
    axes = grid_axes(settings, sensors, count, outline and outline.box)
    return Chosen(grid_of(axes, sensors.geographic), tuple(map(len, axes)), notices=notices)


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
    left_out = say.points_outside_mask(
        int(np.count_nonzero(~inside)), len(inside), config.path(str(mask)).name
    )
    return Chosen(
        chosen.points[inside],
        times=None if chosen.times is None else chosen.times[inside],
        notices=(*chosen.notices, left_out) if chosen.grid is None else chosen.notices,
    )


def _with_covariates(chosen: Chosen, covariates: CovariateSource) -> Chosen:
    guessed = [name for name in covariates.guessed if name not in chosen.points.covariates]
    points = covariates.at(chosen.points)
    notices = [*chosen.notices, *_guessed(guessed, in_areas=False)]
    for name, column in points.covariates.items():
        if name in covariates.rasters and np.isnan(column).all():
            raise covariates.rasters[name].elsewhere(points.coordinates, "points")
        if holes := np.count_nonzero(np.isnan(column)):
            notices.append(say.points_lack_covariate(name, int(holes), len(points)))
    if not len(blank := np.flatnonzero(~covariates.known(points))):
        return replace(chosen, points=points, notices=tuple(notices))
    if len(blank) == len(points):
        raise InputError(f"no point has all of the covariates {', '.join(points.covariates)}.")
    columns = {
        name: np.where(np.isnan(column), covariates.sensors.covariates[name][0], column)
        for name, column in points.covariates.items()
    }
    return replace(chosen, points=replace(points, covariates=columns), blank=blank, notices=tuple(notices))


def _guessed(names: list[str], *, in_areas: bool) -> list[Notice]:
    return [say.covariates_interpolated(names, in_areas)] if names else []
