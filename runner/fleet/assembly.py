"""Puts the agents' answers together as one result. It only sorts and copies: the agents did the estimating.

What no agent has said is NaN, and so an empty cell.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from ...agents.blueprint import Blueprint
from ...agents.events import Report
from ...files.inputs.dataset import Dataset
from ...files.inputs.synthetic import true_field
from ...model.arrays import Array, Indices, Vector
from ...model.cautions import about_map
from ...model.clock import Clock, iso
from ...model.field import BAND, AreaTable, AtAreas, AtCells, AtPoints, AtSensors, Field, Series
from ...model.geometry.sites import Sites
from ...model.mixed.rows import with_known
from ...model.notices import results as say
from ...model.notices.notice import Notice
from ...model.posterior.areas import in_readings_unit
from ...model.posterior.biases import Biases
from ...model.posterior.directions import turning
from ...model.transform import Transform, direction
from ...transport.memory import Traffic
from ..result import CalibrationTable, Result, SensorTable, Summary, SuspectSpan
from . import review
from .responses import Responses

_FEWEST_STEPS = {"offset": 1, "drift": 3, "offset_std": 1, "drift_std": 3}  # that tell each column


def assemble(
    blueprint: Blueprint,
    responses: Responses,
    traffic: Traffic,
    *,
    grid: tuple[int, ...] | None = None,
    data: Dataset | None = None,
    notices: Sequence[Notice] = (),
    blank: Indices | None = None,
) -> Result:
    """The result of a run, or of a replay.

    Args:
        blueprint: What all agents knew.
        responses: What they said.
        traffic: What crossed the links.
        grid: The number of points along each axis, where they are a grid.
        data: The readings, for their name, unit and span.
        notices: What was noticed before the agents started.
        blank: The points that lack a covariate. They keep their rows, with empty cells.
    """
    assembly = _Assembly(blueprint, responses)
    roster, estimate = blueprint.roster, responses.estimate
    model = blueprint.model.on_scale(Transform(estimate.transform))
    points, sensors = assembly.points(), assembly.sensor_table()
    field = assembly.field(points, blank)
    areas, of_areas = assembly.areas()
    of_readings = about_map(blueprint.model.settings.transform, estimate.histogram, field.mean)
    lost_agents = [roster.agents[agent] for agent in estimate.lost_agents]
    lost_sensors = [roster.sensors[one] for agent in estimate.lost_agents for one in roster.owned[agent]]
    notices = [*notices, *estimate.notices]
    if lost_agents:
        notices.append(say.partial_result(lost_agents, len(lost_sensors)))
    notices += review.of_reach(model, estimate, sensors.sites[sensors.used], points, data)
    notices += [*of_areas, *of_readings]
    hyperparameters, standard_errors = assembly.mean_parameters()
    truth = true_field(data, model, field) if data else None
    summary = Summary(
        converged=estimate.converged,
        hyperparameters=hyperparameters,
        standard_errors=standard_errors,
        kernel=estimate.kernel,
        noise=estimate.noise,
        fitted=list(estimate.fitted),
        scale=estimate.transform.scale,
        transform=estimate.transform.model_dump(exclude_defaults=True),
        sensors_used=estimate.sensors_used,
        agents=len(roster.agents),
        partial=bool(lost_agents),
        lost_agents=lost_agents,
        lost_sensors=lost_sensors,
        suspects=sensors.named(sensors.suspect),
        left_out=sensors.named(~sensors.used),
        rounds=max(report.rounds for report in responses.reports),
        messages=traffic.messages,
        bytes=traffic.bytes,
        warnings=[notice.text for notice in notices],
        notices=notices,
        unit=(data.unit or None) if data else None,
        cleaned=dict(data.cleaned) if data else {},
        span=_span(data, responses.reports),
        time=estimate.time,
        strays=assembly.suspect_spans(),
        events=list(estimate.events),
        calibrated=estimate.calibrated,
        calibration=estimate.calibration,
        method=estimate.method,
        structure=estimate.structure,
        seconds=traffic.seconds,
        **_against_truth(model.transform, field, truth),
    )
    return Result(
        field=field,
        sensors=sensors,
        summary=summary,
        grid=grid,
        data=data,
        steps=assembly.steps,
        series=assembly.series(),
        each_step=assembly.each_step,
        areas=areas,
        calibration=assembly.calibration(),
        roster=roster,
        model=model.settings,
        truth=truth,
    )


def assemble_field(blueprint: Blueprint, responses: Responses, points: Sites, blank: Indices | None) -> Field:
    """The field alone, from answers about these points."""
    return _Assembly(blueprint, responses).field(points, blank)


class _Assembly:
    """Makes each table of a result. One map is the case with no `steps`."""

    def __init__(self, blueprint: Blueprint, responses: Responses) -> None:
        self._roster, self._model = blueprint.roster, blueprint.model
        self._reports, self._answers = responses
        self._estimate = estimate = responses.estimate
        self._transform = Transform(estimate.transform)
        reported = np.concatenate([report.sensors for report in self._reports])
        self._order = np.argsort(reported)
        self._sensors = reported[self._order]
        self.each_step = any(ask.each_step for ask, _ in self._answers)
        self.steps: Vector | None = None
        if estimate.time is not None and estimate.steps is not None:
            self.steps = Clock.of(estimate.time).start(np.arange(*estimate.steps))

    def points(self) -> Sites:
        sites, size = self._roster.sites, sum(len(ask.rows) for ask, _ in self._answers)
        coordinates = np.empty((size, len(sites.axes)))
        covariates = {name: np.empty(size) for ask, _ in self._answers for name in ask.covariates}
        for ask, _ in self._answers:
            if len(ask.rows):
                coordinates[ask.rows] = ask.coordinates
                for name, column in covariates.items():
                    column[ask.rows] = ask.covariates[name]
        return Sites(coordinates, sites.axes, covariates)

    def field(self, points: Sites, blank: Indices | None) -> Field:
        steps = self.steps if self.each_step else None
        values = np.full((1 if steps is None else len(steps), len(points), AtPoints.width()), np.nan)
        for ask, answer in self._answers:
            given = answer.at_points if steps is None else answer.at_steps
            if given is not None and len(ask.rows):
                values[:, ask.rows] = given
        if blank is not None and len(points):
            values[:, blank] = np.nan
        if steps is None:
            return replace(self._transform.field(points, values[0]), time=self._own_steps(len(points)))
        repeated = points[np.tile(np.arange(len(points)), len(steps))]
        return replace(self._transform.field(repeated, values), time=np.repeat(steps, len(points)))

    def sensor_table(self) -> SensorTable:
        transform, sensors = self._transform, self._sensors
        average, z = self._reported("average"), self._reported("z")
        at = AtSensors.unpack(self._answered("at_sensors", AtSensors.width()))
        loo_variance = np.divide(1, at.precision, out=np.full(len(sensors), np.nan), where=at.precision > 0)
        (mean, std), loo_std = transform.moments(at.mean, at.std), np.sqrt(loo_variance)
        if transform.circular:
            vectors = np.hstack([report.vectors for report in self._reports if report.vectors is not None])
            north, east, north_z, east_z = vectors[:, self._order]
            north = north + self._in_own_tile("local_z", north_z) * loo_variance
            east = east + self._in_own_tile("east_z", east_z) * loo_variance
            loo_mean, loo_std = direction(north, east), turning(loo_std, np.hypot(north, east))
        else:
            solved, added = self._stand_ins()
            loo_std = np.sqrt(np.maximum(loo_variance - added, 0))
            loo_mean = solved + self._in_own_tile("local_z", z) * loo_variance
        error = np.nan_to_num(self._reported("error"))  # an agent whose readings have none reports none
        return SensorTable(
            ids=self._ids(sensors),
            sites=self._roster.sites[sensors],
            count=np.concatenate([report.count for report in self._reports])[self._order],
            average=transform.unbounded(average),
            mu=at.prior_mean,
            z_ml=z if self.steps is None else np.full(len(sensors), np.nan),
            mean=mean,
            std=std,
            loo_mean=loo_mean,
            loo_std=loo_std * np.nan_to_num(self._answered("spread", 1)[:, 0], nan=1.0),
            score=self._reported("score"),
            suspect=np.isin(sensors, np.concatenate([report.suspects for report in self._reports])),
            used=~np.isin(sensors, np.concatenate([report.left_out for report in self._reports])),
            error=error if error.any() else None,
            **self._biases(),
        )

    def calibration(self) -> CalibrationTable | None:
        """None if every sensor is taken as it reads."""
        ids, settings = self._ids(self._sensors), self._model.settings.calibration
        parts = [report.corrections for report in self._reports if report.corrections is not None]
        if not parts and not settings.known:
            return None
        table = with_known(settings, ids, np.vstack(parts)[self._order] if parts else None)
        return None if table is None else CalibrationTable(ids, *table.T)

    def series(self) -> Series | None:
        """It has rows for the sensors with no readings too."""
        if self.steps is None:
            return None
        parts = [(ask.sensors, got.at_cells) for ask, got in self._answers if got.at_cells is not None]
        sensors = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *(asked for asked, _ in parts)]))
        values = np.empty((AtCells.width(), len(sensors), len(self.steps)))
        for asked, cells in parts:
            values[:, np.searchsorted(sensors, asked)] = np.moveaxis(cells, -1, 0)
        cells, transform = AtCells(*values), self._transform
        mean, std = transform.moments(cells.mean.copy(), cells.std.copy())
        level = cells.filled.copy()  # so that the result does not hold on to the whole table
        lower, upper = transform.band(cells.filled, cells.filled_std)
        return Series(
            ids=self._ids(sensors),
            sites=self._roster.sites[sensors],
            time=self.steps,
            count=cells.count.astype(np.int64),
            average=np.where(cells.count > 0, transform.unbounded(cells.average), np.nan),
            mean=mean,
            std=std,
            filled=transform.moments(level, cells.filled_std).mean,
            filled_median=transform.back(level),
            filled_level=level,
            filled_level_std=cells.filled_std.copy(),
            filled_lower=lower,
            filled_upper=upper,
            strayed=cells.strayed > 0,
        )

    def areas(self) -> tuple[AreaTable | None, list[Notice]]:
        asked = [
            (ask.areas, got.at_areas) for ask, got in self._answers if ask.areas and got.at_areas is not None
        ]
        if not asked:
            return None, []
        order = np.argsort(np.concatenate([areas.rows for areas, _ in asked]))
        names = [name for areas, _ in asked for name in areas.names]
        covered = np.concatenate([areas.covered for areas, _ in asked])
        steps = 1 if self.steps is None else len(self.steps)
        values = np.full((len(names), steps, AtAreas.width()), np.nan)
        values[covered > 0] = np.concatenate([at.reshape(-1, steps, AtAreas.width()) for _, at in asked])
        names, covered, values = [names[row] for row in order], covered[order], values[order]
        at = AtAreas.unpack(values.swapaxes(0, 1))
        time = None if self.steps is None else self.steps.repeat(len(names))
        table = AreaTable(tuple(names) * steps, *in_readings_unit(self._transform, at.mean, at.std), time)
        return table, review.of_areas(names, AtAreas.unpack(np.median(values, axis=1)), covered)

    def suspect_spans(self) -> list[SuspectSpan]:
        given = [report.strays.reshape(-1, 3) for report in self._reports if report.strays is not None]
        return [
            SuspectSpan(sensor=self._roster.sensors[int(one)], start=iso(start), end=iso(end))
            for one, start, end in sorted(row for each in given for row in each.tolist())
        ]

    def mean_parameters(self) -> tuple[dict[str, float], dict[str, float | None]]:
        """γ and its standard errors. Over time they come with the answers, since the smoother finds them."""
        given = [answer.gamma for _, answer in self._answers if answer.gamma is not None]
        if not given:
            return self._estimate.hyperparameters, self._estimate.standard_errors
        names, (values, errors) = list(self._estimate.hyperparameters), given[-1].tolist()
        determined = [error if error >= 0 else None for error in errors]
        return dict(zip(names, values, strict=True)), dict(zip(names, determined, strict=True))

    def _own_steps(self, points: int) -> Vector | None:
        """Each point's step: that of its own time, or else that of the last reading."""
        if self.steps is None or (section := self._estimate.time) is None:
            return None
        clock = Clock.of(section)
        time = np.full(points, self.steps[-1 - clock.steps_in(section["ahead"])])
        for ask, _ in self._answers:
            if ask.times is not None:
                time[ask.rows] = clock.start(clock.number(ask.times))
        return time

    def _biases(self) -> dict[str, Vector]:
        if self.steps is None:
            return {}
        found = Biases.unpack(self._answered("biases", Biases.width()))
        return {
            name: np.where(found.steps >= fewest, getattr(found, name), np.nan)
            for name, fewest in _FEWEST_STEPS.items()
        }

    def _stand_ins(self) -> Array:
        """The averages that the solver took, and the variance that it added to them for being censored."""
        parts = [
            np.array([report.average, 0 * report.average]) if report.stand_in is None else report.stand_in
            for report in self._reports
        ]
        return np.hstack(parts)[:, self._order]

    def _in_own_tile(self, name: str, z: Vector) -> Vector:
        """In the neighbour form a sensor's precision is that of its tile, and so is the z that goes with it."""
        local = self._answered(name, 1)[:, 0]
        return np.where(np.isnan(local), z, local)

    def _reported(self, name: str) -> Vector:
        """A column of the reports, in the order of the table."""
        parts = [(getattr(report, name), len(report.sensors)) for report in self._reports]
        columns = [np.full(size, np.nan) if column is None else column for column, size in parts]
        return np.concatenate(columns)[self._order]

    def _answered(self, name: str, width: int) -> Array:
        """A table of the answers about sensors, in the order of the table."""
        values = np.full((len(self._roster.sensors), width), np.nan)
        for ask, answer in self._answers:
            if (given := getattr(answer, name)) is not None:
                values[ask.sensors] = given.reshape(-1, width)
        return values[self._sensors]

    def _ids(self, sensors: Indices) -> tuple[str, ...]:
        return tuple(self._roster.sensors[sensor] for sensor in sensors.tolist())


def _against_truth(transform: Transform, field: Field, truth: Vector | None) -> dict[str, Any]:
    if truth is None or not (known := np.isfinite(truth + field.mean)).any():
        return {}
    error = transform.difference(field.mean, truth)
    inside = (
        np.abs(error) <= BAND * field.std
        if transform.circular
        else (field.lower <= truth) & (truth <= field.upper)
    )
    return {"rmse": float(np.sqrt(np.mean(error[known] ** 2))), "coverage": float(inside[known].mean())}


def _span(data: Dataset | None, reports: list[Report]) -> tuple[str, str] | None:
    """The times of the first and the last reading, without those of sensors that were lost."""
    if data is None or data.time is None:
        return None
    time = data.time[np.isin(data.sensor, np.concatenate([report.sensors for report in reports]))]
    return (_to_the_second(time.min()), _to_the_second(time.max())) if len(time) else None


def _to_the_second(seconds: float) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(np.clip(seconds, -6e10, 2.5e11)))
    return moment.isoformat(timespec="seconds").replace("+00:00", "Z")
