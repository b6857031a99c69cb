"""The laboratory: how fast an algorithm converges, studies over many runs, and their plots.

It scores the agents against central answers, and hands none of those to them.
"""
