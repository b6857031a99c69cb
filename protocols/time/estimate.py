"""One epoch's estimate over time: the steps, the terms, and the sensors that strayed."""

from dataclasses import dataclass

import numpy as np

from ...model.model import Model
from ...model.observations import Observations
from ...model.time.cells import Clock
from ...model.time.patches import Patches
from ...model.time.process import Law
from ...model.time.terms import with_nugget
from ..fit.linear_mean import linear_mean
from ..network.layout import Layout
from ..network.neighbourhood import Neighbourhood
from .fit import FittedTerms, fit_terms
from .strays import Verdict, find_strays
from .timeline import Timeline, find_timeline, guess_mean, without_silent

_REPEATS = 2


@dataclass(frozen=True, eq=False)
class Chronicle:
    """What an agent keeps to answer for any place and time. `history` has a row for each of `net.own`."""

    net: Neighbourhood
    model: Model
    law: Law
    fit: FittedTerms
    timeline: Timeline
    steps: range  # the timeline, and the steps of the forecast
    history: Observations
    verdict: Verdict
    rounds: int

    @property
    def patches(self) -> Patches:
        return patches_of(self.net.layout, self.model, len(self.steps))

    def hint(self) -> dict[str, float]:
        return {}


def patches_of(layout: Layout, model: Model, steps: int) -> Patches:
    method = model.settings.solver.method
    return layout.shared(("patches", steps), lambda: Patches(layout.tree, steps, method))


async def estimate_over_time(net: Neighbourhood, model: Model, history: Observations) -> Chronicle:
    """With `suspects.leave_out`, the terms are fitted again without the cells that strayed."""
    time = model.settings.time
    assert time is not None and time.step is not None
    net.note("census")
    net, history = await without_silent(net, history)
    timeline = await find_timeline(net, history)
    used = np.ones(len(history), dtype=np.bool_)
    law, fit = await _fit_law(net, model, timeline, history)
    verdict = await find_strays(net, law, timeline, history)
    # A wild cell sways the terms, and so hides lesser faults. Those show once it is set aside.
    for _ in range(_REPEATS if model.settings.suspects.leave_out else 0):
        if not len(await net.union(net.own[history.sensor[verdict.strayed & used]])):
            break
        used &= ~verdict.strayed
        law, fit = await _fit_law(net, model, timeline, history.where(used))
        again = await find_strays(net, law, timeline, history.where(used))
        verdict.score[used], verdict.strayed[used] = again
    steps = range(timeline.first, timeline.first + len(timeline) + Clock(time.step).steps_in(time.ahead))
    return Chronicle(net, model, law, fit, timeline, steps, history, verdict, net.mailbox.round)


async def _fit_law(
    net: Neighbourhood, model: Model, timeline: Timeline, history: Observations
) -> tuple[Law, FittedTerms]:
    time, layout = model.settings.time, net.layout
    assert time is not None and time.step is not None
    mean = linear_mean(net, model.settings.mean)
    level, gamma = await guess_mean(net, mean, history)
    residual = history.average - level - (mean.basis(layout.sites[net.own]) @ gamma)[history.sensor]
    fit = await fit_terms(net, model, timeline, history, residual)
    terms = with_nugget(fit.terms, model)
    return Law(terms, fit.noise, time.step, layout.space, mean, level, gamma, len(layout)), fit
