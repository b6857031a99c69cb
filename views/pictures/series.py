"""A few sensors' series, with their gaps filled and the forecast, under the maps of some steps."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...model.arrays import Indices, Vector
from ..frames import some_steps
from ..scene import Courses, Scene, SensorState
from .figure import ACCENT, INK, SOFT, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HEIGHT = 1.25  # inches for each
_COUNT = 3
_MOST_STEPS = 10_000


def telling_sensors(scene: Scene) -> Indices:
    """Rows of the courses: a high, a middling and a low sensor; a suspect, if there is one, for the middling."""
    if (courses := scene.courses) is None or scene.field.time is None:
        return np.zeros(0, np.int64)
    counts = np.isfinite(courses.reading).sum(axis=1)
    rows = np.flatnonzero(counts >= np.median(counts) / 2)
    rows = rows[np.argsort(-courses.mean[rows].mean(axis=1), kind="stable")]
    chosen = rows[np.unique(np.rint(np.linspace(0.05, 0.95, _COUNT) * (len(rows) - 1)).astype(int))]
    suspects = np.flatnonzero(scene.marks.state[courses.sensors] == SensorState.SUSPECT)
    if len(suspects) and not np.isin(chosen, suspects).any():
        chosen[len(chosen) // 2] = suspects[0]
    return chosen


def draw_series(panels: "list[Axes]", scene: Scene, rows: Indices, mapped: Vector) -> None:
    """A panel for each row of the courses. `mapped` has the times that the maps show."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    assert scene.courses is not None
    for axes, row in zip(panels, rows.tolist(), strict=True):
        _draw_course(axes, scene.courses, row)
        for time in _dates(mapped):
            axes.axvline(time, color=SOFT, linewidth=0.7, linestyle=":", label="mapped step")
        sensor = scene.courses.sensors[row]
        state = SensorState(scene.marks.state[sensor])
        name = f"sensor {plain(scene.marks.ids[sensor][:40])}" + f" ({state.label})" * bool(state)
        axes.set_title(name, loc="left", fontsize=9, pad=2)
        axes.set_ylabel(plain(scene.unit or scene.name[:14]), fontsize=9)
        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.tick_params(labelsize=8, labelbottom=axes is panels[-1])
        axes.xaxis.offsetText.set(fontsize=8, visible=axes is panels[-1])
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0.005)


def _draw_course(axes: "Axes", courses: Courses, row: int) -> None:
    steps = some_steps(courses.time, _MOST_STEPS, courses.ahead)
    dates, dense = _dates(courses.time[steps]), len(steps) > 500
    band = courses.lower[row, steps], courses.upper[row, steps]
    axes.fill_between(dates, *band, color=ACCENT, alpha=0.2, linewidth=0, label="95% band")
    axes.plot(dates, courses.mean[row, steps], color=ACCENT, linewidth=0.4 if dense else 1.2, label="filled")
    dots: dict[str, Any] = {"color": INK, "markersize": 1 if dense else 3.5, "markeredgewidth": 0}
    axes.plot(dates, courses.reading[row, steps], ".", label="readings", **dots)
    if courses.ahead is not None:
        start, end = _dates(np.array([courses.time[courses.time < courses.ahead].max(), courses.time[-1]]))
        axes.axvspan(start, end, color="#f0a93a", alpha=0.2, linewidth=0, label="forecast")


def _dates(times: Vector) -> Any:
    return np.rint(1000 * times).astype("datetime64[ms]")
