"""The field given the readings: its values at points, and linear functionals of it with their joint covariance."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from ..arrays import Array, Indices, Matrix, Vector
from ..field import AtAreas
from ..geometry.sites import Sites
from ..kernels import Covariance, Kernel
from ..layout import Layout
from ..transform import Transform
from .areas import Nodes, beyond_linear, coefficients, sample_by_size
from .nearby import Method

# Gives a row for each of some sensors of the layout, which must rise. The solver says what a row holds.
Fetch: TypeAlias = Callable[[Indices], Awaitable[Array]]

BATCH = 2_048  # places in one product with the sensors around them


class Query(NamedTuple):
    """Points, and sensors by their places in the roster.

    With steps, a point is asked about at its own time, or at the last step that has readings, or at `each_step`.
    """

    points: Sites
    sensors: Indices
    times: Vector | None = None
    each_step: bool = False


@dataclass(eq=False)
class Marginals:
    """The answer to a `Query`, on the scale of the model. `Answer` in agents/events.py explains the fields."""

    at_points: Matrix
    at_sensors: Matrix
    local_z: Vector | None = None
    east_z: Vector | None = None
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
    steps: range | None = None  # their numbers, with `[time]`

    def __init__(self, layout: Layout, covariance: Covariance) -> None:
        self.layout, self.covariance = layout, covariance

    @abstractmethod
    async def marginals(self, query: Query, fetch: Fetch) -> Marginals: ...

    @abstractmethod
    async def joint(self, functionals: Functionals, fetch: Fetch) -> Normal: ...

    @abstractmethod
    async def visit(
        self, regions: Sequence[Sites], fetch: Fetch, look: Callable[[int, int, Region], None]
    ) -> None:
        """Call `look` with each region's number, each step's place among the steps, and the field there and then."""

    async def averages(self, areas: Sequence[Nodes], transform: Transform, fetch: Fetch) -> Array:
        """Packed `AtAreas`, in the readings' unit: areas × steps, if there are any."""
        found = np.empty((len(areas), len(self.steps or [0]), AtAreas.width()))
        averages = [_Average(self, nodes, transform) for nodes in areas]

        def look(area: int, step: int, region: Region) -> None:
            found[area, step] = averages[area].of(region)

        if areas:
            await self.visit([nodes.sites for nodes in areas], fetch, look)
        return found[:, 0] if self.steps is None else found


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
            for rows, covariance in part.covariances(picks) if len(picks) else ():
                correlation = (covariance / np.outer(std[picks], std[rows])).clip(-1, 1)
                total += beyond_linear(terms[picks], terms[rows], correlation)
            beyond += max(float(counts @ total), 0.0)
        return mean, weights, beyond

    @cached_property
    def _reached(self) -> float:
        covariance = self._posterior.covariance
        if not (local := [term for term in covariance.terms if term.local]):
            return 1.0
        kernel, (space, tree) = Kernel(*local), self._posterior.layout.stretched(covariance.anisotropy)
        positions, norm = space.positions(self._nodes.sites), np.inf if kernel.product else 2
        nearest, _ = tree.query(positions, p=norm, distance_upper_bound=kernel.range)
        return float(self._nodes.shares @ np.isfinite(nearest))


def batches(count: int) -> Iterator[slice]:
    return (slice(first, first + BATCH) for first in range(0, count, BATCH))
