"""Formulas that users write, with exact derivatives by dual numbers.

They are parsed from a whitelist. Nothing in them is ever run as Python.
"""

import ast
import keyword
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .. import limits
from ..arrays import Array, Vector
from ..errors import InputError, LimitError
from ..geometry.sites import Sites
from ..schema import suggest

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
        for argument, derivative in zip(arguments, _partials(function), strict=True):
            if isinstance(argument, Dual):
                factor = derivative(*values, result)
                if not np.isfinite(factor).all():
                    factor = np.where(np.isfinite(factor), factor, 0.0)
                for name, slope in argument.slopes.items():
                    slopes[name] = slopes[name] + factor * slope if name in slopes else factor * slope
        return Dual(result, slopes)


Values: TypeAlias = Mapping[str, Any]
Term: TypeAlias = Callable[[Values], Any]
# For some variables, the range that each value stands for.
Cells: TypeAlias = Mapping[str, tuple[Array, Array]]

TIME = "t"
CELLS = "(cells)"  # the key of `Cells` among a formula's values. No name can be spelled so

FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "hypot", "sign")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"arc{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    "min": np.minimum,
    "max": np.maximum,
}
CONSTANTS = {"pi": np.pi}
_OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}


def _step(argument: Term, values: Values) -> Any:
    """1 where the argument is positive, else 0. Over `CELLS`, it is the share of each cell in which it is.

    So a sum over the cells has the jump in its right place, and has a slope by whatever moves the jump.
    """

    def plain(moved: Values) -> Any:
        found = argument({**values, CELLS: {}, **moved})
        return found.value if isinstance(found, Dual) else found

    found = argument(values)
    at_point = middle = found.value if isinstance(found, Dual) else found
    width: Any = 0.0
    for name, ends in values.get(CELLS, {}).items():
        low, high = (plain({name: end}) for end in ends)
        middle, width = middle + ((low + high) / 2 - at_point), np.hypot(width, high - low)
    share = np.where(width > 0, 0.5 + np.divide(middle, width), np.heaviside(at_point, 0))
    if not isinstance(found, Dual):
        return share.clip(0, 1)
    factor = np.where((width > 0) & (share >= 0) & (share < 1), np.divide(1, width), 0)
    return Dual(share.clip(0, 1), {name: factor * slope for name, slope in found.slopes.items()})


class Product(NamedTuple):
    in_space: "Formula"
    in_time: "Formula"


