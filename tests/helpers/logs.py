"""Logs of readings with times and errors, and runs on them."""

import asyncio
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fieldmesh.files.inputs.dataset import Dataset
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.runner.config import make_config
from fieldmesh.runner.fleet.launch import run_job
from fieldmesh.runner.job import prepare

SAMPLES = Path(__file__).parents[1] / "protocols" / "readings" / "samples"
DAY, YEAR, START = 86400.0, 365 * 86400.0, 1_704_067_200.0  # 2024 begins


def wave(places):
    return 10 + 2 * np.sin(4 * places[:, 0]) + 1.5 * np.cos(3 * places[:, 1])


@dataclass
class Log:
    positions: np.ndarray
    sensor: np.ndarray
    value: np.ndarray
    points: np.ndarray
    time: np.ndarray | None = None
    error: np.ndarray | None = None

    def where(self, keep):
        columns = {name: getattr(self, name) for name in ("sensor", "value", "time", "error")}
        return replace(self, **{name: each[keep] for name, each in columns.items() if each is not None})

    def data(self):
        ids = tuple(map(str, range(len(self.positions))))
        return Dataset(ids, Sites.of(self.positions), self.sensor, self.value, self.time, error=self.error)

    def job(self, **sections):
        config = make_config({"network": {"agents": 2}} | sections, Path(), "test")
        return prepare(config, self.data(), Sites.of(self.points))

    def run(self, trace=None, **sections):
        return asyncio.run(self.run_async(trace, **sections))

    async def run_async(self, trace=None, **sections):
        return await run_job(self.job(**sections), trace)


def year(seed, step=DAY, sensors=36, season=9.0, years=1, noise=1.0):
    """`wave`, with a cold winter, a daily cycle where the step shows it, and noise."""
    rng = np.random.default_rng(seed)
    positions, moments = rng.random((sensors, 2)), np.arange(0, years * YEAR, step)
    sensor, time = np.repeat(np.arange(sensors), len(moments)), np.tile(moments, sensors)
    effect = -season * np.cos(2 * np.pi * time / YEAR) + 4 * np.sin(2 * np.pi * time / DAY)
    value = wave(positions)[sensor] + effect + noise * rng.normal(size=len(time))
    return Log(positions, sensor, value, rng.random((100, 2)), START + time)


def in_summer(log):
    return np.abs(log.time - START - YEAR / 2) < 50 * DAY


def with_summer_stations(log):
    return log.where((log.sensor % 3 > 0) | in_summer(log))


def rmse(found, truth):
    return np.sqrt(np.mean(np.square(found - truth)))


def coverage(field, truth):
    return np.mean((field.lower <= truth) & (truth <= field.upper))


def said(result, words):
    return any(words in warning for warning in result.summary.warnings)
