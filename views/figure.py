"""What pictures share: the figure, its title and legend, the sensors' symbols, and a few sensors' series.

There is no pyplot and no global state, so that a host program's own plots are untouched.
"""

import io
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.arrays import Indices, Matrix, Vector
from . import words
from .frames import some_steps
from .scene import Scene, SensorState, TimeSeries

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase
    from matplotlib.transforms import Transform

INK, SOFT, ACCENT, ALARM = "#1c2330", "#576074", "#2553b8", "#d6350a"
SERIES_HEIGHT = 1.25  # inches for each
_SERIES = 3
_MOST_STEPS = 10_000
_MOST_NAMED = 12  # suspects whose ids stand in a plot
# They differ in shape, so that none is told by colour alone.
_SYMBOLS = {
    SensorState.SUSPECT: ("o", ALARM, 1.0),
    SensorState.LEFT_OUT: ("x", ALARM, 0.7),
    SensorState.SILENT: ("^", SOFT, 0.6),
    SensorState.CUT_OFF: ("s", ALARM, 0.55),
    SensorState.AWAITED: ("s", SOFT, 0.55),
}


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure of that size in inches, which lays itself out."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=130, layout="compressed")


def png(figure: "Figure") -> bytes:
    """Equal figures give equal bytes."""
    # A letter that the font lacks shows as a box, which says all that the warning would.
    with io.BytesIO() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", dpi="figure", metadata={"Software": None})
        return file.getvalue()


def plain(text: str) -> str:
    """A user's text as a label: matplotlib would read what stands between dollar signs as mathematics."""
    return text[:70].encode(errors="replace").decode().replace("$", r"\$")


def title(scene: Scene) -> str:
    caveats = words.caveats(scene)
    if count := len(scene.made.warnings):
        caveats.append(f"see the {'warning' if count == 1 else words.many(count, 'warning')} in the summary")
    return "\n".join(
        filter(None, [plain(scene.label), words.subtitle(scene), "; ".join(caveats).capitalize()])
    )


def add_legend(figure: "FigureBase", panels: "list[Axes]", columns: int = 6) -> None:
    """One under the figure, with each label of the panels once."""
    entries = {
        label: mark for axes in panels for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def mark_troubled(
    axes: "Axes", ids: Sequence[str], states: Indices, places: Matrix, frame: "Transform"
) -> None:
    """A symbol on each sensor that is suspect or does not count, on a white edge so that it shows on any colour."""
    from matplotlib.patheffects import withStroke

    for state, (marker, colour, scale) in _SYMBOLS.items():
        if (rows := states == state).any():
            size = scale * float(np.clip(70 / np.sqrt(rows.sum()), 3, 12))
            width = min(size / 6, 1.5)
            style: dict[str, Any] = {
                "markerfacecolor": "none",
                "markeredgecolor": colour,
                "markeredgewidth": width,
            }
            style |= {"path_effects": [withStroke(linewidth=2.2 * width, foreground="white")], "zorder": 4}
            axes.plot(*places[rows].T, marker, markersize=size, transform=frame, label=state.label, **style)
    named = np.isin(states, (SensorState.SUSPECT, SensorState.LEFT_OUT))
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
    for row in np.flatnonzero(named & (named.sum() <= _MOST_NAMED)).tolist():
        name, (x, y) = plain(ids[row][:20]), places[row]
        axes.annotate(
            name, (x, y), (8, 8), frame, "offset points", color=ALARM, fontsize=8, bbox=box, in_layout=False
        )


def telling_sensors(scene: Scene) -> Indices:
    """Rows of the series: a high, a middling and a low sensor; a suspect, if there is one, for the middling."""
    if (series := scene.series) is None or scene.field.time is None:
        return np.zeros(0, np.int64)
    counts = np.isfinite(series.reading).sum(axis=1)
    rows = np.flatnonzero(counts >= np.median(counts) / 2)
    rows = rows[np.argsort(-series.mean[rows].mean(axis=1), kind="stable")]
    chosen = rows[np.unique(np.rint(np.linspace(0.05, 0.95, _SERIES) * (len(rows) - 1)).astype(int))]
    suspects = np.flatnonzero(np.isin(series.sensors, [span.sensor for span in scene.marks.spans]))
    if len(suspects) and not np.isin(chosen, suspects).any():
        chosen[len(chosen) // 2] = suspects[0]
    return chosen


def draw_series(panels: "list[Axes]", scene: Scene, rows: Indices, mapped: Vector) -> None:
    """A panel for each row of the series. `mapped` has the times that the maps show."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    assert scene.series is not None
    for axes, row in zip(panels, rows.tolist(), strict=True):
        _draw_sensor_series(axes, scene.series, row)
        for time in _dates(mapped):
            axes.axvline(time, color=SOFT, linewidth=0.7, linestyle=":", label="mapped step")
        sensor = int(scene.series.sensors[row])
        name = f"sensor {plain(scene.marks.ids[sensor][:40])}"
        if scene.marks.state[sensor] != SensorState.USED:
            name += f" ({words.state_name(scene, sensor)})"
        for span in scene.marks.spans:
            if span.sensor == sensor:
                label = f"{SensorState(scene.marks.state[sensor]).label} then"
                axes.axvspan(*_dates(np.array(span[1:])), color=ALARM, alpha=0.15, linewidth=0, label=label)
        axes.set_title(name, loc="left", fontsize=9, pad=2)
        axes.set_ylabel(plain(scene.unit or scene.name[:14]), fontsize=9)
        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.tick_params(labelsize=8, labelbottom=axes is panels[-1])
        axes.xaxis.offsetText.set(fontsize=8, visible=axes is panels[-1])
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0.005)
    panels[-1].set_xlabel("UTC", fontsize=8, labelpad=1)


def _draw_sensor_series(axes: "Axes", series: TimeSeries, row: int) -> None:
    steps = some_steps(series.time, _MOST_STEPS, series.ahead)
    dates, dense = _dates(series.time[steps]), len(steps) > 500
    band = series.lower[row, steps], series.upper[row, steps]
    axes.fill_between(dates, *band, color=ACCENT, alpha=0.2, linewidth=0, label="95% band")
    axes.plot(dates, series.mean[row, steps], color=ACCENT, linewidth=0.4 if dense else 1.2, label="filled")
    dots: dict[str, Any] = {"color": INK, "markersize": 1 if dense else 3.5, "markeredgewidth": 0}
    axes.plot(dates, series.reading[row, steps], ".", label="readings", **dots)
    if series.ahead is not None:
        start, end = _dates(np.array([series.time[series.time < series.ahead].max(), series.time[-1]]))
        axes.axvspan(start, end, color="#f0a93a", alpha=0.2, linewidth=0, label="forecast")


def _dates(times: Vector) -> Any:
    return np.rint(1000 * times).astype("datetime64[ms]")
