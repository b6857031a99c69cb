"""The jobs of the table. Each writes its inputs into a folder, and says what to run there and what is true.

All are of one field in a square of side 100: a draw with an exponential kernel, of variance 1 and length 10.
A reading has noise of variance 0.1.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import tomli_w

from ..measure import FIELDMESH

SIDE, LENGTH, NOISE, POINTS = 100, 10.0, 0.1, 10_000
_RUN = (*FIELDMESH, "run", "job.toml", "--no-plot")
_SEED, _WAVES = 27, 256
_ESTIMATE = """
import numpy as np
from fieldmesh.runner import estimate

readings, points = (np.loadtxt(name, delimiter=",", skiprows=1) for name in ("readings.csv", "points.csv"))
field = estimate(readings[:, :2], readings[:, 2], points).field
np.savetxt("field.csv", field.mean, header="mean", comments="")
"""


class Job(NamedTuple):
    command: tuple[str, ...]
    truth: np.ndarray | None = None
    answer: str = "out/field.csv"  # its column `mean` is compared with the truth


def field(places: np.ndarray, number: int = 0) -> np.ndarray:
    """A sum of waves. The exponential kernel's spectrum is Cauchy's distribution, in any dimension."""
    random = np.random.default_rng([_SEED, number])
    waves = random.normal(size=(_WAVES, places.shape[1])) / np.abs(random.normal(size=(_WAVES, 1))) / LENGTH
    phases = random.uniform(0, 2 * np.pi, _WAVES)
    total = sum(np.cos(places @ wave + phase) for wave, phase in zip(waves, phases, strict=True))
    return np.sqrt(2 / _WAVES) * total


def survey(sensors: int, points: int = POINTS) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A reading of each sensor, and the points. Both lie at random."""
    random = np.random.default_rng([_SEED, sensors])
    readings, asked = (
        pd.DataFrame(random.uniform(0, SIDE, (count, 2)), columns=["x", "y"]) for count in (sensors, points)
    )
    readings["value"] = _at(readings) + _noise(sensors)
    return readings, asked


def _at(table: pd.DataFrame, number: int = 0) -> np.ndarray:
    return field(table[["x", "y"]].to_numpy(), number)


def _noise(count: int, number: int = 0) -> np.ndarray:
    return np.random.default_rng([_SEED, count, 1 + number]).normal(0, NOISE**0.5, count)


def _write(folder: Path, readings: pd.DataFrame, points: pd.DataFrame, **sections: Any) -> None:
    readings.to_csv(folder / "readings.csv", index=False, float_format="%.5f")
    points.to_csv(folder / "points.csv", index=False, float_format="%.5f")
    sections["data"] = {"readings": "readings.csv", **sections.get("data", {})}
    sections.setdefault("predict", {"points": "points.csv"})
    (folder / "job.toml").write_text(tomli_w.dumps(sections))


def _prepare(folder: Path, *flags: str) -> None:
    """A run that is not timed, and leaves the file that the timed command reads."""
    subprocess.run([*_RUN, *flags], cwd=folder, check=True, capture_output=True)


def one_map(folder: Path, sensors: int, **sections: Any) -> Job:
    readings, points = survey(sensors)
    _write(folder, readings, points, **sections)
    return Job(_RUN, _at(points))


def python(folder: Path, sensors: int) -> Job:
    return Job((sys.executable, "-c", _ESTIMATE), one_map(folder, sensors).truth, "field.csv")


def pictures(folder: Path, sensors: int) -> Job:
    one_map(folder, sensors)
    return Job((*FIELDMESH, "run", "readings.csv"))


def short_kernel(folder: Path, sensors: int) -> Job:
    """About 20 sensors lie within the support, as in the standard job."""
    kernel = {"family": "spherical", "variance": 1.0, "support": SIDE * (20 / np.pi / sensors) ** 0.5}
    return one_map(folder, sensors, kernel=kernel, noise={"variance": NOISE})


def long_kernel(folder: Path, sensors: int) -> Job:
    """The true kernel, which joins every sensor to every other."""
    kernel = {"family": "exponential", "variance": 1.0, "length": LENGTH}
    return one_map(folder, sensors, kernel=kernel, noise={"variance": NOISE})


def covariate(folder: Path, sensors: int) -> Job:
    readings, points = survey(sensors)
    for table in (readings, points):
        table["height"] = _at(table, 1)
    readings["value"] += readings.height
    _write(folder, readings, points, data={"value": "value"}, mean={"covariates": ["height"]})
    return Job(_RUN, _at(points) + points.height.to_numpy())


