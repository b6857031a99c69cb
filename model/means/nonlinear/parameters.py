"""The unknowns γ of a nonlinear mean, within their bounds."""

from collections.abc import Callable, Mapping

import numpy as np

from ...arrays import Array, Matrix, Vector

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
        lows, highs = (
            np.maximum(gamma - steps, self.low).tolist(),
            np.minimum(gamma + steps, self.high).tolist(),
        )
        named = self.named(gamma)
        return [
            np.subtract(function({**named, name: high}), function({**named, name: low})) / (high - low)
            for name, low, high in zip(self.names, lows, highs, strict=True)
        ]
