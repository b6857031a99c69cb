"""Where one more sensor helps most, and which sensor is missed least.

With C the posterior's covariance, a reading at s whose error has the variance D takes C(t, s)² / (C(s, s) + D) off
the variance of an aim t. To take a sensor away is to read it again with the variance −D. So one greedy search
serves both, and it needs no readings. C is the kernel's own: the factors of a calibrated band would not fit D.

With steps, C is that within one step, averaged over the record. A new reading then counts only for its own step, so
the gains err on the low side.
"""

import heapq
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dger

from .. import limits
from ..arrays import Indices, Matrix, Vector, runs
from ..errors import InputError
from ..geometry.roster import Roster, group
from ..geometry.sites import Sites
from ..geometry.space import ground_positions
from .areas import Nodes
from .directions import Directions
from .posterior import Fetch, Part, Posterior, Query, Region

Action: TypeAlias = Literal["add", "remove"]

NODES = 2_000  # that stand for all aims
_STEPS = 8  # that stand for the record
_DISTRICT = 100  # sensors, where one filter cannot take them all
_LEAST_NOISE = 1e-5  # of the variance: below it, rounding hides what a sensor tells
_RESOLVED = 1e-9  # of a sensor's noise: where the others leave less of it, the mean rests on it alone


class Aims(NamedTuple):
    """What should be known better, all alike: points, or the means of areas. Each node has a share in one."""

    nodes: Sites
    aim: Indices
    shares: Vector

    @classmethod
    def of_points(cls, points: Sites) -> Self:
        nodes = points[sample_of(len(points), NODES)]
        return cls(nodes, np.arange(len(nodes)), np.ones(len(nodes)))

    @classmethod
    def of_areas(cls, areas: Sequence[Nodes]) -> Self:
        """Of at most `NODES` areas. Each is cut into compact pieces, for which their middlemost nodes stand."""
        nodes, aim, shares = areas[0].sites[:0], list[int](), list[float]()
        for number, area in enumerate(areas):
            ground, middles = ground_positions(area.sites), list[int]()
            for _, piece in runs(group(ground, min(NODES // len(areas), len(ground)))):
                away = ground[piece] - np.average(ground[piece], axis=0, weights=area.shares[piece])
                middles.append(int(piece[np.square(away).sum(axis=1).argmin()]))
                aim.append(number)
                shares.append(area.shares[piece].sum())
            nodes = nodes.followed_by(area.sites[np.array(middles)])
        return cls(nodes, np.array(aim), np.array(shares))


class Choices(NamedTuple):
    """Best first. `variance` is the aims' mean one, on the model's scale: as it is, and after each step."""

    chosen: Indices
    variance: Vector


class Advice(NamedTuple):
    """`Choices` with their places."""

    action: Action
    sites: Sites
    sensors: tuple[str, ...]  # the ids of those to remove; empty texts for new ones
    variance: Vector

    @classmethod
    def to_add(cls, candidates: Sites, choices: Choices) -> Self:
        return cls("add", candidates[choices.chosen], ("",) * len(choices.chosen), choices.variance)

    @classmethod
    def to_spare(cls, roster: Roster, choices: Choices) -> Self:
        ids = tuple(roster.sensors[sensor] for sensor in choices.chosen.tolist())
        return cls("remove", roster.sites[choices.chosen], ids, choices.variance)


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


def sample_of(size: int, most: int) -> Indices:
    """Rows, rising. They are random, since every k-th point of a grid may lie on a few lines."""
    return np.sort(np.random.default_rng(0).permutation(size)[:most])


def most_candidates(*, timed: bool) -> int:
    return limits.CANDIDATES_OVER_TIME if timed else limits.CANDIDATES


async def choose_new(
    posterior: Posterior, fetch: Fetch, aims: Aims, candidates: Sites, count: int
) -> Choices:
    """Rows of the candidates. A new sensor is taken to be as exact as the median one."""
    _require_one_field(posterior)
    most = most_candidates(timed=posterior.steps is not None)
    limits.require(len(candidates), most, "candidates", "Thin them out.")
    noise = np.full(len(candidates), np.median(await posterior.noise(fetch)))
    return await _choose(posterior, fetch, aims, candidates, noise, count)


async def choose_spare(posterior: Posterior, fetch: Fetch, aims: Aims, count: int) -> Choices:
    """Places in the roster."""
    _require_one_field(posterior)
    if not posterior.one_average_each:
        raise InputError(
            "a sensor can be spared only where it gives one average at one place: not with [time], tracks, "
            "references or other quantities. Run again without those, for the map of the whole span."
        )
    noise, least = await posterior.noise(fetch), _LEAST_NOISE * posterior.covariance.kernel.sill
    if noise.min() < least:
        raise InputError(
            "the sensors have next to no noise, so rounding hides what each adds. Run again with a "
            f"noise.nugget of {2 * least:.2g} or more."
        )
    chosen, variance = await _choose(posterior, fetch, aims, posterior.layout.sites, -noise, count)
    return Choices(posterior.layout.sensors[chosen], variance)


def _require_one_field(posterior: Posterior) -> None:
    if isinstance(posterior, Directions):
        raise InputError(
            "sensors are placed for plain numbers. For directions, map their sine or their cosine."
        )


async def _choose(
    posterior: Posterior, fetch: Fetch, aims: Aims, candidates: Sites, noise: Vector, count: int
) -> Choices:
    """Each candidate has its `noise`, which is negative for a sensor that would go.

    A large network comes in parts, and a candidate counts for the aims of its own.
    """
    places = aims.nodes.followed_by(candidates)
    districts, steps = _districts(posterior, places), _some_steps(posterior, places)
    before, searches = list[float](), list[list[tuple[float, int]]]()
    typical = [_TypicalStep(len(rows)) for rows in districts if posterior.steps is not None]

    def search(part: Part, district: Indices) -> None:
        greedy = _Greedy(part, district[part.nodes], aims, noise)
        before.append(greedy.before)
        searches.append(list(islice(greedy.steps(), count)))

    def look(number: int, step: int, region: Region) -> None:
        if step in steps:
            for part in region.parts():
                if typical:
                    typical[number].add(part, 1 / len(steps))
                else:
                    search(part, districts[number])

    await posterior.visit([places[rows] for rows in districts], fetch, look, calibrated=False)
    for part, district in zip(typical, districts, strict=False):
        search(part, district)
    best = list(islice(heapq.merge(*searches, key=lambda step: step[0]), count))
    if len(best) < count:
        raise InputError(f"only {len(best):,} place(s) can be chosen, and {count:,} are asked for.")
    variance = np.cumsum([sum(before), *(change for change, _ in best)]) / (aims.aim.max() + 1)
    return Choices(np.array([candidate for _, candidate in best], dtype=np.int64), variance)


def _districts(posterior: Posterior, places: Sites) -> list[Indices]:
    """The rows of the places that are answered together."""
    layout = posterior.layout
    if posterior.steps is None or len(layout) <= limits.EXACT_SENSORS:
        return [np.arange(len(places))]
    nearest = np.asarray(layout.tree.query(layout.space.positions(places))[1], dtype=np.int64)
    return [rows for _, rows in runs(group(layout.positions, len(layout) // _DISTRICT)[nearest])]


def _some_steps(posterior: Posterior, places: Sites) -> set[int]:
    """Spread over those that have readings. One map has step 0."""
    last = int(posterior.columns(Query(places[:1], posterior.layout.sensors[:0]))[0])
    return {int((last + 1) * (at + 0.5) / _STEPS) for at in range(_STEPS)}


class _TypicalStep:
    """A `Part` whose covariance is the mean of some steps'. Its own mean is of no account."""

    sample = 0

    def __init__(self, size: int) -> None:
        self.nodes: Indices = np.arange(size)
        self._covariance = np.zeros((size, size))

    def add(self, part: Part, share: float) -> None:
        for batch, covariance in part.covariances(np.arange(len(part.nodes))):
            self._covariance[np.ix_(part.nodes, part.nodes[batch])] += share * covariance

    def moments(self) -> tuple[Vector, Vector]:
        return np.zeros(len(self.nodes)), np.sqrt(self._covariance.diagonal().clip(1e-300))

    def covariances(self, picks: Indices) -> Iterator[tuple[slice, Matrix]]:
        yield slice(None), self._covariance[picks]


class _Greedy:
    """Within one part. `rows` has the place of each of its nodes among the aims' nodes and then the candidates."""

    def __init__(self, part: Part, rows: Indices, aims: Aims, noise: Vector) -> None:
        first = len(aims.nodes)
        nodes, self._offers = np.flatnonzero(rows < first), np.flatnonzero(rows >= first)
        self._part, self._candidates = part, rows[self._offers] - first
        self._noise = noise[self._candidates]
        named, aim = np.unique(aims.aim[rows[nodes]], return_inverse=True)
        entries = aims.shares[rows[nodes]], (aim, np.arange(len(nodes)))
        weights = sparse.csr_array(entries, shape=(len(named), len(nodes)))
        with_all = np.asarray(weights @ self._covariances(nodes))
        self.before = float(entries[0] @ with_all[aim, nodes])  # the aims' summed variance
        self._across: Matrix = with_all.take(self._offers, axis=1)

    def steps(self) -> Iterator[tuple[float, int]]:
        """The change in the aims' summed variance, and the candidate that makes it."""
        across, offers, noise = self._across, self._offers, self._noise
        unexplained, free = np.square(self._part.moments()[1][offers]) + noise, np.full(len(offers), True)
        earlier: list[tuple[Vector, float]] = []  # each choice's covariance with the offers, and its divisor
        while (free := free & (unexplained * np.where(noise < 0, -1, 1) > _RESOLVED * np.abs(noise))).any():
            change = -np.einsum("tc,tc->c", across, across) / np.where(free, unexplained, 1)
            best = int(np.where(free, change, np.inf).argmin())
            yield float(change[best]), int(self._candidates[best])
            row, divisor = self._covariances(offers[[best]])[0, offers], float(unexplained[best])
            for their_row, their_divisor in earlier:
                row -= their_row * their_row[best] / their_divisor
            earlier.append((row, divisor))
            if across.size:  # in place, which spares a second table of this size
                across = dger(-1 / divisor, row, across[:, best].copy(), a=across.T, overwrite_a=True).T
            unexplained -= np.square(row) / divisor
            free[best] = False

    def _covariances(self, picks: Indices) -> Matrix:
        """With all nodes."""
        found = np.empty((len(picks), len(self._part.nodes)))
        if len(picks):
            for batch, covariance in self._part.covariances(picks):
                found[:, batch] = covariance
        return found
