"""Settles the steps of a run from the times of its readings, and refuses too many before any agent starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..files.inputs.dataset import Dataset
from ..model import limits
from ..model.arrays import Mask, Vector, distinct
from ..model.clock import Clock, iso, spelled
from ..model.errors import InputError
from ..model.geometry.grid import DEFAULT_POINTS
from ..model.kernels import DAY
from ..model.notices import results as say
from ..model.notices.notice import Notice
from ..model.posterior.patches import require_affordable
from .config import Config

_HOUR, _YEAR = 3_600.0, 365.25 * DAY
_ROUND = np.array(
    [
        *(0.001, 0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30),
        *(60 * minutes for minutes in (1, 2, 2.5, 3, 5, 10, 15, 20, 30)),
        *(_HOUR * hours for hours in (1, 2, 3, 4, 6, 8, 12)),
        *(DAY * days for days in (1, 2, 3, 7, 14, 30, 91, 365)),
    ]
)
_GRID_ROWS, _FEWEST_POINTS = 1_000_000, 16


class Stepped(NamedTuple):
    """The config with a number for `time.step`, the readings without stray dates, and the steps' numbers."""

    config: Config
    data: Dataset
    steps: range

    def grid_points(self) -> int:
        """How many points a grid gets by default, since each has a row for every step."""
        usual = DEFAULT_POINTS[len(self.data.sites.axes)]
        return min(usual, max(_GRID_ROWS // len(self.steps), _FEWEST_POINTS))

    def require_room(self, points: int, times: Vector | None) -> None:
        """Refuse points that would make too many rows, or whose times lie too far off."""
        step = _step_of(self.config)
        if times is None:
            rows = points * len(self.steps)
            advice = (
                f"{_coarser(step, rows / limits.FIELD_ROWS)} Or ask for fewer points, or give each a time."
            )
            limits.require(
                rows, limits.FIELD_ROWS, f"rows ({points:,} points × {len(self.steps):,} steps)", advice
            )
        elif len(times):
            first, last = Clock(step).number([times.min(), times.max()]).tolist()
            advice = (
                f"The points' times run from {iso(times.min())} to {iso(times.max())}. Is one of them wrong?"
            )
            reach = max(last + 1, self.steps.stop) - min(first, self.steps.start)
            limits.require(reach, limits.STEPS, "steps over the readings and the points", advice)


def settle_steps(config: Config, data: Dataset) -> Stepped:
    settings, window = config.settings.time, config.settings.data
    assert settings is not None
    if data.time is None:
        raise InputError(
            f"{config.source}: [time] needs the time of each reading. Name their column with data.time; "
            "in Python, pass times."
        )
    if np.abs(data.time).max() > 1e12:
        raise InputError(f"{config.source}: {np.abs(data.time).max():g} is no time in POSIX seconds.")
    if not (window and window.start and window.end):
        data = _without_stray_dates(data, data.time)
    assert data.time is not None
    step = settings.step or usual_spacing(data, data.time)
    clock, notes = Clock(step), list(data.notes)
    first, last = clock.number([data.time.min(), data.time.max()]).tolist()
    steps = range(first, last + 1 + clock.steps_in(settings.ahead))
    with config.blamed():
        _require_few(steps, len(data.ids), step, settings.ahead)
        require_affordable(len(distinct(data.sensor)), len(steps), config.settings.solver.method)
    why = ", the readings' usual spacing" if settings.step is None else ""
    forecast = f", and {steps.stop - last - 1:,} more are forecast" if settings.ahead else ""
    notes.append(f"Time is cut into {last - first + 1:,} step(s) of {spelled(step)}{why}{forecast}.")
    notices = (*data.notices, *_summer_time(data, data.time, step), *_merged_months(data.time, clock))
    settled = config.settings.model_copy(update={"time": settings.model_copy(update={"step": step})})
    return Stepped(
        replace(config, settings=settled), replace(data, notes=tuple(notes), notices=notices), steps
    )


def usual_spacing(data: Dataset, time: Vector) -> float:
    """The median time between a sensor's readings. Where that jitters, the nearest round length."""
    order = np.lexsort((time, data.sensor))
    gaps = np.round(np.diff(time[order])[np.diff(data.sensor[order]) == 0], 3)
    gaps = gaps[gaps > 0] if (gaps > 0).any() else np.round(np.diff(np.unique(time)), 3)
    if not len(gaps := gaps[gaps > 0]):
        raise InputError("all readings have the same time, so there are no steps. Remove [time] for one map.")
    median = float(np.sort(gaps)[len(gaps) // 2])
    if np.mean(gaps == median) > 0.75:
        return median
    return float(_ROUND[np.abs(np.log(_ROUND / median)).argmin()])


def _step_of(config: Config) -> float:
    assert config.settings.time is not None and config.settings.time.step is not None
    return config.settings.time.step


def _require_few(steps: range, sensors: int, step: float, ahead: float) -> None:
    excess = max(len(steps) / limits.STEPS, len(steps) * sensors / limits.SERIES_ROWS)
    advice = f"{_coarser(step, excess)} Or take a shorter span, with data.start and data.end."
    if ahead > step * len(steps) / 2:
        advice = "Shorten time.ahead."
    limits.require(len(steps), limits.STEPS, f"steps of {spelled(step)}", advice)
    what = f"rows of series ({sensors:,} sensors × {len(steps):,} steps)"
    limits.require(len(steps) * sensors, limits.SERIES_ROWS, what, advice)


def _coarser(step: float, excess: float) -> str:
    enough = _ROUND[min(int(np.searchsorted(_ROUND, 1.001 * step * excess)), len(_ROUND) - 1)]
    return f'Try a coarser step, such as time.step = "{spelled(float(enough))}".'


def _without_stray_dates(data: Dataset, time: Vector) -> Dataset:
    """A clock that was never set, or a mistyped year, would put a long run of empty steps before or after."""
    kept = _in_main_stretch(time)
    if kept.all():
        return data
    dates = [iso(day)[:10] for day in np.unique(time[~kept] // DAY * DAY)[:50]]
    notice = say.stray_dates(
        readings=int(np.count_nonzero(~kept)),
        dates=list(dict.fromkeys(dates)),
        sensors=[data.ids[sensor] for sensor in np.unique(data.sensor[~kept]).tolist()],
        start=iso(time[kept].min()),
        end=iso(time[kept].max()),
    )
    return replace(data.without_readings(~kept), notices=(*data.notices, notice))


def _in_main_stretch(time: Vector) -> Mask:
    """Readings are stray if they are few, and lie further from the rest than the rest are long."""
    ordered = np.sort(time)
    size, gaps = len(ordered), np.diff(ordered)
    for share, lengths, least in ((0.2, 10, 5 * _YEAR), (0.01, 1, 30 * DAY)):
        few = int(share * size)
        long = gaps > max(lengths * (ordered[size - 1 - few] - ordered[few]) / (1 - 2 * share), least)
        before, after = np.flatnonzero(long[:few]), np.flatnonzero(long[len(gaps) - few :])
        first = int(before[-1]) + 1 if len(before) else 0
        last = size - 1 - few + int(after[0]) if len(after) else size - 1
        ordered = ordered[first : last + 1]
        size, gaps = len(ordered), np.diff(ordered)
    return (time >= ordered[0]) & (time <= ordered[-1])


def _merged_months(time: Vector, clock: Clock) -> list[Notice]:
    """Steps are all of one length, so those of about a month drift against the calendar."""
    if not 28 * DAY < clock.step <= 31 * DAY:
        return []
    moments = np.unique(time)
    monthly = np.diff(moments).min(initial=np.inf) > 27 * DAY
    if not monthly or not len(merged := np.flatnonzero(np.diff(clock.number(moments)) == 0)):
        return []
    first, second = (iso(moment)[:10] for moment in moments[merged[0] : merged[0] + 2])
    return [say.merged_months(len(merged), first, second)]


def _summer_time(data: Dataset, time: Vector, step: float) -> list[Notice]:
    """Local times with no zone show as an hour of a Sunday night in which sensors read twice as often, or never."""
    if data.zoned or step >= DAY:
        return []
    hour = (time // _HOUR).astype(np.int64)
    hours, readings = np.unique(hour, return_counts=True)
    sensors = np.unique(distinct(hour * len(data.ids) + data.sensor) // len(data.ids), return_counts=True)[1]
    rate = dict(zip(hours.tolist(), (readings / sensors).tolist(), strict=True))
    holes = hours[:-1][np.diff(hours) == 2] + 1
    # Where single hours are often missing, one more on that night says nothing.
    if len(holes) > 2 + len(hours) / 2000:
        holes = holes[:0]
    odd = np.sort(np.append(holes, hours[readings > 1.7 * np.median(readings / sensors) * sensors]))
    months = odd.astype("datetime64[h]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    repeated, missing = list[str](), list[str]()
    for at in odd[np.isin(months, (3, 4, 9, 10, 11)) & ((odd + 72) % 168 // 4 == 36)].tolist():
        around = [rate.get(at + away, 0) for away in (-2, -1, 1, 2)]
        if min(around) > 0.7 * max(around) and rate.get(at, np.inf) > 1.7 * max(around):
            (repeated if at in rate else missing).append(iso(at * _HOUR)[:16])
    return [say.summer_time(repeated, missing)] if repeated or missing else []
