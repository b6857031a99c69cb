"""Finds the terms of a mixed network with their loadings, by the descent that serves every fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Matrix, Vector
from ..fitting import starts
from ..fitting.guesses import CROSS, NOISE, NUDGE, PLUS, Coordinate, Guess, Unknowns, printed
from ..fitting.rows import MIXED, ROUGH
from ..fitting.search import CovarianceSearch, Optimum, Scoring, price
from ..kernels import FAMILIES, WHITE, Covariance, Family, Term, TimeKernel
from .rows import Classes

_SMALL = 0.03  # in std of a class. A loading is this times the sinh of its coordinate, so it can pass zero.
_WIDEST = 12.0  # of the coordinate of a gain, a loading or a noise
_LEAST_NOISE = 1e-8  # of a class's variance
_GAIN_PRIOR, _NOISE_PRIOR = 1.0, 4.0  # stds of their logarithms, which matter only for a class of few rows
_USUAL_GAIN = 0.1  # the std of sensors' own, where the search starts
_SAME_PLACE = 1e-3  # of the usual gap


class Circumstances(NamedTuple):
    """What the rows can tell apart."""

    present: tuple[int, ...]  # the classes that have any
    mapped: int  # the rows of class 0
    several: bool  # there is more than one sensor
    repeats: bool  # some sensor has several readings of one quantity
    series: bool  # and has them in several rows
    moving: bool
    timed: bool  # with [time]
    plane: bool  # an anisotropy may be fitted
    diameter: float


@dataclass(frozen=True)
class ClassUnknowns(Unknowns):
    """With the coordinates ("", "gain c"), ("", "noise c") and (label, "loading c j"), for a class c.

    All are in units of the class's spread, as a share of that of class 0.
    """

    classes: Classes = field(kw_only=True)
    spreads: tuple[float, ...] = field(kw_only=True)
    # These stay put.
    held: Mapping[Coordinate, float] = field(kw_only=True, default_factory=dict[Coordinate, float])

    def bounds(self, guess: Guess, label: str, name: str) -> tuple[float, float]:
        if " " not in name:
            return super().bounds(guess, label, name)
        return -2 * _WIDEST if name.startswith("noise") else -_WIDEST, _WIDEST

    def covariance(self, guess: Guess) -> Covariance:
        guess = replace(guess, point={**self.held, **guess.point})
        return self._loaded(guess, super().covariance(_plain(guess)))

    def printed(self, guess: Guess) -> Covariance:
        found = self._loaded(guess, Unknowns.printed(self._without_classes, _plain(guess)))
        terms = [
            replace(term, loadings=tuple(tuple(map(printed, line)) for line in term.loadings))
            for term in found.terms
        ]
        return replace(found, terms=tuple(terms), noises=tuple(map(printed, found.noises)))

    @property
    def _without_classes(self) -> Unknowns:
        return Unknowns(**{name: getattr(self, name) for name in Unknowns.__dataclass_fields__})

    def _loaded(self, guess: Guess, plain: Covariance) -> Covariance:
        classes, point, size = self.classes, guess.point, len(self.classes.names)
        if size == 1:
            return plain
        of_field, of_own = np.zeros((2, size, size))
        of_field[: classes.of_sensors, 0] = 1
        for number in classes.calibrated:
            of_field[number, 0] = self.spreads[number] * math.exp(point.get(("", f"gain {number}"), 0.0))
        of_own[range(classes.anchored, classes.of_sensors), range(classes.anchored, classes.of_sensors)] = 1
        terms = dict(zip(guess.terms, plain.terms, strict=True))
        loadings = {label: (of_own if term.own else of_field).copy() for label, term in terms.items()}
        for (label, name), value in point.items():
            if name.startswith("loading"):
                number, component = map(int, name.split()[1:])
                unit = self.spreads[number] * math.sqrt(self.variance / terms[label].variance)
                loadings[label][number, component] = unit * _SMALL * math.sinh(value)
        noises = [
            self.variance * self.spreads[number] ** 2 * (math.exp(point[key]) + _LEAST_NOISE)
            if (key := ("", f"noise {number}")) in point
            else plain.noise
            for number in range(1, size)
        ]
        loaded = (
            replace(term, loadings=tuple(map(tuple, loadings[label].tolist())))
            for label, term in terms.items()
        )
        return replace(plain, terms=tuple(loaded), noises=tuple(noises))

    def beside_rows(self, guess: Guess, noise: float) -> tuple[float, Vector, Vector]:
        """Weak priors: that a gain is 1, and that a class's noise is a tenth of its variance."""
        usual = {
            ("", f"gain {c}"): (-math.log(self.spreads[c]), _GAIN_PRIOR) for c in self.classes.calibrated
        }
        if len(self.spreads) > 1:
            noises = [NOISE, *(("", f"noise {number}") for number in range(1, len(self.spreads)))]
            usual |= dict.fromkeys(noises, (math.log(0.1), _NOISE_PRIOR))
        centre, std = np.array([usual.get(key, (0.0, math.inf)) for key in guess.point]).reshape(-1, 2).T
        standard = (np.array([*guess.point.values()]) - centre) / std
        return float(standard @ standard), 2 * standard / std, 2 / np.square(std)


