"""The Kalman filter, and the smoother of Bryson and Frazier, which inverts no covariance of the state."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..arrays import Indices, Matrix, Vector
from ..errors import RunError
from .process import Process

_HELD_BYTES = 1 << 26  # of the checkpoints, however many steps there are
_FEWEST_HELD, _MOST_HELD = 20, 200


class StepCells(NamedTuple):
    """One step's cells: which sensors have one, its average less the first guess, and its noise."""

    sensors: Indices
    residual: Vector
    noise: Vector


class Filtered(NamedTuple):
    """The state x, P given the cells up to one step, and what the smoother needs of that step.

    With S = H P⁻ Hᵀ + R = L Lᵀ, `whiten` is L⁻¹, with a column for every sensor. `gain` is U = L⁻¹ H P⁻, and
    `surprise` is w = L⁻¹ (y − H x⁻).
    """

    mean: Vector
    covariance: Matrix
    whiten: Matrix
    gain: Matrix
    surprise: Vector


class Belief(NamedTuple):
    """The state at one step. Its covariance is P − P N P, where N is what later cells add, if there are any."""

    mean: Vector
    covariance: Matrix
    filtered: Filtered
    hindsight: Matrix | None = None


def advance(process: Process, before: Filtered | None, cells: StepCells) -> Filtered:
    """One step of the filter: x = x⁻ + Uᵀw, and P = P⁻ − UᵀU, which stays symmetric."""
    if before is None:
        mean, covariance = np.zeros(len(process.stationary)), process.stationary.copy()
    else:
        mean, covariance = process.moved(before.mean), process.moved(before.covariance)
        covariance += process.innovation
    across = process.read(covariance)
    whiten = np.zeros((len(cells.sensors), process.size))
    if not len(cells.sensors):
        return Filtered(mean, covariance, whiten, whiten @ across, cells.residual)
    among = process.read(across.T).take(cells.sensors, 0).take(cells.sensors, 1)
    whiten[:, cells.sensors] = inverse = _inverse_factor(among, cells.noise, process.least_noise)
    gain, surprise = whiten @ across, inverse @ (cells.residual - process.read(mean)[cells.sensors])
    covariance -= gain.T @ gain
    return Filtered(mean + surprise @ gain, covariance, whiten, gain, surprise)


def _inverse_factor(among: Matrix, noise: Vector, least: float) -> Matrix:
    for floor in (least, 1e3 * least, 1e6 * least):
        factor, failed = dpotrf(among + np.diag(np.maximum(noise, floor)), lower=True, clean=True)
        if not failed:
            return dtrtri(factor, lower=True)[0]
    raise RunError("the covariance over space and time is singular. Give noise.variance a small value.")


def smooth(process: Process, steps: int, cells: Callable[[int], StepCells]) -> Iterator[tuple[int, Belief]]:
    """The state at each step given all cells, from the last step to the first. A belief holds until the next.

    r ← Tᵀ (r + Hᵀ L⁻ᵀ (w − U r)),   N ← Tᵀ (Hᵀ S⁻¹ H + Bᵀ N B) T,   B = I − Uᵀ L⁻¹ H
    """
    size, values = len(process.stationary), process.layers * process.size
    pull, hindsight = np.zeros(size), np.zeros((size, size))
    room = min(max(_HELD_BYTES // hindsight.nbytes, _FEWEST_HELD), _MOST_HELD)
    for step, state in _backwards(process, steps, cells, room):
        yield step, Belief(state.mean + state.covariance @ pull, state.covariance, state, hindsight)
        if len(state.surprise):
            half = state.gain @ hindsight
            inner = (state.whiten + half @ state.gain.T @ state.whiten) / 2
            half[:, :values] -= np.tile(inner, process.layers)
            half = state.whiten.T @ half
            hindsight[:values].reshape(process.layers, process.size, size)[...] -= half
            hindsight[:, :values] -= np.tile(half.T, process.layers)
        pull, hindsight = (
            pulled_back(process, state, pull, state.surprise),
            process.moved(hindsight, back=True),
        )


def pulled_back(process: Process, state: Filtered, pull: Vector, surprise: Vector | float) -> Vector:
    """r from one step to the one before."""
    added = np.zeros(len(pull))
    added[: process.layers * process.size] = np.tile(
        (surprise - state.gain @ pull) @ state.whiten, process.layers
    )
    return process.moved(pull + added, back=True)


def _backwards(
    process: Process, steps: int, cells: Callable[[int], StepCells], room: int
) -> Iterator[tuple[int, Filtered]]:
    """The filter's states in reverse, with at most `room` held. The others are made again from checkpoints."""
    held: list[tuple[int, Filtered]] = []
    for wanted in reversed(range(steps)):
        done, state = held[-1] if held else (-1, None)
        while done < wanted:
            stop = done + _stride(wanted - done, room - len(held))
            for step in range(done + 1, stop + 1):
                state = advance(process, state, cells(step))
            assert state is not None
            held.append((done := stop, state))
        yield held.pop()


def _stride(steps: int, room: int) -> int:
    """How far on the next checkpoint lies, by Griewank's binomial rule.

    With room for s states, and each step made at most r times, C(s + r, r) − 1 steps can be reversed.
    """
    repeats = 1
    while math.comb(room + repeats, repeats) <= steps:
        repeats += 1
    most, least = math.comb(room + repeats - 1, repeats - 1), math.comb(room + repeats - 2, repeats - 1)
    return max(1, min(most, steps - least + 1))
