"""The ML step for a mean that is linear in γ."""

import numpy as np

from ...model.arrays import Vector
from ...model.means.linear import LinearMean, LinearPrior
from ...model.notices import model as notices
from ...model.notices.notice import Notice
from ...model.settings import MeanSettings
from ..network.neighbourhood import Neighbourhood
from ..solve.solver import solve
from ..solve.system import LocalSystem
from .fitted_mean import FittedMean


def linear_mean(net: Neighbourhood, settings: MeanSettings) -> LinearMean:
    return net.layout.shared(("mean", repr(settings)), lambda: LinearMean(settings, net.layout.sites))


async def fit_linear_mean(
    net: Neighbourhood, system: LocalSystem, mean: LinearMean, average: Vector, level: float
) -> FittedMean:
    """Generalised least squares: γ = (JᵀA⁻¹J)⁻¹ JᵀA⁻¹x̄, and z = A⁻¹(Jγ − x̄)."""
    level = level if mean.names else 0.0
    basis = mean.basis(net.layout.sites[net.own])
    solved = await solve(net, system, np.column_stack([basis, average - level]))
    normal, weights = solved.gram[:-1, :-1], solved.solution[:, :-1]
    filler = mean.undetermined * np.trace(normal) / max(len(normal), 1)
    seen = np.eye(len(normal)) - mean.undetermined
    covariance = seen @ np.linalg.inv(normal + filler) @ seen
    gamma = covariance @ solved.gram[:-1, -1]

    said = undetermined(mean, len(net.layout))
    if not solved.converged:
        said.insert(0, notices.solver_not_converged())
    flat = solved.gram[-1, -1] * system.nearby.kernel.sill <= (1e-13 * level) ** 2 * len(net.layout)
    if flat and len(net.layout) > 1:
        said.append(notices.flat_field())
    prior = LinearPrior(mean, gamma, level)
    return FittedMean(
        prior=prior,
        covariance=covariance,
        mu=basis @ gamma + level,
        jacobian=basis,
        z=weights @ gamma - solved.solution[:, -1],
        weights=weights,
        carried=np.zeros((len(average), 0)),
        values=prior.values(),
        errors=prior.errors(covariance),
        converged=solved.converged,
        notices=said,
    )


def undetermined(mean: LinearMean, sensors: int) -> list[Notice]:
    names = [name for name, known in zip(mean.names, mean.determined, strict=True) if not known]
    return [notices.mean_not_determined(names, len(mean.names), sensors)] if names else []
