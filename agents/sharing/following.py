"""`[time]` on a live node: a Kalman filter that takes one step for each step of time.

All that it rests on follows from the records alone, so a node that has just started has the bits of one that has
run for a year. The filter starts at the first step that is held, and the terms are fitted on the first 2ⁿ cells.
"""

from dataclasses import replace

import numpy as np

from ...model.arrays import Indices, runs
from ...model.clock import CellValues, Clock
from ...model.errors import FieldmeshError, InputError
from ...model.field import AtSensors
from ...model.time.tracker import Tracker
from ..answers import points_of
from ..blueprint import Blueprint
from ..events import Answer, Ask, Outcome, Refusal, Report
from .roster import PresentRoster
from .solution import Alone, solve
from .steps import steps_held
from .tables import SummaryTable

_KEPT_STATES = 8  # a record that is later by more steps than this makes the filter start over


class Follower:
    def __init__(self) -> None:
        self.outcome: Outcome
        self._present: PresentRoster | None = None
        self._spatial: PresentRoster
        self._fit: Alone | None = None
        self._check: Alone | None = None
        self._tracker: Tracker | None = None
        self._taken: dict[int, bytes] = {}
        self._steps = range(0)  # the present one, and those ahead

    def follow(self, present: PresentRoster, table: SummaryTable, now: float) -> None:
        time, window = present.deployed.model.settings.time, present.deployed.window
        assert time is not None and time.step is not None and window is not None
        clock = Clock(time.step)
        last = steps_held(present.deployed, now)[-1]
        recent = table.steps >= min(clock.number(now - window), last)
        if not recent.any():
            raise InputError("no sensor has a reading.")
        if present is not self._present:
            self._present, self._spatial, self._tracker = present, _without_time(present), None
        suspects = self._suspects(table, int(clock.number(now)))
        left_out = suspects if present.deployed.model.settings.suspects.leave_out else suspects[:0]
        used = table.where(~np.isin(table.sensors, left_out))
        first = int(used.steps.min())
        fitted = _first_half_or_more(used, last)
        if (fit := solve(present, fitted)) is not self._fit:
            self._fit, self._tracker = fit, None
        self.outcome = report = fit.outcome
        if isinstance(report, Report):
            if self._tracker is None or not self._feed(self._tracker, used, range(first, last + 1)):
                self._restart(report, float(fitted.rows[:, 1].mean()), used, range(first, last + 1))
            self._steps = range(last, last + 1 + clock.steps_in(time.ahead))
            self.outcome = self._report(report, table.where(recent), suspects, left_out)

    def answer(self, ask: Ask) -> Answer | Refusal:
        assert self._tracker is not None and self._present is not None
        try:
            points = points_of(ask, self._present.roster.sites)
            at = self._tracker.at(points, self._steps.start + min(ask.ahead, len(self._steps) - 1))
            if not np.isfinite(at).all():
                raise InputError("the mean is not finite at some of the points.")
        except FieldmeshError as error:
            return Refusal(request=ask.request, bad_input=isinstance(error, InputError), reason=str(error))
        return Answer(request=ask.request, epoch=0, at_points=at, at_sensors=np.zeros((0, AtSensors.width())))

    def _suspects(self, table: SummaryTable, unfinished: int) -> Indices:
        """By the ordinary test, on the map of the last step that has ended."""
        ended = table.steps[table.steps < unfinished]
        cells = table.where(table.steps == (ended if len(ended) else table.steps).max())
        count, average, error, scatter = cells.rows.T
        rows = np.column_stack([count, np.sqrt(count * error), average, scatter])
        self._check = solve(self._spatial, SummaryTable(cells.sensors, 0 * cells.steps, rows))
        return self._check.outcome.suspects if isinstance(self._check.outcome, Report) else cells.sensors[:0]

    def _restart(self, report: Report, level: float, table: SummaryTable, steps: range) -> None:
        assert self._present is not None and report.estimate.time is not None
        terms, noise = report.estimate.time["terms"], report.estimate.noise["variance"]
        model, sites = self._present.deployed.model, self._present.roster.sites
        self._tracker, self._taken = Tracker(model, terms, noise, sites, keep=_KEPT_STATES, level=level), {}
        self._feed(self._tracker, table, steps)

    def _feed(self, tracker: Tracker, table: SummaryTable, steps: range) -> bool:
        """Give the filter the steps that have changed. False if it cannot go back so far."""
        assert self._present is not None
        if max(self._taken, default=steps[0]) > steps[-1]:
            return False
        found, none = dict(runs(table.steps)), table.steps[:0]
        for step in steps:
            cells = table.where(found.get(step, none))
            if self._taken.get(step) != (content := cells.sensors.tobytes() + cells.rows.tobytes()):
                columns = np.zeros((3, len(self._present.numbers)))
                columns[:, cells.sensors] = cells.rows[:, :3].T
                if not tracker.take(step, CellValues(*columns)):
                    return False
                self._taken[step] = content
        return True

    def _report(self, fit: Report, recent: SummaryTable, suspects: Indices, left_out: Indices) -> Report:
        sensors, row = np.unique(recent.sensors, return_inverse=True)
        count = np.bincount(row, recent.rows[:, 0])
        present = recent.where(recent.steps == self._steps.start)
        said = {
            "steps": (self._steps.start, self._steps.stop),
            "sensors_used": len(np.setdiff1d(sensors, left_out)),
        }
        return Report(
            estimate=fit.estimate.model_copy(update=said),
            rounds=fit.rounds,
            sensors=sensors,
            count=count.astype(np.int64),
            average=np.bincount(row, recent.rows[:, 0] * recent.rows[:, 1]) / count,
            z=np.zeros(len(sensors)),
            score=np.zeros(len(sensors)),
            suspects=np.intersect1d(suspects, sensors),
            left_out=np.intersect1d(left_out, sensors),
            present_sensors=present.sensors,
            present_average=present.rows[:, 1],
        )


def _first_half_or_more(table: SummaryTable, last: int) -> SummaryTable:
    """The first steps, up to a power of two in cells. So the terms are fitted anew each time the record doubles."""
    ended = np.sort(table.steps[table.steps < last])
    return table.where(table.steps <= ended[(1 << len(ended).bit_length() - 1) - 1]) if len(ended) else table


def _without_time(present: PresentRoster) -> PresentRoster:
    model = present.deployed.model
    plain = replace(model, settings=model.settings.model_copy(update={"time": None}))
    return PresentRoster(Blueprint(present.deployed.roster, plain), present.changes)
