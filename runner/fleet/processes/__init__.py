"""A run in several processes: forked and joined by pipes in memory, or spawned and joined by TCP or MQTT."""

from .parent import open_processes

__all__ = ["open_processes"]
