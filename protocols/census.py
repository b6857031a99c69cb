"""The first steps of an epoch: who has readings, and with `[time]` in which steps."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..model import limits
from ..model.arrays import Indices, Vector
from ..model.errors import InputError
from ..model.means.linear import LinearMean
from ..model.notices import model as notices
from ..model.notices.notice import Notice
from ..model.observations import Observations
from .network.neighbourhood import Neighbourhood


class Census(NamedTuple):
    net: Neighbourhood  # without the sensors that have no readings
    observed: Observations  # the own rows that hold any, with their sensors numbered as in `net.own`
    silent: Indices  # those others, as places in the roster
    notices: list[Notice]


async def take_census(net: Neighbourhood, observed: Observations, whole: bool) -> Census:
    """`whole` tells that every sensor is known to have readings."""
    observed = observed.where(observed.count > 0)
    active = np.bincount(observed.sensor, minlength=len(net.own)) > 0
    (count,) = [len(net.layout)] if whole else await net.sum(active.sum(dtype=np.float64, keepdims=True))
    if not (sensors := round(count)):
        raise InputError("no sensor has a reading.")
    silent = net.own[:0]
    if sensors < len(net.layout):
        places = await net.union(net.own[~active])
        net, silent = net.without(places), net.layout.sensors[places]
    observed = replace(observed, sensor=(np.cumsum(active) - 1)[observed.sensor])
    return Census(net, observed, silent, [notices.one_sensor()] if sensors == 1 else [])


_HALF = 24  # bits of a step's number that travel in one union
_SHIFT = 1 << 52  # makes the numbers of steps before 1970 positive
_BLOCKS, _FEW_CELLS = 16, 1_024  # see `Timeline.settled`; fewer cells are fitted in no time
_OCTAVES = 2.0 ** np.arange(-332.3, 336)
_WILD = 20.0  # times the size that three sensors in four stay under


@dataclass(frozen=True, eq=False)
class Timeline:
    """The steps from the first that has a cell to the last, with how many cells each has.

    The last `unsettled` steps have no say in what is learnt of the whole record, such as its terms.
    """

    first: int
    cells: Indices
    unsettled: int = 0

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def steps(self) -> range:
        return range(self.first, self.first + len(self))

    @property
    def settled(self) -> "Timeline":
        """It grows by whole blocks, each a sixteenth of it at most. In between, a live network has nothing to fit."""
        return Timeline(self.first, self.cells[: len(self) - self.unsettled])

    def sample(self, size: int) -> Indices:
        """Settled steps, rising, each as often as it has cells. Some may come twice."""
        total, number = np.cumsum(self.settled.cells), np.arange(size)
        # Even strides could all fall on one hour of the day.
        return self.first + np.searchsorted(total, (number + (0.5 + number * 3**0.5) % 1) / size * total[-1])


class FirstGuess(NamedTuple):
    """μ(s) ≈ level + basis(s) · γ"""

    level: float
    gamma: Vector


async def find_timeline(net: Neighbourhood, history: Observations) -> Timeline:
    ends = np.array([history.step.min(), history.step.max()] if len(history) else [], dtype=np.int64) + _SHIFT
    # The wire's whole numbers are too short for a step's, so the high bits go first.
    high = await net.union(ends >> _HALF, bound=1 << 31)
    lowest = int(high[0]) << _HALF
    advice = "Make time.step coarser, or leave out stray dates."
    limits.require(max(int(high[-1] - high[0]) - 1, 0) << _HALF, limits.STEPS, "steps or more", advice)
    known = await net.union(ends - lowest, bound=1 << 31)
    first, steps = int(known[0]) + lowest - _SHIFT, int(known[-1] - known[0]) + 1
    limits.require(steps, limits.STEPS, "steps", advice)
    # Blocks are counted in cells that differ from the one before, so that rain after a drought is not all in the last.
    news = np.diff(history.sensor, prepend=-1) != 0
    news[1:] |= ~np.isclose(history.average[1:], history.average[:-1], rtol=1e-9, atol=0)
    own = [np.bincount(history.step - first, each, steps) for each in (None, news)]
    cells, changes = np.round(await net.sum(np.array(own, dtype=np.float64))).astype(np.int64)
    return Timeline(first, cells, _beyond_whole_blocks(changes.cumsum()))


def _beyond_whole_blocks(so_far: Indices) -> int:
    """How many of the last steps begin after the last whole block has ended."""
    total = int(so_far[-1])
    if total < _FEW_CELLS:
        return 0
    block = (1 << total.bit_length() - 1) // _BLOCKS
    return int(np.count_nonzero(so_far >= total // block * block)) - 1


async def quantile(net: Neighbourhood, sizes: Vector, share: float) -> tuple[int, float]:
    """How many sizes the network has, and the one that this share of them stays under."""
    counts = np.append(np.searchsorted(np.sort(sizes), _OCTAVES), len(sizes))
    within = np.round(await net.sum(counts.astype(np.float64)))
    return int(within[-1]), float(np.interp(share * within[-1], within[:-1], _OCTAVES))


async def guess_mean(net: Neighbourhood, mean: LinearMean, history: Observations) -> FirstGuess:
    """Least squares on the sensors' medians over time. The basis is orthonormal, so that is two sums."""
    if not mean.names:
        return FirstGuess(0.0, np.zeros(0))
    rows, medians = history.medians()
    # One sensor that reads 1e30 would leave no digits of the others' residuals.
    _, usual = await quantile(net, np.abs(medians), 0.75)
    medians = medians.clip(-_WILD * usual, _WILD * usual)
    total, sensors = await net.sum(np.array([medians.sum(), len(medians)]))
    level = float(total) / max(round(sensors), 1)
    return FirstGuess(level, await net.sum(mean.basis(net.layout.sites[net.own[rows]]).T @ (medians - level)))
