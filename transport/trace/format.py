"""What makes a file a trace, and the names of its lines. docs/traces.md describes the format."""

from typing import Any, TypeAlias

NAME = "fieldmesh trace"
VERSION = 1  # of the layout of the lines; a release reads every version up to its own
LINE_BYTES = 1 << 28

Json: TypeAlias = dict[str, Any]

# What an agent was given. Each is followed by the lines of what it did.
INPUTS = frozenset({"Observe", "Delivery", "LinkChange", "Timer", "Renew", "Ask"})
# What its host saw. A replay cannot recompute these.
NOTES = frozenset({"Start", "Retransmission", "Crash"})
# Lines that belong to no agent.
END = "End"
RESULT = "Result"
