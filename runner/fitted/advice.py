"""Where to add sensors and which to spare, as a table and as a picture."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ...model.arrays import Vector
from ...model.geometry.sites import Sites
from ...views.figure import ACCENT, ALARM, SOFT, new_figure
from ..job import Job
from ..predict.choice import Chosen, choose_places

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Advice(NamedTuple):
    """Best first. `variance` is the mean over the map, on the model's scale: as it is, and after each step."""

    action: Literal["add", "remove"]
    sites: Sites
    sensors: tuple[str, ...]  # the ids of those to remove; empty texts for new ones
    variance: Vector


def listed_candidates(job: Job, path: Path) -> Chosen:
    """The table is read as `predict.points` is."""
    settings = job.config.settings
    predict = settings.predict.model_copy(
        update={"points": str(path.absolute()), "mask": None, "areas": None}
    )
    config = replace(job.config, settings=settings.model_copy(update={"predict": predict}))
    return choose_places(config, job.data, None, None)


def advice_table(advice: Sequence[Advice]) -> dict[str, Any]:
    """The columns of placement.csv."""
    coordinates = np.vstack([each.sites.coordinates for each in advice])
    return {
        "action": tuple(each.action for each in advice for _ in each.sensors),
        "rank": np.concatenate([1 + np.arange(len(each.sites)) for each in advice]),
        "sensor": tuple(sensor for each in advice for sensor in each.sensors),
        **dict(zip(advice[0].sites.axes, coordinates.T, strict=True)),
        "gain": np.concatenate([-np.diff(each.variance) for each in advice]),
        "variance": np.concatenate([each.variance[1:] for each in advice]),
    }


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
