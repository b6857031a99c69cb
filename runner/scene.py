"""A result as something to look at: field.png and field.html."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..files.outputs.atomic import replacing
from ..model.arrays import Indices
from ..model.posterior.placement import Advice
from ..model.settings import ModelSettings
from ..model.transform import Transform
from ..views.backdrop import Backdrop
from ..views.documents import make_document
from ..views.figure import png
from ..views.overlays import AreaMeans, Lines
from ..views.page import page_content
from ..views.pictures import draw_png
from ..views.placement import draw_advice
from ..views.scene import Marks, Provenance, Scene, SensorState, Span, TimeSeries
from .result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_views(result: Result, out: Path, backdrop: Backdrop | None) -> list[Path]:
    return [
        _write(out / "field.png", picture(result)),
        _write(out / "field.html", page(result, backdrop or Backdrop())),
    ]


def write_placement_views(
    result: Result, advice: Sequence[Advice], out: Path, backdrop: Backdrop
) -> list[Path]:
    figure = draw_advice(result.sensors.sites[result.sensors.used], advice)
    html = page(result, backdrop, advice)
    return [save_figure(figure, out / "placement.png"), _write(out / "placement.html", html)]


def picture(result: Result) -> bytes:
    """As a PNG."""
    return draw_png(scene_of(result))


def page(result: Result, backdrop: Backdrop, advice: Sequence[Advice] = ()) -> bytes:
    scene = replace(scene_of(result), advice=advice)
    return make_document(scene.label, backdrop, page_content(scene, backdrop)).html


def save_figure(figure: "Figure", path: Path) -> Path:
    return _write(path, png(figure))


def _write(path: Path, content: bytes) -> Path:
    with replacing(path) as draft:
        draft.write_bytes(content)
    return path


def scene_of(result: Result) -> Scene:
    summary, data, model = result.summary, result.data, result.model or ModelSettings()
    marks = _marks(result, model)
    on_a_line = data is not None and len(data.value) and len(marks.sites.axes) == 1 and data.ids == marks.ids
    return Scene(
        name=data.name if data else "value",
        unit=summary.unit or "",
        field=result.field,
        marks=marks,
        model=model,
        made=Provenance.of(summary),
        span=_span(result),
        roster=result.roster,
        series=_series(result, marks),
        readings=(data.places.coordinates[:, 0], data.value) if data and on_a_line else None,
        truth=result.truth,
        threshold=result.threshold,
        areas=_areas(result),
        tracks=_tracks(result, marks),
    )


def _areas(result: Result) -> AreaMeans | None:
    if result.areas is None or result.polygons is None:
        return None
    import shapely  # an extra, which a run with areas has

    shapes = np.array(result.polygons.shapes, dtype=object)
    parts, area = shapely.get_parts(shapes, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    outlines = Lines(corners, ring, area[part[ring]], np.full(len(ring), np.nan))
    of_periods = result.steps is not None and len(result.areas.names) != len(shapes) * len(result.steps)
    return AreaMeans(
        result.areas, outlines, shapely.get_coordinates(shapely.point_on_surface(shapes)), of_periods
    )


def _tracks(result: Result, marks: Marks) -> Lines | None:
    """With no times, a sensor's readings are taken to be in the order of its way."""
    data = result.data
    if data is None or data.position is None or len(marks.sites.axes) == 1:
        return None
    sensor, time = _rows(data.ids, marks.ids)[data.sensor], data.time
    rows = np.flatnonzero(data.moving[data.sensor] & (sensor >= 0))
    if not len(rows):
        return None
    rows = rows[np.lexsort((rows if time is None else time[rows], sensor[rows]))]
    step = np.full(len(rows), np.nan)
    if time is not None and result.steps is not None:
        step = result.steps[np.searchsorted(result.steps, time[rows], "right") - 1]
    return Lines.of_tracks(sensor[rows], data.position[rows, :2], step)


def _marks(result: Result, model: ModelSettings) -> Marks:
    """Every sensor of the roster. Those that the sensors' table lacks were silent, or lost with their agent."""
    table, roster = result.sensors, result.roster
    ids, sites = (roster.sensors, roster.sites) if roster else (table.ids, table.sites)
    state, count = np.full(len(ids), SensorState.SILENT), np.zeros(len(ids), int)
    reading, expected = np.full((2, len(ids)), np.nan)
    if roster:
        state[_rows(tuple(result.summary.lost_sensors), ids)] = SensorState.CUT_OFF
    rows = _rows(table.ids, ids)
    state[rows] = np.select([~table.used, table.suspect], [SensorState.LEFT_OUT, SensorState.SUSPECT])
    transform = Transform(model.transform)
    count[rows], reading[rows] = table.count, table.average
    expected[rows] = np.where(table.used, transform.back(table.loo_mean), table.mean)
    told = result.summary.strays
    spans = [
        Span(row, _seconds(span.start), _seconds(span.end))
        for row, span in zip(_rows(tuple(span.sensor for span in told), ids).tolist(), told, strict=True)
        if state[row] != SensorState.LEFT_OUT  # for good
    ]
    within = SensorState.LEFT_OUT if model.suspects.leave_out else SensorState.SUSPECT
    state[[span.sensor for span in spans]] = within
    return Marks(ids, sites, state, count, reading, expected, spans)


def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def _span(result: Result) -> tuple[float, float] | None:
    span = result.summary.span
    return span and (_seconds(span[0]), _seconds(span[1]))


def _series(result: Result, marks: Marks) -> TimeSeries | None:
    if (series := result.series) is None:
        return None
    future = series.time[np.flatnonzero(series.count.any(axis=0)).max(initial=0) + 1 :]
    rows = _rows(series.ids, marks.ids)
    kept = slice(None) if (rows >= 0).all() else rows >= 0
    return TimeSeries(
        sensors=rows[kept],
        time=series.time,
        reading=series.average[kept],
        mean=series.filled[kept],
        lower=series.filled_lower[kept],
        upper=series.filled_upper[kept],
        meaning="what it would read",
        ahead=float(future[0]) if len(future) else None,
    )


def _rows(some: tuple[str, ...], ids: tuple[str, ...]) -> Indices:
    """The place of each among the ids, or -1."""
    if some == ids or not some:
        return np.arange(len(some))
    row_of = {sensor: row for row, sensor in enumerate(ids)}
    return np.array([row_of.get(sensor, -1) for sensor in some])
