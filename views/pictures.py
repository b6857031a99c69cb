"""A scene as a PNG: maps of the mean and its std, or on a line its `profile`.

A volume is shown as a few levels, and a field in time as a few steps. Matplotlib is loaded only to draw.
"""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.arrays import Indices, Matrix, Vector
from . import words
from .figure import (
    INK,
    SERIES_HEIGHT,
    add_legend,
    draw_series,
    mark_troubled,
    new_figure,
    plain,
    png,
    telling_sensors,
    title,
)
from .frames import Frames, Room, make_frames, thinned
from .profile import draw_profile
from .scene import Scene, SensorState
from .shading import Shading, from_scale, to_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_SHOWN = ("mean", "std", "level_std")
_PANELS = 4
_ROOM = Room(values=1_500_000, steps=_PANELS, levels=_PANELS, dots=50_000)
_MOST_SENSORS = 12_000
_MOST_CORNERS = 200_000
_MOST_COLOURED = 600  # more sensors than that would hide the map


def draw(scene: Scene) -> "Figure":
    return (draw_profile if len(scene.field.points.axes) == 1 else draw_maps)(scene)


def draw_png(scene: Scene) -> bytes:
    return png(draw(scene))


@dataclass(frozen=True, eq=False)
class _Slice:
    """What one map shows: one level at one step."""

    label: str
    places: Indices
    mean: Vector
    std: Vector
    level_std: Vector
    sensors: Indices
    plane: Matrix  # where those are. One that moves is nowhere in a step in which it has no reading.
    readings: Vector
    states: Indices


def draw_maps(scene: Scene) -> "Figure":
    timed = scene.field.time is not None
    frames = make_frames(scene, _ROOM._replace(levels=1) if timed else _ROOM)
    slices, told = _slices(scene, frames), telling_sensors(scene)
    shown = {name: np.concatenate([getattr(part, name) for part in slices]) for name in _SHOWN}
    shading = Shading.of(scene, **shown)
    lines = _lines(scene, frames)
    aspect, height = _shape(frames, scene.field.points.geographic)
    figure, panels, below, inches = _panels(len(slices), height, len(told))
    for row, name in zip(panels, ("mean", "std"), strict=True):
        scale = _colour_scale(shading, name)
        for axes, part in zip(row, slices, strict=True):
            strength = shading.strength(part.level_std) if name == "mean" else None
            _draw_values(axes, frames, part.places, getattr(part, name), scale, strength)
            _draw_lines(axes, lines)
            _draw_sensors(axes, scene, part, scale if name == "mean" else None, inches**2 * height)
            _frame(axes, scene.field.points.axes, aspect, inches)
            if timed:
                axes.set_title(part.label if name == "mean" else name, fontsize=10)
            else:
                axes.set_title(name + part.label, fontsize=10)
        _add_colour_bar(
            figure, list(row), scene, scale, name, shown[name], aspect=max(8, 5 * inches * height)
        )
    if shading.fade:
        panels[1][0].plot([], "s", color="#e3edf0", markersize=10, label="pale: the sensors say little")
    if below:
        draw_series(below, scene, told, frames.times)
    add_legend(figure, [*panels[1], *below])
    figure.suptitle(title(scene), fontsize=11)
    return figure


def _slices(scene: Scene, frames: Frames) -> list[_Slice]:
    tables = {name: frames.take(getattr(scene.field, name)) for name in _SHOWN}
    levels, places = max(len(frames.levels), 1), np.arange(tables["mean"].shape[1])
    level_of_place = places // (len(places) // levels) if frames.grid else frames.level_of(frames.dots)
    slices: list[_Slice] = []
    for level in range(levels):
        here = places[level_of_place == level]
        sensors = np.flatnonzero(frames.level_of(frames.sensors) == level)
        readings = scene.readings_at(frames.times, sensors)
        states = scene.states_at(frames.times, sensors)
        planes, moving = np.tile(frames.sensors[sensors, :2], (len(readings), 1, 1)), scene.moving[sensors]
        if len(frames.times):
            planes[:, moving] = frames.beside(scene.places_at(frames.times, sensors[moving]))
        else:
            planes[:, moving & (states[0] == SensorState.USED)] = np.nan  # its track stands for it
        for step in range(len(readings)):
            label = f" at {frames.levels[level]}" if frames.levels else ""
            if len(frames.times):
                label = words.step_name(scene, frames.times[step]) + (label and f"\n{label.strip()}")
            values = {name: table[step, here] for name, table in tables.items()}
            slices.append(
                _Slice(
                    label,
                    here,
                    **values,
                    sensors=sensors,
                    plane=planes[step],
                    readings=readings[step],
                    states=states[step],
                )
            )
    return slices


