"""Each agent tests its sensors against what their neighbours predict: for one map, and step by step."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model import outliers
from ..model.arrays import Array, Indices, Mask, Vector, distinct
from ..model.layout import Layout
from ..model.model import Model
from ..model.observations import Observations
from ..model.outliers import LADDER, WITNESSES, cross_examine, robust_scale, screen, tail_counts
from ..model.posterior.kalman import SpaceTimeModel
from ..model.posterior.nearby import Nearby
from .census import Timeline
from .fit.fitted_mean import FittedMean
from .fit.ml_step import FittedModel, refit_on_residual
from .fit.terms import others_nearest
from .network.exchange import Channel, Pattern
from .network.mailbox import Screening
from .network.neighbourhood import Neighbourhood
from .solve.system import LocalSystem

FEWEST = 5  # sensors, below which nobody can be outvoted
_SMALL = 500  # sensors, above which a few broken ones hardly sway the rest
_REFIT_FROM = 12  # sensors beyond doubt, from which the kernel is fitted again on those alone
_GIVEN_BAR = 4.0  # a given kernel is not inflated, so a smaller residual cannot make a suspect
_WILD = 25.0
_JITTER = 1e-9  # of the variance: the test updates an inverse, which needs digits to spare
_BATCH = 64  # doubted sensors that are examined at once
_MOST_DOUBTED = 10_000  # the worst so many get a closer look


class Scores(NamedTuple):
    """`score` is an own sensor's average less what the others predict, in std.

    `again` names the suspects of the whole network that the others are to be tested once more without.
    """

    score: Vector
    suspect: Mask
    again: Indices = np.zeros(0, dtype=np.int64)


async def find_suspects(
    net: Neighbourhood, model: Model, moments: Observations, fitted_model: FittedModel
) -> Scores:
    """A cheap residual for every sensor, and a closer look at those that it puts in doubt."""
    net.note("suspects")
    sensors, fitted = len(net.layout), bool(fitted_model.kernel.fitted)
    score, doubted, floor = await _screen(
        net, *await _standard_residuals(fitted_model.system, fitted_model.mean), fitted
    )
    scores, nearby = Scores(score, np.zeros(len(score), dtype=np.bool_)), fitted_model.system.nearby
    if not len(doubted):
        _note(net, doubted, scores)
        return scores
    if fitted and _REFIT_FROM + len(doubted) <= sensors <= _SMALL:
        keep = ~np.isin(net.own, doubted)
        refit = await refit_on_residual(
            net.without(doubted), _no_richer(model, nearby), moments, fitted_model.mean, keep, {}
        )
        nearby, floor = net.layout.nearby(refit.covariance), 1.0
    await _examine(net, nearby, moments.average - fitted_model.mean.mu, moments, doubted, floor, scores)
    _note(net, doubted, scores)  # before the union, so that news of it is ahead of the estimate everywhere
    # A wild sensor drags the mean and the kernel so far that it hides lesser faults.
    wild = 0 if model.settings.suspects.leave_out else max(_WILD, 2 * sensors**0.5)
    return scores._replace(again=await net.union(net.own[scores.suspect & (np.abs(score) > wild)]))


def _note(net: Neighbourhood, doubted: Indices, scores: Scores) -> None:
    sensors = net.layout.sensors
    net.mailbox.screenings.append(Screening(sensors, sensors[doubted], sensors[net.own[scores.suspect]]))


def _no_richer(model: Model, nearby: Nearby) -> Model:
    """The forms that the whole network's fit did without are not worth a second search."""
    lacks = {"second": len(nearby.kernel.terms) == 1, "anisotropy": nearby.covariance.anisotropy is None}
    kernel = model.settings.kernel.model_copy(update={key: "none" for key in lacks if lacks[key]})
    return replace(model, settings=model.settings.model_copy(update={"kernel": kernel}))


