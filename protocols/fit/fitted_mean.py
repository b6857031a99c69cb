"""What the ML step leaves at an agent, whatever the kind of mean."""

from dataclasses import dataclass, field

from ...model.arrays import Matrix, Vector
from ...model.means.linear import Prior
from ...model.notices.notice import Notice


@dataclass(frozen=True, eq=False)
class FittedMean:
    """From `mu` to `carried`, each has a row for each own sensor. The rest is the same at every agent."""

    prior: Prior
    covariance: Matrix  # (JᵀA⁻¹J)⁻¹, for the γ that `prior` differentiates by
    mu: Vector
    jacobian: Matrix  # J = ∂μ/∂γ, for that same γ
    z: Vector
    weights: Matrix  # A⁻¹J; this and J have no columns where the prior has a `local_basis`
    carried: Matrix  # what `prior` needs of a sensor to interpolate from it
    values: dict[str, float]  # γ, in the user's units
    errors: dict[str, float | None]  # None where the data do not determine it
    converged: bool
    notices: list[Notice]
    memory: dict[str, float] = field(default_factory=dict[str, float])  # joins γ in the next estimate's hint
