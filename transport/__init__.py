"""Moves messages between agents: the wire format, the reliable link layer, and memory with its faults.

It imports `protocols.messages` and `model`, and knows nothing of agents.
"""