class Formula:
    """Numbers, names, + − * / **, brackets, `FUNCTIONS` and step."""

    def __init__(self, given: str | ast.expr) -> None:
        self.text = " ".join(given.split()) if isinstance(given, str) else ast.unparse(given)
        self.shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        self.names: list[str] = []
        self._tree = self._parse(len(given)) if isinstance(given, str) else given
        self._term = self._build(self._tree, 0)

    def _parse(self, length: int) -> ast.expr:
        limits.require(length, limits.FORMULA_LENGTH, "characters in a formula", "Shorten it.")
        try:
            return ast.parse(self.text, mode="eval").body
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise self._too_deep() from None
            if reserved := [word for word in re.findall(r"\w+", self.text) if keyword.iskeyword(word)]:
                raise self._error(f'cannot be read: "{reserved[0]}" is a reserved word.') from None
            raise self._error(f"cannot be read: {getattr(error, 'msg', error)}.") from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None

    def __mul__(self, other: "Formula") -> "Formula":
        return Formula(ast.BinOp(self._tree, ast.Mult(), other._tree))

    def __sub__(self, other: "Formula") -> "Formula":
        return Formula(ast.BinOp(self._tree, ast.Sub(), other._tree))

    @property
    def jumps(self) -> bool:
        return re.search(r"\bstep ?\(", self.text) is not None

    def products(self, space: Collection[str]) -> list[Product]:
        """It as a sum of products. `in_time` has none of the names of `space`; `in_space` has t only if it must."""
        return [Product(Formula(a), Formula(b)) for a, b in _products(self._tree, space)]

    def __call__(self, values: Values) -> Array:
        """Its value, broadcast over the arrays given. It may be NaN or infinite."""
        with np.errstate(all="ignore"):
            return np.asarray(self._term(values))

    def differentiate(self, values: Values, parameters: Values) -> Dual:
        """Its value and its exact slope by each parameter, broadcast like the value."""
        with np.errstate(all="ignore"):
            found = self._term({**values, **{name: Dual(v, {name: 1.0}) for name, v in parameters.items()}})
        return found if isinstance(found, Dual) else Dual(found, {})

    def at(self, sites: Sites) -> Vector:
        """Its value at each site, for a formula with no parameters."""
        return np.broadcast_to(self(sites.variables()), len(sites)).astype(np.float64)

    def require(self, known: Collection[str]) -> None:
        """Refuse a name that is not among those known."""
        for name in self.names:
            if name not in known:
                raise self._error(f'has the unknown name "{name}". {suggest(name, [*known, *CONSTANTS])}')

    def _build(self, node: ast.expr, depth: int) -> Term:
        if depth > limits.FORMULA_DEPTH:
            raise self._too_deep()
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if abs(number) > 1e300:
                    raise self._error("has a number that is too large.")
                return lambda _: float(number)
            case ast.Name(id=name) if name in CONSTANTS:
                return lambda _: CONSTANTS[name]
            case ast.Name(id=name):
                if name not in self.names:
                    self.names.append(name)
                return lambda values: values[name]
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _OPERATORS:
                return self._apply(_OPERATORS[type(operator)], [operand], depth)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
                return self._apply(_OPERATORS[type(operator)], [left, right], depth)
            case ast.BinOp(op=ast.BitXor()):
                raise self._error("uses ^. Write a power as **.")
            case ast.Call(func=ast.Name(id="step"), args=arguments, keywords=[]):
                if len(arguments) != 1:
                    raise self._error("must give step 1 argument(s).")
                return partial(_step, self._build(arguments[0], depth + 1))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in FUNCTIONS:
                    known = [*FUNCTIONS, "step"]
                    raise self._error(f'has the unknown function "{name}". {suggest(name, known)}')
                if len(arguments) != FUNCTIONS[name].nin:
                    raise self._error(f"must give {name} {FUNCTIONS[name].nin} argument(s).")
                return self._apply(FUNCTIONS[name], arguments, depth)
            case _:
                part = ast.get_source_segment(self.text, node) or ""
                raise self._error(f"may hold only numbers, names, + - * / ** and functions, not {part[:40]}.")

    def _apply(self, function: np.ufunc, arguments: list[ast.expr], depth: int) -> Term:
        terms = [self._build(argument, depth + 1) for argument in arguments]
        return lambda values: function(*(term(values) for term in terms))

    def _error(self, fault: str) -> InputError:
        return InputError(f'the formula "{self.shown}" {fault}')

    def _too_deep(self) -> LimitError:
        return LimitError(f"a formula is nested past the limit of {limits.FORMULA_DEPTH} levels. Flatten it.")


def _products(node: ast.expr, space: Collection[str]) -> list[tuple[ast.expr, ast.expr]]:
    one = ast.Constant(1)
    if not any(isinstance(part, ast.Name) and part.id in space for part in ast.walk(node)):
        return [(one, node)]
    match node:
        case ast.UnaryOp(op=sign, operand=operand):
            return [(a, ast.UnaryOp(sign, b)) for a, b in _products(operand, space)]
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as operator, right=right):
            firsts, seconds = _products(left, space), _products(right, space)
            if len(seconds) == 1 or (len(firsts) == 1 and isinstance(operator, ast.Mult)):
                return [
                    (ast.BinOp(a, operator, c), ast.BinOp(b, operator, d))
                    for a, b in firsts
                    for c, d in seconds
                ]
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as operator, right=right) if _has_time(node):
            signed = right if isinstance(operator, ast.Add) else ast.UnaryOp(ast.USub(), right)
            return _products(left, space) + _products(signed, space)
        case _:
            pass
    return [(node, one)]


def _has_time(node: ast.expr) -> bool:
    return any(isinstance(part, ast.Name) and part.id == TIME for part in ast.walk(node))
