"""The Kalman filter of a `Process`, and the smoother of Bryson and Frazier."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf, dtrtri

from ..arrays import Array, Indices, Mask, Matrix, Vector
from ..errors import RunError
from .process import JUMP, Process

_HELD_BYTES, _FEWEST_HELD = 180_000_000, 20  # of the states, however many steps there are
_OVERHEAD = 1 << 13  # bytes of one, beside its covariance


class StepCells(NamedTuple):
    """One step's cells: which sensors have one, its average less the first guess, and its noise."""

    sensors: Indices
    residual: Vector
    noise: Vector
    basis: Matrix | None = None  # its row of the basis that changes, if there is one


NO_CELLS = StepCells(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


class CellTable(NamedTuple):
    """Those of all steps, as tables of steps × sensors."""

    present: Mask
    residual: Matrix
    noise: Matrix
    basis: Array | None = None

    def at(self, step: int) -> StepCells:
        """There are none before the first step, or after the last."""
        if not 0 <= step < len(self.present):
            return NO_CELLS
        (sensors,) = self.present[step].nonzero()
        basis = None if self.basis is None else self.basis[step, sensors]
        return StepCells(sensors, self.residual[step][sensors], self.noise[step][sensors], basis)


class Filtered(NamedTuple):
    """The state x, P given the cells up to one step, and what the smoother needs of that step.

    With S = H P⁻ Hᵀ + R = L Lᵀ, `inverse` is L⁻¹, `gain` is U = L⁻¹ H P⁻, and `surprise` is w = L⁻¹ (y − H x⁻).
    The noise of the `cells` is R. Where no step is to follow from it, P may lack the rows of the slopes.
    """

    mean: Vector
    covariance: Matrix
    cells: StepCells
    inverse: Matrix
    gain: Matrix
    surprise: Vector
    jumped: bool = False

    def whitening(self, process: Process) -> Matrix:
        """L⁻¹ H, as `Process.reading` gives it."""
        return process.reading(self.inverse, self.cells.sensors, self.cells.basis)


class Belief(NamedTuple):
    """The state's values at one step. Their covariance is P − P N P, where N is what later cells add, if any do."""

    mean: Vector
    covariance: Matrix
    lasting: Matrix  # the lasting layer's block of P − P N P
    filtered: Filtered
    hindsight: Matrix | None = None
    revised: Matrix | None = None  # U N Uᵀ

    @classmethod
    def at_last(cls, process: Process, state: Filtered) -> "Belief":
        """Where no cells follow."""
        return cls(state.mean, state.covariance, state.covariance[process.lasting, process.lasting], state)

    def at_cells(self) -> Vector:
        """The variance of what each cell of this step would read without noise: R − R L⁻ᵀ (I + U N Uᵀ) L⁻¹ R."""
        noise = self.filtered.cells.noise
        half = self.filtered.inverse * noise
        whole = half if self.revised is None else half + self.revised @ half
        return noise - np.vecdot(half.T, whole.T)


def advance(process: Process, before: Filtered | None, cells: StepCells) -> Filtered:
    """One step of the filter: x = x⁻ + Uᵀw, and P = P⁻ − UᵀU, which stays symmetric."""
    if before is None:
        mean, covariance = np.zeros(len(process.stationary)), process.stationary.copy()
    else:
        mean = process.transition.of_columns(before.mean)
        covariance = process.transition.of_covariance(before.covariance)
        covariance += process.innovation
    if not len(cells.sensors):
        return Filtered(mean, covariance, cells, covariance[:0, :0], covariance[:0], cells.residual)
    read = partial(process.read, sensors=cells.sensors, basis=cells.basis)
    innovation = cells.residual - read(mean)
    across = read(covariance)
    among = read(across.T)
    variance = among.diagonal() + cells.noise
    if jumped := process.model.follows and bool((np.square(innovation) > JUMP**2 * variance).any()):
        covariance[process.jumping, process.jumping] += process.jump(cells.sensors, innovation, variance)
        across = read(covariance)
        among = read(across.T)
    inverse, noise = _inverse_factor(among, cells.noise, process.least_noise)
    cells = StepCells(cells.sensors, cells.residual, noise, cells.basis)
    gain, surprise = inverse @ across, inverse @ innovation
    covariance = dgemm(-1.0, gain.T, gain.T, 1.0, covariance.T, trans_b=True, overwrite_c=True).T
    return Filtered(mean + surprise @ gain, covariance, cells, inverse, gain, surprise, jumped)


def whitened_gram(process: Process, cells: CellTable, columns: Matrix) -> Matrix:
    """Xᵀ A⁻¹ X, where A is the covariance of all cells, and X has a row for each, step after step."""
    state, first = None, 0
    means, gram = np.zeros((len(process.stationary), columns.shape[1])), np.zeros((columns.shape[1],) * 2)
    for now in map(cells.at, range(len(cells.present))):
        state = advance(process, state, now)
        rows, first = columns[first : first + len(now.sensors)], first + len(now.sensors)
        surprises = state.inverse @ (rows - process.read(means, now.sensors))
        means = process.transition.of_columns(means + state.gain.T @ surprises)
        gram += surprises.T @ surprises
    return gram


def _inverse_factor(among: Matrix, noise: Vector, least: float) -> tuple[Matrix, Vector]:
    """Also the noise that it took."""
    for floor in (least, 1e3 * least, 1e6 * least):
        noise, matrix = np.maximum(noise, floor), among.copy()
        matrix.ravel()[:: len(noise) + 1] += noise
        factor, failed = dpotrf(matrix.T, lower=True, clean=True, overwrite_a=True)
        if not failed:
            return dtrtri(factor, lower=True, overwrite_c=True)[0], noise
    raise RunError("the covariance over space and time is singular. Give noise.variance a small value.")


def smooth(process: Process, cells: CellTable, steps: range) -> Iterator[tuple[int, Belief]]:
    """The state at each step given all cells, from the last step to the first. A belief holds until the next.

    r ← Tᵀ (r + Hᵀ L⁻ᵀ (w − U r)),   N ← Tᵀ (Hᵀ S⁻¹ H + Bᵀ N B) T,   B = I − Uᵀ L⁻¹ H
    """
    size, values = len(process.stationary), process.values
    pull, hindsight, lasting = np.zeros(size), np.zeros((size, size)), None
    held = hindsight[: values + len(process.sensors)].nbytes + _OVERHEAD  # by a state that needs no repeating
    room = max(_HELD_BYTES // held, _FEWEST_HELD)
    if len(steps) > 2 * room:  # most steps must be made twice, and this much room does for that
        room = min(room, math.isqrt(2 * len(steps)) + 1)
    for step, state in _backwards(process, cells, steps, room):
        if lasting is None:  # it is the same at all steps from one jump to the next
            rows = state.covariance[process.lasting]
            lasting = rows[:, process.lasting] - rows @ hindsight @ rows.T
        rows, half = state.covariance[:values], state.gain @ hindsight
        revised = half @ state.gain.T
        yield step, Belief(state.mean[:values] + rows @ pull, rows, lasting, state, hindsight, revised)
        if state.jumped:
            lasting = None
        whitening = state.whitening(process)
        half[:, :values] -= ((whitening + revised @ whitening) / 2).take(process.columns, axis=1)
        half = (whitening.T @ half).take(process.columns, axis=0)
        hindsight[:values] -= half
        hindsight[:, :values] -= half.T
        pull = pulled_back(process, state, whitening, pull, state.surprise)
        hindsight = process.transition.of_covariance(hindsight, back=True)


def pulled_back(
    process: Process, state: Filtered, whitening: Matrix, pull: Array, surprise: Vector | float
) -> Array:
    """r from one step to the one before; or each of several rows r."""
    added, columns = (surprise - pull @ state.gain.T) @ whitening, pull.T.copy()
    columns[: process.values] += added.T[process.columns]
    return process.transition.of_columns(columns, back=True).T


def _backwards(process: Process, cells: CellTable, steps: range, room: int) -> Iterator[tuple[int, Filtered]]:
    """The filter's states in reverse, with at most `room` held. The others are made again from checkpoints."""
    held: list[tuple[int, Filtered]] = []
    for wanted in reversed(steps):
        done, state = held[-1] if held else (steps.start - 1, None)
        while done < wanted:
            stop = done + _stride(wanted - done, room - len(held))
            for step in range(done + 1, stop + 1):
                state = advance(process, state, cells.at(step))
            assert state is not None
            if held and stop == done + 1:  # then no step will be made from the one before again
                before = held[-1][1]
                held[-1] = done, before._replace(covariance=before.covariance[: process.values].copy())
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
