"""Matplotlib figures with no pyplot and no global state, so that a host program's own plots are untouched."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ....model.arrays import Mask, Matrix
from ...result import Result, SensorTable
from ..atomic import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.transforms import Transform

_MOST_NAMED = 12  # suspects whose ids stand in a plot


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure of that size in inches, which lays itself out."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=130, layout="compressed")


def save_figure(figure: "Figure", path: Path) -> Path:
    """Write a PNG file. Equal figures give equal bytes."""
    # A letter that the font lacks shows as a box, which says all that the warning would.
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, format="png", dpi="figure", metadata={"Software": None})
    return path


def plain(text: str) -> str:
    """A user's text as a label: matplotlib would read what stands between dollar signs as mathematics."""
    return text[:60].replace("$", r"\$")


def thinned(size: int, most: int) -> slice:
    """Evenly spaced rows, no more than a plot can show."""
    return slice(0, size, max(1, -(-size // most)))


def quantity(result: Result) -> str:
    return plain(result.data.name) if result.data else "value"


def title(result: Result) -> str:
    """A figure travels without its summary, so it must say itself when it is not to be trusted."""
    summary = result.summary
    caveats = ["partial: some sensors were lost"] * summary.partial + ["did not converge"] * (
        not summary.converged
    )
    text = f"{quantity(result)}, from {summary.sensors_used:,} sensor{'s' * (summary.sensors_used != 1)}"
    return f"{text} ({'; '.join(caveats)})" if caveats else text


def mark_suspects(
    axes: "Axes", sensors: SensorTable, places: Matrix, shown: Mask, frame: "Transform"
) -> None:
    """A red ring round each suspect that was used, and a cross on each that was left out."""
    for rows, marker, label in (
        (shown & sensors.used, "o", "suspect"),
        (shown & ~sensors.used, "X", "left out"),
    ):
        if rows.any():
            size = 11 if shown.sum() <= 50 else 4
            style: dict[str, Any] = {
                "markerfacecolor": "none",
                "markeredgecolor": "red",
                "markeredgewidth": size / 7,
                "zorder": 4,
            }
            axes.plot(*places[rows].T, marker, markersize=size, transform=frame, label=label, **style)
    if shown.sum() <= _MOST_NAMED:
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0, "alpha": 0.8}
        for row in np.flatnonzero(shown):
            name, (x, y) = plain(sensors.ids[row][:20]), places[row]
            axes.annotate(
                name,
                (x, y),
                (8, 8),
                frame,
                "offset points",
                color="red",
                fontsize=8,
                bbox=box,
                in_layout=False,
            )
