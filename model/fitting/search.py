"""Finds the covariance of greatest likelihood, and lets each part of it earn its place.

A search is a generator that yields batches to score and is sent the network's sum for each. So it is the same
at every agent, and knows nothing of the network. One map starts from one term and tries more; a map for each step
starts from the usual terms and tries fewer. Both descend alike, and pay the same price for a parameter.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy.special import softmax

from ..arrays import Matrix, Vector
from ..kernels import EVERYWHERE, Covariance
from ..settings import Anisotropy
from . import rows, starts
from .descent import Descent, first_best
from .guesses import CROSS, NOISE, NUDGE, PLUS, VERTICAL, Coordinate, Guess, Lengths, Unknowns
from .likelihood import Candidates, Deviances

_PASSES = 80  # of one descent, at most
_TRIAL = 5  # passes, in which a challenger must at least fit as well as the holder
_ROUGH, _FINE = 0.2, 0.01  # gains in −2 log L that are not worth another sum
_ROUGH_A_ROW, _FINE_A_ROW = 1e-3, 2e-4  # nor are these for each row, which no prediction could show
_OPTIMISM = 4  # a descent may yet gain so many times what its next step promises
# What a family must gain in −2 log L to be preferred to the spherical one. Too smooth a kernel takes part of the
# field for noise and gives too narrow a band; too rough a one only widens it a little.
_HANDICAP, _SMOOTH_HANDICAP = {"spherical": 0.0, "askey": 0.5}, 2.5
_PRICE = 0.75  # that a parameter must gain, times log N
_DEAREST = 4.0  # times that
_RICH_FROM = 30  # sensors
_STRUCTURE = 5.0  # what a kernel must gain over none at all
_SETTLE_NOISE, _NOISES = 400, 16  # sensors, from which the likelihood's peak will do for σ²; values tried
_REDRAW = 0.5  # a change in the logarithm of a stretch, from which the neighbours are chosen anew


class Batch(NamedTuple):
    """To be scored with neighbours chosen under `anisotropy`."""

    candidates: Candidates
    sample: rows.Sample
    anisotropy: Anisotropy | None


class Found(NamedTuple):
    covariance: Covariance
    deviance: float  # −2 log L
    converged: bool
    structure: bool = True  # whether it beats a field with no correlation
    at_bound: bool = False  # whether its range is as long as it may be


class Optimum(NamedTuple):
    guess: Guess
    deviance: float
    tails: float
    converged: bool = False


T = TypeVar("T")
Scoring: TypeAlias = Generator[Batch, Vector, T]
Measure: TypeAlias = Callable[[Anisotropy | None], Lengths]


class CovarianceSearch:
    """It comes close on a `rough` sample of the rows, and ends on a `fine` one. For `unseen`, see `Deviances`."""

    def __init__(self, unknowns: Unknowns, unseen: Matrix, rough: rows.Sample, fine: rows.Sample) -> None:
        self._unknowns, self._unseen = unknowns, unseen
        self._sample, self._fine = rough, fine
        self._drawn = Guess({}, {})  # the neighbours are chosen under its anisotropy
        self._price: float | None = None  # of a parameter, once forms compete

    def _challenge(self, holder: Optimum, guesses: list[Guess], patience: int = 3) -> Scoring[Optimum]:
        """Heavy tails widen the spread of what a needless parameter gains, and so raise its price."""
        self._price = price(self._unknowns.rows) * min(max(holder.tails, 1), _DEAREST)
        return self._best([holder, *(yield from self._descend(guesses, holder=holder, patience=patience))])

    def _descend(
        self, guesses: list[Guess], holder: Optimum | None = None, patience: int = 3
    ) -> Scoring[list[Optimum]]:
        """All descents move together, so that they share their sums. One that cannot catch up is given up."""
        unknowns = self._unknowns
        active = {
            number: Descent(np.array([*guess.point.values()]), *unknowns.box(guess))
            for number, guess in enumerate(guesses)
        }
        found: dict[int, Optimum] = {}
        to_beat = math.inf if holder is None else self._mark(holder)
        for passes in range(1, _PASSES + 1):
            tried = [guesses[number].at(descent.trial) for number, descent in active.items()]
            trials = [unknowns.trial(guess) for guess in tried]
            scores = yield from self._score(trials, self._sample)
            for place, (number, descent) in enumerate(active.items()):
                guess, size = tried[place], len(descent.trial)
                within, slope, bend = unknowns.beside_rows(guess, trials[place][0].noise)
                deviance = float(scores.value[place]) + within
                slope += scores.slope[place, :size] / NUDGE + [
                    unknowns.lean.get(key, 0.0) for key in guess.point
                ]
                curvature = scores.curvature[place, :size, :size] / NUDGE**2 + np.diag(bend)
                if descent.advance(deviance + unknowns.prior(guess), slope, curvature):
                    found[number] = Optimum(guess, deviance, float(scores.tails[place]))
                found[number] = found[number]._replace(converged=descent.hope <= self._enough(passes))
            leader = min([to_beat, *(self._mark(each) for each in found.values() if self._competes(each))])
            active = {
                number: descent
                for number, descent in active.items()
                if not found[number].converged
                and (passes < patience or self._mark(found[number]) - _OPTIMISM * descent.hope < leader)
                and (passes < _TRIAL or self._shortfall(found[number], holder) < descent.hope / 2)
            }
            if not active:
                break
        return [found[number] for number in range(len(guesses))]

    def _refined(self, guess: Guess) -> Scoring[Optimum]:
        """From here on, all is scored on the fine sample."""
        self._sample = self._fine
        return (yield from self._descend([guess]))[0]

    def _enough(self, passes: int) -> float:
        """A descent ends when its next step promises no more."""
        return max(_ROUGH, self._unnoticeable())

    def _unnoticeable(self) -> float:
        """A gain on the present sample that no prediction could show."""
        share = _FINE_A_ROW if self._sample == self._fine else _ROUGH_A_ROW
        return share * min(self._unknowns.rows, self._sample.rows)

    def _score(self, trials: list[list[Covariance]], sample: rows.Sample) -> Scoring[Deviances]:
        candidates = Candidates(trials, self._unknowns.variance)
        total = yield Batch(candidates, sample, self._drawn.anisotropy())
        return Deviances.of(total, candidates, self._unseen)

    def _mark(self, found: Optimum) -> float:
        """Of rivals, the one with the lowest mark is kept."""
        if self._price is None:
            return found.deviance + self._unknowns.prior(found.guess)
        return found.deviance + self._price * len(found.guess.point)

    def _competes(self, found: Optimum) -> bool:
        return True

    def _shortfall(self, found: Optimum, holder: Optimum | None) -> float:
        """A needless part only creeps back to what the holder has, and would take many sums to get there."""
        if holder is None:
            return -math.inf
        return min(found.deviance - holder.deviance, self._mark(found) - self._mark(holder))

    def _best(self, rivals: list[Optimum]) -> Optimum:
        return rivals[first_best(np.array([self._mark(rival) for rival in rivals]))]


class SearchInSpace(CovarianceSearch):
    """For one map. `measure` gives the layout's lengths under an anisotropy."""

    def __init__(self, unknowns: Unknowns, unseen: Matrix, forms: starts.Forms, measure: Measure) -> None:
        super().__init__(unknowns, unseen, rows.ROUGH, rows.FINE)
        self._forms, self._measure = forms, measure
        self._white = starts.white(unknowns, forms)
        self._cheap_second = False
        if forms.layers:
            self._drawn = first_stretch(unknowns.vertical)

    def run(self) -> Scoring[Found]:
        *rivals, white = yield from self._descend([*(yield from self._survey()), self._white])
        best, layers = self._best(rivals), self._forms.layers
        structure = white.deviance - min(rival.deviance for rival in rivals) > _STRUCTURE + 2 * layers
        if layers:
            best = yield from self._settle_layers(best)
        if structure and self._unknowns.rows >= _RICH_FROM:
            best = yield from self._enrich(best)
        self._redraw(best.guess)
        best = yield from self._refined(best.guess)
        guess = best.guess
        longest = max(
            (value for (_, name), value in guess.point.items() if name == "length"), default=-math.inf
        )
        at_bound = longest > self._unknowns.length_range[1] - 0.01
        if NOISE in guess.point and not self._unknowns.repeats and self._unknowns.rows <= _SETTLE_NOISE:
            guess = yield from self._with_mean_noise(guess)
        found = self._unknowns.printed(self._for_the_average(guess))
        return Found(found, best.deviance, best.converged, structure, at_bound)

    def _with_mean_noise(self, best: Guess) -> Scoring[Guess]:
        """With the posterior mean of σ². The likelihood of few sensors often peaks at none, and allows much more."""
        ladder = np.linspace(best.point[NOISE] - 1, max(best.point[NOISE] + 1, 0), _NOISES)
        trials = [[self._unknowns.covariance(best.moved({NOISE: each}))] for each in ladder.tolist()]
        scores = yield from self._score(trials, rows.ROUGH)
        weights = softmax(ladder - scores.value / 2)  # under a prior that is flat in σ²
        return best.moved({NOISE: math.log(weights @ np.exp(ladder))})

    def _for_the_average(self, best: Guess) -> Guess:
        """What stands for all kernels that fit. To second order, the uncertainty of p fitted numbers adds 2p / N to
        the variance of a prediction (Kackar and Harville). One factor on all variances does that, and keeps the map.
        """
        unknowns = self._unknowns
        factor = math.log(1 + 2 * len(best.point) / unknowns.rows)
        free = [key for key in best.point if key[1] == "variance" or (key == NOISE and not unknowns.repeats)]
        return best.moved({key: best.point[key] + factor for key in free})

    def _survey(self) -> Scoring[list[Guess]]:
        """The best point of a coarse grid, for each family. Also with less noise than was pooled, if it shows less."""
        unknowns, forms = self._unknowns, self._forms
        grids = [starts.survey(unknowns, forms, family) for family in forms.lists]
        scores = yield from self._score([[each] for grid in grids for _, each in grid], rows.SURVEY)
        found: list[Guess] = []
        deviances, scales = (np.split(each, len(grids)) for each in scores.at_best_scale())
        for grid, deviance, scale in zip(grids, deviances, scales, strict=True):
            best = first_best(deviance + np.array([unknowns.prior(guess) for guess, _ in grid]))
            guess, covariance = grid[best]
            variance, noise = scale[best] * unknowns.variance, scale[best] * covariance.nugget
            found.append(starts.dealt(unknowns, forms, guess, variance, noise))
            if 2 * noise < unknowns.noisiest * forms.share < math.inf:
                found.append(starts.dealt(unknowns, forms, guess.moved({NOISE: 0.0}), variance, noise))
        return found

    def _settle_layers(self, best: Optimum) -> Scoring[Optimum]:
        if self._redraw(best.guess):
            best = self._best((yield from self._descend([best.guess, *self._other_families(best)])))
        if abs(best.guess.point[VERTICAL]) > 2:
            return best
        return (yield from self._challenge(best, [best.guess.without([VERTICAL])]))

    def _enrich(self, best: Optimum) -> Scoring[Optimum]:
        # Where one term leaves the voids between clusters flat, a missing scale costs far more than a needless one.
        self._cheap_second = (
            self._unknowns.covariance(best.guess).terms[0].range < 2 * self._unknowns.lengths.void
        )
        if self._forms.plane:
            best = yield from self._challenge(best, [_other_plane(best.guess)], patience=1)
            if PLUS in best.guess.point:
                self._redraw(best.guess)
                best = self._best((yield from self._descend([best.guess, *self._other_families(best)])))
        if self._forms.second:
            best = yield from self._challenge(
                best, starts.with_second(self._unknowns, self._forms, best.guess)
            )
            if "second" in best.guess.terms:
                rivals = self._other_families(best)
                if self._forms.plane:  # one scale can pass for anisotropy, or hide it
                    rivals.append(_other_plane(best.guess))
                holder, best = best, (yield from self._challenge(best, rivals))
                if rivals := self._beside_new_family(holder.guess, best):
                    best = yield from self._challenge(best, rivals, patience=2)
        return best

    def _beside_new_family(self, before: Guess, best: Optimum) -> list[Guess]:
        """Where one term has changed its family, another's may no longer be the one that suits it."""
        terms = best.guess.terms
        changed = [label for label, term in terms.items() if term.family is not before.terms[label].family]
        return [
            guess
            for guess in self._other_families(best)
            if changed and all(guess.terms[label].family is terms[label].family for label in changed)
        ]

    def _enough(self, passes: int) -> float:
        least = _FINE if self._sample == self._fine else _ROUGH
        # The first promise is made before any step has shown the true curvature.
        return max(least, self._unnoticeable()) if passes > 1 else least

    def _other_families(self, best: Optimum) -> list[Guess]:
        return starts.other_families(self._forms, best.guess)

    def _competes(self, found: Optimum) -> bool:
        return found.guess.terms is not self._white.terms

    def _mark(self, found: Optimum) -> float:
        guess, unknowns = found.guess, self._unknowns
        if not self._competes(found):
            return super()._mark(found) - _STRUCTURE - 2 * _SMOOTH_HANDICAP + 2 * unknowns.length_range[0]
        second = ("second", "length") in guess.point
        handicap = _HANDICAP.get(guess.terms["second" if second else "first"].family.name, _SMOOTH_HANDICAP)
        discount = (self._price or 0.0) if second and self._cheap_second else 0.0
        if self._price is None and unknowns.noise is not None and NOISE in guess.point:
            handicap += price(unknowns.rows) + _STRUCTURE
        return super()._mark(found) + handicap - discount

    def _redraw(self, guess: Guess) -> bool:
        """Choose the neighbours anew if the stretch has changed much. Deviances on either side do not compare."""
        plane = 2 * math.dist(guess.plane, self._drawn.plane)
        if max(plane, abs(guess.point.get(VERTICAL, 0) - self._drawn.point.get(VERTICAL, 0))) < _REDRAW:
            return False
        self._drawn = guess
        lengths = Lengths(*(each / guess.elongation for each in self._measure(guess.anisotropy())))
        self._unknowns = replace(self._unknowns, lengths=lengths)
        return True


