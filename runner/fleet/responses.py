"""Running agents, as the runner sees them: it waits for their estimate and asks them about points."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from ...agents.blueprint import Blueprint
from ...agents.events import Answer, Ask, Estimate, Outcome, Refusal, Report
from ...model.arrays import Vector
from ...model.errors import InputError, RunError
from ...model.geometry.sites import Sites
from ...protocols.handover import Handover
from ...protocols.messages import Failure
from ...transport.memory import Traffic
from .asks import plan_asks

if TYPE_CHECKING:
    from ..predict.areas import AreaQuestions

_WAVE_PLACES = 200_000  # in all that are out at once
_ATTEMPTS = 100


class Fleet(Protocol):
    async def settle(self) -> dict[int, Outcome]:
        """Wait until each running agent has an outcome for its present epoch, and linked agents agree on that."""
        ...

    async def ask(self, asks: Sequence[tuple[int, Ask]]) -> list[Answer | Refusal] | None:
        """Each agent's answer to its question, in order. None if an agent was lost meanwhile."""
        ...

    async def traffic(self) -> Traffic: ...

    async def hand_over(self, agents: Sequence[int]) -> list[Handover]:
        """These agents' parts of the posterior, which their hosts read off them. No agent sends anything."""
        ...


class Responses(NamedTuple):
    """What one piece of the network said in one epoch. `Ask.rows` places each point in the output."""

    reports: list[Report]
    answers: list[tuple[Ask, Answer]]

    @property
    def estimate(self) -> Estimate:
        return self.reports[0].estimate


async def collect(
    fleet: Fleet,
    blueprint: Blueprint,
    points: Sites,
    on_progress: Callable[[int, int], None] | None = None,
    times: Vector | None = None,
    areas: "AreaQuestions | None" = None,
) -> Responses:
    """The field at the points and at all sensors. If a fault starts a new epoch meanwhile, it asks again."""
    requests = itertools.count()
    reports = largest_piece(await fleet.settle())
    for _ in range(_ATTEMPTS):
        epoch = reports[0].estimate.epoch
        asks = plan_asks(blueprint, reports, points, times, areas, requests)
        answers = await _ask_all(fleet, asks, epoch, on_progress)
        reports = largest_piece(await fleet.settle())
        if answers is not None and reports[0].estimate.epoch == epoch:
            return Responses(reports, answers)
    raise RunError("the network kept changing, and never held still long enough to answer.")


def largest_piece(outcomes: dict[int, Outcome]) -> list[Report]:
    """The reports of the piece that has the most sensors. A failure in a larger piece is raised."""
    if not outcomes:
        raise RunError("every agent has crashed.")
    failures = [outcome for outcome in outcomes.values() if isinstance(outcome, Failure)]
    pieces: dict[tuple[int, tuple[int, ...]], list[Report]] = {}
    for outcome in outcomes.values():
        if isinstance(outcome, Report):
            pieces.setdefault((outcome.estimate.epoch, outcome.estimate.lost_agents), []).append(outcome)
    best = max(pieces.values(), key=lambda reports: reports[0].estimate.sensors_used, default=[])
    failed = Counter(failure.epoch for failure in failures)
    for failure in failures:
        if failed[failure.epoch] > len(best) or failure.epoch == best[0].estimate.epoch:
            raise _error(failure)
    return best


def _error(failure: Failure | Refusal) -> Exception:
    return (InputError if failure.bad_input else RunError)(failure.reason)


async def _ask_all(
    fleet: Fleet, asks: list[tuple[int, Ask]], epoch: int, on_progress: Callable[[int, int], None] | None
) -> list[tuple[Ask, Answer]] | None:
    done = np.cumsum([len(ask.areas.shares if ask.areas else ask.rows) + len(ask.sensors) for _, ask in asks])
    found: list[tuple[Ask, Answer]] = []
    for _, numbers in itertools.groupby(range(len(asks)), lambda number: (done[number] - 1) // _WAVE_PLACES):
        wave = [asks[number] for number in numbers]
        if on_progress is not None:
            on_progress(int(done[len(found) - 1]) if found else 0, int(done[-1]))
        answers = await fleet.ask(wave)
        if answers is None:
            return None
        for (_, ask), answer in zip(wave, answers, strict=True):
            if isinstance(answer, Refusal):
                raise _error(answer)
            if answer.epoch != epoch:
                return None
            found.append((ask, answer))
    return found


class SharingFleet:
    """Each sharing agent that holds all records can speak for the whole network.

    So this shows one outcome: the one with the most sensors. Questions go to the agents that have that one.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._alike: list[int] = []

    async def settle(self) -> dict[int, Outcome]:
        if not (outcomes := await self._fleet.settle()):
            return {}
        best = max(map(_merit, outcomes.values()))
        self._alike = [agent for agent, outcome in outcomes.items() if _merit(outcome) == best]
        return {self._alike[0]: outcomes[self._alike[0]]}

    async def ask(self, asks: Sequence[tuple[int, Ask]]) -> list[Answer | Refusal] | None:
        alike = self._alike
        return await self._fleet.ask([(alike[agent % len(alike)], ask) for agent, ask in asks])

    async def traffic(self) -> Traffic:
        return await self._fleet.traffic()

    async def hand_over(self, agents: Sequence[int]) -> list[Handover]:
        return await self._fleet.hand_over(self._alike[:1])


def _merit(outcome: Outcome) -> tuple[int, int]:
    return (
        (len(outcome.sensors), outcome.estimate.epoch) if isinstance(outcome, Report) else (0, outcome.epoch)
    )
