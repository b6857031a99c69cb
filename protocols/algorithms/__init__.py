"""Algorithms for the ML step in which each agent has an iterate of its own: a user's, and three that we ship.

`interface` is all that an algorithm sees, and `running` puts one into an estimate. `asynchronous` and `synchronous`
hold the shipped ones, which use the interface alone.
"""
