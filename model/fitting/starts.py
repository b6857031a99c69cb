"""Where the descents start: a coarse survey for one map, the usual terms over time, and the best so far for more."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..kernels import DAY, Covariance, Family, Term, TimeKernel, nugget_term
from .guesses import LENGTH, NOISE, NUGGET, VARIANCE, VERTICAL, Coordinate, Guess, Unknowns

_SUPPORTS, _SUPPORTS_IN_LAYERS = 12, 6  # in the survey, at most
_VERTICALS = (0.1, 1.0, 10.0)  # times the first guess
_NOISES = 4
_WHITE = 1e-9  # of the gap: a support that joins only sensors at one position
_SECOND_LENGTH, _SECOND_VARIANCE = ("second", "length"), ("second", "variance")


@dataclass(frozen=True)
class Forms:
    """What the user leaves open in the covariance of one map."""

    # The terms for each family that is tried, from rough to smooth.
    lists: Mapping[Family, Mapping[str, Term]]
    second: bool
    plane: bool
    layers: bool  # the length along z is its own
    share: float  # the mean of 1 / L_i


def unplaced(terms: Mapping[str, Term], unknowns: Unknowns) -> Guess:
    """Each number that is left out has the coordinate 0."""
    free = [
        (label, name)
        for label, term in terms.items()
        for name, value in term.numbers().items()
        if math.isnan(value)
    ]
    return Guess(terms, dict.fromkeys(free if unknowns.noise is not None else [*free, NOISE], 0.0))


def survey(unknowns: Unknowns, forms: Forms, family: Family) -> list[tuple[Guess, Covariance]]:
    """A coarse grid, with the response's variance. It ignores the given variances, and takes all noise as nugget."""
    start, (low, high) = unplaced(forms.lists[family], unknowns), unknowns.length_range
    count = min(_SUPPORTS_IN_LAYERS if forms.layers else _SUPPORTS, math.ceil((high - low) / 0.35))
    lengths: list[dict[Coordinate, float]] = [{}]
    verticals: list[dict[Coordinate, float]] = [{}]
    if LENGTH in start.point:
        lengths = [{LENGTH: length} for length in np.linspace(low, high, count + 1)[1:].tolist()]
    if forms.layers:
        verticals = [{VERTICAL: math.log(unknowns.vertical * each)} for each in _VERTICALS]
    grid: list[tuple[Guess, Covariance]] = []
    for length, vertical in itertools.product(lengths, verticals):
        guess = start.moved(length | vertical)
        term = unknowns.covariance(guess).terms[0].with_numbers(variance=unknowns.variance)
        signal = max(_semivariance(term, unknowns.lengths.gap) / unknowns.variance, 1e-6)
        for noise in np.geomspace(0.02 * signal, max(8 * signal, 0.3), _NOISES).tolist():
            grid.append(
                (guess, Covariance((term, nugget_term(noise * unknowns.variance)), 0.0, guess.anisotropy()))
            )
    return grid


def dealt(unknowns: Unknowns, forms: Forms, guess: Guess, variance: float | None, noise: float) -> Guess:
    """With that variance of the first term, and that noise of an average dealt out to σ² and τ², where free."""
    free = [key for key in (NOISE, NUGGET) if key in guess.point]
    nugget = guess.terms["nugget"].variance if "nugget" in guess.terms and NUGGET not in free else 0.0
    known = nugget + (0.0 if NOISE in free else unknowns.noise or 0.0) * forms.share
    left = max(noise - known, noise / 4, 1e-12 * unknowns.variance) / max(1, len(free))
    wanted = {NOISE: left / forms.share, NUGGET: left} | ({VARIANCE: variance} if variance else {})
    return guess.moved(
        {key: math.log(value / unknowns.variance) for key, value in wanted.items() if key in guess.point}
    )


def white(unknowns: Unknowns, forms: Forms) -> Guess:
    """A field with no structure in space."""
    terms = {label: term for label, term in next(iter(forms.lists.values())).items() if label != "second"}
    terms["first"] = terms["first"].with_numbers(length=_WHITE * unknowns.lengths.gap)
    return dealt(unknowns, forms, unplaced(terms, unknowns), unknowns.variance / 2, unknowns.variance / 2)


