"""The steps of time that a live node holds, and those that it answers for."""

from ..model import limits
from ..model.clock import Clock, spelled
from ..model.errors import InputError
from ..model.outliers import STEPS_TOLD
from ..model.settings import ModelSettings
from .blueprint import Blueprint

_USUAL_WINDOW = 512  # steps


def live_window(model: ModelSettings, given: float | None) -> float | None:
    """A live node's window. `[time]` needs one, to keep memory bounded. Refuses a `[time]` that cannot run live."""
    if (time := model.time) is None:
        return given
    if time.step is None:
        raise InputError(
            'live nodes need a length for time.step, such as "10min": their readings are yet to come.'
        )
    limits.require(time.clock.steps_in(time.ahead), limits.SHARED_STEPS, "steps ahead", "Shorten time.ahead.")
    if given is None:
        return _USUAL_WINDOW * time.step
    if given < 2 * time.step:
        raise InputError("with [time], live.window is the history to keep, and must be two steps or more.")
    advice = "Shorten live.window, or lengthen time.step."
    limits.require(2 * int(given / time.step), limits.SHARED_STEPS, "steps in two windows", advice)
    return given


def has_live_steps(blueprint: Blueprint) -> bool:
    """Whether the agents follow the field step by step, and answer for the present one."""
    return blueprint.model.settings.time is not None and blueprint.window is not None


def steps_held(blueprint: Blueprint, now: float) -> tuple[Clock, range]:
    """From one to two windows of steps. The first moves on a window at a time, so that filters can keep their state."""
    time = blueprint.model.settings.time
    assert time is not None and time.step is not None and blueprint.window is not None
    clock, size = time.clock, max(int(blueprint.window / time.step + 1e-9), 1)
    stop = int(clock.number(now - 1e-3)) + 1
    return clock, range((stop // size - 1) * size, stop)


def time_told(blueprint: Blueprint) -> float | None:
    """For how many seconds a node tells of a reading that was left out. None where there is no window."""
    time = blueprint.model.settings.time
    if time is None or time.step is None or blueprint.window is None:
        return blueprint.window
    return min(STEPS_TOLD * time.step, blueprint.window)


def present_step(blueprint: Blueprint, now: float | None) -> int | None:
    """None in a batch run, and for one map."""
    return steps_held(blueprint, now)[1][-1] if has_live_steps(blueprint) and now is not None else None


def require_origin(blueprint: Blueprint, now: float | None, steps: range | None) -> None:
    """Refuses a mean that counts its time from a first step that earlier ones may have come before."""
    settings = blueprint.model.settings
    if now is None or steps is None or not has_live_steps(blueprint):
        return
    if (
        settings.mean_changes
        and settings.mean.origin is None
        and steps.start <= steps_held(blueprint, now)[1].start
    ):
        raise InputError(
            "the mean's t counts from the first readings, and live.window has moved on from those. "
            "Set mean.origin to the time at which t is 0."
        )


def steps_answered(blueprint: Blueprint, present: int) -> range:
    time = blueprint.model.settings.time
    assert time is not None and time.step is not None
    return range(present, present + 1 + time.clock.steps_in(time.ahead))


def steps_ahead(blueprint: Blueprint, seconds: float) -> int:
    time = blueprint.model.settings.time
    if not seconds:
        return 0
    if time is None or time.step is None:
        raise InputError("a forecast needs [time] in the network's config.")
    if not 0 < seconds <= time.ahead:
        raise InputError(
            f"ahead must be from 0 to time.ahead, which is {spelled(time.ahead) if time.ahead else 0}."
        )
    return time.clock.steps_in(seconds)
