"""The model that agents run, and the checks that refuse one which does not suit the sensors, before any starts."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from . import limits
from .clock import WITHOUT_SUPPORT, TermSettings, TimeSettings
from .errors import InputError
from .geometry.sites import Sites
from .kernels import FAMILIES, Covariance, Family, Term, TimeKernel, nugget_term
from .means.formula import TIME
from .means.implicit import stencils
from .means.linear import LINEAR_KINDS, check_linear_mean
from .means.nonlinear import UserCode
from .means.tensor import check_tensor_spline
from .mixed.rows import Classes
from .plugins import ExplicitMean, ImplicitMean, KernelFamily
from .schema import suggest
from .settings import (
    CalibrationSettings,
    JoinedTerm,
    KernelSettings,
    MeanSettings,
    ModelSettings,
    NoiseSettings,
    SecondScale,
)
from .transform import Transform

_CIRCULAR_KINDS = ("constant", "polynomial", "spline")


@dataclass(frozen=True, eq=False)
class Model:
    settings: ModelSettings
    plugins: Mapping[str, object] = field(default_factory=dict[str, object])  # users' own code, by name
    pinned: Covariance | None = None  # counts as given, whatever the settings say

    def family(self) -> Family | None:
        """The kernel's family, if the user gave one."""
        name = self.settings.kernel.family
        return None if name is None else self.family_named(name)

    def family_named(self, name: str) -> Family:
        if name in FAMILIES:
            return FAMILIES[name]
        if name not in self.plugins:
            known = [*FAMILIES, *(key for key, own in self.plugins.items() if isinstance(own, KernelFamily))]
            raise InputError(
                f'kernel.family: "{name}" is unknown. {suggest(name, known)} If it is your own: {_supply(name)}'
            )
        if not isinstance(own := self.plugins[name], KernelFamily):
            raise InputError(_wrong_type("kernel.family", name, own, "KernelFamily"))
        return Family(name, own.profile, own.max_dimension, own.product)

    def mean_plugin(self) -> ExplicitMean | ImplicitMean | None:
        """The user's own mean, if the settings name one."""
        if (name := self.settings.mean.plugin) is None:
            return None
        if name not in self.plugins:
            raise InputError(f'mean.plugin: there is no plug-in "{name}". To supply it: {_supply(name)}')
        if not isinstance(own := self.plugins[name], ExplicitMean | ImplicitMean):
            raise InputError(_wrong_type("mean.plugin", name, own, "ExplicitMean or ImplicitMean"))
        return own

    def terms(self, usual: Family | None = None) -> dict[str, Term]:
        """The list that the settings spell, by labels. What they leave out is NaN, and such a family is `usual`."""
        kernel, time, nugget = self.settings.kernel, self.settings.time, self.settings.noise.nugget
        terms: dict[str, Term] = {}
        if time is not None:
            terms = {str(number): self._term_over_time(each) for number, each in enumerate(time.terms or ())}
        else:
            family = self.family() or usual or FAMILIES["spherical"]
            terms["first"] = _term("kernel", family, kernel)
            if isinstance(second := kernel.second, SecondScale):
                family = self.family_named(second.family) if second.family else family
                terms["second"] = _term("kernel.second", family, second)
        if nugget:
            terms["nugget"] = nugget_term(nugget)
        return terms

    def _term_over_time(self, given: TermSettings | JoinedTerm) -> Term:
        time = TimeKernel(
            given.time, math.inf if given.time in ("constant", "white") else given.scale or math.nan
        )
        if given.space in WITHOUT_SUPPORT:
            return Term(
                given.variance or math.nan, time=time, joins="sensor" if given.space == "own" else "all"
            )
        return replace(_term("time.terms", self.family_named(given.space), given), time=time)

    def covariance(self) -> Covariance | None:
        """The terms and the noise, if the user left nothing for the network to estimate."""
        return self.pinned or self._given()

    @property
    def calibrated(self) -> bool:
        """Whether the covariance is only an estimate, so that the band is held to the errors that the sensors show."""
        asked = self.settings.band.calibrate
        return self._given() is None if asked is None else asked

    @property
    def learns_scale(self) -> bool:
        """A variance or a mean that is stated in the readings' unit keeps the linear scale."""
        settings, terms = self.settings, self.terms().values()
        stated = settings.noise.variance is not None or any(not math.isnan(term.variance) for term in terms)
        stated |= bool(settings.calibration.terms)
        own_mean = settings.mean.kind == "zero" or settings.mean.kind not in LINEAR_KINDS
        return settings.transform.scale == "auto" and not stated and not own_mean

    def _given(self) -> Covariance | None:
        settings, terms, calibration = self.settings, tuple(self.terms().values()), self.settings.calibration
        if calibration.terms:
            terms = tuple(
                replace(
                    self._term_over_time(each), joins=each.joins, loadings=each.loadings, about=each.about
                )
                for each in calibration.terms
            )
            return Covariance(terms, calibration.noise[0], settings.kernel.stretch, calibration.noise[1:])
        if calibration.references or calibration.quantities:
            return None  # their loadings are still to be found
        chosen = settings.kernel.family if settings.time is None else settings.time.terms
        left_out = any(math.isnan(number) for term in terms for number in term.numbers().values())
        if chosen is None or left_out or settings.noise.variance is None:
            return None
        return Covariance(terms, settings.noise.variance, settings.kernel.stretch)

    def spelled(self, covariance: Covariance) -> dict[str, Any]:
        """The sections `kernel`, `noise` and `time` that give it. With `[time]`, the kernel is the largest term."""
        time, nugget, stretch = self.settings.time, self.settings.noise.nugget or 0.0, covariance.anisotropy
        if time is not None:
            terms = [
                term for term in (covariance.terms[:-1] if nugget else covariance.terms) if term.variance
            ]
            largest = max(
                (term for term in terms if term.local), key=lambda term: term.variance, default=None
            )
            return {
                "kernel": largest.kernel_keys() if largest else {},
                "noise": {"variance": covariance.noise, "nugget": nugget},
                "time": {
                    **time.section(),
                    "terms": [term.time_keys() for term in terms],
                },
            }
        kernel, *second = (term.kernel_keys() for term in covariance.kernel.terms)
        if second:
            kernel["second"] = second[0]
        if stretch is not None:
            kernel["anisotropy"] = stretch.model_dump(exclude_none=True)
        return {
            "kernel": kernel,
            "noise": {"variance": covariance.noise, "nugget": covariance.nugget},
            "time": None,
        }

    def covariance_of(
        self,
        kernel: Mapping[str, Any],
        noise: Mapping[str, Any],
        time: Mapping[str, Any] | None = None,
        calibration: Mapping[str, Any] | None = None,
    ) -> Covariance:
        """The inverse of `spelled`: from these sections as an estimate or a summary has them.

        Without `calibration`, that of a mixed network is the field's alone.
        """
        sections: dict[str, Any] = (
            {"time": TimeSettings(**time)} if time else {"kernel": KernelSettings(**kernel)}
        )
        whole = {key: calibration[key] for key in ("terms", "noise")} if calibration else {}
        sections["calibration"] = CalibrationSettings(**whole)
        settings = self.settings.model_copy(
            update={"time": None, "noise": NoiseSettings(**noise), **sections}
        )
        found = Model(settings, self.plugins).covariance()
        assert found is not None
        return found

    def check(self, sensors: Sites) -> None:
        """Refuse a model that does not suit these sensors, before any agent starts."""
        mean = self.settings.mean
        for name in self.plugins.keys() & FAMILIES:
            raise InputError(f'plugins: "{name}" is the name of a built-in kernel. Choose another.')
        if self.settings.time is not None:
            check_time(self.settings, self.plugins)
        if self.settings.calibration.known and self.transform.circular:
            raise InputError("calibration.known does not go with directions. Turn them in the file.")
        if self.settings.calibration.mixed:
            self.check_mixed()
        for term in self.terms().values():
            if term.local and term.family.name not in FAMILIES:
                check_own_family(term.family, sensors)
        if (stretch := self.settings.kernel.stretch) is not None:
            if len(sensors.axes) == 1:
                raise InputError(
                    "kernel.anisotropy needs two or three coordinates, and the sensors have one."
                )
            if stretch.vertical is not None and len(sensors.axes) == 2:
                raise InputError(
                    "kernel.anisotropy.vertical needs a third coordinate, z. Name it with data.z."
                )
        if self.transform.circular and (mean.kind not in _CIRCULAR_KINDS or mean.knots_per_axis is not None):
            raise InputError(
                'transform.scale = "angle" maps the north and east parts of directions, so the mean must be a '
                "constant, a polynomial or a spline with knots, with any covariates."
            )
        variables = [*sensors.variables(), TIME] if self.settings.mean_has_time else [*sensors.variables()]
        for name in (mean.parameters or {}).keys() & variables:
            raise InputError(
                f'mean.parameters: "{name}" is also a coordinate or covariate. Rename the parameter.'
            )
        for formula in mean.formulas():
            formula.require([*variables, *(mean.parameters or {})])
        if mean.kind not in LINEAR_KINDS:
            check_nonlinear_mean(self, sensors)
            return
        check_linear_mean(mean, sensors)
        if mean.knots_per_axis is not None:
            check_tensor_spline(mean, sensors)

    def check_mixed(self) -> None:
        """Refuse what cannot go with moving sensors, references or other quantities, and say why."""
        settings, calibration = self.settings, self.settings.calibration
        what = "does not go with moving sensors, data.reference, data.secondary or calibration.covariates"
        if settings.mean.kind not in LINEAR_KINDS or settings.mean.knots_per_axis is not None:
            raise InputError(
                f"this mean {what}: its parameters are found in one linear solve with the sensors' offsets. Use a "
                "constant, a polynomial or a spline with knots, with any covariates."
            )
        if self.transform.circular:
            raise InputError(f'transform.scale = "angle" {what}. Map the sine and the cosine in two runs.')
        if not settings.solver.direct:
            raise InputError(f"solver.algorithm {what}: it solves for one z at each fixed sensor.")
        classes = len(Classes.of(calibration).names)
        limits.require(classes, limits.CLASSES, "classes and quantities", "Name fewer.")
        if not calibration.terms and not calibration.noise:
            return
        given = self._given() if calibration.terms and len(calibration.noise) == classes else None
        shapes = {(len(term.loadings), len({*map(len, term.loadings)})) for term in calibration.terms}
        if (
            given is None
            or shapes - {(classes, 1), *([(0, 0)] if classes == 1 else [])}
            or any(math.isnan(number) for term in given.terms for number in term.numbers().values())
            or all(term.own or not term.local for term in given.terms)
        ):
            raise InputError(
                f"calibration.terms must hold a term of the field, and all numbers, with a line of loadings and a "
                f"calibration.noise for each of the {classes} class(es). Copy both from a summary.json."
            )

    @property
    def transform(self) -> Transform:
        """As it was asked for. Results go by that of their estimate."""
        return Transform(self.settings.transform)

    @property
    def quantities(self) -> int:
        """In the table of observations."""
        return self.transform.quantities + len(self.settings.calibration.quantities)

    def without_quantities(self) -> Self:
        calibration = self.settings.calibration.model_copy(update={"quantities": ()})
        return replace(self, settings=self.settings.model_copy(update={"calibration": calibration}))

    def on_scale(self, transform: Transform) -> Self:
        return replace(self, settings=self.settings.model_copy(update={"transform": transform.settings}))

    @property
    def reading_noise(self) -> float | None:
        """σ², if it is given in the unit in which readings are averaged."""
        return None if self.transform.curved or self.transform.of_energy else self.settings.noise.variance


