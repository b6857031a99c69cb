"""Puts the agents' answers together as one result. It only sorts and copies: the agents did the estimating."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...agents.blueprint import Blueprint
from ...agents.events import Report
from ...files.inputs.dataset import Dataset
from ...model.arrays import Indices
from ...model.field import AtPoints, AtSensors, Field
from ...model.geometry.sites import Sites
from ...transport.memory import Traffic
from ..result import Result, SensorTable, Summary
from ..time.assembly import with_time
from .areas import with_areas
from .blanks import blanked
from .cautions import advice_on_suspects, of_sensors, with_cautions
from .harvest import Harvest
from .reach import with_reach
from .scales import errors_of, on_scale


def assemble(
    blueprint: Blueprint,
    harvest: Harvest,
    traffic: Traffic,
    *,
    grid: tuple[int, ...] | None = None,
    data: Dataset | None = None,
    warnings: Sequence[str] = (),
    blank: Indices | None = None,
) -> Result:
    sensors = on_scale(_sensor_table(blueprint, harvest), blueprint.model.transform, harvest)
    field, counted = _field(blueprint, harvest), data and of_sensors(data, harvest.reports)
    summary = _summary(blueprint, harvest.reports, sensors, traffic, list(warnings))
    summary = summary.model_copy(update={"time": harvest.reports[0].estimate.time})
    summary = with_reach(summary, blueprint.model, sensors, field.points)
    if data is not None:
        summary = summary.model_copy(update={"unit": data.unit or None, "cleaned": dict(data.cleaned)})
    result = Result(
        field, sensors, summary, grid, data, roster=blueprint.roster, model=blueprint.model.settings
    )
    if summary.time is not None:
        result = with_time(result, blueprint, *harvest)
    result = with_areas(blanked(result, blank), blueprint, harvest.answers)
    return replace(
        result, summary=with_cautions(result.summary, blueprint.model.settings, counted, result.field)
    )


def _field(blueprint: Blueprint, harvest: Harvest) -> Field:
    sites, size = blueprint.roster.sites, sum(len(ask.rows) for ask, _ in harvest.answers)
    coordinates, values = np.empty((size, len(sites.axes))), np.empty((size, AtPoints.width()))
    covariates = {name: np.empty(size) for name in sites.covariates}
    for ask, answer in harvest.answers:
        if len(ask.rows):
            coordinates[ask.rows], values[ask.rows] = ask.coordinates, answer.at_points
            for name, column in covariates.items():
                column[ask.rows] = ask.covariates[name]
    return blueprint.model.field(Sites(coordinates, sites.axes, covariates), values)


def _sensor_table(blueprint: Blueprint, harvest: Harvest) -> SensorTable:
    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(report, name) for report in harvest.reports])

    order = np.argsort(joined("sensors"))
    sensors, count, average, z, score = (
        joined(name)[order] for name in ("sensors", "count", "average", "z", "score")
    )
    values = np.zeros((len(blueprint.roster.sensors), AtSensors.width()))
    local_z = np.zeros(len(values))
    local_z[sensors] = z
    for ask, answer in harvest.answers:
        values[ask.sensors] = answer.at_sensors.reshape(-1, AtSensors.width())
        if answer.local_z is not None:
            local_z[ask.sensors] = answer.local_z
    at = AtSensors.unpack(values[sensors])
    loo_variance = np.divide(1, at.precision, out=np.full(len(z), np.nan), where=at.precision > 0)
    return SensorTable(
        ids=tuple(blueprint.roster.sensors[sensor] for sensor in sensors.tolist()),
        sites=blueprint.roster.sites[sensors],
        count=count,
        average=average,
        mu=at.prior_mean,
        z_ml=z,
        mean=at.mean,
        std=at.std,
        loo_mean=average + local_z[sensors] * loo_variance,
        loo_std=np.sqrt(loo_variance),
        score=score,
        suspect=np.isin(sensors, joined("suspects")),
        used=~np.isin(sensors, joined("left_out")),
        error=errors_of(harvest, order),
    )


def _summary(
    blueprint: Blueprint, reports: list[Report], sensors: SensorTable, traffic: Traffic, warnings: list[str]
) -> Summary:
    roster, estimate = blueprint.roster, reports[0].estimate
    lost = [roster.agents[agent] for agent in estimate.lost_agents]
    lost_sensors = [
        roster.sensors[sensor] for agent in estimate.lost_agents for sensor in roster.owned[agent]
    ]
    suspects = [sensors.ids[row] for row in np.flatnonzero(sensors.suspect)]
    left_out = [sensors.ids[row] for row in np.flatnonzero(~sensors.used)]
    warnings += [each.text for each in estimate.notices]
    if lost:
        warnings.append(
            f"The answer is partial: it lacks the {len(lost_sensors):,} sensor(s) of agents that crashed or "
            f"were cut off: {listed(lost)}."
        )
    advice = advice_on_suspects(blueprint.model.settings, sensors)
    if left_out:
        warnings.append(f"Left out as suspect: sensor(s) {listed(left_out)}.{advice}")
    if kept := [sensors.ids[row] for row in np.flatnonzero(sensors.suspect & sensors.used)]:
        warnings.append(f"Suspect, far from what their neighbours predict: sensor(s) {listed(kept)}.{advice}")
    return Summary(
        converged=estimate.converged,
        hyperparameters=estimate.hyperparameters,
        standard_errors=estimate.standard_errors,
        kernel=estimate.kernel,
        noise=estimate.noise,
        fitted=list(estimate.fitted),
        scale=blueprint.model.settings.transform.scale,
        sensors_used=estimate.sensors_used,
        agents=len(roster.agents),
        partial=bool(lost),
        lost_agents=lost,
        lost_sensors=lost_sensors,
        suspects=suspects,
        left_out=left_out,
        rounds=max(report.rounds for report in reports),
        messages=traffic.messages,
        bytes=traffic.bytes,
        warnings=warnings,
        method=estimate.method,
        structure=estimate.structure,
    )


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10:,} more" if len(names) > 10 else "")
