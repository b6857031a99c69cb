"""The ML step: fits the mean, and with it whatever the user left out of the kernel and the noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.arrays import Mask, Vector
from ...model.fitting.guesses import printed
from ...model.geometry.distances import spacing
from ...model.kernels import FAMILIES, Term, nugget_term
from ...model.means.linear import LINEAR_KINDS
from ...model.means.nonlinear import Parameters
from ...model.model import Model, count_starts
from ...model.observations import Observations
from ...model.plugins import ImplicitMean
from ..network.neighbourhood import Neighbourhood
from ..solve.system import LocalSystem, build_system
from .covariance import FEWEST, FittedCovariance, fit_covariance
from .covariates import select_covariates
from .fitted_mean import FittedMean
from .linear_mean import fit_linear_mean, linear_mean
from .nonlinear_mean import EvaluatedMean, Problem, fit_nonlinear_mean
from .spline_mean import fit_tensor_spline

_COLUMNS = 40  # of a basis in the likelihood, at most: each candidate's sum grows with their square
_OVERSTATED = 2.0  # times what the sensors show, from which on a fitted noise is not believed


class FittedModel(NamedTuple):
    kernel: FittedCovariance
    system: LocalSystem
    mean: FittedMean


async def fit_model(
    net: Neighbourhood, model: Model, moments: Observations, level: float, hint: dict[str, float]
) -> FittedModel:
    """A linear mean drops out of the restricted likelihood. Any other takes turns with the kernel."""
    model, said, fitted = await select_covariates(net, model, moments, level, hint)
    settings, average, sensors = model.settings.mean, moments.average, len(net.layout)

    async def finish(kernel: FittedCovariance) -> FittedModel:
        system = await build_system(net, model, kernel.covariance, moments)
        kernel = kernel._replace(notices=said + kernel.notices)
        return FittedModel(kernel, system, await fit_mean(net, system, model, average, level, hint))

    if fitted is not None:
        return await finish(fitted)
    if (given := model.covariance()) is not None:
        return await finish(FittedCovariance(given, [], [], {}))
    if settings.kind in LINEAR_KINDS and settings.knots_per_axis is None:
        mean = linear_mean(net, settings)
        if len(mean.names) <= max(1, min(_COLUMNS, sensors - FEWEST)):
            basis = mean.basis(net.layout.sites[net.own])
            response = average - level if mean.names else average
            return await finish(await fit_covariance(net, model, moments, basis, response, hint))

    constant = np.ones((len(average), 1))
    first = await finish(await fit_covariance(net, model, moments, constant, average - level, {}))
    parameters = first.mean.jacobian.shape[1]
    if sensors < (parameters + FEWEST if parameters <= _COLUMNS else 4 * parameters):
        return first  # the mean follows the sensors so closely that its residual says little
    kernel = await refit_on_residual(net, model, moments, first.mean, np.full(len(average), True), hint)
    del first  # a large network's system takes much memory
    return await finish(kernel)


async def with_sharp_edge(
    net: Neighbourhood, fitted: FittedModel, errors: Vector, ordinary: Mask
) -> FittedCovariance | None:
    """If the noise that was found is far more than the `ordinary` rows show, its excess as a short term of the field.

    Their `errors` are their differences from what their witnesses predict, and so hold all their noise. A kernel that
    is the same everywhere takes an event's sharp edge for noise, and then follows neither the event nor the rest.
    """
    covariance, keys = fitted.kernel.covariance, fitted.kernel.fitted
    if not {"kernel.family", "noise.variance"} <= {*keys} or len(covariance.kernel.terms) != 1:
        return None
    own = [np.count_nonzero(ordinary), np.square(errors[ordinary]).sum(), fitted.system.noise[ordinary].sum()]
    count, shown, claimed = (await net.sum(np.array(own, dtype=np.float64))).tolist()
    noise, nugget = covariance.noise, covariance.nugget
    excess = min((claimed - shown) / max(round(count), 1), nugget if "noise.nugget" in keys else noise)
    if not 0 < _OVERSTATED * shown < claimed or not excess:
        return None
    if "noise.nugget" in keys:
        nugget = printed(nugget - excess)
    else:
        noise = printed(noise - excess)
    first, gap = covariance.kernel.terms[0], spacing(fitted.system.nearby.tree, 1)
    edge = Term(printed(excess), FAMILIES["spherical"], printed(min(gap or first.range, first.range / 2)))
    covariance = replace(covariance, terms=(first, edge, nugget_term(nugget)), noise=noise)
    return fitted.kernel._replace(covariance=covariance, fitted=[*keys, "kernel.second"])


async def refit_on_residual(
    net: Neighbourhood,
    model: Model,
    moments: Observations,
    fit: FittedMean,
    keep: Mask,
    hint: dict[str, float],
) -> FittedCovariance:
    """The covariance of x̄ − μ at the own sensors that are kept, with the mean linearised about its fit."""
    basis = fit.jacobian if 0 < fit.jacobian.shape[1] <= _COLUMNS else np.ones((len(keep), 1))
    return await fit_covariance(
        net, model, moments.where(keep), basis[keep], (moments.average - fit.mu)[keep], hint
    )


async def fit_mean(
    net: Neighbourhood,
    system: LocalSystem,
    model: Model,
    average: Vector,
    level: float,
    hint: dict[str, float],
) -> FittedMean:
    """The fit that suits the kind of mean.

    `level` is the mean of all sensors' averages. `hint` holds an earlier γ as "mean.NAME", and its `memory`.
    """
    settings = model.settings.mean
    if settings.knots_per_axis is not None:
        return await fit_tensor_spline(net, system, settings, average, level)
    if settings.kind in LINEAR_KINDS:
        return await fit_linear_mean(net, system, linear_mean(net, settings), average, level)

    solver, plugin = model.settings.solver, model.mean_plugin()
    parameters, name = Parameters(settings.parameters), settings.plugin or ""
    if settings.mesh != "sensors" and not isinstance(plugin, ImplicitMean):
        mean = EvaluatedMean(net, model, parameters)
    else:
        from .implicit_mean import PluginMean, PoissonMean, spread  # 9 MB, which most nodes do without

        if not isinstance(plugin, ImplicitMean):
            mean = PoissonMean(net, settings, parameters, level)
        else:
            mean = PluginMean(
                net, name, plugin, parameters, average, await spread(net, system, average, level)
            )
    starts = parameters.starts(count_starts(model), model.settings.seed)
    return await fit_nonlinear_mean(
        Problem(net, system, mean, parameters, average, level), starts, solver.steps, hint
    )
