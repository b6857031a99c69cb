"""What placement asks of a run: its candidates, and the areas that it aims at."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...agents.answers import nodes_of
from ...agents.events import Estimate
from ...model.arrays import Indices
from ...model.geometry.sites import Sites
from ...model.posterior.placement import NODES, Aims, sample_of
from ..job import Job
from ..predict.choice import Chosen, choose_places

if TYPE_CHECKING:
    from ..predict.areas import AreaQuestions


def listed_candidates(job: Job, path: Path) -> Chosen:
    """The table is read as `predict.points` is."""
    settings = job.config.settings
    predict = settings.predict.model_copy(
        update={"points": str(path.absolute()), "mask": None, "areas": None}
    )
    config = replace(job.config, settings=settings.model_copy(update={"predict": predict}))
    return choose_places(config, job.data, None, None)


def complete(points: Sites, blank: Indices | None) -> Sites:
    """Without those that lack a covariate."""
    return points if blank is None else points[np.delete(np.arange(len(points)), blank)]


def aims_in_areas(questions: "AreaQuestions", estimate: Estimate) -> Aims | None:
    """None if no area has a mean, for want of a covariate."""
    polygons, rows = questions.polygons, sample_of(len(questions), NODES).tolist()
    names = tuple(polygons.names[row] for row in rows)
    shapes = [polygons.shapes[row] for row in rows]
    some = replace(questions, polygons=replace(polygons, names=names, shapes=shapes))
    areas = [area for _, batch in some.batches(estimate) for area in nodes_of(batch, some.covariates.sensors)]
    return Aims.of_areas(areas) if areas else None
