"""A run with `[time]`, as the runner sees it: the steps, the questions for the agents, and the result.

It imports from the layers below, and from `files/inputs` and `runner/result.py`. It estimates nothing.
"""
