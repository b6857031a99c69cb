"""A field on a line as a picture, in the paper's colours."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.arrays import Indices
from . import words
from .figure import (
    SERIES_HEIGHT,
    add_legend,
    draw_series,
    mark_troubled,
    new_figure,
    plain,
    telling_sensors,
    title,
)
from .frames import Frames, Room, make_frames, thinned
from .scene import Scene
from .shading import RAMPS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROOM = Room(values=20_000, steps=4, levels=1, dots=4_000)
_MOST_READINGS = 20_000


def draw_profile(scene: Scene) -> "Figure":
    """The readings, the prior mean, the MAP estimate with its 95% band, and the truth if it is known."""
    frames, told = make_frames(scene, _ROOM), telling_sensors(scene)
    figure = new_figure(9, 5.6 + SERIES_HEIGHT * len(told))
    ratios = [4, *[SERIES_HEIGHT * 0.7] * len(told)]
    axes, *below = figure.subplots(len(ratios), 1, squeeze=False, height_ratios=ratios)[:, 0]
    if len(frames.times):
        _draw_steps(axes, scene, frames)
    else:
        _draw_field(axes, scene, frames.rows[0])
        _draw_readings(axes, scene)
    if below:
        draw_series(below, scene, told, frames.times)
    _draw_sensor_ticks(axes, scene)
    axes.set(xlabel="x", ylabel=plain(scene.label))
    axes.grid(alpha=0.25)
    figure.suptitle(title(scene), fontsize=11)
    add_legend(figure, [axes, *below], columns=4)
    return figure


def _draw_field(axes: "Axes", scene: Scene, rows: Indices) -> None:
    field = scene.field
    x = field.points.coordinates[rows, 0]
    marker = "." if len(x) < 20 else ""
    axes.fill_between(
        x, field.lower[rows], field.upper[rows], color="m", alpha=0.15, linewidth=0, label="95% band"
    )
    for bound in (field.lower, field.upper):
        axes.plot(x, bound[rows], color="m", linewidth=0.7, marker=marker and "_")
    if scene.truth is not None:
        axes.plot(x, scene.truth[rows], ":", color="tab:red", linewidth=2, zorder=3, label="truth")
    axes.plot(x, field.prior_mean[rows], "--", color="tab:blue", linewidth=1.4, label="prior mean (ML)")
    axes.plot(x, field.mean[rows], color="tab:green", linewidth=2, marker=marker, label="estimate (MAP)")


def _draw_steps(axes: "Axes", scene: Scene, frames: Frames) -> None:
    field, colours = scene.field, [RAMPS["mean"][0], RAMPS["mean"][2], RAMPS["mean"][4], RAMPS["chance"][3]]
    for rows, time, colour in zip(frames.rows, frames.times.tolist(), colours, strict=False):
        rows = rows[rows >= 0]
        x, marker = field.points.coordinates[rows, 0], "." if len(rows) < 20 else ""
        axes.fill_between(x, field.lower[rows], field.upper[rows], color=colour, alpha=0.15, linewidth=0)
        axes.plot(x, field.mean[rows], color=colour, marker=marker, label=words.step_name(scene, time))


def _draw_readings(axes: "Axes", scene: Scene) -> None:
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markerfacecolor": "none", "color": "0.25"}
    x, values = scene.readings or (scene.marks.sites.coordinates[:, 0], scene.marks.reading)
    rows = thinned(len(values), _MOST_READINGS)
    label = "readings" if scene.readings else "sensors' averages"
    if rows.step > 1:
        label += f" (1 in {rows.step})"
    dots |= {"markersize": 4, "alpha": 0.8} if len(values) < 1000 else {"markersize": 1.5, "alpha": 0.4}
    axes.plot(x[rows], values[rows], markeredgewidth=0.7, zorder=1.5, label=label, **dots)


def _draw_sensor_ticks(axes: "Axes", scene: Scene) -> None:
    """They stand along the foot of the plot, whatever the range of the values."""
    x, foot = scene.marks.sites.coordinates[:, 0], axes.get_xaxis_transform()
    shown = x[thinned(len(x), 500)]
    axes.plot(shown, np.full(len(shown), 0.02), "|", color="k", markersize=7, transform=foot, label="sensors")
    if len(trusted := x[scene.references]):
        axes.plot(
            trusted,
            np.full(len(trusted), 0.02),
            "D",
            color="k",
            markersize=4,
            transform=foot,
            label="references",
        )
    mark_troubled(axes, scene.marks.ids, scene.marks.state, np.column_stack([x, np.full(len(x), 0.02)]), foot)
