"""Estimates whatever the user left out of the kernel and the noise. docs/model/fitting.md gives the method."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.arrays import Matrix, Vector
from ...model.covariance.cost import widest_support
from ...model.covariance.fitting.search import Found, KernelSearch, Measure, first_guess
from ...model.covariance.fitting.unknowns import Lengths, Unknowns
from ...model.covariance.kernels import FAMILIES, Covariance, Family, Kernel
from ...model.model import Model
from ...model.observations import Observations
from ...model.settings import Anisotropy
from ..network.layout import Layout
from ..network.neighbourhood import Neighbourhood
from .likelihood import Conditioning, Observed, Scorer, SharedSearch
from .remembered import Remembered
from .totals import Totals, add_up

FEWEST = 3  # sensors beyond the mean's parameters, below which there is nothing to fit
_FEW = 20  # below which a fit is rough
_FEW_REPEATS = 30  # below which the scatter within sensors does not settle σ² alone
_MOVING_TOGETHER = (
    "The sensors' averages agree better than the scatter of their readings allows: the field probably changes "
    "with time. So noise.variance comes from the averages, not from that scatter. If the readings have times, name "
    "them with data.time, or add [time] for a map of each step."
)
_MATTERS, _REFUTED = 0.05, 6.0  # σ² / L as a share of the averages' variance; a gain in −2 log L
_NO_STRUCTURE = (
    "No spatial structure was found: near sensors agree no better than far ones. The map says little more than "
    "their mean, and its pattern may be chance. The field may vary within less than the sensors' spacing, or "
    "the noise may drown it. Check the coordinates and the column of values. If the values follow something "
    "else, such as height, name that column in mean.covariates."
)
_WIDTH, _COST = 0, 1  # what bounds a support
_UNSTRETCHED = Anisotropy.model_construct(ratio=1.0, angle=0.0, vertical=None)


class FittedCovariance(NamedTuple):
    covariance: Covariance
    fitted: list[str]  # config keys
    warnings: list[str]
    memory: dict[str, float]  # the hint for the next estimate
    structure: bool = True  # false if nothing but noise was found about a level mean


async def fit_covariance(
    net: Neighbourhood,
    model: Model,
    moments: Observations,
    basis: Matrix,
    response: Vector,
    hint: dict[str, float],
) -> FittedCovariance:
    """For response ~ N(basis · γ, K + D), given by their own rows."""
    net.note("kernel")
    families = _families(model, net.layout.positions.shape[1])
    totals = await add_up(net, model, moments, basis, response)
    (noise, nugget), fitted = _noise(model, totals, len(net.layout)), _keys(model, totals)
    if totals.freedom < FEWEST or not totals.spread:
        return _placeholder(net.layout, model, families[0], totals, fitted)

    # The search never starts from the last answer, for then a live network would differ from a batch run.
    kept = Remembered.of(hint)
    if not kept.holds(totals.digest, families):
        best = await _search(net, model, moments, totals, noise, nugget)
        lower = await _with_less_noise(net, model, moments, totals, best, noise)
        refuted = lower is not None and best.deviance - lower.deviance > _REFUTED
        best = lower or best
        kept = _remembered(best, totals, families, _bound(net.layout, model, best))._replace(
            refuted=refuted or -1
        )

    found = kept.covariance(families)
    fitted += ["kernel.second"] * bool(found.kernel.second) + ["kernel.anisotropy"] * bool(found.anisotropy)
    structure = bool(kept.structure) or not _level_mean(model)
    warnings = [_NO_STRUCTURE] * (not structure) + _doubts(kept, totals)
    if kept.refuted > 0:
        warnings.append(_MOVING_TOGETHER)
    return FittedCovariance(_with_given(model, found), fitted, warnings, kept.hint(), structure)


async def _with_less_noise(
    net: Neighbourhood, model: Model, moments: Observations, totals: Totals, best: Found, pooled: float | None
) -> Found | None:
    """Readings that rise and fall together scatter more than their averages do. Then σ² is taken from those."""
    given = model.settings.noise
    claimed = (pooled or 0.0) * totals.share / totals.spread
    room_left = given.nugget is None and best.covariance.nugget > claimed / 5
    if pooled is None or given.variance is not None or claimed < _MATTERS or room_left:
        return None
    free = await _search(
        net, model, moments, totals._replace(scatter=0.0, repeats=0), None, given.nugget or 0.0
    )
    overstated = claimed > 1 or best.deviance - free.deviance > _REFUTED
    return free if overstated and free.covariance.noise * totals.spread < pooled else None


async def _search(
    net: Neighbourhood,
    model: Model,
    moments: Observations,
    totals: Totals,
    noise: float | None,
    nugget: float | None,
) -> Found:
    """The best covariance, in units of `totals.spread`. A σ² or τ² that is None is searched for."""
    layout, unit, noiseless = net.layout, totals.spread, noise == 0 and nugget == 0
    exact, unseen = model.settings.solver.method == "exact", totals.unseen
    box = _families(model, layout.positions.shape[1])[0].product

    def measure(anisotropy: Anisotropy | None) -> Lengths:
        plan = Conditioning.of(layout, anisotropy, noiseless)
        return Lengths(plan.gap, plan.void, model.settings.kernel.support or plan.longest(exact, box))

    def shared() -> SharedSearch:
        unknowns = _unknowns(layout, model, totals, noise, nugget, measure)
        return SharedSearch(lambda: KernelSearch(unknowns, unseen, measure).run())

    columns = np.column_stack([totals.columns[:, :-1], totals.columns[:, -1] / unit**0.5])
    # East and north must be the first two axes, which on the globe takes a turn.
    turned = layout.sites.geographic and layout.space.anisotropy is None
    positions = layout.stretched(_UNSTRETCHED)[1].data if turned else layout.positions
    scorer = Scorer(net, Observed(moments.count, moments.error / unit, columns), positions)
    key = "search", model.settings.kernel, exact, totals.digest, noise, nugget
    return await scorer.follow(layout.shared(key, shared), noiseless)


def _unknowns(
    layout: Layout, model: Model, totals: Totals, noise: float | None, nugget: float | None, measure: Measure
) -> Unknowns:
    kernel, unit = model.settings.kernel, totals.spread
    families, axes = _families(model, layout.positions.shape[1]), len(layout.sites.axes)
    second = model.second_term(families[0])
    stretch = kernel.support is None and kernel.anisotropy is None and not families[0].product
    vertical = _first_vertical(layout.positions) if stretch and axes == 3 else None
    lengths = measure(first_guess(families[0], vertical).anisotropy())
    return Unknowns(
        families=families,
        support=kernel.support,
        variance=kernel.variance and kernel.variance / unit,
        noise=noise and noise / unit,
        nugget=nugget and nugget / unit,
        second=second and replace(second, variance=second.variance / unit),
        fit_second=kernel.support is None and kernel.second is None,
        fit_plane=stretch and axes > 1,
        vertical=vertical,
        sensors=totals.freedom,
        share=totals.share,
        scatter=totals.scatter / unit if noise is None else 0.0,
        repeats=totals.repeats if noise is None else 0,
        unit=lengths.gap,
        lengths=lengths,
    )


def _first_vertical(positions: Matrix) -> float | None:
    """People sample as deep as the field changes: so the depths' extent, over the region's."""
    *across, down = np.ptp(positions, axis=0).tolist()
    return down / max(across) if down and max(across) else None


def _families(model: Model, dimension: int) -> tuple[Family, ...]:
    """A product kernel depends on how the axes are turned, so beyond 1-D only the user can choose one.

    The first is rough, and the last smooth.
    """
    if (given := model.family()) is not None:
        return (given,)
    names = "spherical", "askey", *["melkumyan"] * (dimension == 1), "wendland"
    return tuple(FAMILIES[name] for name in names)


def _level_mean(model: Model) -> bool:
    mean = model.settings.mean
    return mean.kind in ("zero", "constant") and not mean.covariates


def _noise(model: Model, totals: Totals, sensors: int) -> tuple[float | None, float | None]:
    """σ² and τ², each None if the likelihood is to find it."""
    given = model.settings.noise
    if given.variance is not None or not totals.repeats:  # with no repeats, only σ² + τ² shows in the data
        return given.variance, given.nugget or 0.0
    pooled = totals.scatter / totals.repeats
    settled = totals.repeats >= min(_FEW_REPEATS, sensors) or pooled <= 1e-20 * totals.spread
    return pooled if settled else None, given.nugget


def _keys(model: Model, totals: Totals) -> list[str]:
    """The config keys that count as estimated."""
    kernel, noise = model.settings.kernel, model.settings.noise
    keys = [f"kernel.{key}" for key in ("family", "variance", "support") if getattr(kernel, key) is None]
    if noise.variance is None:
        keys += ["noise.variance"] + ["noise.nugget"] * (noise.nugget is None and totals.repeats > 0)
    return keys


def _bound(layout: Layout, model: Model, found: Found) -> int:
    """What has stopped the support from growing, or −1."""
    if not found.at_bound:
        return -1
    tree = layout.stretched(found.covariance.anisotropy or layout.space.anisotropy)[1]
    short = found.kernel.support < widest_support(tree) / 4
    return _COST if short and model.settings.solver.method == "exact" else _WIDTH


def _remembered(found: Found, totals: Totals, families: tuple[Family, ...], bound: int) -> Remembered:
    """In the readings' own units. A second term that was given is left out."""
    guess, unit, covariance = found.guess, totals.spread, found.covariance
    kernel = found.kernel
    kept = Remembered(
        digest=totals.digest,
        structure=found.structure,
        bound=bound,
        family=families.index(guess.family),
        support=kernel.support,
        variance=kernel.variance * unit,
        noise=covariance.noise * unit,
        nugget=covariance.nugget * unit,
    )
    if (second := kernel.second) is not None:
        kept = kept._replace(
            second_family=families.index(second.family),
            second_variance=second.variance * unit,
            second_support=second.support,
        )
    if (stretch := covariance.anisotropy) is not None:
        kept = kept._replace(ratio=stretch.ratio, angle=stretch.angle, vertical=stretch.vertical or -1)
    return kept


