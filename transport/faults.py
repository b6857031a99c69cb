"""The faults that the simulator injects."""

import math
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, StrictInt, model_validator

from ..model.schema import NonNegative, Positive, Section

# People write `agent = 17` for the agent "17".
AgentId = Annotated[str, BeforeValidator(lambda given: str(given) if type(given) is int else given)]
_FALSE_ALARM = 1e-11  # the chance that loss alone makes a live link look dead, each time it is probed


class Crash(Section):
    agent: AgentId
    after_messages: Annotated[StrictInt, Field(ge=0)] | None = None
    at: NonNegative | None = None
    restart_after: Positive | None = None

    @model_validator(mode="after")
    def _one_moment(self) -> Self:
        if (self.after_messages is None) == (self.at is None):
            raise ValueError("a crash needs either after_messages or at.")
        return self


class Partition(Section):
    """Cuts `agents` off from all others, from `start` until `end` or for good."""

    agents: tuple[AgentId, ...]
    start: NonNegative = 0.0
    end: Positive | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("a partition must end after it starts.")
        return self


class Faults(Section):
    """Times are in seconds of the virtual clock."""

    loss: Annotated[NonNegative, Field(le=0.9)] = 0.0
    duplicate: Annotated[NonNegative, Field(le=1)] = 0.0
    delay: tuple[NonNegative, NonNegative] = (0.01, 0.01)
    crash: tuple[Crash, ...] = ()
    partition: tuple[Partition, ...] = ()

    @model_validator(mode="after")
    def _delay_in_order(self) -> Self:
        if self.delay[0] > self.delay[1]:
            raise ValueError("delay must be [shortest, longest].")
        return self

    @property
    def any(self) -> bool:
        return bool(self.model_dump(exclude_defaults=True))

    @property
    def probes(self) -> int:
        """How many probes in a row must go unanswered before a link counts as dead."""
        unanswered = 1 - (1 - self.loss) ** 2
        return 4 + (math.ceil(math.log(_FALSE_ALARM) / math.log(unanswered)) if unanswered else 0)
