"""The two kinds of agent, of which a blueprint's consensus chooses one."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias

from ..protocols.handover import Handover, hand_over
from .agent import Agent
from .blueprint import Blueprint
from .events import Checkpoint, Output

if TYPE_CHECKING:
    from .sharing.agent import SharingAgent

AnyAgent: TypeAlias = "Agent | SharingAgent"


def new_agent(
    blueprint: Blueprint, index: int, checkpoint: Checkpoint | None = None, outbox: list[Output] | None = None
) -> AnyAgent:
    if blueprint.consensus != "share":
        return Agent(blueprint, index, checkpoint, outbox)
    from .sharing.agent import SharingAgent

    return SharingAgent(blueprint, index, checkpoint, outbox)


def handover_of(agents: Iterable[AnyAgent]) -> list[Handover]:
    """One for all these agents of a host, or none if they have no estimate."""
    solutions = [solution for agent in agents if (solution := agent.solution) is not None]
    return [hand_over(solutions)] if solutions else []
