"""The field given the readings: its values at points, and linear functionals of it with their joint covariance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Array, Indices, Matrix, Vector, distinct
from ..errors import InputError
from ..field import AtAreas, AtCells, AtPoints, AtSensors
from ..geometry.sites import Sites
from ..geometry.space import Space
from ..kernels import Covariance, Kernel
from ..layout import Layout
from ..transform import Transform
from .areas import Nodes, beyond_linear, coefficients, sample_by_size
from .nearby import Method
from .widening import Votes, Widening

# Gives a row for each of some sensors of the layout, which must rise. The solver says what a row holds.
Fetch: TypeAlias = Callable[[Indices], Awaitable[Array]]

BATCH = 2_048  # places in one product with the sensors around them


class Query(NamedTuple):
    """Points, and sensors by their places in the roster.

    With steps, a point is asked about at its own, or at the last that has readings, or at `each_step`.
    """

    points: Sites
    sensors: Indices
    steps: Indices | None = None
    each_step: bool = False


@dataclass(eq=False)
class Marginals:
    """The answer to a `Query`, on the scale of the model. `Answer` in agents/events.py explains the fields."""

    at_points: Matrix
    at_sensors: Matrix
    local_z: Vector | None = None
    east_z: Vector | None = None
    spread: Vector | None = None
    at_steps: Array | None = None
    at_cells: Array | None = None
    biases: Matrix | None = None
    gamma: Matrix | None = None


class Functionals(NamedTuple):
    """Weighted sums of the field f. Number k is Σ_p Σ_t `in_space[k, p]` `in_time[k, t]` f(place p, step t).

    A point has one weight of 1, an area a share for each of its nodes, and a span of time one for each of its steps.
    """

    places: Sites
    in_space: Matrix
    in_time: Matrix | None = None  # a column for each of the posterior's steps, if it has any


class Normal(NamedTuple):
    mean: Vector
    covariance: Matrix


class Part(Protocol):
    """Some of a region's places, whose errors are so correlated that the rest of the region hardly adds to it."""

    @property
    def nodes(self) -> Indices: ...

    @property
    def sample(self) -> int:
        """So many of a region's places may stand for all in the terms beyond the linear one."""
        ...

    def moments(self) -> tuple[Vector, Vector]:
        """The mean and the std at each. The std is above zero."""
        ...

    def covariances(self, picks: Indices) -> Iterator[tuple[slice, Matrix]]:
        """Of some of them with all, a batch of columns at a time."""
        ...


class Region(Protocol):
    """The field at some places and one step, as a joint normal distribution."""

    def sums(self, weights: Matrix) -> Normal:
        """Of a weighted sum for each row of weights."""
        ...

    def parts(self) -> Iterable[Part]: ...


