"""What the data say about γ at the end of a search: its errors, and where to beware."""

from typing import NamedTuple

import numpy as np

from ...arrays import Mask, Matrix
from ...notices.model import (
    parameter_on_bound,
    parameters_idle,
    parameters_tied,
    parameters_vague,
    rival_parameters,
)
from ...notices.notice import Notice
from .parameters import Parameters
from .steps import Trials

_COLLINEAR = 1e-12  # an eigenvalue of JᵀA⁻¹J, scaled to a unit diagonal, that is only rounding
_RIVAL = 4.0  # a cost this much higher is two standard errors away


class Uncertainty(NamedTuple):
    covariance: Matrix
    errors: dict[str, float | None]
    notices: list[Notice]


def uncertainty(parameters: Parameters, ranked: Trials) -> Uncertainty:
    """`ranked` holds the answer, then the other minima that were found."""
    gamma, normal = ranked.gamma[0], ranked.normal[0]
    covariance, idle, tied = _invert(normal, parameters)
    errors = np.sqrt(np.abs(np.diag(covariance)))
    vague = ~idle & ~tied & (errors > parameters.width)
    notices = [
        notice([name for name in parameters.given if which[parameters.names.index(name)]])
        for which, notice in ((idle, parameters_idle), (tied, parameters_tied), (vague, parameters_vague))
        if which.any()
    ]
    for side, bound in (("lower", parameters.low), ("upper", parameters.high)):
        notices += [
            parameter_on_bound(parameters.names[place], side, bound[place])
            for place in np.flatnonzero(~idle & (np.abs(gamma - bound) <= _touching(parameters, errors)))
        ]
    if not (idle | tied | vague).any():
        notices += _rival(parameters, ranked)
    known = {
        name: None if unknown else error
        for name, error, unknown in zip(parameters.names, errors.tolist(), idle | tied | vague, strict=True)
    }
    return Uncertainty(covariance, {name: known[name] for name in parameters.given}, notices)


def _invert(normal: Matrix, parameters: Parameters) -> tuple[Matrix, Mask, Mask]:
    """The pseudo-inverse; the parameters that have no effect; and those whose effects cannot be told apart."""
    size = np.sqrt(np.abs(np.diag(normal)))
    effect = size * parameters.width
    idle = effect <= 1e-8 * min(1, effect.max(initial=0))
    scale = np.divide(1, size, out=np.zeros_like(size), where=~idle)
    values, vectors = np.linalg.eigh(normal * scale[:, None] * scale)
    seen = values > _COLLINEAR
    tied = ~idle & (np.linalg.norm(vectors[:, ~seen], axis=1) > 1e-4)
    root = scale[:, None] * vectors[:, seen] / np.sqrt(values[seen])
    return root @ root.T, idle, tied


def _touching(parameters: Parameters, errors: Matrix) -> Matrix:
    return 1e-9 * np.minimum(parameters.width, errors)


def _rival(parameters: Parameters, ranked: Trials) -> list[Notice]:
    """Another minimum that fits as well, and that the standard errors do not cover."""
    offsets = ranked.gamma - ranked.gamma[0]
    apart = np.einsum("sp,pq,sq->s", offsets, ranked.normal[0], offsets) > 4 * _RIVAL
    return [
        rival_parameters({name: parameters.named(gamma)[name] for name in parameters.given})
        for gamma in ranked.gamma[apart & (ranked.cost <= ranked.cost[0] + _RIVAL)][:1]
    ]
