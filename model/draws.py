"""Draws of a Gaussian field, for generated truths."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import cKDTree

from .arrays import Indices, Matrix, Vector
from .kernels import Kernel

_JOINT = 500  # sensors that are drawn exactly
_FOR_A_SENSOR, _FOR_A_POINT = 30, 12  # the earlier places that any other is drawn from
_BATCH = 10_000
_JITTER = 1e-10  # of the variance, for places that coincide


def draw_field(
    kernel: Kernel, sensors: Matrix, points: Matrix, random: np.random.RandomState
) -> tuple[Vector, Vector]:
    """The field at the sensors' positions and at the points'. That at the sensors does not depend on the points.

    This is sequential simulation: the places are taken in a random order, the sensors first, and each is drawn given
    the nearest of those before it.
    """
    order, noise = random.permutation(len(sensors)), random.standard_normal(len(sensors))
    order = np.append(order, len(sensors) + random.permutation(len(points)))
    noise = np.append(noise, random.standard_normal(len(points)))
    places = np.vstack([sensors, points])[order]
    values, done = np.empty(len(places)), min(len(sensors), _JOINT)
    joint = kernel.among(places[:done]) + _JITTER * kernel.sill * np.eye(done)
    values[:done] = np.linalg.cholesky(joint) @ noise[:done]
    for last, neighbours in ((len(sensors), _FOR_A_SENSOR), (len(places), _FOR_A_POINT)):
        while done < last:
            new = np.arange(done, min(done + min(done, _BATCH), last))
            values[new] = _given_earlier(
                kernel, places, values[:done], new, min(neighbours, int(new[-1])), noise[new]
            )
            done += len(new)
    drawn = values[np.argsort(order)]
    return drawn[: len(sensors)], drawn[len(sensors) :]


def _given_earlier(
    kernel: Kernel, places: Matrix, known: Vector, new: Indices, neighbours: int, noise: Vector
) -> Vector:
    """The new places are at most as many as the known, so about half of those near one, or more, come before it."""
    asked = np.arange(1, min(2 * neighbours + 1, new[-1] + 1) + 1)
    near = np.asarray(cKDTree(places[: new[-1] + 1]).query(places[new], k=asked.tolist())[1])
    earlier_first = np.argsort(near >= new[:, None], axis=1, kind="stable")
    near = np.take_along_axis(near, earlier_first, axis=1)[:, :neighbours]
    earlier, at = near < new[:, None], places[near]
    among = kernel.paired(at[:, :, None], at[:, None]) * (earlier[:, :, None] & earlier[:, None])
    among += np.where(earlier, _JITTER * kernel.sill, 1.0)[:, :, None] * np.eye(neighbours)
    towards = kernel.paired(at, places[new][:, None]) * earlier
    weights = np.linalg.solve(among, towards[..., None])[..., 0]
    std = np.sqrt(np.maximum(kernel.sill - (weights * towards).sum(axis=1), 0))
    rows = np.broadcast_to(np.arange(len(new))[:, None], near.shape)
    reads = sparse.csr_array(
        (weights[earlier], (rows[earlier], near[earlier])), shape=(len(new), new[-1] + 1)
    )
    # The new ones read each other too, but only those before them.
    lower = sparse.csr_matrix(sparse.eye_array(len(new)) - reads[:, len(known) :])
    return np.asarray(
        spsolve_triangular(lower, reads[:, : len(known)] @ known + std * noise), dtype=np.float64
    )
