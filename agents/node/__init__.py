"""A long-running node on a real network, and the API through which a gateway embeds one.

`node` is that API, `lifecycle` starts the parts, and `answers` puts questions to them.
Readings come from `feeds` through `intake` into the `store`.
`host` drives the agent, `peers` and `clock` deal with the other nodes, and `diagnosis` says what is amiss.
`history` and `past` give past maps. It imports the rest of `agents`, and `transport`.
"""