def areas(folder: Path, sensors: int) -> Job:
    """Districts that tile the square, one for each 100 sensors."""
    readings, points = survey(sensors, points=40_000)
    square, seeds = shapely.box(0, 0, SIDE, SIDE), shapely.multipoints(points[: sensors // 100])
    districts = shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=square)), square
    )
    features = [
        {"type": "Feature", "properties": {}, "geometry": each.__geo_interface__} for each in districts
    ]
    (folder / "areas.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    _write(folder, readings, points, predict={"areas": "areas.geojson", "grid": 2})
    true = _at(points)
    averages = [true[shapely.contains_xy(each, points.x, points.y)].mean() for each in districts]
    return Job(_RUN, np.array(averages), "out/areas.csv")


def _over_time(folder: Path, sensors: int, steps: int) -> Job:
    """An hour counts as one unit of distance. A tenth of the readings is missing."""
    places, points = survey(sensors, points=2_000)
    random = np.random.default_rng([_SEED, sensors, steps])
    readings = places[["x", "y"]].merge(pd.DataFrame({"time": range(steps)}), how="cross")
    readings = readings[random.random(len(readings)) > 0.1].copy()
    readings["value"] = field(readings.to_numpy()) + _noise(len(readings))
    points["time"] = random.integers(0, steps, len(points))
    truth = field(points.to_numpy())
    for table in (readings, points):
        table["time"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(table.time, unit="h")
    _write(folder, readings, points, time={"step": "1h"})
    return Job(_RUN, truth)


def time_steps(folder: Path, steps: int) -> Job:
    return _over_time(folder, 30, steps)


def time_sensors(folder: Path, sensors: int) -> Job:
    return _over_time(folder, sensors, 50)


def moving(folder: Path, count: int) -> Job:
    """Twenty vehicles, each with an offset, wander and turn back at the edges."""
    random, shape = np.random.default_rng([_SEED, count]), (20, count // 20)
    heading = np.cumsum(random.normal(0, 0.3, shape), axis=1)
    way = random.uniform(0, SIDE, (2, 20, 1)) + np.cumsum([np.cos(heading), np.sin(heading)], axis=2)
    x, y = np.abs((way + SIDE) % (2 * SIDE) - SIDE).reshape(2, -1)
    readings, offsets = pd.DataFrame({"x": x, "y": y}), random.normal(size=20)
    vehicle = np.arange(20).repeat(shape[1])
    readings["value"] = _at(readings) + (offsets - offsets.mean())[vehicle] + _noise(count)
    readings["sensor"] = vehicle
    _, points = survey(count)
    _write(folder, readings, points)
    return Job(_RUN, _at(points))


def references(folder: Path, sensors: int) -> Job:
    """Nine sensors in ten are cheap, with a gain of 1.5 and an offset of 2."""
    readings, points = survey(sensors)
    readings["kind"] = np.where(readings.index % 10, "cheap", "reference")
    readings["value"] = np.where(readings.kind == "cheap", 2 + 1.5 * readings.value, readings.value)
    _write(folder, readings, points, data={"reference": {"kind": "reference"}})
    return Job(_RUN, _at(points))


def quantities(folder: Path, places: int) -> Job:
    """The value is known at a third of the places, and a related quantity at all."""
    readings, points = survey(places)
    readings["other"] = _at(readings) + 0.5 * _at(readings, 1) + _noise(places, 1)
    readings["value"] = readings.value.where(readings.index % 3 == 0)
    _write(folder, readings, points, data={"value": "value", "secondary": ["other"]})
    return Job(_RUN, _at(points))


def physics(folder: Path, sensors: int) -> Job:
    """The field lies on a solution of Poisson's equation, whose source has an unknown strength and wave number."""
    readings, points = survey(sensors)
    solution, at_points = (
        10 * np.sin(np.pi * each.x / SIDE) * np.sin(2 * np.pi * each.y / SIDE) for each in (readings, points)
    )
    readings["value"] += solution
    mean = {
        "kind": "poisson",
        "source": f"-q * sin(pi * x / {SIDE}) * sin(k * y)",
        "boundary": "edge",
        "domain": [[0, SIDE], [0, SIDE]],
        "parameters": {"q": [0, 1], "k": [0.01, 0.2], "edge": [-10, 10]},
    }
    _write(folder, readings, points, mean=mean)
    return Job(_RUN, _at(points) + at_points.to_numpy())


def validation(folder: Path, sensors: int) -> Job:
    one_map(folder, sensors)
    return Job((*FIELDMESH, "validate", "readings.csv", "--no-plot"))


def _saved(folder: Path, sensors: int, points: int) -> np.ndarray:
    """Leaves field.model, and gives the truth at the points."""
    readings, asked = survey(sensors, points)
    _write(folder, readings, asked, predict={"grid": 50})
    _prepare(folder, "--save=field.model")
    return _at(asked)


_PREDICT = (*FIELDMESH, "predict", "field.model", "--no-plot", "--set=predict.points=points.csv")


def again(folder: Path, points: int) -> Job:
    return Job(_PREDICT, _saved(folder, points // 10, points))


def draws(folder: Path, points: int) -> Job:
    _saved(folder, points // 10, points)
    return Job((*_PREDICT, "--set=predict.draws=100"))


def placement(folder: Path, sensors: int) -> Job:
    _saved(folder, sensors, POINTS)
    return Job((*FIELDMESH, "place", "field.model", "--add=10"))


def traced(folder: Path, sensors: int) -> Job:
    return Job((*_RUN, "--trace=trace.jsonl"), one_map(folder, sensors).truth)


def replay(folder: Path, sensors: int) -> Job:
    truth = one_map(folder, sensors).truth
    _prepare(folder, "--trace=trace.jsonl")
    return Job((*FIELDMESH, "replay", "trace.jsonl", "--no-plot"), truth, "replayed/field.csv")
