"""Draws of the posterior's errors at many places, by sequential simulation.

Few places are drawn at once, from their joint covariance. Many are taken in a random order, so from coarse to fine,
in compact blocks. Each block is drawn given the nearest places that are drawn already, on all its sides, so no
border between blocks or tiles shows.

With steps, time is one more axis. The terms differ in how far they reach along it, so a block is also given the
nearest values in its own steps, however far away, and those at its own places, however long ago.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.spatial import cKDTree

from ..arrays import Indices, Mask, Matrix, distinct, runs
from ..geometry.roster import group
from ..geometry.sites import Sites
from .posterior import Fetch, Functionals, Posterior

_FIRST, _GROWTH = 1_000, 4  # the most places in the first block, and the factor from one level to the next
_BLOCK, _GIVEN = 250, 400  # places in a later block, and the most that it is conditioned on
# So many times as many of each, since a block has more sides and its covariance costs a run of the smoother.
_OVER_TIME = 3
_SQUEEZE = 30.0  # by which time counts for more, and for less, in those two further searches
_NEAREST = 24  # that each place of a block proposes
_JITTERS = 10.0 ** np.arange(-7, 1)  # of the variance: twins and smooth kernels leave a correlation singular


async def standard_errors(
    posterior: Posterior, fetch: Fetch, places: Sites, columns: Indices | None, draws: int, seed: int
) -> Matrix:
    """Errors of variance 1 that are correlated as the posterior's: places × draws.

    With steps, `columns` has the place of each one's step among them.
    """
    random, found = np.random.default_rng(seed), np.empty((len(places), draws))
    positions = posterior.layout.stretched(posterior.covariance.anisotropy)[0].positions(places)
    blocks = _blocks([positions], 1) if columns is None else _blocks(_in_time(positions, columns), _OVER_TIME)
    for given, new in blocks:
        rows, known = np.append(given, new), len(given)
        functionals = _each_alone(places[rows], None if columns is None else columns[rows], posterior)
        root = _root_of_correlation((await posterior.joint(functionals, fetch)).covariance, posterior)
        found[new] = root[known:, known:] @ random.standard_normal((len(new), draws))
        if known:
            found[new] += root[known:, :known] @ solve_triangular(
                root[:known, :known], found[given], lower=True
            )
    return found


def _in_time(positions: Matrix, columns: Indices) -> list[Matrix]:
    """Three ways to measure. In the first, a step counts as the usual gap between the places."""
    places = np.unique(positions, axis=0)
    gap = float(np.median(cKDTree(places).query(places, k=[2])[0])) if len(places) > 1 else 1.0
    time = gap * columns.astype(np.float64)
    return [np.column_stack([positions, each]) for each in (time, time * _SQUEEZE, time / _SQUEEZE)]


def _each_alone(places: Sites, columns: Indices | None, posterior: Posterior) -> Functionals:
    if columns is None:
        return Functionals(places, np.eye(len(places)))
    # A place that is asked about at several steps counts once.
    table = np.column_stack([places.coordinates, *places.covariates.values()])
    _, first, which = np.unique(table, axis=0, return_index=True, return_inverse=True)
    in_space = np.equal.outer(which.ravel(), np.arange(len(first)))
    in_time = np.equal.outer(columns, np.arange(len(posterior.steps or ())))
    return Functionals(places[first], in_space.astype(np.float64), in_time.astype(np.float64))


def _root_of_correlation(covariance: Matrix, posterior: Posterior) -> Matrix:
    least = 1e-12 * sum(term.variance for term in posterior.covariance.terms) + 1e-300
    std = np.sqrt(np.maximum(covariance.diagonal(), least))
    correlation = covariance / np.outer(std, std)
    for jitter in _JITTERS:
        np.fill_diagonal(correlation, 1 + jitter)
        try:
            return cholesky(correlation, lower=True) / np.sqrt(1 + jitter)
        except LinAlgError:
            continue
    return np.eye(len(std))  # the errors are no more than rounding


def _blocks(measures: list[Matrix], times: int) -> Iterator[tuple[Indices, Indices]]:
    """The places that each block is conditioned on, and its own. Blocks are compact by the first of the measures."""
    order = np.random.default_rng(0).permutation(len(measures[0]))
    ends = [len(order)]  # counted down from all, so that a block never lies thinly among drawn places
    while ends[0] > times * _FIRST:
        ends.insert(0, -(-ends[0] // _GROWTH))
    yield order[:0], order[: ends[0]]
    for start, end in pairwise(ends):
        level, drawn = order[:end], np.arange(end) < start
        searches = [(cKDTree(each[level[:start]]), cKDTree(each[level])) for each in measures]
        for _, members in runs(group(measures[0][level[start:]], -(-(end - start) // (times * _BLOCK)))):
            near = [_nearest_drawn(*trees, start + members, drawn) for trees in searches]
            # Each measure's nearest comes before any one's second nearest.
            turns = np.concatenate(near)[np.argsort(np.concatenate([np.arange(len(each)) for each in near]))]
            given = turns[np.sort(np.unique(turns, return_index=True)[1])[: times * _GIVEN]]
            yield level[given], level[start + members]
            drawn[start + members] = True


def _nearest_drawn(coarse: cKDTree, tree: cKDTree, block: Indices, drawn: Mask) -> Indices:
    """The nearest first. The earlier levels surround the block; of its own, only the blocks before it are drawn."""
    own = tree.data[block]
    proposed = np.hstack([np.asarray(each.query(own, k=_NEAREST)[1]) for each in (coarse, tree)])
    near = distinct(proposed[drawn[proposed]].astype(np.int64))
    return near[np.argsort(cKDTree(own).query(tree.data[near])[0])]
