"""The `[synthetic]` section: readings generated from a known truth and the seed, and that truth at any points."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, model_validator

from ...model import limits
from ...model.arrays import Indices, Matrix, Vector, runs
from ...model.clock import Seconds
from ...model.draws import draw_field
from ...model.errors import InputError
from ...model.field import Field as Estimated
from ...model.geometry.roster import typical_row
from ...model.geometry.sites import Sites, numbers
from ...model.geometry.space import Space
from ...model.means.formula import Formula
from ...model.model import Model
from ...model.schema import NonNegative, Number, Positive, Section
from ...model.settings import AtLeastOne, FormulaText
from .dataset import Dataset

_Count = Annotated[StrictInt, Field(ge=0)]
_DRAWN = "kernel"
_HOUR = 3_600.0
_TIMES = 1_000  # at most, over which a truth is averaged
_STRIDES = 50  # across the bounds, by default


class SyntheticSettings(Section):
    truth: FormulaText  # or "kernel"
    noise: NonNegative | None = None  # the variance of one reading; default: noise.variance
    positions: tuple[Number, ...] | tuple[tuple[Number, ...], ...] | None = None
    sensors: AtLeastOne | None = None
    bounds: Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1, max_length=3)] | None = None
    layout: Literal["random", "even"] = "random"
    counts: Annotated[tuple[_Count, ...], Field(min_length=1)] = (1,)  # of readings, dealt out in turn
    interval: Annotated[Seconds, Field(gt=0)] | None = None  # between the readings of a sensor
    moving: _Count = 0  # so many of the sensors, the last ones, travel between random places
    stride: Positive | None = None  # how far, from one reading to the next
    name: str = "value"
    unit: str = ""

    @model_validator(mode="after")
    def _one_way_to_place(self) -> Self:
        if {self.sensors is None, self.bounds is None} != {self.positions is not None}:
            raise ValueError("give either positions, or sensors and bounds.")
        if self.positions == () or any(low >= high for low, high in self.bounds or ()):
            raise ValueError("positions must not be empty, and each of bounds must be [low, high].")
        if self.moving and (self.moving > (self.sensors or 0) or max(self.counts) < 2):
            raise ValueError("moving needs bounds, at least so many sensors, and counts of 2 or more.")
        if self.stride is not None and not self.moving:
            raise ValueError("stride goes with moving.")
        return self


def generate(settings: SyntheticSettings, model: Model) -> Dataset:
    """Readings of the truth, from the model's seed."""
    noise = model.settings.noise.variance if settings.noise is None else settings.noise
    if noise is None:
        raise InputError("synthetic.noise is required where noise.variance is not given.")
    random = _random(model)
    sites = Sites.of(settings.positions or _place(settings, random), what="synthetic.positions")
    formula, sensor = Formula(settings.truth), _readers(settings.counts, len(sites))
    time, steps = None, model.settings.time
    if steps or settings.interval or "t" in formula.names:
        interval = settings.interval or (steps and steps.step) or _HOUR
        time = interval * (np.arange(len(sensor)) - np.searchsorted(sensor, sensor)).astype(np.float64)
    errors = noise**0.5 * random.standard_normal(len(sensor))
    data = Dataset(tuple(map(str, range(1, len(sites) + 1))), sites, sensor, errors, time)
    if settings.moving:
        data = _travelling(data, settings, _random(model, 2))
    if settings.truth == _DRAWN:
        offsets = (model.settings.noise.nugget or 0) ** 0.5 * random.standard_normal(len(sites))
        places, place = _distinct_places(data)
        value = model.transform.unbounded(
            _drawn(model, places, sites[:0])[0][place] + offsets[sensor] + errors
        )
    else:
        formula.require([*sites.axes, "t"])
        if "t" in formula.names or settings.moving:
            truth = _evaluated(formula, data.places, time)
        else:
            truth = formula.at(sites)[sensor]
        value = numbers(truth, "synthetic.truth") + errors
    moving = f", {settings.moving:,} of them moving," if settings.moving else ""
    note = f"Generated {len(value):,} readings of {len(sites):,} sensors{moving} from seed {model.settings.seed}."
    return replace(
        data, value=value, name=settings.name, notes=(note,), truth=settings.truth, unit=settings.unit
    )


def _travelling(data: Dataset, settings: SyntheticSettings, random: np.random.RandomState) -> Dataset:
    """Each moving sensor starts at its place, and goes straight to one random place after another."""
    low, high = np.array(settings.bounds).T
    diagonal, position = float(np.linalg.norm(high - low)), data.sites.coordinates[data.sensor]
    stride = min(settings.stride or diagonal / _STRIDES, diagonal)
    typical = data.sites.coordinates.copy()
    for sensor, rows in runs(data.sensor):
        if sensor < len(data.ids) - settings.moving:
            continue
        corners, way = typical[[sensor]], np.zeros(1)
        while way[-1] < stride * len(rows):
            corners = np.vstack([corners, random.uniform(low, high, corners.shape)])
            way = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())
        position[rows] = np.column_stack(
            [np.interp(stride * np.arange(len(rows)), way, axis) for axis in corners.T]
        )
        typical[sensor] = position[rows[typical_row(position[rows], geographic=False)]]
    return replace(data, sites=Sites(typical, data.sites.axes), position=position)


def _distinct_places(data: Dataset) -> tuple[Sites, Indices]:
    """Those at which a truth is drawn, and that of each reading."""
    if data.position is None:
        return data.sites, data.sensor
    places, place = np.unique(data.position, axis=0, return_inverse=True)
    return Sites(places, data.sites.axes), place.ravel()


def true_field(data: Dataset, model: Model, field: Estimated) -> Vector | None:
    """What each row of the field estimates, where the readings were generated."""
    if data.truth is None or not len(field.points):
        return None
    if data.truth == _DRAWN:
        # A place that is asked about twice has one truth.
        places, place = np.unique(field.points.coordinates, axis=0, return_inverse=True)
        drawn = _drawn(model, _distinct_places(data)[0], Sites(places, data.sites.axes))[1]
        return model.transform.unbounded(drawn[place.ravel()])
    formula = Formula(data.truth)
    if field.time is not None or data.time is None or "t" not in formula.names:
        return _evaluated(formula, field.points, field.time)
    times = np.unique(data.time)
    times = times[:: len(times) // _TIMES + 1]
    return sum((_evaluated(formula, field.points, time) for time in times), np.zeros(1)) / len(times)


def _evaluated(formula: Formula, sites: Sites, time: Vector | None) -> Vector:
    values = sites.variables() if time is None else {**sites.variables(), "t": time}
    return np.broadcast_to(formula(values), len(sites)).astype(np.float64)


def _drawn(model: Model, sensors: Sites, points: Sites) -> tuple[Vector, Vector]:
    if (covariance := model.covariance()) is None or model.settings.time is not None:
        raise InputError(
            'synthetic.truth = "kernel" draws one map, so it needs [kernel] and noise.variance in full, and no [time].'
        )
    space = Space(sensors, covariance.anisotropy)
    return draw_field(covariance.kernel, space.positions(sensors), space.positions(points), _random(model, 1))


def _random(model: Model, *stream: int) -> np.random.RandomState:
    """Unlike numpy's newer generators, this one promises the same numbers in every version."""
    seed = model.settings.seed
    return np.random.RandomState([seed & 0xFFFFFFFF, seed >> 32, *stream])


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
