"""Seeded logs of sensors over time, drawn from the model."""

import asyncio
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import time_oracle
from threadpoolctl import threadpool_limits

from fieldmesh.files.inputs.dataset import Dataset
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.runner.config import make_config
from fieldmesh.runner.fleet.launch import run_job
from fieldmesh.runner.job import prepare

START, HOUR, NOISE = 1_614_556_800.0, 3600.0, 0.15  # 2021-03-01


@dataclass
class Log:
    positions: np.ndarray
    sensor: np.ndarray
    time: np.ndarray
    value: np.ndarray
    truth: np.ndarray  # sensors × steps
    terms: list
    error: np.ndarray | None = None

    def given(self, **time):
        return {"time": {"step": "1h", "terms": self.terms, **time}, "noise": {"variance": NOISE}}

    def job(self, settings, points=None, times=None, sites=None):
        sites = Sites.of(self.positions) if sites is None else sites
        ids = tuple(f"s{number}" for number in range(len(sites)))
        data = Dataset(ids, sites, self.sensor, self.value, self.time, error=self.error)
        points = sites[:2] if points is None else points if isinstance(points, Sites) else Sites.of(points)
        return prepare(make_config(settings, Path(), "test"), data, points, times=times)

    def run(self, settings, points=None, times=None, sites=None, trace=None):
        with threadpool_limits(1, "blas"):
            return asyncio.run(run_job(self.job(settings, points, times, sites), trace))

    def oracle(self, positions, times, sensors=None, **options):
        wanted = positions, times, np.full(len(times), -1) if sensors is None else sensors
        readings = self.positions, self.sensor, self.time, self.value
        return time_oracle.krige(self.terms, NOISE, HOUR, *readings, wanted, error=self.error, **options)

    def keep(self, rows):
        self.sensor, self.time, self.value = self.sensor[rows], self.time[rows], self.value[rows]
        return self

    @property
    def step(self):
        return ((self.time - START) // HOUR).astype(int)

    def write(self, path):
        dates = np.datetime_as_string(self.time.astype(np.int64).astype("datetime64[s]"))
        rows = zip(
            self.sensor.tolist(),
            self.positions[self.sensor].tolist(),
            dates,
            self.value.tolist(),
            strict=True,
        )
        path.write_text(
            "sensor,x,y,time,value\n" + "".join(f"s{s},{x},{y},{t},{v}\n" for s, (x, y), t, v in rows)
        )
        return path


def log(seed, sensors, steps, terms=time_oracle.TERMS, counts=(0, 1, 1, 2, 4)):
    """Each cell's count is one of `counts`."""
    random = np.random.default_rng(seed)
    positions = random.random((sensors, 2))
    truth = 10 + time_oracle.draw(terms, positions, HOUR * np.arange(steps), random)
    count = random.choice(counts, truth.shape)
    count[0, [0, -1]] = max(counts)
    sensor, step = np.divmod(np.repeat(np.arange(truth.size), count.ravel()), steps)
    value = truth[sensor, step] + NOISE**0.5 * random.standard_normal(len(step))
    return Log(
        positions, sensor, START + HOUR * step + random.integers(0, 3600, len(step)), value, truth, terms
    )
