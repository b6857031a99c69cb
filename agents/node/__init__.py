"""A long-running node on a real network, and the API through which a gateway embeds one.

It imports the rest of `agents`, and `transport`.
"""
