"""Configs, data files, simulations, results and the command line. The names below are public.

A run goes from its `config` and its data to a `job`, through a `fleet` to a `result`, and on to `writing`.
It may import every other layer, and estimates nothing itself.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .api import estimate, estimate_async, run, run_async, validate, validate_async
    from .fitted.field import FittedField, load
    from .lab.study import study
    from .lab.tables import Study
    from .result import Result, SensorTable, Summary

__all__ = [
    "FittedField",
    "Result",
    "SensorTable",
    "Study",
    "Summary",
    "estimate",
    "estimate_async",
    "load",
    "run",
    "run_async",
    "study",
    "validate",
    "validate_async",
]
_MODULES = {
    "study": ".lab.study",
    "Study": ".lab.tables",
    "FittedField": ".fitted.field",
    "load": ".fitted.field",
}


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `fieldmesh --help` needs no numpy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULES.get(name, ".result" if name[0].isupper() else ".api")
    return getattr(import_module(module, __name__), name)
