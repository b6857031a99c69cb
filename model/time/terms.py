"""The covariance over space and time: a sum of terms, each a kernel in space times a kernel in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .. import limits
from ..arrays import Array, Matrix
from ..covariance.kernels import FAMILIES, Family, Kernel
from ..errors import InputError
from ..means.linear import LINEAR_KINDS
from ..model import Model
from ..schema import suggest
from .settings import WITHOUT_SUPPORT, TermSettings

DAY = 86_400.0


@dataclass(frozen=True)
class TimeKernel:
    """A kernel in time. With u = lag / scale:

    exponential   exp(−u)
    matern32      (1 + √3 u) exp(−√3 u)
    daily         exp(−u) cos(2π lag / day)
    constant      1
    """

    kind: str
    scale: float = math.inf

    def at(self, lag: Array) -> Array:
        u = lag / self.scale
        if self.kind == "matern32":
            return (1 + math.sqrt(3) * u) * np.exp(-math.sqrt(3) * u)
        return np.exp(-u) * np.cos(2 * np.pi * lag / DAY) if self.kind == "daily" else np.exp(-u)

    def transition(self, step: float) -> Matrix:
        """Over one step, of a state whose first entry has this kernel and whose covariance is the identity."""
        u = step / self.scale
        if self.kind == "matern32":
            u *= math.sqrt(3)
            return math.exp(-u) * np.array([[1 + u, u], [-u, 1 - u]])
        if self.kind == "daily":
            cosine, sine = math.cos(2 * math.pi * step / DAY), math.sin(2 * math.pi * step / DAY)
            return math.exp(-u) * np.array([[cosine, sine], [-sine, cosine]])
        return np.array([[math.exp(-u)]])


LASTING = TimeKernel("constant")


@dataclass(frozen=True)
class Term:
    """`space` is a family with a `support`, "shared" by all places, or each sensor's "own"."""

    variance: float
    space: Family | str
    course: TimeKernel
    support: float = math.inf

    @classmethod
    def of(cls, settings: TermSettings, model: Model) -> Self:
        """A number that the settings leave out is infinite."""
        space = settings.space if settings.space in WITHOUT_SUPPORT else model.family_named(settings.space)
        course = TimeKernel(settings.time, settings.scale or math.inf)
        return cls(settings.variance or math.inf, space, course, settings.support or math.inf)

    @property
    def own(self) -> bool:
        """Such a term belongs to the sensors, not to the field."""
        return self.space == "own"

    def paired(self, a: Array, b: Array, same: Array | float = 0.0) -> Array:
        """The covariance at lag 0 of matching positions, which broadcast. `same` is 1 where both are one sensor."""
        if isinstance(self.space, Family):
            return Kernel(self.space, self.variance, self.support).paired(a, b)
        return np.full(np.broadcast_shapes(a.shape, b.shape)[:-1], self.variance) * (same if self.own else 1)

    def among(self, sensors: Array) -> Array:
        """The covariance at lag 0 of the sensors along the last axis but one."""
        return self.paired(sensors[..., :, None, :], sensors[..., None, :, :], np.eye(sensors.shape[-2]))

    def described(self) -> dict[str, Any]:
        """As a config gives it."""
        keys = {
            "variance": self.variance,
            "space": self.space.name if isinstance(self.space, Family) else self.space,
            "support": self.support,
            "time": self.course.kind,
            "scale": self.course.scale,
        }
        return {key: value for key, value in keys.items() if value != math.inf}


def with_nugget(terms: Sequence[Term], model: Model) -> tuple[Term, ...]:
    """`noise.nugget` is a lasting error of each sensor, which is one more term."""
    nugget = model.settings.noise.nugget
    return (*terms, Term(nugget, "own", LASTING)) if nugget else tuple(terms)


def check_time(model: Model) -> None:
    """Refuse what cannot go with `[time]`, and say why."""
    settings = model.settings
    assert settings.time is not None
    terms = settings.time.terms or ()
    for key, value in settings.kernel:
        if value not in (None, "none") and key != "anisotropy" and (key != "family" or terms):
            raise InputError(
                f"kernel.{key} does not go with [time], where the covariance is a sum of terms over space and "
                "time. Remove it; give [[time.terms]], or leave them out and the network fits them."
            )
    if settings.mean.kind not in LINEAR_KINDS or settings.mean.knots_per_axis is not None:
        raise InputError(
            "[time] needs a mean that is linear in a few parameters, since the Kalman filter estimates them with "
            'the field. Use mean.kind = "constant", "polynomial" or "zero", with covariates if you like.'
        )
    if settings.transform.scale == "angle":
        raise InputError(
            'transform.scale = "angle" does not go with [time]: a direction is two fields, and the filter '
            "follows one. Map its sine and its cosine in two runs."
        )
    limits.require(len(terms), limits.TERMS, "terms in time.terms", "Leave out the smallest.")
    known = [*FAMILIES, *WITHOUT_SUPPORT, *model.plugins]
    for term in terms:
        if term.space not in known:
            raise InputError(f'time.terms: space = "{term.space}" is unknown. {suggest(term.space, known)}')
    if terms and all(Term.of(term, model).own for term in terms):
        raise InputError('time.terms: all have space = "own", so there is no field. Add one with a kernel.')
