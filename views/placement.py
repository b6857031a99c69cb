"""Where to add sensors and which to spare, as a picture."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..model.arrays import Vector
from ..model.geometry.sites import Sites
from ..model.posterior.placement import Advice
from .figure import ACCENT, ALARM, SOFT, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_advice(sensors: Sites, advice: Sequence[Advice]) -> "Figure":
    """The places from above, numbered by rank, and beside them the variance after each step."""
    figure = new_figure(10, 4.5)
    plan, steps = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
    plan.plot(*_from_above(sensors), ".", color=SOFT, markersize=4, label="sensors")
    for each in advice:
        colour, marker = (ACCENT, "o") if each.action == "add" else (ALARM, "x")
        x, y = _from_above(each.sites)
        plan.plot(x, y, marker, color=colour, label=each.action)
        for rank, place in enumerate(zip(x, y, strict=True), 1):
            plan.annotate(str(rank), place, xytext=(4, 4), textcoords="offset points", color=colour)
        steps.plot(100 * each.variance / each.variance[0], marker=marker, color=colour)
    plan.set_xlabel(sensors.axes[0])
    if len(sensors.axes) > 1:
        latitude = np.radians(sensors.coordinates[:, 1].mean()) if sensors.geographic else 0.0
        plan.set_ylabel(sensors.axes[1])
        plan.set_aspect(1 / max(float(np.cos(latitude)), 0.05))
    steps.set(xlabel="sensors added or removed", ylabel="mean variance, % of the present one")
    steps.locator_params(axis="x", integer=True)
    steps.legend(*plan.get_legend_handles_labels(), frameon=False)
    return figure


def _from_above(sites: Sites) -> tuple[Vector, Vector]:
    x, *others = sites.coordinates.T
    return x, others[0] if others else np.zeros(len(x))
