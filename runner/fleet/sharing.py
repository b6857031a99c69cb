"""A fleet of sharing agents. Each that holds all records can speak for the whole network."""

from collections.abc import Sequence

from ...agents.events import Answer, Ask, Outcome, Refusal, Report
from ...transport.memory import Traffic
from .responses import Fleet


class SharingFleet:
    """It shows one outcome: the one with the most sensors. Questions go to the agents that have that one."""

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


def _merit(outcome: Outcome) -> tuple[int, int]:
    return (
        (len(outcome.sensors), outcome.estimate.epoch) if isinstance(outcome, Report) else (0, outcome.epoch)
    )
