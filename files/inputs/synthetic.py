"""The `[synthetic]` section: readings generated from a known truth and the seed."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, model_validator

from ...model import limits
from ...model.arrays import Indices, Matrix
from ...model.errors import InputError
from ...model.geometry.sites import Sites, numbers
from ...model.means.formula import Formula
from ...model.schema import NonNegative, Number, Section
from ...model.settings import AtLeastOne, FormulaText
from .dataset import Dataset

_Count = Annotated[StrictInt, Field(ge=0)]


class SyntheticSettings(Section):
    truth: FormulaText
    noise: NonNegative | None = None  # the variance of one reading; default: noise.variance
    positions: tuple[Number, ...] | tuple[tuple[Number, ...], ...] | None = None
    sensors: AtLeastOne | None = None
    bounds: Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1, max_length=3)] | None = None
    layout: Literal["random", "even"] = "random"
    counts: Annotated[tuple[_Count, ...], Field(min_length=1)] = (1,)  # of readings, dealt out in turn

    @model_validator(mode="after")
    def _one_way_to_place(self) -> Self:
        if {self.sensors is None, self.bounds is None} != {self.positions is not None}:
            raise ValueError("give either positions, or sensors and bounds.")
        if self.positions == () or any(low >= high for low, high in self.bounds or ()):
            raise ValueError("positions must not be empty, and each of bounds must be [low, high].")
        return self


def generate(settings: SyntheticSettings, seed: int, model_noise: float | None) -> Dataset:
    noise = model_noise if settings.noise is None else settings.noise
    if noise is None:
        raise InputError("synthetic.noise is required where noise.variance is not given.")
    # Unlike numpy's newer generators, this one promises the same stream in every version.
    random = np.random.RandomState([seed & 0xFFFFFFFF, seed >> 32])
    sites = Sites.of(settings.positions or _place(settings, random), what="synthetic.positions")
    truth = Formula(settings.truth)
    truth.require(sites.axes)
    sensor = _readers(settings.counts, len(sites))
    value = numbers(truth.at(sites), "synthetic.truth")[sensor] + noise**0.5 * random.standard_normal(
        len(sensor)
    )
    note = f"Generated {len(value):,} readings of {len(sites):,} sensors from seed {seed}."
    ids = tuple(map(str, range(1, len(sites) + 1)))
    return Dataset(ids, sites, sensor, value, notes=(note,), truth=truth.at)


def _place(settings: SyntheticSettings, random: np.random.RandomState) -> Matrix:
    assert settings.sensors is not None and settings.bounds is not None
    count, bounds = settings.sensors, np.array(settings.bounds)
    limits.require(count, limits.SENSORS, "sensors", "Lower synthetic.sensors.")
    if settings.layout == "random":
        return random.uniform(bounds[:, 0], bounds[:, 1], (count, len(bounds)))
    side = round(count ** (1 / len(bounds)))
    if side ** len(bounds) != count:
        raise InputError(f'synthetic: {count} sensors make no "even" layout. Try {side ** len(bounds)}.')
    axes = np.meshgrid(*(np.linspace(low, high, side) for low, high in bounds), indexing="ij")
    return np.column_stack([axis.ravel(order="F") for axis in axes])


def _readers(counts: tuple[int, ...], sensors: int) -> Indices:
    total = sum(counts) * (sensors // len(counts)) + sum(counts[: sensors % len(counts)])
    limits.require(total, limits.GENERATED_READINGS, "generated readings", "Lower synthetic.counts.")
    return np.repeat(np.arange(sensors), np.resize(counts[:sensors], sensors))
