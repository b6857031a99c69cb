"""A posterior as plain numbers, so that it can leave its agents: for a fitted field that the user keeps.

Hosts read it off their agents after a run. It travels in no message between agents.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np

from ..model.arrays import Array
from ..model.geometry.sites import Sites
from ..model.kernels import Covariance
from ..model.layout import Layout
from ..model.means.changing import ChangingPrior
from ..model.means.linear import LINEAR_KINDS, LinearMean, LinearPrior, Prior
from ..model.means.nonlinear import ExplicitPrior, Parameters
from ..model.means.tensor import TensorPrior, TensorSpline
from ..model.model import Model
from ..model.plugins import ImplicitMean
from ..model.posterior.directions import Directions
from ..model.posterior.kriging import Kriging, SensorParts
from ..model.posterior.posterior import Posterior
from ..model.posterior.process import SpaceTimeModel
from ..model.posterior.smoothing import Smoothing
from ..model.posterior.widening import Widening
from ..model.schema import Floats, Integers, Record
from .estimate import Solution, patches_of
from .fit.mean_over_time import expression_over_time
from .fit.nonlinear_mean import explicit_expression

if TYPE_CHECKING:
    from ..model.mixed.kriging import RowKriging


class MeanNumbers(Record):
    """What the ML step found of the mean. The rest follows from the settings and the layout."""

    gamma: Floats
    level: float = 0.0
    covariates: tuple[str, ...] = ()  # of a linear mean, with the candidates that it took
    origin: int = 0  # this and the root are those of a `ChangingPrior`
    root: Floats | None = None


class BandNumbers(Record):
    """A `Widening`."""

    gap: float
    by_distance: Floats
    local: bool
    of_a_reading: float


class KrigingNumbers(Record):
    mean: MeanNumbers
    band: BandNumbers | None
    method: Literal["exact", "neighbours"]
    of_gamma: Floats
    weights: int  # this and `carried` count columns of `SensorParts`
    carried: int


class SmoothingNumbers(Record):
    mean: MeanNumbers
    band: BandNumbers | None
    recorded: tuple[int, int]
    ahead: int
    follows: bool


class DirectionsNumbers(Record):
    along: KrigingNumbers
    across: KrigingNumbers
    axis: float
    gain: float


class MixedNumbers(Record):
    """The rows of a mixed network, and its `LinearFit`."""

    sensor: Integers
    of_class: Integers
    first: int
    step: Integers  # counted from the first
    coordinates: Floats
    covariates: dict[str, Floats]
    units: tuple[Floats, Floats, Floats, Floats]
    calibration: dict[str, Any]
    gammas: Floats
    of_gamma: Floats
    of_gains: Floats
    exact: bool


class Handover(Record):
    """The posterior but for its covariance, and what it fetches of some of its sensors."""

    solver: KrigingNumbers | SmoothingNumbers | DirectionsNumbers | MixedNumbers
    sensors: Integers  # all that it uses, by their places in the roster
    told: (
        Integers  # those that `rows` are of, by their places among `sensors`, or among a mixed network's rows
    )
    rows: Floats


def hand_over(solutions: Sequence[Solution]) -> Handover:
    """Of some agents of one epoch."""
    posterior, owners = solutions[0].posterior, [each for each in solutions if len(each.net.own)]
    rows = [each.part(np.arange(len(each.net.own))) for each in owners]
    return Handover(
        solver=_solver_numbers(posterior),
        sensors=posterior.layout.sensors,
        told=np.concatenate([np.zeros(0, dtype=np.int64), *(each.net.own for each in owners)]),
        rows=np.concatenate([np.zeros((0, *posterior.row)), *rows]),
    )


def joined(handovers: Sequence[Handover]) -> Handover | None:
    """With a row for each sensor, in order. None if some are missing, as when a process has just died."""
    if not handovers:
        return None
    told = np.concatenate([each.told for each in handovers])
    order, solver = np.argsort(told), handovers[0].solver
    whole = solver.sensor if isinstance(solver, MixedNumbers) else handovers[0].sensors
    if not np.array_equal(told[order], np.arange(len(whole))):
        return None
    rows: Array = np.concatenate([each.rows for each in handovers])[order]
    return handovers[0].model_copy(update={"told": told[order], "rows": rows})


def restore(handover: Handover, layout: Layout, model: Model, covariance: Covariance) -> Posterior:
    """The posterior that was handed over. `layout` is that of `handover.sensors`."""
    solver = handover.solver
    if isinstance(solver, KrigingNumbers):
        return _kriging(solver, layout, model, covariance)
    if isinstance(solver, SmoothingNumbers):
        return _smoothing(solver, layout, model, covariance)
    if isinstance(solver, MixedNumbers):
        return _mixed(solver, layout, model, covariance)
    along, across = (_kriging(part, layout, model, covariance) for part in (solver.along, solver.across))
    return Directions(along, across, solver.axis, solver.gain)


def _solver_numbers(
    posterior: Posterior,
) -> KrigingNumbers | SmoothingNumbers | DirectionsNumbers | MixedNumbers:
    if isinstance(posterior, Directions):
        along, across = map(_kriging_numbers, posterior.parts)
        return DirectionsNumbers(along=along, across=across, axis=posterior.axis, gain=posterior.gain)
    if isinstance(posterior, Kriging):
        return _kriging_numbers(posterior)
    if not isinstance(posterior, Smoothing):
        return _mixed_numbers(cast("RowKriging", posterior))
    return SmoothingNumbers(
        mean=_mean_numbers(posterior.model.prior),
        band=_band_numbers(posterior),
        recorded=(posterior.recorded.start, posterior.recorded.stop),
        ahead=len(posterior.steps) - len(posterior.recorded),
        follows=posterior.model.follows,
    )


def _kriging_numbers(posterior: Posterior) -> KrigingNumbers:
    assert isinstance(posterior, Kriging)
    return KrigingNumbers(
        mean=_mean_numbers(posterior.prior),
        band=_band_numbers(posterior),
        method=posterior.method,
        of_gamma=posterior.of_gamma,
        weights=posterior.weights,
        carried=posterior.carried,
    )


def _mixed_numbers(posterior: "RowKriging") -> MixedNumbers:
    solved, rows = posterior.solved, posterior.around.rows
    return MixedNumbers(
        sensor=rows.sensor,
        of_class=rows.of_class,
        first=int(rows.steps[0]),
        step=rows.step - rows.steps[0],
        coordinates=rows.sites.coordinates,
        covariates=dict(rows.sites.covariates),
        units=solved.regression.units,
        calibration=solved.regression.covariance.joined_keys(),
        gammas=solved.gammas,
        of_gamma=solved.of_gamma,
        of_gains=solved.of_gains,
        exact=posterior.method == "exact",
    )


def _band_numbers(posterior: Posterior) -> BandNumbers | None:
    return None if posterior.widening is None else BandNumbers(**vars(posterior.widening))


def _mean_numbers(prior: Prior | ChangingPrior) -> MeanNumbers:
    if isinstance(prior, LinearPrior):
        return MeanNumbers(gamma=prior.gamma, level=prior.level, covariates=prior.mean.covariates)
    if isinstance(prior, TensorPrior):
        return MeanNumbers(gamma=prior.gamma, level=prior.level)
    if isinstance(prior, ChangingPrior):
        return MeanNumbers(gamma=prior.gamma, origin=prior.origin, root=prior.root)
    return MeanNumbers(gamma=getattr(prior, "gamma", np.zeros(0)))  # an interpolated mean needs none


def _kriging(numbers: KrigingNumbers, layout: Layout, model: Model, covariance: Covariance) -> Posterior:
    none = np.zeros(0)
    widths = SensorParts(none, none, np.zeros((0, numbers.weights)), np.zeros((0, numbers.carried)))
    prior = _prior(numbers.mean, layout, model)
    posterior = Kriging(layout, covariance, numbers.method, prior, numbers.of_gamma, widths)
    return posterior.calibrated(numbers.band and Widening(**dict(numbers.band)))


def _smoothing(numbers: SmoothingNumbers, layout: Layout, model: Model, covariance: Covariance) -> Posterior:
    settings, mean, recorded = model.settings, numbers.mean, range(*numbers.recorded)
    assert settings.time is not None and settings.time.step is not None
    if mean.root is None:
        prior = _linear_prior(mean, layout, model)
    else:
        parameters = Parameters(settings.mean.parameters)
        expression = expression_over_time(layout, model, parameters, rough=False)
        prior = ChangingPrior(expression, parameters, mean.origin, mean.gamma, mean.root)
    whole = SpaceTimeModel(covariance, prior, layout.space, settings.time.step, len(layout))
    posterior = Smoothing(
        layout,
        replace(whole, follows=numbers.follows),
        patches_of(layout, model, len(recorded) + numbers.ahead),
        recorded,
        ahead=numbers.ahead,
        leave_out=settings.suspects.leave_out,
    )
    return posterior.calibrated(numbers.band and Widening(**dict(numbers.band)))


def _mixed(numbers: MixedNumbers, layout: Layout, model: Model, field: Covariance) -> Posterior:
    # Most nodes do without these.
    from ..model.mixed.kriging import RowKriging
    from ..model.mixed.linear_fit import LinearFit
    from ..model.mixed.regression import Regression, Units
    from ..model.mixed.rows import MixedRows, Surroundings

    sites = Sites(numbers.coordinates, layout.sites.axes, numbers.covariates)
    rows = MixedRows(numbers.sensor, numbers.of_class, numbers.first + numbers.step, sites)
    covariance = replace(model.covariance_of({}, {}, None, numbers.calibration), anisotropy=field.anisotropy)
    around = Surroundings(rows, covariance.anisotropy, layout.seed)
    regression = Regression(around, model.settings, Units(*numbers.units), covariance, numbers.exact)
    return RowKriging(layout, LinearFit(regression, numbers.gammas, numbers.of_gamma, numbers.of_gains))


def _prior(numbers: MeanNumbers, layout: Layout, model: Model) -> Prior:
    settings = model.settings.mean
    if settings.knots_per_axis is not None:
        return TensorPrior(TensorSpline(settings, layout.sites), numbers.gamma, numbers.level)
    if settings.kind in LINEAR_KINDS:
        return _linear_prior(numbers, layout, model)
    parameters = Parameters(settings.parameters)
    if settings.mesh != "sensors" and not isinstance(model.mean_plugin(), ImplicitMean):
        expression = explicit_expression(layout, model, parameters, rough=False)
        return ExplicitPrior(expression, parameters, numbers.gamma)
    from .fit.implicit_mean import implicit_prior  # 9 MB, which most nodes do without

    return implicit_prior(layout, settings, parameters, numbers.gamma)


def _linear_prior(numbers: MeanNumbers, layout: Layout, model: Model) -> LinearPrior:
    settings = model.settings.mean.model_copy(update={"covariates": numbers.covariates})
    return LinearPrior(LinearMean(settings, layout.sites), numbers.gamma, numbers.level)
