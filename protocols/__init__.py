"""The typed messages and the distributed algorithms. The names below are public.

`estimate` runs one epoch, and `queries` answers from it. Below them, `fit` and `algorithms` stand on `solve`, and
that on `network`. They import `model`, and do no I/O.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..model.schema import Floats
    from .algorithms.interface import Algorithm, Message, Participant

__all__ = ["Algorithm", "Floats", "Message", "Participant"]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that a reader of messages needs no scipy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(
        import_module("..model.schema" if name == "Floats" else ".algorithms.interface", __name__), name
    )