async def _screen(
    net: Neighbourhood, standard: Vector, testable: Mask, fitted: bool
) -> tuple[Vector, Indices, float]:
    """First scores, the network's doubted sensors, and the least share of the model's std to believe in."""
    sensors, nobody = len(net.layout), net.own[:0]
    bar = screen(sensors) if fitted else max(screen(sensors), _GIVEN_BAR)
    if not fitted and (await net.sum(np.sum(np.abs(standard) > bar, dtype=float, keepdims=True)))[0] < 0.5:
        return standard, nobody, 1.0
    total = np.round(await net.sum(np.append(tail_counts(standard), testable.sum(dtype=np.float64))))
    counts, tested = total[:-1], total[-1]
    # Broken sensors inflate a fitted kernel, so there the healthy residuals' own scale counts, even below 1.
    scale = robust_scale(counts, tested)
    floor = min(scale, 1.0) if fitted else 1.0
    # They also taint the others' residuals, and with those the scale: in a small network, beyond any use.
    unit = floor if sensors <= _SMALL else max(floor, scale / 2)
    rungs = np.flatnonzero((bar * unit <= LADDER) & (counts <= _MOST_DOUBTED))
    any_doubt = tested >= FEWEST and counts[rungs].any()
    doubted = await net.union(net.own[np.abs(standard) > LADDER[rungs[0]]]) if any_doubt else nobody
    return standard / max(unit, 1.0), doubted, floor


async def _standard_residuals(system: LocalSystem, fit: FittedMean) -> tuple[Vector, Mask]:
    """The leave-one-out residual in std is −z_i / √P_ii, P = A⁻¹ − A⁻¹J(JᵀA⁻¹J)⁻¹JᵀA⁻¹, with GᵀG for A⁻¹.

    A sensor that all but sets a parameter of the mean by itself cannot be tested, and gets 0.
    """
    inverse = await system.factor_transposed.squares()
    width = fit.weights.shape[1]
    precision = inverse - np.einsum("ij,ij->i", fit.weights @ fit.covariance[:width, :width], fit.weights)
    testable = precision > 0.2 * inverse
    return np.where(testable, -fit.z / np.sqrt(np.where(testable, precision, 1)), 0), testable


async def _examine(
    net: Neighbourhood,
    nearby: Nearby,
    residual: Vector,
    moments: Observations,
    doubted: Indices,
    floor: float,
    scores: Scores,
) -> None:
    """One exchange brings each doubted sensor's owner the residuals around it."""
    layout = net.layout
    witnesses, pattern = layout.shared(
        ("witnesses", nearby.covariance, doubted.tobytes()), lambda: _witnesses(nearby, doubted)
    )
    channel = Channel.of(net, pattern)
    known = await channel.exchange(
        np.column_stack([residual, nearby.noise(net.own, moments.count, moments.error)])
    )
    mine = witnesses[layout.owner[doubted] == net.me]
    for first in range(0, len(mine), _BATCH):
        members = mine[first : first + _BATCH]
        places, where = channel.places(members), nearby.positions[members]
        blocks = nearby.kernel.paired(where[:, :, None], where[:, None, :])
        np.einsum("...ii->...i", blocks)[...] += known[places, 1] + _JITTER * nearby.kernel.sill
        own = places[:, 0]
        scores.score[own], scores.suspect[own] = cross_examine(blocks, known[places, 0], floor, len(layout))


def _witnesses(nearby: Nearby, doubted: Indices) -> tuple[Indices, Pattern]:
    """A row for each doubted sensor: itself, then the nearest others."""
    count = min(WITNESSES + 1, nearby.tree.n)
    distance, index = map(
        np.asarray, nearby.tree.query(nearby.positions[doubted], k=min(2 * count, nearby.tree.n))
    )
    # On a grid many distances tie, and all agents must break the ties alike.
    distance = np.where(index == doubted[:, None], -1, distance / (distance[:, -1:] + 1e-300))
    members = np.take_along_axis(index, np.lexsort((index, distance.astype(np.float32)))[:, :count], 1)
    members = members.astype(np.int64)
    members[:, 0] = doubted
    return members, Pattern(nearby.tree.n, np.repeat(doubted, count), members.ravel())