def _term(key: str, family: Family, given: KernelSettings | SecondScale | TermSettings | JoinedTerm) -> Term:
    if given.length is not None and family.compact:
        others = ", ".join(name for name, each in FAMILIES.items() if not each.compact)
        raise InputError(
            f"{key}: length goes with the families {others}. Name one of those, or give support."
        )
    if given.support is not None and not family.compact:
        raise InputError(f'{key}: "{family.name}" is nowhere zero, so it has no support. Give length.')
    return Term(given.variance or math.nan, family, given.support or given.length or math.nan)


def _supply(name: str) -> str:
    return (
        f'put {name} = "file.py:attribute" under [plugins] in the config, pass plugins={{"{name}": ...}} in Python, '
        f"or give replay --plugin {name}=file.py:attribute."
    )


def _wrong_type(key: str, name: str, found: object, wanted: str) -> str:
    return f'{key}: the plug-in "{name}" must be a fieldmesh.model.{wanted}, not a {type(found).__name__}.'


_STARTS, _COSTLY_STARTS = 64, 16


def count_starts(model: Model) -> int:
    """The heat equation is solved for each start, and a user's equations run in Python, so they get fewer."""
    costly = model.settings.mean.kind == "heat" or isinstance(model.mean_plugin(), ImplicitMean)
    return model.settings.solver.starts or (_COSTLY_STARTS if costly else _STARTS)


