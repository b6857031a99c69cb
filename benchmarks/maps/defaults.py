"""The tables of docs/model/faults.md and bands.md: python -m benchmarks.maps.defaults [DRAWS]

The plain model is the linear scale, with every sensor kept and the fitted kernel's own band.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from fieldmesh.model.arrays import Matrix, Vector
from fieldmesh.model.field import Field
from fieldmesh.runner import estimate

from ..measure import show

POINTS = 400
PLAIN: dict[str, Any] = {
    "transform": {"scale": "linear"},
    "suspects": {"leave_out": False},
    "band": {"calibrate": False},
}


class Draw(NamedTuple):
    """`truth` is at the points, `faulty` are rows of the sensors, and `hardest` ranks the points."""

    sensors: Matrix
    readings: Vector
    points: Matrix
    truth: Vector
    faulty: tuple[int, ...] = ()
    hardest: Vector | None = None

    def mapped(self, without: tuple[int, ...] = (), **sections: Any) -> Field:
        sensors, readings = (np.delete(each, without, axis=0) for each in (self.sensors, self.readings))
        return estimate(sensors, readings, self.points, network={"agents": 1}, **sections).field

    def error(self, found: Field) -> float:
        return float(np.sqrt(np.mean(np.square(found.mean - self.truth))))

    def interval_score(self, found: Field) -> float:
        beyond = np.maximum(found.lower - self.truth, 0) + np.maximum(self.truth - found.upper, 0)
        return float(np.mean(found.upper - found.lower + 40 * beyond))

    def coverage(self, found: Field) -> tuple[float, float]:
        """Of all points, and of the hardest fifth: by default, where the map is highest."""
        inside = (found.lower <= self.truth) & (self.truth <= found.upper)
        rank = np.argsort(found.median if self.hardest is None else self.hardest)
        return float(inside.mean()), float(inside[rank[-len(rank) // 5 :]].mean())


def _field(random: np.random.Generator, places: Matrix, length: float) -> Vector:
    """Matérn 3/2 with the variance 1: a family that the fit does not try."""
    reach = 3**0.5 * cdist(places, places) / length
    covariance = (1 + reach) * np.exp(-reach) + 1e-10 * np.eye(len(places))
    return np.linalg.cholesky(covariance) @ random.standard_normal(len(places))


def _base(random: np.random.Generator, sensors: int, length: float) -> tuple[Matrix, Vector]:
    places = 100 * random.random((sensors + POINTS, 2))
    return places, _field(random, places, length)


def _drawn(places: Matrix, truth: Vector, readings: Vector, **more: Any) -> Draw:
    size = len(readings)
    return Draw(places[:size], readings, places[size:], truth[size:], **more)


def clean(random: np.random.Generator, extra: Callable[[Matrix], Vector] | None = None) -> Draw:
    places, field = _base(random, 80, 30)
    truth = 20 + 2 * field + (0 if extra is None else extra(places))
    return _drawn(places, truth, random.normal(truth[:80], 0.3))


def broken(random: np.random.Generator) -> Draw:
    draw = clean(random)
    draw.readings[:3] = 85, 0, 1.8 * draw.readings[2] + 32
    return draw._replace(faulty=(0, 1, 2))


def too_warm(random: np.random.Generator) -> Draw:
    draw = clean(random)
    draw.readings[:8] += random.uniform(2, 7, 8)
    return draw._replace(faulty=tuple(range(8)))


def other_unit(random: np.random.Generator) -> Draw:
    draw = clean(random)
    draw.readings[:10] = 1.8 * draw.readings[:10] + 32
    return draw._replace(faulty=tuple(range(10)))


def plume(random: np.random.Generator) -> Draw:
    """It is so placed and so wide that three sensors see at least half of its peak."""

    def peak(places: Matrix) -> Vector:
        distance = np.linalg.norm(places - random.uniform(25, 75, 2), axis=1)
        return 30 * 0.5 ** np.square(distance / np.sort(distance[:80])[2])

    return clean(random, peak)


def lognormal(random: np.random.Generator) -> Draw:
    places, field = _base(random, 150, 20)
    truth = np.exp(2 + 1.2 * field)
    return _drawn(places, truth, truth[:150] * np.exp(random.normal(0, 0.15, 150)))


def rain(random: np.random.Generator) -> Draw:
    places, field = _base(random, 150, 20)
    level = 2 * (field - np.median(field))
    return _drawn(
        places, np.square(level.clip(0)), np.square(random.normal(level[:150], 0.2).clip(0)).round(1)
    )


def hills(random: np.random.Generator) -> Draw:
    """A smooth plain, with rough hills along one side."""
    places, field = _base(random, 200, 50)
    rough = 1 / (1 + np.exp((70 - places[:, 0]) / 4))
    truth = 10 + field + 1.5 * rough * _field(random, places, 6)
    return _drawn(places, truth, random.normal(truth[:200], 0.05), hardest=rough[200:])


def few(random: np.random.Generator) -> Draw:
    """25 sensors, asked about at their own places."""
    places, field = _base(random, 25, 20)
    return Draw(places[:25], random.normal(field[:25], 0.4), places[:25], field[:25])


def faults(draws: int) -> None:
    rows: list[list[object]] = []
    for make in (clean, broken, too_warm, other_unit, plume):
        errors: list[list[float]] = []
        for seed in range(draws):
            draw = make(np.random.default_rng([seed, 1]))
            maps = draw.mapped(draw.faulty, **PLAIN), draw.mapped(**PLAIN), draw.mapped()
            errors.append([draw.error(each) for each in maps])
        sound, plain, default = np.array(errors).T
        ratios = (plain / sound).mean(), (default / sound).mean(), (default / sound).max()
        rows.append([make.__name__.replace("_", " "), *(f"{ratio:.2f}" for ratio in ratios)])
    header = ["80 sensors", "plain", "default", "default, worst draw"]
    show("RMSE over that of the plain model on the sound sensors", header, rows)


def bands(draws: int) -> None:
    rows: list[list[object]] = []
    for make in (clean, lognormal, rain, hills, few):
        scores: list[list[float]] = []
        for seed in range(draws):
            draw = make(np.random.default_rng([seed, 2]))
            for found in (draw.mapped(**PLAIN), draw.mapped()):
                scores.append([draw.error(found), draw.interval_score(found), *draw.coverage(found)])
        plain, default = np.reshape(scores, (draws, 2, -1)).mean(axis=0)
        covered = (f"{new:.0%} ({old:.0%})" for new, old in zip(default[2:], plain[2:], strict=True))
        rows.append([make.__name__, *(f"{ratio:.2f}" for ratio in default[:2] / plain[:2]), *covered])
    header = ["field", "RMSE / plain", "interval score / plain", "coverage (plain)", "in the hardest fifth"]
    show("The 95% band of the field", header, rows)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    faults(count)
    bands(count)
