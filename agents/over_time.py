"""What a host sees of an estimate over time: the report, and the answers."""

from typing import Any

import numpy as np

from ..model import limits
from ..model.arrays import Array, Matrix, Vector
from ..model.covariance.kernels import Family
from ..model.errors import InputError
from ..model.field import AtSensors
from ..model.notices.notice import as_notices
from ..model.observations import Observations
from ..model.time.cells import Clock
from ..model.time.readout import Gamma
from ..model.time.series import AtCells
from ..model.time.strays import spans
from ..protocols.fit.linear_mean import undetermined
from ..protocols.network.membership import View
from ..protocols.network.neighbourhood import Neighbourhood
from ..protocols.time.estimate import Chronicle, estimate_over_time
from ..protocols.time.smoothing import Question, answer_question
from .answers import points_of
from .blueprint import Blueprint
from .events import Answer, Ask, Estimate, Report


async def map_steps(
    net: Neighbourhood, blueprint: Blueprint, view: View, history: Observations
) -> tuple[Chronicle, Report]:
    chronicle = await estimate_over_time(net, blueprint.model, history)
    history, (score, strayed) = chronicle.history, chronicle.verdict
    sensors = chronicle.net.layout.sensors[chronicle.net.own]

    def total(terms: Array) -> Vector:
        return np.bincount(history.sensor, terms, len(sensors)).astype(np.float64)

    count, trusted = total(history.count), total((~strayed).astype(np.float64))
    worst = np.lexsort((np.abs(score), history.sensor))[np.cumsum(np.bincount(history.sensor)) - 1]
    found = spans(history.sensor, history.step, strayed)
    return chronicle, Report(
        estimate=_estimate(blueprint, view, chronicle),
        rounds=chronicle.rounds,
        sensors=sensors,
        count=count.astype(np.int64),
        average=total(history.count * history.average) / count,
        z=np.zeros(len(sensors)),
        score=score[worst],
        suspects=sensors[np.unique(found[:, 0])],
        left_out=sensors[(trusted == 0) & blueprint.model.settings.suspects.leave_out],
        strays=np.column_stack([sensors[found[:, 0]], Clock(chronicle.law.step).start(found[:, 1:])])
        .ravel()
        .astype(np.float64),
    )


def _estimate(blueprint: Blueprint, view: View, chronicle: Chronicle) -> Estimate:
    """The mean's parameters are the first guess. Answers give the exact ones."""
    law, fit, net, settings = chronicle.law, chronicle.fit, chronicle.net, blueprint.model.settings
    assert settings.time is not None
    kernel: dict[str, Any] = {}
    for term in sorted(fit.terms, key=lambda term: term.variance):
        if isinstance(term.space, Family):
            kernel = {"family": term.space.name, "variance": term.variance, "support": term.support}
    warnings = list(fit.warnings)
    if len(net.layout) == 1:
        warnings.append("Only one sensor has readings, so the estimate says little about other places.")
    if not law.mean.determined.all():
        warnings.append(undetermined(law.mean, len(net.layout)))
    values = law.mean.to_user @ (law.gamma + law.level * law.mean.constant)
    return Estimate(
        epoch=view.key,
        number=view.number,
        as_of=view.renewal.as_of,
        converged=True,
        hyperparameters=dict(zip(law.mean.names, values.tolist(), strict=True)),
        standard_errors={},
        kernel=kernel,
        noise={"variance": law.noise, "nugget": settings.noise.nugget or 0.0},
        fitted=tuple(fit.fitted),
        sensors_used=len(net.layout),
        lost_agents=tuple(sorted(set(range(len(blueprint.roster.agents))) - set(net.mesh.members))),
        notices=as_notices(warnings),
        time={
            "step": law.step,
            "ahead": settings.time.ahead,
            "terms": [term.described() for term in fit.terms],
        },
        steps=(chronicle.steps.start, chronicle.steps.stop),
        method="exact" if chronicle.patches.exact else "neighbours",
    )


async def answer_over_time(chronicle: Chronicle, ask: Ask) -> Answer:
    """Points with no times are answered at the last step that has readings, and if asked, at every step."""
    roster, law, last = chronicle.net.layout.roster, chronicle.law, len(chronicle.timeline) - 1
    points = points_of(ask, roster.sites)
    if ask.sensors.max(initial=0) >= len(roster.sensors):
        raise InputError("the query names a sensor that is not in the roster.")
    if ask.times is not None and (ask.each_step or ask.times.shape != (len(points),)):
        raise InputError("the query needs one time for each point, or none.")
    rows = (len(points) * ask.each_step + len(ask.sensors)) * len(chronicle.steps)
    limits.require(rows, limits.FIELD_ROWS, "rows in one answer", "Ask for fewer places at a time.")
    steps = (
        np.full(len(points), chronicle.steps[last])
        if ask.times is None
        else Clock(law.step).number(ask.times)
    )
    none = points[:0], steps[:0]
    question = (
        Question(*none, points, ask.sensors)
        if ask.each_step
        else Question(points, steps, none[0], ask.sensors)
    )
    found = await answer_question(chronicle, ask.request, question)
    if not all(np.isfinite(each).all() for each in (found.at_moments, found.at_points, found.at_cells)):
        raise InputError(
            "the mean is not finite at some of the points. Are they far outside the sensors' range?"
        )
    cells = AtCells(*np.moveaxis(found.at_cells[:, : last + 1], -1, 0))
    usual_std = np.sqrt(np.square(cells.std).mean(axis=1))
    return Answer(
        request=ask.request,
        epoch=chronicle.net.mailbox.epoch,
        at_points=found.at_points[last].copy() if ask.each_step else found.at_moments,
        at_sensors=AtSensors(found.prior_mean, cells.mean.mean(axis=1), usual_std, 0 * usual_std).pack(),
        at_steps=found.at_points if found.at_points.size else None,
        at_cells=found.at_cells if len(ask.sensors) else None,
        biases=found.biases if len(ask.sensors) else None,
        gamma=_in_users_units(chronicle, found.parameters),
    )


def _in_users_units(chronicle: Chronicle, parameters: Gamma | None) -> Matrix | None:
    """The mean's parameters, and under them their standard errors: −1 where the layout leaves one open."""
    law, mean = chronicle.law, chronicle.law.mean
    if parameters is None or not mean.names:
        return None
    errors = np.sqrt(np.abs(np.einsum("ij,ij->i", mean.to_user @ parameters.covariance, mean.to_user)))
    values = mean.to_user @ (law.gamma + parameters.mean + law.level * mean.constant)
    return np.array([values, np.where(mean.determined, errors, -1)])
