"""The model as a user states it. docs/config.md explains each key."""

import math
from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    AwareDatetime,
    Field,
    StrictBool,
    StrictInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from . import limits
from .clock import TimeSettings
from .means.formula import CONSTANTS, TIME, Formula
from .schema import NonNegative, Number, Positive, Section


def _readable(text: str) -> str:
    Formula(text)
    return text


FormulaText = Annotated[str, AfterValidator(_readable)]
AtLeastOne = Annotated[StrictInt, Field(ge=1)]


class Anisotropy(Section):
    """`support` holds along `angle`, in degrees clockwise from north; across it, `ratio` times that.

    Along z it is `vertical` times that.
    """

    ratio: Annotated[Positive, Field(le=1)]
    angle: Number = 0.0
    vertical: Positive | None = None


# On the globe, it turns positions so that east and north are their first axes.
UNSTRETCHED = Anisotropy.model_construct(ratio=1.0, angle=0.0, vertical=None)


class SecondScale(Section):
    """A term that is added to the kernel. Its family is by default the kernel's."""

    family: str | None = None
    variance: Positive
    support: Positive | None = None
    length: Positive | None = None

    @model_validator(mode="after")
    def _has_an_extent(self) -> Self:
        if self.support is None and self.length is None:
            raise ValueError("support is required, or length for a family that has none.")
        return self


class KernelSettings(Section):
    """Left out, `second` and `anisotropy` are fitted if the support is."""

    family: str | None = None
    variance: Positive | None = None
    support: Positive | None = None
    anisotropy: Anisotropy | Literal["none"] | None = None
    second: SecondScale | Literal["none"] | None = None
    length: Positive | None = None  # in place of `support`, for a family that has none

    @field_validator("anisotropy", "second", mode="before")
    @classmethod
    def _table_or_none(cls, given: object, info: ValidationInfo) -> object:
        """Left to the union, a fault in the table would be reported under the name of its class."""
        kind = Anisotropy if info.field_name == "anisotropy" else SecondScale
        if given is None or given == "none" or isinstance(given, kind):
            return given
        if not isinstance(given, dict):
            raise ValueError(
                f'should be a table of {", ".join(kind.model_fields)}, or "none", not {given!r:.60}.'
            )
        return kind.model_validate(
            {"ratio": 1.0} | given if "vertical" in given and kind is Anisotropy else given
        )

    @property
    def stretch(self) -> Anisotropy | None:
        """The anisotropy that was given."""
        return self.anisotropy if isinstance(self.anisotropy, Anisotropy) else None

    @property
    def extent(self) -> float | None:
        """The support or the length, whichever was given."""
        return self.support or self.length


class NoiseSettings(Section):
    variance: NonNegative | None = None
    nugget: NonNegative | None = None


# The keys that each kind of mean takes.
_MEAN_KEYS = {
    "zero": set[str](),
    "constant": {"covariates", "candidates"},
    "polynomial": {"degree", "covariates", "candidates"},
    "spline": {"knots", "knots_per_axis", "covariates"},
    "formula": {"formula", "origin", "parameters"},
    "poisson": {"source", "boundary", "domain", "mesh", "parameters"},
    "heat": {
        "diffusivity",
        "source",
        "cooling",
        "ambient",
        "initial",
        "boundary",
        "domain",
        "origin",
        "parameters",
    },
    "plugin": {"plugin", "covariates", "origin", "parameters"},
}
_MEAN_NEEDS = {
    "formula": ("formula",),
    "poisson": ("source", "boundary"),
    "heat": ("diffusivity", "initial", "boundary"),
    "plugin": ("plugin",),
}
INSULATED = "insulated"  # in place of a boundary's values: nothing flows across it


