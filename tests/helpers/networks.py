"""Seeded networks of sensors, with readings drawn from the model."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import oracle

from fieldmesh.agents.hosts.simulation import Simulation
from fieldmesh.files.inputs.dataset import Dataset
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.runner.config import make_config
from fieldmesh.runner.job import prepare


@dataclass
class Scenario:
    positions: np.ndarray
    readings: list
    points: np.ndarray
    truth: np.ndarray  # at the points
    model: dict

    def oracle(self, sensors=None, points=None, basis=oracle.constant):
        sensors = range(len(self.readings)) if sensors is None else sensors
        given = self.positions[list(sensors)], [self.readings[sensor] for sensor in sensors]
        points = self.points if points is None else points
        return oracle.krige(self.model["kernel"], self.model["noise"], *given, points, basis)

    def job(self, **sections):
        counts = [len(own) for own in self.readings]
        ids, sensor = tuple(map(str, range(len(counts)))), np.repeat(np.arange(len(counts)), counts)
        data = Dataset(ids, Sites.of(self.positions), sensor, np.concatenate(self.readings))
        return prepare(make_config(self.model | sections, Path(), "test"), data, Sites.of(self.points))


def scenario(seed, size, dimension=2, *, family="spherical", support=0.4, noise=0.1, nugget=0.0, points=12):
    random = np.random.default_rng(seed)
    kernel = {"family": family, "variance": 1.3, "support": support}
    places = np.vstack([random.random((size, dimension)), random.uniform(-0.1, 1.1, (points, dimension))])
    field = 5 + oracle.draw(kernel, places, random)
    levels = field[:size] + nugget**0.5 * random.standard_normal(size)
    readings = [level + noise**0.5 * random.standard_normal(random.integers(1, 6)) for level in levels]
    model = {"kernel": kernel, "noise": {"variance": noise, "nugget": nugget}}
    return Scenario(places[:size], readings, places[size:], field[size:], model)


def simulate(case, observer=None, **sections):
    """A Simulation to enter with `async with`. With a `faults` section, it uses the link layer."""
    job = case.job(**sections)
    return Simulation(
        job.blueprint, job.readings, job.config.settings.faults if "faults" in sections else None, observer
    )
