"""What drives agents: the dispatch of their outputs, and the simulator.

It imports the top of `agents`, `traces` and `transport`.
"""