_USUAL_STEPS = 200  # that a sensor's usual difference from its neighbours is taken from
_STEPS_AT_ONCE, _CELLS_AT_ONCE = 1_024, 2_000_000


class Verdict(NamedTuple):
    """For each own cell."""

    score: Vector
    strayed: Mask


async def find_strays(
    net: Neighbourhood, model: SpaceTimeModel, timeline: Timeline, history: Observations
) -> Verdict:
    """A sensor may stick, or stray from its usual place among its neighbours, or that place may be amiss."""
    layout, score, lively = net.layout, np.zeros(len(history)), np.zeros(len(history))
    if len(layout) <= outliers.FEWEST_WITNESSES:
        return Verdict(score, score > 0)
    net.note("suspects")
    circles, pattern = layout.shared("witnesses in time", lambda: _circles(layout))
    channel = Channel.of(net, pattern)
    columns, positions = channel.places(circles[net.own]), layout.positions[circles[net.own]]
    residual = history.average - model.prior.value(layout.sites[net.own])[history.sensor]
    noise = model.covariance.noise / history.count + history.error
    cells, rows = np.column_stack([np.ones(len(history)), residual, noise]), np.arange(len(net.own))

    async def around(steps: Indices) -> Array:
        return await channel.exchange(history.spread(cells, rows, steps))

    sample = await around(distinct(timeline.sample(_USUAL_STEPS)))
    usual = await channel.exchange(np.array([_usual(sample[circle]) for circle in columns], dtype=np.float64))
    least = _JITTER * sum(term.variance for term in model.covariance.terms)
    passing = [term for term in model.covariance.terms if not term.lasting]
    starts = np.searchsorted(history.sensor, np.arange(len(rows) + 1))
    occupied = timeline.first + np.flatnonzero(timeline.cells)
    size = int(np.clip(_CELLS_AT_ONCE // np.bincount(layout.owner).max(), 1, _STEPS_AT_ONCE))
    for steps in np.split(occupied, range(size, len(occupied), size)):
        known = await around(steps)
        for row, circle in enumerate(columns):
            present, values, noises = known[circle].T
            covariance = outliers.covariances(passing, positions[row], least)[0]
            found = outliers.scores(covariance, values - usual[circle], noises, present > 0)
            own = history.step[starts[row] : starts[row + 1]]
            first, last = starts[row] + np.searchsorted(own, [steps[0], steps[-1] + 1])
            score[first:last] = found[present[:, 0] > 0]
            lively[first:last] = outliers.liveliness(values[:, 1:], present[:, 1:] > 0)[present[:, 0] > 0]

    blocks = outliers.covariances(model.covariance.terms, positions, least + model.covariance.noise)
    lasting, amiss = cross_examine(blocks, usual[columns], 1.0, len(layout))
    score = np.where(amiss[history.sensor], lasting[history.sensor], score)
    stuck = outliers.stuck(history.sensor, history.average, lively)
    return Verdict(score, outliers.strayed(history.sensor, score) | stuck | amiss[history.sensor])


def _usual(circle: Array) -> float:
    """The median of a sensor's cells less the median of its neighbours'."""
    present, values = circle[..., 0].T > 0, circle[..., 1].T
    differences = values[:, 0] - outliers.median_present(values[:, 1:], present[:, 1:])
    both = present[:, 0] & present[:, 1:].any(axis=1)
    return float(np.median(differences[both])) if both.any() else 0.0


def _circles(layout: Layout) -> tuple[Indices, Pattern]:
    """A row for each sensor: itself, then its witnesses."""
    sensors = np.arange(len(layout))
    circles = np.column_stack([sensors, others_nearest(layout, outliers.WITNESSES_IN_A_STEP)])
    return circles, Pattern(len(layout), np.repeat(sensors, circles.shape[1]), circles.ravel())
