"""Uneven layouts with no settings, beside kriging with the true kernel: python -m benchmarks.maps.layouts [SEEDS]"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from fieldmesh.runner import estimate

from ..measure import show

POINTS = 400
PROFILES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "spherical": lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0),
    "exponential": lambda r: np.exp(-3 * r),
    "matern": lambda r: (1 + 4.74 * r) * np.exp(-4.74 * r),
}


class Truth(NamedTuple):
    """`terms` are (profile, variance, range), in the positions times `stretch`."""

    sensors: np.ndarray
    points: np.ndarray
    terms: list[tuple[str, float, float]]
    noise: float
    stretch: np.ndarray | None = None

    def covariance(self, places: np.ndarray) -> np.ndarray:
        places = places if self.stretch is None else places @ self.stretch
        distance = cdist(places, places)
        return np.sum(
            [variance * PROFILES[name](distance / reach) for name, variance, reach in self.terms], axis=0
        )


def towns(random: np.random.Generator) -> Truth:
    """2,700 sensors in six towns, and 300 in the country."""
    town = random.random((6, 2)).repeat(450, axis=0) + random.normal(0, 0.004, (2700, 2))
    terms = [("exponential", 1.0, 0.5)]
    return Truth(np.vstack([town, random.random((300, 2))]), random.random((POINTS, 2)), terms, 0.05)


def plots(random: np.random.Generator) -> Truth:
    """25 small plots of 20 sensors, in a field of two scales."""
    sensors = random.random((25, 2)).repeat(20, axis=0) + random.uniform(0, 0.008, (500, 2))
    terms = [("matern", 1.0, 0.6), ("spherical", 0.25, 0.006)]
    return Truth(sensors, random.random((POINTS, 2)), terms, 0.01)


def profiles(random: np.random.Generator) -> Truth:
    """25 places with 16 depths each. The field reaches 150 times as far sideways as down."""
    sensors = np.column_stack(
        [random.uniform(0, 2000, (25, 2)).repeat(16, axis=0), np.tile(np.arange(16.0) * 2, 25)]
    )
    points = random.random((POINTS, 3)) * [2000, 2000, 30]
    return Truth(sensors, points, [("matern", 1.0, 1500)], 0.02, np.diag([1, 1, 150.0]))


def valley(random: np.random.Generator) -> Truth:
    """400 sensors, and an anisotropy of 5 to 1 at a random angle."""
    sine, cosine = np.sin(angle := random.uniform(0, np.pi)), np.cos(angle)
    stretch = np.array([[cosine, -5 * sine], [sine, 5 * cosine]])
    return Truth(
        random.random((400, 2)), random.random((POINTS, 2)), [("spherical", 1.0, 0.7)], 0.03, stretch
    )


def few(random: np.random.Generator) -> Truth:
    """80 sensors, uniform."""
    return Truth(random.random((80, 2)), random.random((POINTS, 2)), [("spherical", 1.0, 0.4)], 0.1)


def smooth(random: np.random.Generator) -> Truth:
    """2,500 sensors, uniform, with noise as large as the smooth field."""
    return Truth(random.random((2500, 2)), random.random((POINTS, 2)), [("matern", 1.0, 0.6)], 1.0)


def trial(layout: Callable[[np.random.Generator], Truth], seed: int) -> list[float]:
    """Our squared error and that with the true kernel, our band's coverage, and what was chosen."""
    random = np.random.default_rng([seed, *layout.__name__.encode()])
    truth = layout(random)
    size, matrix = len(truth.sensors), truth.covariance(np.vstack([truth.sensors, truth.points]))
    field = np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix))) @ random.standard_normal(len(matrix))
    values, wanted = field[:size] + random.normal(0, truth.noise**0.5, size), field[size:]
    factor = cho_factor(matrix[:size, :size] + truth.noise * np.eye(size))
    ones = cho_solve(factor, np.ones(size))
    level = ones @ values / ones.sum()
    best = level + matrix[size:, :size] @ cho_solve(factor, values - level)
    result = estimate(truth.sensors, values, truth.points, network={"agents": 1})
    found, summary = result.field, result.summary
    chosen = summary.method == "neighbours", "second" in summary.kernel, "anisotropy" in summary.kernel
    covered = np.mean((found.lower < wanted) & (wanted < found.upper))
    return [np.mean((found.mean - wanted) ** 2), np.mean((best - wanted) ** 2), covered, *chosen]


def main(seeds: int, names: list[str]) -> None:
    rows: list[list[object]] = []
    for layout in (towns, plots, profiles, valley, few, smooth):
        if names and layout.__name__ not in names:
            continue
        ours, best, covered, *chosen = np.array([trial(layout, seed) for seed in range(seeds)]).T
        ratios = f"{np.sqrt(ours.sum() / best.sum()):.3f}", f"{np.sqrt(ours / best).max():.2f}"
        rows.append(
            [layout.__name__, *ratios, f"{covered.mean():.1%}", *(int(each.sum()) for each in chosen)]
        )
    header = ["layout", "RMSE / best", "worst seed", "coverage", "neighbour form", "second", "anisotropy"]
    show(f"Generated layouts, {seeds} seeds each", header, rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20, sys.argv[2:])
