"""The figure of a field along a line, in the paper's colours."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...result import Result
from .figure import mark_suspects, new_figure, quantity, thinned, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 4_000
_MOST_READINGS = 20_000


def draw_profile(result: Result) -> "Figure":
    """The readings, the prior mean, the MAP estimate with its 95% band, and the truth if it is known."""
    figure = new_figure(9, 5.4)
    axes = figure.add_subplot()
    _draw_field(axes, result)
    _draw_sensors(axes, result)
    axes.set(xlabel="x", ylabel=quantity(result), title=title(result))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_field(axes: "Axes", result: Result) -> None:
    field = result.field
    rows = np.argsort(field.points.coordinates[:, 0], kind="stable")[thinned(len(field.points), _MOST_POINTS)]
    x = field.points.coordinates[rows, 0]
    marker = "." if len(x) < 20 else ""
    axes.fill_between(
        x, field.lower[rows], field.upper[rows], color="m", alpha=0.15, linewidth=0, label="95% band"
    )
    for bound in (field.lower, field.upper):
        axes.plot(x, bound[rows], color="m", linewidth=0.7, marker=marker and "_")
    if result.data is not None and result.data.truth is not None:
        axes.plot(x, result.data.truth(field.points[rows]), color="tab:red", linewidth=1.3, label="truth")
    axes.plot(x, field.prior_mean[rows], "--", color="tab:blue", linewidth=1.4, label="prior mean (ML)")
    axes.plot(x, field.mean[rows], color="tab:green", linewidth=2, marker=marker, label="estimate (MAP)")


def _draw_sensors(axes: "Axes", result: Result) -> None:
    sensors, data = result.sensors, result.data
    x = sensors.sites.coordinates[:, 0]
    dots: dict[str, Any] = {
        "linestyle": "",
        "marker": "o",
        "markerfacecolor": "none",
        "color": "0.25",
        "markeredgewidth": 0.7,
    }
    if data is not None and len(data.value):
        rows = thinned(len(data.value), _MOST_READINGS)
        label = "readings" if rows.step == 1 else f"readings (1 in {rows.step})"
        size, alpha = (4, 0.8) if len(data.value) < 1000 else (1.5, 0.4)
        places = data.sites.coordinates[data.sensor[rows], 0]
        axes.plot(places, data.value[rows], markersize=size, alpha=alpha, zorder=1.5, label=label, **dots)
    elif result.summary.scale == "linear":  # on the log scale the averages are in another unit than the field
        rows = thinned(len(x), _MOST_READINGS)
        axes.plot(x[rows], sensors.average[rows], markersize=4, label="sensors' averages", **dots)
    # The sensors stand along the foot of the plot, whatever the range of the values.
    foot = axes.get_xaxis_transform()
    shown = x[thinned(len(x), 500)]
    axes.plot(shown, np.full(len(shown), 0.02), "x", color="k", markersize=5, transform=foot, label="sensors")
    mark_suspects(axes, sensors, np.column_stack([x, np.full(len(x), 0.02)]), sensors.suspect, foot)
