"""Rows of the sparse factor G with GᵀG ≈ A⁻¹ (FSAI; statisticians say Vecchia)."""

import numpy as np

from ..arrays import Array, Indices, Matrix, Vector, runs
from ..errors import InputError
from .kernels import Kernel

PREDECESSORS = 30
_BATCH_ENTRIES = 1 << 16  # keeps a batch of blocks in the processor's cache


def conditional_rows(blocks: Array) -> Matrix:
    """For each block of A, with its own sensor last: A⁻¹e / √(eᵀA⁻¹e), e the last unit vector."""
    last = np.zeros((1, blocks.shape[-1], 1))
    last[0, -1] = 1
    try:
        rows = np.linalg.solve(blocks, last)[..., 0]
    except np.linalg.LinAlgError:
        raise not_positive_definite() from None
    if not (rows[..., -1] > 0).all():
        raise not_positive_definite()
    return rows / np.sqrt(rows[..., -1:])


def not_positive_definite() -> InputError:
    return InputError(
        "the covariance of the sensors is not positive definite. Give noise.nugget a small value, or "
        "choose a kernel that is valid in this dimension."
    )


def factor_entries(
    kernel: Kernel, positions: Matrix, noise: Vector, row: Indices, column: Indices, distance: Vector
) -> Vector:
    """G at the pairs (row, column), which hold each row's own sensor and its predecessors, sorted by row.

    `column` points into `positions` and `noise`, and so does `row`. Only the nearest predecessors get an entry.
    """
    entries = np.zeros(len(row))
    counts = np.bincount(row)
    starts = np.cumsum(counts) - counts
    closeness = np.where(row == column, 1.0, -distance)
    for count, rows in runs(counts):
        size = min(count, PREDECESSORS + 1)
        diagonal = np.arange(size)
        batch = max(1, _BATCH_ENTRIES // size**2)
        for first in range(0, len(rows), batch):
            places = starts[rows[first : first + batch], None]
            places = places + np.argsort(closeness[places + np.arange(count)], kind="stable")[:, -size:]
            members = column[places]
            where = positions.take(members, axis=0)
            blocks = kernel.paired(where[:, :, None], where[:, None, :])
            blocks[:, diagonal, diagonal] += noise[members]
            entries[places] = conditional_rows(blocks)
    return entries
