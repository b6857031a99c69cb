"""The mathematics, with no asyncio and no I/O. The names below are public."""

from .errors import FieldmeshError, InputError, LimitError, RunError
from .plugins import ExplicitMean, ImplicitMean, KernelFamily

__all__ = [
    "ExplicitMean",
    "FieldmeshError",
    "ImplicitMean",
    "InputError",
    "KernelFamily",
    "LimitError",
    "RunError",
]
