"""Records agents, and runs them again on the record. docs/network/traces.md is the manual.

It imports the top of `agents`, and `transport`.
"""
