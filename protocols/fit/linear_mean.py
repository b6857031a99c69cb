"""The ML step for a mean that is linear in γ."""

import numpy as np

from ...model.arrays import Vector
from ...model.means.linear import LinearMean
from ...model.means.prior import LinearPrior
from ...model.settings import MeanSettings
from ..network.neighbourhood import Neighbourhood
from ..solve.solver import solve
from ..solve.system import LocalSystem
from .fitted_mean import NOT_CONVERGED, FittedMean


def linear_mean(net: Neighbourhood, settings: MeanSettings) -> LinearMean:
    return net.layout.shared(("mean", id(settings)), lambda: LinearMean(settings, net.layout.sites))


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

    values = mean.to_user @ (gamma + level * mean.constant)
    errors = np.sqrt(np.abs(np.einsum("ij,ij->i", mean.to_user @ covariance, mean.to_user)))
    warnings = [] if solved.converged else [NOT_CONVERGED]
    if not mean.determined.all():
        warnings.append(undetermined(mean, len(net.layout)))
    flat = solved.gram[-1, -1] * system.nearby.kernel.sill <= (1e-13 * level) ** 2 * len(net.layout)
    if flat and len(net.layout) > 1:
        warnings.append("All sensors have the same average, so the field is flat.")
    return FittedMean(
        prior=LinearPrior(mean, gamma, level),
        covariance=covariance,
        mu=basis @ gamma + level,
        jacobian=basis,
        z=weights @ gamma - solved.solution[:, -1],
        weights=weights,
        carried=np.zeros((len(average), 0)),
        values=dict(zip(mean.names, values.tolist(), strict=True)),
        errors={name: float(errors[i]) if mean.determined[i] else None for i, name in enumerate(mean.names)},
        converged=solved.converged,
        warnings=warnings,
    )


def undetermined(mean: LinearMean, sensors: int) -> str:
    names = [name for name, known in zip(mean.names, mean.determined, strict=True) if not known]
    if sensors < len(mean.names):
        cause = f"{len(mean.names)} parameters are too many for {sensors} sensor(s)"
    else:
        cause = "the mean's terms are collinear at the sensors, as for a plane over sensors on a line"
    return (
        f"The layout does not determine {', '.join(names[:8])}{' and more' * (len(names) > 8)}: {cause}. "
        "The estimate and its std hold only where the sensors determine the mean."
    )