def check_nonlinear_mean(model: Model, sensors: Sites) -> None:
    settings, plugin = model.settings.mean, model.mean_plugin()
    parameters = settings.parameters or {}
    implicit = settings.mesh == "sensors" or isinstance(plugin, ImplicitMean)
    limits.require(len(parameters), limits.NONLINEAR_PARAMETERS, "mean.parameters", "Give fewer.")
    numbers = len(sensors) * (1 + len(parameters)) * (count_starts(model) if parameters else 1)
    what = "numbers for all sensors, parameters and starts"
    limits.require(numbers, limits.SEARCH_NUMBERS, what, "Lower solver.starts.")
    if model.settings.time is None and (settings.kind == "heat" or settings.origin is not None):
        key = 'kind = "heat"' if settings.kind == "heat" else "origin"
        raise InputError(f"mean: {key} needs [time], and readings with their times.")
    if implicit and model.settings.time is not None:
        raise InputError(
            '[time] does not go with mesh = "sensors" or an ImplicitMean: their equations are solved among the '
            "sensors of one map. Use a mesh of its own, a formula or an ExplicitMean."
        )
    if implicit:
        advice = "Average nearby sensors, or choose an explicit mean."
        limits.require(len(sensors), limits.IMPLICIT_SENSORS, "sensors under an implicit mean", advice)
    if settings.kind in ("poisson", "heat"):
        _check_equation(settings, sensors)
    if isinstance(plugin, ImplicitMean):
        stencils(settings.plugin or "", plugin, sensors)


