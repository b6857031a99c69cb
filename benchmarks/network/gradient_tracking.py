"""The baseline: gradient tracking on the ML problem, of the family that the paper points to.

The ML answer is the saddle point of zᵀ(Jγ − x̄) − zᵀAz/2. In a round, each agent sends its neighbours its own γ,
its tracker y of the network's gradient Jᵀz, and its z. Then, with Metropolis weights W:

    z ← z + β (Jγ − x̄ − Az) / diag A        γ ← W(γ − αy)        y ← Wy + the change of its own Jᵀz

It gets every favour: a basis that is orthonormal on the sensors, the best α and β of a search for this very
problem, and a referee who stops it as soon as γ and z are within the tolerance.
"""

import itertools

import numpy as np
from scipy import sparse

_MOST_ROUNDS = 30_000


class GradientTracking:
    """An agent for each sensor. The links are where `matrix`, which is A, is not zero."""

    def __init__(self, matrix: np.ndarray, basis: np.ndarray, average: np.ndarray) -> None:
        self._basis = np.linalg.qr(basis)[0] * len(average) ** 0.5
        self._average = average
        self._matrix = sparse.csr_array(matrix)
        linked = (matrix != 0) & ~np.eye(len(matrix), dtype=bool)
        self.links = int(linked.sum()) // 2
        degree = linked.sum(axis=1)
        weights = linked / (1 + np.maximum.outer(degree, degree))
        self._weights = sparse.csr_array(weights + np.diag(1 - weights.sum(axis=1)))
        solved = np.linalg.solve(matrix, self._basis)
        self._gamma = np.linalg.solve(self._basis.T @ solved, solved.T @ average)
        self.z = np.linalg.solve(matrix, self._basis @ self._gamma - average)

    def rounds(self, alpha: float, beta: float, tolerance: float, most: int) -> int:
        gamma, tracker = np.zeros_like(self._basis), np.zeros_like(self._basis)
        z, gain = np.zeros(len(self.z)), beta / self._matrix.diagonal()
        for done in range(1, most):
            step = gain * (np.einsum("ij,ij->i", self._basis, gamma) - self._average - self._matrix @ z)
            z = z + step
            gamma = self._weights @ (gamma - alpha * tracker)
            tracker = self._weights @ tracker + self._basis * step[:, None]
            pairs = ((gamma, self._gamma), (z, self.z))
            error = max(np.abs(found - exact).max() / np.abs(exact).max() for found, exact in pairs)
            if error < tolerance:
                return done
            if error > 1e6:
                break
        return most

    def tuned_rounds(self, tolerance: float) -> int:
        """A coarse grid of α and β, then ever finer ones around the best."""
        fewest, best = _MOST_ROUNDS, np.array([0.01, 0.1])
        for factor, reach in ((2.0, 4), (1.3, 2), (1.1, 2), (1.03, 2)):
            grid = [
                best * factor ** np.array(steps)
                for steps in itertools.product(range(reach, -reach - 1, -1), repeat=2)
            ]
            for steps in grid:
                if (rounds := self.rounds(*steps, tolerance, fewest)) < fewest:
                    fewest, best = rounds, steps
        return fewest
