"""Settles the steps of a run from the times of its readings, and refuses too many before any agent starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..files.inputs.dataset import Dataset
from ..model import limits
from ..model.arrays import Mask, Vector, distinct
from ..model.clock import DAY, ROUND_STEPS, Clock, TimeSettings, iso, spelled, usual_step
from ..model.errors import InputError
from ..model.geometry.grid import DEFAULT_POINTS
from ..model.notices import results as say
from ..model.notices.notice import Notice
from ..model.posterior.patches import require_affordable
from .calibration import may_be_mixed
from .config import Config

_HOUR, _YEAR = 3_600.0, 365.25 * DAY
_GRID_ROWS, _FEWEST_POINTS = 1_000_000, 16
_MIXED_GRID_ROWS = 200_000  # each is solved for by itself, and not in one pass of a filter
_TRACK_STEPS, _TRACK_READINGS = 1_000, 10  # by default: the steps at most, and the readings in each at least
# Places with no ids are on a track if each is read again in under this share of the steps,
_SELDOM = 0.1
_FEW_VISITS, _FEWEST_PLACES = 4, 20  # and they have few readings each, or are too many for one filter


class Stepped(NamedTuple):
    """The config with a number for `time.step`, the readings without stray dates, and the steps' numbers."""

    config: Config
    data: Dataset
    steps: range

    def grid_points(self) -> int:
        """How many points a grid gets by default, since each has a row for every step."""
        usual = DEFAULT_POINTS[len(self.data.sites.axes)]
        rows = _MIXED_GRID_ROWS if _is_mixed(self.config, self.data) else _GRID_ROWS
        return min(usual, max(rows // len(self.steps), _FEWEST_POINTS))

    def require_room(self, points: int, times: Vector | None) -> None:
        """Refuse points that would make too many rows, or whose times lie too far off."""
        clock = _clock_of(self.config)
        if times is None:
            rows = points * len(self.steps)
            advice = f"{_coarser(clock.step, rows / limits.FIELD_ROWS)} Or ask for fewer points, or give each a time."
            limits.require(
                rows, limits.FIELD_ROWS, f"rows ({points:,} points × {len(self.steps):,} steps)", advice
            )
        elif len(times):
            first, last = clock.number([times.min(), times.max()]).tolist()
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
        data = _without_stray_dates(data)
    zone = settings.timezone or (window and window.timezone)
    step = settings.step or _usual_step(data, zone)
    if _is_one_track(config, data, step) and may_be_mixed(config):
        from ..files.inputs.tracks import as_track  # only a run that needs it loads Arrow

        data = as_track(data)
        step = settings.step or _usual_step(data, zone)
    times = np.asarray(data.stacked().time)
    config = with_zone(_with_time(config, settings.model_copy(update={"step": step})))
    clock, notes = _clock_of(config), list(data.notes)
    first, last = clock.number([times.min(), times.max()]).tolist()
    steps = range(first, last + 1 + clock.steps_in(settings.ahead))
    with config.blamed():
        _require_few(steps, len(data.ids), step, settings.ahead)
        if not _is_mixed(config, data):
            require_affordable(len(distinct(data.sensor)), len(steps), config.settings.solver.method)
    where = f" in {clock.zone}" if clock.zone and clock.dated else ""
    why = ", the readings' usual spacing" if data.position is None else ", to suit the tracks"
    why = why if settings.step is None else ""
    forecast = f", and {steps.stop - last - 1:,} more are forecast" if settings.ahead else ""
    notes.append(f"Time is cut into {last - first + 1:,} step(s) of {spelled(step)}{where}{why}{forecast}.")
    notices = (*data.notices, *_summer_time(data, np.asarray(data.time), step))
    return Stepped(config, replace(data, notes=tuple(notes), notices=notices), steps)


def _is_mixed(config: Config, data: Dataset) -> bool:
    """Whether the network solves for rows, rather than with a Kalman filter."""
    calibrated = data.references or config.settings.calibration.mixed
    return bool(data.position is not None or data.secondary or calibrated)


def _usual_step(data: Dataset, zone: str | None) -> float:
    """A vehicle reads every few seconds, and is then at one place. So its map needs longer steps."""
    time = np.asarray(data.time)
    if (step := usual_step(data.sensor, time, zone)) is None:
        raise InputError("all readings have the same time, so there are no steps. Remove [time] for one map.")
    if data.position is None:
        return step
    shortest = np.ptp(time) / min(_TRACK_STEPS, max(len(time) / _TRACK_READINGS, 2))
    if step < shortest:
        step = float(ROUND_STEPS[min(int(np.searchsorted(ROUND_STEPS, shortest)), len(ROUND_STEPS) - 1)])
    trusted = np.isin(data.ids, data.references)[data.sensor]
    of_references = usual_step(data.sensor[trusted], time[trusted], zone) if trusted.any() else None
    return max(step, of_references or 0)


def _is_one_track(config: Config, data: Dataset, step: float) -> bool:
    """Whether places with no ids are read again too seldom to be fixed sensors. No setting may name them."""
    network, calibration = config.settings.network, config.settings.calibration
    if not data.anonymous or isinstance(network.agents, dict) or network.links or calibration.known:
        return False
    rows = ~np.isin(data.ids, data.references)[data.sensor]
    number = Clock(step).number(np.asarray(data.time)[rows])
    if not rows.any() or not (later := int(np.ptp(number))):
        return False
    visits = np.bincount(
        distinct((number - number.min()) * len(data.ids) + data.sensor[rows]) % len(data.ids)
    )
    visits = visits[visits > 0]
    seldom = len(visits) >= _FEWEST_PLACES and visits.mean() - 1 < _SELDOM * later
    return bool(seldom and (np.median(visits) <= _FEW_VISITS or len(visits) > limits.EXACT_SENSORS))


def with_zone(config: Config) -> Config:
    """Steps of whole days or months follow `data.timezone`, unless `[time]` names a zone of its own."""
    time, data = config.settings.time, config.settings.data
    if time is None or time.step is None or not time.clock.dated or time.timezone or data is None:
        return config
    return _with_time(config, time.model_copy(update={"timezone": data.timezone}))


def _with_time(config: Config, time: TimeSettings) -> Config:
    return replace(config, settings=config.settings.model_copy(update={"time": time}))


def _clock_of(config: Config) -> Clock:
    assert config.settings.time is not None
    return config.settings.time.clock


def _require_few(steps: range, sensors: int, step: float, ahead: float) -> None:
    excess = max(len(steps) / limits.STEPS, len(steps) * sensors / limits.SERIES_ROWS)
    advice = f"{_coarser(step, excess)} Or take a shorter span, with data.start and data.end."
    if ahead > step * len(steps) / 2:
        advice = "Shorten time.ahead."
    limits.require(len(steps), limits.STEPS, f"steps of {spelled(step)}", advice)
    what = f"rows of series ({sensors:,} sensors × {len(steps):,} steps)"
    limits.require(len(steps) * sensors, limits.SERIES_ROWS, what, advice)


def _coarser(step: float, excess: float) -> str:
    enough = ROUND_STEPS[min(int(np.searchsorted(ROUND_STEPS, 1.001 * step * excess)), len(ROUND_STEPS) - 1)]
    return f'Try a coarser step, such as time.step = "{spelled(float(enough))}".'


def _without_stray_dates(data: Dataset) -> Dataset:
    """A clock that was never set, or a mistyped year, would put a long run of empty steps before or after."""
    every = data.stacked()
    time = np.asarray(every.time)
    kept = _in_main_stretch(time)
    if kept.all():
        return data
    dates = [iso(day)[:10] for day in np.unique(time[~kept] // DAY * DAY)[:50]]
    notice = say.stray_dates(
        readings=int(np.count_nonzero(~kept)),
        dates=list(dict.fromkeys(dates)),
        sensors=[data.ids[sensor] for sensor in np.unique(every.sensor[~kept]).tolist()],
        start=iso(time[kept].min()),
        end=iso(time[kept].max()),
    )
    data = data.each_quantity(lambda part: part.take(np.isin(np.asarray(part.time), time[kept])))
    return replace(data, notices=(*data.notices, notice))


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
