"""What one sum tells of the readings, before the kernel is searched for."""

import hashlib
from typing import NamedTuple

import numpy as np

from ...model.arrays import Matrix, Vector
from ...model.model import Model
from ...model.observations import Observations
from ..network.neighbourhood import Neighbourhood


class _Sums(NamedTuple):
    marks: Vector  # weighted by rank, so that the digest notices readings that have only changed places
    gram: Matrix
    squares: float
    shares: float
    scatter: float
    repeats: float


class Totals(NamedTuple):
    columns: Matrix  # the own rows of an orthogonal basis, then of the least-squares residual
    unseen: Matrix  # projects on the directions in which that basis is zero
    freedom: int  # sensors less parameters
    spread: float  # the residual's variance; 0 if it is only rounding
    size: float  # the mean square of the averages
    share: float  # the mean of 1 / L_i
    scatter: float  # the sum of squares within sensors
    repeats: int  # its degrees of freedom
    digest: float  # changes with the readings


async def add_up(
    net: Neighbourhood, model: Model, moments: Observations, basis: Matrix, response: Vector
) -> Totals:
    columns, sensors = np.column_stack([basis, response]), len(net.layout)
    # The scatter says something about single readings, so it travels only if it is needed.
    scatter = moments.scatter.sum() if model.settings.noise.variance is None else 0.0
    own = _Sums(
        marks=net.layout.rank[net.own] @ np.column_stack([moments.average, moments.count, moments.error]),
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
    return Totals(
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
