"""Exact derivatives of formulas, by dual numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

_Partial: TypeAlias = Callable[[Any, Any, Any], Any]

# The derivative by each argument, from the arguments and the result f.
_OF_TWO: dict[np.ufunc, tuple[_Partial, _Partial]] = {
    np.add: (lambda a, b, f: 1.0, lambda a, b, f: 1.0),
    np.subtract: (lambda a, b, f: 1.0, lambda a, b, f: -1.0),
    np.multiply: (lambda a, b, f: b, lambda a, b, f: a),
    np.divide: (lambda a, b, f: np.divide(1, b), lambda a, b, f: -f / b),
    np.power: (lambda a, b, f: b * np.power(a, b - 1), lambda a, b, f: f * np.log(a)),
    np.hypot: (lambda a, b, f: a / f, lambda a, b, f: b / f),
    np.arctan2: (lambda a, b, f: b / (a * a + b * b), lambda a, b, f: -a / (a * a + b * b)),
    np.minimum: (lambda a, b, f: 1.0 * (a <= b), lambda a, b, f: 1.0 * (a > b)),
    np.maximum: (lambda a, b, f: 1.0 * (a >= b), lambda a, b, f: 1.0 * (a < b)),
}
_OF_ONE: dict[np.ufunc, Callable[[Any, Any], Any]] = {
    np.positive: lambda a, f: 1.0,
    np.negative: lambda a, f: -1.0,
    np.sign: lambda a, f: 0.0,
    np.abs: lambda a, f: np.sign(a),
    np.sqrt: lambda a, f: 0.5 / f,
    np.exp: lambda a, f: f,
    np.expm1: lambda a, f: f + 1,
    np.log: lambda a, f: 1 / a,
    np.log1p: lambda a, f: 1 / (1 + a),
    np.log2: lambda a, f: 1 / (a * np.log(2)),
    np.log10: lambda a, f: 1 / (a * np.log(10)),
    np.sin: lambda a, f: np.cos(a),
    np.cos: lambda a, f: -np.sin(a),
    np.tan: lambda a, f: 1 + f * f,
    np.sinh: lambda a, f: np.cosh(a),
    np.cosh: lambda a, f: np.sinh(a),
    np.tanh: lambda a, f: 1 - f * f,
    np.arcsin: lambda a, f: 1 / np.sqrt(1 - a * a),
    np.arccos: lambda a, f: -1 / np.sqrt(1 - a * a),
    np.arctan: lambda a, f: 1 / (1 + a * a),
}


def _partials(function: np.ufunc) -> tuple[Callable[..., Any], ...]:
    return _OF_TWO.get(function) or (_OF_ONE[function],)


@dataclass(frozen=True, eq=False)
class Dual:
    """A value, and its slope by each parameter that it depends on. numpy's functions apply the chain rule.

    Where a function has no finite slope, as at the tip of a cone, the slope is taken as zero.
    """

    value: Any
    slopes: dict[str, Any]

    def __array_ufunc__(self, function: np.ufunc, method: str, *arguments: Any) -> "Dual":
        values = [argument.value if isinstance(argument, Dual) else argument for argument in arguments]
        result = function(*values)
        slopes: dict[str, Any] = {}
        for argument, partial in zip(arguments, _partials(function), strict=True):
            if isinstance(argument, Dual):
                factor = partial(*values, result)
                if not np.isfinite(factor).all():
                    factor = np.where(np.isfinite(factor), factor, 0.0)
                for name, slope in argument.slopes.items():
                    slopes[name] = slopes[name] + factor * slope if name in slopes else factor * slope
        return Dual(result, slopes)
