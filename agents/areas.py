"""An agent's answer for areas."""

import numpy as np

from ..model.areas.nodes import Nodes
from ..model.areas.table import AtAreas
from ..model.errors import InputError
from ..model.field import AtPoints, AtSensors
from ..model.geometry.sites import Sites
from ..model.transform import Transform
from ..protocols.estimate import Posterior
from ..protocols.prediction.areas import average
from ..protocols.time.areas import average_over_time
from ..protocols.time.estimate import Chronicle
from .answers import points_of
from .events import Answer, Areas, Ask


async def answer_areas(
    found: Posterior | Chronicle, request: int, areas: Areas, transform: Transform
) -> Answer:
    nodes = _nodes(areas, found.net.layout.roster.sites)
    if not nodes:
        values = np.zeros((0, AtAreas.width()))
    elif isinstance(found, Chronicle):
        values = await average_over_time(found, request, nodes)
    else:
        values = await average(found, request, nodes, transform)
    if not np.isfinite(values).all():
        raise InputError(
            "the mean is not finite in some of the areas. Are they far outside the sensors' range?"
        )
    return Answer(
        request=request,
        epoch=found.net.mailbox.epoch,
        at_points=np.zeros((0, AtPoints.width())),
        at_sensors=np.zeros((0, AtSensors.width())),
        at_areas=values,
    )


def _nodes(areas: Areas, sensors: Sites) -> list[Nodes]:
    """Of those areas that have any."""
    sites = points_of(Ask(request=0, coordinates=areas.coordinates, covariates=areas.covariates), sensors)
    if (
        areas.shares.shape != (len(sites),)
        or areas.sizes.sum() != len(sites)
        or areas.spacings.shape != areas.sizes.shape
    ):
        raise InputError("the query needs a share for each node, and a size and a spacing for each area.")
    spans = [slice(end - size, end) for end, size in zip(np.cumsum(areas.sizes), areas.sizes, strict=True)]
    return [
        Nodes(sites[rows], areas.shares[rows], spacing)
        for rows, spacing in zip(spans, areas.spacings.tolist(), strict=True)
        if rows.stop > rows.start
    ]
