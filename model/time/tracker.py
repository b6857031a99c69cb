"""The filter as a live node runs it: one step for each step of time, and again from where a late cell belongs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Matrix, Vector
from ..clock import CellValues
from ..errors import InputError
from ..geometry.sites import Sites
from ..geometry.space import Space
from ..means.linear import LinearMean, LinearPrior
from ..model import Model
from ..posterior.kalman import Belief, Filtered, Process, SpaceTimeModel, StepCells, advance
from ..posterior.readout import Gamma, Outlook, Readout

_NO_CELLS = StepCells(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))


class Tracker:
    """Follows the field at fixed `sensors`, under `terms` as a config or a summary gives them, all numbers set.

    It holds the states of the last `keep` steps. The same cells give the same bits in whatever order they come,
    if `level`, a rough guess of the readings that only spares digits, is the same too.
    """

    def __init__(
        self,
        model: Model,
        terms: Sequence[Mapping[str, Any]],
        noise: float,
        sensors: Sites,
        *,
        keep: int,
        level: float = 0.0,
    ) -> None:
        settings = model.settings
        assert settings.time is not None and settings.time.step is not None
        mean = LinearMean(settings.mean, sensors)
        covariance = model.covariance_of(
            {}, {"variance": noise, "nugget": settings.noise.nugget}, {"terms": terms}
        )
        prior = LinearPrior(mean, np.zeros(len(mean.names)), level if mean.names else 0.0)
        space = Space(sensors, settings.kernel.stretch)
        self._process = Process(
            SpaceTimeModel(covariance, prior, space, settings.time.step, len(sensors)), sensors
        )
        self._keep = keep
        self._cells: dict[int, StepCells] = {}
        self._states: dict[int, Filtered] = {}  # of consecutive steps
        self._closed: int | None = None  # the last step whose cells are gone

    def take(self, step: int, cells: CellValues) -> bool:
        """Set or replace the cells of a step, with an entry for each sensor. False if the step is too old."""
        if self._closed is not None and step <= self._closed:
            return False
        model, sensors = self._process.model, np.flatnonzero(cells.count)
        self._cells[step] = StepCells(
            sensors, cells.average[sensors] - model.prior.level, cells.noise(model.covariance.noise)[sensors]
        )
        self._states = {number: state for number, state in self._states.items() if number < step}
        return True

    def at(self, points: Sites, step: int) -> Matrix:
        """Packed `AtPoints` at a step, given the cells up to it. Past the last cells, that is a forecast."""
        parameters, readout = self._readout(step)
        return Outlook(self._process, parameters, points).at(readout)

    def filled(self, step: int) -> tuple[Vector, Vector]:
        """What each sensor would read at a step, given the cells up to it, and the std of one reading."""
        model = self._process.model
        mean, variance = self._readout(step)[1].readings(np.arange(self._process.size))
        return model.prior.level + mean, np.sqrt(variance + model.covariance.noise)

    def _readout(self, step: int) -> tuple[Gamma, Readout]:
        state = self._state(step)
        belief = Belief(state.mean, state.covariance, state)
        parameters = Gamma(self._process, belief, flat=True)
        return parameters, Readout(self._process, parameters, belief)

    def _state(self, step: int) -> Filtered:
        if step in self._states:
            return self._states[step]
        first = min([*self._states, *self._cells], default=step + 1)
        if step < first:
            raise InputError("no readings are held from that time or before.")
        done, newest = max(self._states, default=first - 1), max(self._cells, default=first)
        state = self._states.get(done)
        for number in range(done + 1, step + 1):
            state = advance(self._process, state, self._cells.get(number, _NO_CELLS))
            if number <= newest:
                self._states[number] = state
                self._forget(number - self._keep)
        assert state is not None
        return state

    def _forget(self, until: int) -> None:
        """Keep the state of this step, to run again from, and nothing older."""
        if until in self._states:
            self._closed = until
            self._cells = {number: cells for number, cells in self._cells.items() if number > until}
            self._states = {number: state for number, state in self._states.items() if number >= until}
