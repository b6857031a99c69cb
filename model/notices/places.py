"""Notices about where the field is asked for: points, grids, polygons, and the rasters of covariates."""

import shlex
from collections.abc import Sequence

from .files import flags, override, some
from .notice import worded


@worded
def first_polygon_layer(source: str, layer: str, layers: int) -> str:
    return f'{source}: took the layer "{layer}", the first of {layers} with polygons.'


@worded
def features_skipped(source: str, names: Sequence[str]) -> str:
    return f"{source}: skipped {len(names):,} feature(s) that are no polygons: {some(names)}."


@worded
def polygons_mended(source: str, names: Sequence[str]) -> str:
    return f"{source}: mended {len(names):,} polygon(s) whose outline crosses itself: {some(names)}."


@worded
def edge_spans_half_the_earth(source: str, names: Sequence[str]) -> str:
    return (
        f"{source}: an edge of {some(names)} spans over 180 degrees, and was taken the long way round the Earth. If "
        "it crosses the date line, split the polygon there, or write its longitudes past 180."
    )


@worded
def points_outside_mask(outside: int, points: int, mask: str) -> str:
    return f"Left out {outside:,} of the {points:,} points, which lie outside {mask}."


@worded
def points_lack_covariate(name: str, lacking: int, points: int) -> str:
    return f'{lacking:,} of the {points:,} points have no "{name}", so their cells are empty.'


@worded
def covariates_interpolated(names: Sequence[str], in_areas: bool) -> str:
    where, remedy = "On the grid", "predict.rasters, or predict.points with their true values"
    if in_areas:
        where, remedy = "In the areas", "predict.rasters"
    return (
        f"{where}, the covariate(s) {', '.join(names)} were interpolated from the sensors, and the std does not "
        f"allow for that. Give {remedy}."
    )


@worded
def readings_off_the_rasters(count: int) -> str:
    return f"Skipped {count:,} reading(s) along tracks, where predict.rasters has no data."


@worded
def first_raster_band(source: str, bands: int) -> str:
    return f"{source}: took the first of its {bands} bands."


@worded
def raster_unused(name: str) -> str:
    return f'The mean does not use the raster "{name}". To use it, set mean.covariates = ["{name}"].'


@worded
def raster_disagrees(name: str, source: str, gap: float, region: str) -> str:
    return (
        f'The sensors\' own "{name}" differs from {source} by {gap:.3g} as a rule, so the map may be wrong. Check '
        f"the raster's unit, and that it covers {region} in the right system."
    )


@worded
def sensors_off_the_rasters(count: int, first: Sequence[str]) -> str:
    return f"Skipped {count:,} sensor(s) where predict.rasters has no data: {some(first, count)}."


@worded
def grid_serves_the_bulk(count: int, first: Sequence[str]) -> str:
    return (
        f"The grid leaves out the far-off sensor(s) {some(first, count)}, and serves the others. Their readings are "
        "used. To map another region, set predict.bounds."
    )


@worded
def covariates_used(names: Sequence[str], gain: float) -> str:
    return (
        f"The mean follows {some(names)}, which lowers the error by an estimated {gain:.0%}. To do without, use "
        "--set 'mean.candidates=[]'"
    )


@worded
def classes_disagree(column: str, cell: str, trusted: bool, sensors: int, higher: bool) -> str:
    found = (
        f'The {sensors:,} sensor(s) whose "{column}" is "{cell}" read '
        f"{'higher' if higher else 'lower'} than the others around them"
    )
    flag = flags(reference={column: cell})
    if trusted:
        return f"{found}. The map follows the majority, and may take these for faults. To calibrate by them, use {flag}"
    return f"{found}. If that is due to the instruments, name the class to trust, as in {flag}"


@worded
def references_blamed(column: str, cell: str, sensors: Sequence[str]) -> str:
    return (
        f'Readings of {some(sensors)} are taken for faults, though their "{column}" is "{cell}". To trust that class, '
        f"and calibrate the others by it, use {flags(reference={column: cell})}"
    )


@worded
def covariates_would_help(names: Sequence[str], gain: float, used: Sequence[str]) -> str:
    setting = shlex.quote(override("mean.covariates", [*used, *names]))
    return (
        f"The readings follow {some(names)}. Knowing that at all places of the map would lower the error by an "
        f"estimated {gain:.0%}: add it to predict.points, or to predict.rasters. For a grid it can be interpolated "
        f"from the sensors, which gains less: --set {setting}"
    )
