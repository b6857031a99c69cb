"""What a user's own kernel, mean or equations look like. docs/model/plugins.md is the manual.

`at` maps the name of each coordinate and covariate to an array, with an entry for each place. `gamma` maps the
name of each parameter to a number.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

Places: TypeAlias = Mapping[str, Any]
Gamma: TypeAlias = Mapping[str, float]


@dataclass(frozen=True)
class KernelFamily:
    """K(s, t) = variance · profile(|s − t| / support), for an array r in [0, 1], with profile(0) = 1.

    It must be positive definite up to `max_dimension`. With `product`, the profile is multiplied over the axes.
    """

    profile: Callable[[Any], Any]
    _: KW_ONLY
    max_dimension: int = 3
    product: bool = False


@dataclass(frozen=True)
class ExplicitMean:
    """`value(at, gamma)` is μ at each place. `derivatives(at, gamma)` maps parameters to ∂μ/∂γ there."""

    value: Callable[[Places, Gamma], Any]
    _: KW_ONLY
    derivatives: Callable[[Places, Gamma], Mapping[str, Any]] | None = None


@dataclass(frozen=True)
class ImplicitMean:
    """The mean that solves F_i(neighbours' places, neighbours' μ; γ) = 0 at every sensor i.

    `neighbours(at)` lists, for each sensor, the numbers of the others in its equation. `residual(at, mu, gamma)`
    is F_i: there `at` and `mu` hold the sensor itself, then its neighbours in the order listed. `derivatives`
    takes the same and returns ∂F_i/∂μ, in the order of `mu`, and a mapping from parameters to ∂F_i/∂γ.
    """

    neighbours: Callable[[Places], Iterable[Iterable[int]]]
    residual: Callable[[Places, Any, Gamma], float]
    _: KW_ONLY
    derivatives: Callable[[Places, Any, Gamma], tuple[Any, Mapping[str, float]]] | None = None
