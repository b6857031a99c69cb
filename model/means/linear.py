"""Means that are linear in γ, μ(s) = basis(s) · γ, and what any fitted mean is between the sensors."""

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .. import limits
from ..arrays import Array, Indices, Matrix, Vector
from ..errors import InputError
from ..geometry.sites import Sites
from ..geometry.space import central_longitude, unwrapped
from ..settings import MeanSettings
from .formula import Formula

LINEAR_KINDS = ("zero", "constant", "polynomial", "spline")


class Trend(Protocol):
    """Terms in the coordinates, on a scale that is safe for arithmetic."""

    names: list[str]
    constant: Vector  # the γ for which μ = 1
    to_user: Matrix  # from γ to the parameters in the user's units

    def basis(self, sites: Sites) -> Matrix: ...


def centre_and_scale(columns: Matrix) -> tuple[Vector, Vector]:
    """What maps each column onto [−1, 1]. A column that varies only by rounding is not blown up."""
    low, high = columns.min(axis=0), columns.max(axis=0)
    centre, half = (low + high) / 2, (high - low) / 2
    return centre, np.where(half > 1e-13 * np.abs(centre), half, np.abs(centre) + 1)


class Polynomial:
    """All monomials up to a total degree, in centred and scaled coordinates: UTM numbers would wreck them."""

    def __init__(self, degree: int, sensors: Sites) -> None:
        self._longitude = central_longitude(sensors) if sensors.geographic else 0.0
        self._centre, self._scale = centre_and_scale(unwrapped(sensors, self._longitude))
        powers = itertools.product(range(degree, -1, -1), repeat=len(sensors.axes))
        self._powers = sorted((power for power in powers if sum(power) <= degree), key=sum)
        self.names = [_monomial(sensors.axes, power) for power in self._powers]
        self.constant = (np.arange(len(self._powers)) == 0).astype(np.float64)
        self.to_user = np.array([[self._expand(own, raw) for own in self._powers] for raw in self._powers])

    def basis(self, sites: Sites) -> Matrix:
        scaled = (unwrapped(sites, self._longitude) - self._centre) / self._scale
        basis = np.ones((len(sites), len(self._powers)))
        for column, power in enumerate(self._powers):
            for axis in np.flatnonzero(power):
                basis[:, column] *= scaled[:, axis] ** power[axis]
        return basis

    def _expand(self, own: tuple[int, ...], raw: tuple[int, ...]) -> float:
        """The coefficient of a raw monomial in a scaled one, by the binomial theorem."""
        return math.prod(
            math.comb(n, k) * (-centre) ** (n - k) / scale**n if k <= n else 0.0
            for n, k, centre, scale in zip(own, raw, self._centre, self._scale, strict=True)
        )


def _monomial(axes: tuple[str, ...], power: tuple[int, ...]) -> str:
    factors = [axis if n == 1 else f"{axis}**{n}" for axis, n in zip(axes, power, strict=True) if n]
    return "*".join(factors) or "intercept"


class NaturalSpline:
    """The natural cubic spline whose values at the knots are γ. Its end pieces go on beyond the knots."""

    def __init__(self, knots: Vector) -> None:
        from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

        self.names = [f"knot_{number}" for number in range(1, len(knots) + 1)]
        self.constant = np.ones(len(knots))
        self.to_user = np.eye(len(knots))
        self._spline = CubicSpline(knots, self.to_user, bc_type="natural")

    def basis(self, sites: Sites) -> Matrix:
        return np.asarray(self._spline(sites.coordinates[:, 0]), dtype=np.float64)


class Zero:
    def __init__(self) -> None:
        self.names: list[str] = []
        self.constant = np.zeros(0)
        self.to_user = np.zeros((0, 0))

    def basis(self, sites: Sites) -> Matrix:
        return np.zeros((len(sites), 0))


class Covariates:
    """Terms that the user wrote as formulas, centred and scaled on the sensors."""

    def __init__(self, texts: tuple[str, ...], sensors: Sites) -> None:
        self._formulas = [Formula(text) for text in texts]
        self.names = [formula.text for formula in self._formulas]
        self.centre, self.scale = centre_and_scale(self._raw(sensors))

    def basis(self, sites: Sites) -> Matrix:
        return (self._raw(sites) - self.centre) / self.scale

    def _raw(self, sites: Sites) -> Matrix:
        columns = np.empty((len(sites), len(self._formulas)))
        for column, formula in enumerate(self._formulas):
            columns[:, column] = formula.at(sites)
            if len(wrong := np.flatnonzero(~(np.abs(columns[:, column]) <= limits.MAGNITUDE))):
                place = ", ".join(f"{name} = {v[wrong[0]]:g}" for name, v in sites.variables().items())
                raise InputError(f'mean.covariates: "{formula.text}" is not finite where {place}.')
        return columns


