"""The released name of `fleet.processes`."""

from .fleet.processes import open_processes

__all__ = ["open_processes"]
