"""Convergence against rounds, for one epoch of a trace."""

import math
from collections.abc import Sequence
from pathlib import Path

from ...model.errors import InputError
from ...views.figure import new_figure, plain
from ..scene import save_figure
from .overview import EpochRow, Point


def plot_convergence(points: Sequence[Point], epoch: EpochRow, path: Path) -> Path:
    """Above, the residuals of each phase that has them. Below, which phase each round belongs to."""
    if not points:
        raise InputError(
            "--plot: the chosen lines do not hold the course of an estimate. Widen the filter. "
            "(Sharing agents estimate alone, so their traces hold none.)"
        )
    phases = list(dict.fromkeys(point.phase for point in points))
    figure = new_figure(9, 4.2 + 0.22 * len(phases))
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[3.6, 0.22 * len(phases)])
    ends = [point.round for point in points[1:]] + [max(epoch.rounds, points[-1].round)]
    for row, phase in enumerate(phases):
        colour = f"C{row % 10}"
        spans = [(p.round, end - p.round) for p, end in zip(points, ends, strict=True) if p.phase == phase]
        bottom.broken_barh(spans, (row - 0.4, 0.8), color=colour, linewidth=0.8)
        rounds, residuals = _curve(points, phase)
        if rounds:
            top.plot(rounds, residuals, ".-", color=colour, linewidth=1, markersize=4, label=plain(phase))
    title = f"Epoch {epoch.number}: {epoch.outcome:.70}" + f" after {epoch.rounds:,} rounds" * bool(
        epoch.rounds
    )
    top.set(yscale="log", ylabel="residual, at the agent where it is largest", title=plain(title))
    top.grid(alpha=0.3)
    if top.lines:
        top.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    bottom.set_yticks(range(len(phases)), map(plain, phases))
    bottom.set(xlabel="round", xlim=(0, None), ylim=(len(phases) - 0.4, -0.6))
    return save_figure(figure, path)


def _curve(points: Sequence[Point], phase: str) -> tuple[list[float], list[float]]:
    """The line is broken where the residual leaps up, as it does when a solver starts on its next system."""
    rounds: list[float] = []
    residuals: list[float] = []
    for point in points:
        if point.phase == phase and point.residual is not None and 0 < point.residual < math.inf:
            if residuals and point.residual > 1e3 * residuals[-1]:
                rounds.append(math.nan)
                residuals.append(math.nan)
            rounds.append(point.round)
            residuals.append(point.residual)
    return rounds, residuals
