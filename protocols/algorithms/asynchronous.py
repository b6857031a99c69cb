"""Asynchronous gossip. It needs no tree, no lock-step and no repeats.

When an agent wakes, it takes a Gauss-Seidel step on its rows of W = A⁻¹[J, x̄], from its peers' last rows. JᵀW holds
the normal equations, and is the sum of the agents' J_iᵀW_i. Each passes shares of its *mass* of that sum on to its
peers, so that all masses become multiples of the sum. So its own mass gives it γ, and z = W(γ, −1).
"""

import itertools
from collections import deque

import numpy as np

from ...model.schema import Floats
from .interface import Algorithm, Message, Participant
from .own_rows import OwnRows

_TOLERANCE = 1e-8  # of z, as a share of the largest nearby
_PAUSE, _PAUSE_FOR_A_HOP = 0.4, 0.1  # seconds, on average, after which an agent wakes though a peer is silent
_SLACK = 4  # wakes, for which a silent peer is taken to go on as it did
_WINDOW = 10  # wakes, over which it judges whether its steps grow, and whether z still moves


class Rows(Message):
    number: int  # of the wake, since messages may overtake each other
    rows: Floats
    sent: Floats  # all the mass that each peer was ever sent, so that this message makes up for lost ones
    calm: int  # every agent within that many steps had stopped moving


async def asynchronous(me: Participant) -> None:
    block, right = OwnRows(me), np.column_stack([me.basis, me.average - me.basis @ me.start])
    earlier = deque([np.zeros(len(right))], maxlen=_WINDOW)  # its last z
    rows, sent = np.zeros_like(right), np.zeros_like(me.basis.T @ right)
    last = {
        peer: Rows(number=0, rows=np.zeros((len(me.sensors_of(peer)), right.shape[1])), sent=sent, calm=0)
        for peer in me.peers
    }
    pause, relaxation = _PAUSE + _PAUSE_FOR_A_HOP * me.hops, _Relaxation()
    least, calm = 1e-6 * np.abs(block.solve(right[:, -1])).max(initial=0), 0
    await me.sleep(pause * me.random.random())  # so that peers take turns
    for number in itertools.count(1):
        heard = await me.gather(timeout=pause * me.random.uniform(0.9, 1.1) if number > 1 else 0)
        for peer, message in heard:
            if message.number > last[peer].number:
                last[peer] = message
        theirs = [message.rows for message in last.values()]
        step = block.solve(right - block.times(rows, theirs))
        fresh = {peer for peer, _ in heard}
        rows = rows + relaxation(step, (1 + len(fresh)) / (1 + len(me.peers))) * step

        mass = me.basis.T @ rows + sum(message.sent for message in last.values()) - len(me.peers) * sent
        sent = sent + mass / (1 + len(me.peers))
        gamma = np.linalg.lstsq(mass[:, :-1], mass[:, -1], rcond=1e-10)[0]
        z = rows @ np.append(gamma, -1)
        me.report(me.start + gamma, z)

        # The longer it took to come here, the more slowly z moves, and the further it has yet to go.
        remaining = np.abs(z - earlier[0]).max(initial=0) * max(number / (10 * _WINDOW), 1)
        earlier.append(z)
        largest = np.abs(np.concatenate([rows, *theirs]) @ np.append(gamma, -1)).max(initial=least)
        still = remaining <= _TOLERANCE * largest
        calms = [message.calm + (0 if peer in fresh else _SLACK) for peer, message in last.items()]
        calm = 1 + min([calm, *calms]) if still else 0
        if calm > me.diameter + _SLACK:
            me.stop()
            return
        me.share(Rows(number=number, rows=rows, sent=sent, calm=calm))


class _Relaxation:
    """The share of a step to take. Stale rows can make full steps diverge."""

    def __init__(self) -> None:
        self._share, self._sizes, self._lowest = 1.0, list[float](), np.inf

    def __call__(self, step: Floats, fresh: float) -> float:
        """`fresh` is the share of the rows that are new since the last step."""
        self._sizes.append(float(np.abs(step).max(initial=0)))
        if len(self._sizes) == _WINDOW:
            size, self._sizes = max(self._sizes), []
            if size > 2 * self._lowest:
                self._share, self._lowest = 0.7 * self._share, size
            elif size < self._lowest:
                self._share, self._lowest = min(1.05 * self._share, 1.0), size
        return self._share * fresh**0.5


ASYNCHRONOUS = Algorithm(asynchronous, messages=[Rows], reliable=False)
