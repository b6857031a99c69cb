"""The field's average over an area at each step. It is linear in the smoother's state, as a point's value is."""

from collections.abc import Sequence

import numpy as np

from ...model import limits
from ...model.areas.expansion import beyond_linear, coefficients, is_straight, sample_by_size
from ...model.areas.nodes import Nodes
from ...model.areas.table import AtAreas
from ...model.arrays import Array, Indices, Matrix, Vector, distinct
from ...model.covariance.kernels import Family, Kernel
from ...model.time.kalman import smooth
from ...model.time.process import Process, Targets
from ...model.time.readout import Gamma, Readout
from ...model.transform import Transform
from .estimate import Chronicle
from .smoothing import Sweep, fetch_cells

_SAMPLE = 64  # nodes that stand for all in the terms beyond the linear one


async def average_over_time(chronicle: Chronicle, request: int, areas: Sequence[Nodes]) -> Array:
    """Packed `AtAreas`: areas × steps. Areas that read the same sensors share a run of the smoother."""
    sharing: dict[bytes, list[int]] = {}
    for row, nodes in enumerate(areas):
        sharing.setdefault(_reads(chronicle, nodes).tobytes(), []).append(row)
    found = np.empty((len(areas), len(chronicle.steps), AtAreas.width()))
    for key, rows in sharing.items():
        reads = np.frombuffer(key, np.int64).copy()
        sweep = Sweep(chronicle, reads, await fetch_cells(chronicle, request, reads))
        found[rows] = _smoothed(chronicle, sweep, [areas[row] for row in rows])
    return found


def _reads(chronicle: Chronicle, nodes: Nodes) -> Indices:
    """The errors in an area's patches are correlated, so one filter must take all their sensors."""
    patches = chronicle.patches
    touched = distinct(patches.of_places(chronicle.law.space.positions(nodes.sites)))
    reads = distinct(np.concatenate([patches.reads(patch) for patch in touched.tolist()]))
    what, advice = "sensors in and around one area", "With [time], split it into smaller ones."
    limits.require(len(reads), limits.EXACT_SENSORS, what, advice)
    return reads


def _smoothed(chronicle: Chronicle, sweep: Sweep, areas: Sequence[Nodes]) -> Array:
    process, steps, parameters = sweep.process, chronicle.steps, None
    blocks = [_Block(process, nodes, chronicle.model.transform) for nodes in areas]
    found = np.empty((len(areas), len(steps), AtAreas.width()))
    for number, belief in smooth(process, len(steps), lambda number: sweep.observed(steps[number])):
        parameters = parameters or Gamma(process, belief, flat=chronicle.patches.exact)
        readout = Readout(process, parameters, belief)
        found[:, number] = [block.at(readout) for block in blocks]
    return found


class _Block:
    def __init__(self, process: Process, nodes: Nodes, transform: Transform) -> None:
        law, self._shares, self._transform = process.law, nodes.shares, transform
        self._targets, self._guess = process.field_at(nodes.sites), law.guess(nodes.sites)
        self._least = process.least_noise
        self._rest = _rest(process, nodes, self._targets)
        self._straight = self._sum(nodes.shares) if is_straight(transform) else None
        if self._straight is not None:
            self._rest = self._rest[:0].copy()
        kernels = [Kernel(t.space, t.variance, t.support) for t in law.terms if isinstance(t.space, Family)]
        self._roughness = sum(map(nodes.roughness, kernels))
        sensors = law.space.positions(process.sensors)
        near = sum((kernel.between(law.space.positions(nodes.sites), sensors) for kernel in kernels), start=0)
        self._reached = float(nodes.shares @ np.any(near, axis=1)) if kernels else 1.0

    def at(self, readout: Readout) -> tuple[float, ...]:
        """A row of `AtAreas`."""
        if self._straight is None:
            mean, variance, weights = self._curved(readout)
        else:
            (change,), (variance,), _ = readout.field(self._straight)
            mean, weights = self._shares @ self._guess + change, self._shares
        excess = self._roughness * float(weights @ weights)
        return mean, np.sqrt(variance), self._reached, excess / max(variance, excess, 1e-300)

    def _curved(self, readout: Readout) -> tuple[float, float, Vector]:
        """See `model.areas.expansion`."""
        targets, (change, variance, _) = self._targets, readout.field(self._targets)
        std = np.sqrt(np.maximum(variance, self._least))
        terms = self._shares[:, None] * coefficients(self._transform, self._guess + change, std)
        weights, (picks, counts) = terms[:, 1] / std, sample_by_size(terms, _SAMPLE)
        sampled = Targets(*(part[picks] for part in targets))
        correlation = (readout.between(sampled, targets) + self._rest[picks]) / np.outer(std[picks], std)
        beyond = counts @ beyond_linear(terms[picks], terms, correlation.clip(-1, 1))
        return terms[:, 0].sum(), readout.field(self._sum(weights))[1][0] + max(beyond, 0), weights

    def _sum(self, weights: Vector) -> Targets:
        row, targets = weights[None], self._targets
        return Targets(row @ targets.weights, row @ self._rest @ weights, row @ targets.rest_with_gamma)


def _rest(process: Process, nodes: Nodes, targets: Targets) -> Matrix:
    """The covariance among the nodes of what no reading tells."""
    law, head = process.law, targets.weights.shape[1]
    positions, basis = law.space.positions(nodes.sites), law.mean.basis(nodes.sites)
    rest = process.width * basis @ basis.T
    rest -= targets.weights @ process.stationary[:head, :head] @ targets.weights.T
    for term in law.terms:
        if isinstance(term.space, Family):
            rest += Kernel(term.space, term.variance, term.support).between(positions, positions)
        elif not term.own:
            rest += term.variance
    return rest
