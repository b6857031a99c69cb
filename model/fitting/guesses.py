"""The numbers of a covariance that are left to find, and the coordinates in which a search moves."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from ..arrays import Vector
from ..kernels import DAY, Covariance, Family, Term
from ..settings import Anisotropy
from .descent import on_lattice

NUDGE = 2.0**-10
_LEAST_NOISE = 2e-8  # of the sill, where it is fitted: A stays well within the solver's reach
_VARIANCES = -23.0, 25.0  # as logarithms, about that of the response
_NARROWEST = 1.5  # for `PLUS` and `CROSS`: a ratio of about 1 to 20
_STEEPEST = 9.0  # for `VERTICAL`, to either side of its first guess
_SLOWEST = 100  # spans, for a scale in time

# A term's label and the name of one of its numbers. The terms of one map are "first", "second" and "nugget".
Coordinate: TypeAlias = tuple[str, str]
LENGTH, VARIANCE, NUGGET = ("first", "length"), ("first", "variance"), ("nugget", "variance")
NOISE, VERTICAL, PLUS, CROSS = (("", name) for name in ("noise", "vertical", "plus", "cross"))


@dataclass(frozen=True)
class Guess:
    """A list of terms by their labels, and a point that has a coordinate for each number that is free.

    Coordinates are logarithms, in the units of `Unknowns`. Only `PLUS` and `CROSS` are not: they are the entries of
    a symmetric matrix with trace zero, whose exponential stretches the plane. So they are smooth at isotropy, and
    keep areas. A length here is the geometric mean over directions.
    """

    terms: Mapping[str, Term]
    point: Mapping[Coordinate, float]

    def moved(self, to: Mapping[Coordinate, float]) -> Self:
        """Coordinates that it lacks become free."""
        placed = zip(to, on_lattice(np.array([*to.values()], dtype=np.float64)).tolist(), strict=True)
        return replace(self, point={**self.point, **dict(placed)})

    def at(self, coordinates: Vector) -> Self:
        return replace(self, point=dict(zip(self.point, coordinates.tolist(), strict=True)))

    def with_family(self, label: str, family: Family) -> Self:
        """A term that it lacks is added."""
        term = replace(self.terms.get(label, Term(math.nan, length=math.nan)), family=family)
        return replace(self, terms={**self.terms, label: term})

    def without(self, parts: Collection[str | Coordinate]) -> Self:
        """Without some terms, or some coordinates of the anisotropy."""
        terms = {label: term for label, term in self.terms.items() if label not in parts}
        point = {key: value for key, value in self.point.items() if key not in parts and key[0] not in parts}
        return replace(self, terms=terms, point=point)

    @property
    def plane(self) -> tuple[float, float]:
        return self.point.get(PLUS, 0.0), self.point.get(CROSS, 0.0)

    @property
    def elongation(self) -> float:
        """The length along the main direction, over the mean length."""
        return math.exp(math.hypot(*self.plane))

    def anisotropy(self) -> Anisotropy | None:
        if VERTICAL not in self.point and PLUS not in self.point:
            return None
        plus, cross = self.plane
        return Anisotropy.model_construct(
            ratio=self.elongation**-2,
            angle=math.degrees(math.atan2(cross, plus)) / 2 % 180,
            vertical=math.exp(self.point[VERTICAL]) / self.elongation if VERTICAL in self.point else None,
        )


class Lengths(NamedTuple):
    """Of a layout."""

    gap: float  # the typical distance between neighbours
    void: float  # and from a place in the region to its nearest sensor
    longest: float  # the bound on a term's range


@dataclass(frozen=True)
class Unknowns:
    """The units of the coordinates, their bounds, and what is known of them beside the likelihood.

    The units scale with the readings and the layout, so a search takes one course in metres and in miles.
    """

    variance: float  # of the response: the unit of variances
    distance: float  # the unit of ranges
    lengths: Lengths
    noise: float | None  # σ², unless it is to be found
    rows: int  # observations beyond the mean's parameters
    lean: Mapping[Coordinate, float] = field(default_factory=dict[Coordinate, float])  # a prior's slopes
    vertical: float = 1.0  # the first guess, where it is fitted
    step: float = 1.0  # the unit of scales in time
    steps: int = 1
    least_lasting: float = 1.0  # the bound on the range of a lasting term, in gaps
    noisiest: float = math.inf  # the bound on σ². If `noise` is that, a guess may have less, at a price.
    scatter: float = 0.0  # the sum of squares within rows, if it is to count in the likelihood
    repeats: float = 0.0  # its degrees of freedom

    @property
    def length_range(self) -> tuple[float, float]:
        high = math.log(self.lengths.longest / self.distance)
        return min(math.log(self.lengths.gap / self.distance), high - 1), high

    def box(self, guess: Guess) -> tuple[Vector, Vector]:
        low, high = np.array([self.bounds(guess, *key) for key in guess.point]).reshape(-1, 2).T
        return low, high

    def bounds(self, guess: Guess, label: str, name: str) -> tuple[float, float]:
        vertical, (shortest, longest) = math.log(self.vertical), self.length_range
        match name:
            case "variance":
                return _VARIANCES
            case "noise":
                return _VARIANCES[0], float(np.clip(math.log(self.noisiest / self.variance), *_VARIANCES))
            case "length":
                if guess.terms[label].lasting:
                    shortest += math.log(self.least_lasting)
                # The gap was measured with z stretched. A second term may act only within clusters.
                return shortest + min(vertical, 0) - (3 if label == "second" else 0), longest
            case "scale":
                quickest = DAY / self.step if guess.terms[label].time.kind == "daily" else 0.5
                return math.log(quickest), math.log(_SLOWEST * max(self.steps, quickest))
            case "vertical":
                return vertical - _STEEPEST, vertical + _STEEPEST
            case _:
                return -_NARROWEST, _NARROWEST

    def covariance(self, guess: Guess) -> Covariance:
        length, terms = self.distance * guess.elongation, dict(guess.terms)
        for (label, name), value in guess.point.items():
            if label:
                term = terms[label]
                unit_of = {
                    "variance": self.variance,
                    "length": length / term.family.range,
                    "scale": self.step,
                }
                unit = unit_of[name]
                terms[label] = term.with_numbers(**{name: unit * math.exp(value)})
        if ("second", "length") in guess.point and terms["second"].range > terms["first"].range:
            terms["second"] = terms["second"].with_numbers(
                length=terms["first"].range / terms["second"].family.range
            )
        least = _LEAST_NOISE * sum(term.variance for term in terms.values() if not term.own)
        if NUGGET in guess.point:
            terms["nugget"] = terms["nugget"].with_numbers(variance=terms["nugget"].variance + least)
        noise = self.variance * math.exp(guess.point[NOISE]) + least if NOISE in guess.point else self.noise
        assert noise is not None
        return Covariance(tuple(terms.values()), noise, guess.anisotropy())

    def printed(self, guess: Guess) -> Covariance:
        """With the digits that a summary prints of the fitted numbers, so that its lines repeat the run."""
        found = self.covariance(guess)
        terms = (
            term.with_numbers(
                **{name: printed(term.numbers()[name]) for owner, name in guess.point if owner == label}
            )
            for label, term in zip(guess.terms, found.terms, strict=True)
        )
        stretch = found.anisotropy and {key: value and printed(value) for key, value in found.anisotropy}
        noise = printed(min(found.noise, self.noisiest)) if NOISE in guess.point else found.noise
        return Covariance(tuple(terms), noise, Anisotropy(**stretch) if stretch else None)

    def trial(self, guess: Guess) -> list[Covariance]:
        """The guess's covariance, then the same with each coordinate nudged."""
        point = np.array([*guess.point.values()])
        return [self.covariance(guess.at(each)) for each in (point, *(point + NUDGE * np.eye(len(point))))]

    def prior(self, guess: Guess) -> float:
        """−2 log of it."""
        return sum(slope * guess.point.get(key, 0.0) for key, slope in self.lean.items())

    def beside_rows(self, guess: Guess, noise: float) -> tuple[float, Vector, Vector]:
        """What counts beside the rows: −2 log L of the scatter within them, with its slopes and curvatures."""
        along = np.array([key == NOISE for key in guess.point], dtype=np.float64)
        if not self.repeats:
            return 0.0, 0 * along, 0 * along
        deviance = self.repeats * math.log(noise / self.variance) + self.scatter / noise
        return deviance, (self.repeats - self.scatter / noise) * along, self.repeats * along


def printed(number: float) -> float:
    return float(f"{number:.8g}")
