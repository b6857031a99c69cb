"""Means over time that are not linear in γ: the heat equation, and formulas and users' functions that may use t."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array, Indices, Matrix, Vector
from ..errors import InputError
from ..geometry.sites import Sites
from .formula import TIME
from .nonlinear import Expression, Parameters, finite, place_of


class ExpressionOverTime(Protocol):
    label: str  # for messages
    costly: bool  # whether it takes as long at one place as at all sensors

    def jets(self, sites: Sites, steps: Indices, gamma: Vector) -> Array:
        """[μ, ∂μ/∂γ] at the start of steps, which count from t = 0. They may be NaN or infinite.

        `steps` has one for each site. Or it is a column, and the result has a row of all sites for each.
        """
        ...


class TimedExpression:
    """An expression that gets t as it gets a covariate. Unless it `changes`, it is worked out once for all steps."""

    costly = False

    def __init__(self, expression: Expression, step: float, *, changes: bool) -> None:
        self._expression, self._step, self._changes = expression, step, changes
        self.label = expression.label

    def jets(self, sites: Sites, steps: Indices, gamma: Vector) -> Array:
        places, steps = np.broadcast_arrays(np.arange(len(sites)), steps)
        shape = *steps.shape, 1 + len(gamma)
        if not self._changes:
            return np.broadcast_to(self._expression.jets(sites, gamma[None])[:, 0], shape)
        sites, seconds = sites[places.ravel()], steps.ravel().astype(np.float64) * self._step
        timed = Sites(sites.coordinates, sites.axes, {**sites.covariates, TIME: seconds})
        return self._expression.jets(timed, gamma[None]).reshape(shape)


@dataclass(frozen=True, eq=False)
class ChangingPrior:
    """The mean at a γ that the ML step has found. t is 0 at the start of the step with the number `origin`."""

    expression: ExpressionOverTime
    parameters: Parameters
    origin: int
    gamma: Vector
    root: Matrix  # R Rᵀ is the covariance of γ. It has no columns for a mere guess

    @property
    def changing(self) -> int:
        return self.root.shape[1]

    def lasting_basis(self, sites: Sites) -> Matrix:
        return np.zeros((len(sites), self.changing))

    def jets(self, sites: Sites, steps: Indices) -> Array:
        """[μ, J R], laid out as by `ExpressionOverTime.jets`. The steps have the clock's numbers."""
        jets = self.expression.jets(sites, steps - self.origin, self.gamma)
        if len(wrong := np.argwhere(~finite(jets))):
            step = np.broadcast_to(steps, jets.shape[:-1])[tuple(wrong[0])] - self.origin
            values = f", for {self.parameters.describe(self.gamma)}" if self.parameters else ""
            raise InputError(
                f"{self.expression.label} is not finite at {place_of(sites, wrong[0, -1])}, {step:,} step(s) "
                f"after t = 0{values}."
            )
        return np.concatenate([jets[..., :1], jets[..., 1:] @ self.root], axis=-1)
