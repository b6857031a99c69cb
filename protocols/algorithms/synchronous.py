"""Two optimisers that go in rounds: gradient tracking, and partition-based ADMM.

Both seek the saddle point of zᵀ(Jγ − x̄) − zᵀAz/2. Each agent has its own z and a copy of γ. Its terms of zᵀAz are
not convex by themselves, so it holds its peers' z at their last values, and damps its own step enough to make up for
that: it solves with M, its own block of A plus a share of its coupling to theirs.
"""

import itertools

import numpy as np

from ...model.arrays import Matrix, Vector
from ...model.schema import Floats
from .interface import Algorithm, Message, Participant
from .own_rows import OwnRows

_DAMPING = 0.6  # over a half, steps in z alone converge for any positive definite A
_TOLERANCE = 1e-8
_CHECK_EVERY = 25  # rounds


class Tracked(Message):
    gamma: Floats
    tracker: Floats
    z: Floats


async def gradient_tracking(me: Participant) -> None:
    """With the weights W, and y tracking the network's mean gradient in γ:

    γ⁺ = W(γ − αy)        z⁺ = z + M⁻¹(J(2γ⁺ − γ) − x̄ − Az)        y⁺ = Wy + Jᵀ(z⁺ − z)
    """
    block, response = OwnRows(me, _DAMPING), me.average - me.basis @ me.start
    own, mean = await _curvatures(me, block)
    inverse = np.linalg.pinv(mean, hermitian=True)
    # The step must suit both the graph and the agent with the most say, for which a high norm stands.
    steepest = float(await me.sum(np.linalg.norm(inverse @ own) ** 8)) ** (1 / 8)
    alpha = 0.5 * min(me.gap, 1 / max(steepest, 1)) * inverse
    gamma = np.zeros(len(mean))
    tracker = np.zeros(len(mean))
    z = np.zeros(len(response))
    stopping = _Stopping(me, block.solve(response))
    while not await stopping.due(gamma, z):
        ahead = gamma - alpha @ tracker
        theirs = await me.exchange(Tracked(gamma=ahead, tracker=tracker, z=z))
        before, gamma = gamma, ahead - _disagreement(me, ahead, [each.gamma for each in theirs])
        coupled = block.times(z, [each.z for each in theirs])
        step = block.solve(me.basis @ (2 * gamma - before) - response - coupled)
        tracker = tracker - _disagreement(me, tracker, [each.tracker for each in theirs]) + me.basis.T @ step
        z = z + step
        me.report(me.start + gamma, z)


class Copies(Message):
    gamma: Floats
    z: Floats


async def admm(me: Participant) -> None:
    """Each link carries the constraint that its two copies of γ are equal, with the penalty R times its weight.

    In a round an agent adds its disagreement with its peers to its multiplier λ. Then it finds the saddle point of
    its own augmented Lagrangian, in its z and γ together.
    """
    block, response = OwnRows(me, _DAMPING), me.average - me.basis @ me.start
    own, mean = await _curvatures(me, block)
    penalty, degree = 2 / np.sqrt(me.gap) * mean, me.weights.sum()
    inverse = np.linalg.pinv(own + 2 * degree * penalty, hermitian=True)
    follows = block.solve(me.basis)
    gamma = np.zeros(len(mean))
    multiplier = np.zeros(len(mean))
    z = np.zeros(len(response))
    stopping = _Stopping(me, block.solve(response))
    while not await stopping.due(gamma, z):
        theirs = await me.exchange(Copies(gamma=gamma, z=z))
        apart = _disagreement(me, gamma, [each.gamma for each in theirs])
        multiplier = multiplier + penalty @ apart
        free = z - block.solve(response + block.times(z, [each.z for each in theirs]))  # the next z, at γ = 0
        gamma = inverse @ (penalty @ (2 * degree * gamma - apart) - multiplier - me.basis.T @ free)
        z = free + follows @ gamma
        me.report(me.start + gamma, z)


async def _curvatures(me: Participant, block: OwnRows) -> tuple[Matrix, Matrix]:
    """JᵀM⁻¹J, of this agent and on average: how the gradient in γ answers to γ within one round."""
    own = me.basis.T @ block.solve(me.basis)
    return own, await me.sum(own) / me.agents


def _disagreement(me: Participant, own: Vector, theirs: list[Vector]) -> Vector:
    """Σ w_j (own − theirs_j)"""
    return me.weights @ (own - np.array(theirs).reshape(len(theirs), len(own)))


class _Stopping:
    """Now and then one sum tells how far the iterates have moved. That falls geometrically, which gives the rest."""

    def __init__(self, me: Participant, first_step: Vector) -> None:
        self._me, self._rounds = me, itertools.count()
        self._least = 1e-8 * float(first_step @ first_step)  # for where the mean fits exactly, and z is 0
        self._before: Vector | None = None
        self._moves = [0.0, 0.0]

    async def due(self, gamma: Vector, z: Vector) -> bool:
        if next(self._rounds) % _CHECK_EVERY:
            return False
        # γ counts by the z that it would take to make up for it.
        now = np.append(z, self._me.basis @ gamma / self._me.rows.sum(axis=1).clip(min=1e-300))
        before, self._before = self._before, now
        if before is None:
            return False
        move, size = np.sqrt(await self._me.sum([(now - before) @ (now - before), z @ z + self._least]))
        earlier, last = self._moves
        self._moves = [last, move]
        if move <= 1e-4 * _TOLERANCE * size:  # at the level of rounding, where no rate shows
            return True
        rate = max(move / last, last / earlier) if earlier else 1.0
        return bool(move * rate < _TOLERANCE * size * (1 - rate))


GRADIENT_TRACKING = Algorithm(gradient_tracking, messages=[Tracked])
ADMM = Algorithm(admm, messages=[Copies])