class LinearMean:
    """A trend plus covariates, in a basis that is orthonormal on the sensors.

    It depends on the roster alone. `undetermined` projects on the directions of γ that the layout cannot
    determine; the basis is zero along them.
    """

    def __init__(self, settings: MeanSettings, sensors: Sites) -> None:
        self._trend = _trend(settings, sensors)
        self.covariates = settings.covariates or ()
        self._covariates = covariates = Covariates(self.covariates, sensors)
        self.names = self._trend.names + covariates.names
        size, terms = len(self.names), len(self._trend.names)
        constant = np.append(self._trend.constant, np.zeros(size - terms))
        to_user = np.diag(np.append(np.ones(terms), 1 / covariates.scale))
        to_user[:terms, :terms] = self._trend.to_user
        to_user[:terms, terms:] = np.outer(self._trend.constant, -covariates.centre / covariates.scale)

        _, singular, rotation = np.linalg.svd(np.linalg.qr(self._raw(sensors), mode="r"))
        rank = int(np.count_nonzero(singular > 1e-8 * singular.max(initial=0)))
        seen, unseen = rotation[:rank].T, rotation[rank:].T
        # The symmetric form is unique, so gateways with different LAPACKs agree on it.
        self._whiten = seen / singular[:rank] @ seen.T
        self.undetermined = unseen @ unseen.T
        self.constant: Vector = seen * singular[:rank] @ seen.T @ constant
        self.to_user: Matrix = to_user @ self._whiten
        self.determined = np.linalg.norm(to_user @ unseen, axis=1) <= 1e-9 * np.linalg.norm(to_user, axis=1)

    def basis(self, sites: Sites) -> Matrix:
        return self._raw(sites) @ self._whiten

    def _raw(self, sites: Sites) -> Matrix:
        return np.hstack([self._trend.basis(sites), self._covariates.basis(sites)])


def _trend(settings: MeanSettings, sensors: Sites) -> Trend:
    if settings.kind == "zero":
        return Zero()
    if settings.kind == "spline":
        knots = np.unique(settings.knots or sensors.coordinates[:, 0])
        return NaturalSpline(knots) if len(knots) > 1 else Polynomial(0, sensors)
    degree = 1 if settings.degree is None else settings.degree
    return Polynomial(degree if settings.kind == "polynomial" else 0, sensors)


def check_linear_mean(settings: MeanSettings, sensors: Sites) -> None:
    terms = len(Covariates(settings.covariates or (), sensors).names)
    if settings.kind == "spline" and settings.knots_per_axis is None:
        if len(sensors.axes) > 1:
            raise InputError("mean: a spline over more than one coordinate needs knots_per_axis.")
        terms += len(np.unique(settings.knots or sensors.coordinates[:, 0]))
    limits.require(terms, limits.PARAMETERS, "parameters", "Give fewer mean.knots, or mean.knots_per_axis.")


class Prior(ABC):
    def anchors(self, points: Sites) -> Indices:
        """The sensors, rising, that the mean at these points is interpolated from. None if it is explicit."""
        return np.zeros(0, dtype=np.int64)

    @abstractmethod
    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        """μ and ∂μ/∂γ at the points. `carried` has a row for each of `anchors`, from its owner."""

    def local_basis(self, sensors: Sites, points: Sites) -> tuple[Indices, Matrix] | None:
        """For a mean too wide for rows of A⁻¹J to travel: the parameters that matter here, and J at the sensors."""
        return None


@dataclass(frozen=True, eq=False)
class LinearPrior(Prior):
    """μ(s) = level + basis(s) · γ. The level is kept apart so that values near 1e9 lose no digits."""

    mean: LinearMean
    gamma: Vector
    level: float
    changing = 0  # columns of the basis that change with time

    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        basis = self.mean.basis(points)
        return self.level + basis @ self.gamma, basis

    def value(self, points: Sites) -> Vector:
        return self.level + self.mean.basis(points) @ self.gamma

    def lasting_basis(self, sites: Sites) -> Matrix:
        return self.mean.basis(sites)

    def jets(self, sites: Sites, steps: Indices) -> Array:
        """As `ChangingPrior.jets`: μ, which is the same at all steps."""
        return np.broadcast_to(
            self.value(sites)[:, None], (*np.broadcast_shapes(steps.shape, (len(sites),)), 1)
        )

    def values(self) -> dict[str, float]:
        """γ in the user's units."""
        mean = self.mean
        return dict(
            zip(mean.names, (mean.to_user @ (self.gamma + self.level * mean.constant)).tolist(), strict=True)
        )

    def errors(self, covariance: Matrix) -> dict[str, float | None]:
        """Their standard errors, if γ has this covariance. None where the layout does not determine one."""
        mean = self.mean
        errors = np.sqrt(np.abs(np.einsum("ij,ij->i", mean.to_user @ covariance, mean.to_user))).tolist()
        return {name: errors[i] if mean.determined[i] else None for i, name in enumerate(mean.names)}
