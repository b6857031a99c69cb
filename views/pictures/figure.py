"""Matplotlib figures with no pyplot and no global state, so that a host program's own plots are untouched."""

import io
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ...model.arrays import Mask, Matrix
from .. import words
from ..scene import Marks, Scene, SensorState

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase
    from matplotlib.transforms import Transform

INK, SOFT, ACCENT, ALARM = "#1c2330", "#576074", "#2553b8", "#d6350a"
_MOST_NAMED = 12  # suspects whose ids stand in a plot
# They differ in shape, so that none is told by colour alone.
_SYMBOLS = {
    SensorState.SUSPECT: ("o", ALARM, 1.0),
    SensorState.LEFT_OUT: ("x", ALARM, 0.7),
    SensorState.SILENT: ("^", SOFT, 0.6),
    SensorState.CUT_OFF: ("s", ALARM, 0.55),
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
    doubts = words.caveats(scene)
    if count := len(scene.made.warnings):
        doubts.append(f"see the {'warning' if count == 1 else words.many(count, 'warning')} in the summary")
    return "\n".join(
        filter(None, [plain(scene.label), words.subtitle(scene), "; ".join(doubts).capitalize()])
    )


def add_legend(figure: "FigureBase", panels: "list[Axes]", columns: int = 6) -> None:
    """One under the figure, with each label of the panels once."""
    entries = {
        label: mark for axes in panels for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def mark_troubled(axes: "Axes", marks: Marks, places: Matrix, shown: Mask, frame: "Transform") -> None:
    """A symbol on each sensor that is suspect or does not count, on a white edge so that it shows on any colour."""
    from matplotlib.patheffects import withStroke

    for state, (marker, colour, scale) in _SYMBOLS.items():
        if (rows := shown & (marks.state == state)).any():
            size = scale * float(np.clip(70 / np.sqrt((marks.state == state).sum()), 3, 12))
            width = min(size / 6, 1.5)
            style: dict[str, Any] = {
                "markerfacecolor": "none",
                "markeredgecolor": colour,
                "markeredgewidth": width,
            }
            style |= {"path_effects": [withStroke(linewidth=2.2 * width, foreground="white")], "zorder": 4}
            axes.plot(*places[rows].T, marker, markersize=size, transform=frame, label=state.label, **style)
    named = np.isin(marks.state, (SensorState.SUSPECT, SensorState.LEFT_OUT))
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.85}
    for row in np.flatnonzero(named & shown & (named.sum() <= _MOST_NAMED)):
        name, (x, y) = plain(marks.ids[row][:20]), places[row]
        axes.annotate(
            name, (x, y), (8, 8), frame, "offset points", color=ALARM, fontsize=8, bbox=box, in_layout=False
        )