class MeanSettings(Section):
    kind: Literal["zero", "constant", "polynomial", "spline", "formula", "poisson", "heat", "plugin"] = (
        "constant"
    )
    degree: Annotated[StrictInt, Field(ge=0, le=10)] | None = None
    covariates: tuple[FormulaText, ...] | None = None
    candidates: tuple[FormulaText, ...] | None = None  # covariates only if they earn their place
    knots: tuple[Number, ...] | None = None
    knots_per_axis: tuple[Annotated[StrictInt, Field(ge=2)], ...] | None = None
    formula: FormulaText | None = None
    source: FormulaText | None = None
    boundary: FormulaText | tuple[FormulaText, FormulaText] | None = None
    plugin: str | None = None  # only its name: the code is each node's own affair
    parameters: dict[str, tuple[Number, Number]] | None = None
    domain: Annotated[tuple[tuple[Number, Number], ...], Field(max_length=limits.DOMAIN_CORNERS)] | None = (
        None
    )
    mesh: Literal["own", "sensors"] | None = None
    diffusivity: FormulaText | None = None
    cooling: FormulaText | None = None
    ambient: FormulaText | None = None
    initial: FormulaText | None = None
    origin: AwareDatetime | None = None  # of t

    @field_validator("source", "boundary", "diffusivity", "cooling", "ambient", "initial", mode="before")
    @classmethod
    def _numbers_are_formulas(cls, given: object) -> object:
        if isinstance(given, list | tuple):
            return [cls._numbers_are_formulas(item) for item in given]
        return repr(float(given)) if isinstance(given, int | float) and not isinstance(given, bool) else given

    @field_validator("boundary", mode="before")
    @classmethod
    def _one_or_two(cls, given: object) -> object:
        if isinstance(given, list | tuple) and len(given) != 2:
            raise ValueError(
                "give one number or formula, or a list of two: the values at the ends of a line."
            )
        return given

    @field_validator("parameters", mode="before")
    @classmethod
    def _bounds_are_pairs(cls, given: object) -> object:
        if isinstance(given, dict):
            for name, bounds in given.items():
                if not isinstance(bounds, list | tuple) or len(bounds) != 2:
                    raise ValueError(f"{name} needs its bounds, as [low, high], not {bounds!r:.60}.")
        return given

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        for key, value in self:
            if key != "kind" and value is not None and key not in _MEAN_KEYS[self.kind]:
                kinds = " or ".join(f'"{kind}"' for kind, keys in _MEAN_KEYS.items() if key in keys)
                raise ValueError(f'{key} goes with kind = {kinds}, not with "{self.kind}".')
        for key in _MEAN_NEEDS.get(self.kind, ()):
            if getattr(self, key) is None:
                raise ValueError(f'kind = "{self.kind}" needs {key}.')
        if self.mesh == "sensors" and (self.domain is not None or INSULATED in self._boundaries()):
            raise ValueError(
                'with mesh = "sensors", the domain is their hull, and boundary gives values all round it.'
            )
        if self.kind == "poisson" and set(self._boundaries()) == {INSULATED}:
            raise ValueError(
                'with all of the boundary insulated, kind = "poisson" has no one solution. Give values.'
            )
        if self.knots is not None and self.knots_per_axis is not None:
            raise ValueError("give knots or knots_per_axis, not both.")
        if self.knots is not None and (len(self.knots) < 2 or list(self.knots) != sorted(set(self.knots))):
            raise ValueError("knots must be two or more numbers, each larger than the one before.")
        for name, (low, high) in (self.parameters or {}).items():
            if not low < high:
                raise ValueError(f"parameters.{name} must be [low, high] with low < high.")
            if max(-low, high) > limits.MAGNITUDE:
                raise ValueError(f"parameters.{name} must have bounds within ±{limits.MAGNITUDE:g}.")
            if name in CONSTANTS:
                raise ValueError(f"parameters.{name} is a constant in formulas. Rename the parameter.")
        if self.kind == "plugin" and not all(name.isidentifier() for name in self.covariates or ()):
            raise ValueError("covariates of a plug-in must be plain names of columns.")
        return self

    def _boundaries(self) -> tuple[str | None, ...]:
        return self.boundary if isinstance(self.boundary, tuple) else (self.boundary,)

    def formulas(self) -> list[Formula]:
        texts = [*(self.covariates or ()), *(self.candidates or ()), self.formula, self.source]
        texts += [text for text in self._boundaries() if text != INSULATED]
        texts += [self.diffusivity, self.cooling, self.ambient, self.initial]
        return [Formula(text) for text in texts if text is not None]

    def variables(self) -> list[str]:
        """The names in its formulas that are no parameters."""
        names = dict.fromkeys(name for formula in self.formulas() for name in formula.names)
        return [name for name in names if name not in (self.parameters or {})]


