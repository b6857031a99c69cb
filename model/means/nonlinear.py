"""Means that are not linear in γ: their parameters, and those given outright as a formula or a user's function."""

import traceback
from collections.abc import Callable, Generator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .. import limits
from ..arrays import Array, Indices, Mask, Matrix, Vector
from ..errors import InputError
from ..geometry.sites import Sites
from ..plugins import ExplicitMean
from .formula import CELLS, Cells, Formula
from .linear import Prior

STEP = 6e-6  # of a central difference: the cube root of the precision of a float


class Parameters:
    """In the order of their names, so that the order in a config cannot make two agents differ."""

    def __init__(self, bounds: Mapping[str, tuple[float, float]] | None) -> None:
        self.given = list(bounds or {})
        self.names = sorted(self.given)
        self.low, self.high = np.array([(bounds or {})[name] for name in self.names]).reshape(-1, 2).T
        self.width: Vector = self.high - self.low

    def __len__(self) -> int:
        return len(self.names)

    def named(self, gamma: Vector) -> dict[str, float]:
        return dict(zip(self.names, gamma.tolist(), strict=True))

    def describe(self, gamma: Vector) -> str:
        values = self.named(gamma)
        return ", ".join(f"{name} = {values[name]:.6g}" for name in self.given)

    def hinted(self, hint: Mapping[str, float]) -> Matrix:
        """One row, with the γ that the hint holds as "mean.NAME"; or none."""
        found = [hint[key] for name in self.names if (key := f"mean.{name}") in hint]
        if not found or len(found) < len(self):
            return np.zeros((0, len(self)))
        return np.array([found]).clip(self.low, self.high)

    def starts(self, count: int, seed: int) -> Matrix:
        """A row for each start: the middle of the bounds, then a Latin hypercube."""
        if not self.names:
            return np.zeros((1, 0))
        # Unlike numpy's newer generators, this one promises the same stream in every version.
        random = np.random.RandomState([seed & 0xFFFFFFFF, seed >> 32, 1])
        order, within, coin = random.random_sample((3, count - 1, len(self)))
        share = (order.argsort(axis=0) + within) / max(count - 1, 1)
        spread = self.low + share * self.width
        # A rate or a width with bounds decades apart may well be small, so some starts go by its logarithm.
        least = np.maximum(self.low, 1e-4 * self.high * (self.low == 0))
        for column in np.flatnonzero((self.low >= 0) & (self.high > 20 * least)):
            small = least[column] * (self.high[column] / least[column]) ** share[:, column]
            spread[:, column] = np.where(coin[:, column] < 1 / 3, small, spread[:, column])
        return np.vstack([self.low + self.width / 2, spread]).clip(self.low, self.high)

    def probes(self, gamma: Vector) -> Matrix:
        """A row for each parameter: γ, with that one moved well away."""
        return gamma + np.diag(np.where(gamma > self.low + self.width / 2, -0.37, 0.37) * self.width)

    def differences(
        self, function: Callable[[dict[str, float]], Array | float], gamma: Vector
    ) -> list[Array]:
        """The slope of a function by each parameter. It is never called outside the bounds."""
        steps = STEP * np.clip(np.abs(gamma), 1e-4 * self.width, self.width)
        steps = np.maximum(steps, 4 * np.spacing(np.abs(gamma)))
        lows = np.maximum(gamma - steps, self.low).tolist()
        highs = np.minimum(gamma + steps, self.high).tolist()
        named = self.named(gamma)
        return [
            np.subtract(function({**named, name: high}), function({**named, name: low})) / (high - low)
            for name, low, high in zip(self.names, lows, highs, strict=True)
        ]


_OUT_OF_DOMAIN = ("math domain error", "expected a ")  # the math module's words, before and from Python 3.14
_PACKAGE = Path(__file__).parents[1]


class UserCode:
    def __init__(self, name: str) -> None:
        self.label = f'the plug-in "{name}"'

    @contextmanager
    def guarded(self, where: str, *, arithmetic: bool = True) -> Generator[None, None, None]:
        """An error of arithmetic only ends the block: a search may try values that make no sense."""
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError:
            raise
        except Exception as error:  # a user's code may raise anything
            domain = type(error) is ValueError and str(error).startswith(_OUT_OF_DOMAIN)
            if not (arithmetic and (domain or isinstance(error, ArithmeticError))):
                cause = f"{type(error).__name__}: {error}{_line(error)}"
                raise InputError(f"{self.label} failed {where}: {cause}") from error

    def places(self, sites: Sites) -> dict[str, Vector]:
        """Read-only, since agents share the roster."""
        columns = {name: column.view() for name, column in sites.variables().items()}
        for column in columns.values():
            column.flags.writeable = False
        return columns

    def by_parameter(self, slopes: Mapping[str, Any], parameters: Parameters) -> list[Any]:
        """A parameter that is left out has no effect."""
        for name in slopes.keys() - parameters.names:
            raise InputError(f'{self.label} gives a derivative by "{name}", which is not in mean.parameters.')
        return [slopes.get(name, 0.0) for name in parameters.names]


def _line(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if _PACKAGE not in Path(frame.filename).parents]
    return f" ({Path(theirs[0].filename).name}, line {theirs[0].lineno})" if theirs else ""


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

    def jets(self, sites: Sites, gammas: Matrix, cells: Cells | None = None) -> Array:
        variables: dict[str, Any] = {name: column[:, None] for name, column in sites.variables().items()}
        variables[CELLS] = {
            name: (low[:, None], high[:, None]) for name, (low, high) in (cells or {}).items()
        }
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
            where = place_of(points, wrong[0])
            if self.parameters:
                where += f" for {self.parameters.describe(self.gamma)}"
            raise InputError(
                f"{self.expression.label} is not finite at the point {where}. Leave that point out."
            )
        return jets[:, 0], jets[:, 1:]
