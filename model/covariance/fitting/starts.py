"""Where the descents start: a coarse survey for the first, and the best so far for richer forms."""

import itertools
import math

import numpy as np

from ..kernels import Covariance, Family, Kernel
from .unknowns import Coordinates, Guess, Unknowns

_SUPPORTS, _SUPPORTS_IN_LAYERS = 12, 6  # in the survey, at most
_VERTICALS = (0.1, 1.0, 10.0)  # times the first guess
_NOISES = 4


def survey(unknowns: Unknowns, family: Family) -> list[tuple[Guess, Covariance]]:
    """A coarse grid, with a variance of 1. It ignores the given variances, and takes all noise as nugget."""
    (low, high), first = unknowns.support_range, unknowns.vertical
    count = min(_SUPPORTS_IN_LAYERS if first else _SUPPORTS, math.ceil((high - low) / 0.35))
    supports = [0.0] if unknowns.support else np.linspace(low, high, count + 1)[1:].tolist()
    verticals = [math.log(first * each) for each in _VERTICALS] if first else [0.0]
    grid: list[tuple[Guess, Covariance]] = []
    for support, vertical in itertools.product(supports, verticals):
        guess = Guess(family, Coordinates(), layered=first is not None).moved(
            support=support, vertical=vertical
        )
        kernel = Kernel(family, 1.0, unknowns.kernel(guess).support)
        signal = max(_semivariance(kernel, unknowns.lengths.gap), 1e-6)
        for noise in np.geomspace(0.02 * signal, max(8 * signal, 0.3), _NOISES).tolist():
            grid.append((guess, Covariance(kernel, 0.0, noise, guess.anisotropy())))
    return grid


def white(unknowns: Unknowns) -> Guess:
    """A field with no structure in space."""
    guess = Guess(unknowns.families[0], Coordinates(), white=True).moved(variance=math.log(0.5))
    return unknowns.with_noise(guess, 0.5)


def with_second(unknowns: Unknowns, guess: Guess) -> list[Guess]:
    """One term may have stood for the long scale, for the short one, or for something between the two."""
    point, rough = guess.point, unknowns.families[0]
    kernel = Kernel(guess.family, unknowns.covariance(guess).kernel.variance, math.exp(point.support))
    noise, (shortest, longest) = unknowns.noise_of(guess), unknowns.support_range
    starts: list[Guess] = []
    # The short scale hid in the noise, or in the long one's rough start.
    for family, share in zip((guess.family, unknowns.families[-1]), (0.25, 0.6), strict=True):
        support = shortest + 0.7 + share * max(point.support - shortest - 1.4, 0)
        variance = noise / 2 + _semivariance(kernel, math.exp(support)) * (
            0.2 if family is guess.family else 0.6
        )
        start = guess._replace(family=family, second=rough).moved(
            support=point.support + 0.3, second_support=support, second_variance=math.log(variance + 1e-9)
        )
        starts.append(unknowns.with_noise(start, noise * 0.6))
    # The long scale was not seen.
    if point.support < longest - 2.5:
        starts.append(
            guess._replace(second=guess.family).moved(
                support=(point.support + longest + 1) / 2,
                variance=point.variance - 0.7,
                second_support=point.support - 0.3,
                second_variance=point.variance - 0.4,
            )
        )
    return starts


def other_families(unknowns: Unknowns, guess: Guess) -> list[Guess]:
    """The same with another family for one term, and a support at which that falls off alike."""
    point, starts = guess.point, list[Guess]()
    for family in unknowns.families:
        if family is not guess.family:
            longer = math.log(_half_way(guess.family) / _half_way(family))
            starts.append(guess._replace(family=family).moved(support=point.support + longer))
        if guess.second is not None and family is not guess.second:
            longer = math.log(_half_way(guess.second) / _half_way(family))
            starts.append(guess._replace(second=family).moved(second_support=point.second_support + longer))
    return starts


def _semivariance(kernel: Kernel, distance: float) -> float:
    return kernel.sill - float(kernel.at(np.array([distance]))[0])


def _half_way(family: Family) -> float:
    """The share of the support at which the correlation is a half."""
    r = np.linspace(0, 1, 101)[1:]
    return float(r[np.argmax(Kernel(family, 1.0, 1.0).at(r) <= 0.5)])