class Posterior(ABC):
    """It holds the model with its numbers, and the positions of the sensors. It holds no reading."""

    method: Method
    row: tuple[int, ...]  # the shape of what `Fetch` gives for one sensor
    widening: Widening | None = None
    steps: range | None = None  # their numbers, with `[time]`
    recorded: range | None = None  # those from the first reading to the last
    one_average_each = False  # whether each sensor tells just one number, at its place and with its `noise`

    def __init__(self, layout: Layout, covariance: Covariance) -> None:
        self.layout, self.covariance = layout, covariance

    def ground(self) -> tuple[Space, cKDTree]:
        """The kernel's space, and the places in it that were read."""
        return self.layout.stretched(self.covariance.anisotropy)

    def calibrated(self, widening: Widening | None) -> Self:
        """With one, each row that is fetched ends with the logarithm of its sensor's factor."""
        self.widening = widening
        if widening is not None:
            self.row = (*self.row[:-1], self.row[-1] + 1)
        return self

    async def marginals(self, query: Query, fetch: Fetch) -> Marginals:
        band = Band(self, fetch)
        found = await self._marginals(query, band.fetch)
        if self.widening is not None:
            await band.widen(query, found)
        return found

    async def joint(self, functionals: Functionals, fetch: Fetch) -> Normal:
        """The band of a span of time is held to the root mean square of its steps' factors."""
        band, (places, in_space, in_time) = Band(self, fetch), functionals
        found = await self._joint(functionals, band.fetch)
        if self.widening is None:
            return found
        shares = np.ones((len(in_space), 1)) if in_time is None else np.abs(in_time)
        squares = np.square(await band.spreads(places, np.arange(shares.shape[1])))
        factors = np.einsum("kp,pt,kt->k", np.abs(in_space), squares, shares, optimize=True)
        spread = np.sqrt(factors / np.maximum(np.abs(in_space).sum(axis=1) * shares.sum(axis=1), 1e-300))
        return Normal(found.mean, found.covariance * np.outer(spread, spread))

    async def visit(
        self,
        regions: Sequence[Sites],
        fetch: Fetch,
        look: Callable[[int, int, Region], None],
        *,
        calibrated: bool = True,
    ) -> None:
        """Call `look` with each region's number, each step's place among the steps, and the field there and then."""
        band = Band(self, fetch)
        if self.widening is None or not calibrated:
            return await self._visit(regions, band.fetch, look)
        spreads = [await band.of(places) for places in regions]

        def widened(number: int, step: int, region: Region) -> None:
            look(number, step, _Widened(region, spreads[number](np.array([step]))[:, 0]))

        return await self._visit(regions, band.fetch, widened)

    @abstractmethod
    async def _marginals(self, query: Query, fetch: Fetch) -> Marginals: ...

    @abstractmethod
    async def _joint(self, functionals: Functionals, fetch: Fetch) -> Normal: ...

    @abstractmethod
    async def _visit(
        self, regions: Sequence[Sites], fetch: Fetch, look: Callable[[int, int, Region], None]
    ) -> None: ...

    async def noise(self, fetch: Fetch) -> Vector:
        """The variance of the error of each sensor's average, in a usual step. By default, that of one reading."""
        return self.covariance.of_average(np.ones(len(self.layout)))

    def columns(self, query: Query) -> Indices:
        """For each point, the place among the steps at which it is asked about."""
        if self.recorded is None:
            return np.zeros(len(query.points), dtype=np.int64)
        last = np.full(len(query.points), self.recorded[-1])
        return (last if query.steps is None else query.steps) - self.recorded.start

    def _check(self, query: Query) -> None:
        """For a solver whose answer is a table of places by steps."""
        points = query.points
        if query.steps is not None and (query.each_step or query.steps.shape != (len(points),)):
            raise InputError("the query needs one time for each point, or none.")
        rows = (len(points) * query.each_step + len(query.sensors)) * len(self.steps or [0])
        limits.require(rows, limits.FIELD_ROWS, "rows in one answer", "Ask for fewer places at a time.")

    async def averages(self, areas: Sequence[Nodes], transform: Transform, fetch: Fetch) -> Array:
        """Packed `AtAreas`, in the readings' unit: areas × steps, if there are any."""
        found = np.empty((len(areas), len(self.steps or [0]), AtAreas.width()))
        averages = [_Average(self, nodes, transform) for nodes in areas]

        def look(area: int, step: int, region: Region) -> None:
            found[area, step] = averages[area].of(region)

        if areas:
            await self.visit([nodes.sites for nodes in areas], fetch, look)
        return found[:, 0] if self.steps is None else found


class Band:
    """Stands between a solver and `fetch`: it keeps the factors that come with the rows, and applies them."""

    def __init__(self, posterior: Posterior, fetch: Fetch) -> None:
        self._posterior, self._fetch = posterior, fetch
        self._steps = math.prod(posterior.row[:-1])
        self._told: list[tuple[Indices, Matrix]] = [(np.zeros(0, dtype=np.int64), np.zeros((0, self._steps)))]

    def through(self, fetch: Fetch) -> "Band":
        """For another question, with the factors that it has kept."""
        band = Band(self._posterior, fetch)
        band._told = self._told
        return band

    async def fetch(self, sensors: Indices) -> Array:
        rows = await self._fetch(sensors)
        if self._posterior.widening is None:
            return rows
        self._told.append((sensors, rows[..., -1].reshape(len(sensors), self._steps).copy()))
        return rows[..., :-1]

    async def of(self, places: Sites) -> Callable[..., Matrix]:
        """From the places of some steps among all, to the factors on the std: places × steps."""
        posterior = self._posterior
        assert posterior.widening is not None
        space, tree = posterior.layout.stretched(posterior.covariance.anisotropy)
        votes = Votes(posterior.widening, tree, space.positions(places))
        if len(
            missing := np.setdiff1d(votes.sensors, np.concatenate([sensors for sensors, _ in self._told]))
        ):
            await self.fetch(missing)
        sensors, told = map(np.concatenate, zip(*self._told, strict=True))
        sensors, first = np.unique(sensors, return_index=True)
        return partial(votes.spreads, told[first[sensors.searchsorted(votes.sensors)]])

    async def spreads(self, places: Sites, columns: Indices) -> Matrix:
        return (await self.of(places))(columns)

    async def widen(self, query: Query, found: Marginals) -> None:
        posterior, every = self._posterior, np.arange(len(self._posterior.steps or [0]))
        spreads = await self.of(query.points)
        columns = posterior.columns(query)
        for column in distinct(columns).tolist():
            rows = np.flatnonzero(columns == column)
            found.at_points[rows] = widened(
                AtPoints, found.at_points[rows], spreads(np.array([column]), rows)[:, 0]
            )
        assert posterior.widening is not None
        AtPoints.unpack(found.at_points).std_reading[:] *= posterior.widening.of_a_reading
        if found.at_steps is not None:
            found.at_steps = widened(AtPoints, found.at_steps, spreads(every).T)
        spread = await self.spreads(posterior.layout.roster.sites[query.sensors], every)
        if found.at_cells is not None:
            found.at_cells = widened(AtCells, found.at_cells, spread)
        usual = np.sqrt(np.square(spread[:, : self._steps]).mean(axis=1))
        found.at_sensors = widened(AtSensors, found.at_sensors, usual)
        found.spread = usual


