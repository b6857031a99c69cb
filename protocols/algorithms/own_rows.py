"""An agent's rows of A, split into the block of its own sensors and the coupling to its peers'."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...model.arrays import Array
from .interface import Participant

_DENSE = 300  # own sensors, up to which dense matrices are the quicker


class OwnRows:
    """`solve` is with the own block, to whose diagonal `damping` adds that share of each row's coupling."""

    def __init__(self, me: Participant, damping: float = 0.0) -> None:
        theirs = np.concatenate([me.sensors[:0], *map(me.sensors_of, me.peers)])
        rows = me.rows[:, np.concatenate([me.sensors, theirs])]
        size = len(me.sensors)
        coupling = abs(rows[:, size:]) @ np.ones(len(theirs))
        block = sparse.csc_array(rows[:, :size] + sparse.diags_array(damping * coupling, shape=(size, size)))
        self._rows = rows.toarray() if size <= _DENSE else rows
        self.solve: Callable[[Array], Array] = (
            np.linalg.inv(block.toarray()).__matmul__ if size <= _DENSE else splu(block).solve
        )

    def times(self, own: Array, theirs: Sequence[Array]) -> Array:
        """The agent's rows of A times a vector, or several, given its own rows of them and each peer's."""
        return self._rows @ np.concatenate([own, *theirs])
