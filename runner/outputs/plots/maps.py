"""Maps of the mean and its std. A volume is shown as level slices."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ....model.arrays import Mask, Matrix, Vector
from ....model.geometry.lattice import eastings, find_lattice
from ....model.geometry.sites import Sites
from ...result import Result
from .figure import mark_suspects, new_figure, quantity, thinned, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_SLICES = 4
_MOST_PIXELS = 1_200  # along one side
_MOST_DOTS = 50_000
_MOST_SENSORS = 5_000
_MOST_COLOURED = 600  # more sensors than that would hide the map


@dataclass(frozen=True, eq=False)
class _Slice:
    """The points and the sensors that one map shows."""

    points: Mask
    sensors: Mask
    label: str = ""


def draw_maps(result: Result) -> "Figure":
    field, slices = result.field, _slices(result)
    points, sensors = _planes(result)
    aspect, height = _shape(np.vstack([points, sensors]), field.points.geographic)
    figure, panels = _panels(len(slices), height)
    of_what = "std of the logarithm" if result.summary.scale == "log" else "std"
    layers = [(field.mean, "viridis", quantity(result), "mean"), (field.std, "magma_r", of_what, "std")]
    for row, (values, colours, label, name) in zip(panels, layers, strict=True):
        scale = _colour_scale(values, colours)
        for axes, part in zip(row, slices, strict=True):
            _draw_values(axes, points[part.points], values[part.points], scale)
            _draw_sensors(axes, result, sensors, part.sensors, scale if name == "mean" else None)
            _frame(axes, field.points.axes, aspect)
            axes.set_title(name + part.label, fontsize=10)
        figure.colorbar(
            scale, ax=list(row), label=label, aspect=max(8, 25 * min(height, 1) / len(slices) ** 0.3)
        )
    entries = {
        label: mark
        for axes in panels[1]
        for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(title(result))
    return figure


def _planes(result: Result) -> tuple[Matrix, Matrix]:
    """The points and the sensors as seen from above, on one side of the date line."""
    points, sensors = result.field.points, result.sensors.sites
    both = Sites(np.vstack([points.coordinates, sensors.coordinates]), points.axes)
    plane = np.column_stack([eastings(both), both.coordinates[:, 1]])
    return plane[: len(points)], plane[len(points) :]


def _slices(result: Result) -> list[_Slice]:
    points, sensors = result.field.points.coordinates, result.sensors.sites.coordinates
    if points.shape[1] == 2 or not len(points):
        return [_Slice(np.ones(len(points), bool), np.ones(len(sensors), bool))]
    z = points[:, 2]
    levels = np.unique(z)
    count = min(_SLICES, len(levels))
    chosen = levels[((np.arange(count) + 0.5) * len(levels) / count).astype(int)]
    between = (chosen[1:] + chosen[:-1]) / 2
    in_layers = 4 * len(levels) <= len(z)  # else the points are scattered, and each map shows a slab of them
    slices: list[_Slice] = []
    for at, level in enumerate(chosen):
        shown = z == level if in_layers else np.searchsorted(between, z) == at
        label = f" at z = {level:.4g}" if in_layers else f", z {z[shown].min():.3g} to {z[shown].max():.3g}"
        slices.append(_Slice(shown, np.searchsorted(between, sensors[:, 2]) == at, label))
    return slices


def _shape(plane: Matrix, geographic: bool) -> tuple[float | None, float]:
    """The aspect that keeps distances true, and the map's height over its width. A mere strip is stretched."""
    width, height = np.ptp(plane, axis=0)
    middle = np.radians(plane[:, 1].min() + height / 2)
    aspect = 1 / max(float(np.cos(middle)), 0.01) if geographic else 1.0
    if width / 12 < height * aspect < width * 12:
        return aspect, float(height * aspect / width)
    return None, 0.75


