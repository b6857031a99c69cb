"""The mathematics, with no asyncio and no I/O. The names below are public.

At the top stand the settings, errors and limits, and `Model`, which joins `kernels` and `means`.
`fitting` finds what the settings leave out, and `posterior` answers. It imports no other layer.
"""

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
