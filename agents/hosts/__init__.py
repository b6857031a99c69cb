"""What drives agents: the dispatch of their outputs, the simulator, and a group of agents in one process.

It imports the top of `agents`, `traces` and `transport`.
"""
