"""Vecchia's form of the restricted likelihood: a sum over rows, each one observation given some thirty others.

With G the factor of A⁻¹, J the mean's basis and y the response:

    −2 log L = −2 Σ log G_ii + log det (GJ)ᵀ(GJ) + min_γ |G(y − Jγ)|²

Where a row g of G comes from the block B of A, a change ∂B gives u = ∂B g and t = gᵀu. Then −2 log G_ii
changes by t, and g by t g/2 − B⁻¹u. Two changes add 2 uᵀB⁻¹u' − t t' to the expected curvature. So one
factorisation gives the value, the slope and the curvature in all coordinates.

A `robust` row counts ρ(e²) for the square of its error e = gᵀy. That is Student's t, so that a few wild rows do not
set the terms, scaled so that Gaussian readings still give the true variances. Such rows move their
predictions more than the model expects, so their curvature takes the shift that is seen.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np

from ..arrays import Array, Indices, Mask, Matrix, Vector, in_batches, runs
from ..geometry.roster import group
from ..geometry.space import stretching
from ..kernels import Covariance, Family, Term, TimeKernel
from ..posterior.factor import Factors, triangle
from ..settings import Anisotropy

_JITTER = 1e-10  # of the variance: keeps a block regular whatever the candidate
_CHUNK = 64  # rows, whose blocks stay in the processor's cache
_PLACE_BITS, _ENTRY_BITS = 23, 16  # two places and an entry of a chunk fit in one whole number
_FREEDOM = 6.0  # of Student's t
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_CONSISTENT = float(_WEIGHTS.sum() / (_WEIGHTS @ (_NODES**2 / (_FREEDOM + _NODES**2))))

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True, eq=False)
class Blocks:
    """A row of observations for each term of the sum, with the predicted one last. A count of 0 is a gap."""

    place: Indices
    time: Matrix  # in seconds; all 0 for one map
    count: Matrix
    error: Matrix  # the variance that an average has beyond the noise
    columns: Array  # [J, y]

    def __getitem__(self, part: Mask | Indices | slice | tuple[Indices, slice]) -> "Blocks":
        return Blocks(*(table[part] for table in vars(self).values()))


class BlockPlaces(NamedTuple):
    """What blocks name. Only a mixed network has more than one of `classes`, and sensors with gains of their own."""

    position: Matrix
    sensor: Indices
    of_class: Indices | None = None
    classes: int = 1
    level: Vector | None = None  # about the field there, by which a sensor's own gain is multiplied


class _InSpace(NamedTuple):
    family: Family
    length: float
    anisotropy: Anisotropy | None
    joins: str
    about: float

    def turn(self, axes: int) -> Matrix:
        """From an offset to one in lengths, along the kernel's axes."""
        stretch = self.anisotropy
        if stretch is None:
            return np.eye(axes) / self.length
        return stretching(axes, stretch.ratio, stretch.angle, stretch.vertical) / self.length

    def metric(self, axes: int) -> Vector:
        """r² is a quadratic form in the offset. These are its weights for each product of two coordinates."""
        turn = self.turn(axes)
        return (turn.T @ turn * (2 - np.eye(axes)))[triangle(axes).with_diagonal]