def _plain(guess: Guess) -> Guess:
    return replace(guess, point={key: value for key, value in guess.point.items() if " " not in key[1]})


class MixedTerms(NamedTuple):
    guess: Guess
    covariance: Covariance
    converged: bool
    of_gains: Vector  # the variance of the logarithm of each class's gain
    factor: float  # for the errors of the fitted numbers. The covariance has it, and `of_gains` does not.


class SearchOfMixed(CovarianceSearch):
    """`given` are the terms that the settings spell, with NaN for what they leave out.

    With `complete`, those are all that the field has. `families` run from rough to smooth.
    """

    def __init__(
        self,
        unknowns: ClassUnknowns,
        columns: int,
        seen: Circumstances,
        given: Mapping[str, Term],
        families: tuple[Family, ...],
        complete: bool,
    ) -> None:
        rough = ROUGH if unknowns.rows > ROUGH.rows else MIXED
        super().__init__(unknowns, np.zeros((columns, columns)), rough, MIXED)
        self._of_classes, self._seen, self._given = unknowns, seen, given
        self._families, self._complete = families, complete

    def run(self) -> Scoring[MixedTerms]:
        ends = dict.fromkeys((self._families[0], self._families[-1]))
        best = self._best((yield from self._descend([self._start(family) for family in ends])))
        best = yield from self._pruned(best)
        if self._seen.plane:
            best = yield from self._challenge(best, [best.guess.moved({PLUS: 0, CROSS: 0})], patience=1)
        rivals = [
            starts.alike(best.guess, label, term.family, family)
            for label, term in best.guess.terms.items()
            for family in self._families
            if not term.own and family is not term.family and (label, "length") in best.guess.point
        ]
        if rivals:
            best = yield from self._challenge(best, rivals, patience=1)
        if self._sample != self._fine:
            best = yield from self._refined(best.guess)
        return self._finished(best, (yield from self._of_gains(best.guess)))

    def with_gains(self, fitted: MixedTerms, centre: float) -> Scoring[MixedTerms]:
        """Each sensor gets a gain of its own, if that earns its place. The rows must have their levels by now.

        Such a gain may scale all of the field, as a concentration's does, or only its changes about its `centre`.
        Of the other numbers, only those of the sensors' errors move.
        """
        terms, self._sample = fitted.guess.terms, self._fine
        guess = self._holding(
            fitted.guess, [key for key in fitted.guess.point if key[0] and not terms[key[0]].own]
        )
        scores = yield from self._score([[self._unknowns.covariance(guess)]], self._sample)
        deviance = float(scores.value[0]) + self._unknowns.beside_rows(guess, 0.0)[0]
        holder = Optimum(guess, deviance, tails=1.0, converged=fitted.converged)
        # Beside a variance of 1, a loading is in units of the class's spread over that of the field.
        start = math.asinh(_USUAL_GAIN / self._unknowns.variance**0.5 / _SMALL)
        guess = guess.moved({("gain", f"loading {number} {number}"): start for number in self._calibrated})
        challengers = [
            replace(guess, terms={**terms, "gain": Term(1.0, joins="gain", about=about)})
            for about in (0.0, centre)
        ]
        best = yield from self._challenge(holder, challengers)
        return fitted if best is holder else self._finished(best, fitted.of_gains)

    def again(self, fitted: MixedTerms) -> Scoring[MixedTerms]:
        """With better levels, and with the field's numbers free: its terms may have stood in for the gains."""
        best = yield from self._refined(self._holding(fitted.guess, []))
        return self._finished((yield from self._pruned(best)), fitted.of_gains)

    def _holding(self, guess: Guess, more: list[Coordinate]) -> Guess:
        """Without the classes' gains, which stay put, and these coordinates.

        A level is made of other sensors' readings, and foretells a reading so well that it could pass for the field.
        """
        held = {
            key: guess.point[key] for key in [*more, *(("", f"gain {each}") for each in self._calibrated)]
        }
        self._unknowns = self._of_classes = replace(self._of_classes, held=held)
        return guess.without(held)

    @property
    def _calibrated(self) -> list[int]:
        return [number for number in self._of_classes.classes.calibrated if number in self._seen.present]

    def _start(self, family: Family) -> Guess:
        unknowns, seen, free = self._of_classes, self._seen, math.nan
        terms, rough = dict(self._given), FAMILIES["askey"]
        if seen.timed:
            usual = [] if self._complete else starts.usual_terms(family, unknowns.step, unknowns.steps)
            terms |= {f"usual{place}": term for place, term in enumerate(usual) if not term.own}
        else:
            terms["first"] = replace(terms["first"], family=family)
            if not self._complete:
                terms["second"] = Term(free, rough, free)
            if unknowns.steps > 1:
                terms["course"] = Term(free, time=WHITE)
        if len(seen.present) > 1 and (seen.repeats or seen.present[-1] in unknowns.classes.quantities):
            terms["spot"] = Term(free, rough, _SAME_PLACE * unknowns.lengths.gap)
        if seen.several and seen.repeats and not any(term.own for term in terms.values()):
            terms["offset"] = Term(free, joins="sensor")
            in_time = TimeKernel("exponential", free if unknowns.steps > 1 else math.inf)
            if seen.moving:
                terms["drift"] = Term(free, FAMILIES["exponential"], free, in_time, "sensor")
            elif seen.series:
                terms["drift"] = Term(free, time=in_time, joins="sensor")
        guess = starts.over_time(terms, unknowns, seen.diameter)
        if not seen.timed and ("first", "length") in guess.point:
            guess = guess.moved({("first", "length"): math.log(seen.diameter / unknowns.distance)})
        return self._with_classes(guess.moved({NOISE: math.log(0.1)} if NOISE in guess.point else {}))

    def _with_classes(self, guess: Guess) -> Guess:
        """Each class may have a part of its own in each term. It may share such parts with those before it."""
        unknowns, seen = self._of_classes, self._seen
        if len(unknowns.classes.names) == 1:
            return guess
        classes, start = unknowns.classes, dict[Coordinate, float]()
        others = [number for number in seen.present if number in classes.quantities]
        plain = dict(zip(guess.terms, unknowns.covariance(guess).terms, strict=True))

        def loading(label: str, number: int, component: int, share: float) -> None:
            size = share * math.sqrt(plain[label].variance / unknowns.variance)
            start[label, f"loading {number} {component}"] = math.asinh(size / _SMALL)

        terms = dict(guess.terms)
        for label, term in guess.terms.items():
            if term.own:
                # The loadings take the place of its variance. What was given holds for every sensor.
                fitted = (label, "variance") in guess.point
                for number in seen.present if fitted else others:
                    if number or not classes.anchored:
                        loading(label, number, number, 1.0)
                terms[label] = term.with_numbers(variance=plain[label].variance)
                guess = guess.without([(label, "variance")])
                continue
            for place, number in enumerate(self._calibrated if label != "spot" else ()):
                for component in self._calibrated[: place + 1]:
                    loading(label, number, component, 0.3)
            for place, number in enumerate(others):
                for component in [0, *others[:place]]:
                    loading(label, number, component, 0.1)
                if label != "spot":  # where that would be the noise again
                    loading(label, number, number, 1.0)
        start |= {("", f"gain {number}"): 0.0 for number in self._calibrated}
        for number in seen.present:
            if number and (unknowns.noise is None or number in others):
                start["", f"noise {number}"] = math.log(0.1)
        return replace(guess, terms=terms).moved(start)

    def _pruned(self, best: Optimum) -> Scoring[Optimum]:
        """Terms go that do not earn their place.

        The field keeps one. So do the offsets: they cost no time, and near rows hardly tell them from a slow drift.
        """
        guess, terms = best.guess, best.guess.terms
        tried = [label for label in terms if label not in (*self._given, "offset")]
        if len(terms) < 2 or not tried:
            return best
        rivals = [guess, *(guess.without([label]) for label in tried)]
        scores = yield from self._score([[self._unknowns.covariance(each)] for each in rivals], self._sample)
        losses = dict(zip(tried, np.round(scores.value[1:] - scores.value[0], 3).tolist(), strict=True))
        local = [label for label, term in terms.items() if term.local and not term.own and label != "spot"]
        needed = max(((losses.get(label, math.inf), label) for label in local), default=(0.0, ""))[1]
        idle = [
            label for label, loss in losses.items() if loss < price(self._unknowns.rows) and label != needed
        ]
        return (yield from self._challenge(best, [guess.without(idle)])) if idle else best

    def _finished(self, best: Optimum, of_gains: Vector) -> MixedTerms:
        """As for one map, p numbers that rest on N rows add 2p / N to all variances. A gain rests on class 0."""
        unknowns = replace(self._of_classes, held={})
        guess = best.guess.moved(self._of_classes.held)
        ties = sum(key == NOISE or key[1].startswith("gain") or key[1].endswith(" 0") for key in guess.point)
        factor = 1 + 2 * ties / self._seen.mapped + 2 * (len(guess.point) - ties) / unknowns.rows
        found = unknowns.printed(guess)
        if unknowns.noise is None and all(math.isnan(term.variance) for term in self._given.values()):
            noise, *noises = (printed(factor * each) for each in (found.noise, *found.noises))
            terms = (term.with_numbers(variance=printed(factor * term.variance)) for term in found.terms)
            found = replace(found, terms=tuple(terms), noise=noise, noises=tuple(noises))
        return MixedTerms(guess, found, best.converged, of_gains, factor)

    def _of_gains(self, guess: Guess) -> Scoring[Vector]:
        """The variances of their logarithms, from the curvature of the likelihood."""
        unknowns, found = self._of_classes, np.zeros(len(self._of_classes.spreads))
        if self._calibrated:
            scores = yield from self._score([unknowns.trial(guess)], self._sample)
            curvature: Matrix = scores.curvature[0] / NUDGE**2 + np.diag(unknowns.beside_rows(guess, 0.0)[2])
            # A coordinate that the readings hardly tell still lies within a few units.
            variances = 2 * np.linalg.inv(curvature + 0.1 * np.eye(len(curvature))).diagonal()
            for number in self._calibrated:
                found[number] = printed(variances[[*guess.point].index(("", f"gain {number}"))])
        return found


def price_of_quantity(covariance: Covariance, rows: int) -> float:
    """What it must gain in the likelihood of the mapped rows, beyond the 1 that chance gives each of its loadings."""
    return price(rows) + sum(not term.own for term in covariance.terms)
