"""Estimates whatever the user left out of the kernel and the noise. docs/fitting.md gives the method."""

import hashlib
from typing import NamedTuple, Self

import numpy as np

from ...model.arrays import Matrix, Vector
from ...model.covariance.kernels import FAMILIES, Covariance, Family, Kernel
from ...model.covariance.unknowns import Unknowns
from ...model.model import Model
from ..census import Moments
from ..network.neighbourhood import Neighbourhood
from .likelihood import Conditioning, Scorer
from .search import search

FEWEST = 3  # sensors beyond the mean's parameters, below which there is nothing to fit
_FEW = 20  # below which a fit is rough
_FEW_REPEATS = 30  # below which the scatter within sensors does not settle σ² alone
_MOVING_TOGETHER = (
    "Neighbouring sensors agree better than the scatter of their readings allows: the field probably changes "
    "with time. The map may be too smooth. Set data.start and data.end to a shorter window."
)


class FittedCovariance(NamedTuple):
    covariance: Covariance
    fitted: list[str]  # config keys
    warnings: list[str]
    memory: dict[str, float]  # the hint for the next estimate


class _Remembered(NamedTuple):
    """The outcome of a search, as the hint carries it to the next estimate."""

    digest: float  # of the readings that it holds for
    family: float  # its place among those tried
    excess: float
    support: float
    variance: float
    noise: float
    nugget: float

    @classmethod
    def of(cls, hint: dict[str, float]) -> Self:
        return cls._make(hint.get(f"kernel.{name}", -1.0) for name in cls._fields)

    def hint(self) -> dict[str, float]:
        return {f"kernel.{name}": float(value) for name, value in self._asdict().items()}

    def fits(self, families: list[Family]) -> bool:
        return min(self.support, self.variance, self.noise, self.nugget) >= 0 <= self.family < len(families)


class _Sums(NamedTuple):
    marks: Vector  # weighted by rank, so that the digest notices readings that have only changed places
    gram: Matrix
    squares: float
    shares: float
    scatter: float
    repeats: float


class _Totals(NamedTuple):
    """What one sum tells of the readings."""

    columns: Matrix  # the own rows of an orthogonal basis, then of the least-squares residual
    unseen: Matrix  # projects on the directions in which that basis is zero
    freedom: int  # sensors less parameters
    spread: float  # the residual's variance; 0 if it is only rounding
    size: float  # the mean square of the averages
    share: float  # the mean of 1 / L_i
    scatter: float  # the sum of squares within sensors
    repeats: int  # its degrees of freedom
    digest: float  # changes with the readings


async def fit_covariance(
    net: Neighbourhood,
    model: Model,
    moments: Moments,
    basis: Matrix,
    response: Vector,
    hint: dict[str, float],
) -> FittedCovariance:
    """For response ~ N(basis · γ, K + D), given by their own rows."""
    net.note("kernel")
    kernel, families = model.settings.kernel, _families(model, net.layout.positions.shape[1])
    totals = await _add_up(net, model, moments, basis, response)
    (noise, nugget), fitted = _noise(model, totals, len(net.layout)), _keys(model, totals)
    box = families[0].product and net.layout.positions.shape[1] > 1
    plan = Conditioning.of(net.layout, box, noiseless=noise == 0 and nugget == 0)
    if totals.freedom < FEWEST or not totals.spread:
        return _placeholder(model, families[0], plan, totals, fitted)

    # The search never starts from the last answer, for then a live network would differ from a batch run.
    kept = _Remembered.of(hint)
    if kept.digest != totals.digest or not kept.fits(families):
        unit = totals.spread
        variances = [None if given is None else given / unit for given in (kernel.variance, noise, nugget)]
        within = (totals.scatter / unit, totals.repeats) if noise is None else (0.0, 0)
        longest = kernel.support or plan.bound[0]
        unknowns = Unknowns(plan.gap, longest, totals.share, *within, kernel.support, *variances)
        totals.columns[:, -1] /= unit**0.5
        score = await Scorer.open(net, plan, moments.count, totals.columns, totals.unseen)
        found = await search(net, score, unknowns, families)
        best = unknowns.candidates(found.family, found.point[None])
        scaled = (each[0] * found.scale * unit for each in (best.variance, best.noise, best.nugget))
        kept = _Remembered(
            totals.digest, families.index(found.family), found.excess, best.support[0], *scaled
        )

    covariance = _covariance(
        model, families[int(kept.family)], kept.support, kept.variance, kept.noise, kept.nugget
    )
    warnings = _doubts(model, covariance, plan, totals)
    if noise and "noise.variance" in fitted and kernel.variance is None and kept.excess < -3:
        warnings.append(_MOVING_TOGETHER)
    return FittedCovariance(covariance, fitted, warnings, kept.hint())


def _families(model: Model, dimension: int) -> list[Family]:
    """A product kernel depends on how the axes are turned, so beyond 1-D only the user can choose one."""
    if (given := model.family()) is not None:
        return [given]
    return [family for family in FAMILIES.values() if dimension == 1 or not family.product]


