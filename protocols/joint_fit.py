"""Fits the mean, and with it whatever the user left out of the kernel and the noise."""

from typing import NamedTuple

import numpy as np

from ..model.arrays import Mask
from ..model.means.linear import LINEAR_KINDS
from ..model.model import Model
from .census import Moments
from .fitting import fit_mean
from .kernel_fit import FEWEST, CovarianceFit, fit_covariance
from .linear_fit import linear_mean
from .mean_fit import MeanFit
from .neighbourhood import Neighbourhood
from .system import LocalSystem, build_system

_COLUMNS = 40  # of a basis in the likelihood, at most: each candidate's sum grows with their square


class JointFit(NamedTuple):
    kernel: CovarianceFit
    system: LocalSystem
    mean: MeanFit


async def fit_jointly(
    net: Neighbourhood, model: Model, moments: Moments, level: float, hint: dict[str, float]
) -> JointFit:
    """A linear mean drops out of the restricted likelihood. Any other takes turns with the kernel."""
    settings, average, sensors = model.settings.mean, moments.average, len(net.layout)

    async def finish(kernel: CovarianceFit) -> JointFit:
        system = await build_system(net, kernel.covariance, moments.count, model.settings.solver.iterations)
        return JointFit(kernel, system, await fit_mean(net, system, model, average, level, hint))

    if (given := model.covariance()) is not None:
        return await finish(CovarianceFit(given, [], [], {}))
    if settings.kind in LINEAR_KINDS and settings.knots_per_axis is None:
        mean = linear_mean(net, settings)
        if len(mean.names) <= max(1, min(_COLUMNS, sensors - FEWEST)):
            basis, response = mean.basis(net.layout.sites[net.own]), average - level * bool(mean.names)
            return await finish(await fit_covariance(net, model, moments, basis, response, hint))

    constant = np.ones((len(average), 1))
    first = await finish(await fit_covariance(net, model, moments, constant, average - level, {}))
    parameters = first.mean.jacobian.shape[1]
    if sensors < (parameters + FEWEST if parameters <= _COLUMNS else 4 * parameters):
        return first  # the mean follows the sensors so closely that its residual says little
    kernel = await refit_on_residual(net, model, moments, first.mean, np.full(len(average), True), hint)
    del first  # a large network's system takes much memory
    return await finish(kernel)


async def refit_on_residual(
    net: Neighbourhood, model: Model, moments: Moments, fit: MeanFit, keep: Mask, hint: dict[str, float]
) -> CovarianceFit:
    """The covariance of x̄ − μ at the own sensors that are kept, with the mean linearised about its fit."""
    basis = fit.jacobian if 0 < fit.jacobian.shape[1] <= _COLUMNS else np.ones((len(keep), 1))
    return await fit_covariance(
        net, model, moments.where(keep), basis[keep], (moments.average - fit.mu)[keep], hint
    )
