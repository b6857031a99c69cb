"""Loads users' own code. It is named only in a local config or on the command line, never in a message or trace."""

import importlib
import importlib.util
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType

from ..model.errors import InputError


def load_plugins(table: Mapping[str, str], base: Path) -> dict[str, object]:
    """Each entry is "file.py:attribute", relative to `base`, or "module:attribute"."""
    modules: dict[str, ModuleType] = {}  # a file that holds several plug-ins runs once
    return {name: _load(name, reference, base, modules) for name, reference in table.items()}


def _load(name: str, reference: str, base: Path, modules: dict[str, ModuleType]) -> object:
    source, _, attribute = reference.rpartition(":")
    if not source or not attribute.isidentifier():
        raise InputError(
            f'plugins.{name}: write "file.py:attribute" or "module:attribute", not "{reference}".'
        )
    try:
        if source not in modules:
            modules[source] = (
                _run_file(base / source) if source.endswith(".py") else importlib.import_module(source)
            )
        return getattr(modules[source], attribute)
    except Exception as error:  # the user's file may raise anything
        raise InputError(
            f"plugins.{name}: cannot load {reference}: {type(error).__name__}: {error}"
        ) from None


def _run_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"fieldmesh_plugin_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
