"""Where one more sensor helps most, and which sensor is missed least.

With C the posterior's covariance, a reading at s whose error has the variance D takes C(t, s)² / (C(s, s) + D) off
the variance at a target t. To take a sensor away is to read it again with the variance −D. So one greedy search
serves both, and it needs no readings.
"""

import heapq
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..arrays import Indices, Matrix, Vector
from ..geometry.sites import Sites
from .posterior import Fetch, Part, Posterior, Region

_TARGETS = 2_000  # a random sample of so many stands for more
_RESOLVED = (
    1e-9  # of a sensor's noise: where the others leave less of it, the mean rests on that sensor alone
)


class Choices(NamedTuple):
    """Places among the candidates, best first. `variance` is the targets' mean one: before any, and after each."""

    chosen: Indices
    variance: Vector


async def choose(
    posterior: Posterior, fetch: Fetch, targets: Sites, candidates: Sites, noise: Vector, count: int
) -> Choices:
    """Up to `count` of the candidates, each with its `noise`, which is negative for a sensor that would go.

    A large network comes in parts of up to some 2,000 sensors, and a candidate counts for the targets of its own.
    """
    targets = targets[np.sort(np.random.default_rng(0).permutation(len(targets))[:_TARGETS])]
    size, before, searches = len(targets), list[float](), list[list[tuple[float, int]]]()

    def look(number: int, step: int, region: Region) -> None:
        for part in region.parts():
            variance = np.square(part.moments()[1])
            before.append(float(variance[part.nodes < size].sum()))
            searches.append(list(islice(_greedy(part, variance, size, noise), count)))

    await posterior.visit([targets.followed_by(candidates)], fetch, look)
    best = list(islice(heapq.merge(*searches, key=lambda step: step[0]), count))
    variance = np.cumsum([sum(before), *(change for change, _ in best)]) / size
    return Choices(np.array([candidate for _, candidate in best], dtype=np.int64), variance)


def _greedy(part: Part, variance: Vector, targets: int, noise: Vector) -> Iterator[tuple[float, int]]:
    """The change in the targets' summed variance, and the candidate that makes it. The targets are the first nodes."""
    aims, offers = np.flatnonzero(part.nodes < targets), np.flatnonzero(part.nodes >= targets)
    candidates = part.nodes[offers] - targets
    across, noise = _covariances(part, aims, offers), noise[candidates]
    unexplained, free = variance[offers] + noise, np.full(len(offers), True)
    earlier: list[
        tuple[Vector, float]
    ] = []  # of each choice: its covariance with the offers, and its divisor
    while (free := free & (unexplained * np.where(noise < 0, -1, 1) > _RESOLVED * np.abs(noise))).any():
        change = -np.einsum("tc,tc->c", across, across) / np.where(free, unexplained, 1)
        best = int(np.where(free, change, np.inf).argmin())
        yield float(change[best]), int(candidates[best])
        row, divisor = _covariances(part, offers[[best]], offers)[0], float(unexplained[best])
        for their_row, their_divisor in earlier:
            row -= their_row * their_row[best] / their_divisor
        earlier.append((row, divisor))
        for target, share in zip(across, across[:, best] / divisor, strict=True):
            target -= share * row  # row by row, which spares a second table of this size
        unexplained -= np.square(row) / divisor
        free[best] = False


def _covariances(part: Part, rows: Indices, columns: Indices) -> Matrix:
    found = np.empty((len(rows), len(part.nodes)))
    for batch, covariance in part.covariances(rows) if len(rows) else ():
        found[:, batch] = covariance
    return found.take(columns, axis=1)