def _check_equation(settings: MeanSettings, sensors: Sites) -> None:
    from .means.conduction import domain_of  # 9 MB, which most nodes do without
    from .means.heat import Coefficients
    from .means.poisson import misfit
    from .means.simplices import Simplices

    if len(sensors.axes) == 3:
        raise InputError(
            f'mean: kind = "{settings.kind}" works on a line or a map, and the sensors have three coordinates. '
            'Give your own equations with kind = "plugin".'
        )
    if len(sensors.axes) == 2 and isinstance(settings.boundary, tuple):
        raise InputError("mean.boundary: two end values suit a line. On a map, give one number or formula.")
    if settings.kind == "heat":
        Coefficients(settings, sensors)
    elif settings.domain is None and (reason := misfit(Simplices(sensors))) is not None:
        raise InputError(f'mean: kind = "poisson" {reason}.')
    if settings.mesh != "sensors":
        domain_of(settings, sensors).require_inside(sensors)


def check_own_family(family: Family, sensors: Sites) -> None:
    code, r = UserCode(family.name), np.linspace(0, 1, 100).reshape(4, 25)
    dimension = 3 if sensors.geographic else len(sensors.axes)
    if dimension > family.max_dimension and not family.product:
        why = ", since longitude and latitude lie on a sphere" if sensors.geographic else ""
        raise InputError(
            f"kernel.family: {code.label} is valid in up to {family.max_dimension} dimension(s), and the "
            f"sensors need {dimension}{why}."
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
    if settings.mean.knots_per_axis is not None:
        raise InputError(
            "[time] needs a mean with a few parameters, since the Kalman filter carries each with the field. "
            'In place of knots_per_axis, use mean.kind = "polynomial", or let the terms take the pattern.'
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
