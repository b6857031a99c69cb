"""The tables of docs/model/fitting.md: python -m benchmarks.maps.fitting. The second needs R with gstat."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from fieldmesh.model.kernels import FAMILIES, Term
from fieldmesh.runner import estimate

from ..measure import has_gstat, show

SENSORS, POINTS, DRAWS = 200, 300, 60
VARIANCE, SUPPORT, NOISE = 2.0, 0.3, 0.2


def trial(family: str, most_readings: int, seed: list[int]) -> list[float]:
    """Fits one field drawn from the model, with nothing given."""
    random = np.random.default_rng(seed)
    places = random.random((SENSORS + POINTS, 2))
    covariance = Term(VARIANCE, FAMILIES[family], SUPPORT).at(cdist(places, places))
    field = np.linalg.cholesky(covariance + 1e-10 * np.eye(len(places))) @ random.standard_normal(len(places))
    counts = random.integers(1, most_readings + 1, SENSORS)
    readings = [random.normal(field[sensor], NOISE**0.5, count) for sensor, count in enumerate(counts)]
    result = estimate(places[:SENSORS], readings, places[SENSORS:], network={"agents": 1})
    kernel, found = result.summary.kernel, result.field
    return [
        kernel["variance"] / VARIANCE,
        kernel["support"] / SUPPORT,
        result.summary.noise["variance"] / NOISE,
        kernel["family"] == family,
        np.mean((found.lower < field[SENSORS:]) & (field[SENSORS:] < found.upper)),
        len(result.summary.suspects),
    ]


def on_draws() -> None:
    rows: list[list[object]] = []
    for number, family in enumerate(("spherical", "wendland", "askey")):
        for most in (1, 5):
            trials = np.array([trial(family, most, [number, most, draw]) for draw in range(DRAWS)])
            ratios = [f"{ratio:.2f}" for ratio in np.median(trials[:, :3], axis=0)]
            named, covered, suspects = trials[:, 3:].sum(axis=0)
            found = f"{named:.0f} of {DRAWS}", f"{covered / DRAWS:.1%}", int(suspects)
            rows.append([f"`{family}`", "1" if most == 1 else f"1 to {most}", *ratios, *found])
    header = ["family", "readings", "variance", "support", "σ²", "family found", "coverage", "suspects"]
    show("Fields drawn from the model", header, rows)


def beside_gstat() -> None:
    rows: list[list[object]] = []
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["Rscript", Path(__file__).parents[1] / "peers" / "fitted_gstat.R", folder], check=True
        )
        for path in sorted(Path(folder).glob("*.train")):
            train, test = (
                np.loadtxt(each, delimiter=",", skiprows=1) for each in (path, path.with_suffix(".test"))
            )
            found = estimate(train[:, :2], train[:, 2], test[:, :2], network={"agents": 1}).field
            ours, theirs = found.mean - test[:, 2], test[:, 3] - test[:, 2]
            ratio = np.linalg.norm(ours) / np.linalg.norm(theirs)
            covered = np.abs(ours) <= 1.96 * found.std_reading
            rows.append([path.stem, len(train), f"{ratio:.3f}", f"{covered.mean():.0%}"])
    show("Beside gstat's fitted variogram", ["data", "sensors", "test RMSE / gstat's", "coverage"], rows)


if __name__ == "__main__":
    on_draws()
    if has_gstat():
        beside_gstat()
