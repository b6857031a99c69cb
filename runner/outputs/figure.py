"""Matplotlib figures with no pyplot and no global state, so that a host program's own plots are untouched."""

from pathlib import Path
from typing import TYPE_CHECKING

from .atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure of that size in inches, which lays itself out."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=130, layout="compressed")


def save_figure(figure: "Figure", path: Path) -> Path:
    """Write a PNG file. Equal figures give equal bytes."""
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi="figure", metadata={"Software": None})
    return path


def plain(text: str) -> str:
    """A user's text as a label: matplotlib would read what stands between dollar signs as mathematics."""
    return text.replace("$", r"\$")
