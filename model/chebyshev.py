"""Chebyshev iteration: the fastest fixed recurrence for a spectrum within known bounds."""

import math
from functools import lru_cache


@lru_cache(maxsize=64)
def chebyshev_steps(low: float, high: float, tolerance: float) -> tuple[tuple[float, float], ...]:
    """(momentum, gain) for each update `direction = momentum · direction + gain · residual`."""
    centre, radius = (high + low) / 2, (high - low) / 2
    rho = radius / centre
    steps = [(0.0, 1 / centre)]
    for _ in range(math.ceil(math.acosh(1 / tolerance) / math.acosh(centre / radius)) - 1):
        following = 1 / (2 * centre / radius - rho)
        steps.append((following * rho, 2 * following / radius))
        rho = following
    return tuple(steps)