class Candidates:
    """Covariances to score, laid out so that what they have in common is worked out once.

    Each trial is a covariance, followed by itself with one coordinate after another nudged. Every block of A is a
    mix of a few shapes, each a correlation in space times one in time, plus a diagonal that mixes 1, the row's error
    and each class's 1/L_i. `mix` and `noise` hold the weights for each trial, in units of `unit`; `mix` has them for
    each pair of classes. `mix_change` and `noise_change` hold what each nudge adds to those, and `nudged` says which
    of their rows are in use.
    """

    def __init__(self, trials: Sequence[Sequence[Covariance]], unit: float) -> None:
        shapes: dict[tuple[_InSpace, TimeKernel], int] = {}
        entries = [
            (number, place, shapes.setdefault(_shape(term, covariance), len(shapes)), term)
            for number, trial in enumerate(trials)
            for place, covariance in enumerate(trial)
            for term in covariance.terms
        ]
        in_space = dict.fromkeys(space for space, _ in shapes)
        self._in_space = sorted(in_space, key=lambda space: (space.joins, space.family.name))
        self._in_time = list(dict.fromkeys(time for _, time in shapes))
        space_of = _places([space for space, _ in shapes], self._in_space)
        order = np.argsort(space_of, kind="stable")
        self._space_of = space_of[order]
        self._time_of = _places([time for _, time in shapes], self._in_time)[order]
        self._metrics: Matrix | None = None

        lengths = np.array([len(trial) for trial in trials])
        classes = 1 + len(trials[0][0].noises)
        pairs = triangle(classes).with_diagonal
        mix = np.zeros((len(trials), lengths.max(), len(pairs[0]), len(shapes)))
        noise = np.zeros((len(trials), lengths.max(), 2 + classes))
        for number, place, shape, term in entries:
            weights = term.between_classes[pairs] if term.loadings else 1.0
            mix[number, place, :, shape] += term.variance / unit * weights
        for number, trial in enumerate(trials):
            noise[number, : len(trial), 2:] = np.array([(each.noise, *each.noises) for each in trial]) / unit
        noise[..., 0], noise[..., 1] = _JITTER * mix[:, :, 0].sum(axis=2), 1 / unit
        mix = np.moveaxis(mix[..., order], 2, 0)
        self.mix, self.noise = mix[:, :, 0], noise[:, 0]
        self.nudged = np.arange(1, lengths.max()) < lengths[:, None]
        self.pairs = np.triu(self.nudged[:, :, None] & self.nudged[:, None, :])
        self.mix_change, self.noise_change = (
            (weights[..., 1:, :] - weights[..., :1, :]) * self.nudged[..., None] for weights in (mix, noise)
        )

    def __len__(self) -> int:
        return len(self.noise)

    def shapes(self, chunk: "_Chunk", positions: Matrix) -> Matrix:
        """A row for each shape that `mix` weighs, with a column for each of the chunk's kinds of entry."""
        offsets = (positions.take(chunk.first, axis=0) - positions.take(chunk.second, axis=0)).T
        in_space = self._in_space_at(offsets, chunk)
        if chunk.lags is None and len(in_space) == len(self._space_of):
            return in_space
        found = in_space.take(self._space_of, axis=0).take(chunk.pair, axis=1)
        if chunk.lags is not None:
            found *= np.array([time.at(chunk.lags) for time in self._in_time])[self._time_of].take(
                chunk.lag, axis=1
            )
        return found

    def _in_space_at(self, offsets: Matrix, chunk: "_Chunk") -> Matrix:
        axes = len(offsets)
        if self._metrics is None:
            self._metrics = np.array([space.metric(axes) for space in self._in_space])
        one, other = triangle(axes).with_diagonal
        found = self._metrics @ (offsets.take(one, axis=0) * offsets.take(other, axis=0))
        np.sqrt(found, out=found)
        for (family, joins), rows in self._families.items():
            if family.product and axes > 1:
                turns = np.array([space.turn(axes) for space in self._in_space[rows]])
                found[rows] = family.correlation(np.abs(turns @ offsets)).prod(axis=1)
            else:
                found[rows] = family.correlation(found[rows])
            if joins != "all":
                found[rows] *= chunk.same
            if joins == "gain":
                about = np.array([space.about for space in self._in_space[rows]])[:, None]
                found[rows] *= (chunk.levels[0] - about) * (chunk.levels[1] - about)
        found[:, 0] = 0  # the kind of the gaps
        return found

    @cached_property
    def _families(self) -> dict[tuple[Family, str], slice]:
        keys = [(space.family, space.joins) for space in self._in_space]
        return {key: slice(keys.index(key), keys.index(key) + keys.count(key)) for key in dict.fromkeys(keys)}


def _shape(term: Term, covariance: Covariance) -> tuple[_InSpace, TimeKernel]:
    anisotropy = covariance.anisotropy if term.local else None
    return _InSpace(term.family, term.length, anisotropy, term.joins, term.about), term.time