def _panels(slices: int, height: float) -> "tuple[Figure, Any]":
    """A row of axes for the mean and one for the std. Two maps stand side by side unless they are wide."""
    if slices > 1:
        figure = new_figure(3 * slices + 2, 2 * min(max(2.7 * height, 1.2), 4.5) + 2.2)
        return figure, figure.subplots(2, slices, sharex=True, sharey=True)
    if height < 0.55:
        figure = new_figure(10, 2 * max(8 * height, 1.2) + 2)
        return figure, figure.subplots(2, 1, sharex=True, sharey=True)[:, None]
    width = min(4.6, 6.5 / height)
    figure = new_figure(max(2 * width + 3.4, 7), width * height + 1.6)
    return figure, figure.subplots(1, 2, sharex=True, sharey=True)[:, None]


def _colour_scale(values: Vector, colours: str) -> "ScalarMappable":
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    if high - low <= 1e-12 * abs(high):  # a flat field: do not paint its rounding errors
        low, high = low - (0.01 * abs(low) or 1), high + (0.01 * abs(low) or 1)
    return ScalarMappable(Normalize(low, high), colours)


def _draw_values(axes: "Axes", plane: Matrix, values: Vector, scale: "ScalarMappable") -> None:
    colours: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap}
    lattice = find_lattice(plane, cells_per_point=20) if len(plane) >= 9 else None
    if lattice is None:
        rows = thinned(len(plane), _MOST_DOTS)
        size = float(np.clip(30_000 / max(len(plane), 1), 2, 70))
        axes.scatter(*plane[rows].T, c=values[rows], s=size, marker="s", linewidths=0, **colours)
        return
    image = lattice.raster(values)[
        thinned(lattice.y.size, _MOST_PIXELS), thinned(lattice.x.size, _MOST_PIXELS)
    ]
    extent = (*lattice.x.edges, *lattice.y.edges)
    axes.imshow(image, origin="upper", extent=extent, interpolation="nearest", **colours)


def _draw_sensors(
    axes: "Axes", result: Result, plane: Matrix, shown: Mask, scale: "ScalarMappable | None"
) -> None:
    """On the map of the mean a sensor is filled with its own average, so that a misfit stands out."""
    sensors, rows = result.sensors, np.flatnonzero(shown)
    some = thinned(len(rows), _MOST_SENSORS)
    rows = rows[some]
    size = float(np.clip(2_500 / max(len(rows), 1), 1, 26))
    style: dict[str, Any] = {"c": "white", "edgecolors": "k", "linewidths": 0.6, "s": 0.7 * size}
    if len(rows) > _MOST_COLOURED:
        style = {"c": "k", "linewidths": 0, "s": size, "alpha": 0.5}
        rows = rows if scale is None else rows[:0]
    elif scale is not None and result.summary.scale == "linear":
        style |= {"c": sensors.average[rows], "norm": scale.norm, "cmap": scale.cmap, "s": size}
    axes.scatter(
        *plane[rows].T, label="sensors" if some.step == 1 else f"sensors (1 in {some.step})", **style
    )
    mark_suspects(axes, sensors, plane, sensors.suspect & shown, axes.transData)


def _frame(axes: "Axes", names: tuple[str, ...], aspect: float | None) -> None:
    axes.set(aspect=aspect or "auto", xlabel=names[0], ylabel=names[1])
    # An image sets the limits to its own, which would cut off the sensors at and beyond its edge.
    axes.use_sticky_edges = False
    axes.margins(0.02)
    axes.autoscale()
    axes.ticklabel_format(axis="y" if names[0] == "lon" else "both", useOffset=False, scilimits=(-4, 8))
    axes.locator_params(nbins=5)
    axes.tick_params(labelsize=8)
    if names[0] == "lon":
        axes.xaxis.set_major_formatter(_longitude)
    axes.label_outer()


def _longitude(degrees: float, _: float) -> str:
    wrapped = degrees if abs(degrees) <= 180 else (degrees + 180) % 360 - 180
    return f"{round(wrapped, 9):.9g}".replace("-", "−")
