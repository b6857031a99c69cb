"""Finds the covariance of greatest restricted likelihood: a survey, a descent in each family, and a polish."""

from typing import NamedTuple

import numpy as np

from ...model.arrays import Vector
from ...model.covariance.descent import first_best
from ...model.covariance.kernels import Family
from ...model.covariance.unknowns import Unknowns, penalty
from ..network.neighbourhood import Neighbourhood
from .likelihood import Scorer

_PASSES = 20  # of one descent, at most
_ROUGH, _FINE = 0.5, 0.02  # gains in −2 log L that are not worth another sum
# What a family must gain in −2 log L to be preferred to the spherical one. Too smooth a kernel takes part of the
# field for noise and gives too narrow a band; too rough a one only widens it a little.
_HANDICAP, _SMOOTH_HANDICAP = {"spherical": 0.0, "askey": 0.5}, 2.5


class Found(NamedTuple):
    """A point of `Unknowns`. Its variances are to be multiplied by `scale`."""

    family: Family
    point: Vector
    scale: float = 1.0
    deviance: float = np.inf
    excess: float = 0.0


async def search(net: Neighbourhood, score: Scorer, unknowns: Unknowns, families: list[Family]) -> Found:
    starts = await _survey(score, unknowns, families)
    rivals = await _descend(net, score, unknowns, starts, rough=True)
    marks = [rival.deviance + _HANDICAP.get(rival.family.name, _SMOOTH_HANDICAP) for rival in rivals]
    best = rivals[first_best(np.array(marks))]
    return (await _descend(net, score, unknowns, [best], rough=False))[0]


async def _survey(score: Scorer, unknowns: Unknowns, families: list[Family]) -> list[Found]:
    grids = [unknowns.survey(family) for family in families]
    scores = await score([candidates for _, candidates in grids], rough=True)
    starts: list[Found] = []
    for (points, candidates), fits in zip(grids, scores, strict=True):
        deviance, scale = fits.deviance(scale_free=True)
        best = first_best(deviance + penalty(points))
        starts.append(Found(candidates.family, unknowns.start(points[best], scale[best])))
    return starts


async def _descend(
    net: Neighbourhood, score: Scorer, unknowns: Unknowns, starts: list[Found], rough: bool
) -> list[Found]:
    """All descents move together, so that they share their sums."""
    found = list(starts)
    tolerance, narrowing = (_ROUGH, 1) if rough else (_FINE, 2)
    active = dict(enumerate(unknowns.descent(start.point, tolerance, narrowing) for start in starts))
    for _ in range(_PASSES):
        net.note("kernel", max(each.width for each in active.values()))
        points = {
            number: unknowns.points(starts[number].point, each.points) for number, each in active.items()
        }
        batches = [unknowns.candidates(starts[number].family, points[number]) for number in active]
        for number, batch, fits in zip(list(active), batches, await score(batches, rough), strict=True):
            joint = fits.with_scatter(batch.noise, unknowns.scatter, unknowns.repeats)
            deviance, scale = joint.deviance(unknowns.scale_free)
            deviance += penalty(points[number])
            if (best := active[number].advance(deviance)) is not None:
                excess = fits.excess(best, scale[best])
                found[number] = Found(batch.family, points[number][best], scale[best], deviance[best], excess)
            if active[number].done:
                del active[number]
        if not active:
            break
    return found
