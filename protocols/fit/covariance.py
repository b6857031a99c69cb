"""Estimates whatever the user left out of the covariance of one map. docs/model/fitting.md gives the method."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.arrays import Matrix, Vector
from ...model.fitting.guesses import LENGTH, Lengths, Unknowns, printed
from ...model.fitting.search import Found, Scoring, SearchInSpace, first_stretch
from ...model.fitting.starts import Forms
from ...model.kernels import FAMILIES, Covariance, Family, Term, nugget_term
from ...model.layout import Layout
from ...model.model import Model
from ...model.notices import model as notices
from ...model.notices.notice import Notice
from ...model.observations import Observations
from ...model.posterior.nearby import widest_support
from ...model.settings import Anisotropy
from ..network.neighbourhood import Neighbourhood
from .remembered import as_hint, digest_of, recalled
from .scoring import Conditioning, SensorRows, follow

FEWEST = 3  # sensors beyond the mean's parameters, below which there is nothing to fit
_FEW = 20  # below which a fit is rough
_FEW_REPEATS = 30  # below which the scatter within sensors does not settle σ² alone
_MATTERS = 0.05  # σ² / L, as a share of the averages' variance


class FittedCovariance(NamedTuple):
    covariance: Covariance
    fitted: list[str]  # config keys
    notices: list[Notice]
    hint: dict[str, float]  # for the next estimate
    converged: bool = True
    structure: bool = True  # false if nothing but noise was found about a level mean


class _Totals(NamedTuple):
    """What one sum tells of the readings, before the search."""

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
    observed: Observations,
    basis: Matrix,
    response: Vector,
    hint: dict[str, float],
) -> FittedCovariance:
    """For response ~ N(basis · γ, K + D), given by their own rows."""
    net.note("kernel")
    totals = await _add_up(net, model, observed, basis, response)
    if totals.freedom < FEWEST or not totals.spread:
        return _placeholder(net.layout, model, totals)
    if (found := recalled(hint, totals.digest, model)) is None:
        found = await _search(net, model, observed, totals)

    covariance, kernel, mean = found.covariance, model.settings.kernel, model.settings.mean
    structure = found.structure or mean.kind not in ("zero", "constant") or bool(mean.covariates)
    said = [
        notice
        for notice, applies in (
            (notices.no_structure(), not structure),
            (notices.few_sensors(totals.freedom), totals.freedom < _FEW),
            (
                notices.noise_from_averages(),
                totals.repeats >= _FEW_REPEATS and 2 * covariance.noise * totals.repeats < totals.scatter,
            ),
            (notices.fit_not_converged(), not found.converged),
        )
        if applies
    ]
    if found.at_bound:
        said.append(_at_bound(net.layout, model, covariance))
    return FittedCovariance(
        replace(covariance, anisotropy=kernel.stretch or covariance.anisotropy),
        _keys(model, totals, covariance),
        said,
        as_hint(found, totals.digest, model),
        found.converged,
        structure,
    )


async def _search(net: Neighbourhood, model: Model, observed: Observations, totals: _Totals) -> Found:
    noise, nugget, pooled = _noise(model, totals, len(net.layout))
    layout, kernel, noiseless = net.layout, model.settings.kernel, noise == 0 and nugget == 0
    exact, families = model.settings.solver.method == "exact", _families(model, layout.positions.shape[1])

    def measure(anisotropy: Anisotropy | None) -> Lengths:
        plan = Conditioning.of(layout, anisotropy, noiseless)
        # With no support, a shorter length makes the solve no cheaper.
        bounded = exact and families[0].compact
        return Lengths(plan.gap, plan.void, kernel.extent or plan.longest(bounded, families[0].product))

    def start() -> Scoring[Found]:
        axes = len(layout.sites.axes)
        stretch = kernel.extent is None and kernel.anisotropy is None and not families[0].product
        vertical = _first_vertical(layout.positions) if stretch and axes == 3 else None
        free = {"nugget": nugget_term(math.nan)} if nugget is None else {}
        forms = Forms(
            lists={family: model.terms(family) | free for family in families},
            second=kernel.extent is None and kernel.second is None,
            plane=stretch and axes > 1,
            layers=vertical is not None,
            share=totals.share,
        )
        lengths = measure(first_stretch(vertical).anisotropy() if vertical else None)
        unknowns = Unknowns(
            variance=totals.spread,
            distance=lengths.gap,
            lengths=lengths,
            noise=noise,
            rows=totals.freedom,
            # A weak prior, 1 / length. The likelihood is nearly flat along a ridge, and the shorter is the cheaper.
            lean={LENGTH: 2.0},
            noisiest=pooled or math.inf,
            vertical=vertical or 1.0,
            scatter=totals.scatter if noise is None else 0.0,
            repeats=totals.repeats if noise is None else 0,
        )
        return SearchInSpace(unknowns, totals.unseen, forms, measure).run()

    columns = np.column_stack([totals.columns[:, :-1], totals.columns[:, -1] / totals.spread**0.5])
    key = "search", kernel, exact, totals.digest, noise, nugget
    return await follow(net, key, start, SensorRows(net, observed, columns, noiseless).likelihood_for)


def _first_vertical(positions: Matrix) -> float | None:
    """People sample as deep as the field changes: so the depths' extent, over the region's."""
    *across, down = np.ptp(positions, axis=0).tolist()
    return down / max(across) if down and max(across) else None


def _families(model: Model, dimension: int) -> tuple[Family, ...]:
    """From rough to smooth. A product kernel depends on how the axes are turned, so it is tried only in 1-D."""
    if (given := model.family()) is not None:
        return (given,)
    names = (
        ("spherical", "askey", "melkumyan", "wendland")
        if dimension == 1
        else ("spherical", "askey", "wendland")
    )
    return tuple(FAMILIES[name] for name in names)


def _noise(model: Model, totals: _Totals, sensors: int) -> tuple[float | None, float | None, float | None]:
    """σ² and τ², each None if the likelihood is to find it; and the σ² pooled within sensors, if there may be less.

    Readings that rise and fall together scatter more than their averages do. So the scatter gives σ² only where the
    averages do not speak against it.
    """
    given = model.settings.noise
    if given.variance is not None or not totals.repeats:  # with no repeats, only σ² + τ² shows in the data
        return given.variance, given.nugget or 0.0, None
    pooled = printed(totals.scatter / totals.repeats)
    if totals.repeats < min(_FEW_REPEATS, sensors) and pooled > 1e-20 * totals.spread:
        return None, given.nugget, None
    matters = pooled * totals.share >= _MATTERS * totals.spread
    pooled = min(pooled, printed(totals.spread / totals.share))
    return pooled, given.nugget, pooled if matters else None


def _keys(model: Model, totals: _Totals, found: Covariance) -> list[str]:
    """The config keys that count as estimated."""
    kernel, noise = model.settings.kernel, model.settings.noise
    estimated = {
        "kernel.family": kernel.family is None,
        "kernel.variance": kernel.variance is None,
        f"kernel.{found.kernel.terms[0].family.length_key}": kernel.extent is None,
        "noise.variance": noise.variance is None,
        "noise.nugget": noise.variance is None and noise.nugget is None and totals.repeats > 0,
        "kernel.second": kernel.second is None and len(found.kernel.terms) > 1,
        "kernel.anisotropy": kernel.anisotropy is None and found.anisotropy is not None,
    }
    return [key for key, applies in estimated.items() if applies]


def _at_bound(layout: Layout, model: Model, found: Covariance) -> Notice:
    longest, tree = found.kernel.terms[0], layout.stretched(found.anisotropy or layout.space.anisotropy)[1]
    for_cost = model.settings.solver.method == "exact" and longest.range < widest_support(tree) / 4
    return notices.length_at_bound(longest.family.length_key, longest.length, for_cost)


def _placeholder(layout: Layout, model: Model, totals: _Totals) -> FittedCovariance:
    """A finite answer where the readings hold nothing to fit."""
    scatter, few = totals.scatter / max(totals.repeats, 1), totals.freedom < FEWEST
    variance = (
        totals.spread or max(scatter, totals.size) or 1.0
        if few
        else 1e-6 * scatter or 1e-18 * totals.size or 1e-18
    )
    plan = Conditioning.of(layout, None, noiseless=False)
    reach = min(3 * plan.gap, plan.longest(exact=False, box=False))

    def filled(term: Term) -> Term:
        usual = {"variance": printed(variance), "length": printed(reach / term.family.range)}
        return term.with_numbers(
            **{name: usual[name] for name, value in term.numbers().items() if math.isnan(value)}
        )

    noise = model.settings.noise.variance
    terms = tuple(map(filled, model.terms().values()))
    found = Covariance(terms, printed(scatter) if noise is None else noise, model.settings.kernel.stretch)
    return FittedCovariance(
        found, _keys(model, totals, found), [notices.kernel_not_estimated(totals.freedom, not few)], {}
    )


class _Sums(NamedTuple):
    marks: Vector  # weighted by rank, so that the digest notices readings that have only changed places
    gram: Matrix
    squares: float
    shares: float
    scatter: float
    repeats: float


async def _add_up(
    net: Neighbourhood, model: Model, observed: Observations, basis: Matrix, response: Vector
) -> _Totals:
    columns, sensors = np.column_stack([basis, response]), len(net.layout)
    own = _Sums(
        marks=net.layout.rank[net.own] @ np.column_stack([observed.average, observed.count, observed.error]),
        gram=columns.T @ columns,
        squares=np.square(observed.average).sum(),
        shares=(1 / observed.count).sum(),
        # The scatter says something about single readings, so it travels only if it is needed.
        scatter=observed.scatter.sum() if model.settings.noise.variance is None else 0.0,
        repeats=(observed.count - 1).sum(),
    )
    total = await net.sum_parts(own)
    bits = b"".join(np.asarray(part).tobytes() for part in total)

    gram, size = total.gram / sensors, total.squares / sensors
    whiten, unseen = _whitening(gram[:-1, :-1])
    explained = gram[-1, :-1] @ whiten
    freedom = sensors - len(unseen) + round(np.trace(unseen))
    left = float(gram[-1, -1] - explained @ explained)
    rounding = 1e-11 * gram[-1, -1] + 1e-28 * size
    return _Totals(
        columns=np.column_stack([basis @ whiten, response - basis @ whiten @ explained]),
        unseen=unseen,
        freedom=freedom,
        spread=left * sensors / freedom if freedom and left > rounding else 0.0,
        size=size,
        share=total.shares / sensors,
        scatter=total.scatter,
        repeats=round(total.repeats),
        digest=digest_of(bits),
    )


def _whitening(gram: Matrix) -> tuple[Matrix, Matrix]:
    """W with WᵀgramW a projection, and that projection's complement. It is unique, whatever the LAPACK."""
    size = np.sqrt(np.diag(gram))
    size = np.where(size > 1e-100, size, np.inf)
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    seen = vectors[:, values > 1e-9]
    return seen / np.sqrt(values[values > 1e-9]) @ seen.T / size[:, None], np.eye(len(gram)) - seen @ seen.T
