"""The ML step for the penalised tensor spline: γ = (JᵀA⁻¹J + P)⁻¹ JᵀA⁻¹x̄."""

import hashlib
import itertools

import numpy as np
from scipy import sparse

from ...model.arrays import Vector
from ...model.means.tensor import Penalised, TensorPrior, TensorSpline, penalise
from ...model.notices.model import solver_not_converged
from ...model.settings import MeanSettings
from ..network.neighbourhood import Neighbourhood
from ..solve.solver import solve
from ..solve.system import LocalSystem
from .fitted_mean import FittedMean

_TOLERANCE = 1e-8
_ITERATIONS = 100


async def fit_tensor_spline(
    net: Neighbourhood, system: LocalSystem, settings: MeanSettings, average: Vector, level: float
) -> FittedMean:
    """J is too wide to solve with column by column, but GJ is sparse, and (GJ)ᵀGJ is near JᵀA⁻¹J.

    That chooses the prior, and preconditions conjugate gradients on the exact equations.
    """
    net.note("spline")
    spline = net.layout.shared(("spline", id(settings)), lambda: TensorSpline(settings, net.layout.sites))
    basis = spline.basis(net.layout.sites[net.own])
    prior, gamma = await _approximate(net, system, spline, average - level)
    gamma, z, converged = await _refine(net, system, basis, prior, gamma, average - level)

    values, errors = _parameters(spline, prior, gamma, level)
    none = np.zeros((len(average), 0))
    return FittedMean(
        prior=TensorPrior(spline, gamma, level),
        covariance=prior.covariance,
        mu=level + basis @ gamma,
        jacobian=none,
        z=z,
        weights=none,
        carried=none,
        values=values,
        errors=errors,
        converged=converged,
        notices=[] if converged else [solver_not_converged()],
    )


async def _approximate(
    net: Neighbourhood, system: LocalSystem, spline: TensorSpline, response: Vector
) -> tuple[Penalised, Vector]:
    """The prior and a first γ, with GᵀG for A⁻¹. Only the entries that are not zero at some agent are summed."""
    factor, width = system.factor, spline.width
    whitened = sparse.csr_array(factor.matrix) @ spline.basis(net.layout.sites[factor.channel.sensors])
    own = sparse.coo_array(sparse.tril(whitened.T @ whitened))
    own_keys = own.row.astype(np.int64) * width + own.col
    keys = await net.union(own_keys, width**2)
    entries = np.zeros(len(keys))
    entries[keys.searchsorted(own_keys)] = own.data
    total = await net.sum(np.append(entries, whitened.T @ await factor(response)))

    normal = sparse.coo_array((total[: len(keys)], np.divmod(keys, width)), (width, width))
    right, variance = total[len(keys) :], system.nearby.kernel.sill
    name = "prior", hashlib.blake2b(total.tobytes()).digest()  # every agent holds these same bits
    prior = net.layout.shared(name, lambda: penalise(spline, normal, right, variance))
    return prior, prior.covariance @ right


async def _refine(
    net: Neighbourhood,
    system: LocalSystem,
    basis: sparse.csr_array,
    prior: Penalised,
    gamma: Vector,
    response: Vector,
) -> tuple[Vector, Vector, bool]:
    """Conjugate gradients on Jᵀz + Pγ = 0, with z = A⁻¹(Jγ − x̄). Gives γ, z and whether all converged."""
    solved = await solve(net, system, (basis @ gamma - response)[:, None])
    z, converged, scale = solved.solution[:, 0], solved.converged, float(solved.gram[0, 0])
    residual = -await net.sum(basis.T @ z) - prior.penalty @ gamma
    direction, last = np.zeros(len(gamma)), np.inf
    for _ in range(_ITERATIONS):
        search = prior.covariance @ residual
        size = float(residual @ search)
        if size <= _TOLERANCE**2 * scale:
            return gamma, z, converged
        net.note("spline", (size / (scale or 1)) ** 0.5)
        direction, last = search + size / last * direction, size
        solved = await solve(net, system, (basis @ direction)[:, None])
        image = await net.sum(basis.T @ solved.solution[:, 0]) + prior.penalty @ direction
        length = size / float(direction @ image)
        gamma = gamma + length * direction
        z = z + length * solved.solution[:, 0]
        residual = residual - length * image
        converged &= solved.converged
    return gamma, z, False


def _parameters(
    spline: TensorSpline, prior: Penalised, gamma: Vector, level: float
) -> tuple[dict[str, float], dict[str, float | None]]:
    flat, size, strength = spline.flat, spline.size, prior.strength
    places = itertools.product(*(range(1, count + 1) for count in spline.shape))
    names = [*flat.names, *("c_" + "_".join(map(str, place)) for place in places)]
    values = np.append(flat.to_user @ (gamma[size:] + level * flat.constant), gamma[:size])
    of_flat = np.diag(flat.to_user @ prior.covariance[size:, size:] @ flat.to_user.T)
    errors: list[float | None] = np.sqrt(
        np.abs(np.append(of_flat, np.diag(prior.covariance)[:size]))
    ).tolist()
    for place in np.flatnonzero(~flat.determined):
        errors[place] = None
    chosen = {
        "prior_variance": strength.variance,
        "prior_length": strength.length,
        "prior_order": float(strength.order),
    }
    return chosen | dict(zip(names, values.tolist(), strict=True)), dict(zip(names, errors, strict=True))
