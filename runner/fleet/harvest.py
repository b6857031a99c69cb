"""Running agents, as the runner sees them: it waits for their estimate and asks them about points."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from ...agents.blueprint import Blueprint
from ...agents.events import Answer, Ask, Outcome, Refusal, Report
from ...model.arrays import Indices, Vector
from ...model.covariance.tiles import cells, districts
from ...model.errors import InputError, RunError
from ...model.geometry.sites import Sites
from ...protocols.messages import Failure
from ...transport.memory import Traffic
from ..time.asks import asks_over_time
from .areas import area_asks

if TYPE_CHECKING:
    from ..predict.areas import AreaQuestions

_ASK_PLACES = 50_000  # in one Ask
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


class Harvest(NamedTuple):
    """What one piece of the network said in one epoch. `Ask.rows` places each point in the output."""

    reports: list[Report]
    answers: list[tuple[Ask, Answer]]


async def harvest(
    fleet: Fleet,
    blueprint: Blueprint,
    points: Sites,
    on_progress: Callable[[int, int], None] | None = None,
    times: Vector | None = None,
    areas: "AreaQuestions | None" = None,
) -> Harvest:
    """The field at the points and at all sensors. If a fault starts a new epoch meanwhile, it asks again."""
    requests = itertools.count()
    reports = largest_piece(await fleet.settle())
    for _ in range(_ATTEMPTS):
        epoch = reports[0].estimate.epoch
        if reports[0].estimate.time is None:
            asks = list(_asks(blueprint, reports, points, requests))
        else:
            asks = asks_over_time(blueprint, reports, points, times, requests)
        asks += area_asks(blueprint, reports, areas, requests)
        answers = await _ask_all(fleet, asks, epoch, on_progress)
        reports = largest_piece(await fleet.settle())
        if answers is not None and reports[0].estimate.epoch == epoch:
            return Harvest(reports, answers)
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


def _asks(
    blueprint: Blueprint, reports: list[Report], points: Sites, requests: Iterator[int]
) -> Iterator[tuple[int, Ask]]:
    """Each tile goes whole to the agent nearest its centre, so that it is factorised once, close to home."""
    sensors = np.sort(np.concatenate([report.sensors for report in reports]))
    layout = blueprint.layout(
        np.setdiff1d(sensors, np.concatenate([r.left_out for r in reports]), assume_unique=True)
    )
    estimate = reports[0].estimate
    nearby = layout.nearby(blueprint.model.covariance_of(estimate.kernel, estimate.noise))
    positions = np.vstack(
        [nearby.space.positions(part) for part in (points, blueprint.roster.sites[sensors])]
    )
    tiles = (
        cells(nearby, positions) if estimate.method == "exact" else districts(nearby, positions, len(reports))
    )
    _, nearest = nearby.tree.query(np.array([centre for centre, _ in tiles]))
    shares: dict[int, list[Indices]] = {}
    for agent, (_, members) in zip(layout.owner[nearest].tolist(), tiles, strict=True):
        shares.setdefault(agent, []).append(members)
    parts = [[(agent, places) for places in _parts(shares[agent])] for agent in sorted(shares)]
    for agent, places in filter(None, itertools.chain(*itertools.zip_longest(*parts))):
        rows = places[places < len(points)]
        asked = points[rows]
        yield (
            agent,
            Ask(
                request=next(requests),
                coordinates=asked.coordinates,
                covariates=dict(asked.covariates),
                sensors=sensors[places[places >= len(points)] - len(points)],
                rows=rows,
            ),
        )


def _parts(tiles: list[Indices]) -> list[Indices]:
    places = np.concatenate(tiles)
    return np.array_split(places, -(-len(places) // _ASK_PLACES))
