"""What makes a file a trace, and the names of its lines. docs/network/traces.md describes the format."""

from typing import Any, TypeAlias

NAME = "fieldmesh trace"
VERSION = 1  # of the layout of the lines; a release reads every version up to its own

Json: TypeAlias = dict[str, Any]

# What an agent was given. Each is followed by the lines of what it did.
INPUTS = frozenset(
    {"Observe", "Delivery", "LinkChange", "Timer", "Renew", "Ask", "Poll", "Deadline", "Amend"}
)
START = "Start"
# What its host saw. A replay cannot recompute these.
NOTES = frozenset({"Retransmission", "Crash"})
# What an agent put into an exchange or a sum. These stand between an input and its outputs.
OPERAND = "Operand"
REJECTION = "Rejection"  # in place of the outputs, where the agent would not take an input
# Lines that belong to no agent.
END = "End"
RESULT = "Result"
