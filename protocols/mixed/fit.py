"""The ML step of a mixed network. Each row is taken given its predecessors, for the likelihood and for γ alike."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ...model.arrays import Indices, Mask, Matrix, Vector, distinct, runs
from ...model.fitting.guesses import Lengths
from ...model.fitting.likelihood import BlockPlaces, Blocks, Candidates, Deviances, Likelihood
from ...model.fitting.rows import MIXED, Sample
from ...model.fitting.search import Batch, Scoring
from ...model.kernels import FAMILIES, Covariance
from ...model.mixed.linear_fit import LinearFit
from ...model.mixed.regression import Regression, RowParts
from ...model.mixed.rows import Surroundings
from ...model.mixed.search import Circumstances, ClassUnknowns, MixedTerms, SearchOfMixed, price_of_quantity
from ...model.model import Model
from ...model.posterior.factor import not_positive_definite
from ..fit.scoring import follow
from ..network.neighbourhood import Neighbourhood
from ..network.tree_exchange import TreeExchange
from .announce import digest

_WIDEST = 1_000  # diameters, for a term's range over time: what all places share is a term too
_WIDEST_MAP = 4
_IGNORED = 1e8  # times its variance: with that noise, a class tells nothing


class ConditionedRows:
    """An agent's rows with their predecessors. `net` is of rows, and where the solve is `exact` it reads them all."""

    def __init__(self, net: Neighbourhood, around: Surroundings, exact: bool) -> None:
        self.net, self.around, self._exact = net, around, exact
        lines = around.predecessors[net.own]
        self._read = np.arange(len(around.rows)) if exact and len(net.own) else distinct(lines[lines >= 0])
        self._lines = np.where(lines >= 0, self._read.searchsorted(lines), -1)
        self._own = self._lines[:, -1]
        self._exchange = TreeExchange(net, net.own, self._read)

    async def tell(self, own: RowParts) -> None:
        """One exchange. All that follows goes by these parts."""
        self._parts = RowParts.unpack(await self._exchange.carry(self.net.mailbox.pin(own.pack())))

    def _in_use(self, lines: Indices) -> Indices:
        return np.where((lines >= 0) & (self._parts.used[lines] > 0), lines, -1)

    def witnesses(
        self, centres: Vector, spreads: Vector, classes: int, count: int
    ) -> tuple[Vector, Matrix, Mask]:
        """Each own row's average in these units of its class; its predecessors' likewise; and which of those count.

        They are the nearest `count` that are in use, of other sensors, and of the first so many `classes`.
        """
        rows, lines = self.around.rows[self._read], self._in_use(self._lines[:, -2::-1])
        values = (self._parts.average - centres[rows.of_class]) / spreads[rows.of_class]
        present = (lines >= 0) & (rows.sensor[lines] != rows.sensor[self._own, None])
        present &= rows.of_class[lines] < classes
        return values[self._own], values[lines], present & (present.cumsum(axis=1) <= count)

    def likelihood(
        self, regression: Regression, scored: Mask, predecessors: int, with_mean: bool = True
    ) -> Likelihood:
        """Of those own rows that are `scored`, with y in units of the spread of class 0."""
        lines = self._in_use(self._lines[scored & (self._parts.used[self._own] > 0), -predecessors - 1 :])
        read, parts, rows = self._read, self._parts, self.around.rows[self._read]
        flat = regression.flat_columns(read, parts.covariates)
        if not with_mean:
            flat = flat[:, : len(regression.mean.names)]
        columns = np.column_stack([flat, regression.response(read, parts)]) / regression.units.spreads[0]
        present = lines >= 0
        blocks = Blocks(
            place=lines.clip(0),
            time=(rows.step[lines] - self.around.rows.steps[0]) * regression.seconds * present,
            count=parts.readings[lines] * present,
            error=parts.error[lines] * present,
            columns=columns[lines] * present[..., None],
        )
        classes = len(regression.classes.names)
        places = BlockPlaces(self.around.positions[read], rows.sensor, rows.of_class, classes, parts.level)
        return Likelihood(blocks, places, robust=False)

    async def solve(self, regression: Regression, of_gains: Vector) -> LinearFit:
        """Generalised least squares, with GᵀG for A⁻¹. One sum, of the entries of a Gram matrix that are not zero."""
        read, parts = self._read, self._parts
        jacobian = regression.columns(read, parts)
        factor = self._factor(regression, jacobian.dense[:, regression.flat :])
        dense = factor @ np.hstack([regression.responses(read, parts) * parts.used[:, None], jacobian.dense])
        effects, size = factor @ jacobian.effects, dense.shape[1] + jacobian.effects.shape[1]
        upper = sparse.csr_array(np.hstack([dense.T @ dense, (effects.T @ dense).T]))
        lower = sparse.hstack([sparse.csr_array((effects.shape[1], dense.shape[1])), effects.T @ effects])
        own = sparse.triu(sparse.vstack([upper, lower]), format="coo")
        codes = own.row.astype(np.int64) * size + own.col
        entries = await self.net.union(np.sort(codes), bound=size * size)
        sums = np.zeros(len(entries))
        sums[entries.searchsorted(codes)] = own.data
        sums = await self.net.sum(sums)

        def solved() -> LinearFit:
            gram, (line, column) = np.zeros((size, size)), np.divmod(entries, size)
            gram[line, column] = gram[column, line] = sums
            return LinearFit.of(regression, gram, of_gains)

        return self.net.layout.shared((regression, digest(entries, sums)), solved)

    def _factor(self, regression: Regression, features: Matrix) -> sparse.csr_array:
        """The own rows of G that are in use."""
        read, parts = self._read, self._parts
        if self._exact and len(read):
            order, factor = self.net.layout.shared(
                (regression, digest(parts.pack())), lambda: self._whole(regression)
            )
            own = np.isin(order, self._own)
            found = np.zeros((own.sum(), len(read)))
            found[:, order] = factor[own]
            return sparse.csr_array(found)
        lines = self._in_use(self._lines[parts.used[self._own] > 0])
        entries = regression.factor_rows(read, parts, features, lines)
        starts = np.arange(len(lines) + 1) * lines.shape[1]
        return sparse.csr_array(
            (entries.ravel(), lines.clip(0).ravel(), starts), shape=(len(lines), len(read))
        )

    def _whole(self, regression: Regression) -> tuple[Indices, Matrix]:
        """The rows in use by their rank, and L⁻¹ in that order."""
        order = np.argsort(self.around.rank)
        order = order[self._parts.used[order] > 0]
        factor, failed = lapack.dpotrf(
            regression.among(order, self._parts.of(order), np.zeros((0, 0))), lower=1
        )
        if failed:
            raise not_positive_definite()
        return order, np.asarray(lapack.dtrtri(factor, lower=1)[0], dtype=np.float64)

    def foretold(self, solved: LinearFit, which: Mask) -> tuple[Vector, Vector]:
        """For some own rows, the residual that earlier rows of other sensors predict, and its error in std."""
        regression, lines, rows = solved.regression, self._lines[which], self.around.rows
        series = rows.series[self._read]
        others = np.where(series[lines] == series[lines[:, -1:]], -1, self._in_use(lines))
        others[:, -1] = own = lines[:, -1]
        jacobian = regression.columns(self._read, self._parts)
        g = regression.factor_rows(self._read, self._parts, jacobian.dense[:, regression.flat :], others)
        residual = regression.response(self._read, self._parts) - jacobian.times(solved.gammas)[:, 0]
        foretold = -(g * residual[others] * (others >= 0))[:, :-1].sum(axis=1) / g[:, -1]
        variance = g[:, -1] ** -2 + regression.of_effects(rows.of_class[self._read[own]])
        return foretold, (residual[own] - foretold) / np.sqrt(variance)


