"""Refuses a model that does not suit the sensors, or itself, before any agent starts."""

from collections.abc import Collection

import numpy as np

from . import limits
from .covariance.kernels import FAMILIES, Family
from .errors import InputError
from .geometry.sites import Sites
from .means.implicit.equations import stencils
from .means.linear import LINEAR_KINDS
from .means.nonlinear.usercode import UserCode
from .plugins import ExplicitMean, ImplicitMean
from .schema import suggest
from .settings import MeanSettings, ModelSettings
from .time.settings import WITHOUT_SUPPORT

_STARTS, _COSTLY_STARTS = 64, 16


def count_starts(given: int | None, plugin: ExplicitMean | ImplicitMean | None) -> int:
    """A user's equations run in Python, once for each sensor and start, so they get fewer."""
    return given or (_COSTLY_STARTS if isinstance(plugin, ImplicitMean) else _STARTS)


def check_nonlinear_mean(
    settings: MeanSettings, plugin: ExplicitMean | ImplicitMean | None, starts: int | None, sensors: Sites
) -> None:
    parameters = settings.parameters or {}
    for name in parameters.keys() & sensors.variables():
        raise InputError(
            f'mean.parameters: "{name}" is also a coordinate or covariate. Rename the parameter.'
        )
    limits.require(len(parameters), limits.NONLINEAR_PARAMETERS, "mean.parameters", "Give fewer.")
    numbers = len(sensors) * (1 + len(parameters)) * (count_starts(starts, plugin) if parameters else 1)
    what = "numbers for all sensors, parameters and starts"
    limits.require(numbers, limits.SEARCH_NUMBERS, what, "Lower solver.starts.")
    if settings.kind == "poisson" or isinstance(plugin, ImplicitMean):
        advice = "Average nearby sensors, or choose an explicit mean."
        limits.require(len(sensors), limits.IMPLICIT_SENSORS, "sensors under an implicit mean", advice)
    if settings.kind == "poisson":
        _check_poisson(settings, sensors)
    if isinstance(plugin, ImplicitMean):
        stencils(settings.plugin or "", plugin, sensors)


def _check_poisson(settings: MeanSettings, sensors: Sites) -> None:
    from .means.implicit.poisson import misfit  # 7 MB, which most nodes do without
    from .means.implicit.simplices import Simplices

    if len(sensors.axes) == 3:
        raise InputError(
            'mean: kind = "poisson" works on a line or a map, and the sensors have three coordinates. '
            'Give your own equations with kind = "plugin".'
        )
    if len(sensors.axes) == 2 and isinstance(settings.boundary, tuple):
        raise InputError("mean.boundary: two end values suit a line. On a map, give one number or formula.")
    if (reason := misfit(Simplices(sensors))) is not None:
        raise InputError(f'mean: kind = "poisson" {reason}.')


def check_own_family(family: Family, sensors: Sites) -> None:
    code, r = UserCode(family.name), np.linspace(0, 1, 100).reshape(4, 25)
    dimension = 3 if sensors.geographic else len(sensors.axes)
    if dimension > family.max_dimension and not family.product:
        raise InputError(
            f"kernel.family: {code.label} is valid in up to {family.max_dimension} dimension(s), and the "
            f"sensors need {dimension}{', since longitude and latitude lie on a sphere' * sensors.geographic}."
        )
    values = r
    with code.guarded("on an array of r from 0 to 1", arithmetic=False):
        values = np.asarray(family.profile(r.copy()), dtype=np.float64)
    if values.shape != r.shape or not (np.abs(values) <= 1 + 1e-9).all() or values[0, 0] < 1 - 1e-9:
        raise InputError(
            f"kernel.family: the profile of {code.label} must give an array like r, with 1 at r = 0 and numbers "
            "from −1 to 1 up to r = 1."
        )


def check_time(settings: ModelSettings, plugins: Collection[str]) -> None:
    """Refuse what cannot go with `[time]`, and say why."""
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
    known = [*FAMILIES, *WITHOUT_SUPPORT, *plugins]
    for term in terms:
        if term.space not in known:
            raise InputError(f'time.terms: space = "{term.space}" is unknown. {suggest(term.space, known)}')
    if terms and all(term.space == "own" for term in terms):
        raise InputError('time.terms: all have space = "own", so there is no field. Add one with a kernel.')
