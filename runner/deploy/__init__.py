"""From the config of a run to long-running nodes. The names below are public."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .folders import deploy
    from .plan import node_setup

__all__ = ["deploy", "node_setup"]


def __getattr__(name: str) -> object:
    # Loaded on first use: a node has no need of the readers of tables, nor of the maker of certificates.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".folders" if name == "deploy" else ".plan", __name__), name)
