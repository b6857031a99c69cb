"""The long reach of the field, as columns of J.

A tile reads some hundred rows. If it had to find the broad pattern from those, each tile would find another, and
the map would show their edges. So the field's values at a few knots Z are parameters, which all rows help to find:

    Φ(r) = K(r, Z) L⁻ᵀ,   LLᵀ = K(Z, Z)

A keeps K − ΦΦᵀ. That changes nothing in the model, and leaves the tiles only what is local.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial import cKDTree

from ..arrays import Matrix
from ..geometry.distances import spacing
from ..kernels import Term
from .rows import Ends, Surroundings, covariance_between

_KNOTS = 150
_JITTER = 1e-6  # of the variance: a smooth term leaves K(Z, Z) singular
_AT_ONCE = 256


class Knots:
    """Of those `terms` that reach from one knot to the next. With none, there are no knots."""

    def __init__(self, around: Surroundings, timed: bool, terms: Sequence[Term], seconds: float) -> None:
        self.terms = list[Term]()
        self._seconds = seconds
        chosen = np.zeros(0, dtype=np.int64)
        if terms:
            chosen = around.levels(timed).order[:_KNOTS]
            gap = spacing(cKDTree(around.positions[chosen]), 4)
            self.terms = [term for term in terms if term.range > 2 * gap]
        chosen = chosen[: len(chosen) if self.terms else 0]
        self.ends = Ends.of_field(around.positions[chosen], around.rows.step[chosen])
        among = covariance_between(self.terms, seconds, self.ends[:, None], self.ends)
        among += _JITTER * np.diag(among.diagonal())
        self._whiten = among
        if len(chosen):
            self._whiten = solve_triangular(cholesky(among, lower=True), np.eye(len(chosen)), lower=True).T

    def __len__(self) -> int:
        return len(self._whiten)

    def features(self, ends: Ends) -> Matrix:
        """Φ, with a line for each."""
        found = np.empty((len(ends.step), len(self)))
        for first in range(0, len(found) if len(self) else 0, _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            found[part] = self.whitened(
                covariance_between(self.terms, self._seconds, ends[part][:, None], self.ends)
            )
        return found

    def whitened(self, covariances: Matrix) -> Matrix:
        """Φ, from a line of K(·, Z) for each."""
        return covariances @ self._whiten
