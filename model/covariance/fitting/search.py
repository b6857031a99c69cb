"""Finds the covariance of greatest restricted likelihood, and lets each richer form earn its place.

The search is a generator that yields batches to score and is sent the network's sum for each. So it is the same
at every agent, and knows nothing of the network.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ...arrays import Mask, Matrix, Vector
from ...settings import Anisotropy
from ..kernels import Covariance, Family, Kernel
from . import rows, starts
from .candidates import Candidates
from .descent import Descent, first_best
from .likelihood import Deviances
from .unknowns import NUDGE, Coordinates, Guess, Lengths, Unknowns

_PASSES = 16  # of one descent, at most
_TRIAL = 5  # passes, in which a challenger must at least fit as well as the holder
_ROUGH, _FINE = 0.2, 0.01  # gains in −2 log L that are not worth another sum
_OPTIMISM = 4  # a descent may yet gain so many times what its next step promises
# What a family must gain in −2 log L to be preferred to the spherical one. Too smooth a kernel takes part of the
# field for noise and gives too narrow a band; too rough a one only widens it a little.
_HANDICAP, _SMOOTH_HANDICAP = {"spherical": 0.0, "askey": 0.5}, 2.5
_PRICE = 0.75  # that a further parameter must gain, times log N
_DEAREST = 4.0  # times that
_RICH_FROM = 30  # sensors
_STRUCTURE = 5.0  # what a kernel must gain over none at all
_REDRAW = 0.5  # a change in the logarithm of a stretch, from which the neighbours are chosen anew
_CLUSTERED = 2.0  # the void, in gaps, from which most rows say little about most of the map
_UNDERSTATED, _SURELY = 1.5, 2.0  # a factor on the variance that is worth making good; in standard errors


class Batch(NamedTuple):
    """To be scored with neighbours chosen under `anisotropy`."""

    candidates: Candidates
    sample: rows.Sample
    anisotropy: Anisotropy | None


class Found(NamedTuple):
    guess: Guess
    kernel: Kernel  # without a second term that was given
    covariance: Covariance
    deviance: float  # −2 log L
    tails: float
    structure: bool = True  # whether it beats a field with no correlation
    at_bound: bool = False  # whether the support is as long as it may be


T = TypeVar("T")
Scoring: TypeAlias = Generator[Batch, Vector, T]
Measure: TypeAlias = Callable[[Anisotropy | None], Lengths]


class KernelSearch:
    """`measure` gives the layout's lengths under an anisotropy. For `unseen`, see `Deviances`."""

    def __init__(self, unknowns: Unknowns, unseen: Matrix, measure: Measure) -> None:
        self._unknowns, self._unseen, self._measure = unknowns, unseen, measure
        self._drawn = first_guess(
            unknowns.families[0], unknowns.vertical
        )  # the neighbours are chosen under it
        self._second_counts = 2  # parameters
        self._price: float | None = None  # the price of a parameter, once forms compete

    def run(self) -> Scoring[Found]:
        unknowns = self._unknowns
        *rivals, white = yield from self._descend([*(yield from self._survey()), starts.white(unknowns)])
        best = self._best(rivals)
        structure = (
            white.deviance - min(rival.deviance for rival in rivals) > _STRUCTURE + 2 * best.guess.layered
        )
        if best.guess.layered:
            best = yield from self._settle_layers(best)
        if structure and unknowns.sensors >= _RICH_FROM:
            best = yield from self._enrich(best)
        self._redraw(best.guess)
        (best,) = yield from self._descend([best.guess], fine=True)
        if structure and unknowns.variance is None:
            best = yield from self._cover_voids(best)
        at_bound = (
            unknowns.support is None and best.guess.point.support > self._unknowns.support_range[1] - 0.01
        )
        return best._replace(structure=structure, at_bound=at_bound)

    def _survey(self) -> Scoring[list[Guess]]:
        """The best point of a coarse grid, for each family."""
        grids = [starts.survey(self._unknowns, family) for family in self._unknowns.families]
        scores = yield from self._score([[each] for grid in grids for _, each in grid], rows.SURVEY)
        found: list[Guess] = []
        deviances, scales = (np.split(each, len(grids)) for each in scores.at_best_scale())
        for grid, deviance, scale in zip(grids, deviances, scales, strict=True):
            best = first_best(deviance + np.array([_prior(guess) for guess, _ in grid]))
            guess, covariance = grid[best]
            guess = guess.moved(variance=math.log(scale[best]))
            found.append(self._unknowns.with_noise(guess, scale[best] * covariance.nugget))
        return found

    def _settle_layers(self, best: Found) -> Scoring[Found]:
        if self._redraw(best.guess):
            best = self._best((yield from self._descend([best.guess, *self._other_families(best)])))
        if abs(best.guess.point.vertical) > 2:
            return best
        return (yield from self._challenge(best, [best.guess._replace(layered=False).moved(vertical=0)]))

    def _enrich(self, best: Found) -> Scoring[Found]:
        # Where one term leaves the voids between clusters flat, a missing scale costs far more than a needless one.
        self._second_counts = 1 if best.kernel.support < 2 * self._unknowns.lengths.void else 2
        if self._unknowns.fit_plane:
            best = yield from self._challenge(best, [best.guess._replace(turned=True)], patience=1)
            if best.guess.turned:
                self._redraw(best.guess)
                best = self._best((yield from self._descend([best.guess, *self._other_families(best)])))
        if self._unknowns.fit_second:
            best = yield from self._challenge(best, starts.with_second(self._unknowns, best.guess))
            if best.guess.second is not None:
                # One scale can pass for anisotropy, or hide it.
                other_plane = [best.guess._replace(turned=not best.guess.turned).moved(plus=0, cross=0)]
                rivals = self._other_families(best) + other_plane * self._unknowns.fit_plane
                best = yield from self._challenge(best, rivals)
        return best

    def _cover_voids(self, best: Found) -> Scoring[Found]:
        """Raise the variance until the band holds between clusters, if the remote sensors show that it does not.

        Precise readings that stand close together fix the kernel by its shortest lags. Where the field is smoother
        than the family, the variance then comes out many times too small.
        """
        unknowns, point = self._unknowns, best.guess.point
        if unknowns.lengths.void < _CLUSTERED * unknowns.lengths.gap:
            return best
        scores = yield from self._score([unknowns.trial(best.guess)], rows.REMOTE)
        scale = float(scores.at_best_scale()[1][0])
        # By the rows' own spread, so that a few broken sensors prove nothing.
        error = scale * math.sqrt(2 * max(scores.tails[0], 1) / scores.freedom)
        if scale < max(_UNDERSTATED, 1 + _SURELY * error):
            return best
        more = math.log(scale)
        guess = best.guess.moved(variance=point.variance + more, second_variance=point.second_variance + more)
        return best._replace(
            guess=guess, kernel=unknowns.kernel(guess), covariance=unknowns.covariance(guess)
        )

    def _other_families(self, best: Found) -> list[Guess]:
        return starts.other_families(self._unknowns, best.guess)

    def _challenge(self, holder: Found, guesses: list[Guess], patience: int = 3) -> Scoring[Found]:
        """Heavy tails widen the spread of what a needless parameter gains, and so raise its price."""
        self._price = (
            _PRICE * math.log(max(self._unknowns.sensors, 100)) * min(max(holder.tails, 1), _DEAREST)
        )
        rivals = yield from self._descend(guesses, holder=holder, patience=patience)
        return self._best([holder, *rivals])

    def _descend(
        self, guesses: list[Guess], fine: bool = False, holder: Found | None = None, patience: int = 3
    ) -> Scoring[list[Found]]:
        """All descents move together, so that they share their sums. One that cannot catch up is given up."""
        unknowns, (low, high) = self._unknowns, self._unknowns.box()
        free = [unknowns.free(guess) for guess in guesses]
        active = {
            number: Descent(np.array(guess.point)[mask], low[mask], high[mask])
            for number, (guess, mask) in enumerate(zip(guesses, free, strict=True))
        }
        found: dict[int, Found] = {}
        to_beat = math.inf if holder is None else self._mark(holder)
        for passes in range(1, _PASSES + 1):
            tried = [_placed(guesses[number], free[number], each.trial) for number, each in active.items()]
            trials = [unknowns.trial(guess) for guess in tried]
            scores = yield from self._score(trials, rows.FINE if fine else rows.ROUGH)
            for place, (number, descent) in enumerate(active.items()):
                guess, covariance = tried[place], trials[place][0]
                deviance, slope, curvature = self._objective(guess, covariance, scores, place)
                if descent.advance(deviance + _prior(guess), slope, curvature):
                    found[number] = Found(
                        guess,
                        unknowns.kernel(guess),
                        covariance,
                        deviance,
                        float(scores.tails[place]),
                    )
            leader = min([to_beat, *(self._mark(each) for each in found.values() if not each.guess.white)])
            active = {
                number: descent
                for number, descent in active.items()
                if descent.hope > (_FINE if fine else _ROUGH)
                and (passes < patience or self._mark(found[number]) - _OPTIMISM * descent.hope < leader)
                and (passes < _TRIAL or self._shortfall(found[number], holder) < descent.hope / 2)
            }
            if not active:
                break
        return [found[number] for number in range(len(guesses))]

    def _score(self, trials: list[list[Covariance]], sample: rows.Sample) -> Scoring[Deviances]:
        candidates = Candidates(trials)
        total = yield Batch(candidates, sample, self._drawn.anisotropy())
        return Deviances.of(total, candidates, self._unseen)

    def _objective(
        self, guess: Guess, covariance: Covariance, scores: Deviances, place: int
    ) -> tuple[float, Vector, Matrix]:
        """−2 log L with the scatter within sensors; the slope and curvature include the prior."""
        unknowns, free = self._unknowns, self._unknowns.free(guess)
        size, deviance = int(free.sum()), float(scores.determinants[place] + scores.squares[place])
        slope, bend = Coordinates(support=2.0), Coordinates()
        if unknowns.repeats:
            deviance += unknowns.repeats * math.log(covariance.noise) + unknowns.scatter / covariance.noise
            slope = slope._replace(noise=unknowns.repeats - unknowns.scatter / covariance.noise)
            bend = bend._replace(noise=unknowns.repeats)
        return (
            deviance,
            scores.slope[place, :size] / NUDGE + np.array(slope)[free],
            scores.curvature[place, :size, :size] / NUDGE**2 + np.diag(np.array(bend)[free]),
        )

    def _mark(self, found: Found) -> float:
        """Of rivals, the one with the lowest mark is kept."""
        guess = found.guess
        if guess.white:
            return found.deviance - _STRUCTURE - 2 * _SMOOTH_HANDICAP + 2 * self._unknowns.support_range[0]
        handicap = _HANDICAP.get((guess.second or guess.family).name, _SMOOTH_HANDICAP)
        if self._price is None:
            return found.deviance + handicap + _prior(guess)
        parameters = guess.layered + 2 * guess.turned + self._second_counts * bool(guess.second)
        return found.deviance + handicap + self._price * parameters

    def _shortfall(self, found: Found, holder: Found | None) -> float:
        """A needless part only creeps back to what the holder has, and would take many sums to get there."""
        if holder is None:
            return -math.inf
        return min(found.deviance - holder.deviance, self._mark(found) - self._mark(holder))

    def _best(self, rivals: list[Found]) -> Found:
        return rivals[first_best(np.array([self._mark(rival) for rival in rivals]))]

    def _redraw(self, guess: Guess) -> bool:
        """Choose the neighbours anew if the stretch has changed much. Deviances on either side do not compare."""
        now, then = guess.point, self._drawn.point
        plane = 2 * math.hypot(now.plus - then.plus, now.cross - then.cross)
        if max(plane, abs(now.vertical - then.vertical)) < _REDRAW:
            return False
        self._drawn = guess
        lengths = Lengths(*(each / guess.elongation for each in self._measure(guess.anisotropy())))
        self._unknowns = replace(self._unknowns, lengths=lengths)
        return True


def first_guess(family: Family, vertical: float | None) -> Guess:
    """It has the anisotropy under which the first neighbours are chosen."""
    return Guess(family, Coordinates(), layered=vertical is not None).moved(vertical=math.log(vertical or 1))


def _placed(guess: Guess, free: Mask, coordinates: Vector) -> Guess:
    point = np.array(guess.point)
    point[free] = coordinates
    return guess._replace(point=Coordinates(*point.tolist()))


def _prior(guess: Guess) -> float:
    """A weak one, 1 / support. The likelihood is nearly flat along a ridge, and the shorter is the cheaper."""
    return 2 * guess.point.support
