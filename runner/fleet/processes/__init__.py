"""A run over TCP or MQTT: real processes on this host share the agents."""

from .parent import open_processes

__all__ = ["open_processes"]
