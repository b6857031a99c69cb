"""The agent, its hosts, and the node that a gateway embeds. The names below are public.

At the top stand the agent and its events. It imports `transport`, `protocols` and `model`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .node.node import Node
    from .node.results import Health, NetworkSummary, NodeEstimate

__all__ = ["Health", "NetworkSummary", "Node", "NodeEstimate"]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that a simulation imports nothing of real networks.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".node.node" if name == "Node" else ".node.results", __name__), name)
