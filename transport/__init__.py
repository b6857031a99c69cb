"""Moves messages between agents: the wire format, the link layer, and its carriers: memory, TCP and MQTT.

It imports `protocols.messages` and `model`, and knows nothing of agents.
"""