class SearchOverTime(CovarianceSearch):
    """For a map of each step, from `start`. With `prune`, each of its terms must earn its place."""

    def __init__(self, unknowns: Unknowns, start: Guess, prune: bool) -> None:
        super().__init__(unknowns, np.zeros((0, 0)), rows.ROUGH_CELLS, rows.CELLS)
        self._start, self._prune = start, prune

    def run(self) -> Scoring[Found]:
        start = self._start
        if self._unknowns.rows > 2 * rows.ROUGH_CELLS.rows:  # a part of them will do to come close
            ((start, *_),) = yield from self._descend([start])
        best = yield from self._refined(start)
        while self._prune and (simpler := (yield from self._simpler(best))) is not best:
            best = simpler
        return Found(self._unknowns.printed(best.guess), best.deviance, best.converged)

    def _simpler(self, best: Optimum) -> Scoring[Optimum]:
        """What is least needed goes, if it does not earn its place: a passing term, or the range of the day's cycle.

        Those cost the filter dear. Lasting terms and shared ones cost it next to nothing.
        """
        guess = best.guess
        passing = [label for label, term in guess.terms.items() if not term.lasting]
        local = [label for label in passing if guess.terms[label].local]
        parts: list[str | Coordinate] = [*passing]
        parts += [(label, "length") for label in local if guess.terms[label].time.kind == "daily"]
        costs = dict(zip(parts, (yield from self._costs_without(guess, parts)), strict=True))
        needed = max(local, key=costs.__getitem__)  # the field keeps one term that tells places apart
        if not (
            costs := {part: cost for part, cost in costs.items() if part not in (needed, (needed, "length"))}
        ):
            return best
        least = [part for part, cost in costs.items() if cost < 0] or [min(costs, key=costs.__getitem__)]
        return (yield from self._challenge(best, [_without(guess, least)], patience=2))

    def _costs_without(self, guess: Guess, parts: list[str | Coordinate]) -> Scoring[list[float]]:
        """Roughly, what the lack of each part adds to −2 log L, less the price of its numbers."""
        rivals, count = [_without(guess, [part]) for part in parts], self._unknowns.rows
        trials = [[self._unknowns.covariance(each)] for each in (guess, *rivals)]
        scores = yield from self._score(trials, rows.ROUGH_CELLS)
        losses = (scores.value[1:] - scores.value[0]) * count / scores.freedom
        saved = np.array([len(guess.point) - len(rival.point) for rival in rivals])
        return np.round(losses - price(count) * saved, 3).tolist()


def _without(guess: Guess, parts: list[str | Coordinate]) -> Guess:
    """A term that loses its length is the same at all places."""
    terms = {
        label: replace(term, family=EVERYWHERE, length=math.inf) if (label, "length") in parts else term
        for label, term in guess.terms.items()
    }
    return replace(guess, terms=terms).without(parts)


def price(rows: int) -> float:
    """What a parameter must gain in −2 log L to earn its place."""
    return _PRICE * math.log(max(rows, 100))


def first_stretch(vertical: float) -> Guess:
    """It has the anisotropy under which the first neighbours of a layered field are chosen."""
    return Guess({}, {}).moved({VERTICAL: math.log(vertical)})


def _other_plane(guess: Guess) -> Guess:
    """Without anisotropy in the plane if it has one, and else with."""
    return guess.without([PLUS, CROSS]) if PLUS in guess.point else guess.moved({PLUS: 0, CROSS: 0})
