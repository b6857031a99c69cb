"""The warning for points that no sensor reaches. It needs only the positions and the kernel."""

from typing import Any

import numpy as np

from ...model.covariance.kernels import Covariance
from ...model.covariance.reach import supports_away
from ...model.errors import InputError
from ...model.geometry.sites import Sites
from ...model.model import Model
from ..result import SensorTable, Summary

_MANY = 1 / 3  # of the points: the corners of a grid are often out of reach, and that is no news
_COUNTED = 100_000  # points at most
_STRIDE = 0.6180339887498949  # its multiples spread evenly, and fall in with no row of a grid


def with_reach(summary: Summary, model: Model, sensors: SensorTable, points: Sites) -> Summary:
    try:
        covariance = model.covariance_of(_longest(summary), summary.noise)
    except (InputError, KeyError):  # a trace that is only read may lack its plug-ins, or have other keys
        return summary
    found = _out_of_reach(summary, covariance, sensors.sites[sensors.used], points)
    return summary.model_copy(update={"warnings": [*summary.warnings, found]}) if found else summary


def _longest(summary: Summary) -> dict[str, Any]:
    """With [time], the summary's kernel is the largest term, and another may reach further."""
    terms = [term for term in (summary.time or {}).get("terms", ()) if "support" in term]
    if not terms:
        return summary.kernel
    longest = max(terms, key=lambda term: term["support"])
    return summary.kernel | {"family": longest["space"], "support": longest["support"]}


def _out_of_reach(summary: Summary, covariance: Covariance, sensors: Sites, points: Sites) -> str | None:
    total, sampled = len(points), len(points) > _COUNTED
    if sampled:
        points = points[(np.arange(_COUNTED) * _STRIDE % 1 * total).astype(np.int64)]
    if not total or not len(sensors) or (share := _share_beyond(covariance, sensors, points)) < _MANY:
        return None
    if swap := _swap(covariance, sensors, points):
        advice = swap
    elif not summary.structure:
        return None  # which is warned of already
    elif summary.time is None and "kernel.support" not in summary.fitted:
        advice = "Lengthen kernel.support, or leave it out to have it fitted."
    elif summary.time is not None and "time.terms" not in summary.fitted:
        advice = "Lengthen a support in time.terms, or leave it out to have it fitted."
    else:
        advice = "If that is not as meant, check the points' coordinates and their unit."
    return (
        f"{'About ' * sampled}{round(share * total):,} of {total:,} points are out of every sensor's reach, which is "
        f"{covariance.kernel.support:.4g}{' km' * sensors.geographic}. The map there is only the mean. {advice}"
    )


def _share_beyond(covariance: Covariance, sensors: Sites, points: Sites) -> float:
    return float(np.mean(supports_away(covariance, sensors, points) >= 1))


def _swap(covariance: Covariance, sensors: Sites, points: Sites) -> str | None:
    """Advice, if the points lie outside the sensors' box, and would lie by the sensors with their axes swapped."""
    if len(points.axes) < 2:
        return None
    order = [1, 0, *range(2, len(points.axes))]
    swapped = Sites(points.coordinates[:, order], points.axes)
    if _share_inside(sensors, points) > 0.1:
        return None
    if _share_inside(sensors, swapped) < 0.5 and _share_beyond(covariance, sensors, swapped) > 0.5:
        return None
    return f"Are {' and '.join(points.axes[:2])} swapped in the points? That way round, they lie among the sensors."


def _share_inside(sensors: Sites, points: Sites) -> float:
    plane, known = points.coordinates[:, :2], sensors.coordinates[:, :2]
    return float(np.mean(((plane >= known.min(axis=0)) & (plane <= known.max(axis=0))).all(axis=1)))
