"""Which sensors an area is kriged from. A large area is cut into pieces, each with the sensors in and round it."""

import numpy as np

from ..arrays import Indices, Matrix, distinct
from ..covariance.nearby import Nearby
from ..geometry.tiling import Tile

_ALL_UP_TO = 1_200  # sensors
_MOST = 2_000  # that one piece reads
_NEAREST = 300  # to each node
_PER_LEVEL = 12  # so that a town next door does not hide the sensors on the other sides
_PROBES = 128  # nodes that stand for a piece


def pieces(nearby: Nearby, positions: Matrix) -> list[Tile]:
    nodes = np.arange(len(positions))
    if nearby.tree.n <= _ALL_UP_TO:
        return [_piece(nodes, np.arange(nearby.tree.n))]
    found: list[Tile] = []
    pending = [nodes]
    while pending:
        nodes = pending.pop()
        sensors = _read_by(nearby, _spread(positions[nodes]))
        if len(sensors) <= _MOST or len(nodes) == 1:
            found.append(_piece(nodes, sensors))
        else:
            pending += [nodes[half] for half in halves(positions[nodes])]
    return found


def _piece(nodes: Indices, sensors: Indices) -> Tile:
    return Tile(nodes, sensors, len(sensors), np.ones(len(nodes)))


def reaching(nearby: Nearby, positions: Matrix) -> Indices:
    """The sensors within one support of the positions' bounding box, rising."""
    low, high, support = positions.min(axis=0), positions.max(axis=0), nearby.kernel.support
    boxed = nearby.tree.query_ball_point((low + high) / 2, (high - low).max() / 2 + support, p=np.inf)
    sensors = np.sort(np.array(boxed, dtype=np.int64))
    outside = nearby.positions[sensors] - nearby.positions[sensors].clip(low, high)
    return sensors[np.linalg.norm(outside, ord=nearby.norm, axis=1) < support]


def halves(positions: Matrix) -> list[Indices]:
    """Two sets of nearly equal size, parted across the longest axis."""
    return np.array_split(np.argsort(positions[:, np.ptp(positions, axis=0).argmax()], kind="stable"), 2)


def _spread(positions: Matrix) -> Matrix:
    """A few of the positions, each the farthest from those before it, so that no corner or island is missed."""
    positions = positions[:: -(-len(positions) // 5_000)]
    chosen, gap = [0], np.full(len(positions), np.inf)
    for _ in range(min(_PROBES, len(positions)) - 1):
        gap = np.minimum(gap, np.square(positions - positions[chosen[-1]]).sum(axis=1))
        chosen.append(int(gap.argmax()))
    return positions[chosen]


def _read_by(nearby: Nearby, probes: Matrix) -> Indices:
    levels = nearby.levels
    found = [np.asarray(nearby.tree.query(probes, k=_NEAREST)[1], dtype=np.int64)]
    found += [levels.nearest(probes, _PER_LEVEL, span)[0] for span in levels.spans.values()]
    sensors = distinct(np.concatenate([part.ravel() for part in found]))
    return sensors[sensors >= 0]