def _shape(frames: Frames, geographic: bool) -> tuple[float | None, float]:
    """The aspect that keeps distances true, and the map's height over its width. A mere strip is stretched."""
    field = np.array([cells.edges for cells in frames.grid]).T if frames.grid else frames.dots[:, :2]
    plane = np.vstack([field, frames.sensors[:, :2]])
    width, height = np.ptp(plane, axis=0)
    middle = np.radians(plane[:, 1].min() + height / 2)
    aspect = 1 / max(float(np.cos(middle)), 0.01) if geographic else 1.0
    if width / 12 < height * aspect < width * 12:
        return aspect, float(height * aspect / width)
    return None, 0.75


def _panels(slices: int, height: float, below: int) -> "tuple[Figure, Any, list[Axes], float]":
    """A row of axes for the mean and one for the std, the axes under them, and the width of a map in inches.

    Two maps stand side by side unless they are wide.
    """
    if slices > 1 or below:
        inches = min(2.7, 4.5 / height)
        row = max(inches * height, 1.0)
        figure = new_figure(max(slices * (inches + 0.2) + 2, 8), 2 * row + 2.4 + SERIES_HEIGHT * below)
        ratios = [row, row] + [SERIES_HEIGHT - 0.3] * below
        grid = figure.add_gridspec(len(ratios), slices, height_ratios=ratios)
        panels = np.array([[figure.add_subplot(grid[line, at]) for at in range(slices)] for line in (0, 1)])
        for axes in panels.ravel()[1:]:
            axes.sharex(panels[0, 0])
            axes.sharey(panels[0, 0])
        if below:
            figure.set_layout_engine("constrained")  # the other kind takes all panels to have a fixed aspect
        return figure, panels, [figure.add_subplot(grid[2 + line, :]) for line in range(below)], inches
    if height < 0.55:
        figure = new_figure(10, 2 * max(8 * height, 1.2) + 2.3)
        return figure, figure.subplots(2, 1, sharex=True, sharey=True)[:, None], [], 8
    inches = min(4.6, 6.5 / height)
    figure = new_figure(max(2 * inches + 3.4, 7), inches * height + 2)
    return figure, figure.subplots(1, 2, sharex=True, sharey=True)[:, None], [], inches


def _colour_scale(shading: Shading, name: str) -> "ScalarMappable":
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import FuncNorm, LinearSegmentedColormap, Normalize

    norm = Normalize(shading.low, shading.high) if name == "mean" else Normalize(0, shading.std_high)
    if name == "mean" and shading.transform.scale in ("log", "sqrt"):
        both_ways = partial(to_scale, shading.transform), partial(from_scale, shading.transform)
        norm = FuncNorm(both_ways, shading.low, shading.high)
    return ScalarMappable(norm, LinearSegmentedColormap.from_list(name, shading.ramps[name]))


def _add_colour_bar(
    figure: "Figure",
    row: "list[Axes]",
    scene: Scene,
    scale: "ScalarMappable",
    name: str,
    shown: Vector,
    aspect: float,
) -> None:
    """It ends in an arrow where some of the values `shown` lie beyond it."""
    from matplotlib.ticker import LogLocator

    label = scene.label if name == "mean" else f"std ({scene.std_unit})".removesuffix(" ()")
    room = int(16 + 1.6 * aspect)  # letters beside the bar
    if len(label) > room:
        label = scene.unit[:room] if name == "mean" and scene.unit else name
    low, high = scale.get_clim()
    under, over = bool((shown < low).any()), bool((shown > high).any())
    arrows = ("both" if over else "min") if under else ("max" if over else "neither")
    bar = figure.colorbar(scale, ax=row, aspect=aspect, pad=0.02, extend=arrows)
    bar.set_label(plain(label), fontsize=9)
    bar.ax.tick_params(labelsize=8)
    kind = scene.model.transform.scale if name == "mean" else "linear"
    if kind == "angle":
        bar.set_ticks([0, 90, 180, 270, 360], labels=["0° N", "90° E", "180° S", "270° W", "360° N"])
    elif kind == "log" and 0 < 8 * low < high:
        bar.locator = LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,))
        bar.ax.yaxis.set_major_formatter("{x:g}")


def _draw_values(
    axes: "Axes",
    frames: Frames,
    places: Indices,
    values: Vector,
    scale: "ScalarMappable",
    strength: Vector | None,
) -> None:
    colours: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap}
    if frames.grid is None:
        known = np.isfinite(values)
        size = float(np.clip(30_000 / max(known.sum(), 1), 2, 70))
        colours["alpha"] = None if strength is None or not known.any() else strength[known]
        dots = frames.dots[places[known], :2].T
        axes.scatter(*dots, c=values[known], s=size, marker="s", linewidths=0, **colours)
        return
    x, y = frames.grid
    image = values.reshape(y.size, x.size)[::-1]
    alpha = None if strength is None else strength.reshape(y.size, x.size)[::-1]
    axes.imshow(
        image, origin="upper", extent=(*x.edges, *y.edges), interpolation="nearest", alpha=alpha, **colours
    )


def _lines(scene: Scene, frames: Frames) -> dict[str, Matrix]:
    """By their labels, ready to plot."""
    found = {"areas": scene.areas and scene.areas.outlines, "tracks": scene.tracks}
    return {
        label: frames.beside(lines.thinned(_MOST_CORNERS, closed=label == "areas").apart())
        for label, lines in found.items()
        if lines
    }


