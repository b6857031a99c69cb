"""The two kinds of agent, of which a blueprint's consensus chooses one."""

from typing import TYPE_CHECKING, TypeAlias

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
