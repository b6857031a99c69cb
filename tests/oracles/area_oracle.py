"""Dense block kriging on a fine lattice. It shares no code with fieldmesh, nor uses shapely."""

import numpy as np
import oracle
from scipy.signal import fftconvolve


def inside(rings, points):
    """`rings` are all the outlines of a shape, those of its holes too."""
    x, y = points.T
    odd = np.zeros(len(points), bool)
    for ring in map(np.asarray, rings):
        for (x0, y0), (x1, y1) in zip(ring, np.roll(ring, -1, axis=0), strict=True):
            if y0 != y1:
                odd ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return odd


def rings_of(geometry):
    parts = geometry["coordinates"] if geometry["type"] == "MultiPolygon" else [geometry["coordinates"]]
    return [ring for part in parts for ring in part]


def cells(geometry, side=40, fine=10):
    """The centre and the share of the shape's part in each of side × side cells over its box."""
    rings = rings_of(geometry)
    low, high = np.vstack(rings).min(axis=0), np.vstack(rings).max(axis=0)
    index = np.indices((side * fine,) * 2).reshape(2, -1).T
    points = low + (index + 0.5) / (side * fine) * (high - low)
    kept = inside(rings, points)
    _, cell, count = np.unique(index[kept] // fine @ [side, 1], return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(cell, axis) / count for axis in points[kept].T]), count / count.sum()


def joint(kernel, noise, positions, readings, points, basis=oracle.constant, place=lambda at: at):
    """The posterior mean at the points, and its whole covariance. `place` gives the kernel's positions."""
    counts, average = oracle.moments(readings)
    inverse = np.linalg.inv(oracle.system(kernel, noise, place(positions), counts))
    k, jacobian = oracle.covariance(kernel, place(points), place(positions)), basis(positions)
    of_gamma = np.linalg.inv(jacobian.T @ inverse @ jacobian)
    gamma, weights = of_gamma @ jacobian.T @ inverse @ average, k @ inverse
    u = basis(points) - weights @ jacobian
    covariance = oracle.covariance(kernel, place(points), place(points)) - weights @ k.T + u @ of_gamma @ u.T
    return basis(points) @ gamma + weights @ (average - jacobian @ gamma), covariance


def block(kernel, noise, positions, readings, geometry, side, fine=4):
    """The mean and std of the average under a constant mean, on a lattice too fine for a dense covariance.

    The kernel depends on offsets alone, so its sum over all pairs of cells is a convolution.
    """
    rings = rings_of(geometry)
    low, size = np.vstack(rings).min(axis=0), np.ptp(np.vstack(rings), axis=0)

    def lattice(count, first):
        return np.indices((count, count)).reshape(2, -1).T + first

    kept = inside(rings, low + lattice(side * fine, 0.5) / (side * fine) * size)
    shares = kept.reshape(side, fine, side, fine).sum(axis=(1, 3)) / kept.sum()
    offsets = lattice(2 * side - 1, 1 - side) / side * size
    among = oracle.covariance(kernel, offsets, np.zeros((1, 2))).reshape(2 * side - 1, -1)
    prior = np.sum(shares * fftconvolve(among, shares, "valid"))
    used = shares.ravel() > 0
    nodes, weights = (low + lattice(side, 0.5) / side * size)[used], shares.ravel()[used]
    k = np.array([weights @ oracle.covariance(kernel, nodes, one[None])[:, 0] for one in positions])
    counts, average = oracle.moments(readings)
    bordered = np.pad(oracle.system(kernel, noise, positions, counts), (0, 1), constant_values=1)
    bordered[-1, -1] = 0
    solved = np.linalg.solve(bordered, np.append(k, 1))
    return solved[:-1] @ average, np.sqrt(prior - solved @ np.append(k, 1))


def linear(shares, mean, covariance):
    return shares @ mean, np.sqrt(shares @ covariance @ shares)


def lognormal(shares, mean, covariance):
    each = shares * np.exp(mean + np.diag(covariance) / 2)
    return each.sum(), np.sqrt(each @ np.expm1(covariance) @ each)


def squared(shares, mean, covariance):
    """For a root that is far above zero."""
    variance = 4 * (shares * mean) @ covariance @ (shares * mean) + 2 * shares @ covariance**2 @ shares
    return shares @ (mean**2 + np.diag(covariance)), np.sqrt(variance)