async def _add_up(
    net: Neighbourhood, model: Model, moments: Moments, basis: Matrix, response: Vector
) -> _Totals:
    columns, sensors = np.column_stack([basis, response]), len(net.layout)
    # The scatter says something about single readings, so it travels only if it is needed.
    scatter = moments.scatter.sum() if model.settings.noise.variance is None else 0.0
    own = _Sums(
        marks=net.layout.rank[net.own] @ np.column_stack([moments.average, moments.count]),
        gram=columns.T @ columns,
        squares=np.square(moments.average).sum(),
        shares=(1 / moments.count).sum(),
        scatter=scatter,
        repeats=(moments.count - 1).sum(),
    )
    total = await net.sum_parts(own)
    bits = b"".join(np.asarray(part).tobytes() for part in total)
    digest = int.from_bytes(hashlib.blake2b(bits, digest_size=6).digest())
    gram, size = total.gram / sensors, total.squares / sensors
    whiten, unseen = _whitening(gram[:-1, :-1])
    explained = gram[-1, :-1] @ whiten
    freedom = sensors - len(unseen) + round(np.trace(unseen))
    left = float(gram[-1, -1] - explained @ explained)
    rounding = 1e-11 * gram[-1, -1] + 1e-28 * size
    spread = left * sensors / freedom if freedom and left > rounding else 0.0
    columns = np.column_stack([basis @ whiten, response - basis @ whiten @ explained])
    return _Totals(
        columns,
        unseen,
        freedom,
        spread,
        size,
        total.shares / sensors,
        total.scatter,
        round(total.repeats),
        digest,
    )


def _whitening(gram: Matrix) -> tuple[Matrix, Matrix]:
    """W with WᵀgramW a projection, and that projection's complement. It is unique, whatever the LAPACK."""
    size = np.sqrt(np.diag(gram))
    size = np.where(size > 1e-100, size, np.inf)
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    seen = vectors[:, values > 1e-9]
    return seen / np.sqrt(values[values > 1e-9]) @ seen.T / size[:, None], np.eye(len(gram)) - seen @ seen.T


def _noise(model: Model, totals: _Totals, sensors: int) -> tuple[float | None, float | None]:
    """σ² and τ², each None if the likelihood is to find it."""
    given = model.settings.noise
    if given.variance is not None or not totals.repeats:  # with no repeats, only σ² + τ² shows in the data
        return given.variance, given.nugget or 0.0
    pooled = totals.scatter / totals.repeats
    settled = totals.repeats >= min(_FEW_REPEATS, sensors) or pooled <= 1e-20 * totals.spread
    return pooled if settled else None, given.nugget


def _keys(model: Model, totals: _Totals) -> list[str]:
    """The config keys that count as estimated."""
    kernel, noise = model.settings.kernel, model.settings.noise
    keys = [f"kernel.{key}" for key in ("family", "variance", "support") if getattr(kernel, key) is None]
    if noise.variance is None:
        keys += ["noise.variance"] + ["noise.nugget"] * (noise.nugget is None and totals.repeats > 0)
    return keys


def _covariance(
    model: Model, family: Family, support: float, variance: float, noise: float, nugget: float
) -> Covariance:
    """Given numbers stay as they are. The others keep the digits that the summary prints, and no more."""

    def kept(given: float | None, found: float) -> float:
        return float(f"{found:.8g}") if given is None else given

    kernel, given = model.settings.kernel, model.settings.noise
    return Covariance(
        Kernel(family, kept(kernel.variance, variance), kept(kernel.support, support)),
        kept(given.variance, noise),
        kept(given.nugget, nugget),
    )


def _placeholder(
    model: Model, family: Family, plan: Conditioning, totals: _Totals, fitted: list[str]
) -> FittedCovariance:
    """A finite answer where the readings hold nothing to fit."""
    noise = totals.scatter / max(totals.repeats, 1)
    if totals.freedom < FEWEST:
        variance = totals.spread or max(noise, totals.size) or 1.0
        cause = f"{totals.freedom} sensor(s) beyond the mean's parameters are too few to estimate the kernel"
    else:
        variance = 1e-6 * noise or 1e-18 * totals.size or 1e-18
        cause = "The mean alone fits all sensors exactly, which leaves nothing to estimate the kernel from"
    support = min(3 * plan.gap, plan.bound[0])
    warning = f"{cause}. Its numbers are placeholders, and so is the band. Give [kernel] and [noise]."
    return FittedCovariance(_covariance(model, family, support, variance, noise, 0.0), fitted, [warning], {})


def _doubts(model: Model, covariance: Covariance, plan: Conditioning, totals: _Totals) -> list[str]:
    warnings: list[str] = []
    if totals.freedom < _FEW:
        warnings.append(
            "The kernel was estimated from few sensors, so it is rough, and the band may be too narrow."
        )
    if model.settings.kernel.support is None and covariance.kernel.support > 0.999 * plan.bound[0]:
        why = (
            "which keeps the work affordable. The map may follow the noise too closely. Give "
            "kernel.support, or a mean with a trend or with knots_per_axis."
            if plan.bound[1]
            else "several times the region's width: the field has a trend, or varies on a larger scale. The "
            "map is sound, but kernel.variance and kernel.support mean little apart."
        )
        warnings.append(f"The estimated support is at its bound of {plan.bound[0]:.4g}, {why}")
    return warnings
