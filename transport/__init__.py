"""Moves messages between agents: in memory, over TCP or through an MQTT broker."""
