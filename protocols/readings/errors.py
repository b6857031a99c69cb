"""Readings of unequal quality: reading k has the variance σ² + e_k², and counts by the inverse of that."""

import numpy as np

from ...model.arrays import Vector
from ...model.observations import Observations
from ..network.neighbourhood import Neighbourhood
from .observations import HeldReadings

_SHARES = np.r_[0, 2.0 ** np.arange(-20, 0.5)]  # of the plain scatter, which are tried as σ²


def weighted_moments(held: HeldReadings, component: int, noise: float) -> Observations:
    """With w = 1 / (σ² + e²): the average Σwx / Σw, whose variance 1 / Σw is σ² / L plus `error`.

    `scatter` is σ² Σw(x − x̄)², which pools to σ² as that of equal readings does.
    """
    count, average, squares, variance = _weighted(held, component, noise)
    return Observations.by_sensor(
        count, average, noise * squares, np.maximum(variance - noise / np.maximum(count, 1), 0)
    )


async def noise_beside_errors(net: Neighbourhood, held: HeldReadings, freedom: float) -> float:
    """The σ² at which the weighted scatter within sensors equals its degrees of freedom (Paule and Mandel)."""
    components = range(len(held.values))
    plain = sum(held.moments(component).scatter.sum() for component in components)
    most = float((await net.sum(np.array([plain])))[0]) / freedom
    if not most:
        return 0.0
    tried = most * _SHARES
    own = [sum(_weighted(held, component, noise)[2].sum() for component in components) for noise in tried]
    # Between two that were tried, 1 / Σw(x − x̄)² is nearly straight. Gossip adds up only numbers of one size well.
    squares = await net.sum(np.minimum(own, 1e3 * freedom))
    return float(np.interp(1 / freedom, 1 / np.maximum(squares, 1e-100), tried))


def _weighted(held: HeldReadings, component: int, noise: float) -> tuple[Vector, Vector, Vector, Vector]:
    """For each sensor: L, x̄, Σw(x − x̄)² and 1 / Σw."""
    plain, folded = held.moments(component), held.folded[component]
    error = np.zeros(len(held.row)) if held.error is None else held.error
    # A reading with no variance at all outweighs the others, and must not divide by zero.
    each, of_folded = (1 / np.maximum(noise + np.square(e), 1e-100) for e in (error, held.folded_error))
    weight = held.total(each) + of_folded * folded.count
    variance = np.divide(1, weight, out=np.zeros(held.sensors), where=weight > 0)
    single, lump = held.values[component] - plain.average[held.row], folded.average - plain.average
    shift = (held.total(each * single) + of_folded * folded.count * lump) * variance
    squares = held.total(each * np.square(single - shift[held.row]))
    squares += of_folded * (folded.scatter + folded.count * np.square(lump - shift))
    return plain.count, plain.average + shift, squares, variance
