"""The neighbour form of docs/network/algorithms.md, with dense matrices and loops. It shares no code with fieldmesh."""

from types import SimpleNamespace

import numpy as np
import oracle


def shuffle(size, seed=1):
    """SplitMix64's numbers, which order the sensors of one level."""
    numbers = []
    for place in range(1, size + 1):
        bits = (place * 0x9E3779B97F4A7C15 + seed) % 2**64
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
        numbers.append(bits ^ bits >> 31)
    return numbers


def levels(positions):
    """Each sensor's level, and the side of the coarsest cell."""
    extent, lot = np.ptp(positions, axis=0).max(), shuffle(len(positions))
    inside = (positions - positions.min(axis=0) + 0.0137 * extent) / (1.0291 * extent)
    level = np.full(len(positions), 30)
    for depth in range(30):
        cells = {}
        for sensor, place in enumerate(inside * 2**depth):
            off_centre = round(((place % 1 - 0.5) ** 2).sum() * 2**20)
            cells.setdefault(tuple(place // 1), []).append((off_centre, lot[sensor], sensor))
        for claims in cells.values():
            if all(level[sensor] == 30 for *_, sensor in claims):
                level[min(claims)[-1]] = depth
        if level.max() < 30:
            break
    return level, 1.0291 * extent


def precision(matrix, positions, level):
    """GᵀG, where each sensor is conditioned on its 30 nearest predecessors."""
    lot, factor = shuffle(len(matrix)), np.zeros(matrix.shape)
    order = np.array(sorted(range(len(matrix)), key=lambda sensor: (level[sensor], lot[sensor])))
    for rank, sensor in enumerate(order):
        given = order[np.argsort(np.linalg.norm(positions[order[:rank]] - positions[sensor], axis=1))[:30]]
        weights = np.linalg.solve(matrix[np.ix_(given, given)], matrix[given, sensor])
        factor[sensor, sensor], factor[sensor, given] = 1, -weights
        factor[sensor] /= np.sqrt(matrix[sensor, sensor] - weights @ matrix[given, sensor])
    return factor.T @ factor


def first_half(positions):
    """The half sides of the first box. Cut often enough, it gives cells that span 93% of the usual reach."""
    extent = np.ptp(positions, axis=0)
    if len(positions) <= 256:
        return extent / 2
    some = positions[np.argsort(shuffle(len(positions)))[::8]]
    reach = np.median([np.sort(np.linalg.norm(some - each, axis=1))[32] for each in some])
    widest = 2 * 0.93 * reach / 1.2 / 1.0001
    low, high = 0, extent.max()
    for _ in range(60):
        side = (low + high) / 2
        low, high = (side, high) if np.linalg.norm(np.minimum(extent, side)) <= widest else (low, side)
    cells = np.ceil(extent / high)
    return extent / cells * 2 ** np.ceil(np.log2(cells)) / 2


def tiles(positions, level, side):
    """The centre, the half sides and the sensors of each."""
    low, high = positions.min(axis=0), positions.max(axis=0)
    half = first_half(positions)
    pending = [(low + half, half)]
    while pending:
        centre, half = pending.pop()
        if (centre - half > high - 1e-9).any():
            continue
        distance = np.linalg.norm(positions - centre, axis=1)
        order = np.argsort(distance)
        radius = distance[order[:256]].max()
        if len(positions) > 256 and radius <= 1.0001 * 1.2 * np.linalg.norm(half):
            step = half / 2 * (np.arange(len(half)) == np.argmax(half >= 0.999 * half.max()))
            pending += [(centre - step, half - step), (centre + step, half - step)]
            continue
        sensors = set(order[:256])
        halved = half < (high - low) / 3
        on_rim = (halved & ((centre - 2 * half < low) | (centre + 2 * half > high))).any()
        for each in set(level):
            nearest = order[level[order] == each][:24]
            nearest = nearest[on_rim | (np.arange(len(nearest)) < 4) | (distance[nearest] <= 4 * radius)]
            sensors |= set(nearest[distance[nearest] <= radius + 4 * side / 2**each])
        yield centre, half, np.array(sorted(sensors))


def krige(kernel, noise, positions, readings, points, basis=oracle.constant):
    """As `oracle.krige`, with each sensor's leave-one-out mean and std."""
    positions, size = oracle.rows(positions), len(positions)
    places = np.vstack([positions, oracle.rows(points)])
    seen = oracle.stretched(kernel["anisotropy"], places) if "anisotropy" in kernel else places
    (counts, average), (level, side), design = oracle.moments(readings), levels(seen[:size]), basis(places)
    matrix = oracle.system(kernel, noise, positions, counts)
    cross = oracle.covariance(kernel, places, positions)
    inverse, jacobian = precision(matrix, seen[:size], level), design[:size]
    of_gamma = np.linalg.inv(jacobian.T @ inverse @ jacobian)
    gamma = of_gamma @ jacobian.T @ inverse @ average
    residual = average - jacobian @ gamma

    inside = seen.clip(seen[:size].min(axis=0), seen[:size].max(axis=0))
    total, sums, count = np.zeros(len(places)), np.zeros((5, len(places))), 0
    for centre, half, sensors in tiles(seen[:size], level, side):
        ramp = np.clip((1.2 - np.abs(inside - centre) / half) / 0.4, 0, 1)
        share = (3 * ramp**2 - 2 * ramp**3).prod(axis=1)
        share[:size] = (np.abs(inside[:size] - centre) <= half * (1 + 1e-12)).all(axis=1)
        local, k = np.linalg.inv(matrix[np.ix_(sensors, sensors)]), cross[:, sensors]
        weights, terms = local @ jacobian[sensors], np.zeros(sums.shape)
        u = design - k @ weights
        terms[0] = k @ local @ residual[sensors]
        terms[1] = cross[0, 0] - (k @ local * k).sum(axis=1)
        terms[2] = (u @ of_gamma * u).sum(axis=1)
        terms[3, sensors] = local @ residual[sensors]
        terms[4, sensors] = np.diag(local - weights @ of_gamma @ weights.T)
        total, sums, count = total + share, sums + share * terms, count + 1
    kriged, plugin, added, surprise, sharpness = sums / total
    return SimpleNamespace(
        tiles=count,
        gamma=gamma,
        errors=np.sqrt(np.diag(of_gamma)),
        z=-inverse @ residual,
        prior_mean=design[size:] @ gamma,
        mean=(design @ gamma + kriged)[size:],
        std=np.sqrt(plugin + added)[size:],
        std_plugin=np.sqrt(plugin[size:]),
        std_reading=np.sqrt(plugin + added + noise["variance"] + noise.get("nugget", 0))[size:],
        loo_mean=average - surprise[:size] / sharpness[:size],
        loo_std=sharpness[:size] ** -0.5,
    )
