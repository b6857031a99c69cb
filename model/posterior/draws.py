"""Draws of the posterior's errors at many places, by sequential simulation.

Few places are drawn at once, from their joint covariance. Many are taken in a random order, so from coarse to fine,
in compact blocks. Each block is drawn given the nearest places that are drawn already, on all its sides, so no
border between blocks or tiles shows.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Indices, Matrix, distinct, runs
from ..geometry.roster import group
from ..geometry.sites import Sites
from .posterior import Fetch, Functionals, Posterior

_FIRST, _GROWTH = 1_000, 4  # the most places in the first block, and the factor from one level to the next
_BLOCK, _GIVEN = 250, 400  # places in a later block, and the most that it is conditioned on
_NEAREST = 24  # that each place of a block proposes
_JITTERS = 10.0 ** np.arange(-7, 1)  # of the variance: twins and smooth kernels leave a correlation singular


async def standard_errors(
    posterior: Posterior, fetch: Fetch, places: Sites, columns: Indices | None, draws: int, seed: int
) -> Matrix:
    """Errors of variance 1 that are correlated as the posterior's: places × draws.

    With steps, `columns` has the place of each one's step among them, and all are drawn at once.
    """
    random, found = np.random.default_rng(seed), np.empty((len(places), draws))
    if columns is None:
        blocks = _blocks(posterior.layout.stretched(posterior.covariance.anisotropy)[0].positions(places))
    else:
        require_few_over_time(len(places))
        blocks = [(np.zeros(0, dtype=np.int64), np.arange(len(places)))]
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


def require_few_over_time(values: int) -> None:
    advice = "Ask for fewer points, or give each point its time."
    limits.require(values, limits.DRAWN_OVER_TIME, "values in one draw with [time]", advice)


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


def _blocks(positions: Matrix) -> Iterator[tuple[Indices, Indices]]:
    """The places that each block is conditioned on, and its own."""
    order = np.random.default_rng(0).permutation(len(positions))
    ends = [len(order)]  # counted down from all, so that a block never lies thinly among drawn places
    while ends[0] > _FIRST:
        ends.insert(0, -(-ends[0] // _GROWTH))
    yield order[:0], order[: ends[0]]
    for start, end in pairwise(ends):
        level = order[:end]
        tree, drawn = cKDTree(positions[level]), np.arange(len(level)) < start
        coarse = cKDTree(positions[level[:start]])
        for _, members in runs(group(positions[level[start:]], -(-(len(level) - start) // _BLOCK))):
            own = positions[level[start + members]]
            # The earlier levels surround the block. Of this one, only the blocks before it are drawn.
            proposed = np.hstack([np.asarray(each.query(own, k=_NEAREST)[1]) for each in (coarse, tree)])
            near = distinct(proposed[drawn[proposed]].astype(np.int64))
            nearest = np.argsort(cKDTree(own).query(positions[level[near]])[0])[:_GIVEN]
            yield level[near[nearest]], level[start + members]
            drawn[start + members] = True
