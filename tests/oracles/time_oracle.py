"""Universal kriging over space and time with one dense matrix. It shares no code with the product."""

from types import SimpleNamespace

import numpy as np
from oracle import WITH_NO_SUPPORT

PROFILES = {
    "askey": lambda r: (1 - r) ** 2,
    "spherical": lambda r: 1 - 1.5 * r + 0.5 * r**3,
    "wendland": lambda r: (1 - r) ** 4 * (4 * r + 1),
}
TERMS = [
    {"variance": 2.0, "space": "askey", "support": 1.5, "time": "matern32", "scale": 20_000.0},
    {"variance": 0.4, "space": "spherical", "support": 0.4, "time": "exponential", "scale": 7_000.0},
    {"variance": 0.7, "space": "wendland", "support": 0.9, "time": "constant"},
    {"variance": 0.5, "space": "shared", "time": "daily", "scale": 400_000.0},
    {"variance": 0.1, "space": "own", "time": "exponential", "scale": 30_000.0},
    {"variance": 0.2, "space": "own", "time": "constant"},
]


def covariance(terms, a, b):
    """Each of a and b is (positions, times, sensors), where a sensor of −1 is the field itself."""
    distance = np.linalg.norm(a[0][:, None] - b[0][None], axis=-1)
    lag = np.abs(a[1][:, None] - b[1][None])
    total = np.zeros(lag.shape)
    for term in terms:
        u = lag / term.get("scale", np.inf)
        in_time = {
            "constant": 1.0,
            "exponential": np.exp(-u),
            "matern32": (1 + 3**0.5 * u) * np.exp(-(3**0.5) * u),
            "daily": np.exp(-u) * np.cos(2 * np.pi * lag / 86400),
        }[term["time"]]
        if term["space"] == "own":
            in_space = (a[2][:, None] == b[2][None]) & (a[2][:, None] >= 0)
        elif term["space"] == "shared":
            in_space = 1.0
        elif "length" in term:
            in_space = WITH_NO_SUPPORT[term["space"]](distance / term["length"])
        else:
            in_space = PROFILES[term["space"]](np.minimum(distance / term["support"], 1))
        total += term["variance"] * in_space * in_time
    return total


def constant(positions):
    return np.ones((len(positions), 1))


def krige(terms, noise, step, positions, sensor, time, value, wanted, basis=constant, error=None):
    """`wanted` is (positions, times, sensors). The readings are gathered in cells first."""
    cells = {}
    for row, key in enumerate(zip(sensor.tolist(), (time // step * step).tolist(), strict=True)):
        cells.setdefault(key, []).append(row)
    who, when = map(np.array, zip(*cells, strict=True))
    error = np.zeros(len(value)) if error is None else error
    average = np.array([value[rows].mean() for rows in cells.values()])
    own = [np.sum(noise + error[rows] ** 2) / len(rows) ** 2 for rows in cells.values()]
    known, wanted = (positions[who], when, who), (wanted[0], wanted[1] // step * step, wanted[2])
    inverse = np.linalg.inv(covariance(terms, known, known) + np.diag(own))
    across, design = covariance(terms, wanted, known), basis(positions[who])
    of_gamma = np.linalg.inv(design.T @ inverse @ design)
    gamma = of_gamma @ design.T @ inverse @ average
    prior = sum(term["variance"] * ((term["space"] != "own") | (wanted[2] >= 0)) for term in terms)
    plugin = prior - np.einsum("ij,ij->i", across @ inverse, across)
    u = basis(wanted[0]) - across @ inverse @ design
    return SimpleNamespace(
        mean=basis(wanted[0]) @ gamma + across @ inverse @ (average - design @ gamma),
        prior_mean=basis(wanted[0]) @ gamma,
        std=np.sqrt(plugin + np.einsum("ij,ij->i", u @ of_gamma, u)),
        std_plugin=np.sqrt(plugin),
        joint=lambda: covariance(terms, wanted, wanted) - across @ inverse @ across.T + u @ of_gamma @ u.T,
        gamma=gamma,
        errors=np.sqrt(np.diag(of_gamma)),
    )


def draw(terms, positions, times, random):
    """What the sensors would read without noise: sensors × times. Each term is a Kronecker product."""

    def root(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(values.clip(0))

    total = np.zeros((len(positions), len(times)))
    places = positions, np.zeros(len(positions)), np.arange(len(positions))
    moments = np.zeros((len(times), 1)), times, np.zeros(len(times))
    for term in terms:
        in_space, in_time = covariance([term], places, places), covariance([term], moments, moments)
        total += root(in_space) @ random.standard_normal(total.shape) @ root(in_time / term["variance"]).T
    return total