def _with_given(model: Model, found: Covariance) -> Covariance:
    """Given numbers stay as they are, to the bit."""
    kernel, noise, own = model.settings.kernel, model.settings.noise, found.kernel
    own = replace(own, variance=kernel.variance or own.variance, support=kernel.support or own.support)
    return Covariance(
        own.plus(model.second_term(own.family)),
        found.noise if noise.variance is None else noise.variance,
        found.nugget if noise.nugget is None else noise.nugget,
        kernel.stretch or found.anisotropy,
    )


def _placeholder(
    layout: Layout, model: Model, family: Family, totals: Totals, fitted: list[str]
) -> FittedCovariance:
    """A finite answer where the readings hold nothing to fit."""
    noise = totals.scatter / max(totals.repeats, 1)
    if totals.freedom < FEWEST:
        variance = totals.spread or max(noise, totals.size) or 1.0
        cause = f"{totals.freedom} sensor(s) beyond the mean's parameters are too few to estimate the kernel"
    else:
        variance = 1e-6 * noise or 1e-18 * totals.size or 1e-18
        cause = "The mean alone fits all sensors exactly, which leaves nothing to estimate the kernel from"
    plan = Conditioning.of(layout, None, noiseless=False)
    support = min(3 * plan.gap, plan.longest(exact=False, box=False))
    variance, support, noise = (float(f"{each:.8g}") for each in (variance, support, noise))
    covariance = _with_given(model, Covariance(Kernel(family, variance, support), noise, 0.0))
    warning = f"{cause}. Its numbers are placeholders, and so is the band. Give [kernel] and [noise]."
    return FittedCovariance(covariance, fitted, [warning], {})


def _doubts(kept: Remembered, totals: Totals) -> list[str]:
    warnings: list[str] = []
    if totals.freedom < _FEW:
        warnings.append(
            "The kernel was estimated from few sensors, so it is rough, and the band may be too narrow."
        )
    why = {
        _COST: "which keeps the exact solve affordable. The map may be flat between the sensors, or follow the "
        'noise. Set solver.method = "auto".',
        _WIDTH: "several times the region's width: the field has a trend, or varies on a larger scale. The "
        "map is sound, but kernel.variance and kernel.support mean little apart.",
    }
    if kept.bound >= 0:
        warnings.append(
            f"The estimated support is at its bound of {kept.support:.4g}, {why[int(kept.bound)]}"
        )
    return warnings
