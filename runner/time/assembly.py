"""Adds the steps, the series and the spans of suspects to a result. It only sorts and copies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...agents.blueprint import Blueprint
from ...agents.events import Answer, Ask, Report
from ...model.arrays import Array, Vector
from ...model.field import AtPoints, Field
from ...model.time.biases import Biases
from ...model.time.cells import Clock, iso
from ...model.time.series import AtCells, Series
from ..result import Result, SensorTable, Stray, Summary

Answers = Sequence[tuple[Ask, Answer]]
_NAMED = 5  # spans in a warning


def with_time(result: Result, blueprint: Blueprint, reports: list[Report], answers: Answers) -> Result:
    """`result` has a row of the field for each point."""
    estimate = reports[0].estimate
    assert estimate.time is not None and estimate.steps is not None
    clock = Clock(estimate.time["step"])
    steps = clock.start(np.arange(*estimate.steps))
    each_step = any(ask.each_step for ask, _ in answers)
    if each_step:
        field = _at_each_step(result.field, blueprint, answers, steps)
    else:
        time = np.full(len(result.field.points), steps[-1 - clock.steps_in(estimate.time["ahead"])])
        for ask, _ in answers:
            if ask.times is not None:
                time[ask.rows] = clock.start(clock.number(ask.times))
        field = replace(result.field, time=time)
    return replace(
        result,
        field=field,
        sensors=_with_biases(result.sensors, blueprint, reports, answers),
        summary=_summary(result.summary, blueprint, reports, answers),
        steps=steps,
        series=_series(blueprint, answers, steps),
        each_step=each_step,
    )


def _at_each_step(last: Field, blueprint: Blueprint, answers: Answers, steps: Vector) -> Field:
    size = len(last.points)
    values = np.full((len(steps), size, AtPoints.width()), np.nan)
    for ask, answer in answers:
        if answer.at_steps is not None:
            values[:, ask.rows] = answer.at_steps
    field = blueprint.model.field(last.points[np.tile(np.arange(size), len(steps))], values)
    return replace(field, time=np.repeat(steps, size))


def _series(blueprint: Blueprint, answers: Answers, steps: Vector) -> Series:
    parts = [(ask.sensors, answer.at_cells) for ask, answer in answers if answer.at_cells is not None]
    sensors = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *(sensors for sensors, _ in parts)]))
    values = np.empty((AtCells.width(), len(sensors), len(steps)))
    for asked, cells in parts:
        values[:, np.searchsorted(sensors, asked)] = np.moveaxis(cells, -1, 0)
    cells, transform = AtCells(*values), blueprint.model.transform
    lower, upper = transform.band(cells.filled, cells.filled_std)
    return Series(
        ids=tuple(blueprint.roster.sensors[sensor] for sensor in sensors.tolist()),
        sites=blueprint.roster.sites[sensors],
        time=steps,
        count=cells.count.astype(np.int64),
        average=np.where(cells.count > 0, transform.unbounded(cells.average), np.nan),
        mean=transform.back(cells.mean.copy()),
        std=cells.std.copy(),
        filled=transform.back(cells.filled.copy()),
        filled_lower=lower,
        filled_upper=upper,
        strayed=cells.strayed > 0,
    )


def _with_biases(
    table: SensorTable, blueprint: Blueprint, reports: list[Report], answers: Answers
) -> SensorTable:
    biases = np.zeros((len(blueprint.roster.sensors), Biases.width()))
    for ask, answer in answers:
        if answer.biases is not None:
            biases[ask.sensors] = answer.biases
    found = Biases.unpack(biases[np.sort(np.concatenate([report.sensors for report in reports]))])
    fewest = {"offset": 1, "drift": 3, "offset_std": 1, "drift_std": 3}
    columns = {
        name: np.where(found.steps < steps, np.nan, getattr(found, name)) for name, steps in fewest.items()
    }
    return replace(table, z_ml=np.full(len(found.steps), np.nan), **columns)


def _summary(summary: Summary, blueprint: Blueprint, reports: list[Report], answers: Answers) -> Summary:
    rows: Array = np.concatenate([np.zeros(0), *(each.strays for each in reports if each.strays is not None)])
    strays = [
        Stray(sensor=blueprint.roster.sensors[int(sensor)], start=iso(start), end=iso(end))
        for sensor, start, end in sorted(rows.reshape(-1, 3).tolist())
    ]
    # The warnings of one map speak of whole sensors.
    warnings = [each for each in summary.warnings if not each.startswith(("Suspect,", "Left out as suspect"))]
    if strays:
        warnings.append(_of_strays(rows.reshape(-1, 3), blueprint))
    update: dict[str, object] = {"strays": strays, "warnings": warnings}
    for _, answer in answers:
        if answer.gamma is not None:
            names, (values, errors) = list(summary.hyperparameters), answer.gamma.tolist()
            update["hyperparameters"] = dict(zip(names, values, strict=True))
            update["standard_errors"] = {
                name: e if e >= 0 else None for name, e in zip(names, errors, strict=True)
            }
    return summary.model_copy(update=update)


def _of_strays(spans: Array, blueprint: Blueprint) -> str:
    longest = sorted(spans.tolist(), key=lambda span: (span[1] - span[2], span))[:_NAMED]
    named = "; ".join(
        f"sensor {blueprint.roster.sensors[int(sensor)]} from {iso(start)} to {iso(end)}"
        for sensor, start, end in longest
    )
    if len(spans) > _NAMED:
        named += f"; and {len(spans) - _NAMED:,} shorter spans, in summary.json"
    if blueprint.model.settings.suspects.leave_out:
        return f"Left out as suspect, stuck or far from what the neighbours predict: {named}."
    return (
        f"Suspect, stuck or far from what the neighbours predict: {named}. If these are faults and not local "
        "events, set suspects.leave_out = true to estimate without them."
    )
