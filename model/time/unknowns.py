"""The numbers of the terms as one vector of logarithms: where a fit starts, and how far it may go."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Matrix, Vector
from ..covariance.kernels import Family
from .likelihood import Score, numbers_of
from .terms import DAY, LASTING, Term, TimeKernel

_PULL = 0.03  # towards the start, which settles what the readings leave open
_PULL_TO_SCATTER = 4.0
_STRIDE = 1.5  # the most that a logarithm moves at once


class Extents(NamedTuple):
    """The sizes of a network and its readings."""

    variance: float
    scatter: float | None  # the variance of readings within a cell, where some cells have several
    spacing: float
    diameter: float
    step: float
    span: float


def usual_terms(family: Family, extents: Extents) -> list[Term]:
    """Slow weather, quick weather, local episodes, the lasting pattern, sensors' drifts and offsets, and the day."""
    unknown, passing = math.inf, TimeKernel("exponential")
    terms = [
        Term(unknown, family, TimeKernel("matern32")),
        Term(unknown, family, TimeKernel("matern32")),
        Term(unknown, family, passing),
        Term(unknown, family, LASTING),
        Term(unknown, "own", passing),
        Term(unknown, "own", LASTING),
    ]
    if extents.step <= DAY / 4 and extents.span >= 3 * DAY:
        terms.append(Term(unknown, family, TimeKernel("daily")))
    return terms


class TermSearch:
    """A point holds the noise, and then each term's `numbers_of`. An infinite number of `terms` is to be fitted."""

    def __init__(self, terms: Sequence[Term], noise: float | None, extents: Extents) -> None:
        self._terms, self._noise, self._extents = terms, noise, extents
        self.names = [
            (-1, "noise"),
            *((at, name) for at, term in enumerate(terms) for name in numbers_of(term)),
        ]
        given = [
            math.inf if noise is None else noise,
            *(_number(terms[at], name) for at, name in self.names[1:]),
        ]
        self.free = np.isinf(given)
        ranges = [_noise_range(extents), *(_range(terms, at, name, extents) for at, name in self.names[1:])]
        self._low, self.start, self._high = np.log(ranges).T
        # Readings scatter within a step by their noise and by the field's change, so that bounds the noise.
        self._slope = -_PULL_TO_SCATTER * (np.arange(len(given)) == 0) * (extents.scatter is not None)

    @property
    def scales_freely(self) -> bool:
        """Whether no variance was given."""
        return bool(self.free[[name in ("noise", "variance") for _, name in self.names]].all())

    def without(self, dropped: Collection[int], point: Vector) -> tuple["TermSearch", Vector]:
        """The search for the other terms, and what is left of the point."""
        kept = [at not in dropped for at, _ in self.names]
        terms = [term for at, term in enumerate(self._terms) if at not in dropped]
        search = TermSearch(terms, self._noise, self._extents)
        search._low, search.start, search._high = self._low[kept], self.start[kept], self._high[kept]
        return search, point[kept]

    def at(self, point: Vector) -> tuple[list[Term], float]:
        """The terms and the noise."""
        terms, noise = list(self._terms), self._noise or 0.0
        for (at, name), value, free in zip(self.names, np.exp(point).tolist(), self.free, strict=True):
            if free and name == "noise":
                noise = value
            elif free:
                change = (
                    {"course": TimeKernel(terms[at].course.kind, value)} if name == "scale" else {name: value}
                )
                terms[at] = replace(terms[at], **change)
        return terms, noise

    def penalised(self, point: Vector, score: Score) -> Score:
        away = (point - self.start) * self.free
        return Score(
            score.deviance + _PULL * away @ away + self._slope @ away,
            score.gradient + 2 * _PULL * away + self._slope,
            score.information + 2 * _PULL * np.eye(len(point)),
        )

    def stepped(self, point: Vector, score: Score, damping: float) -> tuple[Vector, float]:
        """A damped step of Fisher's scoring within the bounds, and the gain that it promises."""
        moves = self.free & np.where(score.gradient > 0, point > self._low, point < self._high)
        information: Matrix = score.information[np.ix_(moves, moves)]
        step = np.zeros(len(point))
        for extra in damping * 2.0 ** np.arange(60):
            step[moves] = -np.linalg.solve(
                information + extra * np.eye(len(information)), score.gradient[moves]
            )
            if np.abs(step).max() <= _STRIDE:
                break
        promise = -score.gradient @ step - step @ score.information @ step / 2
        return np.clip(point + step, self._low, self._high), float(promise)


def _number(term: Term, name: str) -> float:
    return term.course.scale if name == "scale" else getattr(term, name)


def _noise_range(extents: Extents) -> tuple[float, float, float]:
    least = 1e-8 * extents.variance
    if extents.scatter is None:
        return least, 0.02 * extents.variance, 1e3 * extents.variance
    return least, max(extents.scatter, least), max(extents.scatter, least)


def _range(terms: Sequence[Term], at: int, name: str, extents: Extents) -> tuple[float, float, float]:
    """The least, the first and the largest value. The first term of the field starts large, wide and slow."""
    term = terms[at]
    leads = at == next(place for place, each in enumerate(terms) if not each.own)
    twins = sum(each.own == term.own and each.course.kind == term.course.kind for each in terms[:at])
    if name == "variance":
        share = 0.6 if leads else 0.03 if term.own else 0.1
        return 1e-8 * extents.variance, share * extents.variance, 1e4 * extents.variance
    if name == "support":
        wide = leads or term.course.kind == "daily"
        first = 3 * extents.diameter if wide else math.sqrt(2 * extents.spacing * extents.diameter) * 2**twins
        return min(extents.spacing, first), first, 30 * extents.diameter
    if term.course.kind == "daily":
        return DAY, 10 * DAY, 1e3 * max(extents.span, DAY)
    steps = 20 if leads else 3 * (8 if term.own else 1) ** twins
    return extents.step / 2, steps * extents.step, max(100 * extents.span, steps * extents.step)