def _places(keys: Sequence[Key], listed: Sequence[Key]) -> Indices:
    place = {key: number for number, key in enumerate(listed)}
    return np.array([place[key] for key in keys])


def _numbered(keys: Indices) -> tuple[Indices, Indices]:
    """The distinct keys, 0 among them, and each key's place in those. A plain sort is thrice as quick as np.unique."""
    ordered = np.sort(keys.ravel() << _ENTRY_BITS | np.arange(keys.size))
    values = np.append(0, ordered >> _ENTRY_BITS)
    fresh = values[1:] != values[:-1]
    places = np.empty(keys.size, dtype=np.int64)
    places[ordered & (1 << _ENTRY_BITS) - 1] = fresh.cumsum()
    return np.append(0, values[1:][fresh]), places.reshape(keys.shape)


@cache
def _square(size: int) -> Indices:
    """Where each entry of a symmetric matrix stands among those on and above its diagonal."""
    (a, b), places = triangle(size).with_diagonal, np.empty((size, size), dtype=np.int64)
    places[a, b] = places[b, a] = np.arange(len(a))
    return places


class _Chunk:
    """Some blocks. Many of their entries have the same pair of places and the same lag, and are of one `kind`."""

    def __init__(self, blocks: Blocks, places: BlockPlaces) -> None:
        size = blocks.count.shape[1]
        a, b = triangle(size).with_diagonal
        present, place = blocks.count > 0, blocks.place
        present, ends = present[:, a] & present[:, b], (place[:, a], place[:, b])
        pairs, kind = _numbered(((np.minimum(*ends) << _PLACE_BITS | np.maximum(*ends)) + 1) * present)
        first, second = np.divmod(pairs.clip(1) - 1, 1 << _PLACE_BITS)
        classes = None
        if places.of_class is not None and places.classes > 1:
            # In the order of their classes, the kinds that share weights are a slice, and need no copying.
            classes = _square(places.classes)[places.of_class[first], places.of_class[second]]
            classes[0] = 0  # the gaps stay first
            order = np.argsort(classes, kind="stable")
            first, second, classes, kind = (
                first[order],
                second[order],
                classes[order],
                np.argsort(order)[kind],
            )
        self.first, self.second = first.astype(np.int32), second.astype(np.int32)
        self.same = places.sensor[self.first] == places.sensor[self.second]
        self.levels = [] if places.level is None else [places.level[self.first], places.level[self.second]]
        self.pair, self.lags = np.arange(len(pairs), dtype=np.int32), None
        if blocks.time.any():
            self.lags, lag = np.unique(
                np.abs(blocks.time[:, a] - blocks.time[:, b]) * present, return_inverse=True
            )
            kinds, kind = _numbered(kind << _PLACE_BITS | lag.reshape(kind.shape))
            self.pair, self.lag = np.divmod(kinds, 1 << _PLACE_BITS)
        self.kind = kind.astype(np.int32).take(_square(size), axis=1)
        gap = blocks.count == 0
        self.gap = gap.astype(np.float64)
        member, self._of_classes = [~gap], None
        if places.of_class is not None and classes is not None:
            member = [~gap & (places.of_class[place] == number) for number in range(places.classes)]
            self._of_classes = [
                (pair, slice(kinds[0], kinds[-1] + 1)) for pair, kinds in runs(classes[self.pair])
            ]
        shares = (each / np.maximum(blocks.count, 1) for each in member)
        self.noises = np.stack([member[0], blocks.error * ~gap, *shares], axis=1)
        self.columns = blocks.columns

    def mixed(self, shapes: Matrix, weights: Array) -> Array:
        """Trials × kinds × mixes, from weights for each pair of classes, trial, mix and shape."""
        if self._of_classes is None:
            return shapes.T @ weights[0].mT
        found = np.empty((weights.shape[1], shapes.shape[1], weights.shape[2]))
        for pair, kinds in self._of_classes:
            np.matmul(shapes[:, kinds].T, weights[pair].mT, out=found[:, kinds])
        return found

    def times(self, entries: Array, g: Array) -> Array:
        """B g for each trial, row and nudge, where the entries of B are given for each trial, kind and nudge."""
        trials, count, _, size = g.shape
        found = np.empty((trials, count, 1, size * entries.shape[-1]))
        for rows in in_batches(count, trials * size * found.shape[-1]):
            blocks = entries.take(self.kind[rows], axis=1)
            np.matmul(g[:, rows], blocks.reshape(trials, -1, size, found.shape[-1]), out=found[:, rows])
        return found.reshape(trials, count, size, -1).mT


