"""Turns an agent's posterior into what its host sees."""

import numpy as np

from ..model.errors import InputError
from ..model.field import AtPoints, AtSensors
from ..model.geometry.sites import Sites
from ..model.notices.notice import as_notices
from ..model.observations import Observations
from ..protocols.estimate import Posterior
from ..protocols.network.membership import View
from ..protocols.prediction import predict
from .blueprint import Blueprint
from .events import Answer, Ask, Estimate, Report


def report(blueprint: Blueprint, view: View, posterior: Posterior, moments: Observations) -> Report:
    active = moments.count > 0
    sensors = blueprint.roster.owned[posterior.net.me][active]
    z = np.zeros(len(sensors))
    z[posterior.used] = posterior.fit.z
    return Report(
        estimate=_estimate(blueprint, view, posterior),
        rounds=posterior.rounds,
        sensors=sensors,
        count=moments.count[active].astype(np.int64),
        average=moments.average[active],
        z=z,
        score=posterior.score,
        suspects=sensors[posterior.suspect],
        left_out=sensors[~posterior.used],
    )


def _estimate(blueprint: Blueprint, view: View, posterior: Posterior) -> Estimate:
    fit, covariance, members = posterior.fit, posterior.nearby.covariance, posterior.net.mesh.members
    agents = len(blueprint.roster.agents)
    return Estimate(
        epoch=view.key,
        number=view.number,
        as_of=view.renewal.as_of,
        converged=fit.converged,
        hyperparameters=fit.values,
        standard_errors=fit.errors,
        kernel=covariance.kernel_keys(),
        noise={"variance": covariance.noise, "nugget": covariance.nugget},
        fitted=tuple(posterior.fitted),
        sensors_used=len(posterior.layout),
        lost_agents=() if len(members) == agents else tuple(sorted(set(range(agents)) - set(members))),
        notices=as_notices(posterior.warnings),
        method=posterior.method,
        structure=posterior.structure,
    )


async def answer(posterior: Posterior, ask: Ask) -> Answer:
    layout = posterior.layout
    points = points_of(ask, layout.sites)
    if ask.sensors.max(initial=0) >= len(layout.roster.sensors):
        raise InputError("the query names a sensor that is not in the roster.")
    places = np.minimum(np.searchsorted(layout.sensors, ask.sensors), len(layout) - 1)
    used = layout.sensors[places] == ask.sensors
    at_points, at_used, z_used = await predict(
        posterior, ask.request, points.followed_by(layout.roster.sites[ask.sensors[~used]]), places[used]
    )
    at_sensors, unused = np.zeros((len(used), AtSensors.width())), AtPoints.unpack(at_points[len(points) :])
    at_sensors[used] = at_used
    at_sensors[~used] = AtSensors(
        unused.prior_mean, unused.mean, unused.std, np.zeros(len(unused.std))
    ).pack()
    if not (np.isfinite(at_points).all() and np.isfinite(at_sensors).all()):
        raise InputError(
            "the mean is not finite at some of the points. Are they far outside the sensors' range?"
        )
    z = np.zeros(len(used))
    z[used] = z_used
    return Answer(
        request=ask.request,
        epoch=posterior.net.mailbox.epoch,
        at_points=at_points[: len(points)],
        at_sensors=at_sensors,
        local_z=None if posterior.method == "exact" else z,
    )


def points_of(ask: Ask, sensors: Sites) -> Sites:
    if not ask.coordinates.size:
        return sensors[:0]
    points = Sites.of(ask.coordinates, ask.covariates, geographic=sensors.geographic, what="points")
    if points.axes != sensors.axes:
        raise InputError(f"each point needs the coordinates {', '.join(sensors.axes)}.")
    for name in sensors.covariates:
        if name not in points.covariates:
            raise InputError(f'the mean needs the covariate "{name}" at each point.')
    return points
