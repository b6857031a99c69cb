"""The model that agents run."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .arrays import Matrix, Vector
from .errors import InputError
from .field import BAND, Field
from .kernels import FAMILIES, Covariance, Family, Kernel
from .means.linear import check_linear_mean
from .schema import suggest
from .settings import ModelSettings
from .sites import Sites


@dataclass(frozen=True, eq=False)
class Model:
    settings: ModelSettings
    plugins: Mapping[str, object] = field(default_factory=dict[str, object])  # users' own code, by name

    def family(self) -> Family | None:
        """The kernel's family, if the user gave one."""
        name = self.settings.kernel.family
        return None if name is None else self.family_named(name)

    def family_named(self, name: str) -> Family:
        if name not in FAMILIES:
            raise InputError(f'kernel.family: "{name}" is unknown. {suggest(name, list(FAMILIES))}')
        return FAMILIES[name]

    def covariance(self) -> Covariance | None:
        """The kernel and the noise, if the user left nothing for the network to estimate."""
        family, kernel, noise = self.family(), self.settings.kernel, self.settings.noise
        if family is None or kernel.variance is None or kernel.support is None or noise.variance is None:
            return None
        return Covariance(
            Kernel(family, kernel.variance, kernel.support), noise.variance, noise.nugget or 0.0
        )

    def check(self, sensors: Sites) -> None:
        """Refuse a model that does not suit these sensors, before any agent starts."""
        self.family()
        if self.settings.kernel.anisotropy is not None and len(sensors.axes) == 1:
            raise InputError("kernel.anisotropy needs two or three coordinates, and the sensors have one.")
        for formula in self.settings.mean.formulas():
            formula.require([*sensors.variables(), *(self.settings.mean.parameters or {})])
        check_linear_mean(self.settings.mean, sensors)

    def to_scale(self, readings: Vector) -> Vector:
        """Readings on the scale that the model describes."""
        transform = self.settings.transform
        if transform.scale == "linear":
            return readings
        if len(readings) and (lowest := readings.min()) + transform.offset <= 0:
            raise InputError(
                f"a reading of {lowest:g} has no logarithm. Set transform.offset above {0 - lowest:g}, "
                "or leave such readings out with data.valid_range."
            )
        return np.log(readings + transform.offset)

    def field(self, points: Sites, values: Matrix) -> Field:
        """The field from an agent's columns: prior_mean, mean, std, std_plugin, std_reading."""
        prior_mean, mean, std, std_plugin, std_reading = values.T
        levels = [prior_mean, mean, mean - BAND * std, mean + BAND * std]
        if self.settings.transform.scale == "log":
            levels = [np.exp(level) - self.settings.transform.offset for level in levels]
        return Field(points, levels[0], levels[1], std, std_plugin, std_reading, levels[2], levels[3])