class MixedFit:
    """The search for the covariance. `guessed` has the columns of the mean, under any covariance."""

    def __init__(self, own: ConditionedRows, model: Model, guessed: Regression, repeats: bool) -> None:
        self._own = own
        self._net = own.net
        self._model = model
        self._guessed = guessed
        around, settings = own.around, model.settings
        rows, spreads, kernel = around.rows, guessed.units.spreads, settings.kernel
        timed = settings.time is not None
        shape_is_free = kernel.extent is None and kernel.anisotropy is None
        series = len(distinct(rows.series)) < len(rows)
        self._seen = Circumstances(
            present=tuple(distinct(rows.of_class).tolist()),
            mapped=int(np.count_nonzero(rows.of_class == 0)),
            several=bool(np.ptp(rows.sensor)),
            repeats=repeats or series,
            series=series,
            moving=len(rows.moving) > 0,
            timed=timed,
            plane=shape_is_free and not timed and len(rows.sites.axes) > 1,
            diameter=around.diameter,
        )
        self._unknowns = ClassUnknowns(
            variance=float(spreads[0] ** 2),
            distance=around.gap,
            lengths=Lengths(around.gap, around.gap, (_WIDEST if timed else _WIDEST_MAP) * around.diameter),
            noise=settings.noise.variance,
            rows=int(self._scored(MIXED).sum()),
            step=guessed.seconds,
            steps=int(np.ptp(rows.step)) + 1,
            classes=guessed.classes,
            spreads=tuple((spreads / spreads[0]).tolist()),
        )

    @property
    def may_have_gains(self) -> bool:
        return self._seen.series and bool(set(self._guessed.classes.calibrated) & set(self._seen.present))

    async def search(self) -> MixedTerms:
        return await self._follow("terms", lambda: self._search().run())

    async def with_gains(self, fitted: MixedTerms) -> MixedTerms:
        centre = float(self._guessed.units.centres[0])
        return await self._follow(
            ("gains", fitted.covariance), lambda: self._search().with_gains(fitted, centre)
        )

    async def again(self, fitted: MixedTerms) -> MixedTerms:
        return await self._follow(("again", fitted.covariance), lambda: self._search().again(fitted))

    def _search(self) -> SearchOfMixed:
        model, kernel, time = self._model, self._model.settings.kernel, self._model.settings.time
        usual = ("askey",) if time else ("askey", "spherical", "wendland")
        families = (given,) if (given := model.family()) else tuple(FAMILIES[name] for name in usual)
        complete = bool(time.terms) if time else kernel.extent is not None or kernel.second is not None
        return SearchOfMixed(
            self._unknowns, self._guessed.flat, self._seen, model.terms(), families, complete
        )

    async def _follow(self, name: object, start: Callable[[], Scoring[MixedTerms]]) -> MixedTerms:
        @cache
        def likelihood(sample: Sample) -> Likelihood:
            return self._own.likelihood(
                self._guessed, self._scored(sample)[self._net.own], sample.predecessors
            )

        async def likelihood_for(batch: Batch) -> Likelihood:
            return likelihood(batch.sample)

        key = "search", name, self._own.around, repr(self._unknowns), self._seen
        found = await follow(self._net, key, start, likelihood_for)
        given = self._model.settings.kernel.stretch
        return found._replace(
            covariance=replace(found.covariance, anisotropy=given or found.covariance.anisotropy)
        )

    async def idle_quantities(self, covariance: Covariance) -> list[int]:
        """The other quantities that do not earn their place in the likelihood of the mapped rows, given the rest."""
        guessed, rows, net = self._guessed, self._own.around.rows, self._net
        kept = [number for number in guessed.classes.quantities if number in self._seen.present]
        if not kept:
            return []
        scored = self._scored(MIXED) & (rows.of_class == 0)
        likelihood = self._own.likelihood(guessed, scored[net.own], MIXED.predecessors, with_mean=False)
        if self._model.settings.kernel.stretch:  # then the positions are stretched already
            covariance = replace(covariance, anisotropy=None)
        idle = list[int]()
        price = price_of_quantity(covariance, int(scored.sum()))
        unseen = guessed.mean.undetermined

        def without(numbers: list[int]) -> list[Covariance]:
            noises = np.array([covariance.noise, *covariance.noises])
            noises[numbers] = _IGNORED * np.square(guessed.units.spreads[numbers])
            return [replace(covariance, noises=tuple(noises[1:].tolist()))]

        while kept:
            trials = [without(idle), *(without([*idle, number]) for number in kept)]
            candidates = Candidates(trials, self._unknowns.variance)
            values = Deviances.of(await net.sum(likelihood.sums(candidates)), candidates, unseen).value
            losses = np.round(values[1:] - values[0], 3)
            if losses.min() >= price:
                break
            idle.append(kept.pop(int(losses.argmin())))
        return idle

    def _scored(self, sample: Sample) -> Mask:
        around = self._own.around
        return self._net.layout.shared((around, "scored", sample.rows), lambda: _scored(around, sample.rows))


def _scored(around: Surroundings, left: int) -> Mask:
    """An even share of each class. The early rows lie far apart and tell of long ranges, so more of them are taken."""
    found = np.full(len(around.rows), False)
    classes = sorted((members for _, members in runs(around.rows.of_class)), key=len)
    for place, members in enumerate(classes):
        count = min(len(members), left // (len(classes) - place))
        turn = np.arange(count)
        picks = turn + np.square(turn / count) * (len(members) - count)
        found[members[np.argsort(around.rank[members])][np.floor(picks).astype(np.int64)]] = True
        left -= count
    return found