def widened(kind: type[AtPoints | AtSensors | AtCells], packed: Array, spread: Array) -> Array:
    """With each std times its factor. Where readings stray more than usual, that may all be the field's doing."""
    stds = np.array(["std" in field.name for field in fields(kind)])
    found = packed * np.where(stds, spread[..., None], 1)
    if kind is AtPoints:
        plain, wide = (AtPoints(*np.moveaxis(each, -1, 0)) for each in (packed, found))
        excess = np.maximum(np.square(spread) - 1, 0) * (np.square(plain.std_reading) - np.square(plain.std))
        for std in (wide.std, wide.std_plugin):
            std[:] = np.sqrt(np.square(std) + np.maximum(excess, 0))
    return found


class _Widened(NamedTuple):
    """A `Region` whose errors are each multiplied by a factor. Its sums take the mean factor of their places."""

    region: Region
    spread: Vector

    def sums(self, weights: Matrix) -> Normal:
        mean, covariance = self.region.sums(weights)
        sizes = np.abs(weights)
        spread = np.sqrt(sizes @ np.square(self.spread) / np.maximum(sizes.sum(axis=1), 1e-300))
        return Normal(mean, covariance * np.outer(spread, spread))

    def parts(self) -> Iterator["_WidenedPart"]:
        return (
            _WidenedPart(part, self.spread[part.nodes], part.nodes, part.sample)
            for part in self.region.parts()
        )


class _WidenedPart(NamedTuple):
    part: Part
    spread: Vector
    nodes: Indices
    sample: int

    def moments(self) -> tuple[Vector, Vector]:
        mean, std = self.part.moments()
        return mean, std * self.spread

    def covariances(self, picks: Indices) -> Iterator[tuple[slice, Matrix]]:
        for rows, covariance in self.part.covariances(picks):
            yield rows, covariance * np.outer(self.spread[picks], self.spread[rows])


class _Average:
    """Of one area. On a curved scale the linear term is a weighted sum too: see `areas`."""

    def __init__(self, posterior: Posterior, nodes: Nodes, transform: Transform) -> None:
        self._posterior, self._nodes, self._transform = posterior, nodes, transform
        self._shares = nodes.shares[None]
        self._roughness = nodes.roughness(posterior.covariance.kernel)

    def of(self, region: Region) -> tuple[float, ...]:
        """A row of `AtAreas`."""
        if self._transform.straight:
            weights, ((mean,), ((variance,),)) = self._nodes.shares, region.sums(self._shares)
        else:
            mean, weights, variance = self._expanded(region)
            variance += region.sums(weights[None]).covariance[0, 0]
        excess = self._roughness * float(weights @ weights)
        return mean, max(variance, 0.0) ** 0.5, self._reached, excess / max(variance, excess, 1e-300)

    def _expanded(self, region: Region) -> tuple[float, Vector, float]:
        """The mean, the weights of the linear term, and the variance of the terms beyond it."""
        mean, weights, beyond = 0.0, np.zeros(len(self._nodes.shares)), 0.0
        for part in region.parts():
            (level, std), shares = part.moments(), self._nodes.shares[part.nodes]
            terms = np.vstack(
                [coefficients(self._transform, level[rows], std[rows]) for rows in batches(len(std))]
            )
            terms *= shares[:, None]
            mean, weights[part.nodes] = mean + float(terms[:, 0].sum()), terms[:, 1] / std
            picks, counts = sample_by_size(terms, max(32, round(part.sample * shares.sum())))
            total = np.zeros(len(picks))
            if len(picks):
                for rows, covariance in part.covariances(picks):
                    correlation = (covariance / np.outer(std[picks], std[rows])).clip(-1, 1)
                    total += beyond_linear(terms[picks], terms[rows], correlation)
            beyond += max(float(counts @ total), 0.0)
        return mean, weights, beyond

    @cached_property
    def _reached(self) -> float:
        covariance = self._posterior.covariance
        if not (local := [term for term in covariance.terms if term.local]):
            return 1.0
        kernel, (space, tree) = Kernel(*local), self._posterior.ground()
        positions, norm = space.positions(self._nodes.sites), np.inf if kernel.product else 2
        nearest, _ = tree.query(positions, p=norm, distance_upper_bound=kernel.range)
        return float(self._nodes.shares @ np.isfinite(nearest))


def batches(count: int) -> Iterator[slice]:
    return (slice(first, first + BATCH) for first in range(0, count, BATCH))
