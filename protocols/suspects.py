"""Each agent tests its sensors against what their neighbours predict. A healthy network pays one sum for it."""

from typing import NamedTuple

import numpy as np

from ..model.arrays import Indices, Mask, Vector
from ..model.nearby import Nearby
from ..model.outliers import WITNESSES, cross_examine, robust_scale, scale_terms, screen
from .exchange import Channel, Pattern
from .kernel_score import places_in
from .mean_fit import MeanFit
from .neighbourhood import Neighbourhood
from .system import LocalSystem

FEWEST = 5  # sensors, below which nobody can be outvoted
_BATCH = 64  # doubted sensors that are examined at once
_TAIL = 2.0 ** (np.arange(-24, 80) / 4)  # the sizes of residual that the network counts


class Verdict(NamedTuple):
    """For each own sensor. `score` is its average less what the others predict, in std."""

    score: Vector
    suspect: Mask


async def find_suspects(
    net: Neighbourhood, system: LocalSystem, fit: MeanFit, average: Vector, fitted: bool
) -> Verdict:
    """With `fitted`, the broken sensors may have inflated the model's variances, so those are not trusted."""
    net.note("suspects")
    sensors = len(net.layout)
    standard, testable = _standard_residuals(system, fit)
    largest = np.abs(standard).max(initial=0)
    total = await net.sum(np.concatenate([[testable.sum()], scale_terms(standard), largest > _TAIL]))
    tested, terms, above = round(total[0]), total[1 : -len(_TAIL)], total[-len(_TAIL) :] > 0.5
    if tested < FEWEST:
        return Verdict(standard, np.zeros(len(standard), dtype=np.bool_))
    scale = robust_scale(terms, tested)
    floor = min(scale, 1.0) if fitted else 1.0
    verdict = Verdict(
        standard / (scale if fitted else max(scale, 1.0)), np.zeros(len(standard), dtype=np.bool_)
    )
    # A broken sensor taints its neighbours' residuals, and with them the scale: hence only half of it.
    rung = min(int(np.searchsorted(_TAIL, screen(sensors) * max(floor, scale / 2))), len(_TAIL) - 1)
    if above[rung]:
        doubted = await net.union(net.own[np.abs(standard) > _TAIL[rung]])
        await _examine(net, system, average - fit.mu, doubted, floor, verdict)
    return verdict


def _standard_residuals(system: LocalSystem, fit: MeanFit) -> tuple[Vector, Mask]:
    """The leave-one-out residual in std is −z_i / √P_ii, P = A⁻¹ − A⁻¹J(JᵀA⁻¹J)⁻¹JᵀA⁻¹, with GᵀG for A⁻¹.

    A sensor that all but sets a parameter of the mean by itself cannot be tested, and gets 0.
    """
    transposed = system.factor_transposed
    inverse = np.bincount(transposed.channel.reads.row, np.square(transposed.entries), len(fit.z))
    precision = inverse - np.einsum("ij,ij->i", fit.weights @ fit.covariance, fit.weights)
    testable = precision > 0.2 * inverse
    return np.where(testable, -fit.z / np.sqrt(np.where(testable, precision, 1)), 0), testable


async def _examine(
    net: Neighbourhood,
    system: LocalSystem,
    residual: Vector,
    doubted: Indices,
    floor: float,
    verdict: Verdict,
) -> None:
    """One exchange brings each doubted sensor's owner the residuals around it."""
    nearby, layout = system.nearby, net.layout
    witnesses, pattern = layout.shared(
        ("witnesses", nearby.covariance, doubted.tobytes()), lambda: _witnesses(nearby, doubted)
    )
    channel = Channel.of(net, pattern)
    known = await channel.exchange(np.column_stack([residual, system.noise]))
    mine = witnesses[layout.owner[doubted] == net.me]
    for first in range(0, len(mine), _BATCH):
        members = mine[first : first + _BATCH]
        places, where = places_in(channel.sensors, members), nearby.positions[members]
        blocks = nearby.kernel.paired(where[:, :, None], where[:, None, :])
        np.einsum("...ii->...i", blocks)[...] += known[places, 1]
        own = places[:, 0]
        verdict.score[own], verdict.suspect[own] = cross_examine(blocks, known[places, 0], floor, len(layout))


def _witnesses(nearby: Nearby, doubted: Indices) -> tuple[Indices, Pattern]:
    """A row for each doubted sensor: itself, then the nearest others."""
    count = min(WITNESSES + 1, nearby.tree.n)
    distance, index = map(
        np.asarray, nearby.tree.query(nearby.positions[doubted], k=min(2 * count, nearby.tree.n))
    )
    # On a grid many distances tie, and all agents must break the ties alike.
    distance = np.where(index == doubted[:, None], -1, distance / (distance[:, -1:] + 1e-300))
    members = np.take_along_axis(index, np.lexsort((index, distance.astype(np.float32)))[:, :count], 1)
    members[:, 0] = doubted
    return members, Pattern(nearby.tree.n, np.repeat(doubted, count), members.ravel())
