"""A reading's way into a node: from a device's message, through the checks, into the store.

It imports `config`, `peers.clock`, `results` and the top of `agents`.
"""
