"""The traces of runs: recording one, replaying any to a result, and the look inside.

It imports `fleet`, `job`, `agents.traces` and `transport.trace`.
"""
