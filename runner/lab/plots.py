"""The plots of a study and of convergence. Each is written as PNG, and as PDF for a paper."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from ...files.outputs.atomic import replacing
from ...model.arrays import runs
from ...views.figure import new_figure, plain
from ..scene import save_figure

_LABELS = {
    "rmse": "RMSE against the truth",
    "coverage": "coverage of the 95% band",
    "seconds": "seconds on the virtual clock",
}
_MARKERS = "osD^vP*X"  # so that no line is told by colour alone
_AGENTS, _POINTS = 60, 1_000  # that get a line each, and of each line


def plot_study(
    summary: Sequence[Mapping[str, Any]],
    varied: Sequence[str],
    labels: Sequence[Sequence[str]],
    scores: Sequence[str],
    stem: Path,
) -> list[Path]:
    """A panel for each score against the first varied key, with a line for each combination of the others.

    `labels` has the varied values of each row of `summary` as text.
    """
    numeric = bool(varied) and all(type(row[varied[0]]) in (int, float) for row in summary)
    ticks = list(dict.fromkeys("".join(label[:1]) for label in labels))
    lines: dict[str, list[tuple[float, Mapping[str, Any]]]] = {}
    for row, label in zip(summary, labels, strict=True):
        name = ", ".join(f"{key} = {value}" for key, value in zip(varied[1:], label[1:], strict=True))
        lines.setdefault(name, []).append(
            (row[varied[0]] if numeric else ticks.index("".join(label[:1])), row)
        )
    columns = 2 if len(scores) == 4 else min(len(scores), 3)
    panels = -(-len(scores) // columns)
    figure = new_figure(3.4 * columns, 2.7 * panels + 0.25 * len(lines))
    for place, score in enumerate(scores, 1):
        axes = figure.add_subplot(panels, columns, place)
        for number, (name, line) in enumerate(lines.items()):
            table = [[x, *(row[score + end] for end in ("", "_lower", "_upper"))] for x, row in line]
            x, mean, lower, upper = np.array(sorted(table, key=lambda row: row[0]), dtype=np.float64).T
            if not numeric:
                x += 0.5 * ((number + 0.5) / len(lines) - 0.5)
            style = _MARKERS[number % len(_MARKERS)] + ("-" if numeric else "")
            axes.errorbar(
                x, mean, [mean - lower, upper - mean], fmt=style, ms=4, capsize=2, label=plain(name)
            )
        if not numeric:
            axes.set_xticks(range(len(ticks)), map(plain, ticks), rotation=20, ha="right")
        if score == "coverage":
            axes.axhline(0.95, color="0.5", linewidth=0.7, linestyle=":")
        means = [row[score] for row in summary if row[score] is not None]
        if 0 < 30 * min(means) < max(means):
            axes.set_yscale("log")
        axes.set(xlabel=plain("".join(varied[:1])), ylabel=_LABELS.get(score, score))
        axes.spines[["top", "right"]].set_visible(False)
    if len(varied) > 1:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", frameon=False)
    return _save(figure, stem)


def plot_convergence(table: Mapping[str, Any], stem: Path) -> list[Path]:
    """The errors of some agents, by round, by time and by the bytes that each has sent."""
    figure = new_figure(10, 5.2)
    agents = runs(np.unique(table["agent"], return_inverse=True)[1])
    agents = agents[:: -(-len(agents) // _AGENTS)]
    grid = figure.subplots(2, 3, sharex="col", sharey="row")
    for row, (error, name) in enumerate((("z_error", "z"), ("gamma_error", "γ"))):
        for column, along in enumerate(("round", "seconds", "bytes")):
            axes = grid[row, column]
            for _, rows in agents:
                shown = np.append(rows[:: len(rows) // _POINTS + 1], rows[-1])
                values = np.maximum(table[error][shown], 1e-16)
                axes.plot(table[along][shown], values, "C0.-", markevery=[-1], linewidth=0.6, alpha=0.5)
            axes.set_yscale("log")
            axes.grid(alpha=0.3)
            grid[1, column].set_xlabel("bytes that the agent has sent" if along == "bytes" else along)
        grid[row, 0].set_ylabel(f"relative error of {name}")
    figure.suptitle(f"Against the central answer, with a line for each of {len(agents)} agents")
    return _save(figure, stem)


def _save(figure: Figure, stem: Path) -> list[Path]:
    picture = save_figure(figure, stem.with_suffix(".png"))
    # Publishers refuse the fonts of type 3, which are the default.
    with io.BytesIO() as file, rc_context({"pdf.fonttype": 42}), replacing(stem.with_suffix(".pdf")) as draft:
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})
        draft.write_bytes(file.getvalue())
    return [picture, stem.with_suffix(".pdf")]
