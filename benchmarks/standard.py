"""The standard job: uniformly random sensors in a square, about 20 neighbours each, and 10,000 points."""

import math
from pathlib import Path

import numpy as np

NEIGHBOURS = 20
VARIANCE, NOISE = 1.0, 0.1
SUPPORT = math.sqrt(NEIGHBOURS / math.pi)  # at one sensor for each unit of area


def draw(sensors: int, points: int = 10_000) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sensors' positions, a reading of each, and the points."""
    random = np.random.default_rng(sensors)
    positions, targets = (random.uniform(0, math.sqrt(sensors), (count, 2)) for count in (sensors, points))
    # A sum of waves whose lengths are about one support.
    values = 10 + random.normal(0, math.sqrt(NOISE), sensors)
    for wave, phase in zip(
        random.normal(0, 2.5 / SUPPORT, (32, 2)), random.uniform(0, 2 * np.pi, 32), strict=True
    ):
        values += math.sqrt(2 * VARIANCE / 32) * np.cos(positions @ wave + phase)
    return positions, values, targets


def write(folder: Path, sensors: int) -> Path:
    """Write readings.csv, points.csv and job.toml into a folder of their own, and give that."""
    folder = folder / f"standard-{sensors}"
    folder.mkdir(parents=True, exist_ok=True)
    positions, values, points = draw(sensors)
    for name, header, table in (
        ("readings", "x,y,value", np.column_stack([positions, values])),
        ("points", "x,y", points),
    ):
        np.savetxt(folder / f"{name}.csv", table, fmt="%.6f", delimiter=",", header=header, comments="")
    (folder / "job.toml").write_text(
        '[data]\nreadings = "readings.csv"\n[predict]\npoints = "points.csv"\n'
        f'[kernel]\nfamily = "spherical"\nvariance = {VARIANCE}\nsupport = {SUPPORT}\n[noise]\nvariance = {NOISE}\n'
    )
    return folder
