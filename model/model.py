"""The model that agents run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .arrays import Matrix, Vector
from .checks import check_nonlinear_mean, check_own_family
from .covariance.kernels import FAMILIES, Covariance, Family, Kernel
from .errors import InputError
from .field import AtPoints, Field
from .geometry.sites import Sites
from .means.linear import LINEAR_KINDS, check_linear_mean
from .means.tensor import check_tensor_spline
from .plugins import ExplicitMean, ImplicitMean, KernelFamily
from .schema import suggest
from .settings import Anisotropy, ModelSettings, SecondScale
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

    def covariance(self) -> Covariance | None:
        """The kernel and the noise, if the user left nothing for the network to estimate."""
        if self.pinned is not None:
            return self.pinned
        family, kernel, noise = self.family(), self.settings.kernel, self.settings.noise
        if family is None or kernel.variance is None or kernel.support is None or noise.variance is None:
            return None
        both = Kernel(family, kernel.variance, kernel.support).plus(self.second_term(family))
        return Covariance(both, noise.variance, noise.nugget or 0.0, kernel.stretch)

    def second_term(self, family: Family) -> Kernel | None:
        """The kernel's second term, if the user gave one, beside a first of that family."""
        if not isinstance(given := self.settings.kernel.second, SecondScale):
            return None
        return Kernel(
            self.family_named(given.family) if given.family else family, given.variance, given.support
        )

    def covariance_of(self, kernel: Mapping[str, Any], noise: Mapping[str, float]) -> Covariance:
        """From `kernel` and `noise` as an estimate or a summary has them."""

        def term(keys: Mapping[str, Any]) -> Kernel:
            second = term(keys["second"]) if "second" in keys else None
            return Kernel(self.family_named(keys["family"]), keys["variance"], keys["support"], second)

        anisotropy = Anisotropy(**kernel["anisotropy"]) if "anisotropy" in kernel else None
        return Covariance(term(kernel), noise["variance"], noise["nugget"], anisotropy)

    def check(self, sensors: Sites) -> None:
        """Refuse a model that does not suit these sensors, before any agent starts."""
        mean, family = self.settings.mean, self.family()
        for name in self.plugins.keys() & FAMILIES:
            raise InputError(f'plugins: "{name}" is the name of a built-in kernel. Choose another.')
        second = self.second_term(FAMILIES["spherical"])
        for each in (family, second and second.family):
            if each is not None and each.name not in FAMILIES:
                check_own_family(each, sensors)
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
        for formula in mean.formulas():
            formula.require([*sensors.variables(), *(mean.parameters or {})])
        if mean.kind not in LINEAR_KINDS:
            check_nonlinear_mean(mean, self.mean_plugin(), self.settings.solver.starts, sensors)
            return
        check_linear_mean(mean, sensors)
        if mean.knots_per_axis is not None:
            check_tensor_spline(mean, sensors)

    @property
    def transform(self) -> Transform:
        return Transform(self.settings.transform)

    def to_scale(self, readings: Vector) -> Vector:
        """Readings on the scale that the model describes."""
        return self.transform.forward(readings)

    def field(self, points: Sites, values: Matrix) -> Field:
        """The field in the user's units, from an agent's packed `AtPoints`."""
        at, transform = AtPoints.unpack(values), self.transform
        levels = transform.unbounded(at.prior_mean), transform.back(at.mean)
        return Field(points, *levels, at.std, at.std_plugin, at.std_reading, *transform.band(at.mean, at.std))


def _supply(name: str) -> str:
    return (
        f'put {name} = "file.py:attribute" under [plugins] in the config, pass plugins={{"{name}": ...}} in Python, '
        f"or give replay --plugin {name}=file.py:attribute."
    )


def _wrong_type(key: str, name: str, found: object, wanted: str) -> str:
    return f'{key}: the plug-in "{name}" must be a fieldmesh.model.{wanted}, not a {type(found).__name__}.'