def _draw_lines(axes: "Axes", lines: dict[str, Matrix]) -> None:
    """Tracks are faint, the more so the longer, so that the field shows through."""
    for label, corners in lines.items():
        width, alpha = (
            (0.8, 1.0) if label == "areas" else (0.55, float(np.clip(60 / len(corners) ** 0.5, 0.3, 0.9)))
        )
        style: dict[str, Any] = {"alpha": alpha, "solid_capstyle": "round", "zorder": 1}
        axes.plot(*corners.T, color="white", linewidth=2.2 * width, **style)
        axes.plot(*corners.T, color=INK, linewidth=width, label=label, **style)


def _draw_sensors(
    axes: "Axes", scene: Scene, part: _Slice, scale: "ScalarMappable | None", area: float
) -> None:
    """On the map of the mean a sensor is filled with its own reading, so that a misfit stands out.

    A dark ring within a white one shows on any colour.
    """
    plane, references = part.plane, scene.references[part.sensors]
    sound = (part.states <= SensorState.SUSPECT) & np.isfinite(plane[:, 0])
    rows = np.flatnonzero(sound & ~references)
    some = thinned(len(rows), _MOST_SENSORS)
    rows, label = rows[some], "sensors" if some.step == 1 else f"sensors (1 in {some.step})"
    places: Matrix = plane[rows].T
    size = float(np.clip(160 * area / max(len(rows), 1), 0.5, 18 + area))
    if 0 < len(rows) <= _MOST_COLOURED:
        _draw_filled(axes, part, rows, scale, size, "o", label)
    elif len(rows) and (scale is None or some.step == 1):
        axes.scatter(
            *places, s=size, c=INK, edgecolors="white", linewidths=0.15 * size**0.5, alpha=0.7, label=label
        )
    if len(rows := np.flatnonzero(sound & references)):
        size = float(np.clip(160 * area / len(rows), 6, 30 + area))
        _draw_filled(axes, part, rows, scale, size, "D", "references")
    here = np.flatnonzero(np.isfinite(plane[:, 0]))
    ids = [scene.marks.ids[row] for row in part.sensors[here].tolist()]
    mark_troubled(axes, ids, part.states[here], plane[here], axes.transData)


def _draw_filled(
    axes: "Axes",
    part: _Slice,
    rows: Indices,
    scale: "ScalarMappable | None",
    size: float,
    marker: str,
    label: str,
) -> None:
    fill = "white" if scale is None else scale.to_rgba(np.ma.masked_invalid(part.readings[rows]))
    size *= 0.6 if scale is None else 1
    # With a size for each, matplotlib moves neither ring to the nearest pixel, so they stay concentric.
    style: dict[str, Any] = {"s": np.full(len(rows), size), "marker": marker}
    axes.scatter(*part.plane[rows].T, c="white", edgecolors="white", linewidths=0.5 * size**0.5, **style)
    axes.scatter(
        *part.plane[rows].T, c=fill, edgecolors=INK, linewidths=0.17 * size**0.5, label=label, **style
    )


def _frame(axes: "Axes", names: tuple[str, ...], aspect: float | None, inches: float) -> None:
    axes.set_aspect(aspect or "auto")
    axes.set_xlabel(names[0], fontsize=9)
    axes.set_ylabel(names[1], fontsize=9)
    # An image sets the limits to its own, which would cut off the sensors at and beyond its edge.
    axes.use_sticky_edges = False
    axes.margins(0.02)
    axes.autoscale()
    if names[0] == "lon":
        axes.xaxis.set_major_formatter(_longitude)
    axes.ticklabel_format(axis="y" if names[0] == "lon" else "both", useOffset=False, scilimits=(-4, 8))
    # As many ticks as there is room for their digits.
    west, east = axes.get_xlim()
    letters = 2 + max(np.log10(max(abs(west), abs(east), 1)), 1) + max(2 - np.log10(east - west), 0)
    bins = int(np.clip(inches / (0.075 * letters + 0.25), 2, 8))
    # Where a step leaves a narrow map only one tick, the next smaller is taken, so that must not be much smaller.
    axes.locator_params("x", nbins=bins, steps=[1, 2, 5, 10] if bins > 2 else [1, 2, 3, 4, 5, 10])
    axes.locator_params("y", nbins=6, steps=[1, 2, 5, 10])
    axes.tick_params(labelsize=8)
    spec = axes.get_subplotspec()
    assert spec is not None
    if not spec.is_first_col():
        axes.set_ylabel("")
        axes.tick_params(labelleft=False)
    if spec.is_first_row() and not spec.is_last_row():
        axes.set_xlabel("")
        axes.tick_params(labelbottom=False)


def _longitude(degrees: float, _: float) -> str:
    wrapped = degrees if abs(degrees) <= 180 else (degrees + 180) % 360 - 180
    return f"{round(wrapped, 9):.9g}".replace("-", "−")