def _overlapping(places: Matrix) -> list[Indices]:
    """The rows of each chunk, from the places that they predict. Near blocks have many of their pairs in common."""
    return [rows for _, rows in runs(group(places, max(1, -(-len(places) // _CHUNK))))]


class Likelihood:
    """One agent's part of the sum."""

    def __init__(self, blocks: Blocks, places: BlockPlaces, robust: bool) -> None:
        self._rows, _, width = blocks.columns.shape
        predicted = places.position.take(blocks.place[:, -1], axis=0)
        self._chunks = [_Chunk(blocks[rows], places) for rows in _overlapping(predicted)]
        self._positions, self._robust = places.position, robust
        self._upper = triangle(width).with_diagonal

    def sums(self, candidates: Candidates) -> Vector:
        """Over its rows, as `Deviances` reads them."""
        total = np.zeros(sum(_sizes(candidates, len(self._upper[0]))))
        total[0] = self._rows
        for chunk in self._chunks:
            total[1:] += np.concatenate([part.ravel() for part in self._sums(candidates, chunk)])
        return total

    def _sums(self, candidates: Candidates, chunk: _Chunk) -> list[Array]:
        """The axes run over trials, then rows, then nudges."""
        shapes = candidates.shapes(chunk, self._positions)
        blocks = chunk.mixed(shapes, candidates.mix[:, None])[0].T.take(chunk.kind, axis=1)
        np.einsum("...ii->...i", blocks)[...] += (candidates.noise @ chunk.noises).swapaxes(0, 1) + chunk.gap
        factors = Factors(blocks)
        g = factors.rows()[:, :, None]
        whitened, logs = g @ chunk.columns, -2 * np.log(g[..., -1:])
        errors, trusted, trust = whitened[..., -1:], whitened, 1.0
        if self._robust:
            trust = _CONSISTENT / (_FREEDOM + errors**2)
            logs += _CONSISTENT * np.log1p(errors**2 / _FREEDOM) - trust * errors**2
            trusted = trust * whitened
        one, other = self._upper
        first, second = trusted.take(one, axis=-1), trusted.take(other, axis=-1)
        products = first * whitened.take(other, axis=-1)
        sums = [_packed(logs, products)]
        if candidates.nudged.size:
            u = chunk.times(chunk.mixed(shapes, candidates.mix_change), g)
            u = u + candidates.noise_change[:, None] @ chunk.noises * g
            t = u @ g.mT
            columns = np.broadcast_to(chunk.columns, (len(u), *chunk.columns.shape))
            if self._robust:  # then B⁻¹u is wanted only times the columns, which are fewer than the nudges
                moved = u @ factors.solve(columns.mT).mT
                shift = t * errors - moved[..., -1:]
                of_mean = trust * shift * shift.mT
            else:
                nudges, half = u.shape[-2], factors.halfway(np.concatenate([u.mT, columns], axis=-1))
                both = half[..., :nudges].mT @ half
                moved, of_mean = both[..., nudges:], both[..., :nudges] - t * t.mT
            change = t / 2 * whitened - moved
            slopes = _packed(t, change.take(one, axis=-1) * second + change.take(other, axis=-1) * first)
            curvature = (t * t.mT + 2 * of_mean).sum(axis=1)
            fourth = np.square(products[..., 0, -1]).sum(axis=1)
            sums += [slopes[candidates.nudged], curvature[candidates.pairs], fourth]
        return sums


class Deviances(NamedTuple):
    """For each trial, −2 log L = `determinants` + `squares`, with its slope and curvature by each nudge."""

    determinants: Vector
    squares: Vector
    freedom: int
    slope: Matrix
    curvature: Array
    tails: Vector  # the variance of the rows' squares, over that for a normal field

    @classmethod
    def of(cls, total: Vector, candidates: Candidates, unseen: Matrix) -> Self:
        """From the network's `sums`. `unseen` projects on the directions of γ along which J is zero."""
        size, nudged = len(unseen), candidates.nudged
        entries = math.comb(size + 2, 2)
        (rows,), values, changes, bends, fourth = np.split(total, np.cumsum(_sizes(candidates, entries))[:-1])
        logs, gram = _unpacked(values.reshape(-1, 1 + entries), size)
        slopes, curvature = np.zeros((*nudged.shape, 1 + entries)), np.zeros(candidates.pairs.shape)
        slopes[nudged], curvature[candidates.pairs] = changes.reshape(-1, 1 + entries), bends
        log_slopes, gram_slopes = _unpacked(slopes, size)

        # The ridge is for a column that happens to be zero on all the rows of a sample.
        ridge = 1e-10 * np.eye(size) * np.trace(gram, 0, 1, 2)[:, None, None].clip(0, 1)
        normal = gram[:, :-1, :-1] + unseen + ridge
        inverse = np.linalg.inv(normal)
        residual = np.concatenate([-inverse @ gram[:, :-1, -1:], np.ones((len(gram), 1, 1))], axis=1)
        weights = residual * residual.mT
        weights[:, :-1, :-1] += inverse
        kurtosis = (
            fourth * rows / np.square(gram[:, -1, -1] + 1e-100) if len(fourth) else np.full(len(gram), 3.0)
        )
        return cls(
            determinants=logs + np.linalg.slogdet(normal)[1],
            squares=np.maximum((residual.mT @ gram @ residual)[:, 0, 0], 1e-12 * gram[:, -1, -1] + 1e-100),
            freedom=max(1, round(rows) - size + round(np.trace(unseen))),
            slope=log_slopes + (gram_slopes * weights[:, None]).sum(axis=(2, 3)),
            curvature=curvature + np.triu(curvature, 1).mT,
            tails=(kurtosis - 1) / 2,
        )

    @property
    def value(self) -> Vector:
        return self.determinants + self.squares

    def at_best_scale(self) -> tuple[Vector, Vector]:
        """−2 log L if all variances of each trial are multiplied by the best number, and that number."""
        scale = self.squares / self.freedom
        return self.determinants + self.freedom * (np.log(scale) + 1), scale


def robust_variance(sizes: Vector, counts: Vector) -> float:
    """The variance that robust rows would be fitted with, if so many had errors of each size."""
    variance = 1.0
    for _ in range(100):
        squares = np.square(sizes) / variance
        variance *= (
            float(counts @ (_CONSISTENT * squares / (_FREEDOM + squares)) / counts.sum())
            if counts.any()
            else 1
        )
    return variance


def gram_of_sums(total: Vector, size: int) -> tuple[int, Matrix]:
    """From the `sums` of one trial, where J has `size` columns: the number of rows, and (G[J, y])ᵀ G[J, y]."""
    return round(total[0]), _unpacked(total[1 : 2 + math.comb(size + 2, 2)], size)[1]


def _sizes(candidates: Candidates, entries: int) -> list[int]:
    """Of the parts of a sum: the rows, the values, the slopes, curvatures and fourth moments."""
    trials, nudges = len(candidates), int(np.count_nonzero(candidates.nudged))
    bends, fourth = int(np.count_nonzero(candidates.pairs)), trials if nudges else 0
    return [1, trials * (1 + entries), nudges * (1 + entries), bends, fourth]


def _packed(logs: Array, triangles: Array) -> Array:
    return np.concatenate([logs, triangles], axis=-1).sum(axis=1)


def _unpacked(packed: Array, size: int) -> tuple[Array, Array]:
    upper, gram = triangle(size + 1).with_diagonal, np.empty((*packed.shape[:-1], size + 1, size + 1))
    gram[..., *upper] = gram[..., *upper[::-1]] = packed[..., 1:]
    return packed[..., 0], gram
