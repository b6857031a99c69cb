"""The network as a protocol sees it: who takes part, and the exchanges and sums among them.

It imports `messages`, `log` and `model`.
"""
