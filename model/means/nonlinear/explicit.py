"""Means that are given outright, μ(s; γ): a formula, or a user's function.

A *jet* is a value followed by its slope by each parameter. Arrays of jets have the shape (places, trials, 1 + P).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ... import limits
from ...arrays import Array, Indices, Mask, Matrix, Vector
from ...errors import InputError
from ...geometry.sites import Sites
from ...plugins import ExplicitMean
from ..formula import Formula
from ..prior import Prior
from .parameters import Parameters
from .usercode import UserCode


class Expression(Protocol):
    label: str  # for messages

    def jets(self, sites: Sites, gammas: Matrix) -> Array:
        """They may be NaN or infinite."""
        ...


def finite(jets: Array) -> Mask:
    return np.asarray((np.abs(jets) <= limits.MAGNITUDE).all(axis=-1))


def place_of(sites: Sites, row: int) -> str:
    return ", ".join(f"{axis} = {v:.10g}" for axis, v in zip(sites.axes, sites.coordinates[row], strict=True))


class FormulaExpression:
    def __init__(self, key: str, text: str, parameters: Parameters) -> None:
        self._formula, self._names = Formula(text), parameters.names
        self.label = f'mean.{key}: "{self._formula.shown}"'

    def jets(self, sites: Sites, gammas: Matrix) -> Array:
        variables = {name: column[:, None] for name, column in sites.variables().items()}
        found = self._formula.differentiate(variables, dict(zip(self._names, gammas.T, strict=True)))
        jets = np.empty((len(sites), len(gammas), 1 + len(self._names)))
        for column, part in enumerate([found.value, *(found.slopes.get(name, 0) for name in self._names)]):
            jets[:, :, column] = part
        return jets


class PluginExpression:
    def __init__(self, name: str, plugin: ExplicitMean, parameters: Parameters) -> None:
        self._plugin, self._parameters, self._code = plugin, parameters, UserCode(name)
        self.label = self._code.label

    def jets(self, sites: Sites, gammas: Matrix) -> Array:
        jets = np.full((len(sites), len(gammas), 1 + len(self._parameters)), np.nan)
        at = self._code.places(sites)
        for trial, gamma in enumerate(gammas if len(sites) else ()):
            with self._code.guarded(f"at {len(sites)} place(s), the first with {place_of(sites, 0)}"):
                for column, part in enumerate(self._jet(at, gamma)):
                    jets[:, trial, column] = np.broadcast_to(np.asarray(part, dtype=np.float64), len(sites))
        return jets

    def _jet(self, at: Mapping[str, Vector], gamma: Vector) -> list[Any]:
        plugin, named = self._plugin, self._parameters.named(gamma)
        if plugin.derivatives is None:
            slopes = self._parameters.differences(lambda moved: plugin.value(at, moved), gamma)
        else:
            slopes = self._code.by_parameter(plugin.derivatives(at, named), self._parameters)
        return [plugin.value(at, named), *slopes]


@dataclass(frozen=True, eq=False)
class ExplicitPrior(Prior):
    expression: Expression
    parameters: Parameters
    gamma: Vector

    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        jets = self.expression.jets(points, self.gamma[None])[:, 0]
        if len(wrong := np.flatnonzero(~finite(jets))):
            raise InputError(
                f"{self.expression.label} is not finite at the point {place_of(points, wrong[0])}"
                f"{' for ' * bool(self.parameters)}{self.parameters.describe(self.gamma)}. Leave that point out."
            )
        return jets[:, 0], jets[:, 1:]
