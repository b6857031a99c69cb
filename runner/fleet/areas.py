"""Asks the agents about areas, and puts their answers together."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import cKDTree

from ...agents.blueprint import Blueprint
from ...agents.events import Answer, Ask, Report
from ...model.areas.expansion import band
from ...model.areas.table import AreaTable, AtAreas
from ...model.arrays import Mask
from ...model.geometry.space import ground_positions
from ...model.notices.files import some
from ..result import Result

if TYPE_CHECKING:
    from ..predict.areas import AreaQuestions

_EXCESS = 0.02  # of the variance, and so 1% of the std


def area_asks(
    blueprint: Blueprint, reports: list[Report], questions: "AreaQuestions | None", requests: Iterator[int]
) -> Iterator[tuple[int, Ask]]:
    """Each batch goes to the agent nearest its middle."""
    if questions is None:
        return
    roster, sensors = blueprint.roster, np.concatenate([report.sensors for report in reports])
    tree = cKDTree(ground_positions(roster.sites[sensors]), balanced_tree=False)
    for middle, areas in questions.batches(reports[0].estimate):
        agent = int(roster.owner[sensors[tree.query(ground_positions(middle)[0])[1]]])
        nowhere = np.zeros((0, len(roster.sites.axes)))
        yield agent, Ask(request=next(requests), coordinates=nowhere, areas=areas)


def with_areas(result: Result, blueprint: Blueprint, answers: Sequence[tuple[Ask, Answer]]) -> Result:
    asked = [(ask.areas, got.at_areas) for ask, got in answers if ask.areas and got.at_areas is not None]
    if not asked:
        return result
    order = np.argsort(np.concatenate([areas.rows for areas, _ in asked]))
    listed = [name for areas, _ in asked for name in areas.names]
    names, covered = [listed[row] for row in order], np.concatenate([areas.covered for areas, _ in asked])
    shape = 1 if result.steps is None else len(result.steps), AtAreas.width()
    values = np.full((len(names), *shape), np.nan)
    values[covered > 0] = np.concatenate([at.reshape(-1, *shape) for _, at in asked])
    at, time = AtAreas.unpack(values[order].swapaxes(0, 1)), result.steps
    bands = band(blueprint.model.transform, at.mean, at.std)
    table = AreaTable(
        tuple(names) * shape[0], at.mean, at.std, *bands, None if time is None else time.repeat(len(names))
    )
    warnings = [
        *result.summary.warnings,
        *_warnings(names, AtAreas.unpack(np.median(values[order], axis=1)), covered[order]),
    ]
    return replace(result, areas=table, summary=result.summary.model_copy(update={"warnings": warnings}))


def _warnings(names: list[str], at: AtAreas, covered: np.ndarray) -> list[str]:
    def those(rows: Mask) -> str:
        return some([names[row] for row in np.flatnonzero(rows)])

    found: list[str] = []
    if (rows := covered == 0).any():
        found.append(f"The rasters have no data in the area(s) {those(rows)}, whose cells are empty.")
    if (rows := (covered > 0) & (covered < 1 - 1e-6)).any():
        found.append(
            f"The rasters lack up to {1 - covered[rows].min():.1%} of the area(s) {those(rows)}. The averages are "
            "over the rest."
        )
    if (rows := at.reached < 0.5).any():
        found.append(
            f"Most of the area(s) {those(rows)} is out of every sensor's reach, so the average there is little more "
            "than the fitted mean."
        )
    if (rows := at.excess > _EXCESS).any():
        found.append(
            f"The std of the area(s) {those(rows)} may be too large by {at.excess[rows].max() / 2:.0%} of itself: "
            "they hold more detail than their nodes resolve. Split them into smaller ones."
        )
    return found