class TransformSettings(Section):
    """The model describes log(average + offset), its root, a direction in degrees, or a sound level."""

    scale: Literal["auto", "linear", "log", "sqrt", "angle", "decibel"] = "auto"
    offset: Number = 0.0
    bounds: tuple[Number | None, Number | None] | None = None  # JSON has no infinity

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.bounds or (None, None)
        return -math.inf if low is None else low, math.inf if high is None else high

    @field_validator("bounds", mode="before")
    @classmethod
    def _open_ends(cls, given: object) -> object:
        if given is None:
            return None
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise ValueError("give [lowest, highest], such as [0, inf].")
        return [
            None if bound == end else bound for bound, end in zip(given, (-math.inf, math.inf), strict=True)
        ]

    @model_validator(mode="after")
    def _keys_suit_the_scale(self) -> Self:
        low, high = self.limits
        if self.offset and self.scale not in ("log", "sqrt"):
            raise ValueError('offset goes with scale = "log" or "sqrt".')
        if self.bounds is not None and self.scale == "angle":
            raise ValueError('bounds do not go with scale = "angle": directions go round.')
        if not low < high:
            raise ValueError("bounds must be [lowest, highest] with lowest < highest.")
        if self.scale in ("log", "sqrt") and high <= -self.offset:
            raise ValueError(f"bounds must reach above {0 - self.offset:g}, where this scale starts.")
        return self


class SolverSettings(Section):
    iterations: AtLeastOne = 2000  # of conjugate gradients, in one solve
    steps: AtLeastOne = 100  # of Levenberg-Marquardt
    starts: Annotated[AtLeastOne, Field(le=1000)] | None = None
    method: Literal["auto", "exact", "neighbours"] = "auto"
    algorithm: str = "direct"  # or one in protocols/algorithms, or a plug-in
    rounds: AtLeastOne = 20_000  # of such an algorithm, at each agent

    @property
    def direct(self) -> bool:
        return self.algorithm == "direct"


class SuspectSettings(Section):
    leave_out: StrictBool = True


class BandSettings(Section):
    calibrate: StrictBool | None = None  # by default, if the network fits any number of the covariance


class Correction(Section):
    """reading = gain × truth + offset"""

    gain: Positive = 1.0
    offset: Number = 0.0


class JoinedTerm(Section):
    """A term with all its numbers, as the summary of a mixed network gives it."""

    variance: Positive
    space: str
    support: Positive | None = None
    length: Positive | None = None
    time: Literal["exponential", "matern32", "daily", "constant", "white"] = "constant"
    scale: Positive | None = None
    joins: Literal["all", "sensor", "gain"] = "all"
    loadings: tuple[tuple[Number, ...], ...] = ()
    about: Number = 0.0


class CalibrationSettings(Section):
    """How the classes of readings stand to the field. The runner fills in what `[data]` says of them."""

    covariates: tuple[str, ...] = ()  # of each reading
    known: dict[str, Correction] = Field(default_factory=dict[str, Correction])
    references: tuple[str, ...] = ()
    classes: dict[str, tuple[str, ...]] = Field(default_factory=dict[str, tuple[str, ...]])  # by ids
    quantities: tuple[str, ...] = ()  # beside the one that is mapped
    terms: tuple[JoinedTerm, ...] = ()  # with `noise`, the whole covariance
    noise: tuple[NonNegative, ...] = ()  # of each class

    @property
    def mixed(self) -> bool:
        """Whether it needs the solver over rows, also if no sensor moves."""
        return bool(self.references or self.covariates or self.quantities or self.terms)


class ModelSettings(Section):
    """All that agents must agree on to compute one answer."""

    seed: Annotated[StrictInt, Field(ge=0, lt=1 << 63)] = 1
    kernel: KernelSettings = Field(default_factory=KernelSettings)
    noise: NoiseSettings = Field(default_factory=NoiseSettings)
    mean: MeanSettings = Field(default_factory=MeanSettings)
    transform: TransformSettings = Field(default_factory=TransformSettings)
    solver: SolverSettings = Field(default_factory=SolverSettings)
    suspects: SuspectSettings = Field(default_factory=SuspectSettings)
    time: TimeSettings | None = None
    band: BandSettings = Field(default_factory=BandSettings)
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings)

    @property
    def mean_has_time(self) -> bool:
        """Whether t is the time in the mean's formulas and functions. Elsewhere it may name a covariate."""
        return self.mean.kind == "heat" or (self.time is not None and self.mean.kind in ("formula", "plugin"))

    @property
    def mean_changes(self) -> bool:
        return self.mean_has_time and (self.mean.kind != "formula" or TIME in self.mean.variables())

    def reading_covariates(self, sensors: Collection[str]) -> list[str]:
        """Those that a reading may bring: of the calibration, and of the mean among those that `sensors` have."""
        of_mean = [name for name in self.variables() if name in sensors]
        return list(dict.fromkeys([*self.calibration.covariates, *of_mean]))

    def variables(self) -> list[str]:
        """The names in the mean's formulas that must be coordinates or covariates."""
        return [name for name in self.mean.variables() if name != TIME or not self.mean_has_time]