def with_second(unknowns: Unknowns, forms: Forms, guess: Guess) -> list[Guess]:
    """One term may have stood for the long scale, for the short one, or for something between the two."""
    found, (shortest, longest), (rough, *_) = unknowns.covariance(guess), unknowns.length_range, forms.lists
    first, length = found.terms[0], guess.point[LENGTH]
    noise, variance = found.nugget + found.noise * forms.share, math.log(first.variance / unknowns.variance)
    starts: list[Guess] = []
    # The short scale hid in the noise, or in the long one's rough start.
    for family, part in ((first.family, 0.25), ([*forms.lists][-1], 0.6)):
        short = shortest + 0.7 + part * max(length - shortest - 1.4, 0)
        hidden = _semivariance(first, unknowns.distance * guess.elongation * math.exp(short))
        hidden = noise / 2 + hidden * (0.2 if family is first.family else 0.6)
        start = guess.with_family("first", family).with_family("second", rough)
        start = start.moved(
            {
                LENGTH: length + 0.3,
                _SECOND_LENGTH: short,
                _SECOND_VARIANCE: math.log(hidden / unknowns.variance + 1e-9),
            }
        )
        starts.append(dealt(unknowns, forms, start, None, noise * 0.6))
    # The long scale was not seen.
    if length < longest - 2.5:
        to = {
            LENGTH: (length + longest + 1) / 2,
            _SECOND_LENGTH: length - 0.3,
            _SECOND_VARIANCE: variance - 0.4,
        }
        to |= {VARIANCE: variance - 0.7} if VARIANCE in guess.point else {}
        starts.append(guess.with_family("second", first.family).moved(to))
    return starts


def other_families(forms: Forms, guess: Guess) -> list[Guess]:
    """The same with another family for one term, and a length at which that falls off alike."""
    starts: list[Guess] = []
    for family, (label, term) in itertools.product(forms.lists, guess.terms.items()):
        if family is not term.family and (label, "length") in guess.point:
            # A second term that was given with no family follows the first.
            other = (
                replace(guess, terms={**guess.terms, **forms.lists[family]}) if label == "first" else guess
            )
            starts.append(alike(other, label, term.family, family))
    return starts


def alike(guess: Guess, label: str, before: Family, family: Family) -> Guess:
    """With that family for one term, and a length at which it falls off as the one `before` did."""
    longer = math.log(before.falls_to(0.5) / family.falls_to(0.5))
    return guess.with_family(label, family).moved({(label, "length"): guess.point[label, "length"] + longer})


def usual_terms(family: Family, step: float, steps: int) -> list[Term]:
    """Slow weather, quick weather, local episodes, the lasting pattern, sensors' drifts and offsets, and the day."""
    free = math.nan
    smooth, rough = TimeKernel("matern32", free), TimeKernel("exponential", free)
    terms = [
        Term(free, family, free, smooth),
        Term(free, family, free, smooth),
        Term(free, family, free, rough),
        Term(free, family, free),
        Term(free, time=rough, joins="sensor"),
        Term(free, joins="sensor"),
    ]
    if step <= DAY / 4 and step * steps >= 3 * DAY:
        terms.append(Term(free, family, free, TimeKernel("daily", free)))
    return terms


def over_time(terms: Mapping[str, Term], unknowns: Unknowns, diameter: float) -> Guess:
    """The first term of the field starts large, wide and slow. Terms of one kind start apart."""
    start: dict[Coordinate, float] = {
        NOISE: unknowns.noisiest / unknowns.variance if unknowns.noisiest < math.inf else 0.02
    }
    leader, kinds = next(label for label, term in terms.items() if not term.own), list[tuple[str, str]]()
    for label, term in terms.items():
        twins, daily = kinds.count(kind := (term.joins, term.time.kind)), term.time.kind == "daily"
        kinds.append(kind)
        if label == leader:
            variance, length, steps = 0.6, 3 * diameter, 20.0
        else:
            between = math.sqrt(2 * unknowns.lengths.gap * diameter) * 2**twins
            variance, length, steps = 0.03 if term.own else 0.1, 3 * diameter if daily else between, 3.0
        start[label, "variance"], start[label, "length"] = variance, length / unknowns.distance
        start[label, "scale"] = 10 * DAY / unknowns.step if daily else steps * (8 if term.own else 1) ** twins
    guess = unplaced(terms, unknowns)
    return guess.moved({key: math.log(start[key]) for key in guess.point})


def _semivariance(term: Term, distance: float) -> float:
    return term.variance - float(term.at(np.array([distance]))[0])
