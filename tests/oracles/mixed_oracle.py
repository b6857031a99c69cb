"""The dense central solver of a mixed network, on single readings. It shares no code with fieldmesh."""

from types import SimpleNamespace

import numpy as np
import oracle

IN_TIME = {
    "constant": lambda lag, scale: np.ones(lag.shape),
    "exponential": lambda lag, scale: np.exp(-lag / scale),
    "matern32": lambda lag, scale: (1 + 3**0.5 * lag / scale) * np.exp(-(3**0.5) * lag / scale),
}


def places(position, time=0.0, kind=0, sensor=-1):
    """By default of the field itself."""
    time, kind, sensor = (np.broadcast_to(each, len(position)) for each in (time, kind, sensor))
    return SimpleNamespace(position=np.asarray(position), time=time, kind=kind, sensor=sensor)


def covariance(terms, a, b):
    """`terms` are as in `[[calibration.terms]]`."""
    total = np.zeros((len(a.time), len(b.time)))
    for term in terms:
        value = term["variance"] * IN_TIME[term.get("time", "constant")](
            np.abs(a.time[:, None] - b.time), term.get("scale")
        )
        if term["space"] != "shared":
            extent = {key: term[key] for key in ("support", "length") if key in term}
            kernel = {"family": term["space"], "variance": 1.0, **extent}
            value = value * oracle.covariance(kernel, a.position, b.position)
        if "loadings" in term:
            loadings = np.array(term["loadings"])
            value = value * (loadings[a.kind] @ loadings[b.kind].T)
        if term.get("joins") == "sensor":
            value = value * ((a.sensor[:, None] == b.sensor) & (b.sensor >= 0))
        total += value
    return total


def krige(terms, noise, read, values, basis, targets, at_targets=None):
    """Universal kriging. The first column of `basis` is that of the field's constant mean."""
    inverse = np.linalg.inv(covariance(terms, read, read) + np.diag(np.array(noise)[read.kind]))
    of_gamma = np.linalg.inv(basis.T @ inverse @ basis)
    gamma = of_gamma @ basis.T @ inverse @ values
    z, k = inverse @ (values - basis @ gamma), covariance(terms, targets, read)
    at_targets = np.eye(basis.shape[1])[[0] * len(k)] if at_targets is None else at_targets
    u = at_targets - k @ inverse @ basis
    joint = covariance(terms, targets, targets) - k @ inverse @ k.T + u @ of_gamma @ u.T
    return SimpleNamespace(
        mean=at_targets @ gamma + k @ z, std=np.sqrt(np.diag(joint)), covariance=joint, gamma=gamma, z=z
    )
