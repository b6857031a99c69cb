"""What a reader of a result must be told: of points out of reach, and of areas.

It goes by the positions, the kernel and the result's own tables. No estimate depends on it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...agents.events import Estimate
from ...files.inputs.dataset import Dataset
from ...model.arrays import Mask, Vector
from ...model.field import AtAreas
from ...model.geometry.sites import Sites
from ...model.kernels import Covariance
from ...model.model import Model
from ...model.notices import results as say
from ...model.notices.notice import Notice
from ...model.posterior.nearby import supports_away

_EXCESS = 0.02  # of an area's variance, and so 1% of its std
_MANY = 1 / 3  # of the points: the corners of a grid are often out of reach, and that is no news
_COUNTED = 100_000  # points at most
_STRIDE = 0.6180339887498949  # its multiples spread evenly, and fall in with no row of a grid


def of_areas(names: Sequence[str], at: AtAreas, covered: Vector) -> list[Notice]:
    """`covered` is the share of each area that has all covariates."""

    def those(rows: Mask) -> list[str]:
        return [names[row] for row in np.flatnonzero(rows).tolist()]

    found: list[Notice] = []
    if (rows := covered == 0).any():
        found.append(say.areas_without_data(those(rows)))
    if (rows := (covered > 0) & (covered < 1 - 1e-6)).any():
        found.append(say.areas_partly_covered(those(rows), lacking=1 - covered[rows].min()))
    if (rows := at.reached < 0.5).any():
        found.append(say.areas_out_of_reach(those(rows)))
    if (rows := at.excess > _EXCESS).any():
        found.append(say.areas_unresolved(those(rows), excess=at.excess[rows].max() / 2))
    return found


def of_reach(
    model: Model, estimate: Estimate, sensors: Sites, points: Sites, data: Dataset | None
) -> list[Notice]:
    """`sensors` are those in use. The `data` have the tracks of those that move."""
    if data is not None and data.position is not None:
        sensors = data.visited[0]
    try:
        covariance = model.covariance_of(estimate.kernel, estimate.noise, estimate.time)
    except (ValueError, TypeError):  # a trace that is only read may lack its plug-ins, or have other keys
        return []
    if not (local := tuple(term for term in covariance.terms if term.local)):
        return []
    covariance = replace(covariance, terms=local)
    total, sampled = len(points), len(points) > _COUNTED
    if sampled:
        points = points[(np.arange(_COUNTED) * _STRIDE % 1 * total).astype(np.int64)]
    if not total or not len(sensors) or (share := _share_beyond(covariance, sensors, points)) < _MANY:
        return []
    key = f"kernel.{covariance.kernel.terms[0].family.length_key}" if estimate.time is None else "time.terms"
    if _look_swapped(covariance, sensors, points):
        remedy = "swap_axes"
    elif not estimate.structure:
        return []  # which has a notice of its own
    else:
        remedy = "check_points" if key in estimate.fitted else key
    notice = say.points_out_of_reach(
        beyond=round(share * total),
        points=total,
        sampled=sampled,
        reach=covariance.kernel.range,
        axes=points.axes,
        in_km=sensors.geographic,
        remedy=remedy,
    )
    return [notice]


def _share_beyond(covariance: Covariance, sensors: Sites, points: Sites) -> float:
    return float(np.mean(supports_away(covariance, sensors, points) >= 1))


def _look_swapped(covariance: Covariance, sensors: Sites, points: Sites) -> bool:
    """Whether the points lie outside the sensors' box, and would lie by the sensors with their axes swapped."""
    if len(points.axes) < 2 or _share_inside(sensors, points) > 0.1:
        return False
    swapped = Sites(points.coordinates[:, [1, 0, *range(2, len(points.axes))]], points.axes)
    return _share_inside(sensors, swapped) >= 0.5 or _share_beyond(covariance, sensors, swapped) <= 0.5


def _share_inside(sensors: Sites, points: Sites) -> float:
    plane, known = points.coordinates[:, :2], sensors.coordinates[:, :2]
    return float(np.mean(((plane >= known.min(axis=0)) & (plane <= known.max(axis=0))).all(axis=1)))
